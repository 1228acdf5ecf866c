"""`check`: is the gradient right, and does the problem suit the multilevel method?"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fem_robust.adapter import Adapter
from fem_robust.api.groups import RanksPerSolve, advice, grouped
from fem_robust.api.pilot import Pilot
from fem_robust.api.runtime import prepare, ranks_of
from fem_robust.api.sparse_controls import splitting
from fem_robust.division import first_shared
from fem_robust.estimation import allocation, diagnostics
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.sampling_plan import Budget
from fem_robust.estimation.sweeps.batches import BatchSolver
from fem_robust.optimization.settings import Settings

if TYPE_CHECKING:
    from mpi4py import MPI

# The levels on which the solver is compared with an independent one, which is slow.
_COMPARED_LEVELS = 2
_LOWEST_ORDER = 1.8
_LARGEST_MISMATCH = 5.0
# Differences with less than this share of the variance on level 0 are the solvers' error, and have no rate.
_ALIKE = 1e-12


@dataclass(frozen=True)
class Check:
    """What `check` returns. Print it for a table and the verdict.

    Attributes:
        passed: Whether the gradient, the transfers and the telescoping sum are right.
        taylor_order: The order of the Taylor remainder of the sampled objective; 2 for an exact gradient.
        adjointness: The largest relative defect of restriction as the adjoint of prolongation.
        levels: For each level: "unknowns" of the control, "samples", the norm of the gradient's
            "mean_difference" from the coarser level, its "variance", the "cost" of a sample in fine solves,
            and the "mismatch", in standard errors, between the coarse member and the coarser level itself.
        rates: The fitted exponents of two, by level, of "bias", "variance" and "cost"; NaN if unknown.
        fraction: The `q` that MG/OPT would take from the rate of the bias.
        predicted_solves: The work of a default run, in fine solves.
        verdict: The conclusion, in words.
    """

    passed: bool
    taylor_order: float
    adjointness: float
    levels: list[dict[str, float]]
    rates: dict[str, float]
    fraction: float
    predicted_solves: float
    verdict: str

    def __str__(self) -> str:
        rows = [
            f"{index:5d}  {row['unknowns']:8d}  {row['samples']:7d}  {row['mean_difference']:15.2e}  "
            f"{row['variance']:8.2e}  {row['cost']:8.2e}  {row['mismatch']:8.1f}"
            for index, row in enumerate(self.levels)
        ]
        rates = ", ".join(f"{name} {rate:.2f}" for name, rate in self.rates.items() if not math.isnan(rate))
        return "\n".join(
            [
                f"Taylor test: the remainder has order {self.taylor_order:.2f} (2 is exact).",
                f"Transfers: restriction is the adjoint of prolongation to {self.adjointness:.0e}.",
                "level  unknowns  samples  mean difference  variance      cost  mismatch",
                *rows,
                f"Fitted rates: {rates or 'too few levels'}. Fraction q: {self.fraction:.3f}.",
                f"Verdict: {self.verdict}",
            ]
        )


def check(
    problem: Adapter,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    gap: float | None = None,
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    ranks_per_solve: RanksPerSolve = 1,
) -> Check:
    """Test the gradient and the transfers, and measure the levels near the optimum. Collective.

    Args:
        problem: A `Problem`, or any other `Adapter`.
        tol: The tolerance for which to predict the work, as in `minimize`.
        rtol: The same, relative to the gradient norm at the start.
        gap: The gap for which to predict it; 1e-3 if no tolerance is given.
        seed: Fixes the samples.
        comm: The ranks that share the samples; `COMM_WORLD` by default.
        ranks_per_solve: How many of them share each solve on the large levels: a divisor, or "auto".
    """
    with ranks_of(comm, ranks_per_solve) as ranks:
        settings = Settings(tol, rtol, gap, seed)
        adapter = prepare(problem, ranks)
        on_groups = advice(adapter, ranks)
        adapter = grouped(adapter, ranks_per_solve, ranks)[0]
        models = ModelHierarchy(BatchSolver(splitting(adapter).adapter, ranks), adapter.levels - 1)
        outcome = ranks.lead(lambda: _check(models, settings, on_groups))
        return ranks.on_root(lambda: outcome)


def _check(models: ModelHierarchy, settings: Settings, on_groups: str) -> Check:
    adapter, median = models.adapter, Median(models)
    start = models.spaces[-1].feasible(adapter.initial(models.top))
    pilot = Pilot.run(models, settings, start)
    design = pilot.control
    estimator = Estimator.around(design, median, "mc", (settings.seed, 3))
    # Halfway, because at the optimum even a wrong gradient is small.
    halfway = (start + design) / 2
    order = diagnostics.taylor_order(estimator, halfway, design - start)
    defect, stretch = diagnostics.transfer_defects(models.spaces)
    compared = models.controls(models.top, halfway)[: min(_COMPARED_LEVELS, first_shared(adapter))]
    discrepancies = models.ranks.team.on_root(
        lambda: [text for level, u in enumerate(compared) for text in adapter.discrepancies(level, u)]
    )

    if models.random:
        estimate = estimator.estimate(design, lambda estimate: math.inf, Budget(boost=8))
    else:
        estimate = median.estimate(design)
    differences = allocation.mean_differences(estimate.terms, models.spaces)
    levels = _table(models, estimate, differences)
    variances = [row["variance"] for row in levels]
    rates = {
        "bias": allocation.decay_rate(differences),
        "variance": allocation.decay_rate(variances[1:]),
        "cost": -allocation.decay_rate(models.solve_work),
    }
    faults = discrepancies + _faults(order, defect, stretch, levels)
    remarks = faults or [
        "The gradient is exact.",
        pilot.trouble or _suitability(models.random, variances, rates),
    ]
    verdict = " ".join([*remarks, *adapter.notes(), on_groups, pilot.outlook()]).strip()
    fraction = allocation.fraction(differences)
    return Check(not faults, order, defect, levels, rates, fraction, pilot.solves, verdict)


def _table(models: ModelHierarchy, estimate: Estimate, differences: list[float]) -> list[dict[str, float]]:
    means = [models.spaces[0].norm(estimate.terms[0].gradient), *differences]
    return [
        {
            "unknowns": models.spaces[level].sharing.total,
            "samples": term.samples,
            "mean_difference": means[level],
            "variance": term.gradient_variance,
            "cost": float(models.sample_work()[level] / models.solve_work[-1]),
            "mismatch": diagnostics.mismatch(models, estimate, level) if level and models.random else 0.0,
        }
        for level, term in enumerate(estimate.terms)
    ]


def _faults(order: float, defect: float, stretch: float, levels: list[dict[str, float]]) -> list[str]:
    faults = []
    if math.isnan(order):
        faults.append("The Taylor test could not be made, because the solves at its steps failed.")
    if order < _LOWEST_ORDER:
        faults.append(
            "The gradient does not match the cost: look for a wrong adjoint, a kink or a loose solver."
        )
    if defect > 1e-8:
        faults.append("Restriction is not the adjoint of prolongation: a mass matrix is not symmetric.")
    if stretch > 2:
        faults.append(f"Prolongation changes a norm by a factor of {stretch:.2g}: check it and the masses.")
    faults += [
        f"The sum does not telescope: the coarse member of level {index} differs from the level below."
        for index, row in enumerate(levels)
        if row["mismatch"] > _LARGEST_MISMATCH
    ]
    return faults


def _suitability(random: bool, variances: list[float], rates: dict[str, float]) -> str:
    if not random:
        return "Nothing is random, so the problem is solved with one sample."
    if len(variances) == 1:
        return "With a single level this is plain sampling; coarser levels would cut its cost."
    if variances[1] > variances[0] / 4:
        return (
            "But levels 0 and 1 differ nearly as much as two samples do: the coarsest mesh does not resolve "
            "the correlation length or the solution. Start from a finer one."
        )
    if rates["variance"] < 0.5 and max(variances[1:]) > _ALIKE * variances[0]:
        return (
            "But the variance hardly falls with the level, so the problem does not suit the multilevel "
            "method. A cost that is rough in the inputs, such as a flux where they vary, does that."
        )
    if rates["variance"] < rates["cost"] and max(variances[1:]) > _ALIKE * variances[0]:
        return "The problem suits the method, though the variance falls slower than the cost grows."
    return "The problem suits the method."
