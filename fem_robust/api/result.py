"""The public `Result` and `load`. The fields and their files are defined in `storage/stored_result.py`."""

import os
from pathlib import Path

from fem_robust.storage.stored_result import StoredResult, read_result


class Result(StoredResult):
    """What `minimize` and `load` return, the same on every rank. The fields are the keys of `result.json`.

    The estimates come from new samples at the returned control u. A run that is stopped with no time for
    those gives the estimates of its last cycle, or NaN before the first. `gradient` and the state's moments
    may then be `None`, and `outputs` empty.

    Attributes:
        format: The version of the stored files.
        converged: Whether new samples confirmed the gap or the tolerance.
        message: How the run ended.
        cost: The objective J(u), with its risk measure and penalty.
        cost_error: The standard error of `cost`.
        penalty: The part of `cost` that is the penalty.
        gradient_norm: The L2 norm of the gradient, projected if there are bounds.
        gradient_error: The standard error of the gradient, in that norm.
        gap: The relative optimality gap (J(u) - min J) / scale, estimated from above. The scale is
            |J(u)|, unless that is near zero or mostly a constant.
        bias: The estimated discretization error of the gradient; `None` with a single level.
        cost_bias: The estimated discretization error of `cost`; `None` with a single level.
        constraints: A dict for each constraint, by name. It has the unsmoothed `"value"`, its `"error"`,
            `"multiplier"`, `"verdict"` and `"satisfied"`, and the declared `"lower"`, `"upper"`,
            `"probability"` and `"risk"`. The value of a chance constraint is a probability.
        threshold: The threshold of a `CVaR`, as a cost without the penalty.
        gain: With `gain=True`: `"median_cost"`, the objective of the optimal control for the median
            inputs; `"gain"`, its excess over `cost`; and the standard error `"gain_error"`.
        fine_solves: All the work, in units of one state and adjoint solve on the finest level in use.
        level_solves: The part of `fine_solves` that was spent on each level.
        samples: The sample count of each level in the final estimate.
        seconds: The time taken, over all parts of a resumed run.
        seed: The seed of the run.
        settings: The other arguments of `minimize`, with `"tol"` as the absolute tolerance that applied.
        problem: The problem and its parameters, in words.
        versions: The versions of Python and the libraries.
        notes: Warnings and remarks.
        cycles: A dict for each cycle, with its estimates, sample counts, work and time.
    """

    def _repr_html_(self) -> str:
        from fem_robust.report.page import notebook_report

        return notebook_report(self)


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a stored result. DOLFINx is needed only once one of its functions is asked for.

    Args:
        folder: The output folder of a run, or one that `Result.save` wrote.

    Returns:
        The result, or that of the last checkpoint if the run was killed.

    Raises:
        InputError: If the files are missing, damaged, or from a later release.
    """
    return Result(**vars(read_result(Path(folder))))
