"""Where a job keeps slow batches of rollouts, until it ends."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from idvrl_fem.model.problem import Problem
from idvrl_fem.runs.problem_store import describe, mesh_fingerprint
from idvrl_fem.runs.storage import read_arrays, write_arrays
from idvrl_fem.runtime.arrays import Arrays
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.progress import caching_in


class _FolderCache:
    """Only a job with the same `facts` finds what another has left."""

    def __init__(self, run: Path, facts: Any) -> None:
        self._run, self._facts = run, json.dumps(facts, sort_keys=True)

    def _path(self, key: str) -> Path:
        return self._run / f".batch-{hashlib.sha256((self._facts + key).encode()).hexdigest()[:32]}"

    def get(self, key: str) -> Arrays | None:
        try:
            return read_arrays(self._path(key))[0]
        except InputError:
            return None

    def put(self, key: str, found: Arrays) -> None:
        with suppress(OSError):  # Saving the results will say what is wrong.
            write_arrays(self._path(key), found, {})

    def clear(self) -> None:
        for path in self._run.glob(".batch-*"):
            path.unlink(missing_ok=True)


@contextmanager
def cached_rollouts(
    run: Path, problem: Problem, scheme: str | None, is_alone: bool = True
) -> Iterator[None]:
    """Ranks keep nothing. Nor do movable parts, whose batches all look alike."""
    facts = (
        describe(problem),
        mesh_fingerprint(problem.mesh),
        scheme,
        getattr(problem, "signature", ()),
    )
    cache = _FolderCache(run, facts)
    with caching_in(cache if is_alone and not problem.has_movable_parts else None):
        yield
    cache.clear()
