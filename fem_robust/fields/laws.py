"""The laws that a user can give to a random input."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Protocol, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from fem_robust.arrays import Array
from fem_robust.errors import InputError, integer, real
from fem_robust.fields.covariances import Covariance
from fem_robust.fields.digests import digest
from fem_robust.fields.gstools_models import check_model, is_model, model_text
from fem_robust.fields.law_arguments import checked_measurements, checked_table
from fem_robust.fields.time_axis import checked_times

if TYPE_CHECKING:
    from gstools import CovModel

# A function of x, or a finite element function.
SpatialFunction = Callable[[Array], ArrayLike]


@dataclass(frozen=True, repr=False)
class Gaussian:
    """The Gaussian random field `mean(x) + z(x)`, where z has mean 0 and the given covariance.

    With `observed`, the field has the conditional mean and covariance of simple kriging around `mean`.

    Args:
        covariance: An `Exponential`, `Matern` or `SquaredExponential`, or a GSTools `CovModel`.
        mean: The mean before any measurement: a number, a function of `x`, or a `fem.Function`.
        modes: Keep only this many terms of the Karhunen-Loeve expansion of z on the bounding box of the
            mesh. That loses some variance, and the result's notes say how much. `None` truncates nothing.
        observed: Measurements `(points, values)` of the field, with one row for each point.
        noise: The standard deviation of the independent normal error of each measurement.

    Raises:
        InputError: If an argument is out of range, or `noise` is given without `observed`.
    """

    covariance: Covariance | CovModel
    mean: float | SpatialFunction = 0.0
    _: KW_ONLY
    modes: int | None = None
    observed: tuple[ArrayLike, ArrayLike] | None = None
    noise: float = 0.0

    def __post_init__(self) -> None:
        _check(self)

    def __repr__(self) -> str:
        return field_text(self)


@dataclass(frozen=True, repr=False)
class LogNormal:
    """The positive random field `median(x) * exp(z(x))`, where z is Gaussian with mean 0.

    Without measurements, its mean is `median * exp(variance / 2)`. With `observed`, z is conditioned on
    `log(values / median)` by simple kriging.

    Args:
        covariance: The covariance of z: an `Exponential`, `Matern` or `SquaredExponential`, or a GSTools
            `CovModel`.
        median: The median before any measurement, above 0: a number, a function of `x`, or a `fem.Function`.
        modes: Keep only this many terms of the Karhunen-Loeve expansion of z on the bounding box of the
            mesh. That loses some variance, and the result's notes say how much. `None` truncates nothing.
        observed: Measurements `(points, values)` of the field itself, not of its logarithm, with one row
            for each point.
        noise: The standard deviation of the independent normal error in the logarithm of each measurement.

    Raises:
        InputError: If an argument is out of range, or `noise` is given without `observed`.
    """

    covariance: Covariance | CovModel
    median: float | SpatialFunction = 1.0
    _: KW_ONLY
    modes: int | None = None
    observed: tuple[ArrayLike, ArrayLike] | None = None
    noise: float = 0.0

    def __post_init__(self) -> None:
        _check(self)

    def __repr__(self) -> str:
        return field_text(self)


@dataclass(frozen=True, repr=False, eq=False)
class Scenarios:
    """A random row of a table, such as load cases, measured data, or draws from a posterior.

    Args:
        values: One row for each scenario. The coefficient has a row's shape.
        weights: Row i has the probability `weights[i] / sum(weights)`. By default all are equally likely.

    Raises:
        InputError: If the table is empty, ragged or not finite, or the weights are negative or all zero.
    """

    values: ArrayLike
    weights: ArrayLike | None = None

    def __post_init__(self) -> None:
        values, weights = checked_table(self.values, self.weights)
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "weights", weights)

    def __repr__(self) -> str:
        values, weights = np.asarray(self.values), np.asarray(self.weights)
        return f"Scenarios({len(values)} rows of shape {values.shape[1:]}, digest {digest(values, weights)})"


@dataclass(frozen=True, repr=False, eq=False)
class Process:
    """A random number that varies in time. A model with an `Evolution` reads it at the end of each step.

    Args:
        law: A `Gaussian` or a `LogNormal` whose `length` is a time, and whose mean or median may be a
            function of the time. Or `Scenarios` whose rows are records, such as past years.
        times: For `Scenarios`, the times of a record's readings, between which it is linear. They must cover
            the evolution. The coefficient has the shape of one reading.

    Raises:
        InputError: If the law is of another kind, or the times do not fit it.
    """

    law: Gaussian | LogNormal | Scenarios
    times: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.law, Gaussian | LogNormal | Scenarios):
            raise InputError(f"Process takes a Gaussian, a LogNormal or Scenarios, not {self.law!r}.")
        if isinstance(self.law, Scenarios) == (self.times is None):
            raise InputError("Process: give `times` with Scenarios, and with no other law.")
        if isinstance(self.law, Scenarios) and self.times is not None:
            readings = (*np.shape(self.law.values), 1)[1]
            object.__setattr__(self, "times", checked_times("Process", self.times, readings))

    def __repr__(self) -> str:
        times = "" if self.times is None else f", times with digest {digest(self.times)}"
        return f"Process({self.law!r}{times})"


class Distribution(Protocol):
    """The law of one number, such as a frozen `scipy.stats` distribution."""

    def ppf(self, probabilities: Array | float, /) -> Array: ...


class RandomVariable(Protocol):
    """The law of one number as one of SciPy's newer classes, such as `scipy.stats.Uniform`."""

    def icdf(self, probabilities: Array | float, /) -> Array: ...


class MultivariateNormal(Protocol):
    """A frozen `scipy.stats.multivariate_normal`."""

    mean: Array
    cov: Array


FieldLaw = Gaussian | LogNormal
Law = FieldLaw | Process | Scenarios | Distribution | RandomVariable | MultivariateNormal


def is_field(law: Law) -> TypeGuard[FieldLaw]:
    """Whether `law` has a value at each vertex, rather than one for the whole mesh."""
    return isinstance(law, FieldLaw)


def trend_of(law: FieldLaw) -> tuple[str, float | SpatialFunction]:
    """The name and the value of the trend: the mean or median before any measurement."""
    return ("mean", law.mean) if isinstance(law, Gaussian) else ("median", law.median)


def variance_of(law: FieldLaw) -> float:
    """The variance of the Gaussian field behind `law`, before any measurement."""
    covariance = law.covariance
    return covariance.variance if isinstance(covariance, Covariance) else float(covariance.var)


def field_text(law: FieldLaw, function: str = "a function") -> str:
    """The text that identifies a law in stored runs. It shows a trend that varies in space as `function`."""
    name, trend = trend_of(law)
    parts = [repr(law.covariance) if isinstance(law.covariance, Covariance) else model_text(law.covariance)]
    parts.append(f"{name}={function if callable(trend) else repr(trend).removesuffix('.0')}")
    if law.modes is not None:
        parts.append(f"modes={law.modes}")
    if law.observed is not None:
        parts.append(f"observed={np.size(law.observed[1])} values with digest {digest(*law.observed)}")
        parts.append(f"noise={law.noise!r}")
    return f"{type(law).__name__}({', '.join(parts)})"


def _check(law: FieldLaw) -> None:
    """Refuse bad arguments, and replace the good ones by copies that the caller cannot change."""
    if is_model(law.covariance):
        check_model(law.covariance)
        object.__setattr__(law, "covariance", copy.deepcopy(law.covariance))
    elif not isinstance(law.covariance, Covariance):
        raise InputError(
            f"covariance must be an Exponential, Matern or SquaredExponential, such as "
            f"Exponential(variance=0.1, length=0.3), or a GSTools model, not {law.covariance!r}."
        )
    if law.modes is not None:
        object.__setattr__(law, "modes", integer("modes", law.modes, at_least=1))
    name, trend = trend_of(law)
    try:
        if not callable(trend):
            object.__setattr__(law, name, real(name, trend, above=0 if isinstance(law, LogNormal) else None))
    except InputError as error:
        raise InputError(f"{error} To vary it in space, give a function of x or a fem.Function.") from None
    _check_measurements(law)


def _check_measurements(law: FieldLaw) -> None:
    object.__setattr__(law, "noise", real("noise", law.noise, at_least=0))
    if law.observed is None:
        if law.noise > 0:
            raise InputError("noise is the error of measurements. Give observed=(points, values) with it.")
        return
    if variance_of(law) == 0:
        raise InputError("A field of variance 0 is not random. Give it a variance, or leave `observed` out.")
    positive = isinstance(law, LogNormal)
    points, values = checked_measurements(law.observed, positive=positive, exact=law.noise == 0)
    # As tuples, laws can still be compared and hashed.
    object.__setattr__(law, "observed", (tuple(map(tuple, points.tolist())), tuple(values.tolist())))
