"""Train a controller for the user's own simulator."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from idvrl_fem.jobs import resuming
from idvrl_fem.jobs.destination import destination_of
from idvrl_fem.jobs.devices import CPU, gpu_for
from idvrl_fem.jobs.finishing import finish
from idvrl_fem.jobs.job import job
from idvrl_fem.jobs.own_network import require_module, tell_of
from idvrl_fem.jobs.provenance import provenance
from idvrl_fem.jobs.setups import Setup
from idvrl_fem.jobs.training_loop import Callback, train_to_the_end
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.model.settings import Training
from idvrl_fem.reporting.results import Run
from idvrl_fem.rollout.protocols import Simulator, name_of, poles_of, rho_of
from idvrl_fem.runs import folder
from idvrl_fem.runs.claim import claimed
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runs.default_folder import distance_to_run, folder_for
from idvrl_fem.runs.run import doubts_about, result_file, summary_so_far
from idvrl_fem.runs.storage import write_json
from idvrl_fem.runs.trained_policy import restore_policy
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_memory, learner_bytes
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.ranks import joined_ranks
from idvrl_fem.runtime.threads import torch_threads_for

_log = Log(__name__)


def train_black_box(
    simulator: Simulator,
    out: str | Path | None = None,
    *,
    network: nn.Module | None = None,
    resume: bool = False,
    overwrite: bool = False,
    plots: bool = True,
    verbose: bool = True,
    callback: Callback | None = None,
    **settings: Any,
) -> Run:
    """Like `train`, for any object that meets the `Simulator` protocol.

    The run's policy maps the simulator's observations to controls.
    """
    require_module(network)
    name = name_of(simulator)
    distance = distance_to_run(name, None, settings.get("seed"))

    def resumed(record: dict[str, Any]) -> tuple[dict[str, Any], Training]:
        if record.get("problem") is not None:
            raise InputError(
                f"{destination.path} holds a run of a problem, not of your own simulator"
            )
        return record, resuming.resumed_settings(destination, record, settings)

    with (
        joined_ranks() as ranks,
        job(torch_threads_for(network), verbose and ranks.leads, ranks.leads) as messages,
        destination_of(out, name, distance, resume, overwrite, ranks) as destination,
    ):
        if found := destination.resumed(resumed):
            record, training = found
        else:
            training = Training(**settings)
            record = provenance(training) | {"simulator": name}
        record |= {"problem": None, "training": training.model_dump(mode="json")}
        _check(simulator, training.rollouts, ranks.size)
        if network is not None:
            tell_of(network, training.part(LearnerSettings), bool(poles_of(simulator)), bool(found))
        device = gpu_for(training.device, worthwhile=network is not None) or CPU
        train_to_the_end(
            lambda _: Setup(simulator, device),
            network,
            training.part(LearnerSettings),
            record,
            None,
            destination,
            plots,
            messages,
            callback,
        )
    return Run(destination.path)


def evaluate_on(
    simulator: Simulator,
    run: Run,
    out: str | Path | None,
    network: nn.Module | None,
    overwrite: bool,
    plots: bool,
    verbose: bool,
    seed: int | None = None,
) -> Run:
    policy, saved, _ = restore_policy(result_file(run, folder.POLICY), network)
    training, name = Training(**run._record["training"]), name_of(simulator)
    training = training if seed is None else training.replace(seed=seed)
    _check(simulator, training.rollouts, 1)
    own, theirs = (tuple(policy.mean.shape), len(policy.offset)), simulator.observation_shape
    if own != (tuple(theirs), len(simulator.gram)):
        raise InputError(
            f"the policy takes observations shaped {own[0]} to {own[1]} controls, and this "
            f"simulator has {tuple(theirs)} and {len(simulator.gram)}"
        )
    distance = distance_to_run(name, None, seed, True)

    def is_replaceable(path: Path) -> Any:
        return None if path.resolve() == run.path.resolve() else distance(path)

    with (
        job(torch_threads_for(network), verbose) as messages,
        folder_for(out, f"{name}-evaluation", is_replaceable if overwrite else None) as path,
        claimed(path, set()) as claim,
    ):
        if not overwrite:
            claim.refuse_if_taken("Give --overwrite or another --out")
        if not (before := summary_so_far(run)):
            _log.warning("%s", *doubts_about(run))
        aside = claim.cleared_aside()
        record = {"simulator": name, "problem": None, "training": training.model_dump(mode="json")}
        write_json(aside / folder.RECORD, provenance(training) | record)
        finish(
            *(aside, claim.commit, Setup(simulator), policy),
            *(training.part(LearnerSettings), Curve.stored(saved)),
            outcome=None,
            stages=before.get("stages", []),
            seconds_per_iteration=before.get("seconds_per_iteration"),
            divergence=before.get("divergence"),
            batch=training.rollouts,
            plots=plots,
            messages=messages,
        )
    return Run(path)


def from_gymnasium(make: Callable[[], Any], *, steps: int | None = None) -> Simulator:
    """A simulator for `train_black_box`, whose objective is minus the mean return.

    `make()` returns a new environment with continuous actions. `steps` is the most that an episode
    takes, by default its time limit. One that ends early costs nothing more.
    """
    from idvrl_fem.rollout.environments import Environments

    return Environments(make, steps)


def _check(simulator: Simulator, rollouts: int, ranks: int) -> None:
    needed = [*Simulator.__annotations__, "reset", "step"]
    if missing := [name for name in needed if not hasattr(simulator, name)]:
        raise InputError(f"the simulator lacks {', '.join(missing)}: see idvrl_fem.Simulator")
    if not (simulator.steps >= 1 and simulator.time_step > 0 and rho_of(simulator) > 0):
        raise InputError("the simulator's steps, time_step and rho must be positive")
    for name in ("gram", "bounds"):
        if isinstance(value := getattr(simulator, name, None), Tensor) and not value.is_cpu:
            raise InputError(f"the simulator's {name} must be on the CPU. Its batches need not be")
    if np.shape(simulator.gram) != (np.size(simulator.gram) ** 0.5,) * 2:
        raise InputError("the simulator's gram must be a square matrix, one row for each actuator")
    readings = math.prod(simulator.observation_shape)
    need = learner_bytes(simulator.steps, rollouts, ranks, readings, len(simulator.gram))
    check_memory(need, f"{rollouts:,} rollouts", "use fewer")
