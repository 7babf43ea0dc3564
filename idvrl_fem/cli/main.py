"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import idvrl_fem
from idvrl_fem.cli import options
from idvrl_fem.runtime.errors import DivergenceError, InputError
from idvrl_fem.runtime.signals import termination_as_interrupt
from idvrl_fem.runtime.text import printable

if TYPE_CHECKING:
    from idvrl_fem.mesh.mesh import Join
    from idvrl_fem.model.problem import Problem

_HELP = {"help_option_names": ["-h", "--help"], "max_content_width": 100}


@contextmanager
def _plain_failures() -> Iterator[None]:
    """Status 2 for a mistake in the input, 1 for a job that failed, and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # Names may hold letters that the terminal lacks.
            stream.reconfigure(errors="backslashreplace")
    try:
        with termination_as_interrupt():
            yield
    except BrokenPipeError:
        raise
    except (InputError, DivergenceError, OSError, MemoryError) as error:
        message = str(error) or "out of memory. Use fewer --rollouts or a coarser mesh"
        if isinstance(error, OSError) and error.strerror:
            message = f"{error.filename or 'cannot write'}: {error.strerror}"
            message += ". What was saved before is intact"
        click.echo(f"Error: {printable(message)}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt as stop:
        click.echo(f"Interrupted: {printable(str(stop)) or 'stopped'}", err=True)
        sys.exit(130)


@click.group(context_settings=_HELP)
@click.version_option(idvrl_fem.__version__, prog_name="idvrl")
@click.pass_context
def main(context: click.Context) -> None:
    """Learn feedback controllers for stochastic PDEs on your own mesh."""
    context.with_resource(_plain_failures())


def run_from_command_line(problem: "Problem") -> None:
    """Train the problem, with the options of `idvrl train` from the command line."""

    @click.command(context_settings=_HELP, help=sys.modules["__main__"].__doc__)
    @click.version_option(idvrl_fem.__version__, prog_name="idvrl")
    @options.training
    def command(changes: tuple[str, ...], **given: Any) -> None:
        from idvrl_fem.model.problem_file import changed_problem

        with _plain_failures():
            posed = changed_problem(problem, options.pairs(changes))
            idvrl_fem.train(posed, **options.given(given))

    command()


def _open_problem(path: Path, texts: tuple[str, ...] = ()) -> "Problem":
    from idvrl_fem.cli.catalogue import built_in
    from idvrl_fem.model.problem_file import changed_file, changed_problem

    changes = options.pairs(texts)
    if (path / "run.json").is_file():
        return changed_problem(idvrl_fem.Run(path).problem, changes)
    own = not path.is_file() and built_in(str(path))
    return changed_problem(own, changes) if own else changed_file(path, changes)


@main.command()
@click.argument("problem", type=options.PATH)
@options.training
def train(problem: Path, changes: tuple[str, ...], **given: Any) -> None:
    """Train a controller for PROBLEM.

    That is a problem file, a name from `idvrl list`, or a run folder.
    """
    if given["resume"] and (problem / "run.json").is_file():
        given["out"] = given["out"] or problem
    posed = _open_problem(problem, changes)
    with _naming(problem):
        idvrl_fem.train(posed, **options.given(given))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Faults that only show on the mesh still belong to the problem's file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}" if path.is_file() else str(error)) from None


@main.command()
@click.argument("problem", type=options.PATH)
@click.option("--inputs", type=options.PATH, metavar="CSV", help="A column for each actuator.")
@click.option("--policy", type=options.PATH, metavar="RUN", help="A trained controller.")
@click.option("--rollouts", type=click.IntRange(min=1), help="[default: 1]")
@options.parameters
@options.discretization
@options.numerics
@click.option("--out", type=options.PATH, metavar="DIR", help="[default: runs/NAME-simulation]")
@click.option("--overwrite", is_flag=True, help="Replace the simulation that is in --out.")
@options.plots
def simulate(problem: Path, inputs: Path | None, policy: Path | None, **given: Any) -> None:
    """Run the plant of PROBLEM without training. It needs no target and no actuator."""
    from idvrl_fem.runs.default_folder import distance_to_simulation, folder_for

    if inputs and policy:
        raise InputError("give only one of --inputs and --policy")
    if inputs and inputs.is_dir():
        raise InputError(f"{inputs} is a folder. --inputs takes a CSV file, and --policy a run")
    posed = _open_problem(problem)
    distance = distance_to_simulation(posed.name) if given["overwrite"] else None
    with (
        folder_for(given["out"], f"{posed.name}-simulation", distance) as given["out"],
        _naming(problem),
    ):
        idvrl_fem.simulate(
            posed, idvrl_fem.Run(policy) if policy else inputs, **options.given(given)
        )


@main.command()
@click.argument("problem", type=options.PATH)
@click.option(
    "--log",
    "logs",
    type=options.PATH,
    multiple=True,
    required=True,
    metavar="CSV",
    help="Repeat it for several.",
)
@click.option(
    "--validate",
    type=options.PATH,
    multiple=True,
    metavar="CSV",
    help="A log that only tells the error.",
)
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="TITLE=NAME",
    help="Of an actuator, a sensor, a range or t.",
)
@options.changes
@click.option("--out", type=options.PATH, metavar="DIR", help="[default: runs/NAME-fit]")
@click.option("--overwrite", is_flag=True, help="Replace the fit that is in --out.")
@options.plots
def fit(
    problem: Path,
    logs: tuple[Path, ...],
    columns: tuple[str, ...],
    changes: tuple[str, ...],
    **given: Any,
) -> None:
    """Find the hidden ranges of PROBLEM from logs of the real plant."""
    for text in (it for it in columns if "=" not in it):
        raise InputError(f"--column takes TITLE=NAME, not '{text}'")
    named = {
        title.strip(): name.strip() for title, _, name in (it.rpartition("=") for it in columns)
    }
    idvrl_fem.fit(_open_problem(problem, changes), logs, columns=named, **options.given(given))


@main.command()
@click.argument("run", type=options.PATH)
@options.discretization
@options.parameters
@click.option("--duration", type=float, help="In place of the problem's.")
@options.running
def evaluate(run: Path, **given: Any) -> None:
    """Evaluate the policy of RUN, also for longer, or on another plant or discretization."""
    idvrl_fem.evaluate(run, **options.given(given))


@main.command()
@click.argument("run", type=options.PATH)
@click.option("--to", type=click.Choice(["c", "onnx", "fmu", "mat"]), required=True)
@click.option("--out", type=options.PATH, default="controller", show_default=True, metavar="DIR")
@click.option("--name", default="controller", show_default=True, help="Of the files and functions.")
@click.option("--overwrite", is_flag=True, help="Replace such files in --out.")
@click.option("--in-service", is_flag=True, help="ONNX: with a fault output, and manual operation.")
def export(run: Path, **given: Any) -> None:
    """Write the policy of RUN as C99, ONNX, an FMU or MAT files, with a description."""
    written = idvrl_fem.export_policy(run, **given)
    click.echo(printable(f"Wrote {', '.join(map(str, written))}."))


@main.command()
@click.argument("run", type=options.PATH)
@click.argument("kind", default="field")
@click.option("--kind", "named_kind", hidden=True)
@click.option(
    "--out",
    "--file",
    "file",
    type=options.PATH,
    help="Its ending is the format. [default: RUN-KIND.png]",
)
@click.option("--t", "-t", "times", type=float, multiple=True, help="Repeat it for a row of times.")
@click.option("--name", help="Of the field.")
@click.option("--cmap", help="A colour map of Matplotlib's.")
@click.option("--clim", type=(float, float), metavar="LOW HIGH", help="The colours' range.")
@click.option("--size", type=(float, float), metavar="WIDTH HEIGHT", help="In inches.")
@click.option("--controlled/--uncontrolled", default=None, help="Only that case.")
def plot(
    run: Path,
    kind: str,
    named_kind: str | None,
    file: Path | None,
    times: tuple[float, ...],
    **given: Any,
) -> None:
    """Draw a picture of RUN, or of a simulation, as PNG, PDF, SVG, GIF or MP4.

    KIND is field, mean, std, snapshots, profile, controls, errors, readings, learning_curve,
    ranges, places or steps.
    """
    from idvrl_fem.reporting.pictures.wishes import Wishes
    from idvrl_fem.reporting.results import drawn, opened

    kind = named_kind or kind
    file = file or Path(f"{run.resolve().name}-{kind}.png")
    t = times[0] if len(times) == 1 else times or None
    drawn(opened(run), kind, Wishes([file], t, **given))
    click.echo(printable(f"Wrote {file}."))


@main.command()
@click.argument("runs", nargs=-1, required=True, type=options.PATH)
@click.option("--out", type=options.PATH, metavar="DIR", help="[default: runs/comparison]")
@click.option("--overwrite", is_flag=True, help="Replace the comparison that is in --out.")
def compare(runs: tuple[Path, ...], out: Path | None, overwrite: bool) -> None:
    """Put RUNS into one table and one plot, with bands over their seeds."""
    from idvrl_fem.runs.default_folder import folder_for

    # A pattern such as runs/* also names an earlier comparison.
    listed = [
        it for it in runs if not (it / "comparison.csv").exists() or (it / "run.json").exists()
    ]
    with folder_for(out, "comparison", None) as path:
        click.echo(idvrl_fem.compare(listed, path, overwrite=overwrite))
    click.echo(printable(f"Saved in {path}."))


@main.command()
@click.argument("run", type=options.PATH)
def show(run: Path) -> None:
    """Open the fields of RUN in a window, with its control signals."""
    from idvrl_fem.reporting.pictures.render import open_window
    from idvrl_fem.runs import folder
    from idvrl_fem.runs.run import result_file

    open_window(result_file(idvrl_fem.Run(run), folder.SCENE))


@main.command()
@click.argument("file", type=options.PATH)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--draw", type=options.PATH, metavar="PNG", help="Draw the mesh with its names.")
@options.join
def mesh(file: Path, as_json: bool, draw: Path | None, join: "Join | None") -> None:
    """Tell what is in a mesh FILE."""
    from idvrl_fem.cli import inspection

    read = idvrl_fem.read_mesh(file, join=join or "auto")
    click.echo(json.dumps(read.describe(), indent=2) if as_json else inspection.mesh_text(read))
    if draw is not None:
        inspection.draw_mesh(read, file.name, draw)


@main.command()
@click.argument("mesh", type=options.PATH)
@click.option("--out", type=options.PATH, default="problem.toml", show_default=True, metavar="FILE")
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
@options.join
def init(mesh: Path, out: Path, overwrite: bool, join: "Join | None") -> None:
    """Write a commented problem file that fits MESH."""
    from idvrl_fem.cli.starter import write_starter

    write_starter(mesh, join or "auto", out, overwrite)
    click.echo(printable(f"Wrote {out}. Edit it, then run `idvrl check` and `idvrl train` on it."))


@main.command()
@click.argument("problem", type=options.PATH)
@options.discretization
@options.changes
@click.option("--out", type=options.PATH, metavar="PNG", help="[default: PROBLEM-setup.png]")
@click.option("--plots/--no-plots", default=True, help="Whether to draw the set-up.")
def check(
    problem: Path, out: Path | None, plots: bool, changes: tuple[str, ...], **given: Any
) -> None:
    """Check PROBLEM and draw its set-up, without training."""
    from idvrl_fem.cli import inspection

    posed = _open_problem(problem, changes)
    picture = out or Path(f"{problem.stem}-setup.png")
    with _naming(problem):
        inspection.check_problem(posed, picture if plots else None, **options.given(given))


@main.command(name="list")
def list_problems() -> None:
    """Name the built-in problems, examples and meshes."""
    from idvrl_fem.cli.catalogue import listing

    click.echo(listing())


@main.command()
def doctor() -> None:
    """Say which engines, devices and renderers work here."""
    from idvrl_fem.cli.doctor import examine

    for line in examine():
        click.echo(line)
