"""The first steps of each public function: setting up the ranks, and checking the problem."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from fem_robust.api.groups import RanksPerSolve, require_dividing
from fem_robust.errors import InputError
from fem_robust.parallel.launchers import world
from fem_robust.parallel.ranks import Ranks
from fem_robust.parallel.solo import attempt_alone
from fem_robust.protocol.adapter import Adapter, complete
from fem_robust.protocol.readout import Readout, readout_of

if TYPE_CHECKING:
    from mpi4py import MPI


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS from starting a pool of threads on every rank."""
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


def _keep_freed_memory() -> None:
    """Keep glibc from returning each temporary array to the system, only to fault its pages in again.

    Freeing a block of up to 32 MiB raises its thresholds for doing so to that size; see mallopt(3).
    """
    np.empty(31 << 20, np.uint8)


@contextlib.contextmanager
def ranks_of(comm: MPI.Intracomm | None, ranks_per_solve: RanksPerSolve = 1) -> Iterator[Ranks]:
    """The ranks of a collective call, with one thread each. Collective."""
    _keep_freed_memory()
    with one_thread(), Ranks(world() if comm is None else comm) as ranks:
        require_dividing(ranks_per_solve, ranks)
        yield ranks


def prepare(problem: object, ranks: Ranks) -> Adapter:
    """Check an adapter and build its level 0, first on rank 0, which fills the JIT cache. Collective."""
    adapter = complete(problem)
    ranks.on_root(lambda: attempt_alone(lambda: adapter.dimension(0)))
    adapter.dimension(0)  # Now on all ranks, since a model may gather distributed data.
    return adapter


def require_objective(adapter: Adapter) -> Readout:
    """Refuse a problem that can only be studied. Returns its readout."""
    readout = readout_of(adapter)
    if not (readout.has_control and readout.has_cost):
        raise InputError(
            f"The model has no {'cost' if readout.has_control else 'control'}, so there is nothing to "
            "minimize. Give it one, or study it with `fem-robust study`, `evaluate` or `sample`."
        )
    return readout
