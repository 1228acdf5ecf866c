"""The ranks of a run: who does which batch, and how a failure on one reaches all."""

from __future__ import annotations

import builtins
import heapq
import math
import os
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

from fem_robust.errors import InputError, SolveError

# What launchers tell each process about the size of the job.
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_PATIENCE_SECONDS = 10.0


class Stopped(Exception):
    """The run was told to stop. The message is the reason."""


def world() -> Any:
    """`COMM_WORLD`, or `None` on a machine without an MPI library, where one process can still work."""
    try:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    except (ImportError, RuntimeError):
        comm = None
    if comm is None or comm.size == 1:
        _refuse_foreign_launcher()
    return comm


def _refuse_foreign_launcher() -> None:
    # The first variable that is set is the innermost launcher's: `mpiexec -n 1` may run within a job step.
    name = next((name for name in _LAUNCHER_SIZES if os.environ.get(name, "").isdigit()), None)
    if name is not None and int(os.environ[name]) > 1:
        raise InputError(
            f"The launcher started {os.environ[name]} processes ({name}), but MPI sees only one, so the "
            "launcher belongs to another MPI. Use the mpiexec of the environment that holds mpi4py."
        )


def balance(costs: Sequence[float], loads: Sequence[float]) -> list[int]:
    """Give each task, costliest first, to the rank with the least load. Returns the rank of each task."""
    heap = [(load, rank) for rank, load in enumerate(loads)]
    heapq.heapify(heap)
    owners = [0] * len(costs)
    for task in sorted(range(len(costs)), key=lambda task: -costs[task]):
        load, owners[task] = heap[0]
        heapq.heapreplace(heap, (load + costs[task], owners[task]))
    return owners


class Team:
    """A private copy of a communicator, as a context manager.

    Every exchange starts with `synchronize`, and so does leaving the context. A rank that raises anywhere
    inside it therefore meets the others at their next exchange, and all of them raise.

    Attributes:
        stop: Polled between batches. A reason that it returns raises `Stopped` on every rank.
        last_resort: Called with this rank's error if the others have not come to hear of it for a while,
            as when they wait in a collective call of the user's own.
        tick: Told which share of this rank's current batches is done.
    """

    def __init__(self, comm: Any = None) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.comm = comm.Dup() if comm is not None and self.size > 1 else None
        self.stop: Callable[[], str | None] = lambda: None
        self.last_resort: Callable[[BaseException], None] = lambda error: None
        self.tick: Callable[[float], None] = lambda share: None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            if not getattr(error, "_shared", False):
                self.synchronize(error)
        finally:
            if self.comm is not None:
                self.comm.Free()

    def each(self, jobs: Sequence[Callable[[], object]]) -> None:
        """Run this rank's jobs. Collective; a failure or a stop anywhere cuts every rank's list short."""
        try:
            for done, job in enumerate(jobs, 1):
                if reason := self.stop():
                    raise Stopped(reason)
                if self.comm is not None and self.comm.Iprobe():
                    break
                job()
                self.tick(done / len(jobs))
        except Exception as error:
            self.synchronize(error)
        else:
            self.synchronize()

    def on_root(self, action: Callable[[], Any]) -> Any:
        """Run `action` on rank 0 alone, and return its result on every rank. Collective."""
        result = action() if self.rank == 0 else None
        self.synchronize()
        return result if self.comm is None else self.comm.bcast(result)

    def synchronize(self, error: BaseException | None = None) -> None:
        """Wait for the other ranks. If any brings an `error`, raise the gravest one on all. Collective."""
        if self.comm is not None:
            error = self._exchange(self.comm, error)
        if error is not None:
            error._shared = True  # type: ignore[attr-defined]
            raise error

    def _exchange(self, comm: Any, error: BaseException | None) -> BaseException | None:
        others = [rank for rank in range(self.size) if rank != self.rank]
        alarms = [] if error is None else [comm.Isend(b"", rank) for rank in others]
        failed, failures = np.array([error is not None], np.int32), np.zeros(1, np.int32)
        meeting = comm.Iallreduce(failed, failures)
        if error is not None and not _wait([meeting], _PATIENCE_SECONDS):
            self.last_resort(error)
        _wait([meeting])
        if not failures[0]:
            return None
        reports = comm.allgather(None if error is None else _report(error))
        _wait([*alarms, *(comm.Irecv(bytearray(), rank) for rank in others if reports[rank])])
        # Every rank must take the same branch afterwards, so a tie goes to the lowest rank.
        origin = max((rank for rank in range(self.size) if reports[rank]), key=lambda rank: reports[rank][0])
        if reports[self.rank] == reports[origin]:
            return error
        return _rebuild(*reports[origin][1:])


def _wait(requests: Iterable[Any], seconds: float = math.inf) -> bool:
    # MPI's own wait spins, which starves the working ranks when they outnumber the cores.
    deadline = time.monotonic() + seconds
    for request in requests:
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            os.sched_yield()
    return True


_BY_GRAVITY = (SolveError, Stopped, InputError, BaseException)


def _report(error: BaseException) -> tuple[int, str, str]:
    gravity = next(index for index, kind in enumerate(_BY_GRAVITY) if isinstance(error, kind))
    name = _BY_GRAVITY[gravity].__name__ if gravity < 3 else type(error).__name__
    return gravity, name, str(error)


def _rebuild(name: str, message: str) -> BaseException:
    kind = {kind.__name__: kind for kind in _BY_GRAVITY}.get(name) or getattr(builtins, name, None)
    if isinstance(kind, type) and issubclass(kind, BaseException) and not issubclass(kind, UnicodeError):
        return kind(message)
    return RuntimeError(f"{name}: {message}")
