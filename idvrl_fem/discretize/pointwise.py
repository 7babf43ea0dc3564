"""Evaluate an equation's pointwise terms for a whole batch: Bᵀ W f(B x, ∇B x)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Batch, Floats, Ints, Sparse
from idvrl_fem.compute.backend import Backend, Operator
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES, padded
from idvrl_fem.discretize.unknowns import Unknowns
from idvrl_fem.errors import InputError
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.equation import Equation
from idvrl_fem.model.formula import parse
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import Coefficient, sample_by_region, variables_of
from idvrl_fem.plant.plant import Dynamics
from idvrl_fem.spaces.space import Space


class StateAtPoints:
    """Implements `PointValues`. Operators are built when first used, and buffers are kept.

    `sampling(axis)` maps nodal values to a derivative at the points, or for None to the values.
    """

    def __init__(
        self,
        space: Space,
        unknowns: Unknowns,
        backend: Backend,
        points: Floats,
        cells: Ints | None,
        sampling: Callable[[int | None], Sparse],
    ) -> None:
        self._mesh, self._unknowns, self._backend = space.mesh, unknowns, backend
        self._points, self._cells, self._sampling = points, cells, sampling
        self._operators: dict[tuple[str, int | None], Operator] = {}
        self._buffers: dict[tuple[str, int | None], Batch] = {}
        self._fresh: set[tuple[str, int | None]] = set()
        self._constants: dict[str, Batch] = {}
        self.was_read = False

    def move_to(self, state: Batch, t: float) -> "StateAtPoints":
        self._state, self._t = state, t
        self._fresh.clear()
        return self

    @property
    def t(self) -> float:
        self.was_read = True
        return self._t

    def value(self, field: str = "u") -> Batch:
        return self._read(field, None)

    def derivative(self, field: str = "u", axis: int = 0) -> Batch:
        return self._read(field, axis)

    def _read(self, field: str, axis: int | None) -> Batch:
        key, width = (field, axis), self._state.shape[1]
        if key not in self._fresh:
            if key not in self._operators:
                reading = self._unknowns.reading(field, self._sampling(axis))
                self._operators[key], self.was_read = self._backend.operator(*reading), True
            if key not in self._buffers or self._buffers[key].shape[1] != width:
                self._buffers[key] = self._backend.zeros(len(self._points), width)
            self._operators[key](self._state, self._buffers[key])
            self._fresh.add(key)
        return self._buffers[key]

    def coefficient(self, value: Coefficient) -> Batch:
        names = variables_of(value)
        if names <= set(AXES):
            return self._constant(value)
        if isinstance(value, dict):
            # Each region's formula, where that region holds.
            numbers = self._constant(dict(zip(value, map(float, range(len(value))), strict=True)))
            total = 0 * numbers
            for number, entry in enumerate(value.values()):
                total = self._backend.library.where(
                    numbers == number, self.coefficient(entry), total
                )
            return total
        assert isinstance(value, str)
        known = (*AXES[: self._mesh.coordinates], "t", *self._unknowns.fields)
        return parse(value)(
            {name: self._variable(name) if name in names else 0.0 for name in known}
        )

    def _variable(self, name: str) -> Batch:
        if name in self._unknowns.fields:
            return self.value(name)
        return self._constant(1.0) * self.t if name == "t" else self._constant(name)

    def _constant(self, value: Coefficient) -> Batch:
        if repr(value) not in self._constants:
            if isinstance(value, dict) and self._cells is None:
                raise InputError("a table by region has no value at the nodes. Use a formula")
            cells = np.empty(0, dtype=int) if self._cells is None else self._cells
            values = sample_by_region(value, self._mesh, self._points, cells)
            self._constants[repr(value)] = self._backend.constant(values[:, None])
        return self._constants[repr(value)]


def state_at_nodes(space: Space, unknowns: Unknowns, backend: Backend) -> StateAtPoints:
    """Derivatives jump between cells, so at a node they are averaged over its cells."""

    def sampling(axis: int | None) -> Sparse:
        if axis is None:
            return sparse.eye_array(space.size, format="csr")
        near = space.quadrature.values.power(2).T
        return sparse.diags_array(1 / near.sum(axis=1)) @ near @ space.gradient(axis)

    return StateAtPoints(space, unknowns, backend, space.nodes, None, sampling)


def shown_values(
    equation: Equation, space: Space, unknowns: Unknowns, states: Floats, t: float
) -> Floats:
    host, count = Host(np.float64), states.shape[1]
    batch = host.zeros(unknowns.count, padded(count))
    batch[:, :count] = states
    return np.array(
        equation.shown(state_at_nodes(space, unknowns, host).move_to(batch, t))[:, :count]
    )


def with_pointwise_terms(
    dynamics: Dynamics, problem: Problem, space: Space, unknowns: Unknowns, start: Floats
) -> Dynamics:
    """A source that reads neither state nor time goes into the load."""
    # Implicit Euler takes them at the step's start, and the midpoint rule at its middle.
    lead = problem.time_step / 2 if problem.theta < 1 else 0.0
    terms, host = PointwiseTerms(problem.equation, space, unknowns, lead), Host(np.float64)
    add, right = terms.on(host, 1.0), host.zeros(unknowns.count, LANES)
    starts = np.repeat(start[:, None], LANES, axis=1)
    add(starts, starts, -lead, right)
    if not np.isfinite(right).all():
        raise InputError("the equation's source is not finite at the start. Check its formula")
    if add.at.was_read:
        return replace(dynamics, terms=terms)
    return replace(dynamics, load=dynamics.load + right[:, 0])


@dataclass(frozen=True)
class PointwiseTerms:
    """∫ f₀ v + ∫ f₁·∇v, taken `lead` after a step begins."""

    equation: Equation
    space: Space
    unknowns: Unknowns
    lead: float
    reads_rate = False

    @cached_property
    def pattern(self) -> Sparse:
        space, unknowns = self.space, self.unknowns
        near = abs(space.quadrature.values)
        for axis in range(space.mesh.coordinates):
            near = near + abs(space.gradient(axis))
        any_field: Sparse = sum(
            abs(unknowns.extension[unknowns.span(name)]) for name in unknowns.fields
        )
        return sparse.csr_array(any_field.T @ (near.T @ near) @ any_field)

    def on(self, backend: Backend, factor: float) -> "_Adder":
        return _Adder(self, backend, factor)


class _Adder:
    def __init__(self, terms: PointwiseTerms, backend: Backend, factor: float) -> None:
        space, unknowns = terms.space, terms.unknowns
        quadrature = space.quadrature

        def sampling(axis: int | None) -> Sparse:
            return quadrature.values if axis is None else space.gradient(axis)

        def integral(field: str, axis: int | None) -> Operator:
            weighted = sampling(axis).T @ sparse.diags_array(factor * quadrature.weights)
            return backend.operator(unknowns.testing(field) @ weighted)

        self._equation, self._lead, self._integral = terms.equation, terms.lead, cache(integral)
        self._scratch = cache(lambda width: backend.zeros(len(quadrature.weights), width))
        self.at = StateAtPoints(
            space, unknowns, backend, quadrature.points, quadrature.cells, sampling
        )

    def __call__(self, state: Batch, before: Batch, t: float, right: Batch) -> None:
        at = self.at.move_to(state, t + self._lead)
        for field, density in self._equation.source(at).items():
            self._add(self._integral(field, None), density, right)
        for field, flux in self._equation.flux(at).items():
            for axis, density in enumerate(flux):
                self._add(self._integral(field, axis), density, right)

    def _add(self, integral: Operator, density: Batch, right: Batch) -> None:
        scratch = self._scratch(right.shape[1])
        # The kernels check no bounds, and an equation may return any shape that broadcasts.
        if getattr(density, "shape", None) != scratch.shape or density.dtype != scratch.dtype:
            scratch[:] = density
            density = scratch
        integral(density, right, True)
