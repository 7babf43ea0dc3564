"""Size limits, checked before the memory is allocated."""

from pathlib import Path

from idvrl_fem.errors import InputError

MAX_VERTICES = 2_000_000
MAX_CELLS = 12_000_000
MAX_MESH_FILE_BYTES = 2**30
MAX_PROBLEM_FILE_BYTES = 2**20
MAX_ROLLOUTS = 100_000
MAX_STEPS = 100_000
MAX_OBSERVATIONS = 2**18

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


def learner_bytes(steps: int, rollouts: int, ranks: int, readings: int, actuators: int) -> float:
    """The network's tape of a rank's rollouts, and the features and curvatures of all of them."""
    tape = max(32, rollouts / ranks) * (2 * readings + 140 + 12 * actuators)
    features = min(readings + 100, 300) + actuators
    return 4.0 * steps * (tape + 40 * rollouts * features + 12 * actuators * features)


def check_memory(need: float, what: str, mend: str) -> None:
    """Refuse work that needs more than four fifths of this machine's memory."""
    limit = 0.8 * _machine_memory()
    if need > limit:
        raise InputError(
            f"{what} would need about {gigabytes(need)} of memory, and the limit on this "
            f"machine is {gigabytes(limit)}: {mend}"
        )


def _machine_memory() -> int:
    import psutil

    total = int(psutil.virtual_memory().total)
    try:  # Containers and batch jobs get less than the machine has.
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total
