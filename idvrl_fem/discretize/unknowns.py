"""Which nodal values are unknown, once Dirichlet and periodic conditions are imposed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from idvrl_fem.compute.factors import Factors
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.model.conditions import Dirichlet, OnBoundary, Periodic
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import Value, sample, variables_of
from idvrl_fem.runtime.arrays import Bools, Floats, Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.space import Space


@dataclass(frozen=True)
class Unknowns:
    """The nodal values of all fields, one field after another, are `extension @ x + fixed`.

    `sources[k]` is the place among those of the unknown x[k], or of its largest part if it is no
    nodal value itself. The equation is not tested at the unknowns that are `prescribed`. Each of
    `prescriptions` has a field, a formula, and the unknowns that follow it. The last unknowns
    are `copies` of others, which no nodal value reads.
    """

    fields: tuple[str, ...]
    extension: Sparse
    fixed: Floats
    sources: Ints
    prescribed: Bools
    prescriptions: Sequence[tuple[str, Value, Ints]] = ()
    copies: Sequence[int] = ()

    @property
    def count(self) -> int:
        return len(self.sources)

    def span(self, field: str) -> slice:
        nodes = len(self.fixed) // len(self.fields)
        return slice(self.fields.index(field) * nodes, (self.fields.index(field) + 1) * nodes)

    @property
    def owners(self) -> Ints:
        """The number of each unknown's field."""
        return self.sources // (len(self.fixed) // len(self.fields))

    def places(self, rows: Ints, space: Space) -> Floats:
        return np.asarray(space.nodes[self.sources[rows] % space.size])

    def belongs_to(self, *fields: str) -> Bools:
        return np.isin(self.owners, [self.fields.index(field) for field in fields])

    def reading(self, field: str, operator: Sparse) -> tuple[Sparse, Floats]:
        """An operator on a field's nodal values, as a matrix and an offset on the unknowns."""
        span = self.span(field)
        return operator @ self.extension[span], operator @ self.fixed[span]

    def nearest_to(self, values: Floats) -> Floats:
        """The unknowns for nodal values, both in columns."""
        if abs(self.extension[self.sources] - sparse.eye_array(self.count)).max() < 1e-12:
            return values[self.sources]
        found = self._normal_equations.solve(self.extension.T @ (values - self.fixed[:, None]))
        found[self.count - len(self.copies) :] = found[list(self.copies)]
        return found

    @cached_property
    def _normal_equations(self) -> Factors:
        return Factors(self.extension.T @ self.extension + self.of_copies)

    @property
    def of_copies(self) -> Sparse:
        """The identity on them, and zero elsewhere."""
        return sparse.diags_array(1.0 * (np.arange(self.count) >= self.count - len(self.copies)))

    def with_copies(self, rows: Ints) -> "Unknowns":
        widen = sparse.eye_array(self.count, self.count + len(rows), format="csr")
        return replace(
            self,
            extension=self.extension @ widen,
            sources=np.append(self.sources, self.sources[rows]),
            prescribed=np.pad(self.prescribed, (0, len(rows))),
            copies=rows.tolist(),
        )

    def testing(self, field: str) -> Sparse:
        """From a field's nodal load to the right side for the unknowns."""
        tested = sparse.diags_array(1.0 - self.prescribed)
        return sparse.csr_array(tested @ self.extension[self.span(field)].T)


def fields_under(condition: OnBoundary, problem: Problem) -> tuple[str, ...]:
    return (condition.field,) if condition.field else problem.equation.forced


def find_unknowns(problem: Problem, space: Space, held: Floats | None = None) -> Unknowns:
    """`held` fixes more nodal values, of all fields. It is NaN where they are free."""
    partners = _periodic_partners(problem, space)
    extensions, fixed, prescriptions = [], [], []
    sources: list[Ints] = []
    for number, field in enumerate(problem.equation.fields):
        values, changing = np.full(space.size, np.nan), {}
        followed = np.full(space.size, -1)  # The number of the condition that holds at each node.
        for k, condition in enumerate(problem.conditions):
            if isinstance(condition, Dirichlet) and field in fields_under(condition, problem):
                if not len(facets := problem.off_the_axis(space.mesh, *condition.on)):
                    continue
                nodes = space.nodes_on(facets)
                followed[partners[nodes]] = k
                if variables_of(condition.value) <= set(AXES):
                    values[partners[nodes]] = sample(condition.value, space.nodes[nodes])
                else:
                    values[partners[nodes]], changing[k] = np.nan, condition.value
        if held is not None:
            given = held[number * space.size :][: space.size]
            values = np.where(np.isnan(given), values, given)
        embedding = sparse.eye_array(space.size, format="csr")
        if field in problem.equation.lower_order_fields:
            embedding = space.from_vertices
        own = partners[: embedding.shape[1]]
        free = np.unique(own[np.isnan(values[own])])
        copies = sparse.eye_array(len(own), format="csr")[own]
        extensions.append(embedding @ copies[:, free])
        fixed.append(embedding @ np.nan_to_num(values[own]))
        first = sum(map(len, sources))
        prescriptions += [
            (field, it, first + np.flatnonzero(followed[free] == k)) for k, it in changing.items()
        ]
        sources.append(number * space.size + free)
    if not all(map(len, sources)):
        raise InputError(
            "Dirichlet conditions fix every node, so nothing can be controlled. Use a finer mesh"
        )
    extension = sparse.block_diag(extensions, format="csr")
    prescribed = np.zeros(extension.shape[1], dtype=bool)
    for *_, rows in prescriptions:
        prescribed[rows] = True
    return Unknowns(
        problem.equation.fields,
        extension,
        np.concatenate(fixed),
        np.concatenate(sources),
        prescribed,
        [it for it in prescriptions if len(it[2])],
    )


def _periodic_partners(problem: Problem, space: Space) -> Ints:
    """For each node, the node whose value it takes."""
    partners = np.arange(space.size)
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
        partners = wrap[partners]
    return partners
