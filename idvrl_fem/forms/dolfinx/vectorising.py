"""FFCx's C for one element, with each number that depends on the rollout turned into a vector.

FFCx writes one operation to a line. The geometry stays scalar.
"""

import ctypes
import hashlib
import re
import subprocess
import tempfile
from pathlib import Path

from llvmlite import binding

from idvrl_fem.forms.simd import VECTOR_TYPE
from idvrl_fem.runtime.compilers import c_compiler
from idvrl_fem.spaces.dolfinx_import import CACHE

_STATEMENT = re.compile(r"\s*(?:(double|bool) )?(\w+)(\[[^=]*\])? (\+?=) (.*);$")
_BY_LANE = re.compile(r"\w\(|[<>?!=&|]")
_WHOLE_POWER = re.compile(r"pow\((\w+), (-?)([1-9])(?:\.0)?\)")
_FLAGS = "-O3", "-fno-math-errno", "-fno-trapping-math", "-w", "-shared", "-fPIC"
_SIGNATURE = """
static inline __attribute__((always_inline)) void tabulate(
    V *restrict A, const V *restrict w, const double *restrict c, const V *restrict named,
    const double *restrict coordinate_dofs, const int *restrict entity_local_index,
    const uint8_t *restrict quadrature_permutation)
"""


def _multiplied(power: re.Match[str]) -> str:
    product = " * ".join([power[1]] * int(power[3]))
    return f"(1.0 / ({product}))" if power[2] else f"({product})"


def vectorised(code: str, named: dict[int, int]) -> str:
    """The function `tabulate`. `named` takes a constant's place in `c` to its one in `named`."""
    [body] = re.findall(
        r"^void tabulate_tensor.*?^(\{.*?)^(?:bool enabled|ufcx_integral )", code, re.M | re.S
    )
    body = re.sub(
        r"\bc\[(\d+)\]",
        lambda it: f"named[{named[int(it[1])]}]" if int(it[1]) in named else it[0],
        body,
    )
    lines = _WHOLE_POWER.sub(_multiplied, body).splitlines()
    statements = [_STATEMENT.match(line) for line in lines]
    reads = [(it[2], set(re.findall(r"\w+", it[5]))) for it in statements if it]
    vectors, count = {"A", "w", "named"}, 0
    while count < len(vectors):
        count = len(vectors)
        for name, words in reads:
            if not vectors.isdisjoint(words):
                vectors.add(name)
    written = (
        _with_vectors(it, vectors) if it and it[2] in vectors else line
        for line, it in zip(lines, statements, strict=True)
    )
    return f"#include <stdbool.h>{VECTOR_TYPE}{_SIGNATURE}" + "\n".join(written)


def _with_vectors(statement: re.Match[str], vectors: set[str]) -> str:
    kind, name, index, sign, value = (it or "" for it in statement.groups())
    if kind and index:
        return f"V {name}{index} = {{0}};"
    declared = f"V {name}; " if kind else ""
    if not _BY_LANE.search(value):
        return f"{declared}{name}{index} {sign} ({value}) - Z;"  # A number fills a vector.
    # C has no functions or branches for vectors. A truth value is kept as 0 or 1.
    value = re.sub(
        r"\b([A-Za-z_]\w*)(\[[^][]*\])?", lambda it: it[0] + "[lane]" * (it[1] in vectors), value
    )
    return f"{declared}for (int lane = 0; lane < N; ++lane) {name}{index}[lane] {sign} {value};"


def compiled(code: str) -> ctypes.CDLL:
    """Machines of several kinds may share the cache."""
    features = binding.get_host_cpu_features().flatten()
    key = hashlib.sha256(f"{code}{_FLAGS}{features}".encode()).hexdigest()[:32]
    if not (path := CACHE / f"idvrl_{key}.so").exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            built = Path(folder, path.name)
            for target in (["-march=native"], []):  # Not every compiler knows it.
                command = [*c_compiler(), *_FLAGS, *target, "-xc", "-", "-o", str(built), "-lm"]
                done = subprocess.run(command, input=code, capture_output=True, text=True)
                if done.returncode == 0:
                    break
            else:
                raise OSError(done.stderr)
            built.replace(path)
    return ctypes.CDLL(str(path))
