"""A system's kernels, on batches of a plant's unknowns. They run on the CPU, in float64."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import ClassVar

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend
from idvrl_fem.compute.host import Host
from idvrl_fem.forms.constants import Constants
from idvrl_fem.forms.system import CLOCKS, Kernel, RateOfCost, Remainder, Slopes, Span, value_of
from idvrl_fem.plant.cost import Functional
from idvrl_fem.plant.parts import AddTerms, OfState, StepContext
from idvrl_fem.runtime.arrays import Batch, Bools, Floats, Ints, Sparse

_CACHED_VALUES = 20_000_000


@dataclass(frozen=True, eq=False)
class Embedding:
    """The coefficients are `matrix` x + `fixed`, and x holds those that are `free`.

    `tests` stands for `matrix` in the test functions, if they differ.
    """

    matrix: Sparse
    fixed: Floats
    free: Ints
    prescribed: Bools
    tests: Sparse | None = None

    @cached_property
    def testing(self) -> Sparse:
        tests = self.matrix if self.tests is None else self.tests
        return sparse.csr_array(sparse.diags_array(1.0 - self.prescribed) @ tests.T)

    @cached_property
    def prescribing(self) -> Sparse:
        """From coefficients to the rows of the unknowns that are prescribed."""
        tests = self.matrix if self.tests is None else self.tests
        return sparse.csr_array(sparse.diags_array(1.0 * self.prescribed) @ tests.T)

    def with_copies(self, rows: Ints) -> "Embedding":
        """With further unknowns, like these, that nothing reads or tests."""
        widen = sparse.eye_array(len(self.free), len(self.free) + len(rows), format="csr")
        prescribed = np.pad(self.prescribed, (0, len(rows)))
        return Embedding(
            self.matrix @ widen, self.fixed, np.append(self.free, self.free[rows]), prescribed
        )

    def between(self, operator: Sparse) -> Sparse:
        return sparse.csr_array(self.testing @ operator @ self.matrix)


def _host_beside(backend: Backend) -> Host:
    return Host(np.float64, backend.threads if isinstance(backend, Host) else 1)


def _is_double(batch: Batch) -> bool:
    return isinstance(batch, np.ndarray) and batch.dtype == np.float64


def _in_double(batch: Batch, backend: Backend, spare: Floats) -> Batch:
    if _is_double(batch):
        return batch
    spare[:] = backend.to_numpy(batch)
    return spare


def _constants_in(constants: Constants, context: StepContext, t: float, backend: Backend) -> Floats:
    return constants.at(t, np.asarray(backend.to_numpy(context.values), dtype=float))


class _Evaluation:
    def __init__(
        self, kernel: Kernel, embedding: Embedding, constants: Constants, backend: Backend
    ) -> None:
        self._kernel, self._constants, self._backend = kernel, constants, backend
        self.host = host = _host_beside(backend)
        self._embed = host.operator(embedding.matrix, embedding.fixed)
        self._embed_rate = host.operator(embedding.matrix)
        sizes = len(embedding.free), len(embedding.fixed), len(embedding.fixed), kernel.rows
        self.buffers = cache(lambda width: [host.zeros(rows, width) for rows in sizes])
        self._numbers = cache(lambda width: np.tile(kernel.usual[:, None], width))

    def set_rate(self, rate: Batch) -> None:
        own, _, rates, _ = self.buffers(rate.shape[1])
        self._embed_rate(_in_double(rate, self._backend, own), rates)

    def __call__(self, state: Batch, context: StepContext, span: Span | None = None) -> Floats:
        """At the context's time, or within the step that begins then."""
        own, states, rates, out = self.buffers(state.shape[1])
        self._embed(_in_double(state, self._backend, own), states)
        numbers, t = self._numbers(state.shape[1]), context.t + (span[0] if span else 0)
        numbers[0] = self._kernel.usual[0] + t
        if span:
            numbers[1], numbers[2] = span
        if self._constants.varying.any():
            numbers[CLOCKS:] = _constants_in(self._constants, context, t, self._backend)
        out[:] = 0
        self._kernel(self.host, states, rates, numbers, out)
        return np.asarray(out)


@dataclass(frozen=True)
class FormTerms:
    """Minus the remainder, taken where `span` says within a step, and what the Constants add.

    `slopes` are those of the Constants that are no plain inputs.
    """

    remainder: Remainder | None
    slopes: Slopes | None
    constants: Constants
    evolving: Bools
    embedding: Embedding
    span: Span
    is_ours: ClassVar[bool] = False

    @property
    def reads_rate(self) -> bool:
        return self.remainder is not None and self.remainder.rate is not None

    @property
    def has_capacity(self) -> bool:
        return self.remainder is not None and self.remainder.has_capacity

    @cached_property
    def pattern(self) -> Sparse:
        if self.remainder is None:
            return sparse.csr_array(2 * self.embedding.free.shape)
        return self.embedding.between(self.remainder.pattern)

    def on(self, backend: Backend, factor: float) -> AddTerms:
        parts = [self._of_remainder(self.remainder, backend, factor)] if self.remainder else []
        parts += [self._of_constants(self.slopes, backend, factor)] if self.slopes else []

        def add(state: Batch, context: StepContext, right: Batch) -> None:
            for part in parts:
                part(state, context, right)

        return add

    def _of_remainder(self, remainder: Remainder, backend: Backend, factor: float) -> AddTerms:
        testing = factor * self.embedding.testing
        evaluate = _Evaluation(remainder.kernel, self.embedding, self.constants, backend)
        of_kernel, of_state = map(evaluate.host.operator, (-testing, testing @ remainder.stiffness))
        of_rate = (
            None if remainder.rate is None else evaluate.host.operator(testing @ remainder.rate)
        )

        def add(state: Batch, context: StepContext, right: Batch) -> None:
            total, states, rates, _ = evaluate.buffers(state.shape[1])
            if of_rate:
                evaluate.set_rate((state - context.before) / self.span[0])
            total = right if _is_double(right) else total
            of_kernel(evaluate(state, context, self.span), total, total is right)
            of_state(states, total, True)
            if of_rate:
                of_rate(rates, total, True)
            if total is not right:
                right += backend.constant(total)

        return add

    def _of_constants(self, slopes: Slopes, backend: Backend, factor: float) -> AddTerms:
        """A field with a rate is held at its value for the step's end."""
        embedding, usual, step = self.embedding, self.constants.usual[:, None], sum(self.span)
        of_load = factor * embedding.testing @ slopes.of_load
        parts = [
            (lead, factor / step * embedding.prescribing @ sparse.diags_array(1.0 * rows))
            for lead, rows in ((step, self.evolving), (self.span[0], ~self.evolving))
        ]
        holding = [(lead, into, into @ slopes.of_held) for lead, into in parts if into.nnz]

        def add(state: Batch, context: StepContext, right: Batch) -> None:
            at = partial(_constants_in, self.constants, context, backend=backend)
            total = of_load @ (at(context.t + self.span[0]) - usual)
            for lead, into, of_held in holding:
                values = at(context.t + lead)
                total += of_held @ (values - usual)
                if slopes.held_change:
                    total += into @ slopes.held_change(context.t + lead, values)
            right += backend.constant(total)

        return add


def functional_of(cost: RateOfCost, embedding: Embedding, constants: Constants) -> Functional:
    def by_kernel(backend: Backend) -> OfState:
        evaluate = _Evaluation(cost.kernel, embedding, constants, backend)
        return lambda state, context: backend.constant(evaluate(state, context)[0])

    if cost.hessian is None or (gradient := cost.gradient) is None:
        return Functional(by_kernel)
    hessian = sparse.csr_array(embedding.matrix.T @ cost.hessian @ embedding.matrix)

    def of_each(backend: Backend) -> OfState:
        evaluate, back = _Evaluation(gradient, embedding, constants, backend), embedding.matrix.T
        return lambda state, context: back @ evaluate(state, context)

    if constants.follow_inputs[list(cost.constants)].any():  # The state is not all that it prices.
        return Functional(by_kernel)
    if cost.constants:
        return Functional(by_kernel, hessian, None, of_each)

    @lru_cache(_CACHED_VALUES // len(embedding.free))
    def at_zero(t: float) -> tuple[Floats, Floats]:
        value, slope = (value_of(it, embedding.fixed, t) for it in (cost.kernel, gradient))
        return value, embedding.matrix.T @ slope

    def by_matrix(backend: Backend) -> OfState:
        host = _host_beside(backend)
        weigh = host.operator(hessian / 2)
        buffers = cache(lambda width: [host.zeros(len(embedding.free), width) for _ in range(2)])

        def rate(state: Batch, context: StepContext) -> Batch:
            (own, weighed), (value, slope) = (
                buffers(state.shape[1]),
                at_zero(context.t * cost.varies),
            )
            own = _in_double(state, backend, own)
            weigh(own, weighed)
            return backend.constant(host.column_dots(own, weighed) + slope @ own + value)

        return rate

    return Functional(by_matrix, hessian, lambda t: at_zero(t * cost.varies)[1], of_each)
