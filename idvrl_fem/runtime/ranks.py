"""Share rollouts among the processes that `torchrun` starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import distributed

from idvrl_fem.runtime import launchers
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    size: int = 1
    group: Any = None

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def share(self, rollouts: int) -> range:
        """This rank's rollouts. Pairs stay together."""
        pairs = (rollouts + 1) // 2
        if pairs < self.size:
            raise InputError(f"{self.size} ranks need at least {2 * self.size} rollouts")
        first, last = (2 * (pairs * rank // self.size) for rank in (self.rank, self.rank + 1))
        return range(first, min(last, rollouts))

    def total(self, values: torch.Tensor) -> torch.Tensor:
        if self.size == 1:
            return values
        on_cpu = values.cpu()
        try:
            distributed.all_reduce(on_cpu, group=self.group)
        except RuntimeError:
            raise ConnectionError("another rank has stopped. Launch again with --resume") from None
        return on_cpu.to(values.device)

    def gather(self, own: Floats, rollouts: int) -> Floats:
        """Join the ranks' arrays along their second axis."""
        if self.size == 1:
            return np.ascontiguousarray(own)
        share = self.share(rollouts)
        everyone = np.zeros((len(own), rollouts, *own.shape[2:]), own.dtype)
        everyone[:, share.start : share.stop] = own
        return self.total(torch.from_numpy(everyone)).numpy()

    def from_leader(self, data: bytes) -> bytes:
        """The leader's bytes, so that only it needs the run folder."""
        if self.size == 1:
            return data
        length = int(self.total(torch.tensor(len(data) if self.leads else 0)))
        buffer: Any = (
            np.frombuffer(data, np.uint8).copy() if self.leads else np.empty(length, np.uint8)
        )
        if length:
            distributed.broadcast(torch.from_numpy(buffer), src=0, group=self.group)
        return bytes(buffer)

    @torch.no_grad()
    def make_equal(self, module: torch.nn.Module) -> None:
        """Give every rank the leader's weights. Each has drawn its own first ones."""
        if self.size == 1:
            return
        tensors = [*module.parameters(), *module.buffers()]
        shapes = repr([(tensor.dtype, tensor.shape) for tensor in tensors]).encode()
        if self.total(torch.tensor(int(self.from_leader(shapes) != shapes))):
            raise InputError("the ranks' networks differ in their layers. Build the same on each")
        for tensor in tensors:
            shared = tensor.cpu().contiguous()
            distributed.broadcast(shared, src=0, group=self.group)
            tensor.copy_(shared)


@contextmanager
def joined_ranks() -> Iterator[Ranks]:
    """The ranks that the environment describes, or a single one."""
    if launchers.ranks() == 1:
        yield Ranks()
        return
    is_ours = not distributed.is_initialized()
    if is_ours:
        launchers.check_rendezvous()
        distributed.init_process_group("gloo")
    # We exchange tensors on the CPU, which a caller's own group, such as NCCL's, may not take.
    group = None if is_ours else distributed.new_group(backend="gloo")
    try:
        yield Ranks(distributed.get_rank(), distributed.get_world_size(), group)
    finally:
        distributed.destroy_process_group(group)
