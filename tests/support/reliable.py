"""Chance constraints whose failure rates have closed forms."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.stats
from dolfinx import fem
from studied import line, unknown
from ufl import dx

import fem_robust as fr

NORMAL = scipy.stats.norm()


def loaded(load, probability, levels=1, lower=None, peak=False, risk=None):
    """The least u for which y = load / u stays below 1. With a `risk`, that of y is limited."""

    def model(level):
        (y, v, x), u = unknown(level), fem.Constant(level.mesh, 3.0)
        limit = fr.Constraint(
            fr.maximum(y) if peak else y * dx, lower, 1.0, probability=probability, risk=risk
        )
        residual = (u * y - load(level, x)) * v * dx
        return fr.Model(y, u, residual, penalty=u * dx(level.mesh), constraints={"y": limit})

    return line(model, levels, bounds=(0.1, 100))


def lognormal(level, x):
    return level.random("a", scipy.stats.lognorm(0.3)) / level.random("b", scipy.stats.lognorm(0.4))


def lognormal_rate(u):
    return NORMAL.sf(np.log(u) / 0.5)


def two_ends(level, x):
    """The peak is at the left end in most realizations, but the right end fails as often."""
    return (1 - x) * (4 + 0.25 * level.random("a", NORMAL)) + x * 1.2 * level.random("b", NORMAL)


def two_ends_rate(u):
    return 1 - NORMAL.cdf((u - 4) / 0.25) * NORMAL.cdf(u / 1.2)


def field(level, x):
    return level.random("f", fr.Gaussian(fr.Exponential(1.0, 0.3)))


def field_rate(u, cells):
    x, weights = np.linspace(0, 1, cells + 1), np.r_[0.5, np.ones(cells - 1), 0.5] / cells
    return NORMAL.sf(u / np.sqrt(weights @ np.exp(-abs(x[:, None] - x) / 0.3) @ weights))


def storms(level, x):
    return level.random("storm", fr.Scenarios([0.0, 3.0], [99, 1])) + level.random("a", NORMAL)


def storms_rate(u):
    return 0.99 * NORMAL.sf(u) + 0.01 * NORMAL.sf(u - 3)


def counts(level, x):
    return level.random("count", scipy.stats.poisson(2)) + 0.5 * level.random("a", NORMAL)


def counts_rate(u):
    return scipy.stats.poisson(2).pmf(np.arange(40)) @ NORMAL.sf((u - np.arange(40)) / 0.5)
