"""Named Constants as inputs, ranges and set-points, and starts that are drawn."""

import numpy as np
import pytest

import idvrl_fem as iv
from tests.scripts import distance, example, posed, simulated, trained


def inputs_at(step):
    return 1 + np.sin(0.9 * step), 2 - 0.1 * step


def held(readings, t):
    return np.tile(inputs_at(round(t / 0.1)), (len(readings), 1))


TERMS = {
    "loads": lambda a, b, u, t: (a + 2 * b, a),
    "times the state": lambda a, b, u, t: (a * u + a * b * u**2, b),
    "in time": lambda a, b, u, t: (a * t + b**2, a * (1 + t)),
    "nonlinear on the wall": lambda a, b, u, t: (a, a * b),
}


@pytest.mark.parametrize("kind", TERMS)
def test_inputs_do_what_the_script_does_when_it_assigns_them(kit, kind):
    space, u, u_old, v, x = kit.scalar()
    ufl, (a, b, t) = kit.ufl, (kit.constant(space, it) for it in (7.0, 8.0, 0.0))
    source, wall = TERMS[kind](a, b, u, t)
    F = ((u - u_old) / 0.1 * v + 0.3 * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    F += source * v * kit.ds(space)(2)
    bcs = [kit.bc(space, wall if kind == "loads" else wall * x[1], 1)]
    names = {"constants": {"a": a, "b": b}, "actuators": [a, b], "bounds": (0.5, 3)}
    found = simulated(posed(F, u, u_old=u_old, t=t, bcs=bcs, **names), held)

    def assign(step):
        for constant, value in zip((a, b, t), (*inputs_at(step), 0.1 * step + 0.1), strict=True):
            kit.set(constant, value)

    assert distance(found, kit.steps(F, u, u_old, bcs, 4, assign)) < 1e-4


def test_linear_inputs_have_the_optimum_of_the_built_in_equation(kit):
    space, u, u_old, v, _ = kit.scalar()
    ufl, (flux, wall) = kit.ufl, (kit.constant(space, 5.0) for _ in range(2))
    F = ((u - u_old) / 0.1 * v + 0.3 * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    task = {"actuators": [iv.Actuator(name="flux"), iv.Actuator(name="wall")]}
    task |= {"targets": [iv.Target(value=1.0, weight=50)], "noise": iv.Noise(rho=50.0)}
    task |= {"duration": 0.4, "time_step": 0.1}
    problem = iv.from_ufl(
        F - flux * v * kit.ds(space)(2),
        u,
        u_old=u_old,
        bcs=kit.bc(space, wall, 1),
        constants={"flux": flux, "wall": wall},
        **task,
    )
    walls = [iv.Dirichlet(on="1", value="wall"), iv.Neumann(on="2", flux="flux")]
    built_in = iv.Problem(
        mesh=problem.mesh, equation=iv.Heat(diffusivity=0.3), boundaries=walls, **task
    )
    optimum = iv.optimal_controller(built_in, backend="fem", engine="skfem").objective
    assert iv.optimal_controller(problem).objective == pytest.approx(optimum, rel=1e-6)


def test_each_rollout_has_its_own_range_and_set_point(kit):
    """c u' = goal − k u, with a cost of (u − goal)². Two readings tell k and the goal."""
    space, u, u_old, v, _ = kit.scalar(n=2)
    k, goal, c = (kit.constant(space, it) for it in (0.0, 0.0, 2.0))
    F = (c * (u - u_old) / 0.1 + k * u - goal) * v * kit.ufl.dx
    problem = posed(
        F,
        u,
        u_old=u_old,
        constants={"k": k, "goal": goal, "c": c},
        parameters={"k": {"min": 1, "max": 9}, "goal": {"min": 1, "max": 2, "seen": True}},
        targets=[],
        cost=(u - goal) ** 2 * kit.ufl.dx,
    )
    for capacity in (2.0, 3.0):
        given = {"c": capacity} if capacity != 2 else None
        found = simulated(problem, rollouts=40, keep_fields=True, parameters=given)
        values = found.fields()[:, :, 0].astype(float)
        decays = values[:, 2] / values[:, 1] - 1
        rates, goals = capacity / 0.1 * (1 / decays - 1), values[:, 1] / decays * capacity / 0.1
        assert 1 <= rates.min() < 3 and 7 < rates.max() <= 9
        assert 1 <= goals.min() < 1.3 and 1.7 < goals.max() <= 2
        costs = 0.1 * np.square(values[:, 1:] - goals[:, None]).sum(axis=1)
        assert found.objective == pytest.approx(costs.mean(), rel=1e-3)


def test_a_vector_constant_has_a_name_for_each_component(kit):
    space, u, u_old, v, x = kit.scalar()
    kit.interpolate(u_old, x[0] + 2 * x[1])
    wind = kit.constant(space, [0.0, 0.5])
    F = ((u - u_old) / 0.1 + kit.ufl.dot(wind, kit.ufl.grad(u))) * v * kit.ufl.dx
    problem = posed(
        F, u, u_old=u_old, constants={"wind": wind}, actuators=[iv.Actuator(name="wind_x")]
    )
    values = simulated(problem, {"wind_x": 3.0}).field()
    assert values[-1] - values[0] == pytest.approx(-0.4 * (3 + 2 * 0.5), rel=1e-4)


@pytest.mark.firedrake
@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
def test_constants_with_dt_match_the_built_in_equation(forms, scheme):
    fd, (u, v, _) = forms.fd, forms.scalar(forms.fd.UnitIntervalMesh(8))
    k, wall, valve = fd.Constant(1.0), fd.Constant(0.0), fd.Constant(0.0)
    F = (forms.Dt(u) * v + k * u.dx(0) * v.dx(0) + valve * u * v) * fd.dx
    task = {"parameters": {"k": "0.2 + t", "wall": {"min": 1, "max": 2}}, "scheme": scheme}
    task |= {"actuators": [iv.Actuator(name="valve", min=0, max=3)], "time_step": 0.01}
    task |= {"training": iv.Training(nonlinear="implicit")}
    constants, bcs = (
        {"k": k, "wall": wall, "valve": valve},
        fd.DirichletBC(u.function_space(), wall, 1),
    )
    problem = posed(F, u, constants=constants, bcs=bcs, **task)
    built_in = iv.Problem(
        mesh=problem.mesh,
        equation=iv.Heat(diffusivity="k", loss="valve"),
        boundaries=[iv.Dirichlet(on="1", value="wall")],
        duration=0.4,
        **task,
    )
    ours, other = (
        simulated(it, {"valve": 2.0}, rollouts=4, keep_fields=True, backend="fem").fields()
        for it in (problem, built_in)
    )
    assert np.abs(np.sort(ours) - np.sort(other)).max() < (0.02 if scheme == "euler" else 1e-3)


def test_misused_constants_are_refused(kit):
    space, u, u_old, v, x = kit.scalar(n=2)
    c, unused = kit.constant(space, 1.0), kit.constant(space, 1.0)
    F = ((u - u_old) / 0.1 + c * u) * v * kit.ufl.dx
    for more, message in [
        ({"constants": {"c": unused}}, "neither F, the cost nor bcs hold 'c'"),
        ({"constants": {"c": 1.0}}, "must be a Constant"),
        ({"constants": [c]}, "must be a dict"),
        ({"constants": {"x": c}}, "'x' is taken"),
        ({"constants": {"c": c, "d": c}}, "another name"),
        ({"constants": {"c": c}, "parameters": {"c": "1 + x"}}, "cannot depend on x"),
        ({"constants": {"c": c}, "actuators": [c * x[0]]}, "Write such a term into F"),
        ({"parameters": {"c": {"min": 0, "max": 1}}}, 'constants={"c"'),
        ({"actuators": [iv.Actuator(name="c")]}, "use its name"),
    ]:
        with pytest.raises(iv.InputError, match=message):
            posed(F, u, u_old=u_old, **more)


def test_a_start_is_drawn_anew_for_each_rollout_and_by_the_seed(kit):
    space, u, u_old, v, x = kit.scalar(n=2)
    F, size = ((u - u_old) / 0.1 + 2 * u) * v * kit.ufl.dx, kit.constant(space, 0.0)
    shape = kit.interpolate(kit.function(space), 1 + x[0])

    def start(random):
        values = shape.x.array if hasattr(shape, "x") else shape.dat.data_ro
        return random.normal(3, 0.5) * values

    problem = posed(F, u, u_old=u_old, start=start)
    first, again, other = (
        simulated(problem, rollouts=200, seed=seed, keep_fields=True) for seed in (0, 0, 1)
    )
    sizes = first.fields()[:, 0] / (1 + first.nodes[:, 0])
    assert np.ptp(sizes, axis=1).max() < 1e-5 and len(np.unique(sizes[:, 0])) == 200
    assert (sizes.mean(), sizes.std()) == pytest.approx((3, 0.5), abs=0.15)
    assert np.allclose(first.fields()[:, -1], first.fields()[:, 0] / 1.2**4)
    assert np.array_equal(first.fields(), again.fields()) and first.objective != other.objective
    assert first.objective_stderr > 0

    own = np.random.default_rng()
    for bad, message in [
        (lambda: shape, "must take a NumPy Generator"),
        (lambda random: np.zeros(2), "9 numbers"),
        (lambda random: start(own), "all its random numbers"),
        (size, "u holds the start"),
    ]:
        with pytest.raises(iv.InputError, match=message):
            posed(F, u, u_old=u_old, start=bad)


@pytest.mark.slow
@pytest.mark.firedrake
def test_the_firedrake_script_trains(few_rollouts):
    summary = trained(example("firedrake_script").problem, iterations=15).summary
    assert summary["objective"] < 0.5 * summary["uncontrolled_objective"]


@pytest.mark.parametrize("n", [4, 18])
def test_the_errors_behind_a_quadratic_cost_add_up_to_it(kit, n):
    from idvrl_fem.jobs.plants import build_plant
    from idvrl_fem.simulation.simulator import FieldSimulator

    space, u, u_old, v, x = kit.scalar(n=n)
    kit.interpolate(u_old, kit.ufl.sin(3 * x[0]) + x[1])
    goal, F = kit.constant(space, 0.0), (u - u_old) * v * kit.ufl.dx
    more = {"u_old": u_old, "targets": [], "constants": {"goal": goal}}
    ranges = {"goal": {"min": 1, "max": 2, "seen": True}}
    cost = (1 + x[0]) * (u - goal * x[1]) ** 2 * kit.ufl.dx
    simulator = FieldSimulator(build_plant(posed(F, u, cost=cost, parameters=ranges, **more)))
    [(weights, shares, _)], (watched, errors) = simulator.error_blocks, simulator.revealing_errors()
    watched.reset(0, range(6))
    costs = watched.step(np.ones((6, 1)))[2]
    assert shares[0] * (errors() @ weights * errors()).sum(axis=1) == pytest.approx(costs, rel=0.01)
    as_input = posed(F, u, cost=cost, actuators=[goal], **more)
    assert FieldSimulator(build_plant(as_input)).error_blocks == []
