"""`sample`: independent realizations on the finest level, and the fields of any one of them."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from fem_robust.api.groups import RanksPerSolve
from fem_robust.api.runtime import one_thread, ranks_of
from fem_robust.api.studying import Stream, Study, studying, warn
from fem_robust.arrays import Array
from fem_robust.errors import InputError, integer
from fem_robust.estimation.study.draws import DrawExperiment
from fem_robust.estimation.sweeps.normals import MonteCarlo
from fem_robust.parallel import memory
from fem_robust.parallel.columns import Columns
from fem_robust.parallel.index_map import index_map_of
from fem_robust.protocol.adapter import Adapter, complete
from fem_robust.protocol.view import Realized, view_of
from fem_robust.storage.realizations import write_realizations

if TYPE_CHECKING:
    from mpi4py import MPI

    from fem_robust.protocol.view import UserPart

# While they are gathered and sent to all ranks, the arrays exist about so many times.
_COPIES = 3


class _UnknownName(InputError, KeyError):
    __str__ = InputError.__str__


class _ByName(dict[str, Array]):
    def __missing__(self, name: str) -> NoReturn:
        raise _UnknownName(
            f"The samples have no {name!r} here, only: {', '.join(map(repr, self)) or 'nothing'}."
        )


class Samples:
    """The realizations that `sample` returns. They are the same on every rank.

    Attributes:
        values: An array with a row for each realization, by name: of `"cost"`, without the penalty, of each
            constraint's quantity, and of each output that is a number. Maxima are not smoothed. With an
            evolution, the row of an output is its history.
        inputs: The same of each random input that is a number or a vector, and of each process.
        times: The times of the histories; `None` without an evolution.
        notes: Warnings and remarks. Each is also issued as a `RuntimeWarning`.
    """

    def __init__(self, problem: Adapter, study: Study, count: int) -> None:
        readout, level = study.readout, study.level
        experiment = require_room(study, count)
        drawn = study.run(
            experiment, Stream.SAMPLES, lambda samples: experiment.draw(samples, study.control, count)
        )
        assert drawn.figures is not None
        self.values, self.inputs = map(_ByName, experiment.split(drawn.figures))
        self.times, self.notes, self._count = readout.times(level), study.notes(), len(drawn.figures)
        if drawn.shortfall is not None:
            self.notes.append(f"Sampling was {drawn.shortfall}, with {self._count} of {count} realizations.")
        self._problem, self._level, self._seed = complete(problem), level, study.seed
        self._control = index_map_of(readout.adapter.control_space(level)).allgathered(study.control)
        self._has_new_data = view_of(self._problem).watch()

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"Samples({self._count} realizations, values={list(self.values)}, inputs={list(self.inputs)})"

    def realization(self, index: int) -> dict[str, UserPart]:
        """Solve one realization again, on this rank alone.

        Args:
            index: Its row in `values`.

        Returns:
            Its state as `"state"`, and its stages, random fields and field outputs by name. With an
            evolution, the state and the outputs are lists of functions over `times`.

        Raises:
            InputError: If there is no such row, or the problem's data has changed since `sample`.
        """
        return {name: field.wrapped() for name, field in realized(self, self._row(index)).items()}

    def save(self, folder: str | os.PathLike[str], indices: Iterable[int]) -> None:
        """Write some realizations for ParaView, over time if there is one. Call it on one rank or on several.

        Args:
            folder: The folder, which is created if need be.
            indices: Their rows in `values`, or a mask. Row 7 goes to `realization-7.vtu`, or `.pvd`.

        Raises:
            InputError: If the folder holds other realizations under these names, or cannot be written to.
        """
        chosen = list(indices) if isinstance(indices, Iterable) else [indices]
        if len(chosen) == len(self) and all(isinstance(index, bool | np.bool_) for index in chosen):
            chosen = np.flatnonzero(chosen).tolist()
        rows = [self._row(index) for index in chosen]
        numbers = {"values": self.values, "inputs": self.inputs}
        entries = {
            row: {key: {n: a[row] for n, a in arrays.items()} for key, arrays in numbers.items()}
            for row in rows
        }
        write_realizations(Path(folder), self._seed, self._control, entries, lambda row: realized(self, row))

    def _row(self, index: int) -> int:
        if (
            isinstance(index, bool)
            or not isinstance(index, int | np.integer)
            or not -len(self) <= index < len(self)
        ):
            raise InputError(
                f"A realization's index must be a whole number below {len(self)}, not {index!r}."
            )
        return int(index) % len(self)


def require_room(study: Study, count: int) -> DrawExperiment:
    """Refuse a count whose arrays would not fit in memory. Returns the experiment that fills them."""
    experiment = DrawExperiment(study.readout, study.readout.numbers())
    size = 8 * _COPIES * count * max(1, experiment.width(study.level))
    memory.require(size, f"A count of {count:,} samples", "Lower it, or use `evaluate`, which keeps none.")
    return experiment


def realized(samples: Samples, row: int) -> dict[str, Realized]:
    """The fields of one realization with their layouts, for the library's own use."""
    if samples._has_new_data():
        raise InputError("The problem's data has changed since `sample`, so its realizations are gone.")
    problem, level = samples._problem, samples._level
    stream = MonteCarlo((samples._seed, int(Stream.SAMPLES), level), Columns.all(problem.dimension(level)), 0)
    with one_thread():
        return view_of(problem).realization(level, samples._control, stream.draw(row, row + 1)[0])


def sample(
    problem: Adapter,
    control: object,
    count: int,
    *,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    ranks_per_solve: RanksPerSolve = 1,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Samples:
    """Solve independent realizations on the finest level, without adjoints. Collective on `comm`.

    Args:
        problem: A `Problem`, or any other `Adapter`.
        control: As for `evaluate`; `None` for the model's own.
        count: The number of realizations.
        seed: Fixes them, on any number of ranks. A larger count begins with the same ones.
        comm: The ranks that share the samples; `COMM_WORLD` by default.
        ranks_per_solve: How many ranks share each solve on the large levels, as in `minimize`.
        max_seconds: Stop after this long, with the realizations so far. SIGINT and SIGTERM do the same.
        progress: Whether rank 0 shows the progress.

    Returns:
        The numbers and the inputs of each realization.

    Raises:
        InputError: On every rank, for bad input, such as a count that would not fit in memory.
        SolveError: On every rank, if a sample cannot be solved.
    """
    with ranks_of(comm, ranks_per_solve) as ranks:
        count = integer("count", count, at_least=1)
        with studying(problem, control, ranks, seed, ranks_per_solve, max_seconds, progress) as study:
            samples = Samples(problem, study, count)
    warn(samples.notes)
    return samples
