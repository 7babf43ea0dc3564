"""Movable actuators and sensors."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import idvrl_fem as iv
from idvrl_fem.learning.paired.placement.search import PlacementSearch
from idvrl_fem.mesh.locate import locate
from idvrl_fem.model.placement import movable_parts_of
from tests.helpers import QUICK, rod

HOLES = iv.read_mesh("plate_with_holes")


def two_spots(*actuators, **changes):
    spots = (0.25, 1.0), (0.8, -1.0)
    targets = [iv.Target(center=at, radius=0.06, value=it, weight=2000.0) for at, it in spots]
    values = {
        "mesh": iv.box(size=[1.0], points=33),
        "equation": iv.Heat(diffusivity=0.05),
        "time_step": 0.04,
        "actuators": list(actuators),
        "targets": targets,
        "training": iv.Training(rollouts=16, time_input=True),
    }
    return rod(**(values | changes))


def heater(center, movable=True, **more):
    return iv.Actuator(center=center, width=0.06, movable=movable, **more)


@pytest.mark.slow
def test_heaters_that_start_beside_one_target_share_both_out():
    run = iv.train(
        two_spots(heater(0.1), heater(0.15)), iterations=16, engine="skfem", verbose=False
    )
    best = iv.optimal_controller(two_spots(heater(0.25), heater(0.8)), engine="skfem").objective
    places = sorted(part.center[0] for part in run.problem.actuators)
    assert places == pytest.approx([0.25, 0.8], abs=0.02)
    assert run.summary["optimal_objective"] < 1.01 * best
    assert run.summary["objective"] < 1.1 * best
    assert run.summary["placement"]["objectives"][0] > 5 * best
    assert "places" in (run.path / "report.html").read_text("utf-8")
    assert (run.path / "places.png").is_file()

    finer = iv.evaluate(run, resolution=50, **QUICK)
    assert finer.problem.actuators == run.problem.actuators
    assert finer.summary["objective"] < 1.1 * finer.summary["optimal_objective"]


def test_a_run_resumes_to_the_same_places_and_keeps_to_a_box():
    problem = two_spots(
        heater(0.5, {"lower": 0.4, "upper": 0.6}, min=0.0),
        heater(0.8, False),
        sensors=iv.Sensors(points=[0.6], noise=0.01, movable=True),
    )
    whole = iv.train(problem, iterations=6, **QUICK)
    early = iv.train(problem, "parts", iterations=3, **QUICK).summary
    assert any("still on their way" in it for it in early["warnings"])
    parts = iv.train(problem, "parts", iterations=6, resume=True, **QUICK)
    assert parts.summary["placement"] == whole.summary["placement"]
    assert parts.summary["objective"] == whole.summary["objective"]
    assert [part.center for part in parts.problem.actuators] == [(0.4,), (0.8,)]
    assert parts.problem.sensors.points[0] != (0.6,)


def test_a_sensor_goes_to_what_the_heater_must_answer():
    problem = two_spots(
        heater(0.25, False),
        targets=[iv.Target(center=0.25, radius=0.06, value=0.0, weight=2000.0)],
        sensors=iv.Sensors(points=[0.42], noise=0.01, movable=True),
        noise=iv.Noise(correlation_length=0.1),
    )
    run = iv.train(problem, iterations=12, **QUICK)
    assert run.problem.sensors.points[0][0] == pytest.approx(0.25, abs=0.04)
    assert run.summary["objective"] < 1.1 * run.summary["sensor_optimal_objective"]


@settings(max_examples=40)
@given(st.integers(-100, 400), st.integers(-100, 340), st.sampled_from([True, "holes", "box"]))
def test_no_part_leaves_its_room(x, y, room):
    movable = {"lower": (30, 20), "upper": (100, 70)} if room == "box" else room
    problem = rod(
        mesh=HOLES,
        actuators=[iv.Actuator(center=(90, 45), width=10, movable=movable)],
        targets=[iv.Target(value=0)],
    )
    if (found := movable_parts_of(problem)[0].room.nearest(np.array([x, y], float))) is None:
        assert room == "box"
        return
    assert locate(HOLES, found[None]).cells[0] >= 0
    if room == "holes":
        distances = [np.hypot(*(found - (a, b))) for a in (60, 240) for b in (45, 195)]
        assert min(distances) == pytest.approx(18, abs=0.6)
    elif room == "box":
        assert (found == found.clip((30, 20), (100, 70))).all()
    elif locate(HOLES, np.array([[x, y]])).cells[0] >= 0:
        assert found == pytest.approx([x, y], abs=1e-4)


def test_an_actuator_stays_where_it_can_act():
    part = iv.Actuator(
        center=(60, 63), width=10, boundary="holes", movable=next(iter(HOLES.regions))
    )
    [movable_part] = movable_parts_of(
        rod(mesh=HOLES, actuators=[part], targets=[iv.Target(value=0)])
    )
    found = movable_part.room.nearest(np.array([90.0, 45.0]))
    assert np.hypot(*(found - (60, 45))) == pytest.approx(18, abs=0.6)


def test_actuators_on_different_fields_at_one_place_are_one_device():
    parts = [heater(0.5, field="re"), heater(0.5, field="im"), heater(0.5, field="re")]
    movable = movable_parts_of(rod(equation=iv.Schrodinger(), actuators=parts))
    assert [movable_part.actuators for movable_part in movable] == [(0, 1), (2,)]


@pytest.mark.parametrize(
    ("pose", "cause"),
    [
        (lambda: iv.Actuator(formula=1.0, movable=True), "needs a center"),
        (lambda: iv.Sensors(movable=True), "need points"),
        (lambda: two_spots(heater(0.5, "xmni")), "xmin"),
        (lambda: heater(0.5, [0, 1]), "give true"),
        (lambda: two_spots(heater(0.5, {"lower": (0, 0), "upper": (1, 1)})), "2 numbers"),
        (lambda: iv.train(two_spots(heater(0.5, {"lower": 2, "upper": 3})), **QUICK), "no room"),
        (lambda: iv.train(two_spots(heater(0.5)), update="kl", **QUICK), "default --update"),
    ],
)
def test_a_mistake_is_named(pose, cause):
    with pytest.raises(iv.InputError, match=cause):
        pose()


def test_the_search_comes_to_rest_on_a_plant_with_no_noise():
    """Its policy has high gains, which do not bear a move of half a cell."""
    problem = iv.Problem(
        mesh=iv.box(size=[1.0], points=33),
        duration=0.4,
        time_step=0.01,
        equation=iv.Heat(diffusivity=0.05),
        actuators=[heater(0.1)],
        targets=[iv.Target(center=0.7, radius=0.06, value=1.0, weight=200.0)],
    )
    run = iv.train(problem, policy="linear", **QUICK)
    assert len(run.summary["placement"]["objectives"]) < 20
    assert run.problem.actuators[0].center[0] == pytest.approx(0.7, abs=0.005)


class InAValley(PlacementSearch):
    """Two parts whose best places depend on each other, with exact slopes and no policy."""

    CURVATURE = np.array([[0.5, -0.45], [-0.45, 0.55]])

    def __init__(self, places):
        parts = SimpleNamespace(places=places, size=50.0, allowed=lambda _, place, __: place)
        super().__init__(parts, SimpleNamespace(runner=None), None)
        self.state.objectives = np.array([self._objective()])

    def take_up(self):
        pass

    def _best_candidates(self):
        return None

    def _objective(self):
        places = self.state.path[-1, :, 0]
        return 1 + places @ self.CURVATURE @ places / 2

    def _slope(self, part):
        return self.CURVATURE[part] @ self.state.path[-1]

    def _go_to(self, places, afresh=False):
        self.state.path = np.concatenate([self.state.path, places[None]])
        self.state.objectives = np.append(self.state.objectives, self._objective())


def test_parts_that_zigzag_go_on_to_the_end_of_a_valley():
    searches = [InAValley(it) for it in np.random.default_rng(0).uniform(-5, 5, (100, 2, 1))]
    for search in searches:
        while not search.state.finished:
            search.iterate()
    assert np.mean([it.state.objectives[-1] for it in searches]) < 1.0025
    assert np.median([len(it.state.path) for it in searches]) < 35
