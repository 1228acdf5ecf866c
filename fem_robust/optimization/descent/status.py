"""The stopping test of a descent, and the record of its progress."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation.estimate import Value
from fem_robust.optimization.descent.line_search import lagrangian_reduction
from fem_robust.optimization.descent.objective import Objective


class Accuracy(NamedTuple):
    """A descent is solved when remaining <= max(absolute, relative * reduction), or when |g| < norm.

    A descent whose reduction exceeds the trust `radius` counts as unbounded.
    """

    absolute: float = 0.0
    relative: float = 0.0
    norm: float = 0.0
    radius: float = math.inf


class Status(Enum):
    SOLVED = auto()
    UNFINISHED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()


@dataclass(frozen=True)
class Descent:
    """A minimization of `objective` that has come from `start` to `point`.

    Attributes:
        multipliers: The multipliers of the inequalities at `point`.
        remaining: An estimate of L(point) - L*, for the Lagrangian L.
    """

    objective: Objective
    start: Value
    point: Value
    multipliers: Array
    remaining: float = math.inf
    status: Status = Status.UNFINISHED

    @classmethod
    def at(cls, objective: Objective, start: Value) -> "Descent":
        """A descent that has taken no step."""
        return cls(objective, start, start, np.zeros_like(objective.limits.right_sides))

    @property
    def failed(self) -> bool:
        return self.status in (Status.INFEASIBLE, Status.UNBOUNDED)

    @property
    def weights(self) -> Array:
        """The factors on the cost and on each constraint in the Lagrangian."""
        return self.objective.limits.weights(self.multipliers)

    @property
    def reduction(self) -> float:
        """L(start) - L(point)."""
        return lagrangian_reduction(self.objective, self.start, self.point, self.weights)

    @property
    def gradient_norm(self) -> float:
        """The norm of the Lagrangian's projected gradient."""
        return self.objective.gradient_norm(self.point.control, self.weights @ self.point.gradients)

    @property
    def reaches_bounds(self) -> bool:
        """Whether an entry has moved onto a bound."""
        box, u, v = self.objective.box, self.start.control, self.point.control
        if box is None:
            return False
        return self.objective.space.group.any((((v <= box.lower) | (v >= box.upper)) & (v != u)).any())

    def meets(self, accuracy: Accuracy) -> bool:
        """Whether `point` is feasible, and near enough to the minimum."""
        tolerance = max(accuracy.absolute, accuracy.relative * self.reduction)
        near = self.remaining <= tolerance or self.gradient_norm < accuracy.norm
        return near and not self.objective.violated(self.point).any()
