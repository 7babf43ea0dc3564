"""A job's cores go to our kernels. Other pools would only spin, and fight any busy process."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from threadpoolctl import threadpool_limits
from torch import nn

from idvrl_fem.runtime.progress import holding

_MANY_WEIGHTS = 500_000
_allowed: ContextVar[int | None] = ContextVar("threads", default=None)


def allowed_threads() -> int:
    """Those that the user gave torch."""
    return _allowed.get() or torch.get_num_threads()


@contextmanager
def torch_threads_for(network: nn.Module | None) -> Iterator[None]:
    """One, unless the user's own network has enough to compute in each step."""
    is_heavy = network is not None and (
        sum(part.numel() for part in network.parameters()) > _MANY_WEIGHTS
        or any(isinstance(layer, nn.Conv2d | nn.Conv3d) for layer in network.modules())
    )
    before = torch.get_num_threads()
    with holding(_allowed, allowed_threads()):
        torch.set_num_threads(before if is_heavy else 1)
        try:
            yield
        finally:
            torch.set_num_threads(before)


@contextmanager
def one_thread_pool(network: nn.Module | None = None) -> Iterator[None]:
    """BLAS's products here are tiny."""
    with threadpool_limits(limits=1, user_api="blas"), torch_threads_for(network):
        yield
