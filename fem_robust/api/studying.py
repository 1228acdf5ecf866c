"""What `evaluate`, `sample`, `probability` and `sensitivity` share: a problem at a fixed control."""

from __future__ import annotations

import contextlib
import enum
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from fem_robust.api.flat_vectors import FlatVectors
from fem_robust.api.groups import RanksPerSolve, grouped
from fem_robust.api.progress import Progress
from fem_robust.api.runtime import prepare
from fem_robust.arrays import Array
from fem_robust.controls.control_space import transferred
from fem_robust.errors import InputError, integer
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.moments import Moments
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.study.averaging import Averaged, fewest_counts
from fem_robust.estimation.study.experiment import Experiment
from fem_robust.estimation.study.outputs import MomentExperiment
from fem_robust.estimation.sweeps.batches import BatchSolver
from fem_robust.estimation.sweeps.replicate_sums import coarsest_of
from fem_robust.parallel.ranks import Ranks
from fem_robust.parallel.signals import Deadline, Listener, listening
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.readout import STATE, Readout, readout_of
from fem_robust.protocol.view import view_of
from fem_robust.storage.stored_result import control_of

T = TypeVar("T")


class Stream(enum.IntEnum):
    """Joined to the seed, so that each kind of estimate has samples of its own."""

    MOMENTS, SAMPLES, PROBABILITY, SENSITIVITY = range(10, 14)


class Study:
    """A problem at a `control` of its finest `level` in use. Every rank has one.

    Attributes:
        level_solves: The work so far on each level, in solves on the finest.
        stop_reason: Why an estimate was stopped, if any was.
        started: The `time.perf_counter()` at the start.
    """

    def __init__(
        self,
        readout: Readout,
        ranks: Ranks,
        level: int,
        control: Array,
        seed: int,
        progress: Progress,
        deadline: Deadline,
        group_notes: Sequence[str] = (),
    ) -> None:
        self.readout, self.ranks, self.level, self.control = readout, ranks, level, control
        self.seed, self.progress, self._deadline, self._group_notes = seed, progress, deadline, group_notes
        self.level_solves, self.started = [0.0] * (level + 1), time.perf_counter()
        self.stop_reason: str | None = None

    def notes(self) -> list[str]:
        """The notes on the problem."""
        return [*self._group_notes, *self.readout.adapter.notes()]

    def doubts(self, counts: Sequence[int]) -> list[str]:
        """The adapter's warnings on an estimate from these samples. Collective."""
        adapter = self.readout.adapter
        coarsest = transferred(adapter, self.control, self.level, 0)
        return self.ranks.on_root(lambda: adapter.doubts(0, coarsest, max(counts))) if any(counts) else []

    def require_memory(self, names: Sequence[str]) -> None:
        """Refuse quantities whose moments would not fit."""
        if names:
            MomentExperiment(self.readout, names).require_memory(self.level)

    def time_share(self, fraction: float) -> contextlib.AbstractContextManager[None]:
        """A context that ends the sampling after this fraction of the time that is left."""
        return self._deadline.shortened(fraction)

    def lead(self, models: ModelHierarchy, steer: Callable[[], T]) -> T:
        """`Ranks.lead`, which also counts the work on the `models`. Collective."""
        result, work = self.ranks.lead(lambda: (steer(), models.meter.levels))
        unit = self.ranks.group.allgather(float(self.readout.adapter.work(self.level)))[0]
        for level, amount in enumerate(work):
            self.level_solves[level] += amount / unit
        return result

    def run(
        self, experiment: Experiment, stream: Stream, estimate: Callable[[SampleSet], Averaged[T]]
    ) -> Averaged[T]:
        """Have the leading ranks `estimate` from the samples of an experiment. Collective."""
        models = ModelHierarchy(BatchSolver(experiment, self.ranks), self.level)
        show = functools.partial(self.progress.sampling, stream.name.lower())
        samples = SampleSet(models, experiment.sampling, (self.seed, int(stream)), show)
        averaged = self.lead(models, lambda: estimate(samples))
        self.stop_reason = self.stop_reason or averaged.shortfall
        return averaged


@contextlib.contextmanager
def studying(
    problem: Adapter,
    control: object,
    ranks: Ranks,
    seed: int,
    ranks_per_solve: RanksPerSolve,
    max_seconds: float | None,
    progress: bool,
    catch_signals: bool = True,
) -> Iterator[Study]:
    """Check the arguments, and set up the problem at a user's control, or at its own. Collective."""
    signals = listening() if catch_signals else contextlib.nullcontext(Listener())
    with signals as listener, Progress(ranks.rank == 0, progress) as printer:
        deadline, seed = Deadline(listener, max_seconds), integer("seed", seed, at_least=0)

        def reason_to_stop() -> str | None:
            printer.heartbeat()
            return deadline()

        ranks.stop, ranks.on_progress = reason_to_stop, printer.tick
        with deadline.enforced():
            adapter, notes = grouped(prepare(problem, ranks), ranks_per_solve, ranks)
            top = adapter.levels - 1
            adapter.control_space(top)  # This takes in changed data.
            readout, vector = readout_of(adapter), _finest_control(adapter, control_of(control))
        yield Study(readout, ranks, top, vector, seed, printer, deadline, notes)


def _finest_control(adapter: Adapter, control: object) -> Array:
    level = top = adapter.levels - 1
    if control is None:
        vector = np.asarray(adapter.initial(top), float)
    else:
        level, vector = view_of(adapter).unwrap("control", control, top, complete=True)
    limits = adapter.limits(level)
    if limits is None:
        return transferred(adapter, vector, level, top)
    if control is not None and not np.allclose(np.clip(vector, *limits), vector, rtol=1e-9, atol=0):
        raise InputError("control lies outside the problem's bounds. Evaluate it on a problem without them.")
    lower, upper = adapter.limits(top) or limits
    return np.clip(transferred(adapter, vector, level, top), lower, upper)


def with_moments(
    study: Study,
    flat: FlatVectors,
    names: Sequence[str],
    *,
    counts: Sequence[float] = (),
    rtol: float = math.inf,
) -> tuple[FlatVectors, Averaged[Moments]]:
    """Add the moments of all outputs, and of the state if that is last among the `names`. Collective.

    They take at least `counts` samples on each level, and as many more as `rtol` needs.
    """
    experiment, readout = MomentExperiment(study.readout, names), study.readout

    def estimate(samples: SampleSet) -> Averaged[Moments]:
        first = fewest_counts(samples, coarsest_of(list(map(math.ceil, counts))))
        for level, count in enumerate(counts):
            if count > first[level] > 0:
                first[level] = samples.design.round_up(count)
        return experiment.estimate(samples, study.control, first, rtol)

    averaged = study.run(experiment, Stream.MOMENTS, estimate)
    if (moments := averaged.figures) is not None:
        of_state = experiment.slices(study.level).get(STATE, slice(None, 0))
        if STATE in names:
            flat = flat.with_state(moments.part(of_state))
        if readout.outputs:
            flat = flat.with_outputs(moments.part(slice(of_state.start)), readout.times(study.level))
    return flat, averaged


def warn(notes: Sequence[str]) -> None:
    """Issue each note as a warning at the user's call of a public function."""
    for note in notes:
        warnings.warn(note, RuntimeWarning, stacklevel=3)
