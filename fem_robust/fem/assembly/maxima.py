"""The maximum of an expression over nodes and time steps, and its smoothing by log-sum-exp."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from dolfinx import fem

from fem_robust.arrays import Array
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values, row_count
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.points import point_kernels
from fem_robust.fem.assembly.quantities import MaximumForms, Quantity, ScalarForms
from fem_robust.fem.modeling.error_context import error_prefix
from fem_robust.parallel.rank_group import SERIAL, RankGroup

# Each call iterates over the time steps, from 0 for the start: it sets the time, and yields (step, values).
Steps: TypeAlias = Callable[[], Iterator[tuple[int, Values]]]

# The smoothing width until the optimizer chooses one, in standard deviations of the values.
DEFAULT_WIDTH = 0.3
# A width at which the derivative is that of the highest peak alone.
SHARP_WIDTH = 1e-3
# The relative spread up to which values count as equal.
_ROUNDING = 1e-14


class SoftMaximum:
    """M = s log(mean(exp(f / s))), with s = `width` * std(f) and the means over all nodes and steps.

    Since s follows the values f, M(a f + b) = a M(f) + b for a > 0: units and offsets do not matter.

    Args:
        tables: Each call yields f as one array (realizations, nodes) for each step. They are not stored.
        weights: The weight of each node in the means. Over all ranks of the `group`, they sum to 1.
        is_change: Whether f is a change, which has no offset. Its root mean square then replaces std(f),
            which would vanish where a limit on a rate is reached in all steps, and leave a kink there.
        floor: Its square is added to that of std(f), which also vanishes in a fully stressed design.

    Attributes:
        unsmoothed, smooth: max(f) and M, as columns with a row for each realization.
    """

    def __init__(
        self,
        tables: Callable[[], Iterable[Array]],
        weights: Array,
        width: float,
        group: RankGroup = SERIAL,
        is_change: bool = False,
        floor: float = 0.0,
    ) -> None:
        highs, means, deviations = np.stack([_summary(table, weights, group) for table in tables()], axis=1)
        self._weights, self._width = weights / len(highs), width
        self.unsmoothed, self._mean = highs.max(axis=0), 0.0 if is_change else means.mean(axis=0)
        deviation = np.hypot.reduce([*deviations, *(means - self._mean)]) / np.sqrt(len(highs))
        deviation = np.hypot(deviation, floor)
        # If f is constant, std(f) = 0. Taking it as infinite makes dM/df the derivative of mean(f).
        equal = deviation <= _ROUNDING * np.abs(self.unsmoothed)
        self._deviation = np.where(equal, np.inf, deviation)
        self._total, moment = group.sum(np.sum([self._sums(table) for table in tables()], axis=0))
        self._dM_ds = np.log(self._total) - moment / self._total
        self.smooth = self.unsmoothed + np.where(equal, 0, width * deviation * np.log(self._total))

    def derivatives(self, table: Array) -> Array:
        """dM/df for the values of one step, including their effect on s."""
        direct = np.exp(self._exponents(table)) / self._total
        through_s = self._dM_ds * self._width * (table - self._mean) / self._deviation
        return self._weights * (direct + through_s)

    def _exponents(self, table: Array) -> Array:
        return (table - self.unsmoothed) / (self._width * self._deviation)

    def _sums(self, table: Array) -> tuple[Array, Array]:
        """One step's parts of mean(exp(z)) and of mean(z exp(z)), where z = (f - max(f)) / s."""
        exponents, weights = self._exponents(table), self._weights[:, None]
        powers = np.exp(exponents)
        return powers @ weights, (powers * exponents) @ weights


def _summary(table: Array, weights: Array, group: RankGroup) -> tuple[Array, Array, Array]:
    """The maximum, the mean and the standard deviation of each row. Scaling keeps the squares finite."""
    high = group.max(table.max(axis=1, keepdims=True, initial=-np.inf))
    low = group.min(table.min(axis=1, keepdims=True, initial=np.inf))
    span = np.maximum(high - low, np.finfo(float).tiny)
    scaled = (table - high) / span
    mean = group.sum(scaled @ weights[:, None])
    return high, high + span * mean, span * np.sqrt(group.sum((scaled - mean) ** 2 @ weights[:, None]))


class Maximum:
    """A compiled `MaximumForms`, with its derivatives by the functions in `by`."""

    def __init__(self, forms: MaximumForms, by: Sequence[fem.Function], compiler: FormCompiler) -> None:
        inner, form = forms.scalar.inner, forms.scalar.outer
        self._weights, self.steps, self._is_change = forms.weights, forms.steps, forms.is_change
        self.group = compiler.group
        self._integrals = Quantity(ScalarForms(inner, None), by, compiler)
        self._variables = compiler.variables_in(form)
        # A rank that has none of the nodes has no kernels.
        with error_prefix("maximum, which is taken at points"):
            self._kernel = next(iter(point_kernels(form, compiler.setup)), None)
        derivatives = {function: symbolic.derivative(form, function) for function in (*by, *inner)}
        self._derivatives = {
            w: point_kernels(df, compiler.setup) for w, df in derivatives.items() if df is not None
        }

    def evaluate(self, steps: Steps, width: float, floor: float = 0.0) -> SoftMaximum:
        def tables() -> Iterator[Array]:
            for step, values in steps():
                if step in self.steps:
                    yield self.at_nodes(values)

        kept = list(tables()) if len(self.steps) == 1 else None
        return SoftMaximum(lambda: kept or tables(), self._weights, width, self.group, self._is_change, floor)

    def at_nodes(self, values: Values) -> Array:
        """The expression at this rank's nodes, with a row for each realization or one for all."""
        values = self._integrals.with_integrals(values)
        if self._kernel is None:
            return np.empty((row_count(self._variables, values), 0))
        return self._kernel.tensors(values)

    def partials(self, maximum: SoftMaximum, step: int, values: Values) -> Partials:
        """The derivatives of the smoothed maximum M by the variables w of one step: dM/df df/dw."""
        if step not in self.steps:
            return Partials()
        return self.pull_back(values, maximum.derivatives(self.at_nodes(values)))

    def pull_back(self, values: Values, weights: Array) -> Partials:
        """The derivatives of sum_i weights_i f_i over the nodes."""
        values, partials = self._integrals.with_integrals(values), Partials()
        for function, kernels in self._derivatives.items():
            zeros = np.zeros((len(weights), len(function.x.array)))
            partials[function] = sum((kernel.vector(values, weights) for kernel in kernels), zeros)
        return self._integrals.through_integrals(values, partials)


class BatchMaxima:
    """The maxima within a scalar q, for one batch: `smooth` and `unsmoothed` values by placeholder."""

    def __init__(
        self, maxima: dict[fem.Function, Maximum], steps: Steps, width: float, floors: Sequence[float] = ()
    ) -> None:
        self._maxima, with_floors = maxima, zip(maxima.items(), floors or [0.0] * len(maxima), strict=True)
        self._results = {key: maximum.evaluate(steps, width, floor) for (key, maximum), floor in with_floors}
        self.smooth: Values = {key: result.smooth for key, result in self._results.items()}
        self.unsmoothed: Values = {key: result.unsmoothed for key, result in self._results.items()}

    def pop_derivatives(self, partials: Partials) -> Partials:
        """Remove dq/dM for each maximum M from the `partials` of q, and return them. Collective."""
        groups = {key: maximum.group for key, maximum in self._maxima.items() if key in partials}
        return Partials({key: group.sum(partials.pop(key)) for key, group in groups.items()})

    def add_partials(self, dq_dM: Partials, step: int, values: Values, partials: Partials) -> None:
        """Add dq/dM dM/dw to `partials`, for each maximum M and each variable w of one step."""
        for key, factor in dq_dM.items():
            partials.add(self._maxima[key].partials(self._results[key], step, values), factor)


def maxima_of(
    scalar: ScalarForms, by: Sequence[fem.Function], compiler: FormCompiler
) -> dict[fem.Function, Maximum]:
    """Compile the maxima within a scalar. The keys are their placeholders."""
    return {placeholder: Maximum(forms, by, compiler) for placeholder, forms in scalar.maxima}
