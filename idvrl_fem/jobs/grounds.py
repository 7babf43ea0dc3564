"""Where a policy learns and where it is judged: on which mesh, at which places, for how long."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from idvrl_fem.compute.lanes import LANES
from idvrl_fem.discretize.build import discretize, space_for
from idvrl_fem.discretize.coarse import coarsened
from idvrl_fem.discretize.coupling import shadows
from idvrl_fem.discretize.size import nodes_of
from idvrl_fem.forms.plant import plant_of
from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.jobs.devices import CPU, placed_simulator
from idvrl_fem.jobs.plants import build_plant, unheard
from idvrl_fem.jobs.schemes import implicit_if_need_be, scheme_of, watch
from idvrl_fem.jobs.sites import ProblemSites
from idvrl_fem.learning.placing import Placing, PlacingState
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.protocol import Simulator
from idvrl_fem.learning.rollouts import seed_for
from idvrl_fem.learning.team import Team
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.plant import Plant
from idvrl_fem.progress import doing
from idvrl_fem.results import problem_store
from idvrl_fem.results.bench import Bench, FieldBench
from idvrl_fem.results.rivals import Loop, tuned_loops
from idvrl_fem.results.trials import Case, Trials, mean_and_error
from idvrl_fem.simulation.simulator import FieldSimulator
from idvrl_fem.spaces.space import Space

_log = logging.getLogger(__name__)
# By dimension. A mesh is coarsened by itself if that saves the first factor, and always the second.
_COARSE_NODES, _WORTHWHILE, _LEAST_SAVING = {1: 1000, 2: 2500, 3: 3000}, 6.0, 1.5
_REFINEMENT, _CLOSE_ENOUGH, _LEAST_GAIN = 4, 0.02, 0.01


class Grounds:
    """A simulator that serves for everything. `facts` go into each checkpoint."""

    sites: ProblemSites | None = None
    practice = 1

    def __init__(self, simulator: Simulator, device: torch.device = CPU) -> None:
        self.learned_on, self.device, self.facts = simulator, device, dict[str, Any]()

    def finer(self, policy: Policy) -> Simulator | None:
        """A truer simulator to go on with, if the policy needs one."""
        return None

    def follow(self, simulator: Any) -> None:
        """The trainer has gone on to this simulator."""
        self.learned_on = simulator

    def settle(self, placing: Placing | None) -> dict[str, Any]:
        """Put the movable parts where they have got to. Returns what changes in the record."""
        return {}

    def plant(self) -> Plant | None:
        """The one whose fields a stored policy takes."""
        return None

    def bench(self, policy: Policy, batch: int) -> Bench:
        return Bench(self.learned_on, batch)

    def watch(self, policy: Policy | None, may_restart: bool = True) -> None:
        """For terms that are too stiff."""

    def tuned_loops(self, seed: int) -> list[Loop]:
        return []

    def summary(self, objective: float, idle: float) -> dict[str, Any]:
        name = type(self.learned_on).__name__
        return {"problem": name, "backend": None, "engine": None, "dofs": None}


class ProblemGrounds(Grounds):
    """`facts` has the `level` of refinement, and the objective that was last `checked`."""

    learned_on: FieldSimulator

    def __init__(
        self,
        problem: Problem,
        plant: Plant,
        network: nn.Module | None,
        team: Team,
        facts: dict[str, Any],
        practice: Callable[[Problem, Plant], Plant] = lambda problem, plant: plant,
        may_move: bool = False,
    ) -> None:
        self._problem, self._plant, self._practised = problem, plant, practice
        self.facts = {"level": 0, "checked": None} | facts
        self._placing: PlacingState | None = None
        self._space: Space | None = None
        self._place = partial(
            placed_simulator, settings=problem.resolved_training, network=network, team=team
        )
        self._true: FieldSimulator | None = None
        self._may_move = may_move and problem.has_movable_parts
        self._climb()

    def _coarse_problem(self) -> Problem | None:
        problem, level, wanted = self._problem, self.facts["level"], self._problem.training.coarsen
        if wanted == "off" or problem.is_discrete:
            return None
        first = _COARSE_NODES[problem.mesh.dimension] if wanted == "auto" else wanted
        saving = _WORTHWHILE if wanted == "auto" and not level else _LEAST_SAVING
        if nodes_of(problem) < saving * (nodes := first * _REFINEMENT**level):
            return None
        _log.info("Coarsening the mesh.")
        coarse = coarsened(problem, nodes, _REFINEMENT ** (level / problem.mesh.dimension))
        return coarse if nodes_of(problem) >= _LEAST_SAVING * nodes_of(coarse) else None

    def _climb(self) -> None:
        """Set up the present level."""
        self._coarse = self._coarse_problem()
        level, self._space = self._coarse or self._problem, None
        plant = self._plant if self._coarse is None else self._built(level)
        if self._coarse:
            _log.info(
                "A coarser mesh, with %s nodal values, stands in for it.",
                f"{plant.facts['dofs']:,}",
            )
        self._own, self.device = self._place(plant)
        task = self._practised(level, plant)
        self.learned_on = simulator = self._own if task is plant else self._own.with_parts_of(task)
        self.practice = task.steps // plant.steps
        if self._may_move:
            self.sites = ProblemSites(
                self._problem, simulator, lambda it: self._practised(it, self._built(it))
            )

    def _built(self, problem: Problem) -> Plant:
        """On the present level's mesh, with the true plant's noise and scheme."""
        if coarse := self._coarse:
            problem = problem.replace(mesh=coarse.mesh, start=coarse.start)
        with unheard():
            if isinstance(problem, FormProblem):
                plant = plant_of(problem)
            else:
                self._space = self._space or space_for(problem)
                plant = discretize(problem, self._space)
        return replace(plant, rho=self._plant.rho, numerics=self._plant.numerics)

    def settle(self, placing: Placing | None) -> dict[str, Any]:
        if placing is None or self.sites is None:
            return {}
        if self._placing is None:
            self._problem, self._placing = (
                self.sites.problem_at(placing.state.path[-1]),
                placing.state,
            )
            self._own = self._own.with_parts_of(plant := self._built(self._problem))
            with unheard():
                true = build_plant(self._problem, rho=plant.rho) if self._coarse else plant
            self._plant = replace(true, numerics=plant.numerics)
        return {"problem": problem_store.describe(self._problem)}

    def plant(self) -> Plant:
        """While parts move, only the plant that it learns on has their readings."""
        return self.learned_on.plant if self.sites and self._placing is None else self._plant

    def bench(self, policy: Policy, batch: int) -> FieldBench:
        if self._coarse is None:
            return FieldBench(self._own, batch)

        def watched(plant: Plant) -> FieldSimulator:
            watch(simulator := self._own.like(plant), policy)
            return simulator

        self._true = self._true or implicit_if_need_be(self._plant, watched)
        shadow, alike = map(self._own.with_parts_of, shadows(self._true.plant, self._own.plant))
        return FieldBench(self._true, batch, FieldBench(alike, batch), shadow)

    @np.errstate(all="ignore")
    def finer(self, policy: Policy) -> Simulator | None:
        """While the coarse plant is wrong about the policy, and refining it pays."""
        if self._coarse is None:
            return None
        with doing("Checking the coarser mesh"):
            bench, seed = self.bench(policy, LANES), seed_for(self._problem.training.seed, "check")
            assert bench.shadow is not None
            true, rough = (
                Trials(it, Case.of(policy), seed, LANES) for it in (bench.simulator, bench.shadow)
            )
            for trials in (true, rough):
                trials.run_batch()
        objective, before = float(true.pairs[:, 0].mean()), self.facts["checked"]
        miss, error = mean_and_error((rough.pairs - true.pairs)[:, 0] / (abs(objective) or 1.0))
        _log.info(
            "Under this policy, the coarser mesh is off by %+.1f%% ± %.1f%%.",
            100 * miss,
            100 * error,
        )
        is_futile = before is not None and objective > before - _LEAST_GAIN * abs(before)
        if abs(miss) < _CLOSE_ENOUGH + error or is_futile:
            return None
        self.facts = {
            "level": self.facts["level"] + 1,
            "checked": objective if math.isfinite(objective) else None,
        }
        self._plant = self._true.plant if self._true else self._plant
        self._climb()
        if self._coarse is None:
            self._true = None
            _log.info("Training goes on with the mesh itself.")
        return self.learned_on

    def watch(self, policy: Policy | None, may_restart: bool = True) -> None:
        watch(self.learned_on, policy, may_restart)

    def tuned_loops(self, seed: int) -> list[Loop]:
        with doing("Tuning PI loops, for comparison"):
            return tuned_loops(self.learned_on, seed)

    def summary(self, objective: float, idle: float) -> dict[str, Any]:
        simulator = self._true or self._own
        plant = simulator.plant
        return plant.facts | {
            "precision": simulator.backend.dtype.name,
            "solver": plant.solver.method,
            "nonlinear": scheme_of(plant),
            "rho": plant.rho,
            "placement": self._placing
            and self.sites
            and self.sites.account(self._placing, objective, idle),
        }
