"""Limited-memory BFGS, as the smoother of the median problems."""

from collections import defaultdict, deque
from collections.abc import Callable

from fem_robust.adapter import Array
from fem_robust.optimization.line_search import first_step, search
from fem_robust.optimization.objective import Objective, Point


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


class QuasiNewton:
    """A smoother that keeps what it learns about each level's Hessian from one visit to the next."""

    def __init__(self) -> None:
        self._secants: dict[int, Secants] = defaultdict(Secants)
        self._scales: dict[int, float] = {}

    def schedule(self, level: int, top: int) -> tuple[int, int]:
        """As for conjugate gradients, but with fewer steps on the coarse levels."""
        if level == 0:
            return 10, 10
        return (0, 2) if level == top else (0, min(2 ** (top - level + 1), 8))

    def smooth(self, objective: Objective, point: Point, steps: int, target: float) -> Point:
        """Take `steps` steps, or fewer if the gradient norm reaches `target`."""
        secants = self._secants[objective.level]
        for _ in range(steps):
            if objective.norm(point) <= target:
                break
            new = self._step(objective, point)
            if new is None and secants:
                secants.clear()
                new = self._step(objective, point)
            if new is None:
                break
            secants.add(point, new)
            self._rescale(objective, point, new)
            point = new
        return point

    def correct(self, objective: Objective, point: Point, correction: Array) -> Point:
        """Search along a coarse correction. It leaves the scale alone, which must suit the rough errors."""
        found = search(objective, point, correction, 1.0, trust=True)
        if found is None:
            return point
        self._secants[objective.level].add(point, found[0])
        return found[0]

    def _step(self, objective: Objective, point: Point) -> Point | None:
        level = objective.level
        scale = self._scales.get(level) or self._scales.get(level - 1) or first_step(objective, point)
        direction = self._secants[level].direction(
            objective, point, lambda g: -scale * objective.free(point, g)
        )
        found = search(objective, point, direction, 1.0, trust=True)
        return None if found is None else found[0]

    def _rescale(self, objective: Objective, old: Point, new: Point) -> None:
        change = objective.free(new, new.gradient - old.gradient)
        if (curvature := objective.space.inner(new.control - old.control, change)) > 0:
            self._scales[objective.level] = curvature / objective.space.inner(change, change)
