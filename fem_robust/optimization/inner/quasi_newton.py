"""Limited-memory BFGS, as a smoother."""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from fem_robust.adapter import Array
from fem_robust.optimization.inner.cycle import Enough
from fem_robust.optimization.inner.line_search import search
from fem_robust.optimization.inner.metric import Metric
from fem_robust.optimization.inner.objective import Objective, Point

# The fewest and the most steps on the finest level after a coarse correction.
_FINE_STEPS = 2, 32
# Factoring the penalty's Hessian costs about a step, so a factor serves this many.
_STEPS_PER_FACTOR = 4
# A coarse problem that keeps less of its promise than the first share is trusted less, and one that keeps
# more than the second is trusted more, by the factor: the usual figures of trust-region methods.
_POOR, _GOOD, _WIDENING = 0.25, 0.75, 4.0


class Secants:
    """The latest steps on one level, with the change in gradient along each."""

    def __init__(self, length: int = 20) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=length)

    def __len__(self) -> int:
        return len(self._pairs)

    def add(self, old: Point, new: Point) -> None:
        """Remember the step from `old` to `new`."""
        self._pairs.append((new.control - old.control, new.gradient - old.gradient))

    def clear(self) -> None:
        """Forget all steps."""
        self._pairs.clear()

    def direction(self, objective: Objective, point: Point, initial: Callable[[Array], Array]) -> Array:
        """The two-loop recursion on the entries that no bound holds.

        `initial` turns a gradient into a step, as the negative inverse of a first Hessian would.
        """
        space, gradient = objective.space, point.gradient
        free = None if objective.box is None else ~objective.box.binding(point.control, gradient)
        used = []
        for step, change in reversed(self._pairs):
            if free is not None:
                step, change = step * free, change * free
            dual = space.dual(step)
            if (curvature := space.pair(dual, change)) > 0:
                weight = space.pair(dual, gradient) / curvature
                gradient = gradient - weight * change
                used.append((step, change, curvature, weight))
        direction = initial(gradient)
        for step, change, curvature, weight in reversed(used):
            direction = direction - (weight + space.inner(change, direction) / curvature) * step
        return direction


@dataclass
class _Memory:
    """What is known of one level.

    Attributes:
        stiffness: The factor on the metric's curvatures.
        steps: How many follow a correction, if this is the finest level.
        corrected: What the last correction saved.
        trust: The most that the coarse problem may save, as a multiple of the gradient's promise.
    """

    secants: Secants = field(default_factory=Secants)
    stiffness: float | None = None
    steps: int = _FINE_STEPS[0]
    corrected: float = 0.0
    trust: float = math.inf


class QuasiNewton:
    """A smoother that keeps what it learns about each level's Hessian from one visit to the next."""

    def __init__(self, metric: Metric) -> None:
        self._metric = metric
        self._levels: dict[int, _Memory] = defaultdict(_Memory)

    def coarsest(self, objective: Objective) -> int:
        """A coarser model that is no cheaper could only mislead."""
        return objective.family.bottom

    def schedule(self, level: int, top: int) -> tuple[int, int]:
        """As for conjugate gradients, but with fewer steps on the coarse levels."""
        if level == 0:
            return 10, 10
        return 0, self._levels[level].steps if level == top else min(2 ** (top - level + 1), 8)

    def smooth(self, objective: Objective, point: Point, steps: int, enough: Enough) -> Point:
        """Take `steps` steps, or fewer if that is enough."""
        memory, start = self._levels[objective.level], point
        for count in range(steps):
            if enough(objective, point) or objective.spent(point):
                break
            stiffness = memory.stiffness or self._levels[objective.level - 1].stiffness or 1.0
            if count % _STEPS_PER_FACTOR == 0 or not self._metric.coupled:
                inverse = self._metric.inverse(objective, point, stiffness)
            new = self._step(objective, point, inverse)
            if new is None and memory.secants:
                memory.secants.clear()
                new = self._step(objective, point, inverse)
            if new is None:
                break
            memory.secants.add(point, new)
            memory.stiffness = self._metric.stiffness(objective, point, new) or memory.stiffness
            point = new
        if steps:  # The work goes to where the savings are.
            factor = 2 if point.saved - start.saved > memory.corrected else 0.5
            memory.steps = min(max(int(factor * memory.steps), _FINE_STEPS[0]), _FINE_STEPS[1])
            memory.corrected = 0.0
        return point

    def trust(self, objective: Objective, point: Point) -> float:
        """A recursive trust region (Gratton, Sartenaer and Toint, 2008), which shrinks with the gradient."""
        return self._levels[objective.level].trust * self._metric.promise(objective, point) or math.inf

    def correct(self, objective: Objective, point: Point, correction: Array, promised: float) -> Point:
        """Search along a coarse correction. That leaves the stiffness alone, which is for rough errors."""
        found = search(objective, point, correction, 1.0, trust=True)
        memory = self._levels[objective.level]
        memory.corrected = 0.0 if found is None else found.point.saved - point.saved
        if memory.corrected > _GOOD * promised:
            memory.trust *= _WIDENING
        elif memory.corrected < _POOR * promised and not objective.family.quadratic:
            memory.trust = max(1.0, memory.corrected / self._metric.promise(objective, point))
            memory.steps = _FINE_STEPS[1]
        if found is None:
            return point
        memory.secants.add(point, found.point)
        return found.point

    def _step(self, objective: Objective, point: Point, inverse: Callable[[Array], Array]) -> Point | None:
        def initial(gradient: Array) -> Array:
            return -objective.free(point, inverse(objective.free(point, gradient)))

        direction = self._levels[objective.level].secants.direction(objective, point, initial)
        found = search(objective, point, direction, 1.0, trust=True)
        return None if found is None else found.point
