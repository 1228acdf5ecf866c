"""The problem with every random input at its median: one sample, on one level."""

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.estimate import Estimate, Term, Value
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.sweeps.simulator import COST


class Median:
    """The median problem of each level. Its batches are kept, with their factorizations.

    Attributes:
        quadratic: Whether the cost is quadratic in the control.
    """

    def __init__(self, models: ModelHierarchy) -> None:
        self.models = models
        self.quadratic = models.adapter.quadratic
        self._inputs: dict[int, object] = {}
        self._last: dict[int, Value] = {}

    def evaluate(self, level: int, control: Array) -> Value:
        """The cost and its gradient."""
        if level not in self._last or not self.models.spaces[level].equal(self._last[level].control, control):
            cost, gradient, _ = self._solve(level, control)
            penalty, penalty_gradient = self.models.penalty(level, control)
            self._last[level] = Value(level, control, cost + penalty, gradient + penalty_gradient)
        return self._last[level]

    def restricted(self, value: Value) -> Value | None:
        """Nothing of the coarser level's value comes free."""
        return None

    def offsets(self, control: Array) -> Array:
        """By how much the median cost of each level falls short of the finest one's."""
        controls = self.models.controls(self.models.top, control)
        costs = np.array([self._solve(level, u)[0] for level, u in enumerate(controls)])
        return costs[-1] - costs

    def estimate(self, control: Array, *, differences: bool = True) -> Estimate:
        """The exact value of a problem without random inputs, with its level differences if asked."""
        models = self.models
        terms, cost, gradient = [], 0.0, None
        for level, u in enumerate(models.controls(models.top, control)):
            if not differences and level < models.top:
                terms.append(Term(0, 0, 0.0, np.zeros_like(u), 0.0, 0.0))
                continue
            own, fine, state = self._solve(level, u, states=True)
            change = fine if gradient is None else fine - models.spaces[level].prolong(gradient)
            terms.append(Term(int(level == models.top), 0, own - cost, change, 0.0, 0.0))
            cost, gradient = own, fine
        penalty, penalty_gradient = models.penalty(models.top, control)
        moments = None if state is None else (state, np.zeros_like(state))
        return Estimate(
            models.top, control, cost + penalty, fine + penalty_gradient, tuple(terms), 0.0, 0.0, moments
        )

    def _solve(
        self, level: int, control: Array, *, states: bool = False
    ) -> tuple[float, Array, Array | None]:
        """The cost, its gradient, and if asked the state."""
        models = self.models
        models.ranks.poll()
        models.meter.add(level, models.solve_work[level])
        if level not in self._inputs:
            zeros = np.zeros((1, models.adapter.dimension(level)))
            self._inputs[level] = models.adapter.realize(level, zeros)[0]
        response = models.simulator.solve(level, control, self._inputs[level], 1)
        gradient = models.spaces[level].riesz(response.derivatives(COST, None)[0])
        state = response.states[0] if states and response.states is not None else None
        return float(response.costs[0]), gradient, state
