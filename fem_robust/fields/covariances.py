"""Stationary covariance functions."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import InputError, real

Length = float | tuple[float, ...] | list[float] | Array


@dataclass(frozen=True)
class Covariance:
    """The base of the covariances: `variance` times a correlation that depends on the scaled distance."""

    variance: float
    length: Length

    def __post_init__(self) -> None:
        object.__setattr__(self, "variance", real("variance", self.variance, at_least=0))
        object.__setattr__(self, "length", _checked_length(self.length))

    def _correlation(self, r: Array) -> Array:
        """The correlation at the distances `r`, in units of the length."""
        raise NotImplementedError

    def _mixture(self) -> tuple[Array, Array]:
        """Positive weights w and rising widths s such that the correlation is sum w exp(-r^2 / (2 s^2))."""
        raise NotImplementedError


@dataclass(frozen=True)
class Exponential(Covariance):
    """The covariance `variance * exp(-r)`, where r is the Euclidean norm of `(x - y) / length`.

    Attributes:
        variance: The variance at each point, at least 0. With 0 the field is not random.
        length: The correlation length: a positive number, or one for each axis.
    """

    def _correlation(self, r: Array) -> Array:
        return _matern(r, 0.5)

    def _mixture(self) -> tuple[Array, Array]:
        return _matern_mixture(0.5)


@dataclass(frozen=True)
class Matern(Covariance):
    """The covariance `variance * 2^(1 - nu) / Gamma(nu) * t^nu * K_nu(t)`, with `t = sqrt(2 nu) r`.

    Here r is the Euclidean norm of `(x - y) / length`, and K is the modified Bessel function of the
    second kind.

    Attributes:
        variance: The variance at each point, at least 0. With 0 the field is not random.
        length: The correlation length: a positive number, or one for each axis.
        smoothness: The positive number nu. 1/2 gives `Exponential`, and the limit of large values
            is `SquaredExponential`.
    """

    smoothness: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "smoothness", real("smoothness", self.smoothness, above=0))

    def _correlation(self, r: Array) -> Array:
        return _matern(r, self.smoothness)

    def _mixture(self) -> tuple[Array, Array]:
        return _matern_mixture(self.smoothness)


@dataclass(frozen=True)
class SquaredExponential(Covariance):
    """The covariance `variance * exp(-r^2 / 2)`, where r is the Euclidean norm of `(x - y) / length`.

    Attributes:
        variance: The variance at each point, at least 0. With 0 the field is not random.
        length: The correlation length: a positive number, or one for each axis.
    """

    def _correlation(self, r: Array) -> Array:
        return bell(r)

    def _mixture(self) -> tuple[Array, Array]:
        return np.ones(1), np.ones(1)


def bell(r: Array) -> Array:
    """Return exp(-r^2 / 2), but no less than 1e-31: products that underflow are slow."""
    return np.exp(-0.5 * np.minimum(np.abs(r), 12.0) ** 2)


def _checked_length(length: Length) -> Length:
    if isinstance(length, np.ndarray):
        length = length.tolist()
    if not isinstance(length, tuple | list):
        return real("length", length, above=0)
    if not 1 <= len(length) <= 3:
        raise InputError(f"length must be one number, or one for each of 1 to 3 axes, not {length!r}.")
    return tuple(real(f"length[{axis}]", value, above=0) for axis, value in enumerate(length))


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
