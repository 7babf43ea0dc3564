"""Write a trained policy for use outside Python."""

import logging
import re
from pathlib import Path

from torch import nn

from idvrl_fem.export.description import describe
from idvrl_fem.export.to_c import c_files
from idvrl_fem.export.to_fmu import fmu
from idvrl_fem.export.to_mat import mat_description, mat_files
from idvrl_fem.export.to_onnx import onnx_model
from idvrl_fem.reporting.messages import Messages
from idvrl_fem.reporting.results import Run
from idvrl_fem.runs import folder
from idvrl_fem.runs.run import doubts_about, load_policy, result_file
from idvrl_fem.runs.storage import read_arrays, read_json, write_atomically
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.log import listening
from idvrl_fem.runtime.text import printable

_KINDS = ("c", "onnx", "fmu", "mat")


def export_policy(
    run: Run | str | Path,
    out: str | Path,
    *,
    to: str,
    name: str = "controller",
    network: nn.Module | None = None,
    overwrite: bool = False,
    in_service: bool = False,
) -> list[Path]:
    """Write `name`.c and `name`.h, or `name`.onnx, or `name`.fmu, or plant.mat and `name`.mat.

    `name`.txt describes them. `in_service` gives an ONNX model all that the C does: it holds its
    controls, follows manual operation, and has an output that tells of a bad input.
    """
    if to not in _KINDS:
        raise InputError(unknown_name("kind", to, _KINDS))
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,40}", name) or name.lower() == "math":
        raise InputError("the name must be a word of ASCII letters, digits and underscores")
    if (to, name.lower()) == ("mat", "plant"):
        raise InputError("plant.mat is the plant's file. Give the controller another name")
    run = run if isinstance(run, Run) else Run(run)
    policy, problem = (
        load_policy(run, network=network),
        read_json(result_file(run, folder.RECORD)).get("problem"),
    )
    policy.period = policy.period or (
        problem and problem["time_step"]
    )  # Format 1 kept it only there.
    fields = _fields(run, policy.reading_shape[0]) if problem else []
    memory = policy.state_size(policy.service.full) if in_service else policy.memory_size
    lines = describe(policy, problem, fields, memory) + mat_description(name) * (to == "mat")
    if doubts := doubts_about(run):
        lines[2:2] = [*(f"Warning: {it}" for it in doubts), ""]
    lines = [printable(" ".join(it.splitlines())) for it in lines]
    messages = Messages(verbose=False)
    if to == "c":
        files = c_files(policy, lines, name)
    elif to == "onnx":
        files = {f"{name}.onnx": onnx_model(policy, lines, in_service)}
    elif to == "mat":
        stored = read_arrays(result_file(run, folder.FIELDS))[0] if problem else {}
        files = mat_files(stored, policy.period or 1.0, name)
    else:
        parts = problem["actuators"] if problem else [{}] * policy.service.count
        actuators = [it.get("name") or f"actuator {k}" for k, it in enumerate(parts, start=1)]
        with listening(messages.tell):
            files = {f"{name}.fmu": fmu(policy, lines, name, actuators)}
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
    for doubt in doubts:
        messages.tell(logging.WARNING, doubt)
    return list(paths)


def _fields(run: Run, count: int) -> list[str]:
    try:
        problem = run.problem
    except InputError:  # The equation is the user's own, and its class is not at hand.
        return [f"field {k + 1}" for k in range(count)]
    return list(problem.sensors.fields or problem.equation.evolving)
