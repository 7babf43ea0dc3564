"""Run a reader in a process of its own. A damaged file can make a library crash or never return.

python -m idvrl_fem.mesh.formats.isolated READER FILE RESULT
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.mesh.formats.calling import read_here
from idvrl_fem.mesh.raw import Block, RawMesh
from idvrl_fem.mesh.source import Source, load
from idvrl_fem.runtime.children import run_module
from idvrl_fem.runtime.errors import InputError

_MEMORY = 10 * 2**30
_DAMAGED = "the file is damaged ({}). Export it again"


def _processor_seconds(source: Source) -> int:
    """Ten, and one for each megabyte. XDMF keeps its arrays in other files."""
    beside = source.path.parent.glob("*.[hb][5di]*") if source.suffix in (".xdmf", ".xmf") else ()
    named = [path for path in beside if path.name.encode(errors="replace") in source.data]
    return 10 + (len(source.data) + sum(path.stat().st_size for path in named)) // 2**20


def read(reader: str, source: Source) -> RawMesh:
    with tempfile.TemporaryDirectory() as scratch:
        result = Path(scratch, "result.npz")
        arguments = [reader, str(source.path.absolute()), str(result)]
        failure = run_module(__name__, arguments, timeout=30 * _processor_seconds(source))
        if failure is not None:
            raise InputError(_DAMAGED.format(f"its reader {failure}"))
        with np.load(result, allow_pickle=False) as stored:
            facts = json.loads(stored["facts"].item(), object_hook=lambda it: _thaw(it, stored))
    if isinstance(facts, str):
        raise InputError(facts)
    return RawMesh(**facts | {"blocks": [Block(**block) for block in facts["blocks"]]})


def _thaw(item: dict[str, Any], stored: Any) -> Any:
    return stored[item[""]] if "" in item else item  # No group has an empty name.


def _save(result: Path, outcome: RawMesh | str) -> None:
    arrays: dict[str, Any] = {}

    def freeze(item: Any) -> Any:
        if not isinstance(item, np.ndarray):
            return vars(item)
        arrays[key := str(len(arrays))] = item
        return {"": key}

    facts = json.dumps(outcome, default=freeze)
    np.savez(result, facts=facts, **arrays)


def _limit_this_process(seconds: int) -> None:
    with contextlib.suppress(ImportError):  # Windows has no such limits.
        import resource

        for limit, value in (("CORE", 0), ("CPU", seconds), ("DATA", _MEMORY)):
            with contextlib.suppress(ValueError, OSError):  # It is lower already.
                resource.setrlimit(getattr(resource, f"RLIMIT_{limit}"), (value, value))


def _main(reader: str, path: str, result: str) -> None:
    source = load(Path(path))
    _limit_this_process(_processor_seconds(source))
    outcome: RawMesh | str
    try:
        outcome = read_here(reader, source)
    except InputError as error:
        outcome = str(error)
    except ImportError as error:
        outcome = f"the library that reads this format cannot be imported: {error}"
    except (Exception, SystemExit) as error:  # The libraries fail in every possible way.
        outcome = _DAMAGED.format(str(error)[:200] or type(error).__name__)
    _save(Path(result), outcome)


if __name__ == "__main__":
    _main(*sys.argv[1:])
