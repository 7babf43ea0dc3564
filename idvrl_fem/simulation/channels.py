"""Where control and noise enter: actuator profiles, with the white noise that they share."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from idvrl_fem.arrays import Floats, Ints, Sparse
from idvrl_fem.errors import InputError
from idvrl_fem.mesh import simplices
from idvrl_fem.model.parts import Actuator
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import sample
from idvrl_fem.simulation.unknowns import Unknowns
from idvrl_fem.spaces.space import Space

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Channel:
    """White noise b = √Δt `root` z with covariance Δt `mass`, and the profiles m that share it.

    Entry k of b belongs to the nodal value `places[k]`, counted over all fields.
    """

    places: Ints
    mass: Sparse
    root: Sparse
    profiles: Sparse

    @property
    def gram(self) -> Floats:
        return np.asarray((self.profiles @ self.mass @ self.profiles.T).toarray())

    @classmethod
    def joined(cls, parts: list["Channel"]) -> "Channel":
        return cls(
            np.concatenate([part.places for part in parts]),
            sparse.block_diag([part.mass for part in parts], format="csr"),
            sparse.block_diag([part.root for part in parts], format="csr"),
            sparse.hstack([part.profiles for part in parts], format="csr"),
        )


def actuator_profiles(problem: Problem, space: Space) -> Floats:
    """The nodal coefficients of each actuator's finite-element function."""
    if problem.assembled is not None:
        return problem.assembled.actuators
    profiles = []
    for name, actuator in zip(problem.actuator_names, problem.actuators, strict=True):
        profile = _profile(actuator, space)
        if actuator.center and actuator.width:
            _check_resolved(name, np.array(actuator.center), actuator.width, space)
        # Far tails would only add work and denormal numbers.
        profile[np.abs(profile) < 1e-9 * np.abs(profile).max()] = 0
        profiles.append(profile)
    return np.array(profiles)


def _profile(actuator: Actuator, space: Space) -> Floats:
    def at(points: Floats) -> Floats:
        values = sample(1.0 if actuator.formula is None else actuator.formula, points)
        if actuator.center and actuator.width:
            squares = (((points - actuator.center) / actuator.width) ** 2).sum(axis=1)
            values *= np.exp(-squares / 2) * (squares < 100)
        return values

    if actuator.region:
        # Projected, so that the load is that of the true profile, which jumps.
        quadrature, density = space.quadrature, np.zeros(len(space.quadrature.weights))
        inside = np.isin(quadrature.cells, space.mesh.region(actuator.region))
        density[inside] = at(quadrature.points[inside])
        jacobi = sparse.diags_array(1 / space.mass.diagonal())
        return np.asarray(cg(space.mass, quadrature.load(density), rtol=1e-12, M=jacobi)[0])
    if not actuator.boundary:
        return at(space.nodes)
    nodes = np.unique(space.nodes_of(space.mesh.facets(*actuator.boundary)))
    profile = np.zeros(space.size)
    profile[nodes] = at(space.nodes[nodes])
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


def field_of(actuator: Actuator, problem: Problem) -> str:
    return actuator.field or problem.equation.forced[0]


def domain_channel(problem: Problem, space: Space, unknowns: Unknowns, profiles: Floats) -> Channel:
    root, parts = space.noise_factor(), []
    for field in problem.equation.forced:
        acts = [
            not part.boundary and field_of(part, problem) == field for part in problem.actuators
        ]
        places = unknowns.span(field).start + np.arange(space.size)
        parts.append(Channel(places, space.mass, root, sparse.csr_array(profiles * np.c_[acts])))
    return Channel.joined(parts)


def boundary_channel(
    problem: Problem, space: Space, unknowns: Unknowns, profiles: Floats
) -> Channel | None:
    """One patch for each set of facets with the same actuators, so that none leaks past its end."""
    parts = []
    for field in problem.equation.forced:
        owned = {
            number: problem.mesh.facets(*part.boundary)
            for number, part in enumerate(problem.actuators)
            if part.boundary and field_of(part, problem) == field
        }
        if not owned:
            continue
        facets = np.concatenate(list(owned.values()))
        facets = facets[simplices.label_rows(facets)[1]]
        acts = np.zeros((len(facets), len(profiles)), dtype=bool)
        for number, own in owned.items():
            acts[simplices.find_rows(own, facets), number] = True
        for pattern in np.unique(acts, axis=0):
            patch = facets[(acts == pattern).all(axis=1)]
            nodes = np.unique(space.nodes_of(patch))
            mass = space.facet_quadrature(patch).mass()[nodes][:, nodes]
            root = space.noise_factor(patch)[nodes]
            active = sparse.csr_array(profiles[:, nodes] * pattern[:, None])
            parts.append(Channel(unknowns.span(field).start + nodes, mass, root, active))
    return Channel.joined(parts) if parts else None


def check_actuators_act(problem: Problem, unknowns: Unknowns, channels: list[Channel]) -> None:
    reach = sum(
        abs(part.profiles) @ unknowns.extension[part.places].sum(axis=1) for part in channels
    )
    for name, actuator, acts in zip(
        problem.actuator_names, problem.actuators, np.ravel(reach), strict=True
    ):
        if not acts:
            cause = "it lies outside the mesh, between its nodes, or is zero"
            if actuator.boundary:
                cause = "a Dirichlet condition fixes its boundary"
            elif problem.noise.gain == 0:
                cause = "noise.gain is 0, and the gain acts on the control too"
            raise InputError(f"the actuator '{name}' has no effect: {cause}")
