"""The problem that one level of MG/OPT solves: an objective, less a linear term, within a box."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.estimation.control_space import Box
from fem_robust.estimation.estimate import NO_CONSTRAINTS, Constraints, Value
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.optimization.inner.lagrangian import Lagrangian

# A trial at which the median realization costs this many times the present objective will not lower that.
_HOPELESS = 4.0
# It is first tried this many levels down, at a few per cent of the work.
_SCOUTED_BELOW = 2


class Family(Protocol):
    """An objective on each level: the nested sampled problems, or the median problems.

    Attributes:
        bottom: The coarsest level that is worth minimizing.
    """

    models: ModelHierarchy
    quadratic: bool
    bottom: int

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
    constraints: Constraints = NO_CONSTRAINTS


class Shift(NamedTuple):
    """The affine terms that are taken off a model: `(slope, u - anchor)` off its cost, and likewise."""

    anchor: Array
    slope: Array
    constraints: Constraints


class Objective:
    """`J(u)` less a shift, on one level, with what the constraints add.

    Attributes:
        radius: The trust region, in units of the cost: the most that steps on it may save.
        doubtful: Whether they reached that, or met negative curvature on a quadratic.
        trusted: If it only stands in for another objective, the saving at which work on it ends.
        scout: The median problems, if the cost is positive and they should try each step first.
        latest: The last iterate that a line search accepted.
    """

    def __init__(
        self, family: Family, level: int, box: Box | None, lagrangian: Lagrangian | None = None
    ) -> None:
        self.family, self.level, self.box, self.lagrangian = family, level, box, lagrangian
        self.space = family.models.spaces[level]
        self.radius, self.doubtful = math.inf, False
        self.latest: Point | None = None
        self.trusted: float | None = None
        self.scout: Family | None = None
        self._shift: Shift | None = None

    @classmethod
    def finest(cls, family: Family, lagrangian: Lagrangian | None = None) -> Objective:
        """The problem itself."""
        return cls(family, family.models.top, family.models.spaces[-1].hull, lagrangian)

    def match(self, value: Value, gradient: Array, constraints: Constraints, radius: float) -> Point:
        """Shift this model to have a gradient and constraints at `value`. Returns that point."""
        own, surplus, term = gradient, NO_CONSTRAINTS, 0.0
        if self.lagrangian is not None:
            own = gradient - self.lagrangian.slopes(constraints.values) @ constraints.gradients
            surplus = Constraints(
                *(ours - theirs for ours, theirs in zip(value.constraints, constraints, strict=True))
            )
            term = self.lagrangian.term(constraints.values)
        self._shift, self.radius = Shift(value.control, value.gradient - own, surplus), radius
        return Point(value.control, value.cost + term, gradient, value, constraints=constraints)

    def __call__(self, control: Array) -> Point:
        """Evaluate."""
        return self.point(self.family.evaluate(self.level, control))

    def point(self, value: Value) -> Point:
        """Apply the shift and the Lagrangian to an evaluation."""
        cost, gradient, constraints, shift = value.cost, value.gradient, value.constraints, self._shift
        if shift is not None:
            step = value.control - shift.anchor
            cost, gradient = cost - self.space.inner(shift.slope, step), gradient - shift.slope
        if shift is not None and self.lagrangian is not None:
            surplus = shift.constraints.values + self.space.products(shift.constraints.gradients, step)
            constraints = Constraints(
                constraints.values - surplus, constraints.gradients - shift.constraints.gradients
            )
        if self.lagrangian is not None:
            cost += self.lagrangian.term(constraints.values)
            gradient = gradient + self.lagrangian.slopes(constraints.values) @ constraints.gradients
        return Point(value.control, cost, gradient, value, constraints=constraints)

    def own_cost(self, point: Point) -> float:
        """The cost of a point, without what the constraints add."""
        return point.cost - (
            0.0 if self.lagrangian is None else self.lagrangian.term(point.constraints.values)
        )

    def ordinary(self, point: Point) -> Point:
        """A point with the cost and the gradient of the ordinary Lagrangian, which has no penalties."""
        if self.lagrangian is None:
            return point
        (values, gradients), multipliers = point.constraints, self.lagrangian.multipliers
        gradient = point.gradient + (multipliers - self.lagrangian.slopes(values)) @ gradients
        return replace(point, cost=self.own_cost(point) + float(multipliers @ values), gradient=gradient)

    def anew(self, point: Point) -> Point:
        """An evaluated point under the present Lagrangian, with nothing saved."""
        assert point.value is not None
        return self.point(point.value)

    def relax(self, point: Point, lagrangian: Lagrangian) -> Point:
        """Go on from a point with another Lagrangian. Returns it as the new start."""
        self.lagrangian = lagrangian
        self.latest = self.anew(point)
        return self.latest

    def inside(self, control: Array) -> Array:
        """1 for each entry that lies on no bound, and otherwise 0."""
        if self.box is None:
            return np.ones_like(control)
        return ((self.box.lower < control) & (control < self.box.upper)).astype(float)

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

    def coarser(self, point: Point, trusted: float = math.inf) -> tuple[Objective, Point]:
        """The coarse problem at `point` and its start, where its gradient is the restricted gradient."""
        value = None if point.value is None else self.family.restricted(point.value)
        if value is None:
            value = self.family.evaluate(self.level - 1, self.space.restrict_control(point.control))
        box = None if self.box is None else self._coarse_box(self.box, point.control, value.control)
        coarse = Objective(self.family, self.level - 1, box, self.lagrangian)
        values, gradients = point.constraints
        constraints = Constraints(values, np.array([self.space.restrict(row) for row in gradients]))
        coarse.scout = self.scout
        coarse.trusted = trusted if self.trusted is None else min(trusted, self.trusted - point.saved)
        room = min(2 * coarse.trusted, self.radius - point.saved)
        return coarse, coarse.match(value, self.space.restrict(point.gradient), constraints, room)

    def spent(self, point: Point) -> bool:
        """Whether this stand-in has saved what it is trusted with, or has run into its radius."""
        if self.trusted is None:
            return False
        return point.saved > self.trusted or (self.doubtful and not self.family.quadratic)

    def hopeless(self, start: Point, control: Array) -> bool:
        """Whether the scout finds a trial so bad that it is not worth the samples, which are slow there."""
        if self.scout is None or start.value is None or start.value.cost <= 0:
            return False
        limit, cheap = _HOPELESS * start.value.cost, max(self.scout.bottom, self.level - _SCOUTED_BELOW)
        # A coarser level can clear a trial, which spares a solve that all other ranks would wait for.
        if cheap < self.level:
            coarse = self.scout.models.controls(self.level, control)[cheap]
            with contextlib.suppress(SolveError):
                if self.scout.evaluate(cheap, coarse).cost <= limit:
                    return False
        return self.scout.evaluate(self.level, control).cost > limit

    def _coarse_box(self, box: Box, control: Array, start: Array) -> Box:
        """Let each coarse entry move only as far as all fine entries under it can (Gelman and Mandel)."""
        assert self.space.coarser is not None
        assert self.space.coarser.hull is not None
        hull = self.space.coarser.hull
        lower = start + self.space.over_supports(np.maximum, box.lower - control)
        upper = start + self.space.over_supports(np.minimum, box.upper - control)
        return Box(np.minimum(start, hull.project(lower)), np.maximum(start, hull.project(upper)))
