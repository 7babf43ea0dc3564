"""Run a part of the time step from a tape, where that is possible and pays."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from idvrl_fem.compute.backend import Backend
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.recorder import Recorder
from idvrl_fem.compute.tracing import Tape, Traced, plain
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.runtime.arrays import Batch

# Beyond this the arithmetic outweighs Python, and a tape would only hold on to memory.
MOST_UNKNOWNS = 3000
_MOST_TAPES = 4
_Part = TypeVar("_Part", bound=Callable[..., Any])


class Replayed(Generic[_Part]):
    """It is called like its `part`: with the state, the context, a step's number, and then any
    buffers and flags. The part must carry nothing from one call to the next.

    If the part cannot be traced, as a user's own equation may not, it is built again to run as is.
    """

    def __init__(self, build: Callable[[Backend], _Part], backend: Backend, may: bool) -> None:
        self._build, self._backend = build, backend
        self.is_taped = may and isinstance(backend, Host)
        self.part = build(Recorder(backend) if may and isinstance(backend, Host) else backend)
        self._prepare: Callable[[_Part], None] = lambda part: None
        self._tapes: dict[tuple[int, ...], tuple[Tape, Any, Any] | None] = {}

    def prepare(self, prepare: Callable[[_Part], None]) -> None:
        """For the next batch. The part may get new buffers only along with a new state."""
        self._prepare = prepare
        prepare(self.part)

    def __call__(self, state: Batch, context: StepContext, step: int, *others: Any) -> Any:
        if not self.is_taped:
            return self.part(state, context, step, *others)
        key = id(state), id(context.before), id(context.values), *map(id, others)
        if (found := self._tapes.get(key)) is None:
            try:
                found = self._traced(state, context, step, others)
            except Exception:  # A true error is raised again by the plain part.
                self.is_taped, self.part = False, self._build(self._backend)
                self._prepare(self.part)
                return self.part(state, context, step, *others)
            # The first call also makes the buffers and constants that the part keeps.
            self._tapes[key] = found if key in self._tapes else None
            if len(self._tapes) > _MOST_TAPES:
                del self._tapes[next(iter(self._tapes))]
        found[0].run(context.t, step)
        return found[1]

    def _traced(
        self, state: Batch, context: StepContext, step: int, others: tuple[Any, ...]
    ) -> tuple[Tape, Any, Any]:
        """The tape, its result, and its arguments, whose ids so stay their own."""
        tape = Tape([context.t, step], self._backend.dtype)
        given = state, context.before, context.values, *others
        own, before, values, *rest = (
            Traced(it) if isinstance(it, np.ndarray) else it for it in given
        )
        clocks: Any
        with tape.recording() as clocks:
            result = self.part(own, StepContext(clocks[0], before, values), clocks[1], *rest)
        return tape, plain(result), given
