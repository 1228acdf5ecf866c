"""`sensitivity`: which random input causes how much of a quantity's variance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fem_robust.api.groups import RanksPerSolve
from fem_robust.api.runtime import ranks_of
from fem_robust.api.studying import Stream, Study, studying, warn
from fem_robust.errors import InputError, real
from fem_robust.estimation.study.sobol_indices import SobolExperiment
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.readout import COST

if TYPE_CHECKING:
    from mpi4py import MPI

_KEYS = "first", "total", "first_error", "total_error"


class Sensitivity(dict[str, dict[str, float]]):
    """What `sensitivity` returns: for each input's name, a dict of its Sobol indices.

    `"first"` is Var[E[Q | input]] / Var[Q], the share of the variance that knowing the input would remove.
    `"total"` also counts all its interactions with other inputs. `"first_error"` and `"total_error"` are
    their standard errors. All are NaN if Q does not vary, or if there was no time for a first estimate.

    Attributes:
        fine_solves: The work, in solves on the finest level.
        notes: Warnings and remarks. Each is also issued as a `RuntimeWarning`.
    """

    fine_solves: float
    notes: list[str]


def sensitivity(
    problem: Adapter,
    control: object,
    of: str = COST,
    *,
    atol: float = 0.02,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    ranks_per_solve: RanksPerSolve = 1,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Sensitivity:
    """Estimate the Sobol indices of a quantity, on all levels. Collective on `comm`.

    Args:
        problem: A `Problem`, of which a whole field or process counts as one input. The inputs of any other
            `Adapter` are its normal numbers, named "0", "1", ...
        control: As for `evaluate`; `None` for the model's own.
        of: `"cost"`, or the name of a constraint or of an output that is a number. With an evolution, an
            output's last value counts.
        atol: The accuracy of each index. Its standard error is brought to a third of this.
        seed: Fixes the result, on any number of ranks.
        comm: The ranks that share the samples; `COMM_WORLD` by default.
        ranks_per_solve: How many ranks share each solve on the large levels, as in `minimize`.
        max_seconds: Stop after this long, with the estimates so far. SIGINT and SIGTERM do the same.
        progress: Whether rank 0 shows the progress.

    Returns:
        The indices of each input, with their standard errors.

    Raises:
        InputError: On every rank, for bad input, such as an unknown name or a model with nothing random.
        SolveError: On every rank, if a sample cannot be solved.
    """
    with ranks_of(comm, ranks_per_solve) as ranks:
        atol = real("atol", atol, above=0)
        with studying(problem, control, ranks, seed, ranks_per_solve, max_seconds, progress) as study:
            study.readout.require_number(of)
            if not study.readout.adapter.dimension(0):
                raise InputError("The model has no random input, so it has no sensitivities.")
            indices, notes = estimate_indices(study, [of], atol)
            found = Sensitivity(indices[of])
            found.fine_solves, found.notes = sum(study.level_solves), [*study.notes(), *notes]
    warn(found.notes)
    return found


def estimate_indices(
    study: Study, names: Sequence[str], atol: float
) -> tuple[dict[str, dict[str, dict[str, float]]], list[str]]:
    """The indices of several quantities from the same samples, and notes on them. Collective."""
    experiment = SobolExperiment(study.readout, names)
    averaged = study.run(
        experiment, Stream.SENSITIVITY, lambda samples: experiment.estimate(samples, study.control, atol)
    )
    figures, counts, shortfall = averaged
    shape = len(names), len(_KEYS), len(experiment.inputs)
    tables = dict(zip(names, np.full(shape, np.nan) if figures is None else np.hstack(figures), strict=True))
    notes = study.doubts(counts)
    if figures is not None:
        constant = [name for name in names if np.isnan(tables[name]).all()]
        notes += [f"{name!r} is the same in all samples, so it has no Sobol indices." for name in constant]
    if shortfall is not None:
        notes.append(f"Sampling for the sensitivities was {shortfall}, before they met atol={atol:g}.")
    indices = {
        name: {
            key: dict(zip(_KEYS, row, strict=True))
            for key, row in zip(experiment.inputs, table.T.tolist(), strict=True)
        }
        for name, table in tables.items()
    }
    return indices, notes
