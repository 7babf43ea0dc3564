"""Nonlinear tasks on unstructured triangles, with one to three noisy sensors."""

from collections.abc import Callable
from typing import Any

import meshio
import numpy as np
from scipy.spatial import Delaunay

import idvrl_fem as iv
from benchmarks.nonlinear_tasks import REACTION, heaters
from idvrl_fem import Heat, Noise, Sensors, Start, Target


def _ring(x: float, y: float, radius: float, spacing: float) -> Any:
    angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * radius / spacing), endpoint=False)
    return np.c_[x + radius * np.cos(angles), y + radius * np.sin(angles)]


def _outline(corners: list[tuple[float, float]], spacing: float) -> Any:
    sides = zip(np.array(corners), np.roll(corners, -1, axis=0), strict=True)
    return np.vstack(
        [np.linspace(a, b, round(np.hypot(*(b - a)) / spacing), endpoint=False) for a, b in sides]
    )


def _filled(edge: Any, depth: Callable[[Any, Any], Any], spacing: float) -> iv.Mesh:
    """`depth` is the distance from the edge, and negative outside."""
    (left, low), (right, high) = edge.min(axis=0), edge.max(axis=0)
    x, y = np.meshgrid(np.arange(left, right, spacing), np.arange(low, high, 0.866 * spacing))
    x[1::2] += spacing / 2
    inner = np.c_[x.ravel(), y.ravel()]
    inner += np.random.default_rng(0).uniform(-0.1, 0.1, inner.shape) * spacing
    points = np.vstack([edge, inner[depth(*inner.T) > 0.5 * spacing]])
    cells = Delaunay(points).simplices
    cells = cells[depth(*points[cells].mean(axis=1).T) > 0.01 * spacing]
    return iv.read_mesh(meshio.Mesh(points, [("triangle", cells)]))


def disc(spacing: float = 0.1) -> iv.Mesh:
    return _filled(_ring(0, 0, 0.6, spacing), lambda x, y: 0.6 - np.hypot(x, y), spacing)


def ell(spacing: float = 0.1) -> iv.Mesh:
    corners = [(0, 0), (1.2, 0), (1.2, 0.6), (0.6, 0.6), (0.6, 1.2), (0, 1.2)]
    return _filled(
        _outline(corners, spacing),
        lambda x, y: np.min([x, y, 1.2 - x, 1.2 - y, 0.6 - np.minimum(x, y)], axis=0),
        spacing,
    )


def holed(spacing: float = 0.1) -> iv.Mesh:
    sides = _outline([(0, 0), (1.6, 0), (1.6, 0.8), (0, 0.8)], spacing)
    return _filled(
        np.vstack([sides, _ring(0.8, 0.4, 0.17, spacing)]),
        lambda x, y: np.min([x, y, 1.6 - x, 0.8 - y, np.hypot(x - 0.8, y - 0.4) - 0.17], axis=0),
        spacing,
    )


def _task(mesh: iv.Mesh, duration: float, step: float, **rest: Any) -> iv.Problem:
    training = iv.Training(time_input=True, policy="rnn")
    return iv.Problem(mesh=mesh, duration=duration, time_step=step, training=training, **rest)


def _range(least: float, greatest: float) -> dict[str, float]:
    return {"min": least, "max": greatest}


def _light_and_hold(spacing: float) -> iv.Problem:
    return _task(
        *(ell(spacing), 4.0, 0.04),
        equation=Heat(diffusivity=0.3, heating=REACTION),
        actuators=heaters([(0.95, 0.3), (0.3, 0.3), (0.3, 0.95)], 0.22, -5.0, 5.0, 0.02),
        targets=[Target(value=3.2, weight=2.0, after=1.5)],
        sensors=Sensors(points=[(1.1, 0.1), (0.5, 0.5), (0.1, 1.1)], noise=0.2),
        noise=Noise(rho=300.0),
    )


_SPECIES = {"u": "1 - 3.5 * u + u^2 * v", "v": "2.5 * u - u^2 * v"}
TASKS = {
    "between_wells": _task(
        *(disc(), 3.0, 0.03),
        parameters={"level": _range(-1.2, 1.2), "tilt": _range(-1.5, 1.5)},
        equation=Heat(diffusivity=0.2, heating="3 * u * (1 - u^2)"),
        start=Start(value="level + tilt * x"),
        actuators=heaters([(0.35, 0.0), (-0.18, 0.3), (-0.18, -0.3)], 0.2, -6.0, 6.0, 0.005),
        targets=[Target(value=0.0, weight=2.0)],
        sensors=Sensors(points=[(-0.45, 0.0), (0.22, 0.4), (0.22, -0.4)], noise=0.1),
        noise=Noise(rho=1000.0),
    ),
    "brusselator": _task(
        *(holed(), 10.0, 0.05),
        parameters={"stock": _range(1.5, 3.6)},
        equation=iv.System(
            unknowns={name: {"diffusivity": 0.15, "source": it} for name, it in _SPECIES.items()}
        ),
        start=Start(value={"u": 0.6, "v": "stock"}),
        actuators=heaters([(0.3, 0.4), (1.3, 0.4)], 0.25, -0.5, 0.5, 0.2),
        targets=[
            Target(field=name, value=it, weight=1.0, after=3.0)
            for name, it in (("u", 1.0), ("v", 2.5))
        ],
        sensors=Sensors(points=[(0.15, 0.2), (1.45, 0.6)], fields=["u"], noise=0.03),
        noise=Noise(rho=1e4, fields=["u"]),
    ),
    "front": _task(
        *(holed(), 6.0, 0.05),
        parameters={"threshold": _range(0.1, 0.4)},
        equation=Heat(diffusivity=0.06, heating="6 * u * (1 - u) * (u - threshold)"),
        start=Start(value="0.5 - 0.5 * tanh((x - 0.35) / 0.15)"),
        actuators=heaters([(0.95, 0.12), (0.95, 0.68)], 0.12, -2.0, 2.0, 0.01),
        targets=[Target(value="0.5 - 0.5 * tanh((x - 0.8) / 0.25)", weight=5.0, after=1.5)],
        sensors=Sensors(points=[(0.75, 0.1), (0.75, 0.7)], noise=0.05),
        noise=Noise(rho=1e4),
    ),
    "light_and_hold": _light_and_hold(0.1),
    "membrane": _task(
        *(disc(), 16.0, 0.1),
        equation={"type": "wave", "stiffness": 0.5, "damping": 0.1, "force": "u - u^3"},
        start=Start(value=-1.0),
        actuators=[iv.Actuator(formula="1 + x", min=-0.25, max=0.25, price=1.0)],
        targets=[Target(value=1.0, weight=1.0, after=10.0)],
        sensors=Sensors(points=[(0.1, 0.2)], fields=["u"], noise=0.03),
        noise=Noise(rho=3000.0),
    ),
    "light_and_hold_5000": _light_and_hold(0.016),
}
