"""The best control without feedback, as far as the learner's own refining can find it."""

import math
from dataclasses import replace

import numpy as np
import torch

from idvrl_fem.learning.first_policy import make_policy
from idvrl_fem.learning.journal import Journal
from idvrl_fem.learning.paired.refine.stage import RefineStage
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.policy.passes import make_pass
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator, bounds_of
from idvrl_fem.rollout.rollouts import roll_out, seed_for, to_numpy
from idvrl_fem.rollout.statistics import has_one_path, usual_objective
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.runtime.ranks import Ranks

_WORTHWHILE, _OF_THE_GAP = 0.003, 0.05


def mean_controls(
    simulator: Simulator, policy: Policy, settings: LearnerSettings, set_points: list[int]
) -> tuple[Floats, Floats, Floats, bool]:
    """The set-points' means, and at each step the controls' mean and their slopes in those.

    The last is whether all rollouts took one path, so that the policy is itself a schedule.
    """
    driver, seen = make_pass(policy, simulator, settings.rollouts, keep=False), []

    def noting(step: int, observation: Batch) -> Batch:
        seen.append(to_numpy(observation).reshape(settings.rollouts, -1)[:, set_points])
        return driver(step, observation)

    seed = seed_for(settings.seed, "imitate")
    done = roll_out(simulator, noting, seed, range(settings.rollouts))
    controls, centre = np.nan_to_num(done.controls), np.mean(seen, axis=(0, 1))
    causes = np.dstack([np.ones(controls.shape[:2]), np.array(seen) - centre])
    laws = np.linalg.pinv(causes, rtol=1e-6) @ controls
    return centre, laws[:, 0].clip(*bounds_of(simulator)), laws[:, 1:], has_one_path(done.costs)


def best_schedule(
    simulator: Simulator,
    teacher: Policy,
    settings: LearnerSettings,
    set_points: list[int],
    iterations: int,
    objective: float,
) -> Policy:
    """It starts from the teacher's mean controls, which are the best schedule on a linear plant.

    It is a policy that sees the time and the readings numbered `set_points`, and nothing else.
    The further it is above the teacher's `objective`, the less precisely it is sought.
    """
    centre, means, slopes, is_schedule = mean_controls(simulator, teacher, settings, set_points)
    settings = replace(settings.of_the_default_learner(), policy="fnn", time_input=True)
    policy = make_policy(simulator, settings, None).to(teacher.offset.device)
    runner = RolloutRunner(simulator, policy, settings, Ranks(), Journal(Ranks()))
    stage, law, count = RefineStage(runner), runner.path, len(set_points)
    law.keep_gains(count)
    stage.begin(means)
    if count:
        # The model still sees the readings' components. The set-points go in front of them.
        size = float(law.projection[set_points].norm(dim=1).max()) or 1.0
        law.projection[:, count:] = law.projection[:, :-count].clone()
        law.projection[:, :count], law.centre[set_points] = 0, torch.tensor(centre).to(law.centre)
        law.projection[set_points, range(count)] = size
        law.gains[:] = torch.tensor(slopes[law.knots.long().cpu()].mT / size)
        stage.reopen()
    for _ in range(0 if is_schedule and teacher.time_input else iterations):
        stage.iterate()
        gap = 1 - objective / (usual_objective(stage.state.validation) or math.inf)
        worthwhile = max(_WORTHWHILE, _OF_THE_GAP * gap)
        if len(gains := stage.state.gains) > 1 and gains[-2:].sum() < worthwhile:
            break
    return policy
