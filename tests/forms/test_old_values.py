"""Residuals with u_old, in both libraries."""

import numpy as np
import pytest

import idvrl_fem as iv
from tests.scripts import distance, posed, simulated


def heat(kit, u, v):
    return 0.3 * kit.ufl.inner(kit.ufl.grad(u), kit.ufl.grad(v))


@pytest.mark.parametrize(("theta", "is_constant"), [(1.0, False), (0.5, True), (0.7, False)])
def test_a_theta_scheme_follows_the_scripts_own_steps(kit, theta, is_constant):
    """The start is off its boundary value, and the source is taken at both ends of the step."""
    space, u, u_old, v, x = kit.scalar()
    kit.interpolate(u_old, 1 + x[0] * x[1])
    t, dt = kit.constant(space, 0.2), kit.constant(space, 0.1) if is_constant else 0.1

    def rest(w, time):
        return (1 + w**2) * heat(kit, w, v) + (w**3 - kit.ufl.sin(5 * time)) * v

    F = (
        (u - u_old) * v + dt * (theta * rest(u, t) + (1 - theta) * rest(u_old, t - dt))
    ) * kit.ufl.dx
    bcs = [kit.bc(space, 0.5, 1), kit.bc(space, 1 + t * x[1], 2)]
    found = simulated(posed(F, u, u_old=u_old, time_step=dt, t=t, bcs=bcs))
    own = kit.steps(F, u, u_old, bcs, 4, lambda k: kit.set(t, 0.2 + 0.1 * (k + 1)))
    assert distance(found, own) < 1e-4


SPELLINGS = {
    "per time": lambda u, old, v, dt, a: (u - old) / dt * v + a,
    "apart": lambda u, old, v, dt, a: u * v + dt * a - old * v,
    "inverse": lambda u, old, v, dt, a: (1 / dt) * u * v + a - (1 / dt) * old * v,
    "negated": lambda u, old, v, dt, a: (old - u) * v - dt * a,
}


@pytest.mark.parametrize("is_constant", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_source_and_another_step_mean_the_same_in_every_spelling(kit, spelling, is_constant):
    """u' + 2 u = 3 from 0, whose backward Euler steps are known."""
    space, u, u_old, v, _ = kit.scalar(n=2)
    dt = kit.constant(space, 0.1) if is_constant else 0.1
    F = SPELLINGS[spelling](u, u_old, v, dt, 2 * u * v) * kit.ufl.dx
    problem = posed(F, u, u_old=u_old, time_step=dt)
    for step in (0.1, 0.025):
        found = simulated(problem.replace(time_step=step), {"actuator 1": 3.0})
        exact = 1.5 * (1 - (1 + 2 * step) ** (-0.4 / step))
        assert found.field()[-1] == pytest.approx(exact, rel=1e-6)


def test_a_linear_script_with_a_trial_function_has_the_optimum_of_the_built_in_equation(kit):
    space, _, u_old, v, _x = kit.scalar()
    u, dx = kit.trial(space), kit.ufl.dx
    task = {"actuators": [iv.Actuator(formula="x")], "targets": [iv.Target(value=1.0, weight=50)]}
    task |= {"noise": iv.Noise(rho=50.0), "duration": 0.4, "time_step": 0.1}
    problem = iv.from_ufl(
        (u * v + 0.1 * heat(kit, u, v)) * dx == u_old * v * dx, u, u_old=u_old, **task
    )
    built_in = iv.Problem(mesh=problem.mesh, equation=iv.Heat(diffusivity=0.3), **task)
    optimum = iv.optimal_controller(built_in, backend="fem", engine="skfem").objective
    assert iv.optimal_controller(problem).objective == pytest.approx(optimum, rel=1e-6)


def test_each_equation_of_a_mixed_space_has_its_own_scale(kit):
    """a' = 2 and 3 b' = 2 − b. Only the first equation is multiplied by dt."""
    ufl, space = kit.ufl, kit.space(kit.square(2), ("P", 1), ("P", 2))
    u, u_old = kit.function(space), kit.function(space)
    (a, b), (a_old, b_old), (p, q) = ufl.split(u), ufl.split(u_old), ufl.split(kit.test(space))
    F = ((a - a_old) * p + (3 * (b - b_old) / 0.1 + b) * q) * ufl.dx
    problem = posed(F, u, u_old=u_old, actuators=[ufl.as_vector([1, 1])], fields=("a", "b"))
    found = simulated(problem, {"actuator 1": 2.0})
    assert found.field("a")[-1] == pytest.approx(0.8, rel=1e-6)
    assert found.field("b")[-1] == pytest.approx(2 * (1 - (1 + 0.1 / 3) ** -4), rel=1e-6)


def test_a_change_of_enthalpy_is_conserved(kit):
    _space, u, u_old, v, _ = kit.scalar(n=2)

    def enthalpy(w):
        return w + 5 * kit.ufl.max_value(0, kit.ufl.min_value(1, (w - 0.5) / 0.01))

    F = ((enthalpy(u) - enthalpy(u_old)) / 0.1 * v + heat(kit, u, v)) * kit.ufl.dx
    found = simulated(posed(F, u, u_old=u_old), {"actuator 1": 20.0})
    assert found.field()[-1] == pytest.approx(20 * 0.4 - 5, rel=1e-4)


def test_a_lagged_coefficient_stays_lagged(kit):
    _space, u, u_old, v, x = kit.scalar()
    kit.interpolate(u, 1 + x[0])  # This script sets u, and copies it at the top of its loop.
    F = ((u - u_old) / 0.1 * v + u_old * u.dx(0) * v + u_old**2 * v + heat(kit, u, v)) * kit.ufl.dx
    found = simulated(posed(F, u, u_old=u_old))
    kit.assign(u_old, u)
    assert distance(found, kit.steps(F, u, u_old, [], 4)) < 1e-4


def test_what_cannot_be_taken_is_refused_with_the_cause(kit, caplog):
    space, u, u_old, v, _ = kit.scalar(n=2)
    older, dt, dx = kit.function(space), kit.constant(space, 0.1), kit.ufl.dx
    plain, a = ((u - u_old) / 0.1 + u) * v * dx, heat(kit, u, v)
    for F, more, message in [
        (((3 * u - 4 * u_old + older) / 0.2 * v + a) * dx, {}, "BDF2"),
        (((u - 2 * u_old + older) / dt**2 * v + a) * dx, {"time_step": dt}, "leapfrog"),
        (((u - u_old - dt * older) / dt**2 * v + a) * dx, {"time_step": dt}, "second order"),
        (plain, {"u_old": [u_old, older]}, "one earlier level"),
        (plain, {"time_step": 0.05}, "how the time step 0.05 enters F"),
        ((2.4 * (u - u_old) * v + 0.05 * a) * dx, {}, "make dt a Constant"),
        (plain, {"u_old": older}, "F does not hold u_old"),
        (plain, {"u_old": u}, "and not u"),
        (plain, {"u_old": None}, "u_old="),
        (plain, {"u_old": kit.function(kit.space(kit.square(2), ("P", 2)))}, "u's function space"),
        (plain, {"time_step": None}, "time_step must be"),
        (plain, {"cost": u_old**2 * dx}, "not in u_old"),
        (plain, {"scheme": "midpoint"}, "its own scheme"),
    ]:
        with pytest.raises(iv.InputError, match=message):
            posed(F, u, **({"u_old": u_old} | more))
    caplog.clear()
    posed(plain + (1.5 * u_old - 0.5 * older) * v * dx, u, u_old=u_old)
    assert "If your loop updates it" in caplog.text


def test_a_mesh_that_moves_later_changes_nothing(kit):
    from idvrl_fem.forms.choose import library_of

    space, u, u_old, v, x = kit.scalar()
    kit.interpolate(u_old, x[0])
    problem = posed(((u - u_old) / 0.1 * v + heat(kit, u, v)) * kit.ufl.dx, u, u_old=u_old)
    twin = posed(
        ((u - u_old) / 0.05 * v + heat(kit, u, v)) * kit.ufl.dx, u, u_old=u_old, time_step=0.05
    )
    library_of(u).coordinates(space)[:] *= 3
    assert np.allclose(simulated(problem.replace(time_step=0.05)).field(), simulated(twin).field())
