"""The settings of a run, and the state that it carries from one cycle to the next."""

from dataclasses import dataclass, field

from fem_robust.adapter import Array
from fem_robust.errors import InputError, integer, real
from fem_robust.optimization.records import CycleRecord

CHOICES = {
    "method": ("mgopt", "finest"),
    "smoother": ("ncg", "mean-field"),
    "sampling": ("mc", "qmc"),
    "cycle": ("V", "W"),
}
DEFAULT_RTOL = 1e-3


@dataclass(frozen=True)
class Settings:
    """The arguments of `minimize` that steer the optimization. One of `tol` and `rtol` may be `None`."""

    tol: float | None
    rtol: float | None
    seed: int
    method: str
    smoother: str
    sampling: str
    cycle: str
    adaptive: bool
    max_cycles: int | None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}.")
        for name in ("tol", "rtol"):
            if getattr(self, name) is not None:
                real(f"The tolerance {name}", getattr(self, name), above=0)
        integer("seed", self.seed, at_least=0)
        if self.max_cycles is not None:
            integer("max_cycles", self.max_cycles, at_least=0)

    def tolerance(self, start_norm: float) -> float:
        """The gradient norm to reach. If both tolerances are given, meeting either one is enough."""
        return max(self.tol or 0.0, (self.rtol or 0.0) * start_norm)


@dataclass
class State:
    """All that a run knows between two cycles. This is the checkpoint.

    Attributes:
        control: The current control, on `level`.
        level: The finest level in use.
        cycles: One record for each finished cycle.
        draws: How many sample sets were used up. It keys the next one.
        start_norm: The gradient norm at the start of the run.
        rmse: The error that the last cycle's progress calls for, before the tolerance limits it.
        boost: The factor on the samples that setbacks have called for.
        blended: Whether the mean-field smoother may still rely on blends.
        previous: The control at the start of the last cycle, to retreat to.
        work: The work so far on each level, in the adapter's unit.
        seconds: The time so far.
    """

    control: Array
    level: int
    cycles: list[CycleRecord] = field(default_factory=list)
    draws: int = 0
    start_norm: float | None = None
    rmse: float | None = None
    boost: float = 1.0
    blended: bool = True
    previous: Array | None = None
    work: list[float] = field(default_factory=list)
    seconds: float = 0.0
