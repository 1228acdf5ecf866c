"""The plain method: retrospective approximation on the finest level alone, through the adapter protocol.

Each round minimizes the average over four times the last round's samples by projected L-BFGS, or by SQP
under constraints, and hands on its secants. The run ends with a round that saves less than the gap.
It shares no code with the library's estimators or its optimizer.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize, special, stats

import fem_robust as fr
from fem_robust.arrays import Array
from fem_robust.controls.l1_splitting import splitting

GROWTH, ROUNDS, STEPS, MEMORY = 4, 9, 200, 100
# A round ends when its last steps have saved, and the next one promises, less than this share of the gap.
WINDOW, SHARE = 3, 0.1
SOBOL_DIMENSIONS = 64

# The values of the objective and of each constraint's excess, and their derivatives as rows.
Function = Callable[[Array], tuple[Array, Array]]


def applies(problem: fr.Problem) -> bool:
    """Whether it is random and smooth, with a mean or a CVaR, and either bounds or upper limits on means."""
    top, limits = problem.levels - 1, problem.declared_constraints().values()
    means = all(c.lower is None and c.probability is None and c.risk is None for c in limits)
    measured = problem.risk is None or (isinstance(problem.risk, fr.CVaR) and problem.risk.quantile > 0)
    simple = problem.scenario_table() is None and not (limits and problem.limits(top))
    smooth = splitting(problem).adapter is problem
    return problem.dimension(top) > 0 and smooth and means and measured and simple


def normals(dimension: int, count: int, size: int, seed: tuple[int, ...]) -> Iterator[Array]:
    """Antithetic pairs, whose leading numbers are scrambled Sobol points, in batches of `size`."""
    rng, leading = np.random.default_rng(seed), min(dimension, SOBOL_DIMENSIONS)
    points = special.ndtri(stats.qmc.Sobol(leading, seed=rng).random(count // 2).clip(1e-9, 1 - 1e-9))
    for rows in np.split(points, range(size, len(points), size)):
        half = np.hstack([rows, rng.standard_normal((len(rows), dimension - leading))])
        yield from (half, -half)


class SampleAverage:
    """A `Function` of fixed samples, which counts its solves, and raises `TimeoutError` at the `deadline`."""

    def __init__(self, problem: fr.Problem, count: int, seed: tuple[int, ...], deadline: float) -> None:
        self._problem, self._top, self._count, self.solves = problem, problem.levels - 1, count, 0
        batches = normals(problem.dimension(self._top), count, problem.batch_size(self._top), seed)
        self._batches = [problem.realize(self._top, rows)[0] for rows in batches]
        self._width, self._deadline = 0.0, deadline

    def __call__(self, control: Array) -> tuple[Array, Array]:
        """Solve all samples."""
        self.solves += self._count
        limits, costs, derivatives = self._problem.declared_constraints(), [], []
        for batch in self._batches:
            if time.perf_counter() > self._deadline:
                raise TimeoutError
            solution = self._problem.solve(self._top, control, batch)
            quantities = [solution, *(solution.quantities[name] for name in limits)]
            costs.append([quantity.costs for quantity in quantities])
            derivatives.append([quantity.derivatives(None) for quantity in quantities])
        samples, slopes = np.concatenate(costs, axis=1), np.concatenate(derivatives, axis=1)
        values, rows = samples.mean(axis=1), slopes.mean(axis=1)
        if isinstance(self._problem.risk, fr.CVaR):
            values[0], weights = self._cvar(samples[0], self._problem.risk.quantile)
            rows[0] = weights @ slopes[0]
        penalty, slope = self._problem.penalty(self._top, control)
        rows[0] += slope
        return values + np.append(penalty, [-limit.upper for limit in limits.values()]), rows

    def _cvar(self, costs: Array, quantile: float) -> tuple[float, Array]:
        """min over t of t + E[softplus(cost - t)] / (1 - quantile), and its derivatives by the costs."""
        if not self._width:
            spread = 0.1 * costs[costs >= np.quantile(costs, quantile)].std() + 1e-3 * costs.std()
            self._width = max(spread, 1e-3 * abs(costs.mean()))
        scaled, tail = costs / self._width, 1 - quantile
        t = optimize.brentq(
            lambda t: special.expit(scaled - t).mean() - tail, scaled.min() - 50, scaled.max() + 50
        )
        value = self._width * (t + np.logaddexp(0, scaled - t).mean() / tail)
        return value, special.expit(scaled - t) / (tail * len(costs))


@dataclass
class Minimizer:
    """Projected L-BFGS in the product of a lumped mass matrix, with secants that it keeps between calls."""

    mass: Array
    lower: Array | float
    upper: Array | float
    secants: list[tuple[Array, Array]] = field(default_factory=list)

    @classmethod
    def of(cls, problem: fr.Problem) -> "Minimizer":
        """One for the finest controls of a problem."""
        top = problem.levels - 1
        return cls(problem.control_space(top).mass.diagonal(), *(problem.limits(top) or (-np.inf, np.inf)))

    def _inverse(self, rows: Array, free: Array, first: float) -> Array:
        """The two-loop recursion on the free entries."""
        pairs = [(s * free, y * free) for s, y in self.secants[-MEMORY:]]
        pairs = [
            (s, y) for s, y in pairs if s @ y > 1e-8 * np.sqrt((s**2 @ self.mass) * (y**2 @ (1 / self.mass)))
        ]
        rows, alphas = rows * free, []
        for s, y in pairs[::-1]:
            alphas.append(rows @ s / (s @ y))
            rows = rows - np.outer(alphas[-1], y)
        if pairs:
            s, y = pairs[-1]
            first = s @ y / (y**2 @ (1 / self.mass))
        rows = first * rows / self.mass
        for s, y in pairs:
            rows = rows + np.outer(alphas.pop() - rows @ y / (s @ y), s)
        return rows

    def minimize(
        self, function: Function, control: Array, gap: float, steps: int = STEPS, window: int = WINDOW
    ) -> tuple[Array, float, float]:
        """The last control, its objective, and by how much the Lagrangian has fallen."""
        values, rows = function(control)
        start, savings, weights = values, list[float](), np.eye(len(values))[0]
        for _ in range(steps):
            slope = weights @ rows
            free = ~((control <= self.lower) & (slope > 0) | (control >= self.upper) & (slope < 0))
            if not (square := (slope * free) ** 2 @ (1 / self.mass)):
                break
            moves = self._inverse(rows, free, 0.1 * (abs(values[0]) or 1.0) / square)
            if len(values) > 1:  # The dual of the quadratic program.
                root = np.linalg.cholesky(rows[1:] @ moves[1:].T)
                excess = values[1:] - rows[1:] @ moves[0]
                weights = np.append(1.0, optimize.nnls(root.T, np.linalg.solve(root, excess))[0])
            direction, slope = -weights @ moves, weights @ rows
            left = sum(savings[-window:]) - slope @ direction / 2
            if len(savings) >= window and left <= SHARE * gap * abs(values[0]):
                break
            if (found := self._search(function, control, values, rows, weights, direction)) is None:
                break
            savings.append(abs(weights @ (values - found[1])))
            control, values, rows = found
        return control, values[0], weights @ (start - values)

    def _search(
        self, function: Function, control: Array, values: Array, rows: Array, weights: Array, direction: Array
    ) -> tuple[Array, Array, Array] | None:
        """Backtrack on the l1 merit function."""

        def merit(values: Array) -> float:
            return values[0] + 2 * weights[1:] @ values[1:].clip(min=0)

        for length in 0.3 ** np.arange(8):
            trial = np.clip(control + length * direction, self.lower, self.upper)
            try:
                new, new_rows = function(trial)
            except fr.SolveError:
                continue
            self.secants.append((trial - control, weights @ (new_rows - rows)))
            if merit(new) <= merit(values) + 1e-4 * min(0, weights @ rows @ (trial - control)):
                return trial, new, new_rows
        return None


def minimize(problem: fr.Problem, gap: float, seed: int, seconds: float) -> tuple[Array, int, bool]:
    """The control, the solves, and whether it converged within `seconds`."""
    minimizer, control = Minimizer.of(problem), problem.initial(problem.levels - 1)
    solves, first, deadline = 0, 4 if problem.risk is None else 64, time.perf_counter() + seconds
    for number in range(ROUNDS):
        average = SampleAverage(problem, first * GROWTH**number, (seed, number), deadline)
        try:
            control, cost, saved = minimizer.minimize(average, control, gap)
        except TimeoutError:
            return control, solves + average.solves, False
        solves += average.solves
        if number and saved <= gap * abs(cost):
            return control, solves, True
    return control, solves, False
