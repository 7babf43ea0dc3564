"""Small problems and meshes that many tests share."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from idvrl_fem import Actuator, Dirichlet, Heat, Noise, Problem, Target, Training, box, read_mesh
from idvrl_fem.cli.main import main
from idvrl_fem.discretize.build import discretize, space_for
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.learning.trainer import make_trainer
from idvrl_fem.runtime.ranks import Ranks
from idvrl_fem.simulation.simulator import FieldSimulator

ROOT = Path(__file__).parents[1]
FIREDRAKE = pytest.param("firedrake", marks=pytest.mark.firedrake)
DOLFINX = pytest.param("dolfinx", marks=pytest.mark.dolfinx)
LIBRARIES = [FIREDRAKE, DOLFINX]
ENGINES = [*LIBRARIES, "skfem"]
SPACES = [*ENGINES, "fd"]
SPACES_AND_DEGREES = [
    *(pytest.param(*it.values, degree, marks=it.marks) for it in LIBRARIES for degree in (1, 2)),
    *(("skfem", 1), ("skfem", 2), ("fd", 1)),
]
QUIET = {"plots": False, "verbose": False}
QUICK = {"engine": "skfem"} | QUIET
EXAMPLE_MODELS = sorted(path.stem for path in (ROOT / "examples/models").glob("*.py"))


def settings_for(space, **more):
    chosen = {"backend": "fd"} if space == "fd" else {"engine": space}
    return Training(**chosen, **({"precision": "float64"} | more))


def graded(mesh):
    """The same box, with cells that grow about fourfold along each axis."""
    fractions = mesh.points / mesh.extent
    points = mesh.extent * (0.4 * fractions + 0.6 * fractions**2)
    return dataclasses.replace(mesh, points=points, grid=None)


def mesh_for(space, size, points):
    """Graded for finite elements. Finite differences have uniform grids only."""
    mesh = box(size=size, points=points)
    return mesh if space == "fd" else graded(mesh)


def rod(**changes):
    """A small task that learns in a second."""
    values = {
        "name": "rod",
        "mesh": box(size=[1.0], points=17),
        "equation": Heat(diffusivity=0.5),
        "duration": 0.4,
        "time_step": 0.02,
        "boundaries": [Dirichlet(on="boundary")],
        "actuators": [Actuator(center=0.3, width=0.1), Actuator(center=0.7, width=0.1)],
        "targets": [Target(lower=0.4, upper=0.6, value=1.0, weight=2000.0)],
        "training": Training(engine="skfem", iterations=40, rollouts=16),
    }
    return Problem(**(values | changes))


def simulate(problem, *place):
    """The simulator, which here also keeps its `space`."""
    space = space_for(problem)
    simulator = FieldSimulator(discretize(problem, space), *place)
    simulator.space = space
    return simulator


def simulator_of(mesh, equation, duration, time_step, training, **more):
    """With no noise to speak of, unless `more` has some."""
    values = {
        "actuators": [Actuator(formula=1.0)],
        "targets": [Target(value=0.0)],
        "noise": Noise(rho=1e40),
        "sensors": {"lattice": [3] * mesh.coordinates},
    }
    timing = {"duration": duration, "time_step": time_step}
    problem = Problem(mesh=mesh, equation=equation, training=training, **timing, **(values | more))
    return simulate(problem)


def film(simulator, rollouts=1, control=0.0, seed=0, every=None):
    """Nodal values shaped (times, fields, nodes, rollouts): at the end, or from the start on."""
    simulator = simulator.unpaired()
    simulator.reset(seed, range(rollouts))
    controls = simulator.backend.constant(np.full((rollouts, len(simulator.gram)), control))
    frames = [simulator.states()] if every else []
    for step in range(1, simulator.steps + 1):
        simulator.step(controls)
        if step % (every or simulator.steps) == 0:
            frames.append(simulator.states())
    return np.array([simulator.plant.display.nodal_values(frame) for frame in frames])


def final(simulator, field=0):
    return film(simulator)[-1, field, :, 0]


def complaints(summary):
    """Its warnings, but for those that the tests' coarse meshes and long steps earn."""
    return [it for it in summary["warnings"] if not it.startswith("not resolved")]


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def trainer_of(problem, network=None, device="host", **settings):
    problem = problem.replace(training=problem.training.replace(**settings))
    simulator = simulate(problem, device)
    return make_trainer(simulator, problem.training.part(LearnerSettings), Ranks(), network)


def idvrl(*arguments):
    """Run the command line in this process. A traceback fails the test."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def python(*arguments, wait=True, **environment):
    command = [sys.executable, *map(str, arguments)]
    options = {
        "env": os.environ | environment,
        "text": True,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
    }
    return (
        subprocess.run(command, timeout=300, **options)
        if wait
        else subprocess.Popen(command, **options)
    )


def assert_mesh(path, dimension, measure, boundary_measure=None, join="auto", **groups):
    found = read_mesh(path, join=join).describe()
    assert (found["dimension"], found["measure"]) == (dimension, pytest.approx(measure))
    if boundary_measure is not None:
        assert found["boundary_measure"] == pytest.approx(boundary_measure)
    for kind, measures in groups.items():
        assert found[kind] == pytest.approx(measures)
    return found
