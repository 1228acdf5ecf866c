"""The true gap of a control: what the plain minimizer saves from it on many other samples.

The minimizer v of a sample average A is off the optimum by that average's optimism B. So in the mean,
A(u) - A(v) is the gap plus B, and on independent samples the same difference is the gap less B.
The judge takes the mean of the two.
"""

import functools
from pathlib import Path

import numpy as np

from fem_robust.arrays import Array
from fem_robust.controls.l1_splitting import splitting
from fem_robust.estimation.median import MedianProblem
from fem_robust.estimation.mlmc import Estimator
from fem_robust.estimation.model_hierarchy import ModelHierarchy, Smoothing
from fem_robust.estimation.sweeps.batches import BatchSolver
from fem_robust.optimization.descent.subproblem import least_squares_multipliers
from fem_robust.parallel.ranks import Ranks
from fem_robust.protocol.constraints import limits_of

from .plain import Minimizer
from .problems import Case

# No run has these keys for its samples.
KEYS = (2**31, 7, 7), (2**31, 7, 8)
SMOOTHING = Smoothing(tails=0.1, maxima=1e-3)
# The judge's own gap, its most steps, and the steps from which it tells that gap.
GAP, STEPS, WINDOW = 1e-4, 150, 6
# The rounds of the method of multipliers, and its penalty for a miss by a constraint's size, in costs.
ROUNDS, PENALTY = 4, 30.0
# A cost below this share of that without a control counts as zero.
ZERO = 1e-6


class Judge:
    """The judge of one problem. If that is convex, it minimizes once, and keeps that in `file`."""

    def __init__(self, case: Case, file: Path) -> None:
        problem = case.build()  # A run on a shared one would change the smoothing of its maxima.
        self._convex, self._parts, top = case.convex, splitting(problem), problem.levels - 1
        self._models = models = ModelHierarchy(BatchSolver(self._parts.adapter, Ranks()), top)
        models.smooth(SMOOTHING)
        self._median, self._space = MedianProblem(models), models.spaces[-1]
        start = self._parts.adapter.initial(top)
        self._estimators = [Estimator.around(start, self._median, "qmc", key) for key in KEYS]
        self._counts = [0] * top + [self._estimators[0].samples.design.round_up(case.samples)]
        self._minimizer = Minimizer.of(self._parts.adapter)
        self._file = file

    @functools.cached_property
    def _floor(self) -> float:
        start = self._parts.adapter.initial(self._models.top)
        return ZERO * abs(self._median.evaluate(self._models.top, start).cost)

    def gap(self, control: Array) -> float:
        """The excess of the Lagrangian over its minimum, as a share of the cost."""
        control = self._parts.split(self._models.top, control)
        values = self._values(control)
        known = self._convex and self._file.exists() and np.load(self._file)
        # A control that beats the known minimum shows that the minimizer had stopped short.
        if known is False or known["weights"] @ (values[0] - known["values"][0]) < 0:
            best, weights = self._minimize(control)
            np.savez(self._file, values=self._values(best), weights=weights)
        known = np.load(self._file)
        excess = known["weights"] @ (values - known["values"]).mean(axis=0)
        return excess / max(abs(known["values"][0, 0]), self._floor)

    def _values(self, control: Array) -> Array:
        """The cost and the constraints, with a row for each sample set."""
        return np.array([self._rows(control, index)[0] for index in range(len(KEYS))])

    def _rows(self, control: Array, sample_set: int = 0) -> tuple[Array, Array]:
        """The cost and the constraints, and their derivatives."""
        if self._models.random:
            value = self._estimators[sample_set].value(control, self._counts)
        else:
            value = self._median.evaluate(self._models.top, control)
        return value.values, self._space.dual(value.gradients)

    def _minimize(self, control: Array) -> tuple[Array, Array]:
        """The first set's minimizer and the weights of its Lagrangian, by the method of multipliers."""
        values, rows = self._rows(control)
        limits = self._models.simulator.constraints.values()
        # A chance constraint is a limit on a quantile of the excess.
        pairs = [limits_of(limit) if limit.probability is None else (-np.inf, 0.0) for limit in limits]
        lower, upper = np.reshape(pairs, (-1, 2)).T
        sizes = np.abs(rows[1:]) @ np.abs(control)
        penalties = PENALTY * abs(values[0]) / sizes**2
        inside = (self._minimizer.lower < control) & (control < self._minimizer.upper)
        near = 1.0 * (values[1:] > upper - 0.02 * sizes), -1.0 * (values[1:] < lower + 0.02 * sizes)
        multipliers = least_squares_multipliers(self._space, inside * self._space.riesz(rows), *near[::-1])

        def updated(values: Array) -> Array:
            shifted = values[1:] + multipliers / penalties
            return penalties * (shifted - shifted.clip(lower, upper))

        def augmented(control: Array) -> tuple[Array, Array]:
            values, rows = self._rows(control)
            new = updated(values)
            term = (new**2 - multipliers**2) @ (0.5 / penalties)
            return values[:1] + term, np.append(1.0, new)[None] @ rows

        for _ in range(ROUNDS if len(limits) else 1):
            control = self._minimizer.minimize(augmented, control, GAP, STEPS, WINDOW)[0]
            values = self._rows(control)[0]
            multipliers = updated(values)
        return control, np.append(1.0, multipliers)
