"""An actuator's profile as a finite-element function, which has the true profile's integral."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from idvrl_fem.discretize.averages import Averages
from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.algebra import combined
from idvrl_fem.model.formula import Expression
from idvrl_fem.model.parts import Actuator
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import ELSEWHERE, Coefficient, has_jumps, sample
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log
from idvrl_fem.spaces.space import Space

_log = Log(__name__)
_REACH = 7.0  # Of a Gaussian, in widths.
_MOST_IMAGES = 20
_ORDINARY_ERROR = 0.007  # Of a smooth profile's integral. This much is left as it is.
_MISSHAPEN = 0.3  # Of the load, as the values at the nodes give it.


def actuator_profiles(problem: Problem, space: Space) -> Floats:
    """The nodal coefficients of each actuator's finite-element function."""
    averages, named = Averages(space), zip(problem.actuator_names, problem.actuators, strict=True)
    longest = simplices.edge_lengths(space.mesh.points[space.mesh.cells]).max()
    found = [_profile(name, part, problem, space, averages, longest) for name, part in named]
    return np.reshape(found, (-1, space.size))


def without_tails(profile: Floats) -> Floats:
    """They would only add work and denormal numbers."""
    return np.where(np.abs(profile) < 1e-9 * np.abs(profile).max(), 0.0, profile)


def projected(mass: Sparse, load: Floats) -> Floats:
    return np.asarray(cg(mass, load, rtol=1e-12, M=sparse.diags_array(1 / mass.diagonal()))[0])


def _formula(actuator: Actuator, problem: Problem) -> Coefficient:
    """Along a periodic axis, a Gaussian has an image in every period."""
    factors, width = ["given"], actuator.width or 0.0
    for axis, center in enumerate(actuator.center or ()):
        images = [center]
        if period := problem.periods[axis]:
            shifts = period * np.arange(-_MOST_IMAGES, _MOST_IMAGES + 1)
            gaps = np.abs(center + shifts - problem.mesh.lower[axis] - period / 2) - period / 2
            images = (center + shifts[gaps < _REACH * width]).tolist() or images
        bells = (f"exp(-(({AXES[axis]} - {it!r}) / {width!r})^2 / 2)" for it in images)
        factors.append(f"({' + '.join(bells)})")
    if actuator.center:  # One that lies far outside the mesh then has no effect at all.
        factors = ["given", f"max({' * '.join(factors[1:])} - 1e-20, 0)"]
    given = 1.0 if actuator.formula is None else actuator.formula
    return combined(Expression(" * ".join(factors)), given=given)


def _profile(
    name: str,
    actuator: Actuator,
    problem: Problem,
    space: Space,
    averages: Averages,
    longest: float,
) -> Floats:
    """`longest` is the mesh's longest edge."""
    if not actuator.has_profile:
        return np.zeros(space.size)
    if actuator.center and actuator.width:
        _check_resolved(name, np.array(actuator.center), actuator.width, space)
    value, mass = _formula(actuator, problem), space.mass
    nodes: Ints = np.arange(space.size)
    assert not isinstance(value, dict)
    if actuator.boundary:
        averages = Averages(space, facets=(facets := space.mesh.facets(*actuator.boundary)))
        nodes = space.nodes_on(facets)
        mass = averages.quadrature.mass()[nodes][:, nodes]
    volumes, is_smooth = (
        mass.sum(axis=1),
        actuator.formula is None and (actuator.width or np.inf) > 2 * longest,
    )
    if actuator.region:
        density = averages.steady({actuator.region: value, ELSEWHERE: 0.0})
        values = projected(mass, averages.quadrature.load(density))
    else:
        values = sample(value, space.nodes[nodes])
    if not (actuator.region or is_smooth):
        load = averages.quadrature.load(averages.steady(value))[nodes]
        is_misshapen = np.abs(mass @ values - load).sum() > _MISSHAPEN * np.abs(load).sum()
        if is_misshapen or has_jumps(value):
            values = load / volumes if space.degree == 1 else projected(mass, load)
        elif (size := volumes @ np.abs(values)) > 0:
            # It fades in, so that a profile that is moved changes smoothly.
            lacking = (load.sum() - volumes @ values) / size
            values += np.abs(values) * lacking * np.clip(abs(lacking) / _ORDINARY_ERROR - 1, 0, 1)
    profile = np.zeros(space.size)
    profile[nodes] = without_tails(values)
    if actuator.total and profile.any():
        total = volumes @ profile[nodes]
        if abs(total) < 1e-6 * np.abs(profile).max() * mass.diagonal().min():
            raise InputError(f"the actuator '{name}' adds up to nothing, so it has no total")
        return np.asarray(profile / total)
    return profile


def _check_resolved(name: str, center: Floats, width: float, space: Space) -> None:
    mesh = space.mesh
    nearest = np.linalg.norm(mesh.points - center, axis=1).argmin()
    around = mesh.points[mesh.cells[(mesh.cells == nearest).any(axis=1)]]
    spacing = float(np.median(simplices.edge_lengths(around))) / space.degree
    if width < 0.6 * spacing:
        _log.warning(
            "the actuator '%s' is too small for the mesh: its width is %.3g, and the nodes there "
            "are %.3g apart. Widen it, or refine the mesh",
            *(name, width * mesh.unit, spacing * mesh.unit),
        )
