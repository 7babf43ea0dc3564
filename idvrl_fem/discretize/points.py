"""The state and the formulas at many points, for a whole batch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend, Operator
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import padded
from idvrl_fem.compute.tracing import varying
from idvrl_fem.discretize.averages import DATA, Averages
from idvrl_fem.discretize.unknowns import Unknowns
from idvrl_fem.mesh.mesh import AXES, Mesh
from idvrl_fem.model.algebra import separated
from idvrl_fem.model.formula import parse
from idvrl_fem.model.parameters import definitions_of
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import Coefficient, Value, sample_by_region, variables_of
from idvrl_fem.plant.parts import OfState, StepContext
from idvrl_fem.runtime.arrays import Batch, Floats, Ints, Sparse
from idvrl_fem.spaces.space import Space

# From an axis, or None for the values themselves, to the operator on nodal values.
Sampling = Callable[[int | None], Sparse]


def named_values(problem: Problem) -> tuple[dict[str, int], Floats]:
    """The rows of the inputs and ranges in a `StepContext`'s values, and those values at rest."""
    rows = {name: k for k, name in enumerate(problem.ranges, len(problem.actuators))}
    usual = [part.rest for part in problem.actuators]
    usual += [(part.min + part.max) / 2 for part in problem.ranges.values()]
    return problem.input_rows | rows, np.array(usual, dtype=float)


@dataclass(frozen=True, eq=False)
class Scope:
    """What formulas can name. `rows` are those of a `StepContext`'s values, `usual` at rest."""

    mesh: Mesh
    unknowns: Unknowns
    rows: dict[str, int]
    usual: Floats
    definitions: dict[str, Value]
    start: Floats | None = None

    @classmethod
    def of(cls, problem: Problem, space: Space, unknowns: Unknowns) -> "Scope":
        return cls(space.mesh, unknowns, *named_values(problem), definitions_of(problem.parameters))

    @property
    def usual_by_name(self) -> dict[str, float]:
        return {name: float(self.usual[row]) for name, row in self.rows.items()}

    def batch(self, states: Floats, t: float) -> tuple[Batch, StepContext]:
        """States in columns as a batch on the host, with all names at their usual values."""
        host, count = Host(np.float64), states.shape[1]
        batch, values = (host.zeros(len(it), padded(count)) for it in (states, self.usual))
        batch[:], batch[:, :count], values[:] = states[:, :1], states, self.usual[:, None]
        return batch, StepContext(t, batch, values)


@dataclass(frozen=True, eq=False)
class Points:
    """`cells` is None if they belong to none.

    Those of a quadrature take their data from `averages`, through the matrix `means` if any.
    """

    places: Floats
    cells: Ints | None = None
    sampling: Sampling | None = None
    averages: Averages | None = None
    means: Sparse | None = None

    @classmethod
    def of(cls, averages: Averages, space: Space | None = None) -> "Points":
        """In the space's cells, or else on facets."""
        rule = averages.quadrature
        if space is None:
            return cls(rule.points, None, lambda axis: rule.values, averages)
        sampling = cache(lambda axis: rule.values if axis is None else space.gradient(axis))
        return cls(rule.points, rule.cells, sampling, averages)

    def lumped(self, merged: bool) -> tuple["Points", Floats]:
        """As `Quadrature.lumped` gives them, with their weights."""
        assert self.averages is not None
        rule, means = self.averages.quadrature.lumped(merged)

        def sampling(axis: int | None) -> Sparse:
            return rule.values if axis is None else means @ self.operator(axis)

        cells = None if self.cells is None else rule.cells
        return Points(rule.points, cells, sampling, self.averages, means), rule.weights

    @classmethod
    def at_nodes(cls, space: Space) -> "Points":
        """Derivatives jump between cells, so at a node they are averaged over its cells."""

        def sampling(axis: int | None) -> Sparse:
            if axis is None:
                return sparse.eye_array(space.size, format="csr")
            near = space.quadrature.values.power(2).T
            return sparse.diags_array(1 / near.sum(axis=1)) @ near @ space.gradient(axis)

        return cls(space.nodes, None, sampling)

    def operator(self, axis: int | None) -> Sparse:
        assert self.sampling is not None
        return self.sampling(axis)

    def only(self, kept: Ints) -> "Points":
        cells = None if self.cells is None else self.cells[kept]
        means = (
            sparse.eye_array(len(self.places), format="csr") if self.means is None else self.means
        )
        return Points(
            self.places[kept],
            cells,
            lambda axis: self.operator(axis).tocsr()[kept],
            self.averages,
            means[kept],
        )

    def steady(self, value: Coefficient, mesh: Mesh) -> Floats:
        if self.averages is None:
            return sample_by_region(value, mesh, self.places, self.cells)
        return self._own(self.averages.steady(value))

    def data(self, value: Coefficient, mesh: Mesh, t: float, lead: float) -> Floats:
        """A formula of x, y, z and t, in the step that begins at t. One entry may stand for all."""
        if self.averages is None:
            return sample_by_region(value, mesh, self.places, self.cells, t=t + lead)
        return self._own(self.averages.at(value, t))

    def _own(self, values: Floats) -> Floats:
        return values if self.means is None or len(values) == 1 else self.means @ values


class StateAtPoints:
    """Implements `PointValues`. Operators are built when first used, and buffers are kept."""

    def __init__(self, scope: Scope, points: Points, backend: Backend) -> None:
        self._scope, self._points, self._backend = scope, points, backend
        self._operators: dict[tuple[str, int | None], Operator] = {}
        self._buffers: dict[tuple[str, int | None], Batch] = {}
        self._fresh: set[tuple[str, int | None]] = set()
        self._constants: dict[str, Batch] = {}
        self._factors: dict[str, Batch] = {}
        self.was_read = False

    def move_to(self, state: Batch, context: StepContext, lead: float = 0.0) -> "StateAtPoints":
        self._state, self._began, self._values = state, context.t, context.values
        self._t = context.t + lead
        self._fresh.clear()
        return self

    @property
    def t(self) -> float:
        self.was_read = True
        return self._t

    def value(self, field: str = "u") -> Batch:
        return self.read(field, None)

    def derivative(self, field: str = "u", axis: int = 0) -> Batch:
        return self.read(field, axis)

    def read(self, field: str, axis: int | None) -> Batch:
        key, width = (field, axis), self._state.shape[1]
        if key not in self._fresh:
            if key not in self._operators:
                reading = self._scope.unknowns.reading(field, self._points.operator(axis))
                self._operators[key], self.was_read = self._backend.operator(*reading), True
            if key not in self._buffers or self._buffers[key].shape[1] != width:
                self._buffers[key] = self._backend.zeros(len(self._points.places), width)
            self._operators[key](self._state, self._buffers[key])
            self._fresh.add(key)
        return self._buffers[key]

    def coefficient(self, value: Coefficient) -> Batch:
        names = variables_of(value)
        if names <= set(AXES):
            return self._constant(value)
        if isinstance(value, dict):
            # Each region's formula, where that region holds.
            numbers = self.entries(value)
            total = 0 * numbers
            for number, entry in enumerate(value.values()):
                total = self._backend.library.where(
                    numbers == number, self.coefficient(entry), total
                )
            return total
        if self._points.averages is None or not names & DATA:
            return self._plain(value)
        return sum(self._data(own) * self._plain(rest) for own, rest in separated(value, DATA))

    def entries(self, table: dict[str, Value]) -> Batch:
        """For each point, the number of the table's entry that holds there."""
        return self._constant(dict(zip(table, map(float, range(len(table))), strict=True)))

    def typical(self, field: str) -> float:
        start, own = self._scope.start, self._scope.unknowns.belongs_to(field)
        return 0.0 if start is None else float(start[own.argmax()])

    def _data(self, value: Value) -> Batch:
        """It need not be finite where another factor, or another region's formula, takes over."""
        if not isinstance(value, str):
            return value
        if (varies := "t" in variables_of(value)) or value not in self._factors:
            data, constant = (
                partial(self._points.data, value, self._scope.mesh),
                self._backend.constant,
            )
            self._factors[value] = varying(
                lambda t: constant(data(t, 0.0)[:, None]), self._began if varies else 0.0
            )
        self.was_read |= varies
        return self._factors[value]

    def _plain(self, value: Value) -> Batch:
        if not isinstance(value, str):
            return value
        names, scope = variables_of(value), self._scope
        known = (
            *AXES[: scope.mesh.coordinates],
            "t",
            *scope.unknowns.fields,
            *scope.rows,
            *scope.definitions,
        )
        return parse(value)({name: self.variable(name) if name in names else 0.0 for name in known})

    def variable(self, name: str) -> Batch:
        scope = self._scope
        if name in scope.unknowns.fields:
            return self.value(name)
        if name in scope.rows:
            self.was_read = True
            return self._values[scope.rows[name]][None]
        if name == "t":
            return varying(lambda t: self._backend.constant(np.full((1, 1), t)), self.t)
        return self.coefficient(scope.definitions.get(name, name))

    def _constant(self, value: Coefficient) -> Batch:
        if repr(value) not in self._constants:
            values = self._points.steady(value, self._scope.mesh)
            self._constants[repr(value)] = self._backend.constant(values[:, None])
        return self._constants[repr(value)]


def formula_at(value: Coefficient, scope: Scope, points: Points, backend: Backend) -> OfState:
    """Its result broadcasts to (points, rollouts)."""
    at = StateAtPoints(scope, points, backend)
    return lambda state, context: at.move_to(state, context).coefficient(value)
