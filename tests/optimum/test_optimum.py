import importlib

import numpy as np
import pytest

import idvrl_fem as iv
from idvrl_fem.rollout.rollouts import roll_out
from problems.heat1d import problem as heat1d
from tests.helpers import QUICK, rod, simulate


@pytest.mark.parametrize(
    ("name", "reference"), [("heat1d", 611.06), ("heat1d_boundary", 11.943), ("heat2d", 7123.0)]
)
def test_reference_optima_on_the_papers_grids(name, reference):
    problem = importlib.import_module(f"problems.{name}").problem
    assert iv.optimal_controller(problem, backend="fd").objective == pytest.approx(
        reference, rel=1e-4
    )


def test_the_three_optima_equal_those_of_the_textbook():
    problem = rod(
        boundaries=[iv.Dirichlet(on="xmin", value=0.5)],
        targets=[iv.Target(lower=0.3, upper=0.8, value="x + t", weight=500.0)],
        start=iv.Start(value="x", noise=0.2),
        sensors=iv.Sensors(points=[0.25, 0.9], noise=0.1),
    )
    simulator, dt = simulate(problem), problem.time_step
    plant, dynamics = simulator.plant, simulator.plant.dynamics
    size, free = plant.size, np.arange(1, 17)
    mass, solve = (
        simulator.space.mass.toarray(),
        np.linalg.inv((dynamics.rate + dt * dynamics.stiffness).toarray()),
    )
    # The state gets a last entry that is always 1.
    a = np.block(
        [[solve @ dynamics.rate, dt * solve @ dynamics.load[:, None]], [np.zeros(size), 1]]
    )
    b = np.vstack([dt * solve @ (mass @ plant.display.profiles.T)[free], np.zeros(2)])
    noise = np.pad(dt / problem.noise.rho * solve @ mass[np.ix_(free, free)] @ solve.T, (0, 1))
    value, total, costs, gains = np.zeros_like(a), 0.0, [], []
    for step in range(problem.steps, 0, -1):
        error = np.column_stack([plant.cost.reading.toarray(), -plant.cost.desired(step * dt)])
        costs.insert(0, error.T @ plant.cost.weights @ error)
        value = value + costs[0]
        total += np.trace(value @ noise)
        gains.insert(
            0, np.linalg.solve(dt * plant.drive.effort / 2 + b.T @ value @ b, b.T @ value @ a)
        )
        value = a.T @ value @ (a - b @ gains[0])
    start, spread = np.append(plant.start.state, 1), np.pad(0.2**2 * np.eye(size), (0, 1))
    total += start @ value @ start + np.trace(value @ spread)

    def with_a_filter(reading):
        """The cost, from the moments of the estimate and of its error."""
        known, unknown, cost = np.outer(start, start), spread, 0.0
        for weights, gain in zip(costs, gains, strict=True):
            surprise = reading @ unknown @ reading.T + 0.1**2 * np.eye(2)
            learned = unknown @ reading.T @ np.linalg.solve(surprise, reading @ unknown)
            known, unknown = known + learned, a @ (unknown - learned) @ a.T + noise
            cost += dt / 2 * np.trace(plant.drive.effort @ gain @ known @ gain.T)
            known = (a - b @ gain) @ known @ (a - b @ gain).T
            cost += np.trace(weights @ (known + unknown))
        return cost

    reading = plant.readings.matrix.toarray()
    reading = np.pad(reading, ((0, 0), (0, 1)))
    summary = iv.train(problem, iterations=0, **QUICK).summary
    assert iv.optimal_controller(problem).objective == pytest.approx(total, rel=1e-8)
    assert summary["sensor_optimal_objective"] == pytest.approx(with_a_filter(reading), rel=1e-6)
    assert summary["schedule_objective"] == pytest.approx(with_a_filter(0 * reading), rel=1e-6)


CASES = {
    "boundary": lambda: rod(
        boundaries=[], actuators=[iv.Actuator(boundary="xmin")], noise={"boundary_gain": 2.0}
    ),
    "coloured": lambda: rod(noise=iv.Noise(rho=0.1, correlation_length=0.1, gain="1 + x")),
    "beam": lambda: importlib.import_module("problems.beam1d").problem,
}


@pytest.mark.parametrize("case", CASES)
def test_the_baseline_controller_attains_its_objective(case):
    problem = CASES[case]()
    problem = problem.replace(training=problem.training.replace(engine="skfem"))
    best, simulator = iv.optimal_controller(problem), simulate(problem)

    def control(step, _):
        fields = simulator.plant.display.nodal_values(simulator.states()).transpose(2, 0, 1)
        return best(fields if case == "beam" else fields[:, 0], step * problem.time_step)

    pairs = roll_out(simulator, control, 0, range(4000)).objectives.reshape(-1, 2).mean(axis=1)
    assert pairs.mean() == pytest.approx(best.objective, abs=4 * pairs.std() / np.sqrt(len(pairs)))


def test_the_optimum_has_one_limit_on_both_backends():
    def optimum(points, **settings):
        return iv.optimal_controller(heat1d, resolution=points, **settings).objective

    limit = optimum(401, engine="skfem", degree=2)
    for settings in ({"backend": "fd"}, {"engine": "skfem"}):
        coarse, fine = (abs(optimum(points, **settings) / limit - 1) for points in (101, 401))
        assert fine < min(coarse / 10, 2e-3)


def test_nonlinear_and_bounded_problems_have_no_exact_optimum():
    with pytest.raises(iv.InputError, match="depends on the state"):
        iv.optimal_controller(rod(equation=iv.Burgers()))
    with pytest.raises(iv.InputError, match="bounded"):
        iv.optimal_controller(rod(actuators=[iv.Actuator(formula=1, max=3)]))
