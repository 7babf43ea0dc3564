"""A problem's own mesh, and the coarser ones that may stand in for it, level by level."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from idvrl_fem.compute.lanes import LANES
from idvrl_fem.discretize.build import discretize, space_for
from idvrl_fem.discretize.coarsening.coarse import coarsened
from idvrl_fem.discretize.coarsening.coupling import shadows
from idvrl_fem.discretize.size import nodes_of
from idvrl_fem.evaluation.evaluator import FieldEvaluator
from idvrl_fem.evaluation.rollouts import Case, EvaluationRollouts, mean_and_error
from idvrl_fem.forms.plant import plant_of
from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.jobs.plants import build_plant
from idvrl_fem.jobs.resolution import WORK_OF_SECONDS, resolution
from idvrl_fem.jobs.schemes import scheme_of, watched
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.plant import Plant
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.rollouts import seed_for
from idvrl_fem.runtime.log import Log, unheard
from idvrl_fem.simulation.simulator import FieldSimulator
from idvrl_fem.spaces.space import Space

_log = Log(__name__)
# By dimension. A mesh is coarsened by itself if that saves the first factor, and always the second.
_COARSE_NODES, _WORTHWHILE, _LEAST_SAVING = {1: 1000, 2: 2500, 3: 3000}, 6.0, 1.5
_NONLINEAR_NODES = {1: 400, 2: 400, 3: 1000}
_REFINEMENT = 4
_FOR_THE_CHECK = 0.1  # Of the training's work.


def first_nodes(plant: Plant, is_older_run: bool) -> int:
    """A nonlinear plant takes many more batches, and one that diffuses needs few nodes for them."""
    dimension = plant.numerics.dimension
    diffuses = plant.dynamics.terms is not None and plant.theta == 1 and not plant.numerics.is_flow
    return (_NONLINEAR_NODES if diffuses and not is_older_run else _COARSE_NODES)[dimension]


def _coarse_problem(problem: Problem, level: int, usual: int) -> Problem | None:
    if (wanted := problem.training.coarsen) == "off" or problem.is_discrete:
        return None
    first = usual if wanted == "auto" else wanted
    saving = _WORTHWHILE if wanted == "auto" and not level else _LEAST_SAVING
    if nodes_of(problem) < saving * (nodes := first * _REFINEMENT**level):
        return None
    _log.info("Coarsening the mesh.")
    coarse = coarsened(problem, nodes, _REFINEMENT ** (level / problem.mesh.dimension))
    return coarse if nodes_of(problem) >= _LEAST_SAVING * nodes_of(coarse) else None


class MeshHierarchy:
    """`plant` is on the problem's own mesh, and `simulator` on that of the present `level`.

    `coarse` is the problem on that mesh, or None if it is the own one. `place` chooses the
    device, once: the policy lives there too. Level 0 has about so many `nodes`.
    """

    def __init__(
        self,
        problem: Problem,
        plant: Plant,
        place: Callable[[Plant], tuple[FieldSimulator, torch.device]],
        level: int,
        nodes: int,
    ) -> None:
        self.problem, self.plant, self._nodes = problem, plant, nodes
        self._fine: FieldSimulator | None = None
        self.simulator, self.device = place(self._go_to(level))

    def _go_to(self, level: int) -> Plant:
        self.level, self.coarse = level, _coarse_problem(self.problem, level, self._nodes)
        self._space: Space | None = None
        plant = self.plant
        if self.coarse:
            plant = self.plant_for(self.coarse)
            size = f"{plant.facts['dofs']:,}"
            _log.info("A coarser mesh, with %s nodal values, stands in for it.", size)
        return plant

    def refine(self) -> None:
        self.plant = self._fine.plant if self._fine else self.plant
        self.simulator = self.simulator.like(self._go_to(self.level + 1))
        if self.coarse is None:
            self._fine = None
            _log.info("Training goes on with the mesh itself.")

    def plant_for(self, problem: Problem) -> Plant:
        """On the present level's mesh, with the true plant's noise and scheme."""
        if coarse := self.coarse:
            problem = problem.replace(mesh=coarse.mesh, start=coarse.start)
        with unheard():
            if isinstance(problem, FormProblem):
                plant = plant_of(problem)
            else:
                self._space = self._space or space_for(problem)
                plant = discretize(problem, self._space)
        return replace(plant, rho=self.plant.rho, numerics=self.plant.numerics)

    def change_to(self, problem: Problem) -> None:
        """It differs only in where its actuators and sensors are."""
        self.problem, plant = problem, self.plant_for(problem)
        self.simulator = self.simulator.with_parts_of(plant)
        with unheard():
            true = build_plant(problem, rho=plant.rho) if self.coarse else plant
        self.plant = replace(true, numerics=plant.numerics)

    def evaluator(self, policy: Policy, batch: int) -> FieldEvaluator:
        """On the own mesh, with the present level as a control variate."""
        own = self.simulator
        if self.coarse is None:
            return FieldEvaluator(own, batch)

        self._fine = self._fine or watched(self.plant, own.like, Case.of(policy))
        shadow, alike = map(own.with_parts_of, shadows(self._fine.plant, own.plant))
        return FieldEvaluator(self._fine, batch, FieldEvaluator(alike, batch), shadow)

    @np.errstate(all="ignore")
    def coarse_error(self, policy: Policy, seed: int) -> tuple[float, float, float]:
        """The true objective, the coarser mesh's relative error, and the standard error of that."""
        evaluator = self.evaluator(policy, LANES)
        assert evaluator.shadow is not None
        true, rough = (
            EvaluationRollouts(it, Case.of(policy), seed, LANES)
            for it in (evaluator.simulator, evaluator.shadow)
        )
        for rollouts in (true, rough):
            rollouts.run_batch()
        objective = float(true.pairs[:, 0].mean())
        return objective, *mean_and_error((rough.pairs - true.pairs)[:, 0] / (abs(objective) or 1))

    def resolution(self, policy: Policy, coarse_error: float | None, steps: int) -> dict[str, Any]:
        """Training took so many `steps`. A coarser mesh stands in for the own one here too."""
        problem, space = self.coarse or self.problem, None
        if coarse := self.coarse:
            problem = self.problem.replace(mesh=coarse.mesh, start=coarse.start)
            ratio = (nodes_of(self.problem) / nodes_of(coarse)) ** (2 / coarse.mesh.dimension)
            space = abs(coarse_error or 0.0) / (ratio - 1)
        work = max(_FOR_THE_CHECK * steps * self.simulator.plant.size, WORK_OF_SECONDS / 5)
        seed = seed_for(problem.training.seed, "resolution")
        return resolution(problem, self.simulator, Case.of(policy), seed, work, space=space)

    def summary(self) -> dict[str, Any]:
        simulator = self._fine or self.simulator
        plant = simulator.plant
        return plant.facts | {
            "precision": simulator.backend.dtype.name,
            "solver": plant.solver.method,
            "nonlinear": scheme_of(plant),
            "rho": plant.rho,
        }
