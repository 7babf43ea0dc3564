"""Run a trainer to its end, with checkpoints, and survive being stopped."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from idvrl_fem.jobs.finishing import finish
from idvrl_fem.jobs.setups import Setup
from idvrl_fem.learning.journal import Journal, Outcome
from idvrl_fem.learning.paired.placement.search import PlacementSearch
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.learning.trainer import checkpoint_of, make_trainer
from idvrl_fem.policy.policy import Policy
from idvrl_fem.reporting.messages import Messages
from idvrl_fem.rollout.protocols import Simulator
from idvrl_fem.runs import folder
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runs.storage import read_bytes, unpack, write_arrays, write_atomically, write_json
from idvrl_fem.runs.trained_policy import save_policy
from idvrl_fem.runtime.arrays import Arrays
from idvrl_fem.runtime.errors import DivergenceError, InputError
from idvrl_fem.runtime.progress import doing
from idvrl_fem.runtime.ranks import Ranks

_log = logging.getLogger(__name__)
# After these, a run that has turned out stiff begins again. Later it only gets a warning.
_WATCHED_ITERATIONS = (1, 2, 4, 8, 16, 32)
# It gets each iteration's number and objective, and returns True to end the training.
Callback = Callable[[int, float], object]


@dataclass(frozen=True)
class Destination:
    """Where a job writes, and what it may do to a run that is there."""

    path: Path
    resume: bool
    overwrite: bool
    ranks: Ranks

    def __post_init__(self) -> None:
        if self.resume and self.overwrite:
            raise InputError("give only one of --resume and --overwrite")
        if self.ranks.leads and not (self.resume or self.overwrite):
            folder.refuse_if_taken(self.path, "Give --resume, --overwrite or another --out")
        if self.ranks.leads and self.resume and not (self.path / folder.RECORD).exists():
            # A run killed before its record was written has nothing but perhaps its mesh.
            folder.refuse_if_taken(self.path, f"It has no {folder.RECORD} to resume", folder.MESH)

    def earlier(self, name: str) -> bytes:
        """A file of the run to resume, from the leader. Empty if there is none."""
        wanted = self.resume and self.ranks.leads and (self.path / name).is_file()
        return self.ranks.from_leader(read_bytes(self.path / name) if wanted else b"")


def train_to_the_end(
    setup_for: Callable[[dict[str, Any]], Setup],
    network: nn.Module | None,
    settings: LearnerSettings,
    record: dict[str, Any],
    mesh: tuple[Arrays, dict[str, Any]] | None,
    destination: Destination,
    plots: bool,
    messages: Messages,
    callback: Callback | None = None,
) -> None:
    """`setup_for` takes what the set-up noted in the checkpoint."""
    out, ranks = destination.path, destination.ranks
    checkpoint = None
    facts: dict[str, Any] = {"seconds": 0.0}
    if saved := destination.earlier(folder.CHECKPOINT):
        arrays, facts = unpack(saved, out / folder.CHECKPOINT)
        checkpoint = {name: torch.tensor(arrays[name]) for name in arrays}
        if settings.iterations is not None and len(arrays["history"]) > settings.iterations:
            raise InputError(f"{out} has already run {len(arrays['history'])} iterations")
        _log.info("Resuming after iteration %d.", len(arrays["history"]))
    elif destination.earlier(folder.POLICY):
        raise InputError(f"{out} has a policy but no {folder.CHECKPOINT}, so it cannot be resumed")
    with doing("Setting up"):
        setup, seconds = setup_for(facts.get("grounds", {})), facts["seconds"]
        if checkpoint is None:
            setup.watch(None)
    if checkpoint is None:
        _log.info("Probing for the scales of the controls and the readings.")

    def finer(policy: Policy, placement: PlacementSearch | None) -> Simulator | None:
        setup.settle(placement)
        return setup.finer(policy)

    journal = Journal(ranks, facts.get("journal"))
    with journal.running(0 if checkpoint is None else len(checkpoint["history"])):
        trainer = make_trainer(
            *(setup.simulator, settings, ranks, network, setup.device),
            *(checkpoint, setup.movable, finer, journal),
        )
    setup.follow(trainer.simulator)
    policy, curve = trainer.policy, Curve(trainer.history, trainer.standing)

    def save() -> None:
        if ranks.leads:
            arrays = {name: value.cpu().numpy() for name, value in checkpoint_of(trainer).items()}
            noted = {"seconds": seconds, "grounds": setup.facts, "journal": journal.facts}
            write_arrays(out / folder.CHECKPOINT, arrays, noted)
            write_atomically(out / folder.DECISIONS, journal.text.encode())
            period = float(trainer.simulator.time_step)
            with trainer.at_its_best():
                save_policy(out / folder.POLICY, policy, curve, period, setup.plant())

    with ExitStack() as stack:
        if ranks.leads:
            stack.enter_context(folder.claimed(out))
            if not (destination.resume or destination.overwrite):
                folder.refuse_if_taken(out, "Another job has just written there")
            folder.clear(out, results_only=destination.resume)
            if mesh is not None:
                write_arrays(out / folder.MESH, *mesh)
            write_json(out / folder.RECORD, record)
        divergence, next_save = None, 0.0
        with (
            _stop_requests() as must_stop,
            messages.progress(len(trainer.history), settings.iterations) as advance,
        ):
            while not trainer.finished and not must_stop():
                started = time.perf_counter()
                try:
                    with journal.running(len(trainer.history) + 1):
                        objective = trainer.step()
                        journal.reach((trainer.standing or trainer.history)[-1])
                except DivergenceError as error:
                    divergence = str(error)
                    if len(trainer.history) < max(_WATCHED_ITERATIONS):
                        setup.watch(policy)
                    break
                setup.follow(trainer.simulator)
                seconds += time.perf_counter() - started
                if len(trainer.history) in _WATCHED_ITERATIONS:
                    setup.watch(policy)
                advance(len(trainer.history), objective)
                if seconds >= next_save:
                    started = time.perf_counter()
                    save()
                    next_save = seconds + _pause_after(time.perf_counter() - started)
                if callback and _says_stop(callback, len(trainer.history), objective, ranks, save):
                    break
            save()
        if must_stop():
            raise KeyboardInterrupt(
                f"stopped after iteration {len(trainer.history)}. Go on with --resume --out {out}"
            )
        try:
            with journal.running(len(trainer.history)):
                outcome = trainer.conclude()
        except DivergenceError as error:
            outcome, divergence = Outcome(), str(error)
        if ranks.leads:
            write_atomically(out / folder.DECISIONS, journal.text.encode())
            write_json(
                out / folder.RECORD,
                record | setup.settle(trainer.placement),
            )
            finish(
                *(out, setup, policy, settings, curve),
                outcome=outcome,
                stages=journal.stages,
                seconds_per_iteration=seconds / len(trainer.history) if trainer.history else None,
                divergence=divergence,
                batch=len(ranks.share(settings.rollouts)),
                plots=plots,
                messages=messages,
            )
    if divergence:
        raise DivergenceError(f"{divergence}. The last good policy is in {out}")


def _says_stop(
    callback: Callback, iteration: int, objective: float, ranks: Ranks, save: Callable[[], None]
) -> bool:
    """If any rank's does. Other results, such as the count that `write` returns, mean nothing."""
    try:
        answer = callback(iteration, objective)
    except Exception:
        save()
        raise
    return bool(ranks.total(torch.tensor(int(answer is True or answer is np.True_))))


def _pause_after(saving: float) -> float:
    """The seconds until the next checkpoint. Saving is slow on a large mesh."""
    return max(2.0, 20 * saving)


@contextmanager
def _stop_requests() -> Iterator[Callable[[], bool]]:
    """Hold Ctrl-C and SIGTERM back until the iteration ends. A second one acts at once."""
    requested = threading.Event()

    def request(number: int, frame: object) -> None:
        if requested.is_set():
            raise KeyboardInterrupt
        requested.set()

    can_handle = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.signal(number, request)
        for number in (signal.SIGINT, signal.SIGTERM)
        if can_handle
    }
    try:
        yield requested.is_set
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
