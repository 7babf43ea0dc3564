"""Long work says how far it is, and what it has finished outlives Ctrl-C."""

import contextvars
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from idvrl_fem.runtime.arrays import Arrays
from idvrl_fem.runtime.log import Log

_log = Log(__name__)
_SECONDS_BETWEEN_LINES, _SECONDS_WORTH_KEEPING = 15.0, 5.0
_Result = TypeVar("_Result")


class RolloutCache(Protocol):
    def get(self, key: str) -> Arrays | None: ...

    def put(self, key: str, found: Arrays) -> None: ...


@dataclass
class _Activity:
    title: str
    started: float = field(default_factory=time.monotonic)
    told: float = field(default_factory=time.monotonic)
    batches: int = 0
    step: int = 0


_activity: contextvars.ContextVar[_Activity | None] = contextvars.ContextVar(
    "activity", default=None
)
_cache: contextvars.ContextVar[RolloutCache | None] = contextvars.ContextVar("cache", default=None)
_stop: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("stop", default=None)
_jobs = contextvars.ContextVar("jobs", default=1)
jobs_at_once = _jobs.get


@contextmanager
def holding(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def doing(title: str) -> Any:
    return holding(_activity, _Activity(title))


def caching_in(cache: RolloutCache | None) -> Any:
    return holding(_cache, cache)


def tick(step: int, steps: int) -> None:
    """A batch of rollouts has done this step. It may be told twice."""
    if (stop := _stop.get()) and stop.is_set():
        raise KeyboardInterrupt
    if (activity := _activity.get()) is None:
        return
    activity.batches += step == 1 and activity.step != 1
    activity.step = step
    if (now := time.monotonic()) - activity.told > _SECONDS_BETWEEN_LINES:
        activity.told, seconds = now, now - activity.started
        _log.info(
            "%s: batch %d, step %d of %d, %.0f s so far.",
            activity.title,
            activity.batches,
            step,
            steps,
            seconds,
        )


def cached(key: str, find: Callable[[], Arrays]) -> Arrays:
    """What `find` gives, unless an interrupted job has left that in the cache."""
    if (cache := _cache.get()) and (found := cache.get(key)) is not None:
        return found
    started, found = time.monotonic(), find()
    if cache and time.monotonic() - started > _SECONDS_WORTH_KEEPING:
        cache.put(key, found)
    return found


def side_by_side(
    first: Callable[[], _Result], second: Callable[[], _Result]
) -> tuple[_Result, _Result]:
    """The second runs in a thread, which stops at its next `tick` if the first fails."""
    stop = threading.Event()
    outcome: list[Any] = []

    def run() -> None:
        _stop.set(stop)
        try:
            outcome.append((second(), None))
        except BaseException as error:
            outcome.append((None, error))

    with holding(_jobs, 2):
        thread = threading.Thread(target=contextvars.copy_context().run, args=[run])
        thread.start()
        try:
            own = first()
            thread.join()
        finally:
            stop.set()
            thread.join()
    [(result, error)] = outcome
    if error:
        raise error
    return own, result
