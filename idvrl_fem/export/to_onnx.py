"""One step of a policy as an ONNX model, by torch's exporter."""

import contextlib
import importlib.util
import io
import math
import warnings

import torch
from torch import Tensor, nn

from idvrl_fem.runs.trained_policy import TrainedPolicy
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import muted


class _Step(nn.Module):
    def __init__(self, policy: TrainedPolicy, names: list[str]) -> None:
        super().__init__()
        self.policy, self._names = policy, names

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        given, policy = dict(zip(self._names, inputs, strict=True)), self.policy
        seen = (
            given["readings"].reshape(1, *policy.reading_shape),
            given["set_points"][None] if "set_points" in given else None,
            given.get("t", torch.zeros(1)),
        )
        before = given["memory"][None, None] if "memory" in given else None
        if "manual" not in given:
            controls, memory, _ = policy.step(*seen, before)
            return (controls[0],) if memory is None else (controls[0], memory[0, 0])
        manual = given["applied"][None], given["manual"][None] != 0
        controls, memory, fault = policy.service(*seen, before, policy.service.full, *manual)
        return controls[0], memory[0, 0], fault


def onnx_model(policy: TrainedPolicy, description: list[str], in_service: bool) -> bytes:
    """Its inputs and outputs are flat, and those that the policy has no use for are left out."""
    if not all(map(importlib.util.find_spec, ("onnx", "onnxscript"))):
        raise InputError('ONNX needs two more packages: pip install "idvrl-fem[onnx]"')
    sizes = {"readings": math.prod(policy.reading_shape), "set_points": len(policy.set_points)}
    sizes |= {"t": int(policy.core.time_input), "memory": policy.memory_size}
    if in_service:
        service = policy.service
        sizes |= {"memory": policy.state_size(service.full), "applied": service.count, "manual": 1}
    inputs = {name: torch.zeros(size) for name, size in sizes.items() if size}
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        muted("torch.onnx._internal.exporter._registration"),  # It lists what is not installed.
        torch.no_grad(),
    ):
        program = torch.onnx.export(
            _Step(policy, list(inputs)).eval(),
            tuple(inputs.values()),
            input_names=list(inputs),
            output_names=["controls", "next_memory"][: 1 + ("memory" in inputs)]
            + ["fault"] * in_service,
            dynamo=True,
            optimize=False,  # It takes small factors for zero, and scalings may be that small.
        )
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:  # They would give away the paths of this machine.
        del node.metadata_props[:]
    model.doc_string = "\n".join(description)
    return bytes(model.SerializeToString())
