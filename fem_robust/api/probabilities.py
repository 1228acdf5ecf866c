"""`probability`: how often a quantity lies within limits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fem_robust.api.groups import RanksPerSolve
from fem_robust.api.reliability import out_of_reach, weight_note
from fem_robust.api.runtime import ranks_of
from fem_robust.api.studying import Stream, Study, studying, warn
from fem_robust.errors import InputError, real
from fem_robust.estimation.study.probability import Chance, LimitExperiment
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.constraints import Constraint

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True)
class Probability:
    """What `probability` returns. It is the same on every rank.

    Attributes:
        value: The probability of lying within the limits; NaN if there was no time for a first estimate.
        error: Its standard error.
        fine_solves: The work, in solves on the finest level.
        notes: Warnings and remarks. Each is also issued as a `RuntimeWarning`.
    """

    value: float
    error: float
    fine_solves: float
    notes: list[str]


def probability(
    problem: Adapter,
    control: object,
    of: str,
    lower: float | None = None,
    upper: float | None = None,
    *,
    rtol: float = 0.1,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    ranks_per_solve: RanksPerSolve = 1,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Probability:
    """Estimate P(lower <= quantity <= upper) on the finest level, also if it is rare. Collective on `comm`.

    Args:
        problem: A `Problem`, or any other `Adapter`.
        control: As for `evaluate`; `None` for the model's own.
        of: `"cost"`, or the name of a constraint or of an output that is a number. With an evolution, an
            output's last value counts.
        lower: The lower limit, if there is one.
        upper: The upper limit, if there is one. With neither limit, a constraint takes its own.
        rtol: The standard error to reach, as a share of the smaller of the probability and its complement.
        seed: Fixes the result, on any number of ranks.
        comm: The ranks that share the samples; `COMM_WORLD` by default.
        ranks_per_solve: How many ranks share each solve on the large levels, as in `minimize`.
        max_seconds: Stop after this long, with the estimate so far. SIGINT and SIGTERM do the same.
        progress: Whether rank 0 shows the progress.

    Returns:
        The probability with its standard error.

    Raises:
        InputError: On every rank, for bad input, such as an unknown name.
        SolveError: On every rank, if a sample cannot be solved.
    """
    with ranks_of(comm, ranks_per_solve) as ranks:
        rtol = real("rtol", rtol, above=0)
        with studying(problem, control, ranks, seed, ranks_per_solve, max_seconds, progress) as study:
            study.readout.require_number(of)
            own = study.readout.constraints.get(of) if lower is None and upper is None else None
            try:
                limits = own or Constraint(None, lower, upper)
            except InputError as error:
                raise InputError(str(error).replace("Constraint", "probability", 1)) from None
            found = estimate_probability(study, of, limits, rtol)
            found.notes[:0] = study.notes()
    warn(found.notes)
    return found


def estimate_probability(
    study: Study, name: str, limits: Constraint, rtol: float, most_samples: float = math.inf
) -> Probability:
    """The probability that the quantity `name` lies within the `limits`. Collective."""
    experiment, before = LimitExperiment(study.readout, name, limits, rtol), sum(study.level_solves)
    averaged = study.run(
        experiment,
        Stream.PROBABILITY,
        lambda samples: experiment.estimate(samples, study.control, most_samples),
    )
    figures, counts, shortfall = averaged
    value, error, shape, seen, complete = figures or Chance(math.nan, math.nan)
    notes = [*study.doubts(counts), *weight_note(name, shape, complete)]
    if error and not seen and shortfall is None:
        side = "outside" if value > 0.5 else "within"
        notes.append(out_of_reach(f"A value of {name!r} {side} the limits", 2 * error))
    elif shortfall is None and error > rtol * min(value, 1 - value):
        shortfall = f"stopped after {max(counts):,} samples"
    if shortfall is not None:
        notes.append(
            f"Sampling for the probability of {name!r} was {shortfall}, before it met rtol={rtol:g}."
        )
    return Probability(value, error, sum(study.level_solves) - before, notes)
