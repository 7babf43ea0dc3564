"""The choice of how a policy runs through a batch of rollouts."""

from idvrl_fem.policy.compiled_pass import CompiledPass
from idvrl_fem.policy.networks import Cnn, Fnn, NoNetwork, Rnn
from idvrl_fem.policy.policy import Policy
from idvrl_fem.policy.torch_pass import TorchPass
from idvrl_fem.rollout.protocols import Simulator, takes_tensors

Pass = CompiledPass | TorchPass


def make_pass(policy: Policy, simulator: Simulator, rollouts: int, keep: bool) -> Pass:
    on_cpu = policy.mean.device.type == "cpu" and not takes_tensors(simulator)
    kind = (
        CompiledPass if on_cpu and type(policy.network) in (Fnn, Cnn, Rnn, NoNetwork) else TorchPass
    )
    return kind(policy, simulator, rollouts, keep)
