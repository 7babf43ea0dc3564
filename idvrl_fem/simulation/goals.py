"""A step's state cost, for a whole batch."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from idvrl_fem.compute.backend import Backend
from idvrl_fem.compute.tracing import only_if, varying
from idvrl_fem.plant.cost import PlacedTarget
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Floats

_CACHED_TARGET_VALUES = 4_000_000


class Goal:
    """One target. Its methods take the state at a step's end, and that step's context."""

    def __init__(self, part: PlacedTarget, plant: Plant, backend: Backend) -> None:
        self.part, self._backend, self._time_step = part, backend, plant.time_step
        self._read, self._weigh = (
            backend.operator(part.reading, part.offset),
            backend.operator(part.mass),
        )
        self._buffers = cache(
            lambda width: [backend.zeros(len(part.offset), width) for _ in range(2)]
        )
        self._live = part.live and part.live(backend)
        self._formula = part.formula and part.formula(backend)
        self._desired = lru_cache(_CACHED_TARGET_VALUES // len(part.offset))(
            partial(self._column, part.desired)
        )
        if balance := part.balance:
            self._of_before, self._of_inputs = map(
                backend.operator, (balance.before, balance.inputs)
            )
            self._terms = balance.terms and balance.terms.on(backend, balance.factor)
            self._inputs, self._middle = (
                plant.drive.count,
                cache(partial(backend.zeros, plant.size)),
            )
            if balance.terms:  # They read only the unknowns beside the boundary.
                self._near = np.flatnonzero(balance.terms.pattern.sum(axis=0))
                self._back = backend.constant(1 / plant.extrapolation[self._near])

    def values(self, state: Batch, context: StepContext) -> Batch:
        values = self._buffers(state.shape[1])[0]
        self._read(state, values)
        if balance := self.part.balance:
            self._of_before(context.before, values, True)
            self._of_inputs(context.values[: self._inputs], values, True)
            if balance.loads:
                values += varying(partial(self._column, balance.loads), context.t)
            if self._terms:
                middle, before = self._middle(state.shape[1]), context.before[self._near]
                middle[self._near] = before + self._back * (state[self._near] - before)
                self._terms(middle, context, values)
        return values

    def _column(self, function: Callable[[float], Floats], t: float) -> Batch:
        return self._backend.constant(function(t)[:, None])

    def wanted(self, state: Batch, context: StepContext) -> Batch:
        t = context.t + self._time_step
        if self._live:
            return self._live(state, replace(context, t=t))
        return varying(self._desired, t if self.part.varies else self._time_step)

    def rate_of_cost(self, state: Batch, context: StepContext) -> Batch:
        values, library, rate = self.values(state, context), self._backend.library, 0.0
        if limit := self.part.limit:
            above = library.amax(values, 0) - limit.greatest
            beyond = library.maximum(above, limit.least - library.amin(values, 0)) + limit.margin
            rate = limit.weight * beyond.clip(min=0) ** 2
        if self.part.weight:
            values -= self.wanted(state, context)
            weighed = self._buffers(state.shape[1])[1]
            self._weigh(values, weighed)
            rate = rate + self.part.weight * self._backend.column_dots(values, weighed)
        if self._formula:
            rate = rate + self._formula(state, replace(context, t=context.t + self._time_step))
        return rate

    def span(self, step: int) -> float:
        """The time for which this step counts."""
        shares = self.part.shares
        return float(shares[min(step, len(shares) - 1)] * self._time_step)

    def add_cost(self, costs: Batch, span: float, state: Batch, context: StepContext) -> None:
        costs += span * self.rate_of_cost(state, context)


class StateCost:
    def __init__(self, plant: Plant, backend: Backend) -> None:
        cost, rows = plant.cost, plant.cost.weights.shape[0]
        self._backend, self._time_step, self._varies = backend, plant.time_step, cost.varies
        self._error = backend.operator(cost.reading, None if cost.varies else -cost.desired(0.0))
        self._weigh = backend.operator(cost.weights)
        self._buffers = cache(lambda width: [backend.zeros(rows, width) for _ in range(2)])
        self._desired = lru_cache(_CACHED_TARGET_VALUES // max(1, rows))(
            lambda t: backend.constant(cost.desired(t)[:, None])
        )
        self._functional = cost.functional and cost.functional.on(backend)
        self._others = [Goal(part, plant, backend) for part in cost.targets if not part.is_plain]

    def __call__(self, state: Batch, context: StepContext, step: int) -> Batch:
        (errors, weighed), t = self._buffers(state.shape[1]), (step + 1) * self._time_step
        if len(errors):
            self._error(state, errors)
            if self._varies:
                errors -= varying(self._desired, t)
            self._weigh(errors, weighed)
        costs = self._backend.column_dots(errors, weighed)
        if self._functional:
            costs += self._time_step * self._functional(state, replace(context, t=t))
        for goal in self._others:
            span = varying(goal.span, step)
            only_if(span, partial(goal.add_cost, costs, span, state, context))
        return costs
