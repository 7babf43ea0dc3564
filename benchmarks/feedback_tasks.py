"""Eleven tasks in which feedback matters. Their policies see the time, as the optimum does."""

from typing import Any

import numpy as np

import idvrl_fem as iv
from idvrl_fem import Actuator, Dirichlet, Heat, Noise, Sensors, Start, Target, Term


class Advection(iv.Equation, name="benchmark_advection"):
    """u_t + u_x = u_xx / 100."""

    def terms(self) -> list[Term]:
        return [Term("rate"), Term("derivative"), Term("diffusion", 0.01)]


class PluckedString(iv.Equation, name="benchmark_string"):
    """y_t = v and v_t = y_xx, with no damping."""

    fields = ("y", "v")
    forced_fields = ("v",)
    scheme = "midpoint"

    def terms(self) -> list[Term]:
        rates = [Term("rate", row=field) for field in self.fields]
        return [*rates, Term("value", -1.0, row="y", of="v"), Term("diffusion", row="v", of="y")]


class GinzburgLandau(iv.Equation, name="benchmark_ginzburg_landau"):
    """q_t + (2 + 0.4i) q_x = (1 − i) q_xx + μ(x) q, with μ = 0.37 − (x − 25)² / 200."""

    fields = ("re", "im")
    scheme = "midpoint"

    def terms(self) -> list[Term]:
        found = [Term("rate", row=part) for part in self.fields]
        found += [Term("value", "(x - 25)^2 / 200 - 0.37", row=part) for part in self.fields]
        factors: dict[Any, complex] = {"derivative": 2 + 0.4j, "diffusion": 1 - 1j}
        for kind, factor in factors.items():
            found += [Term(kind, factor.real, row=part) for part in self.fields]
            found.append(Term(kind, -factor.imag, row="re", of="im"))
            found.append(Term(kind, factor.imag, row="im", of="re"))
        return found


def _line(points: int, length: float = 1.0) -> iv.Mesh:
    return iv.box(size=[length], points=points)


def _bumps(width: float, *centers: Any) -> list[Actuator]:
    return [Actuator(center=center, width=width) for center in centers]


def _rest(weight: float, **more: Any) -> Target:
    return Target(value=0.0, weight=weight, **more)


_unstable_rod = iv.Problem(
    mesh=_line(65),
    equation=Heat(loss=-20.0),
    duration=1.0,
    time_step=0.01,
    boundaries=[Dirichlet(on="boundary")],
    start=Start(value="sin(pi * x)"),
    actuators=_bumps(0.08, 0.3, 0.7),
    targets=[_rest(100.0)],
    training=iv.Training(time_input=True),
)
# The others change what differs from this one.
_plain = _unstable_rod.replace(boundaries=[], start=Start(), duration=2.0)
_wake = _plain.replace(
    mesh=_line(126, length=50.0),
    equation=GinzburgLandau(),
    duration=40.0,
    time_step=0.2,
    boundaries=[Dirichlet(on="boundary")],
    noise=Noise(rho=2.0),
    targets=[_rest(24.5, field=part) for part in GinzburgLandau.fields],
)


def _wake_driven_at(x: float) -> iv.Problem:
    parts = GinzburgLandau.fields
    return _wake.replace(actuators=[Actuator(center=x, width=0.4, field=part) for part in parts])


def _plate(per_side: int, width: float, correlation_length: float) -> iv.Problem:
    ticks = ((np.arange(per_side) + 0.5) / per_side).tolist()
    return _plain.replace(
        mesh=iv.box(size=[1.0, 1.0], points=25),
        equation=Heat(diffusivity=0.01),
        time_step=0.04,
        noise=Noise(rho=10.0, correlation_length=correlation_length),
        actuators=_bumps(width, *((x, y) for x in ticks for y in ticks)),
        targets=[_rest(50.0)],
    )


_UNNAMED = {
    "unstable_rod": _unstable_rod,
    "unstable_boundary": _plain.replace(
        equation=Heat(loss=-8.0),
        boundaries=[Dirichlet(on="xmin")],
        start=Start(value="x"),
        noise=Noise(rho=100.0),
        actuators=[Actuator(boundary="xmax")],
        targets=[_rest(10.0)],
    ),
    "runaway": _unstable_rod.replace(
        equation=Heat(loss=-12.0, heating="3 * u^3"),
        duration=2.0,
        time_step=0.005,
        start=Start(value="sin(pi * x) / 2"),
    ),
    "quiet_rod": _plain.replace(
        mesh=_line(33),
        equation=Heat(diffusivity=0.01),
        time_step=0.02,
        start=Start(noise=1.0),
        noise=Noise(rho=1e20),
        actuators=_bumps(0.1, 0.1, 0.3, 0.5, 0.7, 0.9),
    ),
    "fast_schedule": _unstable_rod.replace(
        equation=Heat(diffusivity=0.1),
        duration=4.0,
        start=Start(),
        noise=Noise(rho=100.0),
        actuators=_bumps(0.1, 0.3, 0.7),
        targets=[
            Target(center=x, radius=0.05, value=wanted, weight=10_000.0)
            for x, wanted in {0.3: "sign(sin(4 * pi * t))", 0.7: "sin(7 * t)"}.items()
        ],
    ),
    "noisy_plate": _plate(3, width=0.12, correlation_length=0.1),
    "many_actuators": _plate(6, width=0.07, correlation_length=0.05),
    "transport": _plain.replace(
        mesh=_line(101),
        equation=Advection(),
        duration=3.0,
        boundaries=[Dirichlet(on="xmin")],
        noise=Noise(rho=50.0, gain="where(x < 0.5, 1, 0.01)"),
        actuators=_bumps(0.04, 0.4),
        targets=[_rest(500.0, lower=0.8, upper=0.95)],
    ),
    "string": _plain.replace(
        mesh=_line(49),
        equation=PluckedString(),
        duration=6.0,
        time_step=0.02,
        boundaries=[Dirichlet(on="boundary", field=name) for name in PluckedString.fields],
        start=Start(value={"y": "exp(-100 * (x - 0.3)^2)"}),
        noise=Noise(rho=100.0),
        actuators=_bumps(0.05, 0.23, 0.61),
        targets=[_rest(200.0, field="y")],
    ),
    "wake": _wake_driven_at(23.0),
    "wake_one_sensor": _wake_driven_at(23.9).replace(
        sensors=Sensors(points=[26.1], noise=0.05),
        training=iv.Training(time_input=True, policy="rnn"),
    ),
}
TASKS = {name: problem.replace(name=name) for name, problem in _UNNAMED.items()}
# `runaway` has no known optimum. The Riccati feedback of its linear part costs this on it.
RUNAWAY_REFERENCE = 3.9034
