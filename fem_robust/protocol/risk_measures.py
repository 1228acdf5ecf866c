"""Risk measures.

A measure of the cost is an optimized certainty equivalent, `min over t of t + E[regret(cost - t)]`. A new
one is a subclass of `CostRisk` with its `regret`. Because `t` is a minimizer, the gradient at that fixed
`t` is the exact gradient of the measure.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_robust.arrays import Array
from fem_robust.errors import InputError, SolveError, real


class CostRisk:
    """A measure of the distribution of the cost."""

    @property
    def tail(self) -> float:
        """The fraction of the samples on which the measure depends."""
        return 1.0

    @property
    def automatic(self) -> bool:
        """Whether the measure has a kink or a jump whose smoothing the library must choose."""
        return False

    def rounded(self, width: float, costs: Array, weights: Array) -> tuple[CostRisk, float]:
        """For an `automatic` measure: a copy smoothed over `width`, and its threshold t on the samples."""
        raise NotImplementedError

    def regret(self, excess: Array) -> tuple[Array, Array, Array]:
        """The convex function v(x) at x = cost - t, and its first two derivatives."""
        raise NotImplementedError

    def threshold(self, costs: Array, weights: Array) -> float:
        """The minimizer t of t + weights . v(costs - t). A multilevel sum has negative weights too."""
        from scipy.optimize import brentq

        def slope(t: float) -> float:
            return float(weights @ (1 - self.regret(costs - t)[1]))

        # Negative weights can leave several local minima, so bracket them all and compare.
        margin = np.ptp(costs) + np.abs(costs).max() + (getattr(self, "smoothing", None) or 0.0)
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
    """The conditional value at risk: the mean of the cost above its `quantile`.

    It is the minimum over t of `t + E[max(cost - t, 0)] / (1 - quantile)`. The kink at t is smoothed within
    `smoothing`, in units of the cost, on either side. That raises the measure by at most
    `3/16 smoothing / (1 - quantile)`. Without `smoothing` the width is chosen and narrowed as a run goes, and
    the result has the unsmoothed value.
    """

    quantile: float
    smoothing: float | None = None

    def __post_init__(self) -> None:
        if not 0 < real("CVaR: quantile", self.quantile) < 1:
            raise InputError(f"CVaR: quantile must lie strictly between 0 and 1, not {self.quantile!r}.")
        if self.smoothing is not None:
            real("CVaR: smoothing", self.smoothing, above=0)

    @property
    def automatic(self) -> bool:
        return self.smoothing is None

    def rounded(self, width: float, costs: Array, weights: Array) -> tuple[CostRisk, float]:
        return CVaR(self.quantile, width), smooth_quantile(costs, weights, self.quantile, width)

    @property
    def tail(self) -> float:
        return 1 - self.quantile

    def regret(self, excess: Array) -> tuple[Array, Array, Array]:
        """`max(x, 0) / (1 - quantile)`, with a quartic in place of the kink."""
        assert self.smoothing is not None
        s = np.clip(excess / self.smoothing, -1, 1)
        value = np.where(s < 1, self.smoothing * (1 + s) ** 3 * (3 - s) / 16, excess)
        slope, curvature = smooth_step(excess, self.smoothing)
        return value / self.tail, slope / self.tail, curvature / self.tail


@dataclass(frozen=True)
class Entropic(CostRisk):
    """`log E[exp(weight cost)] / weight`."""

    weight: float

    def __post_init__(self) -> None:
        real("Entropic: weight", self.weight, above=0)

    def regret(self, excess: Array) -> tuple[Array, Array, Array]:
        """`(exp(weight x) - 1) / weight`, whose best threshold is the measure itself."""
        growth = np.expm1(self.weight * excess)
        return growth / self.weight, 1 + growth, self.weight * (1 + growth)

    def threshold(self, costs: Array, weights: Array) -> float:
        mean = weights @ np.expm1(self.weight * (costs - costs.max()))
        if mean <= -1:
            raise SolveError(
                f"{self!r} rests on one sample, and its multilevel sum is negative. Use a smaller weight."
            )
        return float(costs.max() + np.log1p(mean) / self.weight)


@dataclass(frozen=True)
class Quantile(CostRisk):
    """The value t with P(quantity <= t) = `probability`. A chance constraint is a limit on it.

    Unlike the probability, a quantile has a nonzero gradient also far from the limit (Pena-Ordieres, Luedtke
    and Wachter, 2020).

    Attributes:
        width: The indicator of quantity > t is smoothed within this distance of t.
        density: The smoothed density of the quantity at t.
        atoms: Whether the samples are all the atoms of a discrete law. With the atom a at the quantile,
            `probability` then becomes P(quantity < a) + P(quantity = a) / 2, so that the smoothed t is at a.
    """

    probability: float
    width: float = 0.0
    density: float = 0.0
    atoms: bool = False

    @property
    def tail(self) -> float:
        """The share of the samples on the rarer side."""
        return min(self.probability, 1 - self.probability)

    @property
    def automatic(self) -> bool:
        return not self.width

    def rounded(self, width: float, costs: Array, weights: Array) -> tuple[CostRisk, float]:
        probability = self.probability
        if self.atoms:
            atom = costs[np.abs(costs - quantiles(costs, weights, np.array([probability]))).argmin()]
            probability = float(weights @ (1 - np.sign(costs - atom))) / 2
        threshold = smooth_quantile(costs, weights, probability, width)
        density = float(weights @ smooth_step(costs - threshold, width)[1])
        if density <= 0:  # No sample lies within the width of the threshold.
            return self.rounded(2 * width, costs, weights)
        return Quantile(probability, width, density), threshold

    def regret(self, excess: Array) -> tuple[Array, Array, Array]:
        """For v, the influence function (1[x > 0] - P(x > 0)) / density; its slope; for v'', the kernel."""
        above, kernel = smooth_step(excess, self.width)
        return (above - (1 - self.probability)) / self.density, kernel / self.density, kernel


def smooth_step(excess: Array, width: float | Array) -> tuple[Array, Array]:
    """A cubic that rises from 0 to 1 within `width` on either side of zero, and its slope."""
    s = np.clip(excess / width, -1, 1)
    return (1 + s) ** 2 * (2 - s) / 4, 3 * (1 - s**2) / (4 * width)


def quantiles(values: Array, weights: Array, probabilities: Array) -> Array:
    """The quantiles of samples with signed weights, by monotone rearrangement of their empirical CDF."""
    order = np.argsort(values)
    below, gaps = np.cumsum(weights[order])[:-1], np.diff(values[order])
    return np.array([values.min() + gaps[below < probability - 1e-12].sum() for probability in probabilities])


def smooth_quantile(values: Array, weights: Array, probability: float, width: float | Array) -> float:
    """Where the smoothed distribution function rises through `probability`, near the unsmoothed quantile."""
    from scipy.optimize import brentq

    def surplus(t: float) -> float:
        return 1 - probability - float(weights @ smooth_step(values - t, width)[0])

    guess = float(quantiles(values, weights, np.array([probability]))[0])
    reach = max(np.max(width), np.finfo(float).eps * abs(guess))
    while not surplus(guess - reach) < 0 < surplus(guess + reach):
        reach *= 2
    return float(brentq(surplus, guess - reach, guess + reach, xtol=1e-13 * np.max(width)))


@dataclass(frozen=True)
class StateVariance:
    """`E[cost] + weight/2` times the integral of `Var[state]`, at the final time if there is one."""

    weight: float

    def __post_init__(self) -> None:
        real("StateVariance: weight", self.weight, at_least=0)


Risks = CostRisk | StateVariance | Sequence[CostRisk | StateVariance] | None


@dataclass(frozen=True)
class Risk:
    """A combination of measures R_i: E[cost] + sum_i (R_i[cost] - E[cost]), plus the `StateVariance` term.

    Attributes:
        cost_measures: The measures of the cost's distribution.
        state_weight: The summed weights of the `StateVariance` measures.
    """

    cost_measures: tuple[CostRisk, ...] = ()
    state_weight: float = 0.0

    @classmethod
    def parse(cls, risk: Risks) -> Risk:
        """Read a problem's `risk`: `None`, a measure, or a list of measures."""
        measures = [] if risk is None else list(risk) if isinstance(risk, list | tuple) else [risk]
        for measure in measures:
            if not isinstance(measure, CostRisk | StateVariance):
                raise InputError(
                    f"risk must be a MeanVariance, StateVariance, CVaR or Entropic, not {measure!r}."
                )
        return cls(
            tuple(measure for measure in measures if isinstance(measure, CostRisk)),
            sum(measure.weight for measure in measures if isinstance(measure, StateVariance)),
        )

    @property
    def neutral(self) -> bool:
        """Whether this is the mean alone."""
        return not self.cost_measures and not self.state_weight

    @property
    def tail(self) -> float:
        """The smallest fraction of the samples on which one of the measures depends."""
        return min((measure.tail for measure in self.cost_measures), default=1.0)

    @property
    def upper_tail(self) -> float:
        """The same, of those fractions that hold the largest values."""
        lower = (m for m in self.cost_measures if isinstance(m, Quantile) and m.probability < 0.5)
        return 1.0 if any(lower) else self.tail
