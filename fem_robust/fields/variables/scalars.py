"""Random numbers with the law of a frozen `scipy.stats` distribution."""

from __future__ import annotations

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.fields.covariances import Covariance
from fem_robust.fields.laws import Distribution

_EDGE = 2.0**-53  # at 0 and 1 a ppf is infinite, or outside the support
_PROBES = np.array([0.1, 0.5, 0.9])


class Scalar:
    """One random number, drawn through the `ppf` of its law."""

    def __init__(self, name: str, law: Distribution) -> None:
        _check_kind(name, law)
        _check_parameters(name, law)
        self._law = law

    def realize(self, normals: Array) -> Array:
        """Map standard normal numbers to this law, entry by entry."""
        from scipy.special import ndtr

        return np.ascontiguousarray(self._law.ppf(np.clip(ndtr(normals), _EDGE, 1 - _EDGE)), dtype=float)

    def describe(self) -> str:
        """The law's name and parameters, and quantiles to tell apart laws that are made from data."""
        quantiles = ", ".join(f"{value:.6g}" for value in self._law.ppf(_PROBES))
        return f"{_call(self._law)} with 10%, 50% and 90% quantiles {quantiles}"


def _call(law: Distribution) -> str:
    """How `law` was made. Its `repr` will not do, because that holds a memory address."""
    if not (hasattr(law, "dist") and hasattr(law, "args") and hasattr(law, "kwds")):
        return type(law).__name__
    arguments = [repr(np.asarray(value).tolist()) for value in law.args]
    arguments += [f"{key}={np.asarray(value).tolist()!r}" for key, value in sorted(law.kwds.items())]
    return f"{law.dist.name}({', '.join(arguments)})"


def _check_kind(name: str, law: Distribution) -> None:
    if isinstance(law, Covariance):
        raise InputError(
            f"The random input {name!r} was given a covariance, not a law. "
            f"Write Gaussian({law!r}) or LogNormal({law!r})."
        )
    if isinstance(law, type) or not callable(getattr(law, "ppf", None)):
        raise InputError(
            f"The law of the random input {name!r} must be a Gaussian, a LogNormal or a frozen scipy.stats "
            f"distribution with a `ppf`, such as scipy.stats.uniform(1, 2), not {law!r}."
        )
    if hasattr(law, "freeze"):
        raise InputError(
            f"The distribution of the random input {name!r} is not frozen. "
            f"Call it with its parameters, as in scipy.stats.uniform(1, 2)."
        )


def _check_parameters(name: str, law: Distribution) -> None:
    invalid = f"The random input {name!r} has invalid parameters: the `ppf` of {_call(law)}"
    try:
        with np.errstate(all="ignore"):
            scalar = np.ndim(law.ppf(0.5)) == 0
            finite = scalar and np.isfinite(law.ppf(_PROBES)).all()
    except (TypeError, ValueError) as error:
        raise InputError(f"{invalid} fails on an array of probabilities ({error}).") from error
    if not scalar:
        raise InputError(
            f"The random input {name!r} must be one number, but {_call(law)} is array-valued. "
            f"Give each number a name of its own."
        )
    if not finite:
        raise InputError(f"{invalid} is not finite. Check their ranges; a scale must be above 0.")
