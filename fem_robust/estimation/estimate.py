"""What an estimator returns."""

from dataclasses import dataclass, field

from fem_robust.adapter import Array
from fem_robust.estimation.group_sums import GroupSums


@dataclass(frozen=True)
class Value:
    """The objective at a control of some level, penalty included, and its L2 gradient.

    Attributes:
        sums: The sums behind a sampled value, by name and level. Coarser problems read theirs from them.
    """

    level: int
    control: Array
    cost: float
    gradient: Array
    sums: GroupSums = field(default_factory=dict, kw_only=True, repr=False)


@dataclass(frozen=True)
class Term:
    """One level of the telescoping sum: its difference from the next coarser level.

    Attributes:
        samples: How many were taken.
        groups: How many independent groups they form.
        cost: The mean difference in cost.
        gradient: The mean difference in gradient, on this level.
        cost_variance: `samples` times the squared standard error of `cost`.
        gradient_variance: The same for `gradient`, in the L2 norm.
    """

    samples: int
    groups: int
    cost: float
    gradient: Array
    cost_variance: float
    gradient_variance: float


@dataclass(frozen=True)
class Estimate(Value):
    """A value with its standard errors.

    Attributes:
        moments: The mean and the variance of the state, if the adapter has states.
        threshold: The threshold of the CVaR, if that is among the risk measures.
    """

    terms: tuple[Term, ...]
    cost_error: float
    gradient_error: float
    moments: tuple[Array, Array] | None = None
    threshold: float | None = None

    @property
    def samples(self) -> list[int]:
        """The sample count of each level."""
        return [term.samples for term in self.terms]
