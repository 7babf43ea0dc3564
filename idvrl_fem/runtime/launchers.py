"""What the environment says of how this process was started: by torchrun, mpiexec or SLURM."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from idvrl_fem.runtime.errors import InputError

_MPI_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_FROM_MPI_LAUNCHERS = (
    *("SLURM_", "PMI_", "PMIX_", "OMPI_COMM_", "OMPI_APP_", "OMPI_UNIVERSE_", "OMPI_NUM_"),
    *("OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix"),
)


def _count(name: str) -> int:
    value = os.environ.get(name, "").strip() or "1"
    if not value.isdecimal() or int(value) < 1:
        raise InputError(f"the environment variable {name} must be a count, not '{value}'")
    return int(value)


def ranks() -> int:
    """How many processes share this job."""
    if "WORLD_SIZE" not in os.environ and (copies := max(map(_count, _MPI_SIZES))) > 1:
        raise InputError(
            f"mpiexec would run the whole job {copies} times. To share out the rollouts, use "
            f"`torchrun --standalone --nproc-per-node {copies}`. If separate jobs are meant, set "
            "WORLD_SIZE=1"
        )
    return _count("WORLD_SIZE")


def ranks_on_this_machine() -> int:
    return _count("LOCAL_WORLD_SIZE")


def check_rendezvous() -> None:
    needed = ("RANK", "MASTER_ADDR", "MASTER_PORT")
    if missing := [name for name in needed if not os.environ.get(name)]:
        raise InputError(
            f"WORLD_SIZE is {ranks()}, but the environment lacks {', '.join(missing)}. Launch with "
            "torchrun, or unset WORLD_SIZE"
        )
    if not (rank := os.environ["RANK"]).isdecimal() or int(rank) >= ranks():
        raise InputError(f"RANK must lie from 0 to below WORLD_SIZE, and is '{rank}'")


@contextmanager
def mpi_on_its_own() -> Iterator[None]:
    """Importing PETSc starts MPI, which aborts if it looks for a launcher that is not there.

    That is so under a plain `srun`, and under torchrun, whose ranks all inherit one MPI rank.
    """
    is_launched = any(name.startswith(("PMI_", "PMIX_", "OMPI_COMM_")) for name in os.environ)
    hides = not is_launched or "LOCAL_RANK" in os.environ
    names = [name for name in os.environ if hides and name.startswith(_FROM_MPI_LAUNCHERS)]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)
