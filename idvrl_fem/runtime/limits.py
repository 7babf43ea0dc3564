"""Size limits, checked before the memory is allocated."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.launchers import ranks_on_this_machine

MAX_VERTICES = 2_000_000
MAX_CELLS = 12_000_000
MAX_MESH_FILE_BYTES = 2**30
MAX_PROBLEM_FILE_BYTES = 2**20
MAX_TABLE_BYTES, MAX_TABLE_ROWS = 20 * 2**20, 100_000
MAX_ROLLOUTS = 100_000
MAX_STEPS = 100_000
MAX_OBSERVATIONS = 2**18
LEAST_WINDOW = 400  # The periods of a long task that a regulator learns on, at least.
FEW_READINGS = 32  # Fewer sensors cannot tell a field's state.

# Peak use while a P1 space is assembled, rounded up.
BYTES_PER_CELL = 2_500


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"


def check_mesh_size(vertices: int = 0, cells: int = 0) -> None:
    if vertices > MAX_VERTICES or cells > MAX_CELLS:
        size = f"{vertices:,} vertices" if vertices > MAX_VERTICES else f"{cells:,} cells"
        need = BYTES_PER_CELL * max(cells, 2 * vertices)
        raise InputError(
            f"a mesh of {size} would need about {gigabytes(need)} of memory. The limits are "
            f"{MAX_VERTICES:,} vertices and {MAX_CELLS:,} cells: use a coarser mesh"
        )


def learner_bytes(
    steps: int, rollouts: int, ranks: int, readings: int, actuators: int, targets: int = 0
) -> float:
    """The network's tape of a rank's rollouts, and the features, errors and curvatures of all."""
    tape = max(32, rollouts / ranks) * (2 * readings + 140 + 12 * actuators)
    features = min(readings + 100, 300) + actuators
    regressed = rollouts * (40 * features + 8 * targets)
    return 4.0 * steps * (tape + regressed + 12 * actuators * features)


def check_memory(need: float, what: str, mend: str, on_each_rank: bool = True) -> None:
    """Refuse work that needs more than four fifths of the memory that this job may use."""
    limit, copies = usable_memory(), ranks_on_this_machine() if on_each_rank else 1
    if copies * need > limit:
        each = f" on each of {copies} ranks" if copies > 1 else ""
        raise InputError(
            f"{what} would need about {gigabytes(need)} of memory{each}, and the limit on this "
            f"machine is {gigabytes(limit)}: {mend}"
        )


def usable_memory() -> float:
    return 0.8 * _memory()


def _memory() -> int:
    import psutil

    return min([int(psutil.virtual_memory().total), *_group_limits(Path("/"))])


def _group_limits(root: Path) -> Iterator[int]:
    """Containers and batch jobs get less than the machine has. Every enclosing cgroup counts."""
    groups = {"": "/", "memory": "/"}  # Version 2 names no controller.
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # It is absent, or says "max".
                yield int((root / "sys/fs/cgroup" / controller / group / name).read_text())
