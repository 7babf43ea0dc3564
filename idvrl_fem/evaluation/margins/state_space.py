"""Discrete linear systems, and the margins of a loop of two."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from idvrl_fem.runtime.arrays import Floats

_MARGINAL = 1e-6  # A conserved quantity has a pole at 1, which differences find only so well.
_LARGEST_GAIN = 1e4  # Beyond this factor, and below its inverse, there is said to be no limit.
_FREQUENCIES = 250


class StateSpace(NamedTuple):
    """x' = A x + B u, and y = C x + D u."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats

    def at(self, angles: Floats) -> Any:
        """The response at z = exp(i angle), shaped (angles, outputs, inputs)."""
        return self._at(angles, *linalg.schur(self.A, output="complex"))

    def _at(self, angles: Floats, upper: Any, turn: Any) -> Any:
        points, loads = np.exp(1j * angles)[:, None], turn.conj().T @ self.B
        states = np.zeros((len(upper), len(angles), self.B.shape[1]), complex)
        for k in reversed(range(len(upper))):
            later = np.tensordot(upper[k, k + 1 :], states[k + 1 :], 1)
            states[k] = (loads[k] + later) / (points - upper[k, k])
        return np.tensordot(self.C @ turn, states, 1).swapaxes(0, 1) + self.D


class Margins(NamedTuple):
    """The loop is stable with all inputs times any factor from `least` to `greatest`, or with up
    to `delay` more periods of delay. They are NaN if it is not stable as it is."""

    least: float
    greatest: float
    delay: float


def loop_of(plant: StateSpace, controller: StateSpace) -> StateSpace:
    """From the plant's inputs to the controller's outputs. The plant has no D."""
    gap = np.zeros((len(plant.A), len(controller.A)))
    return StateSpace(
        np.block([[plant.A, gap], [controller.B @ plant.C, controller.A]]),
        np.vstack([plant.B, np.zeros((len(controller.A), plant.B.shape[1]))]),
        np.hstack([controller.D @ plant.C, controller.C]),
        np.zeros((plant.B.shape[1],) * 2),
    )


def spectral_radius(loop: StateSpace) -> float:
    """Of the closed loop: the factor by which its worst mode grows in a period."""
    return float(np.abs(np.linalg.eigvals(loop.A + loop.B @ loop.C)).max())


@np.errstate(all="ignore")
def margins_of(loop: StateSpace) -> Margins:
    """By the generalised Nyquist criterion: it fails where an eigenvalue of L(z) becomes 1."""
    if spectral_radius(loop) > 1 + _MARGINAL:
        return Margins(math.nan, math.nan, math.nan)
    balanced, (units, _) = linalg.matrix_balance(loop.A, permute=False, separate=True)
    loop = loop._replace(A=balanced, B=loop.B / units[:, None], C=loop.C * units)
    upper, turn = linalg.schur(loop.A, output="complex")
    angles = _angles(upper.diagonal())
    loci = _tracked(np.linalg.eigvals(loop._at(angles, upper, turn)))

    # Near a pole the inverse is the smooth one.
    ends, is_large = (loci[:-1], loci[1:]), np.abs(loci[:-1]) > 1
    first, second = (np.where(is_large, 1 / it, it) for it in ends)
    real = (first + first.imag / (first - second).imag * (second - first)).real
    factors = np.where(is_large, real, 1 / real)[first.imag * second.imag < 0]
    outer = loci[[0, -1]].ravel()
    factors = np.append(factors, (1 / outer[np.abs(outer.imag) < 1e-2 * np.abs(outer)]).real)
    least = factors[(factors < 1) & (factors > 1 / _LARGEST_GAIN)].max(initial=0.0)
    greatest = factors[(factors > 1) & (factors < _LARGEST_GAIN)].min(initial=math.inf)

    first, second = (np.log(np.abs(it)) for it in ends)
    shares, crosses = first / (first - second), first * second < 0
    phases = (np.angle(ends[0]) + shares * np.angle(ends[1] / ends[0])) % (2 * math.pi)
    delays = (phases / (angles[:-1, None] + shares * np.diff(angles)[:, None]))[crosses]
    delay = 0.0 if np.abs(loci[-1]).max() > 1 else delays.min(initial=math.inf)
    return Margins(float(least), float(greatest), float(delay))


def _angles(poles: Any) -> Floats:
    """Close enough for the turns of a long delay, and for each sharp resonance."""
    sharp = poles[(np.abs(np.abs(poles) - 1) < 0.05) & (poles.imag > 1e-9)]
    widths = np.abs(np.abs(sharp) - 1).clip(min=1e-6)[:, None]
    near = np.angle(sharp)[:, None] + widths * np.array([-9, -3, -1, -0.3, 0.3, 1, 3, 9])
    slow = np.geomspace(1e-7, math.pi, _FREQUENCIES)
    even = np.linspace(0, math.pi, _FREQUENCIES + 4 * len(poles))[1:]
    return np.unique(np.concatenate([slow[:-1], even, near.ravel()]).clip(1e-7, math.pi))


def _tracked(values: Any) -> Any:
    """Each column becomes one smooth curve."""
    for k in range(1, len(values) if values.shape[1] > 1 else 0):
        sizes = np.abs(values[k - 1])[:, None] + np.abs(values[k]) + 1e-300
        gaps = np.abs(values[k - 1][:, None] - values[k]) / sizes
        values[k] = values[k][optimize.linear_sum_assignment(gaps)[1]]
    return values
