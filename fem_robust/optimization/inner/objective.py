"""The problem that one level of MG/OPT solves: an objective, less a linear term, within a box."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.control_space import Box
from fem_robust.estimation.estimate import Value
from fem_robust.estimation.model_hierarchy import ModelHierarchy


class Family(Protocol):
    """An objective on each level: the nested sampled problems, or the median problems."""

    models: ModelHierarchy
    quadratic: bool

    def evaluate(self, level: int, control: Array) -> Value:
        """The objective of `level` and its gradient."""

    def restricted(self, value: Value) -> Value | None:
        """The next coarser objective at the restricted control, if it follows from `value` for free."""


@dataclass(frozen=True)
class Point:
    """An iterate.

    Attributes:
        value: The evaluation behind it, unless it was interpolated between two.
        saved: By how much the steps that led here have lowered the cost. It keeps its digits where a large
            constant in the cost takes them from `cost`.
    """

    control: Array
    cost: float
    gradient: Array
    value: Value | None = None
    saved: float = 0.0


class Shift(NamedTuple):
    """The linear term `(slope, u - anchor)`."""

    slope: Array
    anchor: Array


class Objective:
    """`J(u)` less a shift, on one level.

    Attributes:
        radius: The trust region, in units of the cost: the most that steps on it may save.
        doubtful: Whether they reached that, or met negative curvature on a quadratic.
        latest: The last iterate that a line search accepted.
    """

    def __init__(self, family: Family, level: int, box: Box | None, shift: Shift | None = None) -> None:
        self.family, self.level, self.box, self.shift = family, level, box, shift
        self.space = family.models.spaces[level]
        self.radius, self.doubtful = math.inf, False
        self.latest: Point | None = None

    @classmethod
    def finest(cls, family: Family) -> Objective:
        """The problem itself."""
        return cls(family, family.models.top, family.models.spaces[-1].hull)

    @classmethod
    def matching(
        cls, family: Family, value: Value, gradient: Array, box: Box | None, radius: float
    ) -> tuple[Objective, Point]:
        """The objective that is shifted to have `gradient` at the control of `value`, and that point."""
        objective = cls(family, value.level, box, Shift(value.gradient - gradient, value.control))
        objective.radius = radius
        return objective, Point(value.control, value.cost, gradient, value)

    def __call__(self, control: Array) -> Point:
        """Evaluate."""
        return self.point(self.family.evaluate(self.level, control))

    def point(self, value: Value) -> Point:
        """Apply the shift to an evaluation."""
        if self.shift is None:
            return Point(value.control, value.cost, value.gradient, value)
        cost = value.cost - self.space.inner(self.shift.slope, value.control - self.shift.anchor)
        return Point(value.control, cost, value.gradient - self.shift.slope, value)

    def project(self, control: Array) -> Array:
        """The nearest feasible control."""
        return control if self.box is None else self.box.project(control)

    def free(self, point: Point, vector: Array) -> Array:
        """`vector`, zero wherever a bound holds `point`."""
        if self.box is None:
            return vector
        return np.where(self.box.binding(point.control, point.gradient), 0.0, vector)

    def norm(self, point: Point) -> float:
        """The L2 norm of the projected gradient."""
        return self.space.norm(self.free(point, point.gradient))

    def coarser(self, point: Point) -> tuple[Objective, Point]:
        """The coarse problem at `point` and its start, where its gradient is the restricted gradient."""
        value = None if point.value is None else self.family.restricted(point.value)
        if value is None:
            value = self.family.evaluate(self.level - 1, self.space.restrict_control(point.control))
        box = None if self.box is None else self._coarse_box(self.box, point.control, value.control)
        gradient = self.space.restrict(point.gradient)
        return Objective.matching(self.family, value, gradient, box, self.radius - point.saved)

    def _coarse_box(self, box: Box, control: Array, start: Array) -> Box:
        """Let each coarse entry move only as far as all fine entries under it can (Gelman and Mandel)."""
        assert self.space.coarser is not None
        assert self.space.coarser.hull is not None
        hull = self.space.coarser.hull
        lower = start + self.space.over_supports(np.maximum, box.lower - control)
        upper = start + self.space.over_supports(np.minimum, box.upper - control)
        return Box(np.minimum(start, hull.project(lower)), np.maximum(start, hull.project(upper)))
