"""A plant's problem again with half the step, or on another mesh, and with the same randomness."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from idvrl_fem.discretize.build import degree_of, discretize, space_for
from idvrl_fem.discretize.coarsening.coarse import coarsened
from idvrl_fem.discretize.coarsening.coupling import interpolation, shadowing
from idvrl_fem.discretize.size import nodes_of
from idvrl_fem.evaluation.discrepancy import Pair
from idvrl_fem.evaluation.rollouts import Case
from idvrl_fem.forms.plant import plant_of
from idvrl_fem.forms.problem import FormProblem
from idvrl_fem.mesh.refine import refined
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.log import unheard
from idvrl_fem.simulation.large_scales import has_white_noise, smooth_start_noise, with_smooth_noise
from idvrl_fem.simulation.simulator import FieldSimulator

_LEAST_SAVING = 1.5


def halved(problem: Problem) -> Problem:
    """The controller keeps its period. It may pass the limit on steps, so it is not checked."""
    control = problem.control.replace(period=problem.period)
    return problem.model_copy(update={"time_step": problem.time_step / 2, "control": control})


def finer(problem: Problem) -> Problem | None:
    """Curved cells and quadrilaterals cannot be split, so they get a higher degree."""
    if problem.discretization.cells == "simplices" or problem.mesh.grid:
        return problem.model_copy(update={"mesh": refined(problem.mesh)})
    if (degree := degree_of(problem)) == 3:
        return None
    return problem.replace(training=problem.training.replace(degree=degree + 1, lumped=False))


def coarser(problem: Problem) -> Problem | None:
    """With cells of about twice the size."""
    found = coarsened(problem, nodes_of(problem) // 2**problem.mesh.dimension, detail=0.5)
    return found if nodes_of(problem) >= _LEAST_SAVING * nodes_of(found) else None


@dataclass(frozen=True, eq=False)
class Variants:
    """`simulator` runs `problem` under the controller `case`."""

    problem: Problem
    simulator: FieldSimulator
    case: Case
    seed: int

    def in_time(self) -> Pair:
        own, other = self.simulator.plant, self._plant(halved(self.problem))
        if has_white_noise(own):
            own, other = with_smooth_noise(own), with_smooth_noise(other)
        same = partial(sparse.eye_array, len(own.display.nodes), format="csr")
        first, second = self._on_own(replace(own, noise_substeps=2)), self._starts(own)
        return Pair(first, self.simulator.like(other, second), self.case, self.seed, same)

    def in_space(self, problem: Problem, is_finer: bool) -> Pair:
        own, other = self.simulator.plant, self._plant(problem, in_series=is_finer)
        if has_white_noise(own):
            own, other = with_smooth_noise(own), with_smooth_noise(other)
        elif is_finer:
            own = shadowing(other, own)
        else:
            other = shadowing(own, other)
        transfer = cache(partial(interpolation, other.display, own.display.nodes))
        second = self.simulator.like(other, self._starts(other))
        return Pair(self._on_own(own), second, self.case, self.seed, transfer)

    def with_half_the_step(self) -> "Variants":
        problem = halved(self.problem)
        simulator = self.simulator.like(self._plant(problem), self.simulator.starts)
        return replace(self, problem=problem, simulator=simulator)

    def without_small_scales(self) -> FieldSimulator:
        return self.simulator.with_parts_of(with_smooth_noise(self.simulator.plant))

    def _on_own(self, plant: Plant) -> FieldSimulator:
        quiet = replace(plant, start=replace(plant.start, noise=0.0))
        return self.simulator.with_parts_of(quiet, self._starts(self.simulator.plant))

    def _plant(self, problem: Problem, in_series: bool = False) -> Plant:
        own, settings = self.simulator.plant, problem.training
        with unheard():
            if isinstance(problem, FormProblem):
                plant = plant_of(problem)
            else:
                # The engines give the same matrices, and this one needs to compile nothing.
                is_plain = (settings.element, settings.cells) == ("cg", "simplices") and degree_of(
                    problem
                ) < 3
                settings = settings.replace(engine="skfem" if is_plain else settings.engine)
                problem = problem.model_copy(update={"training": settings})
                plant = discretize(problem, space_for(problem), in_series)
        start = replace(plant.start, noise=0.0)
        return replace(plant, rho=own.rho, numerics=own.numerics, start=start)

    def _starts(self, plant: Plant) -> Floats:
        """A warm-up is not run again, since a chaotic plant would end elsewhere."""
        own, states = self.simulator.plant, self.simulator.starts
        if len(plant.display.nodes) != len(own.display.nodes):
            changes = own.display.extension @ (states - own.start.state[:, None])
            states, display = plant.start.state[:, None], plant.display
            if own.start.warm_up:
                each = [interpolation(own.display, display.nodes)] * len(display.fields)
                moved = sparse.block_diag(each) @ changes + display.fixed[:, None]
                states = states + display.unknowns_of(moved)
        return np.asarray(states + smooth_start_noise(plant, own)) if own.start.noise else states
