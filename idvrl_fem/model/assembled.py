"""The parts of a problem that a Firedrake user has already discretized."""

from dataclasses import dataclass

from idvrl_fem.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Assembled:
    """Plain arrays in our order of nodes, so that a run folder can hold them.

    `rows`, `columns` and `entries` are the matrix of −A, and `load` a constant right side.
    """

    rows: Ints
    columns: Ints
    entries: Floats
    load: Floats
    fixed_nodes: Ints
    fixed_values: Floats
    actuators: Floats
    start: Floats
