"""Loops over a DOLFINx mesh's cells and facets, which assemble a form for all rollouts at once."""

import ctypes
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from ffcx.compiler import compile_ufl_objects
from ffcx.options import get_options
from scipy import sparse
from scipy.linalg import block_diag

from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES
from idvrl_fem.forms.dolfinx.measures import EVERYWHERE, entities_of, markers_of
from idvrl_fem.forms.dolfinx.vectorising import compiled, vectorised
from idvrl_fem.forms.system import CLOCKS
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse
from idvrl_fem.spaces import dolfinx_arrays as arrays

_DRIVER = """
#define AT(batch, row) (*(V *)(batch + (long)(row) * width + lane))
#define EACH(count) for (int k = 0; k < count; ++k)
void run(void **a, long entities, long width, long begin, long end) {{
  const double *state = a[0], *rate = a[1], *numbers = a[2], *c = a[4];
  double *out = a[3];
  for (long e = 0; e < entities; ++e) {{
    const int *rows = (int *)a[5] + e * {rows}, *sides = (int *)a[6] + e * {columns};
    const uint8_t *turns = (uint8_t *)a[7] + e * {columns};
    const double *x = (double *)a[8] + e * {coordinates}, *data = (double *)a[9] + e * {data};
    for (long lane = begin; lane < end; lane += N) {{
      V A[{results}] = {{0}}, w[{coefficients} + 1], named[{named} + 1];
      {gather}
      EACH({named}) named[k] = AT(numbers, {clocks} + k);
      tabulate(A, w, c, named, x, sides, turns);
      EACH({results}) AT(out, {result}) += A[k];
    }}
  }}
}}
"""


def _to_cells(space: Any) -> Sparse:
    """From coefficients to those of each cell in turn, as a kernel takes them.

    Those of H(div) and H(curl) change their signs with the cell's orientation, or even mix.
    """
    cells = arrays.numbering(space).cells
    picks = sparse.eye_array(cells.max() + 1, format="csr")[cells.ravel()]
    if not space.element.needs_dof_transformations:
        return picks
    space.mesh.topology.create_entity_permutations()
    kinds, which = np.unique(space.mesh.topology.get_cell_permutation_info(), return_inverse=True)
    parts, count = arrays.unmixed(space.ufl_element()), len(cells)
    blocks = np.array([block_diag(*(_turned(it, int(kind)).T for it in parts)) for kind in kinds])
    turned = sparse.bsr_array((blocks[which], np.arange(count), np.arange(count + 1)))
    return sparse.csr_array(sparse.csr_array(turned) @ picks)


def _turned(element: Any, orientation: int) -> Floats:
    """Basix is asked, since DOLFINx's own method crashes on a mixed element."""
    own = element.basix_element
    matrix = np.eye(own.dim)
    if not own.dof_transformations_are_permutations:  # Those are in the numbering already.
        own.T_apply(matrix.reshape(-1), own.dim, orientation)
    return np.kron(matrix, np.eye(element.dim // own.dim))


class _Loop:
    """Over the entities of one measure, with copies of its data. `rows` are each cell's."""

    def __init__(
        self,
        integrals: list[Any],
        marker: Any,
        batches: dict[Any, str],
        numbers: list[Any],
        rows: Ints,
    ) -> None:
        form = ufl.Form([it.reconstruct(subdomain_id=EVERYWHERE) for it in integrals])
        mesh, kind = next(iter(batches)).function_space.mesh, integrals[0].integral_type()
        cells, sides = entities_of(mesh, kind, marker, integrals[0].subdomain_data())
        code = compile_ufl_objects([form], options=get_options({"scalar_type": "float64"}))[1]
        code = code if isinstance(code, str) else "".join(code)
        self._count = len(cells) if "void tabulate_tensor" in code else 0
        if not self._count:
            return
        own = rows[cells].reshape(len(cells), -1)
        gather, size, data = _gathering(_coefficients(form, code), batches, cells, own.shape[1])
        self._constants, places = _constants(form, numbers)
        self._clocks = [(place, row) for place, row in places.items() if row < CLOCKS]
        named = {place: row - CLOCKS for place, row in places.items() if row >= CLOCKS}
        mesh.topology.create_entity_permutations()
        turns = 0 * sides
        if kind != "cell":
            turns = mesh.topology.get_facet_permutations().reshape(len(rows), -1)[cells, sides]
        points = mesh.geometry.x[mesh.geometry.dofmap[cells]]
        kinds = np.float64, np.intc, np.intc, np.uint8, np.float64, np.float64
        self._kept = list(
            map(np.ascontiguousarray, (self._constants, own, sides, turns, points, data), kinds)
        )
        driver = _DRIVER.format(
            rows=own.shape[1],
            columns=cells.shape[1],
            coordinates=points[0].size,
            data=data.shape[1],
            coefficients=size,
            gather=gather,
            named=max(named.values(), default=-1) + 1,
            clocks=CLOCKS,
            results=own.shape[1] if form.arguments() else 1,
            result="rows[k]" if form.arguments() else 0,
        )
        self._run = compiled(vectorised(code, named) + driver).run
        self._run.argtypes, self._run.restype = [ctypes.c_void_p] + 4 * [ctypes.c_long], None
        self._addresses = [it.ctypes.data for it in self._kept]

    def __call__(self, addresses: list[int], numbers: Floats, begin: int, end: int) -> None:
        if self._count:
            for place, row in self._clocks:
                self._constants[place] = numbers[row, 0]
            pointers = (ctypes.c_void_p * 10)(*addresses, *self._addresses)
            self._run(pointers, self._count, numbers.shape[1], begin, end)


def _coefficients(form: Any, code: str) -> list[Any]:
    """Those that are left after FFCx has simplified the form."""
    kept = re.findall(r"^int original_coefficient_position\w+\[\d+\] = \{(.*?)\}", code, re.M)
    return [form.coefficients()[int(it)] for line in kept for it in line.split(",")]


def _gathering(
    coefficients: list[Any], batches: dict[Any, str], cells: Ints, rows: int
) -> tuple[str, int, Floats]:
    """The C that fills `w`, its length, and each entity's part of the fixed Functions."""
    lines, size, data = [], 0, np.zeros((len(cells), 0))
    for function in coefficients:
        if function in batches:
            count, source = rows, f"AT({batches[function]}, rows[k])"
        else:
            space = function.function_space
            values = (_to_cells(space) @ arrays.flat(function)).reshape(-1, space.ufl_element().dim)
            values = values[cells].reshape(len(cells), -1)
            count, source = values.shape[1], f"data[{data.shape[1]} + k] - Z"
            data = np.hstack([data, values])
        lines.append(f"EACH({count}) w[{size} + k] = {source};")
        size += count
    return "\n".join(lines), size, data


def _constants(form: Any, numbers: list[Any]) -> tuple[Floats, dict[int, int]]:
    """The array `c`, and for the places in it that hold one of `numbers`, which."""
    values: list[float] = []
    places = {}
    rows = {constant: row for row, constant in enumerate(numbers)}
    for constant in form.constants():
        if constant in rows:
            places[len(values)] = rows[constant]
        values += np.ravel(constant.value).tolist()
    return np.array([*values, 0.0]), places


class Vectorised:
    def __init__(
        self, form: Any, state: Any, rate: Any, numbers: Sequence[Any], usual: Floats
    ) -> None:
        space = state.function_space
        order, rows = arrays.numbering(space)
        self.rows, self.usual = len(order) if form.arguments() else 1, usual
        self._work, self._is_linear = 100 * len(order), bool(form.arguments())
        self._to_cells = _to_cells(space) if space.element.needs_dof_transformations else None
        if self._to_cells is not None:
            rows = np.arange(rows.size).reshape(rows.shape)
        groups: dict[tuple[str, Any], list[Any]] = {}
        for integral in form.integrals():
            for marker in markers_of(integral):
                groups.setdefault((integral.integral_type(), marker), []).append(integral)
        batches = {state: "state", rate: "rate"}
        self._loops = [
            _Loop(integrals, marker, batches, list(numbers), rows)
            for (_, marker), integrals in groups.items()
        ]
        self._operators = cache(self._make_operators)

    def _make_operators(self, threads: int) -> list[Any]:
        assert self._to_cells is not None
        host = Host(np.float64, threads)
        return [host.operator(it) for it in (self._to_cells, sparse.csr_array(self._to_cells.T))]

    def __call__(
        self, host: Host, state: Floats, rate: Floats, numbers: Floats, out: Floats
    ) -> None:
        if self._to_cells is None:
            self._assemble(host, state, rate, numbers, out)
            return
        gather, scatter = self._operators(host.threads)
        states, rates, own = (host.zeros(self._to_cells.shape[0], out.shape[1]) for _ in range(3))
        gather(state, states)
        gather(rate, rates)
        self._assemble(host, states, rates, numbers, own if self._is_linear else out)
        if self._is_linear:
            scatter(own, out, True)

    def _assemble(
        self, host: Host, state: Floats, rate: Floats, numbers: Floats, out: Floats
    ) -> None:
        addresses, width = [it.ctypes.data for it in (state, rate, numbers, out)], out.shape[1]

        def task(begin: int, end: int) -> None:
            for loop in self._loops:
                loop(addresses, numbers, begin, end)

        host.share(task, width, LANES, work=self._work * width)
