"""A problem on a space: every matrix of the discrete system, in double precision.

With θ = 1 for implicit Euler and θ = ½ for the midpoint rule, a step solves

    (rate + θ Δt stiffness) y = rate x + θ (Δt load + Δt f + G (Δt M mᵀu + b/√ρ))

and sets x' = x + (y − x)/θ. A field with no rate keeps its value in y.
"""

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Floats, Sparse
from idvrl_fem.compute.choose import LinearSolver
from idvrl_fem.compute.factors import Factors
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES
from idvrl_fem.errors import InputError
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import sample, variables_of
from idvrl_fem.simulation import channels
from idvrl_fem.simulation.linear_terms import assemble_linear
from idvrl_fem.simulation.observation import make_observation
from idvrl_fem.simulation.pointwise import PointwiseTerms
from idvrl_fem.simulation.state_cost import StateCost
from idvrl_fem.simulation.unknowns import find_unknowns
from idvrl_fem.spaces.choose import make_space
from idvrl_fem.spaces.space import Space


def degree_of(problem: Problem) -> int:
    needs_quadratic = bool(problem.equation.lower_order_fields)
    if needs_quadratic and (problem.training.degree == 1 or problem.training.backend == "fd"):
        raise InputError(f"'{problem.equation.type_name}' needs --backend=fem with --degree 2")
    return problem.training.degree or (2 if needs_quadratic else 1)


class System:
    def __init__(self, problem: Problem, space: Space | None = None) -> None:
        settings, equation = problem.training, problem.equation
        self.problem = problem
        self.space = space = space or make_space(
            problem.mesh, settings.backend, settings.engine, degree_of(problem)
        )
        self.unknowns = unknowns = find_unknowns(problem, space)
        self.cost = StateCost(problem, space, unknowns)
        self.observation = make_observation(problem, space)

        self.profiles = channels.actuator_profiles(problem, space)
        parts = (problem, space, unknowns, self.profiles)
        self.domain = channels.domain_channel(*parts) if problem.noise.gain != 0 else None
        self.boundary = channels.boundary_channel(*parts)
        self.channels = [channel for channel in (self.domain, self.boundary) if channel]
        channels.check_actuators_act(problem, unknowns, self.channels)
        self.gram: Floats = np.sum([channel.gram for channel in self.channels], axis=0)

        self.rate, self.stiffness, self.load = assemble_linear(problem, space, unknowns)
        self.evolving = unknowns.belongs_to(*equation.evolving) > 0
        self.theta = 0.5 if (problem.scheme or equation.scheme) == "midpoint" else 1.0
        self.start = self._start()
        self.has_pointwise_terms = self._absorb_constant_terms()
        self.solver = self._solver(self.rate + self.theta * problem.time_step * self.stiffness)

        self.smoothing: tuple[Sparse, LinearSolver] | None = None
        if length := problem.noise.correlation_length:
            mass = self._on_each_field(space.mass)
            stiffness = self._on_each_field(space.assemble("stiffness"))
            self.smoothing = (mass, self._solver(mass + length**2 * stiffness))

    @property
    def has_constant_gain(self) -> bool:
        return variables_of(self.problem.noise.gain) <= set(AXES)

    @property
    def extrapolation(self) -> Floats:
        """x' = x + extrapolation · (y − x), as a column."""
        return np.where(self.evolving, 1 / self.theta, 1.0)[:, None]

    def single_precision_suffices(self) -> bool:
        """Never with the midpoint rule, which lets round-off pile up undamped."""
        return self.theta == 1 and self.solver.single_precision_suffices(self.rate, self.evolving)

    def nodal_values(self, states: Floats) -> Floats:
        """From columns of unknowns to an array shaped (fields, nodes, columns)."""
        values = self.unknowns.extension @ states + self.unknowns.fixed[:, None]
        return np.asarray(values).reshape(len(self.unknowns.fields), self.space.size, -1)

    def target_means(self, states: Floats) -> Floats:
        """The field's mean over each target, shaped (targets, columns)."""
        values = dict(zip(self.unknowns.fields, self.nodal_values(states), strict=True))
        return np.array([part.mean(values[part.field][part.nodes]) for part in self.cost.targets])

    def _solver(self, matrix: Sparse) -> LinearSolver:
        return LinearSolver(matrix, self.problem.mesh.dimension, self.problem.training.solver)

    def _on_each_field(self, matrix: Sparse) -> Sparse:
        repeated = sparse.block_diag([matrix] * len(self.unknowns.fields), format="csr")
        return self.unknowns.extension.T @ repeated @ self.unknowns.extension

    def _start(self) -> Floats:
        problem, fields = self.problem, self.unknowns.fields
        value = problem.start.value
        by_field = value if isinstance(value, dict) else {fields[0]: value}
        nodal = np.concatenate(
            [sample(by_field.get(name, 0.0), self.space.nodes) for name in fields]
        )
        start = (problem.assembled.start if problem.assembled else nodal)[self.unknowns.sources]
        if problem.equation.lower_order_fields:
            # The midpoint rule never damps a violated constraint. Very short implicit steps
            # remove it, and leave the rest of the state as it is.
            instant = 1e-4 * problem.time_step
            factors = Factors(self.rate + instant * self.stiffness)
            for _ in range(3):
                start = factors.solve((self.rate @ start + instant * self.load)[:, None])[:, 0]
        return start

    def _absorb_constant_terms(self) -> bool:
        """Move a source that reads neither state nor time into `load`. True if any is left."""
        equation = self.problem.equation
        host = Host(np.float64)
        terms = PointwiseTerms(equation, self.space, self.unknowns, host, factor=1.0)
        right = host.zeros(self.unknowns.count, LANES)
        terms.add(np.repeat(self.start[:, None], LANES, axis=1), 0.0, right)
        if not np.isfinite(right).all():
            raise InputError("the equation's source is not finite at the start. Check its formula")
        if not terms.at.was_read:
            self.load = self.load + right[:, 0]
        return terms.at.was_read
