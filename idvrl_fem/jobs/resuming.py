"""Check that what is asked for is the run that is being resumed."""

from typing import Any

import numpy as np

from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.jobs.destination import Destination
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.settings import Training
from idvrl_fem.runs import folder, problem_store
from idvrl_fem.runs.storage import unpack
from idvrl_fem.runtime.errors import InputError

_MAY_CHANGE = ("iterations", "device", "engine")


def _refuse(destination: Destination, what: str) -> InputError:
    return InputError(
        f"{destination.path} cannot be resumed with another {what}. Undo that, or start a new run"
    )


def resumed_settings(
    destination: Destination, record: dict[str, Any], asked: dict[str, Any]
) -> Training:
    """Settings that are not asked for again stay as they were."""
    before = Training(**({"nonlinear": "explicit"} | record["training"]))  # As in format 1.
    after = before.replace(**asked)
    if after.nonlinear == "auto":
        after = after.replace(nonlinear=before.nonlinear)
    for key, value in before:
        if key not in _MAY_CHANGE and getattr(after, key) != value:
            raise _refuse(destination, f"{key} ({getattr(after, key)}, where it had {value})")
    return after


def source_of(problem: Problem) -> dict[str, Any]:
    """The problem as it was posed, before options changed its mesh and settings."""
    return {
        "problem": problem_store.describe(problem),
        "mesh": problem_store.mesh_fingerprint(problem.mesh),
    }


def _is_alike(mesh: Mesh, stored: Mesh) -> bool:
    """Releases may order or split a file's cells differently. The run goes on with its own."""
    return (mesh.points.shape, mesh.cells.shape) == (
        stored.points.shape,
        stored.cells.shape,
    ) and bool(np.abs(mesh.points - stored.points).max() <= 1e-7 * np.abs(stored.points).max())


def resumed_problem(
    destination: Destination,
    record: dict[str, Any],
    posed: Problem,
    remeshed: Problem,
    asked: dict[str, Any],
) -> Problem:
    if record.get("problem") is None:
        raise _refuse(destination, "simulator")
    arrays, facts = unpack(destination.earlier(folder.MESH) or b"", destination.path / folder.MESH)
    stored = problem_store.restore(record["problem"], arrays, facts)
    if not _is_alike(remeshed.mesh, stored.mesh) and (
        remeshed is not posed
        or problem_store.mesh_fingerprint(posed.mesh) != record["source"]["mesh"]
    ):
        raise _refuse(destination, "mesh")
    if isinstance(stored, FormProblem) and isinstance(posed, FormProblem):
        if not np.allclose(posed.signature, stored.signature, rtol=1e-6, atol=1e-12):
            raise _refuse(destination, "model: its form, start, actuators or cost have changed")
        stored = stored.replace(system=stored.system or posed.system)
    now = problem_store.describe(posed)
    if now != problem_store.describe(stored):  # Equal if the problem came from the run itself.
        # Read back through today's model, in case that has gained keys since.
        was = problem_store.describe_again(record["source"]["problem"], posed)
        for key, value in now.items():
            if key not in ("training", "units") and value != was.get(key):
                raise _refuse(destination, f"problem: its `{key}` has changed")
        changed = {
            key: value
            for key, value in now["training"].items()
            if value != was["training"].get(key, value)
        }
        if now["training"]["iterations"] is None:  # Format 1 had 1,000 where none were given.
            changed.pop("iterations", None)
        asked = changed | asked
    return stored.replace(training=resumed_settings(destination, record, asked))
