"""The ranks of a run. Rank 0 takes every decision, the others do what it asks, and a failure reaches all."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from fem_robust.parallel.failures import Failure, Stopped

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
Argument = TypeVar("Argument")

# How long a rank that has failed waits for the others, before it suspects that they will never come.
_PATIENCE_SECONDS = 10.0
# A wait that has lasted this long goes on in naps, which leave the core to others and add a few per cent.
_SPIN_SECONDS, _NAP_SECONDS = 5e-3, 1e-4


class _Call(NamedTuple):
    """Rank 0 asks all ranks to run one of the shared functions."""

    function: int
    argument: object


class _End(NamedTuple):
    """Rank 0 is done: with a result, or with the error that the last call raised on all ranks."""

    result: object
    failed: bool = False


class Ranks:
    """A private copy of a communicator, as a context manager.

    Every exchange starts with `synchronize`, and so does leaving the context. A rank that raises anywhere
    inside it therefore meets the others at their next exchange, and all of them raise.

    Attributes:
        stop: Polled between batches. A reason that it returns raises `Stopped` on every rank.
        last_resort: Called with this rank's error if the others have not come to hear of it for a while,
            as when they wait in a collective call of the user's own.
        tick: Told which share of this rank's current batches is done.
    """

    def __init__(self, comm: MPI.Intracomm | None = None) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.comm = comm.Dup() if comm is not None and self.size > 1 else None
        self.stop: Callable[[], str | None] = lambda: None
        self.last_resort: Callable[[BaseException], None] = lambda error: None
        self.tick: Callable[[float], None] = lambda share: None
        self._served = False
        self._functions: list[Callable[[Any], object]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._functions.clear()
        try:
            if not _known_to_all(error):
                self.synchronize(error)
        finally:
            if self.comm is not None:
                self.comm.Free()

    def shared(self, function: Callable[[Argument], T]) -> Callable[[Argument], T]:
        """Let rank 0 run `function` on all ranks while it leads. All must share theirs in the same order."""
        self._functions.append(function)
        index = len(self._functions) - 1

        def call(argument: Argument) -> T:
            self._served = False  # A rank that was interrupted while it waited ends the service of all.
            self._announce(_Call(index, argument))
            self._served = True
            return cast(T, self._run(index, argument))

        return call

    def lead(self, steer: Callable[[], T]) -> T:
        """Run `steer` on rank 0, with the others at its service, and return its result on all. Collective.

        Ranks on different processors round differently, so decisions that each took for itself would differ.
        """
        self.synchronize()
        if self.rank:
            return cast(T, self._serve())
        self._served = True
        try:
            result = steer()
        except BaseException as error:
            if not _known_to_all(error):
                self.synchronize(error)
            if self._served:
                self._announce(_End(None, failed=True))
            raise
        self._announce(_End(result))
        return result

    def _serve(self) -> object:
        last_error: BaseException = RuntimeError("Rank 0 has failed.")
        while isinstance(order := self._announce(None), _Call):
            try:
                self._run(*order)
            except Exception as error:
                last_error = error  # Rank 0 has it too, and decides what follows.
        if order.failed:
            raise last_error
        return order.result

    def _run(self, function: int, argument: object) -> object:
        try:
            result = self._functions[function](argument)
        except Exception as error:
            if _known_to_all(error):
                raise
            self.synchronize(error)
        self.synchronize()
        return result

    def _announce(self, message: Any) -> Any:
        self.synchronize()
        return message if self.comm is None else self.comm.bcast(message)

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on rank 0 alone, and return its result on every rank. Collective."""
        return cast(T, self._announce(action() if self.rank == 0 else None))

    def gather(self, value: T) -> list[T]:
        """On rank 0 the value of each rank, and on the others nothing. Collective."""
        self.synchronize()
        return [value] if self.comm is None else self.comm.gather(value) or []

    def abort(self, status: int) -> None:
        """End the processes of all ranks, wherever they are."""
        if self.comm is not None:
            self.comm.Abort(status)

    def poll(self) -> None:
        """Raise `Stopped` on this rank if the run is to stop."""
        if reason := self.stop():
            raise Stopped(reason)

    def each(self, jobs: Sequence[Callable[[], object]]) -> None:
        """Run this rank's jobs. Collective; a failure or a stop anywhere cuts every rank's list short."""
        try:
            for done, job in enumerate(jobs, 1):
                self.poll()
                if self.comm is not None and self.comm.Iprobe():
                    break
                job()
                self.tick(done / len(jobs))
        except Exception as error:
            self.synchronize(error)
        else:
            self.synchronize()

    def synchronize(self, error: BaseException | None = None) -> None:
        """Wait for the other ranks. If any brings an `error`, raise the gravest one on all. Collective."""
        if self.comm is not None:
            error = self._exchange(self.comm, error)
        if error is not None:
            vars(error)[_KNOWN_TO_ALL] = True
            raise error

    def _exchange(self, comm: MPI.Intracomm, error: BaseException | None) -> BaseException | None:
        others = [rank for rank in range(self.size) if rank != self.rank]
        alarms = [] if error is None else [comm.Isend(b"", rank) for rank in others]
        failed, count = np.array([error is not None], np.int32), np.zeros(1, np.int32)
        meeting = comm.Iallreduce(failed, count)
        if error is not None and not _wait([meeting], _PATIENCE_SECONDS):
            self.last_resort(error)
        _wait([meeting])
        if not count[0]:
            return None
        failures = comm.allgather(None if error is None else Failure.of(error))
        _wait([*alarms, *(comm.Irecv(bytearray(), rank) for rank in others if failures[rank])])
        # Every rank must take the same branch afterwards, so a tie goes to the lowest rank.
        gravest = max(filter(None, failures), key=lambda failure: failure.gravity)
        return error if failures[self.rank] == gravest else gravest.exception()


_KNOWN_TO_ALL = "fem_robust_known_to_all"


def _known_to_all(error: BaseException | None) -> bool:
    return getattr(error, _KNOWN_TO_ALL, False)


def _wait(requests: Iterable[MPI.Request], seconds: float = math.inf) -> bool:
    # MPI's own wait spins, which starves the working ranks when they outnumber the cores.
    start = time.monotonic()
    for request in requests:
        while not request.Test():
            waited = time.monotonic() - start
            if waited > seconds:
                return False
            if waited > _SPIN_SECONDS:
                time.sleep(_NAP_SECONDS)
            else:
                os.sched_yield()
    return True
