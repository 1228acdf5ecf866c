"""Limits on a quantity: on its value, its mean, a risk measure of it, or with a probability."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, SupportsFloat

from fem_robust.errors import InputError, real
from fem_robust.protocol.risk_measures import Risk, Risks

Verdict = Literal["holds", "fails", "undecided"]


@dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= quantity <= upper`. Equal limits make an equality.

    Attributes:
        quantity: Whatever a model's `cost` may be. If it is random, its mean is limited. For an adapter, see
            `Adapter.declared_constraints`.
        lower: The lower limit, if there is one.
        upper: The upper limit, if there is one.
        risk: A risk measure of the quantity, which is limited in place of its mean.
        probability: The quantity must lie within the limits at least this often.
    """

    quantity: Any
    lower: float | None = None
    upper: float | None = None
    _: KW_ONLY
    risk: Risks = None
    probability: float | None = None

    def __post_init__(self) -> None:
        for name, absent in (("lower", -math.inf), ("upper", math.inf)):
            object.__setattr__(self, name, _limit(name, getattr(self, name), absent))
        lower, upper = limits_of(self)
        if self.lower is None and self.upper is None:
            raise InputError("Constraint: give a lower limit, an upper limit, or both.")
        if lower > upper:
            raise InputError(f"Constraint: the lower limit {lower:g} is above the upper limit {upper:g}.")
        if Risk.parse(self.risk).state_weight:
            raise InputError(
                "Constraint: risk must be a measure of the quantity, which StateVariance is not."
            )
        if self.probability is not None:
            self._check_probability(lower == upper)

    def _check_probability(self, equality: bool) -> None:
        if not 0 < real("Constraint: probability", self.probability) < 1:
            raise InputError(
                f"Constraint: probability must lie strictly between 0 and 1, not {self.probability!r}."
            )
        if self.risk is not None:
            raise InputError("Constraint: give a probability or a risk measure, not both.")
        if equality:
            raise InputError("Constraint: with a probability, the limits must leave some room between them.")


def limits_of(constraint: Constraint) -> tuple[float, float]:
    """A constraint's lower and upper limit, infinite where there is none."""
    lower, upper = constraint.lower, constraint.upper
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def in_words(constraint: Constraint) -> str:
    """A constraint's limits, risk measure and probability, in a text that is the same in every process."""
    given = {name: getattr(constraint, name) for name in ("lower", "upper", "risk", "probability")}
    return ", ".join(f"{name} {value!r}" for name, value in given.items() if value is not None)


def limits_in_words(entry: Mapping[str, Any]) -> str:
    """What an entry of a result's `constraints` asks for."""
    lower, upper, probability = entry["lower"], entry["upper"], entry["probability"]
    if lower is None or upper is None:
        text = f"at most {upper:.6g}" if lower is None else f"at least {lower:.6g}"
    else:
        text = f"exactly {lower:.6g}" if lower == upper else f"between {lower:.6g} and {upper:.6g}"
    if entry["risk"] is not None:
        return f"{text}, for its {entry['risk']}"
    return text if probability is None else f"{text}, with a probability of {probability:.12g}"


def chance_in_words(name: str, entry: Mapping[str, Any]) -> str:
    """A chance constraint's entry in a result, as in `P(stress <= 1) = 0.9908 +- 0.0004, needs 0.99`."""
    lower, upper, value, error = (entry[key] for key in ("lower", "upper", "value", "error"))
    if upper is None:
        event = f"{name} >= {lower:.6g}"
    else:
        event = f"{name} <= {upper:.6g}" if lower is None else f"{lower:.6g} <= {name} <= {upper:.6g}"
    if math.isnan(value):
        estimate = "was not estimated"
    elif error:
        places = max(0, -math.floor(math.log10(error)))
        estimate = f"= {value:.{places}f} +- {error:.{places}f}"
    else:
        estimate = f"= {value:.12g}"
    return f"P({event}) {estimate}, needs {entry['probability']:.12g}"


def _limit(name: str, value: object, absent: float) -> float | None:
    """A limit as a number, or `None` if it equals `absent`. A scalar `fem.Constant` gives its value now."""
    number = getattr(value, "value", value)
    if getattr(number, "shape", None) == () and isinstance(number, SupportsFloat):
        number = float(number)
    if number is None or (isinstance(number, float) and number == absent):
        return None
    return real(f"Constraint: the {name} limit", number)
