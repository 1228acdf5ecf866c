"""Risk measures.

A measure of the cost is an optimized certainty equivalent, `min over t of t + E[regret(cost - t)]`. A new
one is a subclass of `CostRisk` with its `regret`. Because `t` is a minimizer, the gradient at that fixed
`t` is the exact gradient of the measure.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import InputError, real


class CostRisk:
    """A measure of the distribution of the cost."""

    @property
    def tail(self) -> float:
        """The share of the samples that the measure looks at."""
        return 1.0

    def regret(self, excess: Array) -> tuple[Array, Array, Array]:
        """A convex function of the cost's excess over the threshold, and its first two derivatives."""
        raise NotImplementedError

    def threshold(self, costs: Array, weights: Array) -> float:
        """The best `t` for samples with the signed weights of a multilevel sum."""
        from scipy.optimize import brentq

        def slope(t: float) -> float:
            return float(weights @ (1 - self.regret(costs - t)[1]))

        # Negative weights can leave several local minima, so bracket them all and compare.
        margin = np.ptp(costs) + np.abs(costs).max() + getattr(self, "smoothing", 0.0)
        grid = [costs.min() - margin, *np.quantile(costs, np.linspace(0, 1, 33)), costs.max() + margin]
        slopes = [slope(t) for t in grid]
        minima = [
            brentq(slope, grid[i], grid[i + 1], xtol=1e-15 * margin)
            for i in range(len(grid) - 1)
            if slopes[i] < 0 <= slopes[i + 1]
        ]
        return min(
            minima, key=lambda t: t + weights @ self.regret(costs - t)[0], default=float(weights @ costs)
        )


@dataclass(frozen=True)
class MeanVariance(CostRisk):
    """`E[cost] + weight Var[cost]`."""

    weight: float

    def __post_init__(self) -> None:
        real("MeanVariance: weight", self.weight, at_least=0)

    def regret(self, excess: Array) -> tuple[Array, Array, Array]:
        """`x + weight x^2`, whose best threshold is the mean."""
        weight = self.weight
        return excess + weight * excess**2, 1 + 2 * weight * excess, np.full_like(excess, 2.0 * weight)


@dataclass(frozen=True)
class CVaR(CostRisk):
    """The mean of the cost above its `quantile`.

    The kink at the threshold is rounded off within `smoothing`, in units of the cost, on either side.
    That raises the measure by at most `3/16 smoothing / (1 - quantile)`.
    """

    quantile: float
    smoothing: float

    def __post_init__(self) -> None:
        if not 0 < real("CVaR: quantile", self.quantile) < 1:
            raise InputError(f"CVaR: quantile must lie strictly between 0 and 1, not {self.quantile!r}.")
        real("CVaR: smoothing", self.smoothing, above=0)

    @property
    def tail(self) -> float:
        """The share of the samples above the threshold."""
        return 1 - self.quantile

    def regret(self, excess: Array) -> tuple[Array, Array, Array]:
        """`max(x, 0) / (1 - quantile)`, with a quartic in place of the kink."""
        s = np.clip(excess / self.smoothing, -1, 1)
        value = np.where(s < 1, self.smoothing * (1 + s) ** 3 * (3 - s) / 16, excess)
        slope = (1 + s) ** 2 * (2 - s) / 4
        curvature = 3 * (1 - s**2) / (4 * self.smoothing)
        return value / self.tail, slope / self.tail, curvature / self.tail


@dataclass(frozen=True)
class StateVariance:
    """`E[cost] + weight/2` times the integral of `Var[state]`, at the final time if there is one."""

    weight: float

    def __post_init__(self) -> None:
        real("StateVariance: weight", self.weight, at_least=0)


Risks = CostRisk | StateVariance | Sequence[CostRisk | StateVariance] | None


@dataclass(frozen=True)
class Risk:
    """The mean cost, plus what each of some measures adds to it."""

    of_cost: tuple[CostRisk, ...] = ()
    state_weight: float = 0.0

    @classmethod
    def parse(cls, risk: Risks) -> Risk:
        """Read a problem's `risk`: `None`, a measure, or a list of measures."""
        measures = [] if risk is None else list(risk) if isinstance(risk, list | tuple) else [risk]
        for measure in measures:
            if not isinstance(measure, CostRisk | StateVariance):
                raise InputError(f"risk must be a MeanVariance, StateVariance or CVaR, not {measure!r}.")
        return cls(
            tuple(measure for measure in measures if isinstance(measure, CostRisk)),
            sum(measure.weight for measure in measures if isinstance(measure, StateVariance)),
        )

    @property
    def neutral(self) -> bool:
        """Whether this is the mean alone."""
        return not self.of_cost and not self.state_weight

    @property
    def tail(self) -> float:
        """The smallest share of the samples that a measure looks at."""
        return min((measure.tail for measure in self.of_cost), default=1.0)
