"""What a run carries from one round (a *cycle*, to users) to the next. Checkpoints store these fields."""

from dataclasses import asdict, dataclass, field
from typing import Any

from fem_robust.arrays import Array
from fem_robust.estimation.model_hierarchy import Smoothing
from fem_robust.optimization.descent.lbfgs import Secants


@dataclass(frozen=True)
class CycleRecord:
    """An entry of `result.cycles`; see docs/formats.md. Files of format 1 have no `gap`."""

    cycle: int
    level: int
    smoother: str
    rmse: float
    samples: list[int]
    cost_start: float
    cost_error: float
    cost: float
    gradient_norm_start: float
    gradient_norm: float
    fine_solves: float
    seconds: float
    gap: float | None = None
    constraints: dict[str, dict[str, Any]] | None = None

    def as_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}


@dataclass(frozen=True)
class Step:
    """The last round's step, which the next samples validate.

    Attributes:
        start: The control at which the round began.
        saving: The descent's actual reduction of the Lagrangian, on the round's samples.
        optimism: The part of that reduction which is due to sampling error, if it was estimated.
        solved: Whether the descent reached its accuracy.
        failures: How many descents in a row were unbounded or infeasible.
        length: The fraction of the way to the descent's end that the control has moved.
    """

    start: Array
    saving: float
    optimism: float | None
    solved: bool
    failures: int
    length: float = 1.0


@dataclass(frozen=True)
class State:
    """All that a run knows between two rounds.

    Attributes:
        control: The current control, on `level`.
        level: The finest level in use.
        cycles: One record for each finished round.
        draws: How many sample sets were used up. It is part of the seed of the next.
        start_norm: The gradient norm at the start of the run.
        step: The last round's step, unless the level has changed since.
        work: The work so far on each level, in the adapter's unit.
        seconds: The time so far.
        multipliers: The Lagrange multipliers of the constraints, after the first round.
        smoothing: The smoothing widths for the next round.
        secants: The L-BFGS pairs of each problem of MG/OPT, by name.
        surrogate_samples: The surrogate's fewest samples on the finest level, once a smaller one was poor.
    """

    control: Array
    level: int
    cycles: list[CycleRecord] = field(default_factory=list)
    draws: int = 0
    start_norm: float | None = None
    step: Step | None = None
    work: list[float] = field(default_factory=list)
    seconds: float = 0.0
    multipliers: Array | None = None
    smoothing: Smoothing = field(default_factory=Smoothing)
    secants: dict[str, Secants] = field(default_factory=dict)
    surrogate_samples: int = 0
