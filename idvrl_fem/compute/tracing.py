"""Trace code on stand-ins for its arrays, to get the bare list of its array operations.

On a small mesh, Python takes many times as long as the arithmetic. That list, a tape, does the
same operations on the same buffers with none of the code between them. Whatever a tape could not
repeat, such as a branch on a value, raises an error while it is traced.
"""

import operator
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from idvrl_fem.runtime.progress import holding

_tape: ContextVar["Tape | None"] = ContextVar("tape", default=None)


class Untraceable(TypeError):
    pass


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise Untraceable


def _run(operations: list[Callable[[], Any]]) -> None:
    for operation in operations:
        operation()


class Tape:
    """`clocks` are the numbers that differ between runs."""

    def __init__(self, clocks: list[Any], dtype: Any) -> None:
        self.clocks, self.dtype = clocks, dtype
        self.operations: list[Callable[[], Any]] = []
        self._spare: defaultdict[Any, list[Any]] = defaultdict(list)

    @contextmanager
    def recording(self) -> Iterator[list["Clock"]]:
        """Nothing is written meanwhile."""
        with holding(_tape, self), np.errstate(all="ignore"):
            yield [Clock(partial(self.clocks.__getitem__, k)) for k in range(len(self.clocks))]

    def run(self, *clocks: Any) -> None:
        self.clocks[:] = clocks
        _run(self.operations)

    def result(self, like: Any) -> "Traced":
        """Its buffer serves again once nothing refers to it, and so stays in the cache."""
        like = np.asarray(like)
        spare = self._spare[like.shape, like.dtype]
        found = Traced(spare.pop() if spare else np.zeros(like.shape, like.dtype))
        weakref.finalize(found, spare.append, found.data).atexit = False
        return found


def _current() -> Tape:
    return _tape.get() or _refuse()


def record(function: Callable[..., Any], *arguments: Any, **options: Any) -> None:
    """A call that writes into its arguments."""
    _current().operations.append(partial(function, *map(plain, arguments), **options))


def plain(value: Any) -> Any:
    return value.data if isinstance(value, Traced) else value


def _computed(function: Callable[..., Any], *arguments: Any, **options: Any) -> "Traced":
    if any(isinstance(it, Traced | Clock) for it in options.values()):
        raise Untraceable
    call = partial(function, *map(plain, arguments), **options)
    result = _current().result(call())
    if isinstance(function, np.ufunc):
        record(call, out=result.data)
    else:
        record(lambda out: np.copyto(out, call()), result)
    return result


def _clipped(values: Any, min: Any = None, max: Any = None) -> Any:
    values = values if min is None else np.maximum(values, min)
    return values if max is None else np.minimum(values, max)


class Traced(NDArrayOperatorsMixin):
    """Stands for the array `data`, which may be a view of that of its `owner`."""

    device = "cpu"
    __bool__ = __float__ = __iter__ = _refuse

    def __init__(self, data: Any, owner: "Traced | None" = None) -> None:
        self.data, self._owner = data, owner
        self.shape, self.ndim, self.dtype = data.shape, data.ndim, data.dtype

    def __len__(self) -> int:
        return len(self.data)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return _refuse() if _tape.get() else np.array(self.data, dtype, copy=copy)

    def __array_namespace__(self) -> Any:
        return LIBRARY

    def __getitem__(self, index: Any) -> "Traced":
        found = self.data[index]
        if found.ndim and np.may_share_memory(found, self.data):
            return Traced(found, self)
        return _computed(operator.getitem, self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        record(operator.setitem, self, index, value)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        [out] = options.pop("out", [None])
        if method != "__call__" or options or not isinstance(out, Traced | None):
            raise Untraceable
        if out is None:
            return _computed(ufunc, *inputs)
        record(ufunc, *inputs, out=out.data)
        return out

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function in (np.ndim, np.shape):
            return function(self.data)
        if function is np.clip:
            return _clipped(*arguments, **options)
        if function not in (np.where, np.amax, np.amin, np.interp) or "out" in options:
            raise Untraceable
        return _computed(function, *arguments, **options)

    def __pow__(self, power: Any) -> Any:
        is_square = not isinstance(power, Traced) and np.ndim(power) == 0 and power == 2
        return self * self if is_square else np.power(self, power)

    clip = _clipped

    def any(self) -> "Traced":
        return _computed(np.ndarray.any, self)

    def sum(self, axis: int) -> "Traced":
        return _computed(np.add.reduce, self, axis)


class _Library:
    """NumPy, but for the one function that asks no argument what to do."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    def asarray(self, value: Any, dtype: Any, device: Any) -> Any:
        if not isinstance(value, Traced):
            return np.asarray(value, dtype)
        return value if value.dtype == dtype else _computed(np.asarray, value, dtype)


LIBRARY = _Library()


class Clock:
    """Stands for the time or a step's number. `now` gives it, whenever the tape runs."""

    __array_ufunc__ = None
    __bool__ = __float__ = __index__ = __array__ = __eq__ = __hash__ = _refuse

    def __init__(self, now: Callable[[], Any]) -> None:
        self.now = now

    def __add__(self, other: float) -> "Clock":
        now = self.now
        return Clock(lambda: now() + other) if isinstance(other, int | float) else _refuse()

    def __mul__(self, other: float) -> "Clock":
        now = self.now
        return Clock(lambda: now() * other) if isinstance(other, int | float) else _refuse()

    __radd__, __rmul__ = __add__, __mul__


def varying(function: Callable[[Any], Any], when: Any) -> Any:
    """`function(when)`, for a time or a step's number that may be traced."""
    if not isinstance(when, Clock):
        return function(when)
    tape, now = _current(), when.now
    result = tape.result(np.asarray(function(now()), tape.dtype))
    record(lambda out: np.copyto(out, function(now())), result)
    return result


def only_if(condition: Any, action: Callable[[], None]) -> None:
    """An `if` whose condition may be traced. The action must leave its results in buffers."""
    if not isinstance(condition, Traced):
        return action() if condition else None
    tape = _current()
    outer, tape.operations = tape.operations, []
    action()
    inner, tape.operations = tape.operations, outer
    return record(lambda holds: _run(inner) if holds else None, condition)


def traceable(function: Callable[..., None]) -> Callable[..., None]:
    """For a function that writes into its second argument."""

    def call(given: Any, out: Any, *others: Any) -> None:
        if isinstance(out, Traced):
            record(function, given, out, *others)
        else:
            _refuse() if _tape.get() else function(given, out, *others)

    return call


def zeros(data: Any) -> Traced:
    """If they are made within a trace, each run of the tape makes them again."""
    if _tape.get():
        record(data.fill, 0)
    return Traced(data)
