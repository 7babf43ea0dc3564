"""Look at a mesh or a problem without training."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.text import printable

if TYPE_CHECKING:
    from idvrl_fem.model.problem import Problem
    from idvrl_fem.reporting.scene import Scene

_log = Log(__name__)
_CELLS = {1: "intervals", 2: "triangles", 3: "tetrahedra"}


def mesh_text(mesh: Mesh) -> str:
    facts = mesh.describe()
    spans = zip("xyz", facts["lower"], facts["upper"], strict=False)
    shape = f", a {'curve' if mesh.is_curve else 'surface'} in {mesh.coordinates}D"
    shape = shape if mesh.coordinates > mesh.dimension else ""
    lines = [
        f"{facts['vertices']:,} vertices and {facts['cells']:,} {_CELLS[mesh.dimension]}{shape}",
        "Extent: " + ", ".join(f"{axis} from {low:.7g} to {high:.7g}" for axis, low, high in spans),
        f"Measure: {facts['measure']:.6g}, and of its boundary {facts['boundary_measure']:.6g}",
    ]
    for kind in ("boundaries", "regions"):
        lines.append(
            f"{kind.capitalize()}, with their measures:" if facts[kind] else f"No named {kind}"
        )
        lines += [f"  {name:24} {measure:.6g}" for name, measure in facts[kind].items()]
    if mesh.sides:
        lines.append(f"Boundaries that need no group: {', '.join(mesh.sides)}")
    return printable("\n".join(lines + [f"Repair: {repair}" for repair in mesh.repairs]))


def _draw(scene: "Scene", picture: Path) -> None:
    from idvrl_fem.reporting.pictures.render import draw

    if picture.suffix.lower() != ".png":
        raise InputError(f"{picture}: the picture's name must end in .png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    draw(scene, picture)


def draw_mesh(mesh: Mesh, title: str, picture: Path) -> None:
    from idvrl_fem.reporting.scene_building import mesh_scene

    _draw(mesh_scene(mesh, title), picture)


def check_problem(
    problem: "Problem",
    picture: Path | None,
    mesh: Mesh | Path | None = None,
    resolution: int | None = None,
    **settings: Any,
) -> None:
    from idvrl_fem.jobs.advice import advise
    from idvrl_fem.jobs.job import job
    from idvrl_fem.jobs.plants import build_plant, with_settings
    from idvrl_fem.model.remesh import remesh
    from idvrl_fem.reporting.scene_building import setup_scene
    from idvrl_fem.runtime.threads import one_thread_pool

    with job(one_thread_pool(), verbose=True) as messages:
        problem = with_settings(remesh(problem, mesh, resolution), settings)
        plant = build_plant(problem)
        _log.info("Actuators: %s.", ", ".join(problem.actuator_names) or "none")
        _log.info("Targets: %s.", ", ".join(problem.target_names) or "none")
        advise(problem, plant)
        if picture is not None:
            _draw(setup_scene(plant.display, problem.name), picture)
            _log.info("Drew the set-up in %s.", picture)
        what = "trained" if problem.actuators and problem.has_cost else "simulated"
        _log.info(
            "The problem can be %s%s.", what, ", but see the warnings" * bool(messages.warnings)
        )
