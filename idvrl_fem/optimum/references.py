"""What a controller of a linear problem is compared with: three exact optima."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from idvrl_fem.optimum.linear_step import LinearStep, compressed
from idvrl_fem.optimum.quadratic_cost import QuadraticCost
from idvrl_fem.optimum.riccati import (
    QUICK_BUDGET,
    Optimum,
    cost_without_noise,
    riccati,
    why_unknown,
)
from idvrl_fem.plant.parts import lag_weights
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats, Sparse


@dataclass(frozen=True)
class References:
    """The best feedback of the whole state, the best with no feedback, and the best by sensors."""

    optimum: Optimum | None = None
    schedule: float | None = None
    sensor_optimal: float | None = None


def references(plant: Plant, starts: Floats) -> References:
    """Those that exist and take only seconds. `starts` holds the equally likely starting states."""
    if why_unknown(plant, QUICK_BUDGET):
        return References()
    step = LinearStep(plant)
    if not (cost := QuadraticCost(step)).is_convex:
        return References()
    optimum = riccati(step, cost, starts)
    by_sensors = _sensor_optimum(optimum, starts) if plant.readings.are_sensors else None
    return References(optimum, _best_schedule(optimum, cost, starts), by_sensors)


def _start_root(plant: Plant, starts: Floats, columns: Floats) -> Floats:
    """S with SᵀS the covariance of the start along these columns."""
    swings, own = (
        (starts - starts.mean(axis=1, keepdims=True)) / np.sqrt(starts.shape[1]),
        columns[: plant.size],
    )
    return np.vstack([swings.T @ own, plant.start.noise * own[plant.dynamics.evolving]])


def _best_schedule(optimum: Optimum, cost: QuadraticCost, starts: Floats) -> float:
    """A schedule steers the mean as well as feedback does, and leaves the variance alone."""
    step, total = (
        optimum.step,
        cost_without_noise(optimum, cost, starts.mean(axis=1, keepdims=True)),
    )
    for square in cost.squares:
        root = square.root
        assert root is not None
        negligible = 1e-15 * np.square(root).sum()
        for lag, share in enumerate(square.shares):
            root, noise = step.backward(root)
            total += square.shares[lag:].sum() * np.square(noise).sum()
            total += share * np.square(_start_root(step.plant, starts, root)).sum()
            if not total < 1e200:
                return np.inf
            root = compressed(root, negligible)
    return float(total)


def _sensor_optimum(optimum: Optimum, starts: Floats) -> float | None:
    """LQG: the optimum, plus the price of the Kalman filter's error in the best control."""
    step, plant = optimum.step, optimum.step.plant
    sensors = step.widened(plant.readings.matrix)
    live = np.flatnonzero(abs(sensors).sum(axis=1))
    sensors, noises, readings = sensors[live], plant.readings.noise[live], plant.readings
    basis = _telling_basis(step, sensors, optimum.gains.repeat(plant.drive.hold, axis=0))
    if basis is None:
        return None
    pulled, noise = step.backward(basis)
    motion, reading, gains = pulled.T @ basis, sensors @ basis, optimum.gains @ basis
    start = _start_root(plant, starts, basis)
    if readings.lags:  # Their outputs are further states.
        weights = lag_weights(readings.lags(np.zeros((0, 1)))[live], plant.time_step)
        (left, before, after), count = weights, len(live)
        following = [before * reading + after * reading @ motion, np.diag(left[:, 0])]
        motion = np.block([[motion, np.zeros((len(motion), count))], following])
        noise, start = (
            np.hstack([noise, noise @ (after * reading).T]),
            np.hstack([start, start @ reading.T]),
        )
        reading, gains = np.eye(len(motion))[-count:], np.pad(gains, ((0, 0), (0, 0), (0, count)))
    elif np.ptp(noises) == 0:
        # No more combinations of the readings tell anything than there are states.
        reading = np.linalg.qr(reading).R
    disturbance, doubt = noise.T @ noise, np.diag(noises[: len(reading)] ** 2)
    error, total = start.T @ start, optimum.objective
    for gain, price in zip(gains, optimum.prices, strict=True):
        overlap = reading @ error
        surprise = overlap @ reading.T + doubt
        error = error - overlap.T @ linalg.pinvh(surprise, rtol=1e-11) @ overlap
        total += np.trace(price @ gain @ error @ gain.T)
        for _ in range(plant.drive.hold):
            error = motion @ ((error + error.T) / 2) @ motion.T + disturbance
        if not np.abs(error).max() < 1e150:
            return None
    return float(total)


def _telling_basis(step: LinearStep, sensors: Sparse, gains: Floats) -> Floats | None:
    """Orthonormal columns for the part of the state that ever reaches a sensor or a gain.

    On a fine mesh that part is small. None if the filter would take too long on it.
    """
    steps, _, size = gains.shape
    largest = int((QUICK_BUDGET / steps) ** (1 / 3))
    if size <= largest:
        return np.eye(size)
    if sensors.shape[0] > largest:
        return None
    basis: Floats = np.zeros((size, 0))
    front = basis
    for rows in (sensors.toarray(), *gains):
        # The front holds all that has been added, moved back in time by every lag so far.
        front = np.hstack([step.backward(front)[0], rows.T / (np.linalg.norm(rows) or 1.0)])
        front = compressed(front, 1e-12)
        front /= max(1.0, float(np.linalg.norm(front, axis=0).max(initial=0)))
        new = compressed(front - basis @ (basis.T @ front), 1e-10)
        basis = np.hstack([basis, np.linalg.qr(new - basis @ (basis.T @ new))[0]])
        if basis.shape[1] > largest:
            return None
    return basis
