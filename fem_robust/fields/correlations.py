"""Correlations as functions of the distance, in units of the correlation length."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fem_robust.adapter import Array
from fem_robust.fields.covariances import Covariance, Matern, SquaredExponential


@dataclass(frozen=True)
class Correlation:
    """What the samplers need to know of a covariance.

    Attributes:
        at: The correlation at an array of distances.
        mixture: Positive weights w and rising widths s such that it is sum w exp(-r^2 / (2 s^2)).
        separable: Whether it is the product of its values along the axes.
    """

    at: Callable[[Array], Array]
    mixture: tuple[Array, Array]
    separable: bool = False


def correlation_of(covariance: Covariance) -> Correlation:
    """The correlation that `covariance` stands for."""
    if isinstance(covariance, SquaredExponential):
        return Correlation(bell, (np.ones(1), np.ones(1)), separable=True)
    nu = covariance.smoothness if isinstance(covariance, Matern) else 0.5
    return Correlation(partial(_matern, nu=nu), _matern_mixture(nu))


def bell(r: Array) -> Array:
    """Return exp(-r^2 / 2), but no less than 1e-31: products that underflow are slow."""
    return np.exp(-0.5 * np.minimum(np.abs(r), 12.0) ** 2)


def _matern(r: Array, nu: float) -> Array:
    if nu > 20:  # the Bessel function overflows where the correlation is still visibly below 1
        return sum((w * bell(r / s) for w, s in zip(*_matern_mixture(nu), strict=True)), np.zeros_like(r))
    t = np.minimum(math.sqrt(2 * nu) * r, 200.0)
    if nu == 0.5:
        return np.exp(-t)
    if nu == 1.5:
        return (1 + t) * np.exp(-t)
    if nu == 2.5:
        return (1 + t + t**2 / 3) * np.exp(-t)

    from scipy.special import kv

    with np.errstate(over="ignore", invalid="ignore"):
        values = math.exp((1 - nu) * math.log(2) - math.lgamma(nu)) * t**nu * kv(nu, t)
    return np.where(np.isfinite(values), values, 1.0)


def _matern_mixture(nu: float) -> tuple[Array, Array]:
    """The Matern correlation is the mean of exp(-r^2 / (2 v)) over v ~ Gamma(shape nu, mean 1).

    The trapezoidal rule in t = log v converges geometrically. This step leaves an error below 1e-12.
    """
    nu = min(max(nu, 1e-16), 1e16)  # beyond these, the correlation changes by round-off only
    step = 1 / math.sqrt(10 + 2 * nu)
    lowest = -(32 / nu + 8 / math.sqrt(nu))
    highest = min(8 / math.sqrt(nu), math.log(2 + 64 / nu))
    t = step * np.arange(math.floor(max(lowest, -80) / step), math.ceil(highest / step) + 1)
    weights = np.exp(nu * (t - np.expm1(t)))
    if lowest < -80:  # the terms that were left out form a geometric series, and no mesh resolves them
        weights[0] /= -math.expm1(-nu * step)
    return weights / weights.sum(), np.exp(t / 2)
