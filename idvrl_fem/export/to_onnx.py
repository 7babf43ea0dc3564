"""One step of a policy as an ONNX model, by torch's exporter."""

import contextlib
import importlib.util
import io
import logging
import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from idvrl_fem.runs.trained_policy import TrainedPolicy
from idvrl_fem.runtime.errors import InputError


class _Step(nn.Module):
    def __init__(self, policy: TrainedPolicy, names: list[str]) -> None:
        super().__init__()
        self.policy, self._names = policy, names

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        given, policy = dict(zip(self._names, inputs, strict=True)), self.policy
        controls, memory = policy.step(
            given["readings"].reshape(1, *policy.reading_shape),
            given["set_points"][None] if "set_points" in given else None,
            given.get("t", torch.zeros(1)),
            given["memory"][None, None] if "memory" in given else None,
        )
        return (controls[0],) if memory is None else (controls[0], memory[0, 0])


@contextlib.contextmanager
def _no_logging() -> Iterator[None]:
    """The exporter tells of every library that it could use and does not find."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


def onnx_model(policy: TrainedPolicy, description: list[str]) -> bytes:
    """Its inputs and outputs are flat, and those that the policy has no use for are left out."""
    if not all(map(importlib.util.find_spec, ("onnx", "onnxscript"))):
        raise InputError('ONNX needs two more packages: pip install "idvrl-fem[onnx]"')
    sizes = {"readings": math.prod(policy.reading_shape), "set_points": len(policy.set_points)}
    sizes |= {"t": int(policy.core.time_input), "memory": policy.memory_size}
    inputs = {name: torch.zeros(size) for name, size in sizes.items() if size}
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        _no_logging(),
        torch.no_grad(),
    ):
        program = torch.onnx.export(
            _Step(policy, list(inputs)).eval(),
            tuple(inputs.values()),
            input_names=list(inputs),
            output_names=["controls", "next_memory"][: 1 + ("memory" in inputs)],
            dynamo=True,
            optimize=False,  # It takes small factors for zero, and scalings may be that small.
        )
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:  # They would give away the paths of this machine.
        del node.metadata_props[:]
    model.doc_string = "\n".join(description)
    return bytes(model.SerializeToString())
