"""The median problem: the deterministic problem with every random input at its median."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.estimation.estimate import Estimate, Term, Value
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.sweeps.normals import MonteCarlo
from fem_robust.estimation.unsmoothed import deterministic_estimate
from fem_robust.protocol.capabilities import Floors
from fem_robust.protocol.partitioning import local_normals

# Up to this many unknowns, the time of a single solve is mostly overhead.
_SMALL_STATE = 640
# So many samples give a deviation to about a fifth, which is enough for a smoothing.
_PILOT = 16

T = TypeVar("T")
# The value and the L2 gradient of each quantity, their values without smoothing, and the state.
_Solved = tuple[list[tuple[float, Array]], list[float], Array | None]


class MedianProblem:
    """The median problem on each level. Its inputs are kept, with their factorizations.

    Attributes:
        quadratic: Whether the cost is quadratic in the control, and nothing constrains it.
        bottom: The coarsest level that MG/OPT descends to, as still coarser ones are no faster to solve.
    """

    def __init__(self, models: ModelHierarchy) -> None:
        self.models = models
        self.quadratic = models.adapter.quadratic and not models.simulator.constraints
        sizes = [models.simulator.state_index_map(level).size_global for level in range(models.top + 1)]
        self.bottom = max((level for level, size in enumerate(sizes) if 0 < size <= _SMALL_STATE), default=0)
        self._inputs: dict[int, object] = {}
        self._cache: dict[int, tuple[float, Value]] = {}

    def work(self, level: int) -> float:
        return self.models.solve_work[level]

    def evaluate(self, level: int, control: Array) -> Value:
        """The cost, the constraints, and their gradients. The last value of each level is cached."""
        if not self._is_cached(level, control):
            quantities, _, _ = self._run(self._solve, level, control)
            self._cache[level] = self.models.smoothing.maxima, self.models.value(level, control, quantities)
        return self._cache[level][1]

    def _is_cached(self, level: int, control: Array) -> bool:
        if level not in self._cache:
            return False
        width, value = self._cache[level]
        same_smoothing = width == self.models.smoothing.maxima
        return same_smoothing and self.models.spaces[level].equal(value.control, control)

    def prefetch(self, level: int, control: Array) -> None:
        """Have rank 0 `evaluate` while the other ranks solve the next samples, so that they need not wait."""

        def job() -> None:
            with contextlib.suppress(SolveError):  # The later `evaluate` raises it again.
                self.evaluate(level, control)

        if not self._is_cached(level, control):
            self.models.solver.side_job = job, self.work(level)

    def offsets(self, control: Array) -> Array:
        """Q_finest - Q_level for each quantity Q: an array (quantities, levels)."""

        def solve(level: int, control: Array, inputs: object) -> list[float]:
            return [solution.costs[0] for solution in self.models.simulator.solve(level, control, inputs, 1)]

        values = self._on_all_levels(solve, control)
        return (values[-1] - values).T

    def calibrate_maxima(self, control: Array) -> None:
        """Give each maximum in a rare chance constraint its deviation over the realizations as a floor.

        A design whose peak is equal everywhere would otherwise be a kink. Smoothing by a small fraction of
        that deviation changes the failure rate by less than its sampling error.
        """
        models, simulator, adapter = self.models, self.models.simulator, self.models.adapter
        names = [name for name in simulator.rare_constraints if simulator.constraints[name].probability]
        if not (names and simulator.has_maxima):
            return
        coarse, stream = (
            models.controls(models.top, control)[0],
            MonteCarlo((0,), local_normals(adapter, 0), 0),
        )

        def deviations() -> Floors:
            found = adapter.solve(0, coarse, adapter.realize(0, stream.draw(0, _PILOT))[0]).quantities
            return {
                name: [float(np.std(m)) for m in found[name].maxima] for name in names if found[name].maxima
            }

        models.meter.add(0, _PILOT * models.solve_work[0])
        simulator.smooth(models.smoothing.maxima, models.spaces[0].on_owning_ranks(deviations))
        self._cache = {}

    def calibrate_two_sided(self, control: Array) -> None:
        """Shift each two-sided chance constraint's quantity, on every level, to its finest unsmoothed value.

        The optimizer limits max(Q - upper, lower - Q). A coarse mesh or a smoothed maximum biases Q, which
        raises one argument and lowers the other, so the bias must be removed before the maximum is taken.
        """
        simulator = self.models.simulator

        def solve(level: int, control: Array, inputs: object) -> list[tuple[float, float]]:
            quantities = simulator.adapter.solve(level, control, inputs).quantities
            solutions = [quantities[name] for name in simulator.two_sided]
            return [(q.costs[0], (q.costs if q.unsmoothed is None else q.unsmoothed)[0]) for q in solutions]

        if simulator.two_sided:
            smoothed, unsmoothed = self._on_all_levels(solve, control).T
            shifts = unsmoothed[:, -1:] - smoothed
            simulator.shifts = dict(zip(simulator.two_sided, shifts.tolist(), strict=True))
            self._cache = {}

    def estimate(self, control: Array, *, differences: bool = True) -> Estimate:
        """The value as an `Estimate` with no error, and if asked with the differences between the levels."""
        models, simulator = self.models, self.models.simulator
        terms, coarse_cost, coarse_gradient = [], 0.0, None
        for level, u in enumerate(models.controls(models.top, control)):
            if not differences and level < models.top:
                terms.append(Term(0, 0, 0.0, np.zeros_like(u)))
                continue
            quantities, unsmoothed, states = self._run(self._solve, level, u)
            cost, gradient = quantities[0]
            prolonged = 0.0 if coarse_gradient is None else models.spaces[level].prolong(coarse_gradient)
            terms.append(Term(int(level == models.top), 0, cost - coarse_cost, gradient - prolonged))
            coarse_cost, coarse_gradient = cost, gradient
        value = models.value(models.top, control, quantities)
        constraints = [simulator.constraints[name] for name in simulator.random_constraints]
        estimates = list(map(deterministic_estimate, constraints, unsmoothed[1:]))
        return Estimate(
            *(models.top, control, value.cost, value.gradient, tuple(terms), 0.0, 0.0),
            state=None if states is None else states[0],
            smoothing_bias=cost - unsmoothed[0],
            constraint_estimates=models.all_constraint_estimates(control, estimates),
            constraints=value.constraints,
        )

    def _solve(self, level: int, control: Array, inputs: object) -> _Solved:
        solutions, space = self.models.simulator.solve(level, control, inputs, 1), self.models.spaces[level]
        quantities = [(float(q.costs[0]), space.riesz(q.derivatives(None)[0])) for q in solutions]
        return quantities, [np.asarray(q.unsmoothed).item() for q in solutions], solutions[0].states

    def _on_all_levels(self, solve: Callable[[int, Array, object], object], control: Array) -> Array:
        controls = self.models.controls(self.models.top, control)
        return np.array([self._run(solve, level, u) for level, u in enumerate(controls)])

    def _run(self, solve: Callable[[int, Array, object], T], level: int, control: Array) -> T:
        """Call `solve` with the median inputs on the ranks that hold the level, and count its work."""
        self.models.ranks.poll()
        self.models.meter.add(level, self.work(level))
        space = self.models.spaces[level]
        return space.on_owning_ranks(lambda: solve(level, control, self._median_inputs(level)))

    def _median_inputs(self, level: int) -> object:
        if level not in self._inputs:
            adapter = self.models.adapter
            self._inputs[level] = adapter.realize(level, np.zeros((1, adapter.dimension(level))))[0]
        return self._inputs[level]
