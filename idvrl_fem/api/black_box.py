"""Train a controller for the user's own simulator."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from idvrl_fem.jobs import resuming
from idvrl_fem.jobs.destination import destination_of
from idvrl_fem.jobs.devices import CPU, gpu_for
from idvrl_fem.jobs.job import job
from idvrl_fem.jobs.own_network import require_module, tell_of
from idvrl_fem.jobs.provenance import provenance
from idvrl_fem.jobs.setups import Setup
from idvrl_fem.jobs.training_loop import Callback, train_to_the_end
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.model.settings import Training
from idvrl_fem.reporting.results import Run
from idvrl_fem.rollout.protocols import Simulator, poles_of, rho_of
from idvrl_fem.runs.default_folder import distance_to_run
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_memory, learner_bytes
from idvrl_fem.runtime.ranks import joined_ranks
from idvrl_fem.runtime.threads import torch_threads_for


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
    name = type(simulator).__name__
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
