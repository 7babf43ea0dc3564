"""A user's function space as named fields at the nodes of one Lagrange space, and its noise."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from idvrl_fem.forms.expressions import component_names
from idvrl_fem.forms.library import Library
from idvrl_fem.forms.system import Elements
from idvrl_fem.runtime.arrays import Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.native.geometry import Nodes, degree_of
from idvrl_fem.spaces.native.space import NativeSpace


def _without_round_off(matrix: Sparse) -> Sparse:
    matrix = sparse.csr_array(matrix)
    largest = abs(matrix).max(axis=0).toarray().ravel()
    matrix.data[np.abs(matrix.data) < 1e-12 * largest[matrix.indices]] = 0
    matrix.eliminate_zeros()
    return matrix


class Layout:
    """`fields[k]` names the components of the subspace `subspaces[k]`."""

    def __init__(
        self,
        library: Library,
        space: Any,
        names: Sequence[str] | None = None,
        forms: Sequence[Any] = (),
        tags: Any = (),
    ) -> None:
        self.library, self.space, self.subspaces = library, space, library.subspaces(space)
        self._elements, count = [it.ufl_element() for it in self.subspaces], len(self.subspaces)
        self.geometry = library.geometry(space, forms, tags)
        self.degree = max(map(degree_of, self._elements))
        self.continuous = all(it.sobolev_space <= ufl.H1 for it in self._elements)
        self.parts: Ints = np.repeat(range(count), [library.size(it) for it in self.subspaces])
        plain = [f"u{k}" for k in range(count)] if count > 1 else ["u"]
        self.names = plain if names is None else [names] if isinstance(names, str) else list(names)
        if len(set(self.names)) != len(plain) or not all(
            str(it).isidentifier() for it in self.names
        ):
            raise InputError(f"fields must be {len(plain)} different words, one for each subspace")
        self.fields = [
            component_names(name, tuple(it.value_shape))
            for name, it in zip(self.names, self.subspaces, strict=True)
        ]

    @property
    def element(self) -> str:
        return " x ".join(map(self.library.title, self._elements))

    def fields_of(self, parts: Sequence[int] | Ints) -> list[str]:
        return list(itertools.chain.from_iterable(self.fields[k] for k in parts))

    def lift(self, nodes: Nodes) -> Sparse:
        """From coefficients to the values at these nodes, field after field."""
        rows = np.unique(nodes.cells, return_index=True)[1]
        lifts = (self.library.lift(it, self.geometry, nodes) for it in self.subspaces)
        blocks = [sparse.vstack([it[rows] for it in components]) for components in lifts]
        return _without_round_off(sparse.block_diag(blocks))

    @cached_property
    def view(self) -> NativeSpace:
        return NativeSpace(self.geometry, self.geometry.named_mesh(), self.degree, self.continuous)

    def elements(self, forced: Sequence[int]) -> Elements:
        pairs = (self.library.mass_and_root(self.subspaces[k], self.geometry) for k in forced)
        masses, roots = zip(*pairs, strict=True)
        return Elements(
            self.view,
            self.lift(self.geometry.nodes(self.degree, self.continuous)),
            self.parts,
            np.flatnonzero(np.isin(self.parts, forced)),
            sparse.block_diag(masses, format="csr"),
            _without_round_off(sparse.block_diag(roots).T).T.tocsr(),
            self._periods(),
        )

    def _periods(self) -> tuple[float, ...]:
        """How far apart the two places of a node on a seam are."""
        nodes = self.geometry.nodes(1, True)
        places, raw = nodes.points[nodes.cells.ravel()], nodes.raw.ravel()
        gaps = places - places[np.unique(raw, return_index=True)[1][raw]]
        return tuple(np.abs(gaps).max(axis=0).tolist())
