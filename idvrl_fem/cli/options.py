"""Options that several commands share. One that is not given leaves the problem's own value."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar, get_args

import click

import idvrl_fem
from idvrl_fem.mesh.mesh import Join
from idvrl_fem.model.settings import Training
from idvrl_fem.runtime.errors import InputError

_Command = TypeVar("_Command", bound=Callable[..., Any])


def _choice(key: str, text: str) -> Any:
    choices = click.Choice(get_args(Training.model_fields[key].annotation))
    return click.option("--" + key.replace("_", "-"), type=choices, help=text)


def _group(*options: Any) -> Callable[[_Command], _Command]:
    def decorate(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


PATH = click.Path(path_type=Path)

join = click.option(
    "--join",
    type=click.Choice(get_args(Join)),
    help="Nodes at one place in the mesh file. auto joins separate parts, and leaves slits open.",
)
discretization = _group(
    _choice("backend", "Finite elements or finite differences."),
    _choice("engine", "For finite elements. auto takes Firedrake or DOLFINx if it is installed."),
    click.option(
        "--mesh", type=PATH, metavar="FILE", help="A mesh file, or a shipped mesh's name."
    ),
    join,
    click.option(
        "--resolution", type=click.IntRange(min=2), help="Points on each side of the box."
    ),
    click.option("--degree", type=click.IntRange(1, 3), help="Of the finite elements."),
    _choice(
        "element", "Continuous or discontinuous. dg needs Firedrake or DOLFINx, as degree 3 does."
    ),
    _choice("cells", "own keeps a file's quadrilaterals and curved cells, on those two."),
    click.option("--lumped/--no-lumped", default=None, help="Stops dips on a coarse mesh."),
    _choice("nonlinear", "auto makes the nonlinear terms implicit if they are stiff."),
)
parameters = click.option(
    "--set", "parameters", multiple=True, metavar="NAME=VALUE", help="Of a parameter."
)
changes = click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="KEY=VALUE",
    help="Any key of the problem file, such as noise.rho=100, or a parameter.",
)
plots = click.option("--plots/--no-plots", default=True, help="Whether to draw pictures.")
numerics = _group(
    click.option("--seed", type=click.IntRange(min=0), help="The same seed gives the same result."),
    _choice("device", "Where the policy and the simulation run."),
    _choice("precision", "Of the simulation. auto takes float32 if a trial step allows it."),
    _choice("solver", "auto turns iterative where an LU factor would be too large."),
)
running = _group(
    numerics,
    click.option(
        "--coarsen", metavar="auto|off|NODES", help="The mesh that stands in for a large one."
    ),
    click.option("--out", type=PATH, metavar="DIR", help="The run folder. [default: runs/NAME]"),
    click.option("--overwrite", is_flag=True, help="Replace the run that is in --out."),
    plots,
)
training = _group(
    discretization,
    click.option(
        "--iterations", type=click.IntRange(min=0), help="[default: until it gains no more]"
    ),
    click.option("--rollouts", type=click.IntRange(min=2), help="In each iteration."),
    _choice("update", "tempered works best. paper is the printed loss, which diverges."),
    click.option(
        "--as-printed/--no-as-printed",
        default=None,
        help="The paper's Algorithm 1, with none of our aids.",
    ),
    _choice("inner_product", "pointwise is the paper's SparseForwardPass."),
    _choice(
        "policy", "auto is the CNN on a 2D lattice, and otherwise the FNN. linear has no network."
    ),
    click.option("--time-input/--no-time-input", default=None, help="Whether the policy sees t."),
    click.option("--learning-rate", type=float, help="Adam's peak rate."),
    changes,
    click.option("--start-from", type=PATH, metavar="RUN", help="Begin with that run's policy."),
    running,
    click.option("--resume", is_flag=True, help="Go on from the checkpoint in --out."),
)


def pairs(texts: Iterable[str]) -> dict[str, str]:
    for text in (it for it in texts if "=" not in it):
        raise InputError(f"--set takes NAME=VALUE, not '{text}'")
    return {name.strip(): value for name, _, value in (it.partition("=") for it in texts)}


def given(options: dict[str, Any]) -> dict[str, Any]:
    chosen = {key: value for key, value in options.items() if value is not None}
    if "parameters" in chosen:
        chosen["parameters"] = pairs(chosen["parameters"])
    if "join" in chosen:
        if "mesh" not in chosen:
            raise InputError(
                '--join goes with --mesh. In a problem file, write mesh = { file = "FILE", '
                f'join = "{chosen["join"]}" }}'
            )
        chosen["mesh"] = idvrl_fem.read_mesh(chosen["mesh"], join=chosen.pop("join"))
    return chosen
