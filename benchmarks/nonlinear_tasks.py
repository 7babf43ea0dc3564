"""Nonlinear tasks with more than one basin, or with a law that no gain can follow.

`BEST_KNOWN` are the least objectives that any policy was seen to have on these discrete systems,
mostly one that was trained by gradients through a differentiable model. The optimum is no higher.
"""

from typing import Any

import idvrl_fem as iv
from idvrl_fem import Actuator, Heat, Noise, Sensors, Start, Target

BEST_KNOWN = {
    "schloegl": 5.082,
    "allen_cahn": 5.904,
    "burgers": 1.240,
    "swing_up": 0.1452,
    "weak_swing": 28.47,
    "snap": 0.3987,
    "spread": 27.24,
    "ignition": 12.21,
    "hot_spot": 0.2706,
    "furnace": 0.00971,
    "collector": 0.03251,
}
UPRIGHT = 3.14159265
REACTION = "0.3 * exp(u / (1 + 0.05 * abs(u))) - u"
BISTABLE = "4 * u * (1 - u) * (u - 0.3)"


def task(size: list[float], points: Any, duration: float, step: float, **rest: Any) -> iv.Problem:
    training = iv.Training(time_input=True, policy="rnn" if "sensors" in rest else "auto")
    mesh = iv.box(size=size, points=points)
    return iv.Problem(mesh=mesh, duration=duration, time_step=step, training=training, **rest)


def patch(lower: float, upper: float, price: float) -> list[Actuator]:
    """The nodes at its two ends count by half."""
    halves = (f"0.5 * ({lower - it:.2f} < x < {upper + it:.2f})" for it in (0.01, -0.01))
    return [Actuator(formula=" + ".join(halves), price=price)]


def heaters(places: list[Any], width: float, least: float, most: float, price: float) -> Any:
    return [Actuator(center=it, width=width, min=least, max=most, price=price) for it in places]


def to_rest(weight: float) -> list[Target]:
    return [Target(value=0.0, weight=weight), Target(value=0.0, weight=weight, at_end=True)]


def chain(torque: float, duration: float, targets: list[Target], **rest: Any) -> iv.Problem:
    """Pendulums on a torsion rod, whose motor cannot lift them."""
    return task(
        *([1.0], 17, duration, 0.05),
        equation={"type": "wave", "stiffness": 1.0, "damping": 0.05, "force": "-sin(u)"},
        actuators=[Actuator(formula="2 * (1 - x)", min=-torque, max=torque, price=0.1)],
        targets=targets,
        noise=Noise(rho=1e4),
        **rest,
    )


def balanced(after: float) -> list[Target]:
    still = Target(field="v", value=0.0, weight=0.2, after=after)
    return [Target(value=UPRIGHT, weight=1.0, after=after), still]


def strip(push: float, duration: float, damping: float) -> iv.Problem:
    """It is buckled, and only rocking gets it to its other shape."""
    return task(
        *([1.0], 17, duration, 0.05),
        equation={"type": "wave", "stiffness": 0.5, "damping": damping, "force": "u - u^3"},
        start=Start(value=-1.0),
        actuators=[Actuator(formula="2 * x", min=-push, max=push, price=1.0)],
        targets=[Target(value=1.0, weight=1.0, after=duration - 6)],
        noise=Noise(rho=1e4),
    )


def collector(sun: tuple[float, float], wanted: float) -> iv.Problem:
    """Its input is the speed of the flow."""
    return task(
        *([1.0], 33, 6.0, 0.01),
        parameters={"sun": {"min": sun[0], "max": sun[1]}},
        equation=Heat(diffusivity=0.04, velocity=["pump"], heating="sun - 0.1 * u"),
        boundaries=[iv.Dirichlet(on="xmin")],
        actuators=[Actuator(name="pump", min=0.2, max=2.0, price=0.001)],
        targets=[Target(lower=0.875, upper=1.0, value=wanted, weight=80.0, after=2.0)],
        noise=Noise(rho=1e4),
    )


TASKS = {
    # Oster, Sallandt and Schneider's; Dolgov, Kalise and Kunisch's, but for 10 time units; and
    # Nakamura-Zimmerer, Gong and Kang's. All three are moved from [-1, 1] to [0, 2].
    "schloegl": task(
        *([2.0], 41, 0.3, 0.001),
        equation=Heat(diffusivity=1.0, heating="u^3"),
        start=Start(value=1.4),
        actuators=patch(0.6, 1.4, 0.1),
        targets=to_rest(1.0),
        noise=Noise(rho=float("inf")),
    ),
    "allen_cahn": task(
        *([2.0], 41, 10.0, 0.02),
        equation=Heat(diffusivity=0.2, heating="u - u^3"),
        start=Start(value="2 + cos(2 * pi * (x - 1)) * cos(pi * (x - 1))"),
        actuators=patch(0.5, 1.2, 0.1),
        targets=[Target(value=0.0, weight=1.0)],
        noise=Noise(rho=float("inf")),
    ),
    "burgers": task(
        *([2.0], 41, 8.0, 0.02),
        equation=Heat(diffusivity=0.2, velocity=["-u"], heating="1.5 * u * exp(-0.1 * u)"),
        boundaries=[iv.Dirichlet(on="boundary")],
        start=Start(value="-2 * sin(pi * (x - 1))"),
        actuators=patch(0.5, 0.8, 0.05),
        targets=to_rest(0.5),
        noise=Noise(rho=float("inf")),
    ),
    "swing_up": chain(0.6, 12.0, balanced(9.0)),
    "weak_swing": chain(0.35, 16.0, [Target(value=UPRIGHT, weight=0.3)]),
    "snap": strip(0.2, 16.0, 0.1),
    "spread": task(
        *([3.0], 33, 10.0, 0.05),
        equation=Heat(diffusivity=0.08, heating=BISTABLE),
        actuators=[Actuator(center=0.0, width=0.2, price=8.0)],
        targets=[Target(value=1.0, weight=1.0)],
        noise=Noise(rho=5000.0),
    ),
    "ignition": task(
        *([1.0], 33, 4.0, 0.01),
        equation=Heat(diffusivity=0.3, heating=REACTION),
        actuators=heaters([0.25, 0.75], 0.15, -3.0, 3.0, 0.05),
        targets=[Target(value=3.2, weight=2.0)],
        noise=Noise(rho=100.0),
    ),
    "hot_spot": task(
        *([1.0], 33, 3.0, 0.005),
        equation=Heat(diffusivity=0.3, heating="0.2 * exp(u) - u"),
        start=Start(value="2 + x"),
        actuators=heaters([0.2, 0.7], 0.15, -3.0, 3.0, 0.02),
        targets=[Target(value=3.0, weight=2.0)],
        noise=Noise(rho=300.0),
    ),
    "furnace": task(
        *([1.0], 33, 3.0, 0.01),
        parameters={"wanted": {"min": 0.5, "max": 2.0, "seen": True}},
        equation=Heat(diffusivity=0.3, heating="-0.5 * u * abs(u)^3"),
        start=Start(value=0.3),
        actuators=heaters([0.2, 0.8], 0.2, 0.0, 15.0, 1e-4),
        targets=[Target(value="wanted", weight=2.0, after=0.3)],
        noise=Noise(rho=1000.0),
    ),
    "collector": collector((0.5, 1.5), 1.0),
}

# No better figure is known for these, so they test whether the seeds agree.
OTHER_TASKS = {
    "long_swing": chain(0.28, 24.0, balanced(20.0)),
    "sensed_swing": chain(
        0.5, 14.0, balanced(11.0), sensors=Sensors(points=[0.5], fields=["u"], noise=0.02)
    ),
    "weak_snap": strip(0.14, 22.0, 0.06),
    "cloudy_collector": collector((0.3, 2.0), 1.2),
    "front_3d": task(
        *([2.4, 0.5, 0.5], [17, 4, 4], 8.0, 0.08),
        equation=Heat(diffusivity=0.08, heating=BISTABLE),
        actuators=[Actuator(center=(0.0, 0.1, 0.1), width=0.35, price=4.0)],
        targets=[Target(value=1.0, weight=4.0)],
        noise=Noise(rho=2e5),
    ),
    "blow_up_3d": task(
        *([1.0, 1.0, 1.0], 7, 0.6, 0.005),
        equation=Heat(diffusivity=0.6, heating="u^3"),
        start=Start(value="1.3 + 0.4 * x * y"),
        actuators=heaters([(0.25, 0.3, 0.5), (0.75, 0.7, 0.5)], 0.3, -30.0, 30.0, 0.05),
        targets=to_rest(1.0),
        noise=Noise(rho=2000.0),
    ),
    "sensed_ignition_3d": task(
        *([1.0, 0.6, 0.6], [9, 6, 6], 4.0, 0.04),
        equation=Heat(diffusivity=0.3, heating=REACTION),
        actuators=heaters([(0.2, 0.3, 0.3), (0.8, 0.3, 0.3)], 0.25, -6.0, 6.0, 0.02),
        targets=[Target(value=3.2, weight=5.0, after=1.5)],
        sensors=Sensors(points=[(0.1, 0.1, 0.1), (0.9, 0.5, 0.5)], noise=0.1),
        noise=Noise(rho=2000.0),
    ),
}
