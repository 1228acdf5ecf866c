"""The MG/OPT cycle: Algorithm 1 of Van Barel and Vandewalle."""

from collections.abc import Callable
from typing import Protocol

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.optimization.inner.line_search import Unbounded
from fem_robust.optimization.inner.objective import Objective, Point

# Whether an iterate on any level needs no further step.
Enough = Callable[[Objective, Point], bool]


class Smoother(Protocol):
    """An optimization method that takes a few steps on any level."""

    def coarsest(self, objective: Objective) -> int:
        """The level on which a cycle turns."""

    def schedule(self, level: int, top: int) -> tuple[int, int]:
        """The steps before and after the coarse correction. Level 0 takes their sum."""

    def smooth(self, objective: Objective, point: Point, steps: int, enough: Enough) -> Point:
        """Take `steps` steps, or fewer if that is enough."""

    def trust(self, objective: Objective, point: Point) -> float:
        """The most that the coarse problem at `point` may save."""

    def correct(self, objective: Objective, point: Point, correction: Array, promised: float) -> Point:
        """Search along a coarse correction that has saved `promised`, starting from the whole of it."""


def cycle(
    objective: Objective,
    point: Point,
    smoother: Smoother,
    enough: Enough,
    visits: int,
    top: int | None = None,
) -> Point:
    """Improve `point` by one cycle: a V-cycle if `visits` is 1, a W-cycle if it is 2."""
    top = objective.level if top is None else top
    if objective.level <= smoother.coarsest(objective):
        return smoother.smooth(objective, point, sum(smoother.schedule(0, top)), enough)

    point = smoother.smooth(objective, point, smoother.schedule(objective.level, top)[0], enough)
    if enough(objective, point) or objective.spent(point):
        return point
    try:
        coarse, start = objective.coarser(point, smoother.trust(objective, point))
        end = start
        for _ in range(visits):
            end = cycle(coarse, end, smoother, enough, visits, top)
    except (SolveError, Unbounded):
        pass  # A coarse problem is only a model. This level goes on without it.
    else:
        if end is not start:
            correction = objective.space.prolong(end.control - start.control)
            point = smoother.correct(objective, point, correction, end.saved)
    return smoother.smooth(objective, point, smoother.schedule(objective.level, top)[1], enough)
