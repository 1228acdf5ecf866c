"""The problem with every random input at its median: one sample, on one level."""

from typing import Any

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.context import Context
from fem_robust.estimation.estimate import Estimate, Term, Value


class Median:
    """The median problem of each level. Its batches are kept, with their factorizations.

    Attributes:
        quadratic: Whether the cost is quadratic in the control.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self.quadratic = context.adapter.quadratic
        self._inputs: dict[int, Any] = {}
        self._last: dict[int, Value] = {}

    def evaluate(self, level: int, control: Array) -> Value:
        """The cost and its gradient. Collective."""
        if level not in self._last or not np.array_equal(self._last[level].control, control):
            cost, gradient, _ = self._solve(level, control)
            penalty, penalty_gradient = self.context.penalty(level, control)
            self._last[level] = Value(level, control, cost + penalty, gradient + penalty_gradient)
        return self._last[level]

    def restricted(self, value: Value) -> Value | None:
        """Nothing of the coarser level's value comes free."""
        return None

    def offsets(self, control: Array) -> Array:
        """By how much the median cost of each level falls short of the finest one's. Collective."""
        controls = self.context.controls(self.context.top, control)
        costs = np.array([self._solve(level, u)[0] for level, u in enumerate(controls)])
        return costs[-1] - costs

    def estimate(self, control: Array) -> Estimate:
        """The exact value of a problem without random inputs, with its level differences. Collective."""
        context = self.context
        terms, cost, gradient = [], 0.0, None
        for level, u in enumerate(context.controls(context.top, control)):
            own, fine, state = self._solve(level, u, states=context.states)
            change = fine if gradient is None else fine - context.spaces[level].prolong(gradient)
            terms.append(Term(int(level == context.top), 0, own - cost, change, 0.0, 0.0))
            cost, gradient = own, fine
        penalty, penalty_gradient = context.penalty(context.top, control)
        moments = None if state is None else (state, np.zeros_like(state))
        return Estimate(
            context.top, control, cost + penalty, fine + penalty_gradient, tuple(terms), 0.0, 0.0, moments
        )

    def _solve(
        self, level: int, control: Array, *, states: bool = False
    ) -> tuple[float, Array, Array | None]:
        """The cost, its gradient, and if asked the state. Rank 0 solves, so that all get equal bits."""
        context, results = self.context, []

        def solve() -> None:
            if level not in self._inputs:
                zeros = np.zeros((1, context.adapter.dimension(level)))
                self._inputs[level] = context.adapter.realize(level, zeros)[0]
            solution = context.solve(level, control, self._inputs[level], 1)
            gradient = context.spaces[level].riesz(solution.derivatives(None)[0])
            state = solution.states[0] if states and solution.states is not None else None
            results.append((float(solution.costs[0]), gradient, state))

        context.meter.add(level, context.solve_work[level])
        context.team.each([] if context.team.rank else [solve])
        return context.team.on_root(results.pop)
