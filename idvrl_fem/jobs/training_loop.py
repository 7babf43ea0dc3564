"""Run a trainer to its end, with checkpoints, and survive being stopped."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from idvrl_fem.jobs.destination import Destination
from idvrl_fem.jobs.finishing import finish
from idvrl_fem.jobs.setups import Setup
from idvrl_fem.learning.journal import Journal, Outcome
from idvrl_fem.learning.paired.placement.search import PlacementSearch
from idvrl_fem.learning.paired.warm_start import Earlier
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.learning.trainer import checkpoint_of, make_trainer
from idvrl_fem.policy.policy import Policy
from idvrl_fem.policy.weights import TRAINED
from idvrl_fem.reporting.messages import Messages
from idvrl_fem.rollout.protocols import Simulator
from idvrl_fem.runs import folder
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runs.storage import unpack, write_arrays, write_atomically, write_json
from idvrl_fem.runs.trained_policy import save_policy
from idvrl_fem.runtime.arrays import Arrays
from idvrl_fem.runtime.errors import DivergenceError, InputError
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.progress import doing
from idvrl_fem.runtime.ranks import Ranks
from idvrl_fem.runtime.signals import stop_requests

_log = Log(__name__)
# After these, a run that has turned out stiff begins again. Later it only gets a warning.
_WATCHED_ITERATIONS = (1, 2, 4, 8, 16, 32)
_SETTLED = 0.01
# It gets each iteration's number and objective, and returns True to end the training.
Callback = Callable[[int, float], object]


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
    earlier: Earlier | None = None,
) -> None:
    """`setup_for` takes what the set-up noted in the checkpoint."""
    out, ranks = destination.path, destination.ranks
    checkpoint = None
    facts: dict[str, Any] = {"seconds": 0.0}
    if (saved := destination.earlier(folder.CHECKPOINT)) is not None:
        arrays, facts = unpack(saved, out / folder.CHECKPOINT)
        checkpoint = {name: torch.tensor(arrays[name]) for name in arrays}
        if settings.iterations is not None and len(arrays["history"]) > settings.iterations:
            raise InputError(f"{out} has already run {len(arrays['history'])} iterations")
        _log.info("Resuming after iteration %d.", len(arrays["history"]))
    elif destination.earlier(folder.POLICY) is not None:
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
            *(checkpoint, setup.movable, finer, journal, earlier),
        )
    setup.follow(trainer.simulator)
    if network is not None:
        TRAINED.add(network)
    policy, curve = trainer.policy, Curve(trainer.history, trainer.standing)

    def save() -> None:
        if ranks.leads:
            arrays = {name: value.cpu().numpy() for name, value in checkpoint_of(trainer).items()}
            noted = {"seconds": seconds, "grounds": setup.facts, "journal": journal.facts}
            write_arrays(state / folder.CHECKPOINT, arrays, noted)
            write_atomically(state / folder.DECISIONS, journal.text.encode())
            period = float(trainer.simulator.time_step)
            with trainer.at_its_best():
                save_policy(state / folder.POLICY, policy, curve, period, setup.plant())

    if ranks.leads:
        state = destination.begin()
        if mesh is not None:
            write_arrays(state / folder.MESH, *mesh)
        write_json(state / folder.RECORD, record)
    divergence, next_save = None, 0.0
    with (
        stop_requests() as must_stop,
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
    if not divergence and trainer.finished and trainer.history and outcome.recent_gain < _SETTLED:
        setup.check_the_long_run(policy)
    if ranks.leads:
        aside = destination.claim.aside
        write_atomically(aside / folder.DECISIONS, journal.text.encode())
        write_json(aside / folder.RECORD, record | setup.settle(trainer.placement))
        with _resumable(out):
            out = finish(
                *(
                    aside,
                    partial(destination.end, state, bool(divergence)),
                    setup,
                    policy,
                    settings,
                    curve,
                ),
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


@contextmanager
def _resumable(out: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"training had ended. Finish with --resume --out {out}") from None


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
