"""The *trend* of a field: its mean or median before any measurement, which may vary in space."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_robust.arrays import Array
from fem_robust.errors import InputError, lossless
from fem_robust.fields.covariances import Covariance
from fem_robust.fields.digests import rounded_digest
from fem_robust.fields.law_arguments import point_text
from fem_robust.fields.laws import FieldLaw, LogNormal, SpatialFunction, field_text, trend_of

# Gives the values (n,) of a finite element function at points (n, d).
Evaluate = Callable[[SpatialFunction, Array], Array]


def trend_at(name: str, law: FieldLaw, points: Array, evaluate: Evaluate | None) -> Array:
    """The trend of the input `name` at `points` (n, d), checked to be finite and in range."""
    argument, trend = trend_of(law)
    if not callable(trend):
        return np.full(len(points), trend)
    what = f"The {argument} of the random input {name!r}"
    values = np.asarray(lossless(what, _evaluated(what, trend, points, evaluate)))
    if values.dtype.kind not in "biuf" or np.squeeze(values).shape not in ((), (len(points),)):
        raise InputError(
            f"{what} must give one real number for each point, but for {len(points)} points it gave an array "
            f"of shape {values.shape} and type {values.dtype}. A function of x gets an array of shape (3, n)."
        )
    values = np.full(len(points), np.squeeze(values), dtype=float)
    positive = isinstance(law, LogNormal)
    valid = np.isfinite(values) & (values > (0 if positive else -np.inf))
    if not valid.all():
        row = np.argmin(valid)
        wanted = "finite and above 0" if positive else "finite"
        raise InputError(f"{what} must be {wanted}, but at {point_text(points[row])} it is {values[row]:g}.")
    return values


def describe_field(name: str, law: FieldLaw, points: Array, evaluate: Evaluate | None) -> str:
    """The text that identifies a law in stored runs, with a digest of a varying trend at `points`."""
    if not callable(trend_of(law)[1]):
        return field_text(law)
    values = trend_at(name, law, points[np.lexsort(points.T)], evaluate)
    # On a logarithmic scale, a change where the median is small shows too.
    digest = rounded_digest(np.log(values) if isinstance(law, LogNormal) else values)
    return field_text(law, f"a function from {values.min():.6g} to {values.max():.6g} with digest {digest}")


def on_time_axis(name: str, law: FieldLaw) -> FieldLaw:
    """The law of a process as that of a field on a line: a trend f(t) becomes f(x[0])."""
    argument, trend = trend_of(law)
    if isinstance(law.covariance, Covariance) and np.size(law.covariance.length) > 1:
        raise InputError(f"The length of the process {name!r} is a time, so it must be one number.")
    if not callable(trend):
        return law

    def of_x(x: Array) -> Array:
        try:
            return np.array([float(trend(time)) for time in x[0]])  # type: ignore[arg-type]
        except (TypeError, ValueError, IndexError) as error:
            what = f"The {argument} of the process {name!r}"
            raise InputError(f"{what} must map a time to a number, but it failed: {error}") from error

    return replace(law, **{argument: of_x})  # type: ignore[arg-type]


def _evaluated(what: str, trend: SpatialFunction, points: Array, evaluate: Evaluate | None) -> object:
    if hasattr(trend, "ufl_shape"):
        if evaluate is None or not hasattr(trend, "function_space"):
            raise InputError(
                f"{what} is a UFL expression. Give a function of x, or interpolate it into a fem.Function."
            )
        return evaluate(trend, points)
    x = np.zeros((3, len(points)))
    x[: points.shape[1]] = points.T
    try:
        return trend(x)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{what} failed on an array x of shape (3, n): {error}. Write it with NumPy, as in "
            f"lambda x: np.where(x[1] < 5, 1.0, 2.0)."
        ) from error
