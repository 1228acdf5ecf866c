"""`check`: tests the gradient, the transfers and the telescoping sum, and measures the multilevel rates."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from fem_robust.api.groups import RanksPerSolve, advice, grouped
from fem_robust.api.pilot import Pilot
from fem_robust.api.runtime import prepare, ranks_of, require_objective
from fem_robust.arrays import Array
from fem_robust.controls.l1_splitting import splitting
from fem_robust.errors import SolveError
from fem_robust.estimation import allocation, diagnostics
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.median import MedianProblem
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.sampling_plan import Budget
from fem_robust.estimation.sweeps.batches import BatchSolver
from fem_robust.optimization.descent.mgopt import MgOpt
from fem_robust.optimization.descent.preconditioner import Preconditioner
from fem_robust.optimization.descent.status import Accuracy
from fem_robust.optimization.restoration import first_control, median_problem
from fem_robust.optimization.settings import Settings
from fem_robust.parallel.failures import Stopped
from fem_robust.parallel.signals import Deadline, listening
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.partitioning import first_distributed

if TYPE_CHECKING:
    from mpi4py import MPI

# The solver is compared with an independent one on this many levels only, because that one is slow.
_COMPARED_LEVELS = 2
# An exact gradient has the Taylor order 2, and a wrong one 1.
_MIN_TAYLOR_ORDER = 1.8
# Transfers must be adjoint up to rounding, and prolongation may at most double or halve a constant's norm.
_MAX_ADJOINTNESS_DEFECT, _MAX_STRETCH = 1e-8, 2
# Two estimates of one mean do not differ by this many standard errors by chance.
_MAX_MISMATCH = 5.0
# Level differences with less than this fraction of level 0's variance are solver error, and have no rate.
_NEGLIGIBLE_VARIANCE = 1e-12
# The Taylor test needs only a rough optimum: the descent may leave this fraction of its reduction undone.
_ROUGH_DESCENT = 0.1
# Joined to the seed, so that the samples are independent of those of `minimize` and `evaluate`.
_STREAM = 3


@dataclass(frozen=True)
class Check:
    """The findings that `check` returns. Print it for a table and the verdict.

    Attributes:
        passed: Whether the gradient, the transfers and the telescoping sum are right.
        taylor_order: The order in h of J(u + h d) - J(u) - h (g, d) on fixed samples; 2 for an exact g.
            With constraints, the lowest of that and of their orders.
        adjointness: The largest relative defect in (P u, v) = (u, R v), for prolongation P and restriction R.
        levels: A dict for each level: the `"unknowns"` of the control; the `"samples"`; the norm
            `"mean_difference"` and the `"variance"` of the gradient's level difference; the `"cost"` of a
            sample, in solves on the finest level; and the `"mismatch"`, in standard errors, between the
            means of the difference's coarse member and of the coarser level's own samples.
        rates: The fitted r in `"bias"` ~ 2^(-r l), `"variance"` ~ 2^(-r l) and `"cost"` ~ 2^(r l), for
            the level l; NaN if there are too few levels.
        fraction: The fraction q of a level's samples that the next coarser one gets in the paper's algorithm.
        predicted_solves: The work of a run with the default method, in solves on the finest level.
        verdict: The conclusion, in words.
        notes: The verdict's sentences on the problem, as `minimize` and `evaluate` give them.
        stopped: Whether a signal or `max_seconds` ended the check. Missing findings are then NaN or empty.
    """

    passed: bool = False
    taylor_order: float = math.nan
    adjointness: float = math.nan
    levels: list[dict[str, float]] = field(default_factory=list)
    rates: dict[str, float] = field(default_factory=dict)
    fraction: float = math.nan
    predicted_solves: float = math.nan
    verdict: str = ""
    notes: list[str] = field(default_factory=list)
    stopped: bool = False

    def __str__(self) -> str:
        return "\n".join(_lines(self))


def _lines(found: Check) -> Iterator[str]:
    """The lines of the printed report. Later findings only append to them."""
    if not math.isnan(found.taylor_order):
        yield f"Taylor test: the remainder has order {found.taylor_order:.2f} (2 is exact)."
    if not math.isnan(found.adjointness):
        yield f"Transfers: restriction is the adjoint of prolongation to {found.adjointness:.0e}."
    if found.levels:
        yield "level  unknowns  samples  mean difference  variance      cost  mismatch"
        for index, row in enumerate(found.levels):
            yield (
                f"{index:5d}  {row['unknowns']:8d}  {row['samples']:7d}  {row['mean_difference']:15.2e}  "
                f"{row['variance']:8.2e}  {row['cost']:8.2e}  {row['mismatch']:8.1f}"
            )
        rates = ", ".join(f"{name} {rate:.2f}" for name, rate in found.rates.items() if not math.isnan(rate))
        yield f"Fitted rates: {rates or 'too few levels'}. Fraction q: {found.fraction:.3f}."
    if found.verdict:
        yield f"Verdict: {found.verdict}"


def check(
    problem: Adapter,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    gap: float | None = None,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    ranks_per_solve: RanksPerSolve = 1,
    max_seconds: float | None = None,
    progress: bool = False,
) -> Check:
    """Test the gradient and the transfers, and measure the levels near the optimum. Collective on `comm`.

    Args:
        problem: A `Problem`, or any other `Adapter`.
        tol: The gradient norm for which to predict the work, as in `minimize`.
        rtol: The relative gradient norm for which to predict the work.
        gap: The gap for which to predict the work; 1e-3 if no tolerance is given.
        seed: Fixes the samples.
        comm: The ranks that share the samples; `COMM_WORLD` by default.
        ranks_per_solve: How many ranks share each solve on the large levels, as in `minimize`.
        max_seconds: Stop after this long, with the findings so far. SIGINT and SIGTERM do the same.
        progress: Whether rank 0 prints each finding as it is made.

    Returns:
        The findings. A failed test raises nothing, but makes their `passed` false.

    Raises:
        InputError: On every rank, for bad input.
        SolveError: On every rank, if a sample cannot be solved.
    """
    with ranks_of(comm, ranks_per_solve) as ranks, listening() as listener:
        settings = Settings(tol, rtol, gap, seed)
        ranks.stop = deadline = Deadline(listener, max_seconds)
        with deadline.enforced():
            adapter = prepare(problem, ranks)
            require_objective(adapter)
            group_advice = advice(adapter, ranks)
            adapter, notes = grouped(adapter, ranks_per_solve, ranks)
            models = ModelHierarchy(BatchSolver(splitting(adapter).adapter, ranks), adapter.levels - 1)

        def examine() -> Check:
            printed = 0
            for found in _findings(models, settings, notes, group_advice):
                lines = list(_lines(found))[printed:]
                printed += len(lines)
                if lines and progress and ranks.rank == 0:
                    print(*lines, sep="\n", flush=True)
            return found

        outcome = ranks.lead(examine)
        return ranks.on_root(lambda: outcome)


def _findings(
    models: ModelHierarchy, settings: Settings, notes: list[str], group_advice: str
) -> Iterator[Check]:
    """Yield the findings so far after each test. The last ones have the verdict."""
    found = Check()
    faults: list[str] = []
    median = MedianProblem(models)
    key = (settings.seed, _STREAM)
    start = models.spaces[-1].feasible(models.adapter.initial(models.top))
    try:
        direction = _rough_optimum(median, start) - start
        # Halfway, because at the optimum even a wrong gradient is small.
        halfway = start + direction / 2
        order = diagnostics.taylor_order(Estimator.around(halfway, median, "mc", key), halfway, direction)
        found = replace(found, taylor_order=order)
        yield found
        defect, stretch = diagnostics.transfer_defects(models.spaces)
        found = replace(found, adjointness=defect)
        yield found
        faults = list(_faults(order, defect, stretch))
        faults = _discrepancies(models, halfway) + faults

        pilot = Pilot.run(models, settings, start)
        if models.random:
            estimator = Estimator.around(pilot.control, median, "mc", key)
            estimate = estimator.estimate(pilot.control, lambda estimate: math.inf, Budget(boost=8))
        else:
            estimate = median.estimate(pilot.control)
    except Stopped as stop:
        notes = [*notes, *models.adapter.notes()]
        verdict = " ".join([f"Not finished: {stop}.", *faults, *notes])
        yield replace(found, verdict=verdict, notes=notes, stopped=True)
        return

    found = _with_levels(found, models, estimate)
    faults += [
        f"The sum does not telescope: the coarse member of level {level} differs from the level below."
        for level, row in enumerate(found.levels)
        if row["mismatch"] > _MAX_MISMATCH
    ]
    notes = [*notes, *models.adapter.notes(), *models.doubts(estimate)]
    remarks = faults or ["The gradient is exact.", pilot.trouble or _suitability(models.random, found)]
    verdict = " ".join([*remarks, *notes, group_advice, pilot.prediction()]).strip()
    yield replace(found, passed=not faults, predicted_solves=pilot.solves, verdict=verdict, notes=notes)


def _rough_optimum(median: MedianProblem, start: Array) -> Array:
    """The median problem's optimum on a cheap level. It gives the Taylor test its direction and step size."""
    models = median.models
    cheap = MedianProblem(ModelHierarchy(models.solver, median.bottom))
    coarse = models.controls(models.top, start)[median.bottom]
    try:
        control = first_control(cheap, coarse)
        objective = median_problem(cheap)
        descent = MgOpt(Preconditioner(cheap, control, Settings(), secants={}), visits=1)
        end = descent.minimize(objective, objective(control), Accuracy(relative=_ROUGH_DESCENT))
    except SolveError:
        return start
    change = end.point.control - coarse
    for space in models.spaces[median.bottom + 1 :]:
        change = space.prolong(change)
    return models.spaces[-1].feasible(start + change)


def _discrepancies(models: ModelHierarchy, control: Array) -> list[str]:
    adapter = models.adapter
    compared = models.controls(models.top, control)[: min(_COMPARED_LEVELS, first_distributed(adapter))]
    return models.ranks.group.on_root(
        lambda: [text for level, u in enumerate(compared) for text in adapter.discrepancies(level, u)]
    )


def _with_levels(found: Check, models: ModelHierarchy, estimate: Estimate) -> Check:
    differences = allocation.mean_differences(estimate.terms, models.spaces)
    means = [models.spaces[0].norm(estimate.terms[0].gradient), *differences]
    levels = [
        {
            "unknowns": models.spaces[level].index_map.size_global,
            "samples": term.samples,
            "mean_difference": means[level],
            "variance": term.gradient_variance,
            "cost": float(models.sample_work()[level] / models.solve_work[-1]),
            "mismatch": diagnostics.mismatch(models, estimate, level) if level and models.random else 0.0,
        }
        for level, term in enumerate(estimate.terms)
    ]
    rates = {
        "bias": allocation.decay_rate(differences),
        "variance": allocation.decay_rate([row["variance"] for row in levels[1:]]),
        "cost": -allocation.decay_rate(models.solve_work),
    }
    return replace(found, levels=levels, rates=rates, fraction=allocation.sample_fraction(differences))


def _faults(taylor_order: float, adjointness_defect: float, stretch: float) -> Iterator[str]:
    if math.isnan(taylor_order):
        yield "The Taylor test could not be made, because the solves at its steps failed."
    if taylor_order < _MIN_TAYLOR_ORDER:
        yield (
            "The gradient does not match the cost or a constraint: look for a wrong adjoint, a kink or a "
            "loose solver."
        )
    if adjointness_defect > _MAX_ADJOINTNESS_DEFECT:
        yield "Restriction is not the adjoint of prolongation: a mass matrix is not symmetric."
    if stretch > _MAX_STRETCH:
        yield f"Prolongation changes a norm by a factor of {stretch:.2g}: check it and the mass matrices."


def _suitability(random: bool, found: Check) -> str:
    variances, rates = [row["variance"] for row in found.levels], found.rates
    if not random:
        return "Nothing is random, so the problem is solved with one sample."
    if len(variances) == 1:
        return "With a single level this is plain sampling; coarser levels would cut its cost."
    if variances[1] > variances[0] / 4:
        return (
            "But levels 0 and 1 differ nearly as much as two samples do: the coarsest mesh does not resolve "
            "the correlation length or the solution. Start from a finer one."
        )
    has_rate = max(variances[1:]) > _NEGLIGIBLE_VARIANCE * variances[0]
    if has_rate and rates["variance"] < 0.5:
        return (
            "But the variance hardly falls with the level, so the problem does not suit the multilevel "
            "method. A cost that is rough in the inputs, such as a flux where they vary, does that."
        )
    if has_rate and rates["variance"] < rates["cost"]:
        return "The problem suits the method, though the variance falls slower than the cost grows."
    return "The problem suits the method."
