"""`minimize`: checks its arguments, locks the output folder, and starts a `Run`."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from fem_robust.api.folders import claimed
from fem_robust.api.groups import RanksPerSolve
from fem_robust.api.progress import Progress
from fem_robust.api.result import Result
from fem_robust.api.run import Run
from fem_robust.api.runtime import ranks_of
from fem_robust.errors import InputError
from fem_robust.optimization.settings import Settings
from fem_robust.parallel.signals import Deadline, listening
from fem_robust.protocol.adapter import Adapter
from fem_robust.storage.stored_result import control_of

if TYPE_CHECKING:
    from mpi4py import MPI


def minimize(
    problem: Adapter,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    gap: float | None = None,
    initial: object = None,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    ranks_per_solve: RanksPerSolve = 1,
    method: str = "mgopt",
    smoother: str | None = None,
    sampling: str | None = None,
    cycle: str = "V",
    adaptive: bool = False,
    max_cycles: int | None = 200,
    max_seconds: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    callback: Callable[[dict[str, Any]], object] | None = None,
    progress: bool = True,
    gain: bool = False,
    parameters: Mapping[str, Any] | None = None,
) -> Result:
    """Minimize J(u) = risk[cost(u)] + penalty(u) over the controls u. Collective on `comm`.

    Args:
        problem: A `Problem`, or any other `Adapter`.
        tol: The L2 norm of the gradient to reach on the finest level; projected, if there are bounds.
        rtol: The gradient norm to reach, relative to that at the start.
        gap: The relative optimality gap to reach (see `Result.gap`); 1e-3 if no tolerance is given.
            Of `tol`, `rtol` and `gap`, the first that is met ends the run.
        initial: The control to start from: a number, an array, a `fem.Function`, a function of `x`, or a
            `Result`. It is projected onto the bounds.
        seed: Fixes the result, on any number of ranks.
        comm: The ranks that share the samples; `COMM_WORLD` by default.
        ranks_per_solve: How many ranks share each solve on the large levels: a divisor of the number of
            ranks, or `"auto"`.
        method: `"mgopt"` for MG/OPT, or `"finest"` to optimize on the finest level alone.
        smoother: `"mean-field"`, preconditioned by the median problem, or `"ncg"` for nonlinear conjugate
            gradients. The default is `"mean-field"`, or `"ncg"` with `method="finest"`.
        sampling: `"qmc"` for Sobol points, or `"mc"` for plain Monte Carlo. The default is `"qmc"`, or
            `"mc"` with `method="finest"`.
        cycle: The shape of the multigrid cycle, `"V"` or `"W"`.
        adaptive: Start on coarse levels, and refine only while the discretization error exceeds the gap,
            or half of `tol`.
        max_cycles: Stop after this many cycles, counting those before a resume; `None` for no limit.
        max_seconds: Stop after this long. SIGINT and SIGTERM stop a run in the same way.
        out: A folder for the checkpoint and the result. It must not hold another run.
        resume: Continue from the checkpoint in `out`, if there is one.
        callback: Called on every rank after each cycle, with its entry of `Result.cycles`.
        progress: Whether rank 0 prints the progress.
        gain: Also compare with the optimal control for the median inputs (see `Result.gain`).
        parameters: Named values that are saved with the result, and that a resumed run must match.

    Returns:
        The result, also when the run did not converge. See its `converged` and `message`.

    Raises:
        InputError: On every rank, for bad input.
        SolveError: On every rank, if a sample cannot be solved at an accepted control.
        TimeoutError: If the run is stopped while its set-up hangs, so that there is no control to return.
    """
    with ranks_of(comm, ranks_per_solve) as ranks, listening() as listener, contextlib.ExitStack() as stack:
        smoother = smoother or ("ncg" if method == "finest" else "mean-field")
        sampling = sampling or ("mc" if method == "finest" else "qmc")
        settings = Settings(
            tol, rtol, gap, seed, method, smoother, sampling, cycle, bool(adaptive), max_cycles
        )
        deadline = Deadline(listener, max_seconds)
        if resume and out is None:
            raise InputError("resume needs the output folder `out` that holds the checkpoint.")
        folder = stack.enter_context(claimed(ranks, out, bool(resume)))
        printer = stack.enter_context(Progress(ranks.rank == 0, progress))
        run = Run(settings, ranks, deadline, printer, folder, callback, gain)
        return run.solve(problem, parameters or {}, control_of(initial), ranks_per_solve)
