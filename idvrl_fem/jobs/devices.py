"""Choose between the CPU and a GPU."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from idvrl_fem.learning.first_policy import make_policy
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.model.settings import Training
from idvrl_fem.plant.plant import Plant
from idvrl_fem.policy.passes import make_pass
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.ranks import Ranks
from idvrl_fem.runtime.threads import allowed_threads
from idvrl_fem.simulation.simulator import FieldSimulator

_log = Log(__name__)
CPU = torch.device("cpu")
# Below this, a step is a few small products, and launching them would keep a GPU idle.
_NODES_FOR_GPU = 20_000
_TIMED_STEPS = 4
_NO_MEMORY = re.compile(r"out of memory|ALLOC_FAILED|can't allocate memory")


class TorchMemoryError(MemoryError, torch.OutOfMemoryError):
    """Callers may catch either."""


@contextmanager
def plain_memory_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not (isinstance(error, torch.OutOfMemoryError) or _NO_MEMORY.search(str(error))):
            raise
        is_cpu = "CPUAllocator" in str(error)
        raise TorchMemoryError(
            f"the {'machine' if is_cpu else 'GPU'} ran out of memory. Use fewer --rollouts or a "
            f"coarser mesh{'' if is_cpu else ', or --device cpu'}. What was saved before is intact"
        ) from error


def gpu_for(wanted: str, worthwhile: bool) -> torch.device | None:
    if wanted == "cpu" or (wanted == "auto" and not (worthwhile and torch.cuda.is_available())):
        return None
    if not torch.cuda.is_available():
        raise InputError("--device cuda: torch finds no CUDA device here. Use --device cpu")
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())


def simulator_on(plant: Plant, gpu: torch.device | None) -> FieldSimulator:
    return FieldSimulator(plant, "host" if gpu is None else str(gpu), allowed_threads())


def placed_simulator(
    plant: Plant, settings: Training, network: nn.Module | None, ranks: Ranks
) -> tuple[FieldSimulator, torch.device]:
    """With "auto", whichever is faster. torch's sparse solves can make a GPU the slower one."""
    worthwhile = network is not None or len(plant.display.nodes) >= _NODES_FOR_GPU
    gpu = gpu_for(settings.device, worthwhile)
    if gpu is None or settings.device != "auto":
        return simulator_on(plant, gpu), gpu or CPU

    count, on_cpu = len(ranks.share(settings.rollouts)), simulator_on(plant, None)
    seconds = [seconds_per_step(on_cpu, CPU, settings, network, count), float("inf")]
    try:
        with plain_memory_errors():
            on_gpu = simulator_on(plant, gpu)
            seconds[1] = seconds_per_step(on_gpu, gpu, settings, network, count)
    except MemoryError:
        _log.info("The job does not fit on the GPU.")
    cpu_time, gpu_time = (ranks.total(torch.tensor(seconds)) / ranks.size).tolist()
    _log.info("A step takes %.3g s on the CPU, and %.3g s on the GPU.", cpu_time, gpu_time)
    return (on_gpu, gpu) if gpu_time < cpu_time else (on_cpu, CPU)


def seconds_per_step(
    simulator: FieldSimulator,
    device: torch.device,
    settings: Training,
    network: nn.Module | None,
    rollouts: int,
) -> float:
    """The least of a few, since the first also compiles and allocates."""
    policy = make_policy(simulator, settings.part(LearnerSettings), network).to(device)
    controller, times = make_pass(policy, simulator, rollouts, keep=False), []
    for _ in range(_TIMED_STEPS):
        observation = simulator.reset(0, range(rollouts))
        simulator.backend.to_numpy(observation[:1])  # A GPU works behind our back until we ask.
        started = time.perf_counter()
        simulator.backend.to_numpy(simulator.step(controller(0, observation))[2])
        times.append(time.perf_counter() - started)
    return min(times)
