"""Is a converged run as near the optimum as it was asked to be?

Give parts of names to run only some problems. Each control is judged by SciPy's L-BFGS-B on one
large set of other samples, on the finest level alone.
Runs with nothing random differ by their start instead of their seed.
"""

import sys
import time

import harness
import numpy as np
import scipy.optimize
import scipy.stats
from varied import PROBLEMS

import fem_robust as fr
from fem_robust.adapter import Array

GAP, SEEDS = 1e-3, 10
# The judge has at least this many times the samples that a run ends with on its coarsest level.
MORE_SAMPLES, FEWEST_SAMPLES = 2, 2**12


class Reference:
    """The sample average, with its own Sobol points. With a risk measure, its threshold is minimized too."""

    def __init__(self, problem: fr.Problem, samples: int) -> None:
        self.problem, self.level = problem, problem.levels - 1
        normals = np.zeros((1, 0))
        if dimension := problem.dimension(self.level):
            half = scipy.stats.norm.ppf(scipy.stats.qmc.Sobol(dimension, rng=2026).random(samples // 2))
            normals = np.vstack([half, -half])
        self._batches = [
            problem.realize(self.level, part)[0] for part in np.split(normals, -(-len(normals) // 512))
        ]

    def __call__(self, control: Array) -> tuple[float, Array]:
        solutions = (self.problem.solve(self.level, control, batch) for batch in self._batches)
        costs, derivatives = map(
            np.concatenate, zip(*((s.costs, s.derivatives(None)) for s in solutions), strict=True)
        )
        penalty, slope = self.problem.penalty(self.level, control)
        if (risk := self.problem.risk) is not None:
            top = 2 * costs.max()
            threshold = scipy.optimize.brentq(lambda t: risk.regret(costs - t)[1].mean() - 1, -top, top)
            regret, weights, _ = risk.regret(costs - threshold)
            costs, derivatives = threshold + regret, weights[:, None] * derivatives
        return costs.mean() + penalty, derivatives.mean(axis=0) + slope

    def minimum(self, start: Array, unit: float) -> float:
        """The least cost, with a few numbers each scaled to its own size."""
        scale = np.abs(start) if len(start) < 10 else np.full(len(start), np.abs(start).max())
        limits = self.problem.limits(self.level)

        def scaled(x: Array) -> tuple[float, Array]:
            cost, derivative = self(scale * x)
            return cost / unit, scale * derivative / unit

        bounds = None if limits is None else np.transpose(limits / scale)
        options = {"ftol": 1e-7 if len(self._batches) > 1 else 1e-15, "gtol": 0, "maxcor": 40}
        return (
            unit
            * scipy.optimize.minimize(
                scaled, start / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).fun
        )


def row(name: str) -> tuple[object, ...]:
    problem, started = PROBLEMS[name](), time.process_time()
    starts = [None if problem.dimension(0) else 0.3 * seed for seed in range(SEEDS)]
    results = [fr.minimize(problem, seed=seed, initial=u, progress=False) for seed, u in enumerate(starts)]
    seconds = (time.process_time() - started) / SEEDS
    samples = max(FEWEST_SAMPLES, MORE_SAMPLES * np.median([max(result.samples) for result in results]))
    reference = Reference(problem, 2 ** int(np.ceil(np.log2(samples))))
    controls = [result.control.x.array for result in results]
    costs = np.array([reference(control)[0] for control in controls])
    # A cost of zero has no shares. It is measured by a millionth of the cost with no control.
    unit = max(abs(costs.min()), 1e-6 * reference(0 * controls[0])[0])
    gaps = (costs - min(costs.min(), reference.minimum(np.mean(controls, axis=0), unit))) / unit / GAP
    covered = [abs(r.cost - cost) <= 2 * r.cost_error for r, cost in zip(results, costs, strict=True)]
    ALL.extend(gaps)
    return (
        name,
        sum(result.converged for result in results),
        f"{np.median(gaps):.2f}",
        f"{gaps.max():.2f}",
        sum(covered) if results[0].cost_error else "",
        f"{np.median([result.fine_solves for result in results]):.0f}",
        f"{seconds:.1f}",
    )


if __name__ == "__main__":
    ALL: list[float] = []
    names = [name for name in PROBLEMS if any(part in name for part in sys.argv[1:] or [""])]
    header = "Problem", "Converged", "Median", "Largest", "Cost within two errors", "Fine solves", "Seconds"
    harness.table("The true gap over the one asked for", header, map(row, names))
    print(f"\n{np.mean(np.less_equal(ALL, 2)):.0%} of {len(ALL)} runs are within twice the gap.")
