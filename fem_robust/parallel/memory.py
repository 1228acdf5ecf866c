"""How much memory a rank may plan for."""

import os
from pathlib import Path

from fem_robust.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# How many ranks MPICH's and Open MPI's launchers put on this machine.
_LOCAL_SIZES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")


def installed() -> int:
    """The bytes of memory in this machine, or in this container if that is less."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CGROUP_LIMITS:
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return total


def require(size: float, what: str, remedy: str) -> None:
    """Refuse `what` before it is built if its `size` in bytes cannot fit."""
    ranks = next((int(os.environ[name]) for name in _LOCAL_SIZES if os.environ.get(name, "").isdigit()), 1)
    if size * ranks > installed():
        raise InputError(
            f"{what} would need about {size / 1e9:.3g} GB of memory on each rank, "
            f"and this machine has {installed() / 1e9:.3g} GB for {ranks} rank{'s' * (ranks > 1)}. {remedy}"
        )
