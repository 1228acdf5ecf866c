"""Feasibility restoration outside the descent: at the start of a run, and after each round."""

import contextlib

import numpy as np

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.estimation.median import MedianProblem
from fem_robust.optimization.descent.objective import Limits, Objective
from fem_robust.optimization.descent.subproblem import projection
from fem_robust.protocol.constraints import limits_of

# A shift of the start changes by at most this factor in each of so many iterations, which covers any units.
_MAX_FACTOR, _ITERATIONS = 1e4, 10


def restored(objective: Objective, start: Array) -> Array:
    """Project onto the constraints on the control alone by Newton's method; return `start` if that fails.

    No PDE is solved. After the first round only nonlinear constraints need it, if a descent has not finished.
    """
    models, space, limits = objective.hierarchy, objective.space, objective.limits
    random = models.simulator.random_constraints
    deterministic = limits.signs @ [name not in random for name in models.simulator.constraints] != 0
    if not deterministic.any():
        return start
    control, zero = start, np.zeros_like(start)
    for _ in range(_ITERATIONS):
        try:
            point = models.value(objective.level, control, [(0.0, zero)] * (1 + len(random)))
        except SolveError:
            if control is start:
                raise
            break
        if not objective.violated(point)[deterministic].any():
            return control
        normals, excess = limits.normals(point)[deterministic], limits.excess(point)[deterministic]
        step = projection(space, zero, objective.step_bounds(control), zero + 1, normals, excess)[0]
        control = objective.project(space.consistent(control + step))
    return start


def median_problem(median: MedianProblem) -> Objective:
    """The finest median problem, with the constraints' limits as the user gave them."""
    limits = np.reshape(list(map(limits_of, median.models.simulator.constraints.values())), (-1, 2))
    return Objective.finest(median, Limits.between(limits[:, 0], limits[:, 1], np.zeros(len(limits))))


def first_control(median: MedianProblem, start: Array) -> Array:
    """The control that a run begins with."""
    return restored(median_problem(median), _off_stationary_point(median, start))


def _off_stationary_point(median: MedianProblem, start: Array) -> Array:
    """Leave a start at which a violated constraint has a zero gradient, as |u|^2 >= 1 has at u = 0.

    A constant is added to the control, sized as if the constraint were quadratic in it.
    """
    models = median.models
    if not models.simulator.constraints:
        return start
    coarse, space = models.controls(models.top, start)[0], models.spaces[0]
    with contextlib.suppress(SolveError):
        values, gradients = median.evaluate(0, coarse).constraints
        for index, constraint in enumerate(models.simulator.constraints.values()):
            limits = limits_of(constraint) if constraint.probability is None else (-np.inf, 0.0)
            needed = np.clip(values[index], *limits) - values[index]
            if not needed or space.norm(gradients[index]):
                continue
            shift = -1.0 if space.equal(space.feasible(coarse + 1), coarse) else 1.0
            for _ in range(_ITERATIONS):
                reached = median.evaluate(0, space.feasible(coarse + shift)).constraints.values[index]
                ratio = (reached - values[index]) / needed
                if 1 / 4 < ratio < 4:  # The shift is right within a factor of two.
                    return models.spaces[-1].feasible(start + shift)
                shift *= float(np.clip(ratio, _MAX_FACTOR**-2, _MAX_FACTOR**2)) ** -0.5
    return start
