"""The exact objectives and optima of second_problems.py."""

import numpy as np
from dolfinx import fem
from released_problems import FIRST, LOGNORMAL, SECOND, Heir, nodes
from scipy.optimize import minimize_scalar

X = nodes(2)
CURVATURE = SECOND + Heir.alpha
OPTIMUM = FIRST * X / CURVATURE
# Equally likely values of the random factor, in rising order.
FACTORS = LOGNORMAL.ppf((np.arange(20_000) + 0.5) / 20_000)


def values(control):
    """The entries of an array or a function, from left to right."""
    if not isinstance(control, fem.Function):
        return control
    return control.x.array[control.function_space.tabulate_dof_coordinates()[:, 0].argsort()]


def tail_mean(samples, quantile):
    return np.sort(samples)[round(quantile * len(samples)) :].mean()


def objective(control, measure=np.mean, factors=FACTORS):
    x = np.arange(1, len(control) + 1) / len(control)
    costs = (factors**2 * np.mean(control**2) - 2 * factors * np.mean(control * x) + np.mean(x**2)) / 2
    return measure(costs) + Heir.alpha / 2 * np.mean(control**2)


def best_for(measure, factors=FACTORS):
    """The optimum for a measure of the cost. It is a multiple of the target."""
    return X * minimize_scalar(lambda t: objective(t * X, measure, factors), bounds=(0, 2)).x


def best_with_mean(mean):
    """The optimum among the controls with this mean, and what a unit more of it would save."""
    return OPTIMUM - OPTIMUM.mean() + mean, CURVATURE * (OPTIMUM.mean() - mean)


def best_with_price(price):
    return np.maximum(OPTIMUM - price / CURVATURE, 0)


def distance(control, other):
    return np.sqrt(np.mean((values(control) - other) ** 2))
