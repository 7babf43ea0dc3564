"""What a user's form says must be simulated rightly, or be refused by name."""

import numpy as np
import pytest

import idvrl_fem as iv
from tests.helpers import QUIET, final, slope

pytestmark = [pytest.mark.firedrake, pytest.mark.slow]


def rod(forms, cells=8, **more):
    return forms.scalar(forms.fd.UnitIntervalMesh(cells), **more)


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
def test_the_rate_of_an_enthalpy_keeps_its_latent_heat(forms, scheme):
    fd, (u, v, _) = forms.fd, rod(forms)
    u.assign(21.0)
    heat = 2 * u + 200 * fd.min_value(fd.max_value((u - 50) / 0.2, 0), 1)
    F = (forms.Dt(heat) * v + 0.2 * u.dx(0) * v.dx(0) - 0.7 * v) * fd.dx
    problem = iv.from_ufl(F, u, duration=400.0, time_step=10.0, scheme=scheme)
    for step in (10.0, 25.0):
        found = iv.simulate(problem.replace(time_step=step), **QUIET)
        np.testing.assert_allclose(found.field()[-1], 21 + (0.7 * 400 - 200) / 2, rtol=1e-5)
    assert found.resolution["space"] is None


def test_a_growing_capacity_dilutes_and_a_pulse_between_steps_arrives(forms):
    fd, (u, v, _), t = forms.fd, rod(forms), forms.fd.Constant(1.0)
    pulse = fd.conditional(fd.And(t > 1.31, t < 1.32), 100.0, 0.0)
    flash = fd.exp(-(((t - 1.57) / 1e-3) ** 2)) / (1e-3 * np.sqrt(np.pi))
    F = (forms.Dt(t**2 * u) - pulse - flash) * v * fd.dx
    found = iv.simulate(iv.from_ufl(F, u, t=t, duration=1.0, time_step=0.25), **QUIET)
    np.testing.assert_allclose(found.field()[-1], 2 / 2.0**2, rtol=1e-4)

    lost = iv.from_ufl((forms.Dt(u) + pulse * u) * v * fd.dx, u, t=t, duration=1.0, time_step=0.25)
    assert "pulse between two steps" in iv.simulate(lost, **QUIET).warnings[0]


@pytest.mark.parametrize("nonlinear", ["explicit", "implicit"])
def test_a_field_with_no_rate_is_reported_at_the_steps_end(forms, nonlinear):
    """u′ = −w with w = u², so u = 1/(1 + t). The start of w is not the right one."""
    fd = forms.fd
    space = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    both = fd.Function(space * space)
    both.sub(0).assign(1.0)
    (u, w), (v, q) = fd.split(both), fd.TestFunctions(space * space)
    F = ((forms.Dt(u) + w) * v + (w - u**2) * q) * fd.dx
    task = {"targets": [iv.Target(field="w", value=0.0, at_end=True)], "scheme": "midpoint"}
    problem = iv.from_ufl(F, both, fields=("u", "w"), duration=1.0, time_step=0.1, **task)
    steps, errors = np.array([0.1, 0.05, 0.025]), []
    for step in steps:
        found = iv.simulate(problem.replace(time_step=step), nonlinear=nonlinear, **QUIET)
        errors.append(np.abs(found.field("w")[1:, 0] - (1 + found.times[1:]) ** -2).max())
    assert slope(steps, errors) == pytest.approx(2, abs=0.25)
    assert found.objective == pytest.approx(0.25**2, rel=2e-3)


def test_the_optimum_holds_with_a_target_on_such_a_field(forms):
    fd = forms.fd
    space = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    both = fd.Function(space * space)
    (u, w), (v, q) = fd.split(both), fd.TestFunctions(space * space)
    F = ((forms.Dt(u) + w) * v + w * q - 0.1 * u.dx(0) * q.dx(0) - u * q) * fd.dx
    task = {"targets": [iv.Target(field="u1", value=1.0, weight=50.0)], "scheme": "midpoint"}
    noise = iv.Noise(rho=np.inf, correlation_length=0.1)
    problem = forms.model(F, both, noise=noise, **task).problem
    best = iv.optimal_controller(problem)
    assert iv.simulate(problem, best, **QUIET).objective == pytest.approx(best.objective, rel=1e-3)


@pytest.mark.parametrize("key", ["quadrature_degree", "max_quadrature_degree"])
@pytest.mark.parametrize("is_global", [False, True])
def test_the_users_quadrature_degree_holds(forms, key, is_global, monkeypatch):
    """One point in a cell takes x⁴ at its middle."""
    fd, (u, v, x) = forms.fd, rod(forms, 1, family="DG", degree=0)
    if is_global:
        asked = dict(fd.parameters["form_compiler"]) | {key: 1}
        monkeypatch.setitem(fd.parameters, "form_compiler", type(fd.parameters)(**asked))
    F = (forms.Dt(u) - x[0] ** 4) * v * fd.dx(metadata={} if is_global else {key: 1})
    problem = iv.from_ufl(F, u, duration=1.0, time_step=1.0)
    np.testing.assert_allclose(final(forms.simulator(problem)), 0.5**4)


def test_an_interpolate_of_data_counts_and_one_of_the_state_is_refused(forms):
    fd, (u, v, x) = forms.fd, rod(forms, 2)
    space, timing = u.function_space(), {"duration": 1.0, "time_step": 1.0}
    F = (forms.Dt(u) - fd.interpolate(x[0] ** 2, space)) * v * fd.dx
    found = iv.simulate(iv.from_ufl(F, u, **timing), **QUIET)
    np.testing.assert_allclose(found.field()[-1], found.nodes[:, 0] ** 2, atol=1e-12)
    with pytest.raises(iv.InputError, match="interpolate"):
        iv.from_ufl(F + fd.interpolate(u**2, space) * v * fd.dx, u, **timing)
    with pytest.raises(iv.InputError, match="interpolate"):
        iv.from_ufl(F, u, cost=fd.interpolate(u**2, space) * fd.dx, **timing)


def test_what_would_surprise_is_said_or_refused(forms, caplog):
    fd, (u, v, _) = forms.fd, rod(forms)
    power = fd.Constant(2.0)
    F = (forms.Dt(u) - power) * v * fd.dx
    task = {"targets": [iv.Target(value=1.0)], "duration": 1.0, "time_step": 0.5}
    assert iv.from_ufl(F, u, actuators=[power], **task).noise.rho == 10
    assert "is a Constant" in caplog.text
    assert "rho = 10" in caplog.text
    with pytest.raises(iv.InputError, match="the range 'power'"):
        iv.from_ufl(F, u, actuators=[1.0], parameters={"power": {"min": 1, "max": 3}}, **task)
    caplog.clear()
    wanted = {"targets": [iv.Target(value="r")], "parameters": {"r": {"min": 1, "max": 3}}}
    iv.from_ufl(F, u, actuators=[1.0], noise=iv.Noise(rho=10.0), **task | wanted)
    assert not caplog.records
    iv.from_ufl(fd.conditional(u > 1, 9, 1) * forms.Dt(u) * v * fd.dx, u, **task)
    assert "Dt(H(u))" in caplog.text


def test_a_gaussian_wraps_round_a_periodic_mesh(forms):
    u, v, _ = forms.scalar(forms.fd.PeriodicIntervalMesh(40, 1.0))
    heater = iv.Actuator(name="heater", center=0.0, width=0.08)
    timing = {"duration": 1.0, "time_step": 0.5}
    problem = iv.from_ufl(forms.Dt(u) * v * forms.fd.dx, u, actuators=[heater], **timing)
    found = iv.simulate(problem, {"heater": 1.0}, **QUIET)
    order = found.nodes[:, 0].argsort()
    total = np.trapezoid(found.field()[-1, order], found.nodes[order, 0])
    assert total == pytest.approx(0.08 * np.sqrt(2 * np.pi), rel=1e-3)
