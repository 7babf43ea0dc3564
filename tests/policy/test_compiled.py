import numpy as np
import pytest

from idvrl_fem.policy.compiled_pass import CompiledPass
from idvrl_fem.policy.torch_pass import TorchPass
from idvrl_fem.rollout.rollouts import roll_out
from tests.learning.trainers import NETWORKS, gradient_of, stirred


@pytest.mark.parametrize("case", NETWORKS)
def test_compiled_networks_equal_torch_in_value_and_gradient(case):
    trainer, found = stirred(NETWORKS[case]()), []
    count = trainer.settings.rollouts
    shape = trainer.simulator.steps, count, len(trainer.simulator.gram)
    for kind in (CompiledPass, TorchPass):
        controller = kind(trainer.policy, trainer.simulator, count, keep=True)
        controller.exploration = np.random.default_rng(0).normal(size=shape).astype(np.float32)
        batch = roll_out(trainer.simulator, controller, 0, range(count))
        trainer.policy.zero_grad()
        controller.backward(batch.noise, np.ones(count, dtype=bool))
        found.append([batch.controls, controller.wanted(), gradient_of(trainer.policy).numpy()])
        if trainer.policy.linear is not None:
            found[-1].append(controller.components(batch.final))
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-4 * np.abs(theirs).max())
