"""HDF5 files, whose arrays may be far larger than the file."""

import io
from pathlib import Path
from typing import Any

import h5py

from idvrl_fem.mesh.raw import ENDS_EARLY
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import MAX_CELLS, MAX_VERTICES

SIGNATURE = b"\x89HDF"
_MAX_LENGTH = 30 * MAX_CELLS


def open_hdf(content: Path | bytes) -> Any:
    try:  # Through Python's own file objects, HDF5 asks for no lock.
        return h5py.File(content.open("rb") if isinstance(content, Path) else io.BytesIO(content))
    except OSError as error:
        cause = ENDS_EARLY if "truncated" in str(error) else "they are damaged, or are not HDF5"
        raise InputError(f"cannot open the data: {cause}") from None


def check_length(length: int) -> None:
    if length > _MAX_LENGTH:
        raise InputError(
            f"an array of {length:,} numbers is beyond the limits of {MAX_VERTICES:,} vertices "
            f"and {MAX_CELLS:,} cells: use a coarser mesh"
        )


def values_of(dataset: Any) -> Any:
    check_length(dataset.size)
    return dataset[()]
