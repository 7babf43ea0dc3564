"""Read runs of numbers from text or binary data, through one interface."""

import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from idvrl_fem.errors import InputError
from idvrl_fem.mesh.raw import ENDS_EARLY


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


class Cursor:
    """Hands out numbers in turn. `byte_order` is '<' or '>' for binary data, and None for text."""

    def __init__(self, data: bytes, byte_order: str | None = None) -> None:
        self._order = byte_order
        self._data: Any = data if byte_order else parse_numbers(data.decode())
        self._position = 0

    def take(self, count: int, kind: str) -> NDArray[Any]:
        """`kind` is a NumPy code such as 'i4' or 'f8'. Integers come back as int64."""
        dtype = np.dtype((self._order or "") + kind)
        start = self._position
        self._position += count * (dtype.itemsize if self._order else 1)
        if count < 0 or self._position > len(self._data):
            raise InputError(f"a count promises more than follows, so {ENDS_EARLY}")
        if self._order:
            values = np.frombuffer(self._data, dtype, count, start)
        else:
            values = self._data[start : self._position]
        if dtype.kind == "f":
            return values.astype(float)
        if not self._order and not ((np.abs(values) < 2**53) & (values == np.rint(values))).all():
            raise ValueError("a whole number was expected")
        return values.astype(np.int64)

    def integer(self, kind: str = "i4") -> int:
        return int(self.take(1, kind)[0])

    def rest(self, kind: str) -> NDArray[Any]:
        size = np.dtype(kind).itemsize if self._order else 1
        return self.take((len(self._data) - self._position) // size, kind)
