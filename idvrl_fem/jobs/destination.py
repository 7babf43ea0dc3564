"""Where a training writes, and what it may do to a run that is there."""

import os
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from idvrl_fem.runs import folder
from idvrl_fem.runs.claim import Claim, claimed
from idvrl_fem.runs.default_folder import Distance, folder_for
from idvrl_fem.runs.storage import parse_json, read_bytes, read_json
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.ranks import Ranks

_Resumed = TypeVar("_Resumed")


@dataclass
class Destination:
    """Only the leading rank touches the folder. `source` holds the state to go on from, if any."""

    claim: Claim
    ranks: Ranks
    source: Path | None = None

    @property
    def path(self) -> Path:
        return self.claim.path

    def earlier(self, name: str) -> bytes | None:
        """A file of the run to resume, if it is there."""
        path = self.source and self.source / name
        content = b"." + read_bytes(path) if path and self.ranks.leads and path.is_file() else b""
        content = self.ranks.from_leader(content)
        return content[1:] if content else None

    def resumed(self, read: Callable[[dict[str, Any]], _Resumed]) -> _Resumed | None:
        """What `read` makes of the record. A training stopped aside comes first, if it fits."""
        if self.source is None:
            return None
        self.source = self.claim.aside
        if self.earlier(folder.CHECKPOINT) is not None:
            try:
                return read(self._record())
            except InputError:
                if not self.ranks.from_leader(b"." * self.claim.holds_results):
                    raise
        self.source = self.path
        return None if self.earlier(folder.RECORD) is None else read(self._record())

    def _record(self) -> dict[str, Any]:
        return parse_json(self.earlier(folder.RECORD) or b"", self.path / folder.RECORD)

    def begin(self) -> Path:
        """The folder for the checkpoints. A finished run stays as it is, until another one is."""
        claim = self.claim
        claim.cleared_aside(folder.STATE if self.source == claim.aside else ())
        if claim.holds_results or self.source == claim.aside:
            return claim.aside
        for name in folder.STATE[::-1] if self.source is None else ():
            (self.path / name).unlink(missing_ok=True)
        return self.path

    def end(self, state: Path, has_diverged: bool) -> Path:
        """Put the results in place. Returns where they are."""
        if has_diverged and self._holds_a_good_run():
            return self.claim.set_apart("diverged")
        return self.claim.commit(folder.STATE if state == self.path else ())

    def _holds_a_good_run(self) -> bool:
        try:
            return not read_json(self.path / folder.SUMMARY).get("divergence")
        except InputError:
            return False


@contextmanager
def destination_of(
    out: str | Path | None,
    name: str,
    distance: Distance,
    resume: bool,
    overwrite: bool,
    ranks: Ranks,
    inputs: Collection[Path] = (),
) -> Iterator[Destination]:
    if resume and overwrite:
        raise InputError("give only one of --resume and --overwrite")
    with ExitStack() as stack:
        claim = Claim(Path())
        if ranks.leads:
            path = stack.enter_context(
                folder_for(out, name, distance if resume or overwrite else None)
            )
            claim = stack.enter_context(claimed(path, inputs))
            if not (resume or overwrite):
                claim.refuse_if_taken("Give --resume, --overwrite or another --out")
            if resume and not (path / folder.RECORD).exists():
                # A run killed before its record was written has nothing but perhaps its mesh.
                claim.refuse_if_taken(
                    f"It has no {folder.RECORD} to resume", folder.MESH, *folder.OF_RUNS
                )
        shared = Path(os.fsdecode(ranks.from_leader(os.fsencode(claim.path))))
        yield Destination(
            claim if ranks.leads else Claim(shared), ranks, shared if resume else None
        )
