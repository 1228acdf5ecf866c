"""The method of multipliers: minimize the augmented Lagrangian, update it, and repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_robust.adapter import Array, Indices
from fem_robust.errors import SolveError
from fem_robust.optimization.inner.descent import Accuracy, Descent
from fem_robust.optimization.inner.lagrangian import Lagrangian
from fem_robust.optimization.inner.line_search import Unbounded, saving_between
from fem_robust.optimization.inner.metric import Metric
from fem_robust.optimization.inner.objective import Objective, Point

_UPDATES = 30
# A penalty is about this many times the cost's own curvature, so that each update gains as much. It grows
# by this factor when an update gains less than that one (Conn, Gould and Toint, 1991).
_STIFFNESS, _GROWTH, _GAIN = 10.0, 10.0, 4.0
# By duality the Lagrangian's minimum is below the cost of any control that meets the constraints. If it is
# this many times all costs in sight, there is none.
_OUT_OF_REACH = 1e3
# A constraint is named as a cause from this share of that minimum, or that share of the gravest one's pull.
_CAUSE, _PULL = 0.01, 0.1
_PROJECTIONS = 8

Minimize = Callable[[Point, Accuracy], Descent]


class Infeasible(Exception):
    """No control meets the constraints. The argument lists the indices of those that are in the way."""


def first_penalties(objective: Objective, point: Point, metric: Metric, lower: Array, upper: Array) -> Array:
    """Penalties at which moving each constraint by its own size costs `_STIFFNESS` times what that may save.

    They are rather too small than too large, since they can grow.
    """
    promise, penalties = metric.promise(objective, point), []
    for value, gradient, low, high in zip(*point.constraints, lower, upper, strict=True):
        scaled = gradient / np.sqrt(metric.diagonal(objective.level))
        compliance = objective.space.inner(scaled, scaled)
        limit = low if np.isfinite(low) else high
        size = max(abs(limit), abs(value - limit)) or np.sqrt(2 * promise * compliance) or 1.0
        # The cost's slope times the distance that the control must go, and its curvature on the way.
        worth = size * np.sqrt(2 * promise / compliance) + size**2 / compliance if compliance else np.inf
        if low <= value <= high or not compliance:
            worth = min(worth, promise or np.inf, abs(point.cost) or np.inf)
        penalties.append(_STIFFNESS * (worth if np.isfinite(worth) else 1.0) / size**2)
    return np.array(penalties)


def minimize_within(
    objective: Objective,
    start: Point,
    minimize: Minimize,
    accuracy: Accuracy,
    tolerances: Array,
) -> Descent:
    """Minimize under the constraints, with a method for the augmented Lagrangian. That is left updated.

    The end meets the constraints to their `tolerances`, if a small correction can do that. What it has saved
    is the fall in the ordinary Lagrangian, for which a violation at the start does not count.

    Raises:
        Infeasible: If the constraints cannot all hold.
    """
    assert objective.lagrangian is not None
    point, descent, gained = start, Descent(start, np.inf), 0.0
    before = np.abs(objective.lagrangian.misses(start.constraints.values))
    in_sight = abs(objective.own_cost(start)) + float(objective.lagrangian.penalties @ before**2)
    for update in range(_UPDATES):
        lagrangian = objective.lagrangian
        try:
            descent = minimize(point, replace(accuracy, saving=accuracy.negligible(gained)))
        except Unbounded:  # It may be only the penalties that are too weak to hold it.
            if update >= _UPDATES // 3:
                raise
            point = objective.relax(point, replace(lagrangian, penalties=_GROWTH**2 * lagrangian.penalties))
            continue
        if update and not descent.point.saved and descent.left > accuracy.negligible(gained):
            break  # Larger penalties would not help a method that is stuck, as at a kink.
        point, gained = descent.point, gained + descent.point.saved
        misses, slopes = (
            lagrangian.misses(point.constraints.values),
            lagrangian.slopes(point.constraints.values),
        )
        burdens = lagrangian.penalties * misses**2 * (np.abs(misses) > tolerances)
        if (
            np.abs(slopes) @ np.abs(misses) > _OUT_OF_REACH * (in_sight + abs(objective.own_cost(point)))
            and burdens.any()
        ):
            raise Infeasible(_in_the_way(objective, point, slopes, misses))
        change = objective.space.norm((slopes - lagrangian.multipliers) @ point.constraints.gradients)
        small = burdens.sum() / 2 <= accuracy.negligible(gained) or change <= accuracy.norm
        slow = (np.abs(misses) > before / _GAIN) & (burdens > 0) & (update > 0)
        done = objective.doubtful or not burdens.any() or (small and not slow.any() and update > 0)
        penalties = np.where(slow & (not done), _GROWTH, 1.0) * lagrangian.penalties
        point = objective.relax(point, replace(lagrangian, multipliers=slopes, penalties=penalties))
        before = np.abs(misses)
        if done:
            return Descent(lagrangian_saving(objective, start, point), descent.left)
    return Descent(lagrangian_saving(objective, start, point), np.inf)


def _in_the_way(objective: Objective, point: Point, slopes: Array, misses: Array) -> Indices:
    """The constraints that raise the Lagrangian's minimum, or that pull against those."""
    pulls = np.abs(slopes) * [objective.space.norm(row) for row in point.constraints.gradients]
    burdens = np.abs(slopes * misses)
    return np.flatnonzero((burdens > _CAUSE * burdens.max()) | (pulls > _PULL * pulls[burdens.argmax()]))


def lagrangian_saving(objective: Objective, start: Point, end: Point) -> Point:
    """`end`, with the fall of the ordinary Lagrangian since `start` as what it has saved."""
    first, last = (objective.ordinary(point) for point in (objective.anew(start), end))
    chord = last.control - first.control
    slopes = [objective.space.inner(point.gradient, chord) for point in (first, last)]
    return replace(end, saved=max(0.0, saving_between(first.cost, last.cost, -sum(slopes) / 2)))


def projected(objective: Objective, point: Point, metric: Metric, tolerances: Array) -> Point:
    """Meet the active and the violated constraints by the smallest correction (Gauss-Newton)."""
    lagrangian, space = objective.lagrangian, objective.space
    assert lagrangian is not None
    inverse, best = metric.inverse(objective, point, 1.0), np.inf
    kept = point
    for _ in range(_PROJECTIONS):
        values, gradients = point.constraints
        misses = values - _targets(lagrangian, values)
        distance = float(np.max(np.abs(misses) / np.maximum(tolerances, np.finfo(float).tiny ** 0.5)))
        if distance >= best:
            break
        kept, best = point, distance
        if distance <= 1 / 4:
            break
        held = np.flatnonzero((misses != 0) | (lagrangian.multipliers != 0))
        inside = objective.inside(point.control)
        moves = np.array([inside * inverse(inside * gradient) for gradient in gradients[held]])
        gram = np.array([space.products(gradients[held], move) for move in moves])
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        amounts = np.linalg.lstsq(gram / np.outer(scale, scale), misses[held] / scale)[0] / scale
        try:
            point = replace(
                objective(objective.project(space.aligned(point.control - amounts @ moves))), saved=kept.saved
            )
        except SolveError:
            break
    return kept


def _targets(lagrangian: Lagrangian, values: Array) -> Array:
    """The limit that holds each constraint, or else the nearest value within its limits."""
    multipliers, lower, upper = lagrangian.multipliers, lagrangian.lower, lagrangian.upper
    return np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, np.clip(values, lower, upper)))


def estimated_multipliers(objective: Objective, point: Point, lower: Array, upper: Array) -> Array:
    """The multipliers between `lower` and `upper` that best cancel the gradient where no bound holds."""
    from scipy.optimize import lsq_linear

    active, multipliers = lower < upper, np.zeros(len(lower))
    if active.any():
        inside = objective.inside(point.control)
        rows = inside * point.constraints.gradients[active]
        space = objective.space
        sizes = np.array([space.norm(row) or 1.0 for row in rows])
        # The triangular factors of the members' parts pose the same least-squares problem.
        table = np.vstack([rows / sizes[:, None], -inside * point.gradient]) * np.sqrt(
            space.sharing.once(space.weights)
        )
        table = np.vstack(space.sharing.team.everyones(np.linalg.qr(table.T, mode="r")))
        unit = np.linalg.norm(table[:, -1]) or 1.0
        fit = lsq_linear(table[:, :-1], table[:, -1] / unit, (lower[active], upper[active]), "bvls")
        multipliers[active] = fit.x * unit / sizes
    return multipliers
