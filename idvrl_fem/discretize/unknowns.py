"""Which nodal values are unknown, once Dirichlet and periodic conditions are imposed."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Floats, Ints, Sparse
from idvrl_fem.errors import InputError
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.model.conditions import Dirichlet, OnBoundary, Periodic
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import sample
from idvrl_fem.spaces.space import Space


@dataclass(frozen=True)
class Unknowns:
    """The nodal values of all fields, one field after another, are `extension @ x + fixed`.

    `sources[k]` is the place among those of the unknown x[k].
    """

    fields: tuple[str, ...]
    extension: Sparse
    fixed: Floats
    sources: Ints

    @property
    def count(self) -> int:
        return len(self.sources)

    def span(self, field: str) -> slice:
        nodes = len(self.fixed) // len(self.fields)
        return slice(self.fields.index(field) * nodes, (self.fields.index(field) + 1) * nodes)

    def belongs_to(self, *fields: str) -> Floats:
        """1 for each unknown of these fields, and 0 for the others."""
        owners = self.sources // (len(self.fixed) // len(self.fields))
        return np.isin(owners, [self.fields.index(field) for field in fields]).astype(float)

    def reading(self, field: str, operator: Sparse) -> tuple[Sparse, Floats]:
        """An operator on a field's nodal values, as a matrix and an offset on the unknowns."""
        span = self.span(field)
        return operator @ self.extension[span], operator @ self.fixed[span]

    def nearest_to(self, values: Floats) -> Floats:
        """The unknowns for nodal values, both in columns."""
        return values[self.sources]

    def testing(self, field: str) -> Sparse:
        """From a field's nodal load to the right side for the unknowns."""
        return self.extension[self.span(field)].T.tocsr()


def fields_under(condition: OnBoundary, problem: Problem) -> tuple[str, ...]:
    return (condition.field,) if condition.field else problem.equation.forced


def find_unknowns(problem: Problem, space: Space) -> Unknowns:
    twins = _periodic_twins(problem, space)
    extensions, fixed, sources = [], [], []
    for number, field in enumerate(problem.equation.fields):
        values = np.full(space.size, np.nan)
        for condition in problem.conditions:
            if isinstance(condition, Dirichlet) and field in fields_under(condition, problem):
                nodes = np.unique(space.nodes_of(space.mesh.facets(*condition.on)))
                values[twins[nodes]] = sample(condition.value, space.nodes[nodes])
        if problem.assembled is not None:
            values[problem.assembled.fixed_nodes] = problem.assembled.fixed_values
        embedding = sparse.eye_array(space.size, format="csr")
        if field in problem.equation.lower_order_fields:
            embedding = space.from_vertices
        own = twins[: embedding.shape[1]]
        free = np.unique(own[np.isnan(values[own])])
        copies = sparse.eye_array(len(own), format="csr")[own]
        extensions.append(embedding @ copies[:, free])
        fixed.append(embedding @ np.nan_to_num(values[own]))
        sources.append(number * space.size + free)
    if not all(map(len, sources)):
        raise InputError(
            "Dirichlet conditions fix every node, so nothing can be controlled. Use a finer mesh"
        )
    extension = sparse.block_diag(extensions, format="csr")
    return Unknowns(
        problem.equation.fields, extension, np.concatenate(fixed), np.concatenate(sources)
    )


def _periodic_twins(problem: Problem, space: Space) -> Ints:
    """For each node, the node whose value it takes."""
    twins = np.arange(space.size)
    fractions = (space.nodes - space.mesh.lower) / space.mesh.extent
    periodic = [part for part in problem.conditions if isinstance(part, Periodic)]
    for name in sorted({name for part in periodic for name in part.axes}):
        axis = AXES.index(name)
        if axis >= space.mesh.coordinates:
            raise InputError(f"the mesh cannot be periodic in {name}: it has no such axis")
        low, high = (np.flatnonzero(np.abs(fractions[:, axis] - end) < 1e-7) for end in (0, 1))
        shifted = fractions[high] - np.eye(space.mesh.coordinates)[axis]
        distances, matches = Neighbours(fractions[low]).nearest(shifted)
        if not len(low) == len(high) == len(np.unique(matches)) or distances.max() > 1e-6:
            raise InputError(
                f"the nodes on {name}min and {name}max do not match, so the sides cannot be "
                "joined. Make the mesh periodic in the mesher"
            )
        wrap = np.arange(space.size)
        wrap[high] = low[matches]
        twins = wrap[twins]
    return twins
