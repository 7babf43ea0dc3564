"""Versioned files that are written whole or not at all, and that hold data only."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from idvrl_fem.runtime.arrays import Arrays
from idvrl_fem.runtime.errors import InputError

FORMAT = 3


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash or a full disk, `path` holds either its old content or the new."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _checked(data: Any, source: Path) -> dict[str, Any]:
    if not isinstance(data, dict) or type(data.get("format")) is not int:
        raise InputError(f"{source}: this file was not written by idvrl-fem")
    if data["format"] > FORMAT:
        raise InputError(f"{source}: format {data['format']} needs a newer idvrl-fem: upgrade it")
    return data


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None


def write_json(path: Path, data: dict[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, **_finite(data)}, indent=2)
    write_atomically(path, (text + "\n").encode())


def parse_json(content: bytes, path: Path) -> dict[str, Any]:
    try:
        data = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: the file is damaged ({error})") from None
    return _checked(data, path)


def read_json(path: Path) -> dict[str, Any]:
    return parse_json(read_bytes(path), path)


def pack(arrays: Arrays, facts: dict[str, Any]) -> bytes:
    """Safetensors, with `facts` as JSON in its header."""
    plain = {name: np.array(array, order="C") for name, array in arrays.items()}
    return safetensors.numpy.save(plain, {"idvrl": json.dumps({"format": FORMAT, **facts})})


def unpack(data: bytes, source: Path) -> tuple[Arrays, dict[str, Any]]:
    try:
        arrays = safetensors.numpy.load(data)
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        facts = json.loads(header["__metadata__"]["idvrl"])
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise InputError(f"{source}: the file is damaged ({error})") from None
    return arrays, _checked(facts, source)


def write_arrays(path: Path, arrays: Arrays, facts: dict[str, Any]) -> None:
    write_atomically(path, pack(arrays, facts))


def read_arrays(path: Path) -> tuple[Arrays, dict[str, Any]]:
    return unpack(read_bytes(path), path)
