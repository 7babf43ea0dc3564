"""The training set-up: on which simulator a policy learns, and on which it is evaluated."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn

from idvrl_fem.evaluation.evaluator import Evaluator, FieldEvaluator
from idvrl_fem.evaluation.margins.account import margins_and_steps
from idvrl_fem.evaluation.pi_loops import Loop
from idvrl_fem.evaluation.pi_tuning import tuned_loops
from idvrl_fem.evaluation.rollouts import IDLE, Case
from idvrl_fem.jobs.devices import CPU, placed_simulator
from idvrl_fem.jobs.hierarchy import MeshHierarchy, first_nodes
from idvrl_fem.jobs.movable import ProblemParts
from idvrl_fem.jobs.resolution import UNKNOWN
from idvrl_fem.jobs.schemes import watch
from idvrl_fem.learning.paired.placement.search import PlacementSearch, PlacementState
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.units import units_of
from idvrl_fem.plant.plant import Plant
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator, name_of
from idvrl_fem.rollout.rollouts import seed_for
from idvrl_fem.runs import problem_store
from idvrl_fem.runtime.log import Log, unheard
from idvrl_fem.runtime.progress import doing
from idvrl_fem.runtime.ranks import Ranks
from idvrl_fem.simulation.simulator import FieldSimulator

_log = Log(__name__)
_CLOSE_ENOUGH, _LEAST_GAIN = 0.02, 0.01


class Drifts(Exception):
    """On a short task, a regulator may learn to tell the time by a mode that slowly grows."""


class Setup:
    """A simulator that serves for everything. `facts` go into each checkpoint."""

    movable: ProblemParts | None = None
    training_horizon: float = 1  # In durations.
    is_steady = False  # Whether the problem is known not to change in time.

    def __init__(self, simulator: Simulator, device: torch.device = CPU) -> None:
        self.simulator, self.device, self.facts = simulator, device, dict[str, Any]()

    def finer(self, policy: Policy) -> Simulator | None:
        """A truer simulator to go on with, if the policy needs one."""
        return None

    def follow(self, simulator: Any) -> None:
        """The trainer has gone on to this simulator."""
        self.simulator = simulator

    def settle(self, placement: PlacementSearch | None) -> dict[str, Any]:
        """Put the movable parts where they have got to. Returns what changes in the record."""
        return {}

    def plant(self) -> Plant | None:
        """The one whose fields a stored policy takes."""
        return None

    def evaluator(self, policy: Policy, batch: int) -> Evaluator:
        return Evaluator(self.simulator, batch)

    def watch(self, policy: Policy | None, may_restart: bool = True) -> None:
        """For terms that are too stiff."""

    def check_the_long_run(self, policy: Policy) -> None:
        """Raises `Drifts` if this settled policy should learn again, on a longer task."""

    def resolution(self, policy: Policy, figures: dict[str, Any], steps: int) -> dict[str, Any]:
        """The errors of the step and the mesh. Training took so many steps."""
        return dict(UNKNOWN)

    def tuned_loops(self, seed: int) -> list[Loop]:
        return []

    def summary(self, objective: float, idle: float) -> dict[str, Any]:
        name = name_of(self.simulator)
        return {"problem": name, "backend": None, "engine": None, "dofs": None}


class ProblemSetup(Setup):
    """`facts` has the first mesh's `nodes`, the `level` of refinement, and the objective that was
    last `checked`.

    `training_task` makes the task to learn on from the one that is posed.
    """

    simulator: FieldSimulator

    def __init__(
        self,
        problem: Problem,
        plant: Plant,
        network: nn.Module | None,
        ranks: Ranks,
        facts: dict[str, Any],
        training_task: Callable[[Problem, Plant], Plant] = lambda problem, plant: plant,
        may_move: bool = False,
        may_prolong: bool = False,
    ) -> None:
        self.facts = {"level": 0, "checked": None, "nodes": first_nodes(plant, bool(facts))} | facts
        self._training_task = training_task
        self._placement: PlacementState | None = None
        self._may_prolong = may_prolong and problem.is_regulator
        self.is_steady, self._units = not problem.varies_in_time, units_of(problem)
        self._may_move = may_move and problem.has_movable_parts
        place = partial(
            placed_simulator, settings=problem.resolved_training, network=network, ranks=ranks
        )
        self._meshes = MeshHierarchy(
            problem, plant, place, self.facts["level"], self.facts["nodes"]
        )
        self._pose_task()

    def _pose_task(self) -> None:
        meshes, own, task_of = self._meshes, self._meshes.simulator, self._training_task
        task, self.device = task_of(meshes.coarse or meshes.problem, own.plant), meshes.device
        self.simulator = own if task is own.plant else own.with_parts_of(task)
        self.training_horizon = task.steps / own.plant.steps
        if self._may_move:
            self.movable = ProblemParts(
                meshes.problem, self.simulator, lambda it: task_of(it, meshes.plant_for(it))
            )

    def settle(self, placement: PlacementSearch | None) -> dict[str, Any]:
        if placement is None or self.movable is None:
            return {}
        if self._placement is None:
            self._placement = placement.state
            self._meshes.change_to(self.movable.problem_at(placement.state.path[-1]))
        return {"problem": problem_store.describe(self._meshes.problem)}

    def plant(self) -> Plant:
        """While parts move, only the plant that it learns on has their readings."""
        is_moving = self.movable and self._placement is None
        return self.simulator.plant if is_moving else self._meshes.plant

    def evaluator(self, policy: Policy, batch: int) -> FieldEvaluator:
        return self._meshes.evaluator(policy, batch)

    def finer(self, policy: Policy) -> Simulator | None:
        """While the coarse plant is wrong about the policy, and refining it pays."""
        meshes, before = self._meshes, self.facts["checked"]
        if meshes.coarse is None:
            return None
        with doing("Checking the coarser mesh"):
            seed = seed_for(meshes.problem.training.seed, "check")
            objective, miss, error = meshes.coarse_error(policy, seed)
        _log.info(
            "Under this policy, the coarser mesh is off by %+.1f%% ± %.1f%%.",
            *(100 * miss, 100 * error),
        )
        is_futile = before is not None and objective > before - _LEAST_GAIN * abs(before)
        if abs(miss) < _CLOSE_ENOUGH + error or is_futile:
            return None
        meshes.refine()
        checked = objective if math.isfinite(objective) else None
        self.facts |= {"level": meshes.level, "checked": checked}
        self._pose_task()
        return self.simulator

    def watch(self, policy: Policy | None, may_restart: bool = True) -> None:
        watch(self.simulator, IDLE if policy is None else Case.of(policy), may_restart)

    def check_the_long_run(self, policy: Policy) -> None:
        if self._may_prolong and policy.law_remembers and self.training_horizon == 1:
            with unheard():
                margins = margins_and_steps(self.simulator, policy, [])[0]
            if margins and not margins["stable"]:
                raise Drifts

    def resolution(self, policy: Policy, figures: dict[str, Any], steps: int) -> dict[str, Any]:
        return self._meshes.resolution(policy, (figures["coarse"] or {}).get("error"), steps)

    def tuned_loops(self, seed: int) -> list[Loop]:
        with doing("Tuning PI loops, for comparison"):
            return tuned_loops(self.simulator, seed)

    def summary(self, objective: float, idle: float) -> dict[str, Any]:
        parts, state = self.movable, self._placement
        placement = state and parts and parts.account(state, objective, idle)
        return self._meshes.summary() | {"placement": placement, "units": self._units}
