"""Firedrake's functions, spaces and forms."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from idvrl_fem.spaces.firedrake_import import firedrake as fd  # isort: split

from firedrake.assemble import get_assembler
from tsfc.ufl_utils import compute_form_data

from idvrl_fem.forms.firedrake.kernels import Vectorised
from idvrl_fem.forms.library import Condition, Evaluator, Library
from idvrl_fem.forms.system import Kernel
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces.firedrake_space import to_scipy
from idvrl_fem.spaces.native.firedrake_geometry import FiredrakeGeometry
from idvrl_fem.spaces.native.geometry import Geometry, Nodes

_WITHOUT_VALUES = ("Real", "HDiv Trace", "Quadrature", "Boundary Quadrature")
_TITLES = {"CG": "P", "H1": "Q", "L2": "DQ"}  # A product of elements has no short name.


class Firedrake(Library):
    engine = "firedrake"

    def is_function(self, given: Any) -> bool:
        return isinstance(given, fd.Function)

    def is_constant(self, given: Any) -> bool:
        is_real = self.is_function(given) and given.ufl_element().family() == "Real"
        return is_real or isinstance(given, fd.Constant)

    def function(self, space: Any) -> Any:
        return fd.Function(space)

    def constant(self, space: Any, value: float | Floats) -> Any:
        return fd.Constant(np.array(value, dtype=float))

    def copy(self, function: Any) -> Any:
        return function.copy(deepcopy=True)

    def flat(self, function: Any) -> Floats:
        return np.concatenate([it.dat.data_ro.ravel() for it in function.subfunctions], dtype=float)

    def set_flat(self, function: Any, values: Floats) -> Any:
        for part in function.subfunctions:
            own = part.dat.data
            own[:], values = values[: own.size].reshape(own.shape), values[own.size :]
        return function

    def from_array(self, space: Any, values: Floats) -> Floats:
        return values

    def value(self, constant: Any) -> Floats:
        return np.array(constant.dat.data_ro, dtype=float).reshape(constant.ufl_shape)

    def assign(self, constant: Any, value: float) -> None:
        constant.assign(value)

    def name(self, function: Any) -> str | None:
        return None if re.match(r"function_\d+", function.name()) else str(function.name())

    def is_view(self, function: Any, of: Any) -> bool:
        parts = (
            [of.sub(k) for k in range(of.function_space().block_size)] if _is_blocked(of) else []
        )
        return function is not of and any(function is it for it in (*of.subfunctions, *parts))

    def size(self, space: Any) -> int:
        return int(space.dim())

    def subspaces(self, space: Any) -> list[Any]:
        found = [fd.FunctionSpace(it.mesh(), it.ufl_element()) for it in space]
        if len({it.mesh() for it in found}) > 1:
            raise InputError("a mixed space on several meshes is not supported")
        for family in {it.ufl_element().family() for it in found} & set(_WITHOUT_VALUES):
            raise InputError(f"a '{family}' space is not supported: it is no field on the cells")
        if any(it.boundary_set for it in space):
            raise InputError("a RestrictedFunctionSpace is not supported. Use the plain one")
        return found

    def position(self, part: Any, space: Any) -> int | None:
        return part.index if part.parent == space else None

    def product(self, spaces: Sequence[Any]) -> Any:
        return fd.MixedFunctionSpace(list(spaces))

    def argument(self, space: Any, number: int) -> Any:
        return fd.Argument(space, number)

    def title(self, element: Any) -> str:
        if element.sub_elements and element.family() != "Mixed":
            element = element.sub_elements[0]
        family = getattr(element, "_short_name", None) or element.sobolev_space.name
        return f"{_TITLES.get(family, family)}{np.max(element.degree())}"

    def coordinates(self, space: Any) -> Floats:
        return np.asarray(next(iter(space)).mesh().coordinates.dat.data)

    def geometry(self, space: Any, forms: Sequence[Any] = (), tags: Any = ()) -> Geometry:
        if tags:
            raise InputError("tags are for DOLFINx. A Firedrake mesh brings its own markers")
        return FiredrakeGeometry(next(iter(space)).mesh())

    def lift(self, subspace: Any, geometry: Any, nodes: Nodes) -> list[Sparse]:
        trial, broken = fd.TrialFunction(subspace), geometry.broken(nodes.basis.degree)
        parts = [trial[index] if index else trial for index in np.ndindex(subspace.value_shape)]
        return [to_scipy(fd.interpolate(it, broken)) for it in parts]

    def mass_and_root(self, subspace: Any, geometry: Geometry) -> tuple[Sparse, Sparse]:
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
        size = broken.dim() // geometry.count
        blocks = sparse.bsr_array(own, blocksize=(size, size))
        blocks.data[:] = np.linalg.inv(np.linalg.cholesky(blocks.data))
        return mass, sparse.csr_array((blocks @ between).T)

    def form_and_load(self, given: Any, space: Any) -> tuple[Any, Floats]:
        form, load = given, np.zeros(space.dim())
        if isinstance(given, ufl.FormSum):
            form = ufl.Form([])
            for weight, part in zip(given.weights(), given.components(), strict=True):
                if isinstance(part, fd.Cofunction):
                    load -= float(weight) * self.flat(part)
                else:
                    form += weight * part
        return form, load

    def assembled_operator(self, operator: Any) -> Any:
        return fd.assemble(operator)

    def conditions(self, bcs: Sequence[Any], space: Any, known: Sequence[Any]) -> list[Condition]:
        found = []
        for condition in bcs:
            if not isinstance(condition, fd.DirichletBC):
                raise InputError(
                    f"bcs must be DirichletBCs, and {type(condition).__name__} is not supported"
                )
            whole = part = condition.function_space()
            while whole.parent is not None and whole != space:
                whole = whole.parent
            if whole != space:
                raise InputError(
                    "a DirichletBC is not on the model's function space, or a part of it"
                )
            given = condition._original_arg  # The other one is already interpolated, for one time.
            value = given if isinstance(given, ufl.core.expr.Expr) else condition.function_arg
            found.append(self.condition(condition, part, value, space))
        return found

    def condition(self, like: Any, part: Any, value: Any, space: Any) -> Condition:
        """On the boundary of the DirichletBC `like`, and on this `part` of the space."""
        values = fd.Function(space)

        def applied(condition: Any, rows: Any) -> Floats:
            condition.apply(self.set_flat(values, np.full(space.dim(), np.nan)))
            return np.asarray(self.flat(values)[rows])

        rows = np.flatnonzero(applied(like.reconstruct(V=part, g=0), ...) == 0)

        def evaluator(value: Any) -> Evaluator:
            # Firedrake would copy a plain number into each coefficient, also into moments.
            if isinstance(value, ufl.classes.RealValue):
                value = fd.Constant(np.full(part.value_shape, float(value)))
            return partial(applied, like.reconstruct(V=part, g=value), rows)

        return Condition(rows, value, evaluator)

    def quadrature_degree(self, integrals: list[Any]) -> Any:
        asked = dict(fd.parameters["form_compiler"]) | integrals[0].metadata()
        if asked.get("quadrature_degree", "auto") != "auto":
            return asked["quadrature_degree"]
        form = ufl.Form(integrals)
        if any("Quadrature" in it.ufl_element().family() for it in form.coefficients()):
            return None
        parts = (it for data in compute_form_data(form).integral_data for it in data.integrals)
        degree = max((it.metadata()["estimated_polynomial_degree"] for it in parts), default=None)
        most = asked.get("max_quadrature_degree")
        return most if most is not None and degree is not None and np.max(degree) > most else degree

    def interpolator(self, expression: Any, space: Any) -> Evaluator:
        def evaluate() -> Floats:
            try:
                return self.flat(fd.Function(space).interpolate(expression))
            except NotImplementedError:  # Some smooth elements have no interpolation.
                exact = {"ksp_rtol": 1e-13}
                return self.flat(fd.project(expression, space, solver_parameters=exact))

        return evaluate

    def assembler(self, form: Any) -> Evaluator:
        assemble = get_assembler(form).assemble
        if form.arguments():
            return lambda: self.flat(assemble())
        return lambda: np.array([assemble()], dtype=float)

    def matrix(self, form: Any) -> Sparse:
        return to_scipy(form)

    def vectorised(
        self, form: Any, state: Any, rate: Any, numbers: Sequence[Any], usual: Floats
    ) -> Kernel:
        return Vectorised(form, state, rate, numbers, usual)


def _is_blocked(function: Any) -> bool:
    space = function.function_space()
    return len(space) == 1 and space.rank > 0
