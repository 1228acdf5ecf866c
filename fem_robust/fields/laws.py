"""The laws of random fields."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol, TypeGuard

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import InputError, integer, real
from fem_robust.fields.covariances import Covariance


@dataclass(frozen=True, repr=False)
class Gaussian:
    """The random field `mean + z`, where z is Gaussian with mean 0.

    Attributes:
        covariance: An `Exponential`, `Matern` or `SquaredExponential`.
        mean: The mean at each point.
        modes: Keep only this many terms of the Karhunen-Loeve expansion of z on the bounding box of the
            mesh. That loses some variance, and the result's notes say how much. `None` truncates nothing.
    """

    covariance: Covariance
    mean: float = 0.0
    modes: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check(self)
        object.__setattr__(self, "mean", real("mean", self.mean))

    def __repr__(self) -> str:
        return _text(self, "mean", self.mean)


@dataclass(frozen=True, repr=False)
class LogNormal:
    """The positive random field `median * exp(z)`, where z is Gaussian with mean 0.

    Its mean is `median * exp(variance / 2)`.

    Attributes:
        covariance: The covariance of z, the logarithm: an `Exponential`, `Matern` or `SquaredExponential`.
        median: The median at each point, above 0.
        modes: Keep only this many terms of the Karhunen-Loeve expansion of z on the bounding box of the
            mesh. That loses some variance, and the result's notes say how much. `None` truncates nothing.
    """

    covariance: Covariance
    median: float = 1.0
    modes: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check(self)
        object.__setattr__(self, "median", real("median", self.median, above=0))

    def __repr__(self) -> str:
        return _text(self, "median", self.median)


class Distribution(Protocol):
    """The law of one number, such as a frozen `scipy.stats` distribution."""

    def ppf(self, probabilities: Array | float, /) -> Array:
        """The quantiles."""


FieldLaw = Gaussian | LogNormal
Law = FieldLaw | Distribution


def field_values(law: FieldLaw, z: Array) -> Array:
    """The values of the field where its Gaussian part of mean 0 is `z`."""
    return law.mean + z if isinstance(law, Gaussian) else law.median * np.exp(z)


def is_field(law: Law) -> TypeGuard[FieldLaw]:
    """Whether `law` has a value at each vertex, rather than one number."""
    return isinstance(law, FieldLaw)


def _check(law: FieldLaw) -> None:
    if not isinstance(law.covariance, Covariance):
        raise InputError(
            f"covariance must be an Exponential, Matern or SquaredExponential, such as "
            f"Exponential(variance=0.1, length=0.3), not {law.covariance!r}."
        )
    if law.modes is not None:
        object.__setattr__(law, "modes", integer("modes", law.modes, at_least=1))


def _text(law: FieldLaw, name: str, value: float) -> str:
    modes = "" if law.modes is None else f", modes={law.modes}"
    return f"{type(law).__name__}({law.covariance!r}, {name}={repr(value).removesuffix('.0')}{modes})"
