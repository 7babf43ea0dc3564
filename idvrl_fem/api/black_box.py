"""Train a controller for the user's own simulator."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from idvrl_fem.jobs import resuming
from idvrl_fem.jobs.devices import CPU, gpu_for, plain_memory_errors
from idvrl_fem.jobs.provenance import provenance
from idvrl_fem.jobs.setups import Setup
from idvrl_fem.jobs.training_loop import Callback, Destination, train_to_the_end
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.model.settings import Training
from idvrl_fem.reporting.messages import Messages
from idvrl_fem.rollout.protocols import Simulator, rho_of
from idvrl_fem.runs import folder
from idvrl_fem.runs.run import Run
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
    name = type(simulator).__name__
    path = Path(out) if out is not None else folder.default_folder(name, resume or overwrite)
    with (
        joined_ranks() as ranks,
        Messages(verbose and ranks.leads, ranks.leads) as messages,
        torch_threads_for(network),
        plain_memory_errors(),
    ):
        destination = Destination(path, resume, overwrite, ranks)
        if record := resuming.earlier_record(destination):
            if record.get("problem") is not None:
                raise InputError(f"{path} holds a run of a problem, not of your own simulator")
            training = resuming.resumed_settings(destination, record, settings)
        else:
            training = Training(**settings)
            record = provenance(training)
        record |= {"problem": None, "training": training.model_dump(mode="json")}
        _check(simulator, training.rollouts, ranks.size)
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
    return Run(path)


def _check(simulator: Simulator, rollouts: int, ranks: int) -> None:
    needed = [*Simulator.__annotations__, "reset", "step"]
    if missing := [name for name in needed if not hasattr(simulator, name)]:
        raise InputError(f"the simulator lacks {', '.join(missing)}: see idvrl_fem.Simulator")
    if not (simulator.steps >= 1 and simulator.time_step > 0 and rho_of(simulator) > 0):
        raise InputError("the simulator's steps, time_step and rho must be positive")
    if np.shape(simulator.gram) != (np.size(simulator.gram) ** 0.5,) * 2:
        raise InputError("the simulator's gram must be a square matrix, one row for each actuator")
    readings = math.prod(simulator.observation_shape)
    need = learner_bytes(simulator.steps, rollouts, ranks, readings, len(simulator.gram))
    check_memory(need, f"{rollouts:,} rollouts", "use fewer")
