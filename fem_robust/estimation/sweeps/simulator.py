"""An adapter's solves, checked, and in the form that the estimators use."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fem_robust.arrays import Array
from fem_robust.errors import InputError, SolveError
from fem_robust.estimation.sweeps.designs import Design
from fem_robust.parallel.index_map import IndexMap, index_map_of
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.capabilities import Floors
from fem_robust.protocol.constraints import Constraint, limits_of
from fem_robust.protocol.core import Solution
from fem_robust.protocol.partitioning import first_distributed
from fem_robust.protocol.risk_measures import Quantile, Risk
from fem_robust.space import Space

if TYPE_CHECKING:
    from fem_robust.arrays import Matrix

# A thinner tail gets importance sampling. At 5% that saves nine tenths of the work of a limit on a peak.
THIN_TAIL = 0.075
# Its design point lies 6 deviations out, and 1 - Phi rounds to 0 at 8.3.
_THINNEST_TAIL = 1e-9


class Simulator:
    """The one place that solves an adapter's realizations and evaluates its functions of the control.

    A realization has several quantities: the cost, and then that of each random constraint. With a
    probability, a constraint's quantity Q is replaced by its distance max(Q - upper, lower - Q) beyond the
    limits, whose quantile must not be positive; its `unsmoothed` values stay those of Q.

    Attributes:
        constraints: The adapter's constraints, by name.
        random_constraints: The names of the constraints that depend on the realization.
        risks: The risk measures of each quantity.
        thin_tails: By the index of each quantity that gets importance sampling, the probability of its tail.
        rare_constraints: The names of the constraints among those.
        has_maxima: Whether any quantity holds a smoothed maximum.
        two_sided: The names of the chance constraints with two limits.
        shifts: For each of those, what is added to its quantity on each level before the distance is taken.
    """

    def __init__(self, adapter: Adapter) -> None:
        self.adapter, self.constraints = adapter, dict(adapter.declared_constraints())
        if not all(isinstance(constraint, Constraint) for constraint in self.constraints.values()):
            raise InputError("The adapter's declared_constraints must be a dict of Constraints.")
        random = {name: c for name, c in self.constraints.items() if c.quantity is None}
        self.random_constraints = list(random)
        exact = Design("mc", adapter).exact
        self.risks = [Risk.parse(adapter.risk), *(_risk(constraint, exact) for constraint in random.values())]
        tails = {index: risk.upper_tail for index, risk in enumerate(self.risks)}
        is_sampled = not exact and adapter.dimension(0) > 0
        self.thin_tails = {index: tail for index, tail in tails.items() if is_sampled and tail < THIN_TAIL}
        for index, tail in self.thin_tails.items():
            _require_confirmable(["the cost", *(f"the constraint {name!r}" for name in random)][index], tail)
        self.rare_constraints = [name for index, name in enumerate(random, 1) if index in self.thin_tails]
        self.two_sided = [name for name, c in random.items() if None not in (c.probability, c.lower, c.upper)]
        self.shifts: dict[str, list[float]] = {}
        self.has_maxima, self._width = False, 0.0
        self._floors: Floors = {}
        self.state_space = functools.cache(lambda level: adapter.state_space(level))

    def chance_limits(self, quantity: int) -> Constraint | None:
        """The chance constraint of a quantity, if it is one."""
        constraint = self.constraints[self.random_constraints[quantity - 1]] if quantity else None
        return constraint if constraint and constraint.probability else None

    def smooth(self, width: float, floors: Floors | None = None) -> None:
        """Set the width by which maxima are smoothed, and any new floors."""
        if width != self._width or floors:
            self._width, self._floors = width, floors or self._floors
            arguments = (self._floors,) if self._floors else ()
            self.has_maxima = bool(self.adapter.smooth_maxima(width, *arguments))

    @property
    def has_states(self) -> bool:
        return self.state_space(0) is not None

    def _required_state_space(self, level: int) -> Space:
        space = self.state_space(level)
        if space is None:
            raise InputError(f"The adapter has a state_space on level 0, but none on level {level}.")
        return space

    def state_matrix(self, level: int, name: str) -> Matrix:
        """The "mass" or the "prolongation" of the state space."""
        matrix = getattr(self._required_state_space(level), name)
        if matrix is None:
            raise InputError(f"The adapter's state_space has no {name} on level {level}.")
        return matrix

    def state_index_map(self, level: int) -> IndexMap:
        """The index map of a state. It has no entries if the adapter gives none."""
        return index_map_of(self._required_state_space(level)) if self.has_states else IndexMap(0)

    def is_distributed(self, level: int) -> bool:
        """Whether each solve on a level takes a group of ranks."""
        return level >= first_distributed(self.adapter)

    def solve(self, level: int, control: Array, inputs: object, count: int) -> list[Solution]:
        """Solve `count` realizations. Returns a solution for each quantity."""
        solution, shape = self.adapter.solve(level, control, inputs), (count, control.size)
        states = None
        if self.has_states:
            states = _checked("states", level, (count, self.state_index_map(level).size), solution.states)
        quantities = [_checked_solution("costs", level, shape, solution, states)]
        for name in self.random_constraints:
            if name not in solution.quantities:
                raise InputError(f"The adapter's Solution has no quantity for the constraint {name!r}.")
            quantity = _checked_solution(f"values of {name!r}", level, shape, solution.quantities[name])
            if name in self.shifts:
                quantity = replace(quantity, costs=quantity.costs + self.shifts[name][level])
            quantities.append(_as_limited(self.constraints[name], quantity))
        return quantities

    def penalty(self, level: int, control: Array) -> tuple[float, Array]:
        """The penalty and its partial derivatives."""
        value, derivative = self.adapter.penalty(level, control)
        if not (np.isfinite(value) and np.isfinite(derivative).all()):
            raise SolveError(f"The penalty on level {level} is NaN or infinite.")
        return float(value), derivative

    def deterministic(self, name: str, level: int, control: Array) -> tuple[float, Array, float]:
        """A constraint on the control alone: its value, its derivatives, and its value without smoothing."""
        constraint = self.constraints[name]
        value, derivative, *unsmoothed = constraint.quantity(level, control)
        rows = np.atleast_2d(derivative)
        raw = Solution(np.ravel(value), lambda _: rows, unsmoothed=np.ravel(unsmoothed or value))
        checked = _checked_solution(f"values of {name!r}", level, (1, control.size), raw)
        solution = _as_limited(constraint, checked)
        return solution.costs[0], solution.derivatives(None)[0], np.asarray(solution.unsmoothed).item()


def distance_beyond(constraint: Constraint, values: Array) -> Array:
    """How far each value lies outside the limits; negative within them."""
    lower, upper = limits_of(constraint)
    return np.maximum(values - upper, lower - values)


def side_of(constraint: Constraint, values: Array) -> Array:
    """The derivative of `distance_beyond`: 1 where the upper limit is the nearer, and otherwise -1."""
    return np.where(distance_beyond(constraint, values) == values - limits_of(constraint)[1], 1.0, -1.0)


def _require_confirmable(what: str, tail: float) -> None:
    if tail < _THINNEST_TAIL * (1 - 1e-6):
        raise InputError(
            f"The probability 1 - {tail:.2g} of {what} is too near 1 to be confirmed. The limit is "
            f"1 - {_THINNEST_TAIL:g}: further out, the laws of the inputs cannot be sampled accurately."
        )


def _risk(constraint: Constraint, exact: bool) -> Risk:
    if constraint.probability is None:
        return Risk.parse(constraint.risk)
    return Risk((Quantile(constraint.probability, atoms=exact),))


def _as_limited(constraint: Constraint, quantity: Solution) -> Solution:
    """The quantity that the optimizer limits: for a chance constraint, the distance beyond the limits."""
    if constraint.probability is None:
        return quantity
    distances, signs = distance_beyond(constraint, quantity.costs), side_of(constraint, quantity.costs)
    derivatives = quantity.derivatives
    return replace(quantity, costs=distances, derivatives=lambda _: signs[:, None] * derivatives(None))


def _checked_solution(
    name: str, level: int, shape: tuple[int, int], solution: Solution, states: Array | None = None
) -> Solution:
    values = _checked(name, level, shape[:1], solution.costs)
    unsmoothed = getattr(solution, "unsmoothed", None)
    return Solution(
        values,
        lambda sources: _checked("derivatives", level, shape, solution.derivatives(sources)),
        states,
        unsmoothed=values if unsmoothed is None else _checked(name, level, shape[:1], unsmoothed),
    )


def _checked(name: str, level: int, shape: tuple[int, ...], values: ArrayLike | None) -> Array:
    array = np.asarray(values)
    if array.shape != shape:
        raise InputError(f"The adapter's {name} have the shape {array.shape}, not {shape}.")
    if not np.isfinite(array).all():
        raise SolveError(f"The {name} on level {level} hold NaN or infinity.")
    return array
