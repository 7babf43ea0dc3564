"""The coarser mesh that stands in for a large one."""

import numpy as np
import pytest

import idvrl_fem as iv
from idvrl_fem.discretize.coarsening import thinning
from idvrl_fem.discretize.coarsening.coarse import coarsened
from idvrl_fem.discretize.coarsening.coupling import shadows
from idvrl_fem.discretize.coarsening.thinning import spacings, thinned
from idvrl_fem.evaluation.rollouts import EvaluationRollouts
from idvrl_fem.learning.first_policy import make_policy
from idvrl_fem.learning.journal import Journal
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.mesh.simplices import find_rows
from idvrl_fem.rollout.rollouts import idle, roll_out
from idvrl_fem.runtime import progress
from idvrl_fem.runtime.ranks import Ranks
from idvrl_fem.simulation.simulator import FieldSimulator
from tests.helpers import QUICK, graded, rod, simulate


def plate(points=31, **changes):
    values = {
        "mesh": graded(iv.box(size=[1.0, 1.0], points=points)),
        "equation": iv.Heat(diffusivity=0.02),
        "time_step": 0.05,
        "actuators": [iv.Actuator(center=(x, 0.5), width=0.15) for x in (0.3, 0.7)],
        "targets": [iv.Target(lower=(0.2, 0.3), upper=(0.8, 0.7), value=0.0, weight=200.0)],
        "noise": iv.Noise(correlation_length=0.15),
        "sensors": iv.Sensors(lattice=(6, 6)),
        "training": iv.Training(engine="skfem", rollouts=32, time_input=True),
    }
    return rod(**(values | changes))


@pytest.mark.parametrize("name", ["plate_with_holes", "two_materials", "dome", "bracket", "cube"])
def test_thinning_keeps_the_shape_and_the_names(name):
    mesh = iv.box(size=[1, 2, 1], points=13) if name == "cube" else iv.read_mesh(name)
    coarse = thinned(mesh, 2.5 * spacings(mesh), np.zeros(len(mesh.points), bool))
    assert len(coarse.cells) < 0.45 * len(mesh.cells)
    was, now = mesh.describe(), coarse.describe()
    for key in ("lower", "upper", "measure", "boundary_measure", "boundaries", "regions"):
        assert now[key] == pytest.approx(was[key], rel=0.015)
    assert coarse.sides.keys() == mesh.sides.keys()
    for facets in coarse.boundaries.values():
        assert (find_rows(facets, coarse.outer_facets) >= 0).all()


def test_a_regular_grid_thins_everywhere_at_once(monkeypatch):
    """If it thinned only from its edges inwards, a large one would run out of passes."""
    monkeypatch.setattr(thinning, "_MOST_PASSES", 12)
    mesh = iv.box(size=[1.0, 1.0], points=150)
    coarse = thinned(mesh, 5 * spacings(mesh), np.zeros(len(mesh.points), bool))
    assert len(coarse.points) == pytest.approx(30**2, rel=0.2)


def test_a_small_actuator_stays_resolved():
    small = iv.Actuator(center=(0.3, 0.6), width=0.02)
    problem = plate(mesh=iv.box(size=[1.0, 1.0], points=101), actuators=[small])
    coarse = coarsened(problem, 200)
    assert len(coarse.mesh.points) < 600
    [channel] = simulate(coarse).plant.channels
    assert (channel.profiles @ channel.mass).sum() == pytest.approx(2 * np.pi * 0.02**2, rel=0.01)
    assert channel.gram[0, 0] == pytest.approx(np.pi * 0.02**2, rel=0.16)


def test_both_shadows_have_the_law_of_the_restricted_noise():
    fine, coarse = (simulate(it) for it in (plate(), coarsened(plate(), 150)))
    first, second = shadows(fine.plant, coarse.plant)
    roots = [it.channels[0].testing @ it.channels[0].root for it in (first, second)]
    np.testing.assert_allclose(*((it @ it.T).toarray() for it in roots), atol=1e-12)
    true, rough = (
        roll_out(it, idle(it, 64), 0, range(64)).objectives for it in (fine, FieldSimulator(first))
    )
    assert np.corrcoef(true, rough)[0, 1] > 0.995


def test_a_policy_from_the_coarser_mesh_is_judged_on_the_mesh_itself():
    run = iv.train(plate(), iterations=12, coarsen=150, **QUICK)
    summary, direct = run.summary, iv.evaluate(run, coarsen="off", **QUICK).summary
    assert summary["coarse"]["dofs"] < 400 < summary["dofs"] == len(iv.load_policy(run).nodes)
    assert summary["evaluation_rollouts"] < 200
    assert direct["coarse"] is None
    assert summary["objective"] == pytest.approx(
        direct["objective"], abs=3 * summary["objective_stderr"]
    )
    assert direct["objective"] < 1.05 * direct["sensor_optimal_objective"]


@pytest.mark.slow
def test_a_mesh_that_is_too_coarse_is_refined_also_across_a_resume():
    problem = plate(
        29, duration=0.2, targets=[iv.Target(value="sin(9 * x)", weight=200.0)], noise={"rho": 1e4}
    )
    options = {"coarsen": 20, "rollouts": 16} | QUICK
    first = iv.train(problem, "parts", iterations=2, **options).summary["coarse"]
    iv.train(problem, "parts", iterations=15, resume=True, **QUICK)
    parts = iv.train(problem, "parts", iterations=17, resume=True, **QUICK).summary
    assert parts["coarse"]["dofs"] > 2 * first["dofs"]
    assert abs(parts["coarse"]["error"]) < abs(first["error"]) / 2
    assert parts["objective"] == iv.train(problem, iterations=17, **options).summary["objective"]


def test_an_interrupted_evaluation_keeps_its_batches(monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_WORTH_KEEPING", 0.0)
    rolled_out, calls, limit = EvaluationRollouts._rolled_out, [], [np.inf]

    def counted(self, *more):
        calls.append(self)
        if len(calls) > limit[0]:
            raise KeyboardInterrupt
        return rolled_out(self, *more)

    monkeypatch.setattr(EvaluationRollouts, "_rolled_out", counted)
    whole = iv.train(rod(), iterations=2, **QUICK).summary
    total, limit[0] = len(calls), len(calls) + 5
    with pytest.raises(KeyboardInterrupt):
        iv.train(rod(), "run", iterations=2, **QUICK)
    calls.clear()
    run = iv.train(rod(), "run", iterations=2, resume=True, **QUICK)
    assert (len(calls), run.summary["objective"]) == (total - 5, whole["objective"])
    assert not list(run.path.glob(".batch*"))


def test_batches_side_by_side_are_the_same_batches():
    problem, found = plate(45, equation=iv.Nagumo(diffusivity=0.02)), []
    validation = []
    plant = simulate(problem).plant
    for threads in (1, 2):
        simulator = FieldSimulator(plant, "host", threads)
        assert (simulator.copy_for_a_thread(32) is None) == (threads == 1)
        settings = problem.training.replace(rollouts=32).part(LearnerSettings)
        policy = make_policy(simulator, settings, None)
        runner = RolloutRunner(simulator, policy, settings, Ranks(), Journal(Ranks()))
        found.append(runner.paired(np.eye(2), to_identify=True))
        validation.append(runner.validation(3))
    np.testing.assert_array_equal(*validation)
    for name in ("plain", "explored"):
        np.testing.assert_array_equal(*(getattr(it, name).errors for it in found))
