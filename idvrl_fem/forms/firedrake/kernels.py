"""Firedrake's generated C, with its numbers turned into vectors that run across rollouts."""

import ctypes
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from firedrake.assemble import get_assembler
from pyop2 import compilation, global_kernel

from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES
from idvrl_fem.forms.simd import VECTOR_TYPE
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.spaces.firedrake_import import firedrake as fd

_STATE, _RATE, _NUMBERS, _OUT = range(4)
_PRELUDE = (
    VECTOR_TYPE
    + """
struct Rows { V *first; long stride; V &operator[](long k) const { return first[k * stride]; } };
#define EACH(call) { V r; for (int k = 0; k < N; ++k) r[k] = call; return r; }
#define INLINE static inline __attribute__((always_inline)) V
#define ONE(f) INLINE f(V a) EACH(f(a[k]))
#define SECOND(f) INLINE f(double a, V b) EACH(f(a, b[k]))
#define TWO(f) SECOND(f) INLINE f(V a, V b) EACH(f(a[k], b[k])) \\
  INLINE f(V a, double b) EACH(f(a[k], b))
ONE(sqrt) ONE(fabs) ONE(exp) ONE(log) ONE(erf) ONE(sin) ONE(cos) ONE(tan) ONE(sinh) ONE(cosh)
ONE(tanh) ONE(asin) ONE(acos) ONE(atan) ONE(j0) ONE(j1) ONE(y0) ONE(y1) SECOND(jn) SECOND(yn)
TWO(pow) TWO(fmax) TWO(fmin) TWO(atan2)
"""
)
_DRIVER = """
extern "C" void run(char **a, long cells, long width, long begin, long end) {
  for (long lane = begin; lane < end; lane += N) %s(0, cells, %s);
}
"""


@cache
def _lanes() -> int:
    code = _PRELUDE + 'extern "C" int lanes() { return N; }'
    return int(compilation.load(code, "cpp", ("-w",), ("-lm",), fd.COMM_SELF).lanes())


def _vectorised(code: str, roles: list[str]) -> str:
    """An argument's role is "batch", "number" if it is repeated across a vector, or "plain"."""
    wrapper = re.search(r"^void (wrap_\w+)\((.*)\)$", code, re.MULTILINE)
    assert wrapper is not None
    declared, passed = wrapper[2].split(", ")[:2], []
    for k, (parameter, role) in enumerate(zip(wrapper[2].split(", ")[2:], roles, strict=True)):
        kind, name = parameter.rsplit(" ", 1)
        kind = {"batch": "Rows", "number": "V const *", "plain": kind}[role]
        declared.append(f"{kind} {name}")
        rows = f"Rows{{(V *)((double *)a[{k}] + lane), width / N}}"
        passed.append(rows if role == "batch" else f"({kind})a[{k}]")
    vectors: set[str] = set()
    lines = [_PRELUDE]
    for line in code.splitlines():
        if line == wrapper[0]:
            line, vectors = f"static void {wrapper[1]}({', '.join(declared)})", set()
        elif line.startswith("static void"):
            line, vectors = line.replace("double", "V"), set()
        elif table := re.match(r"\s*(?:static )?double (?:const )?(.* = \{.*)", line):
            line = f"static const double {table[1]}"
        elif variable := re.match(r"\s*double (\w+)(.*;)$", line):
            line = f"V {variable[1]}{variable[2]}"
            vectors.add(variable[1])
        elif (given := re.match(r"\s*(\w+)(\[.*?\])? = (.*);$", line)) and given[1] in vectors:
            line = f"{given[1]}{given[2] or ''} = ({given[3]}) - Z;"  # A number fills a vector.
        elif line.startswith("#include"):
            continue
        lines.append(line)
    return "\n".join(lines) + _DRIVER % (wrapper[1], ", ".join(passed))


class _Loop:
    """One of Firedrake's loops over cells or facets, with copies of its data."""

    def __init__(self, loop: Any, batches: dict[int, tuple[int, int]]) -> None:
        self._loop, self._kept = loop, []  # The pointers lead into these.
        self._pointers, self._batches = list(loop.arglist), {}
        roles = ["plain"] * len(self._pointers)
        for k, argument in enumerate(loop.arguments, start=len(loop.iterset._kernel_args_)):
            data = argument.data
            is_number = not hasattr(argument, "map_")
            if id(data) in batches or (is_number and argument is loop.arguments[0]):
                roles[k], self._batches[k] = "batch", batches.get(id(data), (_OUT, 0))
                continue
            if is_number:
                roles[k] = "number"
                values = np.repeat(data.data_ro.astype(float), _lanes())
            else:
                values = data.data_ro_with_halos.copy()
            self._kept.append(values)
            self._pointers[k] = values.ctypes.data
        code = global_kernel._generate_code_from_global_kernel(loop.global_kernel, loop.comm)
        library = compilation.load(_vectorised(code, roles), "cpp", ("-w",), ("-lm",), loop.comm)
        self._run, self._cells = library.run, int(loop.iterset.size)
        self._run.argtypes, self._run.restype = [ctypes.c_void_p] + 4 * [ctypes.c_long], None

    def __call__(self, addresses: list[int], width: int, begin: int, end: int) -> None:
        pointers = (ctypes.c_void_p * len(self._pointers))(*self._pointers)
        for k, (which, row) in self._batches.items():
            pointers[k] = addresses[which] + 8 * width * row
        self._run(pointers, self._cells, width, begin, end)


class Vectorised:
    def __init__(
        self, form: Any, state: Any, rate: Any, numbers: Sequence[Any], usual: Floats
    ) -> None:
        assembler, size = get_assembler(form), state.function_space().dim()
        tensor = assembler.allocate()
        batches = {id(it.dat): (_NUMBERS, row) for row, it in enumerate(numbers)}
        holders = {_STATE: state, _RATE: rate} | ({_OUT: tensor} if form.arguments() else {})
        for which, holder in holders.items():
            sizes = [part.dat.data_ro.size for part in holder.subfunctions]
            for part, first in zip(holder.subfunctions, np.cumsum([0, *sizes]), strict=False):
                batches[id(part.dat)] = which, int(first)
        self.rows, self.usual, self._work = size if form.arguments() else 1, usual, 100 * size
        self._loops = [_Loop(it, batches) for it in assembler.parloops(tensor)]

    def __call__(
        self, host: Host, state: Floats, rate: Floats, numbers: Floats, out: Floats
    ) -> None:
        addresses, width = [it.ctypes.data for it in (state, rate, numbers, out)], out.shape[1]

        def task(begin: int, end: int) -> None:
            for loop in self._loops:
                loop(addresses, width, begin, end)

        host.share(task, width, LANES, work=self._work * width)
