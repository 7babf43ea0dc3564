"""From a model to a system, for any setting of its Constants and its time step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache

import numpy as np

from idvrl_fem.forms.dirichlet import DirichletValues
from idvrl_fem.forms.in_time import parts_in_time
from idvrl_fem.forms.layout import Layout
from idvrl_fem.forms.model import Model
from idvrl_fem.forms.residual import Split, rate_of_cost, split_residual
from idvrl_fem.forms.system import Elements, InTime, Setting, Slopes, System
from idvrl_fem.runtime.arrays import Bools, Floats
from idvrl_fem.runtime.log import unheard

_KEPT_SYSTEMS = 4


class Assembly:
    """`draw` gives a random start, in place of the model's own."""

    def __init__(
        self,
        model: Model,
        layout: Layout,
        setting: Setting,
        draw: Callable[[np.random.Generator], Floats] | None = None,
    ) -> None:
        self._model, self._layout, self._setting, self._draw = model, layout, setting, draw
        self._coordinates = layout.library.coordinates(layout.space).copy()
        self._first = self._split(setting)
        self.evolving = _evolving(self._first, layout, model)
        self.with_rate = np.unique(layout.parts[self.evolving]).tolist()

    def system(self, elements: Elements, profiles: Floats) -> System:
        @lru_cache(_KEPT_SYSTEMS)
        def rebuilt(setting: Setting) -> System:
            if setting == self._setting:
                return first
            with self._on_the_first_mesh(), unheard():
                return self._system(self._split(setting), setting, elements, profiles)

        self._model.variables.settle(self._setting)
        first = self._system(self._first, self._setting, elements, profiles)
        return replace(first, rebuilt=rebuilt)

    @contextmanager
    def _on_the_first_mesh(self) -> Iterator[None]:
        """The user may have moved it in place since."""
        coordinates = self._layout.library.coordinates(self._layout.space)
        now, coordinates[:] = coordinates.copy(), self._coordinates
        try:
            yield
        finally:
            coordinates[:] = now

    def _split(self, setting: Setting) -> Split:
        model = self._model
        model.variables.settle(setting)
        storage = model.difference and model.difference.terms
        return split_residual(model.residual_at(setting.time_step), model.variables, storage)

    def _system(
        self, split: Split, setting: Setting, elements: Elements, profiles: Floats
    ) -> System:
        model, variables = self._model, self._model.variables
        values = DirichletValues(model)
        held = _pinned(values.at(0.0), split, self._layout, self.with_rate, variables.start)
        is_held, moving = ~np.isnan(held), values.changing
        if model.difference:  # The user's first step reads the start there, as it is.
            is_read = is_held & (abs(split.rate).sum(axis=0) > 0)
            moving = moving | (is_read if self._draw else is_read & (held != variables.start))
        is_set = is_held & ~(moving & bool(model.difference))
        draw, slopes = self._draw, None
        if variables.varying and values.has_fixed_slopes:
            slopes = Slopes(split.slopes, values.slopes(0.0))
        elif variables.varying:
            slopes = Slopes(split.slopes, 0 * split.slopes, values.change)
        in_time = split.in_time
        if model.difference:  # That scheme takes all data where it says.
            in_time = InTime((), in_time.of_loads + in_time.of_others)
        of_walls = (parts_in_time(it.value, variables) for it in model.conditions)
        return System(
            elements,
            split.rate,
            split.stiffness,
            split.load + model.load,
            self.evolving,
            np.where(is_set, held, variables.start),
            held,
            moving,
            profiles,
            (lambda t: np.where(values.changing, values.at(t), held)) if values.is_timed else None,
            split.drive,
            split.remainder,
            None if model.cost is None else rate_of_cost(model.cost, variables),
            in_time._replace(of_others=sum(of_walls, in_time.of_others)),
            slopes,
            setting,
            draw=draw and (lambda random: np.where(is_set, held, draw(random))),
            engine=variables.library.engine,
        )


def _evolving(split: Split, layout: Layout, model: Model) -> Bools:
    has_rate = abs(split.rate).sum(axis=0) > 0
    if model.difference:
        return np.isin(layout.parts, model.difference.parts)
    if split.remainder and split.remainder.rate is not None:  # It may vanish in places at first.
        return np.isin(layout.parts, layout.parts[has_rate])
    return np.asarray(has_rate)


def _pinned(
    held: Floats, split: Split, layout: Layout, with_rate: list[int], start: Floats
) -> Floats:
    """A field that is known up to a constant, as an enclosed flow's pressure, keeps one value."""
    is_free, library = np.isnan(held), layout.library
    for part, subspace in enumerate(layout.subspaces):
        own = np.flatnonzero(layout.parts == part)
        if part not in with_rate and not subspace.value_shape and is_free[own].all():
            ones = library.interpolator(library.constant(subspace, 1.0), subspace)()
            block = split.stiffness[is_free][:, own]
            if np.abs(block @ ones).max() < 1e-10 * (abs(block) @ np.abs(ones)).max():
                place = own[np.abs(ones).argmax()]
                held[place] = start[place]
    return held
