"""What a run notes of each cycle."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CycleRecord:
    """One entry of a result's `cycles`, as docs/formats.md describes it."""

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
