"""Versioned files that are written whole or not at all, and that hold data only."""

import json
import math
import os
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from idvrl_fem.runtime.arrays import Arrays
from idvrl_fem.runtime.errors import InputError

FORMAT = 3
_PAUSES = 0.05, 0.2, 0.5, 1.0


def move(source: Path, target: Path) -> None:
    """Windows cannot replace a file that is open. A virus scanner or an indexer soon lets go."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    try:
        source.replace(target)
    except PermissionError as error:
        cause = f"{error.strerror}. If another program has it open, close that and try again"
        raise OSError(error.errno, cause, str(target)) from None


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash or a full disk, `path` holds either its old content or the new."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        move(partial, path)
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
    """Safetensors, with `facts` as JSON in its header, and a checksum of both."""
    plain = {name: np.array(array, order="C") for name, array in arrays.items()}
    facts = json.loads(json.dumps({"format": FORMAT, **facts}))
    facts["checksum"] = _checksum(plain, facts)
    return safetensors.numpy.save(plain, {"idvrl": json.dumps(facts)})


def _checksum(arrays: Arrays, facts: dict[str, Any]) -> int:
    found = zlib.crc32(json.dumps(facts).encode())
    for name in sorted(arrays):
        found = zlib.crc32(arrays[name].tobytes(), zlib.crc32(name.encode(), found))
    return found


def unpack(data: bytes, source: Path) -> tuple[Arrays, dict[str, Any]]:
    try:
        arrays = safetensors.numpy.load(data)
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        facts = json.loads(header["__metadata__"]["idvrl"])
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise InputError(f"{source}: the file is damaged ({error})") from None
    checksum = _checked(facts, source).pop("checksum", None)  # Older releases wrote none.
    if checksum is not None and checksum != _checksum(arrays, facts):
        raise InputError(f"{source}: the file is damaged (its checksum is wrong)")
    return arrays, facts


def write_arrays(path: Path, arrays: Arrays, facts: dict[str, Any]) -> None:
    write_atomically(path, pack(arrays, facts))


def read_arrays(path: Path) -> tuple[Arrays, dict[str, Any]]:
    return unpack(read_bytes(path), path)
