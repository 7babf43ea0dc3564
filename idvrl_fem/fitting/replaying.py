"""Run the logs' inputs through the model, for a whole batch of parameters at once."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from idvrl_fem.compute.lanes import LANES
from idvrl_fem.fitting.experiments import Experiment
from idvrl_fem.jobs.plants import build_plant
from idvrl_fem.model.parameters import Range
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.log import unheard
from idvrl_fem.simulation.simulator import FieldSimulator


def plant_alone(problem: Problem, steps: int, substeps: int = 1) -> Problem:
    """With no task and no noise. Unless asked otherwise, all terms are implicit: an explicit one
    would make the result depend on the middles of the ranges."""
    settings = problem.training
    nonlinear = "implicit" if settings.nonlinear == "auto" else settings.nonlinear
    # The engines give the same matrices, and this one is built soonest.
    is_plain = (settings.element, settings.cells) == ("cg", "simplices") and settings.degree != 3
    if is_plain and settings.engine == "auto" and not problem.is_discrete:
        settings = settings.replace(engine="skfem")
    delay = problem.expanded().extremes_of(problem.expanded().control.delay)[2]
    return problem.replace(
        duration=problem.time_step * max(steps, math.floor(delay / problem.time_step) + 1),
        time_step=problem.time_step / substeps,
        targets=(),
        units={},
        control=problem.control.replace(period=None),
        noise=problem.noise.replace(rho=math.inf, fluctuation=None),
        training=settings.replace(precision="float64", nonlinear=nonlinear),
    )


class Replay:
    """`unknowns` are the names of the ranges that are sought."""

    def __init__(self, problem: Problem, unknowns: list[str]) -> None:
        self._problem, self._unknowns = problem, unknowns

    def __call__(
        self,
        values: Floats,
        experiments: Sequence[Experiment],
        substeps: int = 1,
        rho: float | None = None,
    ) -> Floats:
        """For values shaped (batch, unknowns), all the experiments' samples in a row.

        With `rho`, each rollout has the problem's noises.
        """
        plant = self._plant(values, experiments, substeps)
        simulator = FieldSimulator(
            replace(plant, rho=rho or math.inf), starts=plant.start.state[:, None]
        )
        each = (self._samples(simulator, values, it, substeps, rho is None) for it in experiments)
        with np.errstate(all="ignore"), unheard():
            return np.hstack([*each])

    def _plant(self, values: Floats, experiments: Sequence[Experiment], substeps: int) -> Plant:
        """Its ranges are just those of the batch, so that its matrices fit that well."""
        ranges = {
            name: Range(min=it.min(), max=it.max())
            for name, it in zip(self._unknowns, values.T, strict=True)
        }
        for name, part in self._problem.ranges.items():
            if logged := [it.parameters[name] for it in experiments if name in it.parameters]:
                ends = np.concatenate([*logged, [part.min, part.max]])
                ranges[name] = part.replace(min=ends.min(), max=ends.max())
        problem = self._problem.replace(parameters=self._problem.parameters | ranges)
        with unheard():
            problem = plant_alone(problem, max(it.steps for it in experiments), substeps)
            plant = build_plant(problem, rollouts=max(LANES, len(values)))
        drive = plant.drive  # The log has what was really commanded.
        drive = replace(drive, clipped=drive.clipped & False, reach=drive.reach + np.inf)
        return replace(plant, drive=drive, readings=replace(plant.readings, rails=None))

    def _samples(
        self,
        simulator: FieldSimulator,
        values: Floats,
        experiment: Experiment,
        substeps: int,
        quiet: bool,
    ) -> Floats:
        plant, count, names = simulator.plant, len(values), list(self._problem.ranges)
        fixed = np.tile(plant.middles[:, None], count)
        fixed[[names.index(it) for it in self._unknowns]] = values.T

        def ranges_at(step: int) -> Floats:
            found = fixed.copy() if experiment.parameters else fixed
            for name, logged in experiment.parameters.items():
                found[names.index(name)] = logged[min(step // substeps, len(logged) - 1)]
            return found

        simulator = simulator.given(ranges_at, quiet)
        readings, (rows, which) = (
            simulator.reset(0, range(count)),
            np.unique(experiment.rows, return_inverse=True),
        )
        for _ in range(plant.start.warm_up):
            readings = simulator.step(np.tile(plant.drive.first, (count, 1)))[0]
            simulator.integrator.go_to(0)
        courses = [readings.reshape(count, -1)[:, rows]]
        for controls in experiment.controls.repeat(substeps, axis=0):
            courses.append(
                simulator.step(np.tile(controls, (count, 1)))[0].reshape(count, -1)[:, rows]
            )
        places = (experiment.times / plant.time_step).clip(0, len(courses) - 1 - 1e-9)
        first, found = places.astype(int), np.array(courses)
        before, after = found[first, :, which].T, found[first + 1, :, which].T
        return np.asarray(before + (places - first) * (after - before))
