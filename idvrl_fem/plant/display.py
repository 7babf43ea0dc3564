"""From a plant's unknowns to what people look at."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from idvrl_fem.runtime.arrays import Bools, Floats, Ints, Sparse

MarkerKind = Literal["actuator", "target", "sensor", "group"]


@dataclass(frozen=True)
class Marker:
    """A label at `position`, with an `outline` shaped (segments, 2, coordinates)."""

    kind: MarkerKind
    name: str
    position: Floats
    outline: Floats


@dataclass(frozen=True, eq=False)
class Display:
    """The values of the `fields` at the `nodes`, field after field, are `extension` x + `fixed`.

    Dirichlet conditions set those where `is_given`.
    `unknowns_of` goes back, and `reading` takes those values to the plant's readings. `cells` are
    simplices between the nodes, and `volumes` the nodes' shares of them. `shown` gives the scalar
    called `label`, at the nodes, for states in columns at a time. `markers` are those of the task,
    and `setup_markers` the others. `regions` gives the numbers of the `cells` in each.
    """

    fields: tuple[str, ...]
    nodes: Floats
    volumes: Floats
    extension: Sparse
    fixed: Floats
    is_given: Bools
    unknowns_of: Callable[[Floats], Floats]
    reading: Sparse
    cells: Ints
    label: str
    shown: Callable[[Floats, float], Floats]
    actuators: list[str]
    profiles: Floats
    markers: Callable[[], list[Marker]]
    setup_markers: Callable[[], list[Marker]]
    regions: Callable[[], dict[str, Ints]]

    @property
    def field_shape(self) -> tuple[int, ...]:
        """As a policy takes the values."""
        return (len(self.fields), len(self.nodes))[len(self.fields) == 1 :]

    def nodal_values(self, states: Floats) -> Floats:
        """From columns of unknowns to an array shaped (fields, nodes, columns)."""
        values = self.extension @ states + self.fixed[:, None]
        return np.asarray(values).reshape(len(self.fields), len(self.nodes), -1)
