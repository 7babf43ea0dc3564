"""One step of a policy as C99, which needs only libm, and no heap."""

import math
import re
import textwrap
from typing import Any

import jinja2
import numpy as np
import torch

from idvrl_fem.policy.linear_law import LinearLaw
from idvrl_fem.policy.networks import CLOCK_SIZE, Cnn, Gru, kind_of
from idvrl_fem.runs.trained_policy import TrainedPolicy
from idvrl_fem.runtime.errors import InputError


def _harmless(text: str) -> str:
    """In a comment, with nothing that could end it, join lines or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()'+=-]", "_", text)


def _literal(value: float) -> str:
    return f"{np.float32(value)!s}f"  # As short as it can be.


def _listed(values: Any) -> str:
    numbers = ", ".join(map(_literal, np.ravel(values).clip(-1e30, 1e30)))
    return textwrap.fill(
        numbers, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )


def rendered(template: str, facts: dict[str, Any]) -> bytes:
    files = jinja2.Environment(
        loader=jinja2.PackageLoader("idvrl_fem.export", "."),
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    files.filters |= {"harmless": _harmless, "listed": _listed, "literal": _literal}
    return files.get_template(f"{template}.jinja").render(facts).encode()


def _folded(law: LinearLaw) -> dict[str, Any]:
    """What is not remembered reaches the controls through one matrix, if that is smaller."""
    (gain,), count, kept = law.gains, law.projection.shape[1], law.remembered
    if kept + len(gain) >= count or law.width < count:
        return {}
    direct = gain[:, :count] @ law.projection.T
    picks = torch.eye(kept + len(gain))[kept:]
    return {
        "projection": torch.cat([law.projection.T[:kept], direct]),
        "gains": torch.cat([picks, gain[:, count:]], dim=1)[None],
    }


def _tables(policy: TrainedPolicy) -> dict[str, Any]:
    """Those that the code reads. Matrices have a row for each result."""
    core, path = policy.core, policy.core.linear
    tables: dict[str, Any] = {"offset": core.offset}
    if core.uses_network:
        tables |= {name.replace(".", "_"): it for name, it in core.network.named_parameters()}
        tables |= dict(zip(("mean", "scale"), core.input_scaling(), strict=True))
        tables["mixing"] = core.mixing.T
        if not core.time_input:
            del tables["clock_weight"]
    if core.bounded:
        tables |= {"bounds": core.bounds, "softness": core.softness}
    if path is not None:
        tables |= {
            "centre": path.centre,
            "projection": path.projection.T,
            "gains": path.gains,
            "schedule": path.schedule,
        }
        tables |= {"knots": path.knots} if len(path.knots) > 1 else {}
        tables |= {"decay": path.decay, "intake": path.intake} if core.law_remembers else {}
        if len(path.knots) == 1 and not (core.uses_network and core.reads_memory):
            tables |= _folded(path)
    service = policy.service
    tables["first"] = service.first
    if service.limits_rate:
        tables["reach"] = service.reach
    if service.has_safe.any():
        tables |= {"safe": service.safe, "has_safe": service.has_safe.float()}
    if (service.rails.abs() < np.float32(service.largest_input)).any():
        tables["rails"] = service.rails
    return {name: table.detach().numpy() for name, table in tables.items()}


def c_files(policy: TrainedPolicy, description: list[str], name: str) -> dict[str, bytes]:
    core, network, shape = policy.core, policy.core.network, tuple(policy.core.mean.shape)
    if kind_of(network) == "custom":
        raise InputError("only the built-in networks can be written as C. For your own, use ONNX")
    tables = _tables(policy)
    if any(np.isnan(table).any() for table in tables.values()):
        raise InputError("the policy's weights are not finite")
    kind = "cnn" if isinstance(network, Cnn) else "gru" if isinstance(network, Gru) else "fnn"
    facts = {
        "name": name,
        "NAME": name.upper(),
        "description": description,
        "policy": policy,
        "memory": policy.state_size(0),
        "core": core,
        "path": core.linear,
        "tables": tables,
        "kind": kind if core.uses_network else None,
        "shape": shape,
        "readings": math.prod(policy.reading_shape),
        "observations": math.prod(shape),
        "clock_size": CLOCK_SIZE,
    }
    return {f"{name}.{it}": rendered(f"controller.{it}", facts) for it in "ch"}
