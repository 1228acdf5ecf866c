"""The group of ranks that share each large solve. Its members run the same code, each on its own part."""

from __future__ import annotations

import enum
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from fem_robust.adapter import Array, Indices
from fem_robust.errors import InputError, SolveError
from fem_robust.parallel.failures import Failure, Stopped, gravest
from fem_robust.parallel.waiting import PATIENCE_SECONDS, wait

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
Numbers = TypeVar("Numbers", float, Array)

# So many numbers travel with the message that opens every exchange.
_CARRIED = 14


class _Purpose(enum.IntEnum):
    """What a member has come for. Members that differ in it have taken different branches."""

    FAILURE, MEETING, SUM, MAXIMUM, OBJECTS, ARRAYS = range(6)


class Team:
    """Collective operations that give the same bits on every member, and that a failure cannot hang.

    Each opens with a message of one size. A member that has failed sends that too, from `agreed`, and
    so meets the others wherever they are. Call `synchronize` before a collective call of another library.

    Attributes:
        failure: What a member has raised. Every operation raises it again, until all have `agreed`.
    """

    def __init__(self, comm: MPI.Intracomm | None = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.failure: BaseException | None = None

    def sum(self, values: Numbers) -> Numbers:
        """The sum over the members."""
        return values if self.comm is None else self._reduced(values, _Purpose.SUM)

    def max(self, values: Numbers) -> Numbers:
        """The largest of each entry; NaN if any is."""
        return values if self.comm is None else self._reduced(values, _Purpose.MAXIMUM)

    def min(self, values: Numbers) -> Numbers:
        """The smallest of each entry."""
        return values if self.comm is None else -self.max(-values)

    def count(self, number: int | np.integer) -> int:
        """The sum of a whole number."""
        return int(self.sum(float(number)))

    def any(self, condition: object) -> bool:
        """Whether a condition holds on some member."""
        return bool(condition) if self.comm is None else self.max(float(bool(condition))) > 0

    def all(self, condition: object) -> bool:
        """Whether it holds on all."""
        return not self.any(not condition)

    def portion(self, count: int, rank: int | None = None) -> range:
        """This member's even share of `count` things, or another's."""
        rank = self.rank if rank is None else rank
        return range(count * rank // self.size, count * (rank + 1) // self.size)

    def everyones(self, value: T) -> list[T]:
        """A small value of each member."""
        if self.comm is None:
            return [value]
        self._meet(_Purpose.OBJECTS)
        return self.comm.allgather(value)

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on the first member alone. All return its result, or raise its exception."""
        if self.comm is None:
            return action()
        result, error = None, None
        try:
            result = None if self.rank else action()
        except Exception as raised:
            error = raised
        self._meet(_Purpose.OBJECTS)
        result, failure = self.comm.bcast((result, None if error is None else Failure.of(error)))
        if failure is not None:
            raise failure.exception() if error is None else error
        return cast(T, result)

    def together(self, action: Callable[[], T]) -> T:
        """Run a collective `action`. What any member raises in it is raised on all, and may be caught."""
        self.synchronize()  # A member that has failed before this is not in it.
        result, error = None, None
        try:
            result = action()
        except Exception as raised:
            error = raised
        if (failure := self.agreed(error)) is not None:
            raise failure
        return cast(T, result)

    def agreed(self, error: BaseException | None) -> BaseException | None:
        """The gravest of the members' errors, if any has one. Afterwards they are in step again."""
        if self.comm is None:
            return error
        try:
            self._meet(_Purpose.MEETING if error is None else _Purpose.FAILURE, error=error)
        except BaseException as failure:
            if failure is not self.failure:
                raise
            self.failure = None
            return failure
        return None

    def exchange(self, rows: np.ndarray, counts: Indices, expected: Indices) -> np.ndarray:
        """Send the next `counts[i]` rows to member `i`. Returns those that come, `expected[i]` from each."""
        if self.comm is None:
            return rows
        rows, width = np.ascontiguousarray(rows), int(np.prod(rows.shape[1:]))
        received = np.empty((expected.sum(), *rows.shape[1:]), rows.dtype)
        self._meet(_Purpose.ARRAYS)
        wait([self.comm.Ialltoallv([rows, counts * width], [received, expected * width])])
        return received

    def synchronize(self) -> None:
        """Wait for the other members."""
        if self.comm is not None:
            self._meet(_Purpose.MEETING)

    def _reduced(self, values: Numbers, purpose: _Purpose) -> Numbers:
        assert self.comm is not None
        array = np.asarray(values, float)
        if array.size <= _CARRIED:
            rows = self._meet(purpose, array.size, array.ravel())
        else:
            self._meet(purpose, array.size)
            rows = self._columns(array.ravel())
        # Row by row, which no processor rounds in a way of its own.
        result = (np.add if purpose is _Purpose.SUM else np.maximum).accumulate(rows)[-1]
        if array.size > _CARRIED:
            whole = np.empty(array.size)
            wait([self.comm.Iallgatherv(result, [whole, self._portions(array.size)])])
            result = whole
        return cast(Numbers, result.reshape(array.shape) if isinstance(values, np.ndarray) else result.item())

    def _columns(self, numbers: Array) -> Array:
        """This member's portion of everyone's numbers, with a row for each."""
        assert self.comm is not None
        rows = np.empty((self.size, len(self.portion(len(numbers)))))
        sent = [np.ascontiguousarray(numbers), self._portions(len(numbers))]
        wait([self.comm.Ialltoallv(sent, [rows, [rows.shape[1]] * self.size])])
        return rows

    def _portions(self, count: int) -> Indices:
        return np.diff(count * np.arange(self.size + 1) // self.size)

    def _meet(
        self,
        purpose: _Purpose,
        size: int = 0,
        numbers: Array | Sequence[float] = (),
        error: BaseException | None = None,
    ) -> Array:
        """Open an exchange. Returns the `numbers` of each member."""
        assert self.comm is not None
        if self.failure is not None:
            raise self.failure
        mine, rows = np.zeros(2 + _CARRIED), np.empty((self.size, 2 + _CARRIED))
        mine[0], mine[1], mine[2 : 2 + len(numbers)] = purpose, size, numbers
        meeting = self.comm.Iallgather(mine, rows)
        if _is_fatal(error) and not wait([meeting], PATIENCE_SECONDS):
            self._abort(error)
        wait([meeting])
        if error is None and not np.count_nonzero(rows[:, :2] != mine[:2]):
            return rows[:, 2 : 2 + len(numbers)]
        failures = self.comm.allgather(None if error is None else Failure.of(error))
        self.failure = gravest(failures, self.rank, error) if any(failures) else InputError(_DIVERGED)
        raise self.failure

    def _abort(self, error: Any) -> None:
        """The others wait in a collective call of DOLFINx, PETSc or the user, which nothing else can end."""
        assert self.comm is not None
        traceback.print_exception(error)
        print(
            "fem-robust: error: one rank of a group has failed, so all are ended.",
            file=sys.stderr,
            flush=True,
        )
        self.comm.Abort(2 if isinstance(error, InputError) else 1)


_DIVERGED = (
    "The ranks of a group have taken different paths. With ranks_per_solve above 1, the model function must "
    "make the same calls on every rank, whatever part of the mesh it holds."
)


def _is_fatal(error: BaseException | None) -> bool:
    """A failed solve and a stop are raised only where the others are sure to come."""
    return error is not None and (
        isinstance(error, TimeoutError) or not isinstance(error, SolveError | Stopped)
    )


ALONE = Team()

# Results keep their team, and MPI has few communicators. So the same ranks always form the same one.
_FORMED: dict[tuple[int, ...], Team] = {}


def team_of_ranks(comm: MPI.Intracomm, size: int) -> Team:
    """This rank's team, if each is `size` consecutive ranks. Collective."""
    from mpi4py import MPI

    own = comm.Split(comm.rank // size, comm.rank)
    members = tuple(own.allgather(MPI.COMM_WORLD.rank))
    if members in _FORMED:
        own.Free()
    else:
        _FORMED[members] = Team(cast("MPI.Intracomm", own))
    return _FORMED[members]
