"""Where control and noise enter: actuator profiles, with the white noise that they share."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from idvrl_fem.compute.choose import LinearSolver
from idvrl_fem.discretize.observation import Observation
from idvrl_fem.discretize.points import Points, Scope, formula_at
from idvrl_fem.discretize.unknowns import Unknowns
from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.parts import Actuator
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import sample, variables_of
from idvrl_fem.plant.parts import Channel
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.space import Space

_DOMAIN, _BOUNDARY = 0, 1  # The streams of their noise.


@dataclass(frozen=True, eq=False)
class Patch:
    """The first parts of a `Channel`. Entry k of its noise lies at the node `nodes[k]`."""

    mass: Sparse
    root: Sparse
    profiles: Sparse
    testing: Sparse
    nodes: Ints

    @classmethod
    def joined(cls, parts: list["Patch"]) -> "Patch":
        return cls(
            sparse.block_diag([part.mass for part in parts], format="csr"),
            sparse.block_diag([part.root for part in parts], format="csr"),
            sparse.hstack([part.profiles for part in parts], format="csr"),
            sparse.hstack([part.testing for part in parts], format="csr"),
            np.concatenate([part.nodes for part in parts]),
        )


def field_of(actuator: Actuator, problem: Problem) -> str:
    return actuator.field or problem.equation.forced[0]


def _is_noisy(field: str, problem: Problem) -> bool:
    return not problem.noise.fields or field in problem.noise.fields


def domain_patch(problem: Problem, space: Space, unknowns: Unknowns, profiles: Floats) -> Patch:
    root, parts = space.noise_factor(), []
    for field in problem.equation.forced:
        acts = [
            not part.boundary and field_of(part, problem) == field for part in problem.actuators
        ]
        active = sparse.csr_array(profiles * np.c_[acts])
        own = root * _is_noisy(field, problem)
        parts.append(Patch(space.mass, own, active, unknowns.testing(field), np.arange(space.size)))
    return Patch.joined(parts)


def _boundary_patch(
    problem: Problem, space: Space, unknowns: Unknowns, profiles: Floats
) -> Patch | None:
    """One patch for each set of facets with the same actuators, so that none leaks past its end."""
    parts = []
    for field in problem.equation.forced:
        owned = {
            number: space.mesh.facets(*part.boundary)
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
            nodes = space.nodes_on(patch)
            mass = space.facet_quadrature(patch).mass()[nodes][:, nodes]
            root = space.noise_factor(patch)[nodes] * _is_noisy(field, problem)
            active = sparse.csr_array(profiles[:, nodes] * pattern[:, None])
            parts.append(Patch(mass, root, active, unknowns.testing(field)[:, nodes], nodes))
    return Patch.joined(parts) if parts else None


def make_channels(
    problem: Problem,
    space: Space,
    scope: Scope,
    observation: Observation,
    profiles: Floats,
    domain: Patch,
) -> list[Channel]:
    def channel(patch: Patch, stream: int, gain: Floats) -> Channel:
        nearest = partial(observation.nearest, space.nodes[patch.nodes])
        return Channel(patch.mass, patch.root, patch.profiles, patch.testing, stream, nearest, gain)

    noise, unknowns, channels = problem.noise, scope.unknowns, []
    if noise.gain != 0 or not any(part.boundary for part in problem.actuators):
        nodes, varies = unknowns.sources % space.size, not variables_of(noise.gain) <= set(AXES)
        plain = channel(domain, _DOMAIN, sample(1.0 if varies else noise.gain, space.nodes[nodes]))
        varying = (
            partial(formula_at, noise.gain, scope, Points.at_nodes(space).only(nodes))
            if varies
            else None
        )
        smoothing = _smoothing(problem, space, unknowns) if noise.correlation_length else None
        channels.append(replace(plain, smoothing=smoothing, varying_gain=varying))
    if patch := _boundary_patch(problem, space, unknowns, profiles):
        channels.append(channel(patch, _BOUNDARY, np.full(unknowns.count, noise.boundary_gain)))
    _check_actuators_act(problem, channels)
    return channels


def _smoothing(problem: Problem, space: Space, unknowns: Unknowns) -> tuple[Sparse, LinearSolver]:
    def on_each_field(matrix: Sparse) -> Sparse:
        repeated = sparse.block_diag([matrix] * len(unknowns.fields), format="csr")
        return unknowns.extension.T @ repeated @ unknowns.extension

    mass, stiffness = on_each_field(space.mass), on_each_field(space.assemble("stiffness"))
    matrix = mass + problem.noise.correlation_length**2 * stiffness + unknowns.of_copies
    tested = sparse.csr_array(sparse.diags_array(1.0 - unknowns.prescribed) @ mass)
    return tested, LinearSolver(matrix, space.mesh.dimension, problem.discretization.solver)


def _check_actuators_act(problem: Problem, channels: list[Channel]) -> None:
    reach = np.zeros(len(problem.actuators))
    for channel in channels:
        reach += abs(channel.profiles) @ abs(channel.testing).sum(axis=0) * channel.gain.any()
    for name, actuator, acts in zip(problem.actuator_names, problem.actuators, reach, strict=True):
        if actuator.has_profile and not acts:
            cause = "it lies outside the mesh, between its nodes, or is zero"
            if actuator.boundary:
                cause = "a Dirichlet condition fixes its boundary"
            elif problem.noise.gain == 0:
                cause = "noise.gain is 0, and the gain acts on the control too"
            raise InputError(f"the actuator '{name}' has no effect: {cause}")
