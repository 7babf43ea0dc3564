"""A user's function space as named fields at the nodes of one Lagrange space, and its noise."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from idvrl_fem.forms.system import Elements
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.runtime.arrays import Ints, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.firedrake_import import firedrake as fd
from idvrl_fem.spaces.firedrake_space import to_scipy
from idvrl_fem.spaces.native.geometry import Geometry, Nodes, degree_of
from idvrl_fem.spaces.native.markers import named_mesh
from idvrl_fem.spaces.native.space import NativeSpace

_WITHOUT_VALUES = ("Real", "HDiv Trace", "Quadrature", "Boundary Quadrature")
_TITLES = {"CG": "P", "H1": "Q", "L2": "DQ"}  # A product of elements has no short name.


def _scalar(element: Any) -> Any:
    return (
        element.sub_elements[0] if element.sub_elements and element.family() != "Mixed" else element
    )


def _without_round_off(matrix: Sparse) -> Sparse:
    matrix = sparse.csr_array(matrix)
    largest = abs(matrix).max(axis=0).toarray().ravel()
    matrix.data[np.abs(matrix.data) < 1e-12 * largest[matrix.indices]] = 0
    matrix.eliminate_zeros()
    return matrix


class Layout:
    """`fields[k]` names the components of the subspace `subspaces[k]`."""

    def __init__(self, space: Any, names: Sequence[str] | None = None) -> None:
        self.space = space
        self.subspaces = [fd.FunctionSpace(it.mesh(), it.ufl_element()) for it in space]
        self._elements = [it.ufl_element() for it in self.subspaces]
        if len({it.mesh() for it in self.subspaces}) > 1:
            raise InputError("a mixed space on several meshes is not supported")
        for family in {it.family() for it in self._elements} & set(_WITHOUT_VALUES):
            raise InputError(f"a '{family}' space is not supported: it is no field on the cells")
        if any(it.boundary_set for it in space):
            raise InputError("a RestrictedFunctionSpace is not supported. Use the plain one")
        self.geometry = Geometry(self.subspaces[0].mesh())
        self.degree = max(map(degree_of, self._elements))
        self.continuous = all(it.sobolev_space <= ufl.H1 for it in self._elements)
        self.parts: Ints = np.repeat(range(len(space)), [it.dim() for it in self.subspaces])
        plain = [f"u{k}" for k in range(len(space))] if len(space) > 1 else ["u"]
        self.names = plain if names is None else [names] if isinstance(names, str) else list(names)
        if len(set(self.names)) != len(plain) or not all(
            str(it).isidentifier() for it in self.names
        ):
            raise InputError(f"fields must be {len(plain)} different words, one for each subspace")
        self.fields = [
            [
                "_".join(
                    [name, "".join(AXES[k] if max(it.value_shape) <= 3 else str(k) for k in index)]
                ).rstrip("_")
                for index in np.ndindex(it.value_shape)
            ]
            for name, it in zip(self.names, self.subspaces, strict=True)
        ]

    @property
    def element(self) -> str:
        titles = []
        for element in map(_scalar, self._elements):
            family = getattr(element, "_short_name", None) or element.sobolev_space.name
            titles.append(f"{_TITLES.get(family, family)}{np.max(element.degree())}")
        return " x ".join(titles)

    def fields_of(self, parts: Sequence[int] | Ints) -> list[str]:
        return list(itertools.chain.from_iterable(self.fields[k] for k in parts))

    def lift(self, nodes: Nodes) -> Sparse:
        """From coefficients to the values at these nodes, field after field."""
        broken = self.geometry.broken(nodes.basis.degree)
        rows = np.unique(nodes.cells, return_index=True)[1]
        blocks = []
        for subspace in self.subspaces:
            trial = fd.TrialFunction(subspace)
            parts = [trial[index] if index else trial for index in np.ndindex(subspace.value_shape)]
            blocks.append(
                sparse.vstack([to_scipy(fd.interpolate(it, broken))[rows] for it in parts])
            )
        return _without_round_off(sparse.block_diag(blocks))

    @cached_property
    def view(self) -> NativeSpace:
        return NativeSpace(self.geometry, named_mesh(self.geometry), self.degree, self.continuous)

    def elements(self, forced: Sequence[int]) -> Elements:
        masses, roots = zip(*(self._mass_and_root(self.subspaces[k]) for k in forced), strict=True)
        return Elements(
            self.view,
            self.lift(self.geometry.nodes(self.degree, self.continuous)),
            self.parts,
            np.flatnonzero(np.isin(self.parts, forced)),
            sparse.block_diag(masses, format="csr"),
            sparse.block_diag(roots, format="csr"),
            self._periods(),
        )

    def _periods(self) -> tuple[float, ...]:
        """How far apart the two places of a node on a seam are."""
        nodes = self.geometry.nodes(1, True)
        places, raw = nodes.points[nodes.cells.ravel()], nodes.raw.ravel()
        gaps = places - places[np.unique(raw, return_index=True)[1][raw]]
        return tuple(np.abs(gaps).max(axis=0).tolist())

    def _mass_and_root(self, subspace: Any) -> tuple[Sparse, Sparse]:
        """White noise in the space without its continuity, where cells are independent, projected.

        With C the mass matrix between the two spaces and L Lᵀ that one's own, the root is Cᵀ L⁻ᵀ.
        """
        if subspace.mesh().ufl_cell().cellname == "hexahedron":  # It has only Q and DQ.
            broken = subspace.reconstruct(family="DQ")
        else:
            broken = subspace.broken_space()
        own, between, mass = (
            to_scipy(fd.inner(fd.TrialFunction(trial), fd.TestFunction(test)) * fd.dx)
            for trial, test in ((broken, broken), (subspace, broken), (subspace, subspace))
        )
        size = broken.dim() // self.geometry.count
        blocks = sparse.bsr_array(own, blocksize=(size, size))
        blocks.data[:] = np.linalg.inv(np.linalg.cholesky(blocks.data))
        return mass, _without_round_off(blocks @ between).T.tocsr()
