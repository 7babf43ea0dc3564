"""What every job runs in. The caller's settings are as before when it ends."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch

from idvrl_fem.jobs.devices import plain_memory_errors
from idvrl_fem.reporting.messages import Messages
from idvrl_fem.runtime.log import listening
from idvrl_fem.runtime.signals import termination_as_interrupt


@contextmanager
def job(
    threads: AbstractContextManager[None], verbose: bool, warn: bool = True
) -> Iterator[Messages]:
    messages = Messages(verbose, warn)
    with (
        termination_as_interrupt(),
        listening(messages.tell),
        threads,
        plain_memory_errors(),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        yield messages
