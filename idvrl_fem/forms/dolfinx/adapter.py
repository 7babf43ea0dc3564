"""DOLFINx's functions, spaces and forms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from idvrl_fem.spaces.dolfinx_import import basix, dolfinx  # isort: split

from ffcx.analysis import analyze_ufl_objects

from idvrl_fem.forms.dolfinx.conditions import condition_of
from idvrl_fem.forms.dolfinx.interpolation import interpolator, subspaces_of
from idvrl_fem.forms.dolfinx.kernels import Vectorised
from idvrl_fem.forms.dolfinx.measures import tags_of, with_shared_tags
from idvrl_fem.forms.library import Condition, Evaluator, Library
from idvrl_fem.forms.system import Kernel
from idvrl_fem.runtime.arrays import Floats, Sparse
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.spaces import dolfinx_arrays as arrays
from idvrl_fem.spaces.native.dolfinx_geometry import DolfinxGeometry
from idvrl_fem.spaces.native.geometry import Geometry, Nodes

fem = dolfinx.fem


class Dolfinx(Library):
    engine = "dolfinx"

    def is_function(self, given: Any) -> bool:
        return isinstance(given, fem.Function)

    def is_constant(self, given: Any) -> bool:
        return isinstance(given, fem.Constant)

    def function(self, space: Any) -> Any:
        return fem.Function(space)

    def constant(self, space: Any, value: float | Floats) -> Any:
        return fem.Constant(space.mesh, np.array(value, dtype=float))

    def copy(self, function: Any) -> Any:
        return function.copy()

    def flat(self, function: Any) -> Floats:
        return arrays.flat(function)

    def set_flat(self, function: Any, values: Floats) -> Any:
        return arrays.set_flat(function, values)

    def from_array(self, space: Any, values: Floats) -> Floats:
        return values[arrays.numbering(space).order]

    def value(self, constant: Any) -> Floats:
        return np.array(constant.value, dtype=float)

    def assign(self, constant: Any, value: float) -> None:
        constant.value = value

    def name(self, function: Any) -> str | None:
        return None if function.name == "f" or function.name[:2] == "f_" else str(function.name)

    def is_view(self, function: Any, of: Any) -> bool:
        return function is not of and np.may_share_memory(function.x.array, of.x.array)

    def size(self, space: Any) -> int:
        return len(arrays.numbering(space).order)

    def subspaces(self, space: Any) -> list[Any]:
        if space.mesh.comm.size > 1:
            raise InputError("the mesh must be serial: build it on MPI.COMM_SELF")
        for element in arrays.unmixed(space.ufl_element()):
            if element.is_quadrature or element.family_name == "real":
                raise InputError(
                    f"a '{element.family_name}' space is not supported: it is no field on the cells"
                )
        return subspaces_of(space)

    def position(self, part: Any, space: Any) -> int | None:
        path, element = list(part.component()), space.ufl_element()
        if not (path and space.contains(part)):
            return None
        found = 0
        for index in path:
            if not element.is_mixed:
                return None
            found += sum(len(arrays.unmixed(it)) for it in element.sub_elements[:index])
            element = element.sub_elements[index]
        return None if element.is_mixed else found

    def product(self, spaces: Sequence[Any]) -> Any:
        if any(it.mesh is not spaces[0].mesh for it in spaces):
            raise InputError("fields on several meshes are not supported")
        mixed = basix.ufl.mixed_element([it.ufl_element() for it in spaces])
        return fem.functionspace(spaces[0].mesh, mixed)

    def argument(self, space: Any, number: int) -> Any:
        return ufl.Argument(space, number)

    def title(self, element: Any) -> str:
        family = element.family_name
        if family == "P":
            is_simplex = element.cell_type.name in ("interval", "triangle", "tetrahedron")
            family = "DG" if element.discontinuous else "P" if is_simplex else "Q"
        return f"{family}{element.degree}"

    def coordinates(self, space: Any) -> Floats:
        return np.asarray(space.mesh.geometry.x)

    def geometry(self, space: Any, forms: Sequence[Any] = (), tags: Any = ()) -> Geometry:
        return DolfinxGeometry(space.mesh, tags_of(forms, tags))

    def lift(self, subspace: Any, geometry: Any, nodes: Nodes) -> list[Sparse]:
        return arrays.to_points(ufl.TrialFunction(subspace), subspace, nodes.basis.nodes)

    def mass_and_root(self, subspace: Any, geometry: Geometry) -> tuple[Sparse, Sparse]:
        """With B the values at the points of a rule that is exact for M, the root is Bᵀ √W."""
        cell, mesh = geometry.cell, subspace.mesh
        bend = mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree
        of_volume = cell.dimension * (bend - 1) if cell.is_simplex else cell.dimension * bend - 1
        degree = 2 * subspace.ufl_element().embedded_superdegree
        degree += 0 if geometry.is_affine else of_volume
        at, weights = basix.make_quadrature(mesh.basix_cell(), degree)
        if weights.min() <= 0:
            at, weights = cell.rule(degree)
        jacobians = geometry.in_every_cell(at)[1]
        volumes = weights * np.sqrt(np.linalg.det(jacobians.swapaxes(2, 3) @ jacobians))
        values = arrays.to_points(ufl.TrialFunction(subspace), subspace, at)
        root = sparse.hstack([it.T * np.sqrt(volumes.ravel()) for it in values], format="csr")
        return sparse.csr_array(root @ root.T), sparse.csr_array(root)

    def form_and_load(self, given: Any, space: Any) -> tuple[Any, Floats]:
        if isinstance(given, fem.Form):
            raise InputError("give the UFL form itself, and not what fem.form has compiled")
        form = with_shared_tags(given, space.mesh) if isinstance(given, ufl.Form) else given
        return form, np.zeros(self.size(space))

    def assembled_operator(self, operator: Any) -> Any:
        raise InputError("DOLFINx cannot assemble an interpolate(...) within a form")

    def conditions(self, bcs: Sequence[Any], space: Any, known: Sequence[Any]) -> list[Condition]:
        return [condition_of(it, space, known) for it in bcs]

    def quadrature_degree(self, integrals: list[Any]) -> Any:
        asked, form = integrals[0].metadata(), ufl.Form(integrals)
        if "quadrature_degree" in asked or asked.get("quadrature_rule") == "custom":
            return asked.get("quadrature_degree")
        [found] = analyze_ufl_objects([form], np.float64).form_data
        parts = [it.metadata() for data in found.integral_data for it in data.integrals]
        if not parts or any(it["quadrature_rule"] == "custom" for it in parts):
            return None
        return int(max(it["quadrature_degree"] for it in parts))

    def interpolator(self, expression: Any, space: Any) -> Evaluator:
        return interpolator(expression, space)

    def assembler(self, form: Any) -> Evaluator:
        compiled = arrays.compiled(form)
        if not form.arguments():
            return lambda: np.array([fem.assemble_scalar(compiled)], dtype=float)
        order = arrays.numbering(form.arguments()[0].ufl_function_space()).order
        return lambda: fem.assemble_vector(compiled).array[order]

    def matrix(self, form: Any) -> Sparse:
        return arrays.to_scipy(form)

    def vectorised(
        self, form: Any, state: Any, rate: Any, numbers: Sequence[Any], usual: Floats
    ) -> Kernel:
        return Vectorised(form, state, rate, numbers, usual)
