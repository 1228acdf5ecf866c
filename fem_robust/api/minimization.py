"""`minimize`: from a problem to a result, with its folder, its checkpoints and its progress."""

from __future__ import annotations

import contextlib
import math
import os
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

import fem_robust
from fem_robust.adapter import Adapter, Array
from fem_robust.api.progress import Progress
from fem_robust.api.runtime import listening, prepare, teamwork
from fem_robust.errors import InputError, SolveError, real
from fem_robust.estimation.context import Context
from fem_robust.optimization.driver import Driver, Outcome
from fem_robust.optimization.gain import gain as measure_gain
from fem_robust.optimization.gain import median_design
from fem_robust.optimization.state import DEFAULT_RTOL, Settings, State
from fem_robust.parallel.ranks import Stopped, Team
from fem_robust.storage.checkpoint import Checkpoint
from fem_robust.storage.files import FORMAT
from fem_robust.storage.folder import CHECKPOINT, holds_run, locked
from fem_robust.storage.result import Result, write_result
from fem_robust.storage.vectors import Vectors
from fem_robust.view import view_of


def minimize(
    problem: Adapter,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    initial: Any = None,
    seed: int = 0,
    comm: Any = None,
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
    """Find the control that is best over all realizations. Collective on `comm`.

    Args:
        problem: A `Problem`, or any other `Adapter`.
        tol: The L2 norm of the (projected) gradient to reach on the finest level.
        rtol: The same, relative to the start; 1e-3 if neither is given. Of two, the looser holds.
        initial: The control to start from: a number, an array, a `fem.Function` or a function of `x`.
            It is projected onto the bounds.
        seed: Fixes the result, on any number of ranks.
        comm: The ranks that share the samples; `COMM_WORLD` by default.
        method: "mgopt", or "finest" for the baseline that optimizes on the finest level alone.
        smoother: "mean-field" (the default) or "ncg" (the default of "finest").
        sampling: "qmc" (the default) or "mc" (the default of "finest").
        cycle: "V" or "W".
        adaptive: Start on coarse levels, and refine only while the bias exceeds half the tolerance.
        max_cycles: Stop after this many cycles in all, or never if `None`.
        max_seconds: Stop after this long. SIGINT and SIGTERM stop a run in the same way.
        out: A folder for the checkpoint and the result. It must not hold another run.
        resume: Continue from the checkpoint in `out`, if there is one.
        callback: Called on every rank with the record of each cycle.
        progress: Whether rank 0 prints the progress.
        gain: Also measure the gain over the control that is designed for the median inputs.
        parameters: Named values that are saved with the result, and that a resumed run must match.

    Returns:
        The result, also when the run did not converge. See its `converged` and `message`.

    Raises:
        InputError: On every rank, for bad input.
        SolveError: On every rank, if a sample cannot be solved at an accepted control.
    """
    started = time.perf_counter()
    with teamwork(comm) as team, listening() as listener, contextlib.ExitStack() as stack:
        paper = method == "finest"
        smoother, sampling = (
            smoother or ("ncg" if paper else "mean-field"),
            sampling or ("mc" if paper else "qmc"),
        )
        rtol = DEFAULT_RTOL if tol is None and rtol is None else rtol
        settings = Settings(tol, rtol, seed, method, smoother, sampling, cycle, bool(adaptive), max_cycles)
        limit = math.inf if max_seconds is None else real("max_seconds", max_seconds, at_least=0)
        if resume and out is None:
            raise InputError("resume needs the output folder `out` that holds the checkpoint.")
        folder = None if out is None else Path(out)
        if folder is not None:
            team.on_root(lambda: _claim(stack, folder, resume))
        printer = stack.enter_context(Progress(team.rank == 0, progress))
        run = _Run(
            prepare(problem, team), settings, team, printer, folder, callback, parameters or {}, started
        )
        late = f"stopped at the limit of {limit:g} seconds"
        team.stop = lambda: listener.reason or (late if time.perf_counter() - started > limit else None)
        team.tick = printer.tick
        return run.solve(initial, gain)


def _claim(stack: contextlib.ExitStack, folder: Path, resume: bool) -> None:
    stack.enter_context(locked(folder))
    resumable = (folder / CHECKPOINT).exists()
    if holds_run(folder) and not (resume and resumable):
        remedy = (
            "Continue it with --resume (resume=True), choose" if resumable else "It has no checkpoint. Choose"
        )
        raise InputError(
            f"The output folder {folder} holds another run. {remedy} another folder, or delete it."
        )


@dataclass
class _Run:
    """One call of `minimize`. It is the driver's observer."""

    adapter: Adapter
    settings: Settings
    team: Team
    printer: Progress
    folder: Path | None
    callback: Callable[[dict[str, Any]], object] | None
    parameters: Mapping[str, Any]
    started: float

    def __post_init__(self) -> None:
        adapter = self.adapter
        self.activity, self.forecast = self.printer.activity, self.printer.forecast
        self.view, self.notes = view_of(adapter), list[str]()
        self.description = {
            f"parameter {name}": repr(value) for name, value in self.parameters.items()
        } | adapter.describe()
        self.description |= {"levels": str(adapter.levels), "risk": repr(adapter.risk)}
        self.description["bounds"] = "none" if adapter.limits(0) is None else "set"
        self.file = self.folder and Checkpoint(
            self.folder / CHECKPOINT, self.description, self.settings, self.view
        )

    def solve(self, initial: Any, gain: bool) -> Result:
        file = self.file
        stored = self.team.on_root(lambda: file.read() if file and file.path.exists() else None)
        state = stored[0] if stored else self._start(initial)
        earlier = state.seconds
        driver = Driver(self.adapter, self.settings, state, self.team, self)
        if file and stored:
            self.team.on_root(lambda: file.verify(state, stored[1], driver.context))
            self.printer.line(f"Resuming after cycle {len(state.cycles)}.")
        outcome = driver.run()
        measured = self._gain(driver, outcome) if gain and outcome.converged else None
        seconds = self.team.on_root(lambda: earlier + time.perf_counter() - self.started)
        state.cycles = self.team.on_root(lambda: state.cycles)  # The clocks differ between ranks.
        result = self._result(driver, outcome, measured, seconds)
        if folder := self.folder:
            self.team.on_root(lambda: write_result(result, folder))
        self.printer.summary(result)
        return result

    def _start(self, initial: Any) -> State:
        adapter = self.adapter
        level = min(1, adapter.levels - 1) if self.settings.adaptive else adapter.levels - 1
        control = self.view.vector("initial", adapter.initial(level) if initial is None else initial, level)
        limits = adapter.limits(level)
        return State(control if limits is None else np.clip(control, *limits), level)

    def checkpoint(self, state: State, context: Context) -> None:
        if file := self.file:
            self.team.on_root(lambda: file.write(state, context))

    def cycle(self, record: dict[str, Any]) -> None:
        self.printer.cycle(record)
        if self.callback is not None:
            self.callback(dict(record))

    def _gain(self, driver: Driver, outcome: Outcome) -> dict[str, float] | None:
        if outcome.survey is None or outcome.survey.estimator is None:
            return None
        self.activity("the median design")
        try:
            design = median_design(driver.median, outcome.control, driver.tolerance / 10)
            return measure_gain(outcome.survey.estimator, outcome.survey.estimate, design)
        except (Stopped, SolveError) as reason:
            self.notes.append(f"The gain over the median design was not measured: {reason}")
            return None

    def _result(
        self, driver: Driver, outcome: Outcome, gain: dict[str, float] | None, seconds: float
    ) -> Result:
        survey, tolerance, state = outcome.survey, driver.tolerance, driver.state
        estimate = survey.estimate if survey else None
        bias, notes = survey.bias if survey else None, [*self.adapter.notes(), *self.notes]
        if outcome.converged and bias is not None and bias > tolerance:
            notes.append(
                f"The bias of the gradient is about {bias:.2g}, above the tolerance: the control is optimal "
                "for this mesh, and a finer one would change it. Add a level to see by how much."
            )
        solves = [work / driver.context.solve_work[-1] for work in driver.meter.levels]
        settings = asdict(self.settings) | {"tol": tolerance, "ranks": self.team.size}
        del settings["seed"]
        return Result(
            format=FORMAT,
            converged=outcome.converged,
            message=outcome.message,
            cost=estimate.cost if estimate else math.nan,
            cost_error=estimate.cost_error if estimate else math.nan,
            gradient_norm=survey.norm if survey else math.nan,
            gradient_error=estimate.gradient_error if estimate else math.nan,
            bias=bias,
            threshold=estimate.threshold if estimate else None,
            gain=gain,
            fine_solves=sum(solves),
            level_solves=solves,
            samples=estimate.samples if estimate else [],
            seconds=seconds,
            seed=self.settings.seed,
            settings=settings,
            problem=self.description,
            versions=_versions(),
            notes=notes,
            cycles=state.cycles,
            _functions=self._functions(state.level, outcome),
        )

    def _functions(self, level: int, outcome: Outcome) -> Vectors:
        view, controls = self.view, self.view.layout(level, "control")
        vectors = {"control": (controls, outcome.control)}
        if outcome.survey is not None:
            vectors["gradient"] = (controls, view.gradient(level, outcome.survey.estimate.gradient))
            if moments := outcome.survey.estimate.moments:
                states = view.layout(level, "state")
                vectors |= {"state_mean": (states, moments[0]), "state_variance": (states, moments[1])}
            normals = np.random.default_rng(self.settings.seed).standard_normal(self.adapter.dimension(level))
            vectors |= {f"input {name}": sample for name, sample in view.inputs(level, normals).items()}

        def wrap(name: str, vector: Array) -> Any:
            return view.wrap(level, "state" if name.startswith("state") else "control", name, vector)

        return Vectors(vectors, wrap)


def _versions() -> dict[str, str]:
    names = ("dolfinx", "ufl", "basix", "ffcx", "petsc4py", "mpi4py", "numpy", "scipy")
    loaded = {
        name: str(getattr(sys.modules[name], "__version__", "")) for name in names if sys.modules.get(name)
    }
    return {"fem-robust": fem_robust.__version__, "python": sys.version.split()[0], **loaded}
