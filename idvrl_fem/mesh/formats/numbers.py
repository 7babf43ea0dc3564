"""Read runs and rows of numbers, from text or binary data."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from idvrl_fem.mesh.raw import ENDS_EARLY
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError


def parse_numbers(text: str) -> NDArray[np.float64]:
    """All the numbers of a text, in order."""
    if not text.strip():
        return np.empty(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Older NumPy only warns, and returns what it has.
        try:
            return np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            pass
    if comma := re.search(r"-?\d+,\d+", text):
        raise InputError(f"'{comma[0]}' has a decimal comma. Export with decimal points")
    return np.array([float(word.lower().replace("d", "e")) for word in text.split()])


def whole(values: Floats) -> Ints:
    if not ((np.abs(values) < 2**53) & (values == np.rint(values))).all():
        raise ValueError("a whole number was expected")
    return values.astype(np.int64)


class Rows:
    """Lines of numbers, which may differ in length."""

    def __init__(self, lines: Sequence[str], count: int | None = None) -> None:
        if count is not None and len(lines) != count:
            raise InputError(f"a count promises more than follows, so {ENDS_EARLY}")
        self.lengths = np.array([len(line.split()) for line in lines], dtype=int)
        self._values = parse_numbers(" ".join(lines))
        self._starts = np.cumsum(self.lengths) - self.lengths
        if len(self._values) != self.lengths.sum():
            raise ValueError("numbers run into each other")

    def floats(self, first: int, width: int, rows: Ints | slice = slice(None)) -> Floats:
        if (self.lengths[rows] < first + width).any() or width < 0:
            raise InputError(f"a line lacks numbers, or {ENDS_EARLY}")
        return self._values[self._starts[rows, None] + first + np.arange(width)]

    def integers(self, first: int, width: int, rows: Ints | slice = slice(None)) -> Ints:
        return whole(self.floats(first, width, rows))

    def column(self, place: int) -> Ints:
        return self.integers(place, 1)[:, 0]


class Cursor:
    """Hands out numbers in turn. `byte_order` is '<' or '>' for binary data, and None for text."""

    def __init__(self, data: bytes, byte_order: str | None = None) -> None:
        self._order = byte_order
        self._data: Any = data if byte_order else parse_numbers(data.decode())
        self._position = 0

    def _next(self, count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
        start = self._position
        self._position += count * (dtype.itemsize if self._order else 1)
        if count < 0 or self._position > len(self._data):
            raise InputError(f"a count promises more than follows, so {ENDS_EARLY}")
        if self._order:
            return np.frombuffer(self._data, dtype, count, start)
        return np.asarray(self._data[start : self._position])

    def take(self, count: int, kind: str) -> NDArray[Any]:
        """`kind` is a NumPy code such as 'i4' or 'f8'. Integers come back as int64."""
        values = self._next(count, np.dtype((self._order or "") + kind))
        if kind.startswith("f"):
            return values.astype(float)
        return values.astype(np.int64) if self._order else whole(values)

    def records(self, count: int, number: str, width: int) -> tuple[Ints, Floats]:
        """Rows of one whole number and `width` doubles."""
        if self._order is None:
            table = self.take(count * (width + 1), "f8").reshape(count, width + 1)
            return whole(table[:, 0]), table[:, 1:]
        record = np.dtype(
            [("number", self._order + number), ("rest", self._order + "f8", (width,))]
        )
        table = self._next(count, record)
        return table["number"].astype(int), table["rest"].astype(float)

    def integer(self, kind: str = "i4") -> int:
        return int(self.take(1, kind)[0])

    def rest(self, kind: str) -> NDArray[Any]:
        size = np.dtype(kind).itemsize if self._order else 1
        return self.take((len(self._data) - self._position) // size, kind)
