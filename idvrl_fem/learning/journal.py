"""What each stage of a learner gained and cost, and what the learner decided."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from idvrl_fem.rollout.rollouts import counting_steps
from idvrl_fem.runtime.ranks import Ranks


@dataclass(frozen=True)
class Outcome:
    """`recent_gain` is the share of the objective that the last of training took off.

    `starts` has the objectives of independent starts, and they `agree` if two found the best.
    If it `was_searching`, more were to come.
    """

    recent_gain: float = 0.0
    starts: Sequence[float] = ()
    agree: bool = False
    was_searching: bool = False


class Journal:
    """`facts` are plain data for a checkpoint, from which a resumed run goes on.

    A stage's `objective` is the best that had been validated by its end, or None if infinite.
    """

    def __init__(self, ranks: Ranks, facts: dict[str, Any] | None = None) -> None:
        self.facts: dict[str, Any] = {"stages": [], "decisions": [], "iteration": 0} | (facts or {})
        self._ranks, self._steps, self._since = ranks, list[int](), time.perf_counter()

    @property
    def stages(self) -> list[dict[str, Any]]:
        return list(self.facts["stages"])

    @property
    def text(self) -> str:
        return "".join(f"{line}\n" for line in self.facts["decisions"])

    def note(self, decision: str) -> None:
        stage = self.stages[-1]["name"] if self.stages else ""
        self.facts["decisions"].append(f"{self.facts['iteration']:>5}  {stage:<9}  {decision}")

    def enter(self, name: str) -> None:
        """What is simulated from now on counts for this stage."""
        if not self.stages or self.stages[-1]["name"] != name:
            self._charge()
            objective = self.stages[-1]["objective"] if self.stages else None
            stage = {"name": name, "objective": objective, "simulated_steps": 0, "seconds": 0.0}
            self.facts["stages"].append(stage)

    def reach(self, objective: float) -> None:
        if self.stages:
            self.stages[-1]["objective"] = objective if math.isfinite(objective) else None

    @contextmanager
    def running(self, iteration: int) -> Iterator[None]:
        self.facts["iteration"], self._since = iteration, time.perf_counter()
        with counting_steps(self._steps):
            yield
        self._charge()

    def _charge(self) -> None:
        if self.stages:
            stage, now = self.stages[-1], time.perf_counter()
            stage["simulated_steps"] += int(self._ranks.total(torch.tensor(sum(self._steps))))
            stage["seconds"] += now - self._since
            self._steps.clear()
            self._since = now
