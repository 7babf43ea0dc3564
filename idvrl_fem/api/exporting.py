"""Write a trained policy for use outside Python."""

import logging
import re
from pathlib import Path

from torch import nn

from idvrl_fem.export.description import describe
from idvrl_fem.export.to_c import c_files
from idvrl_fem.export.to_onnx import onnx_model
from idvrl_fem.reporting.messages import Messages
from idvrl_fem.reporting.results import Run
from idvrl_fem.runs import folder
from idvrl_fem.runs.run import doubts_about, load_policy, result_file
from idvrl_fem.runs.storage import read_json, write_atomically
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.text import printable

_KINDS = ("c", "onnx")


def export_policy(
    run: Run | str | Path,
    out: str | Path,
    *,
    to: str,
    name: str = "controller",
    network: nn.Module | None = None,
    overwrite: bool = False,
    fault_output: bool = False,
) -> list[Path]:
    """Write `name`.c and `name`.h, or `name`.onnx, and a description in `name`.txt.

    With `fault_output`, an ONNX model has a last output that tells of a bad input.
    """
    if to not in _KINDS:
        raise InputError(unknown_name("kind", to, _KINDS))
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,40}", name) or name.lower() == "math":
        raise InputError("the name must be a word of ASCII letters, digits and underscores")
    run = run if isinstance(run, Run) else Run(run)
    policy, problem = (
        load_policy(run, network=network),
        read_json(result_file(run, folder.RECORD)).get("problem"),
    )
    policy.period = policy.period or (
        problem and problem["time_step"]
    )  # Format 1 kept it only there.
    lines = describe(policy, problem, _fields(run, policy.reading_shape[0]) if problem else [])
    if doubts := doubts_about(run):
        lines[2:2] = [*(f"Warning: {it}" for it in doubts), ""]
    lines = [printable(" ".join(it.splitlines())) for it in lines]
    files = (
        c_files(policy, lines, name)
        if to == "c"
        else {f"{name}.onnx": onnx_model(policy, lines, fault_output)}
    )
    files[f"{name}.txt"] = "\n".join([*lines, ""]).encode(errors="replace")
    paths = {Path(out, file): content for file, content in files.items()}
    for path, content in paths.items():
        if path.exists() and not (path.is_file() and (overwrite or path.read_bytes() == content)):
            raise InputError(f"{path} exists. Give --overwrite or another --out")
    try:
        Path(out).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot write there: {error.strerror}") from None
    for path, content in paths.items():
        write_atomically(path, content)
    messages = Messages(verbose=False)
    for doubt in doubts:
        messages.tell(logging.WARNING, doubt)
    return list(paths)


def _fields(run: Run, count: int) -> list[str]:
    try:
        problem = run.problem
    except InputError:  # The equation is the user's own, and its class is not at hand.
        return [f"field {k + 1}" for k in range(count)]
    return list(problem.sensors.fields or problem.equation.evolving)
