"""What the benchmarks share."""

import importlib
import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from idvrl_fem import Mesh, Problem
from idvrl_fem.jobs.devices import placed_simulator
from idvrl_fem.jobs.plants import build_plant, with_settings
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.learning.trainer import Trainer, make_trainer
from idvrl_fem.model.remesh import remesh
from idvrl_fem.runtime.ranks import Ranks
from idvrl_fem.runtime.threads import one_thread_pool

RUNS = Path("runs/benchmarks")
FIGURES = Path("docs/figures")


def built_in(name: str) -> Problem:
    return importlib.import_module(f"problems.{name}").problem


def trainer_for(
    problem: Problem, mesh: Mesh | None = None, resolution: int | None = None, **settings: Any
) -> Trainer:
    problem = with_settings(remesh(problem, mesh, resolution), settings)
    simulator, _ = placed_simulator(build_plant(problem), problem.training, None, Ranks())
    return make_trainer(simulator, problem.training.part(LearnerSettings), Ranks())


def polishing(trainer: Any) -> Trainer:
    """Most iterations of a run are of polishing, so those are the ones to time."""
    with one_thread_pool():
        while not trainer.is_polishing:
            trainer.step()
    return trainer


def side_by_side(
    jobs: dict[str, Callable[[], object]], rounds: int, repeats: int = 1
) -> dict[str, float]:
    """Median seconds of each job. They take turns, so that a busy machine slows them alike."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            started = time.perf_counter()
            for _ in range(repeats):
                job()
            seconds[name].append((time.perf_counter() - started) / repeats)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_own_process(row: Callable[[Any], list[str]], case: object) -> list[str]:
    """So that the peak of memory is this case's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(row, case).result()
