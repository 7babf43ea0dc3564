"""Call a format's reader in this process, and name the damage that makes it fail."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from idvrl_fem.mesh.raw import RawMesh
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.errors import InputError


def read_here(name: str, source: Source) -> RawMesh:
    reader = importlib.import_module(f"idvrl_fem.mesh.formats.{name}")
    with _damage_as_input_error(), np.errstate(all="ignore"):
        raw: RawMesh = reader.read(source)
    if raw.points.ndim != 2 or not 1 <= raw.points.shape[1] <= 3:
        raise InputError("the file holds no nodes with one to three coordinates")
    return raw


@contextmanager
def _damage_as_input_error() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, StopIteration) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"the file is damaged ({cause}). Export it again") from None
