"""Open a run folder."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from idvrl_fem.model.problem import Problem
from idvrl_fem.runs import folder, problem_store
from idvrl_fem.runs.storage import read_arrays, read_json
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError

if TYPE_CHECKING:
    from torch import nn

    from idvrl_fem.runs.trained_policy import TrainedPolicy


class StoredRun:
    """A run folder's records. `Run` adds its fields and pictures."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @property
    def _record(self) -> dict[str, Any]:
        return read_json(result_file(self, folder.RECORD))

    @property
    def summary(self) -> dict[str, Any]:
        return read_json(result_file(self, folder.SUMMARY))

    @property
    def history(self) -> Floats:
        """The objective of each training iteration."""
        return read_arrays(result_file(self, folder.POLICY))[0]["history"]

    @property
    def problem(self) -> Problem:
        if self._record.get("problem") is None:
            raise InputError(
                f"{self.path}: this run trained on your own simulator, not on a problem. To "
                "evaluate it, pass that: evaluate(run, simulator=...)"
            )
        arrays, facts = read_arrays(folder.file_in(self.path, folder.MESH))
        try:
            return problem_store.restore(self._record["problem"], arrays, facts)
        except InputError as error:
            raise InputError(
                f"{self.path / folder.RECORD}: {error}. If the equation is your own, define its "
                "class first, in Python"
            ) from None


def result_file(run: StoredRun, name: str) -> Path:
    if not folder.file_in(run.path, folder.RECORD).is_file():
        raise InputError(f"{run.path}: this is not a run folder: it has no {folder.RECORD}")
    if not (path := folder.file_in(run.path, name)).is_file():
        raise InputError(f"{run.path}: there is no {name}. If the run was stopped, --resume it")
    return path


def summary_so_far(run: StoredRun) -> dict[str, Any]:
    """Empty if the run is not finished."""
    return run.summary if folder.file_in(run.path, folder.SUMMARY).is_file() else {}


def doubts_about(run: StoredRun) -> list[str]:
    """Why its policy may not be what was wanted."""
    if not (summary := summary_so_far(run)):
        return [
            f"the training was stopped after iteration {len(run.history)}, and is not finished. Go "
            "on with --resume"
        ]
    diverged = [f"the training diverged: {summary['divergence']}"] * bool(summary["divergence"])
    return [*diverged, *summary["warnings"]]


def load_policy(
    run: StoredRun | str | Path, *, network: "nn.Module | None" = None
) -> "TrainedPolicy":
    """The run's policy, as a torch module from field to control.

    If it was trained with your own `network`, pass an instance of that: it receives the weights.
    """
    from idvrl_fem.runs.trained_policy import TrainedPolicy, restore_policy

    path = result_file(run if isinstance(run, StoredRun) else StoredRun(run), folder.POLICY)
    policy, arrays, facts = restore_policy(path, network)
    trained = TrainedPolicy(policy, arrays, facts)
    return trained if network is not None else trained.requires_grad_(False)
