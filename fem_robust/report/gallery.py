"""Which pictures the report shows.

To add one, write a function from a `Result` to a list of `Image`s, and list it in `SECTIONS`. The list is
empty if the result holds nothing to show. `figures.field_image` draws any field. For a chart, draw on
`canvas.new_axes()` as `charts.py` does.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from fem_robust.report import charts
from fem_robust.report.canvas import Image
from fem_robust.report.figures import field_image
from fem_robust.storage.result import Result, vectors_of


def control(result: Result) -> list[Image]:
    """The returned control."""
    return _fields(result, "control", "Control")


def gradient(result: Result) -> list[Image]:
    """The gradient at that control."""
    # With bounds the picture need not be small where the reported norm is.
    bounded = result.problem.get("bounds") == "set"
    return _fields(result, "gradient", "Gradient, not projected onto the bounds" if bounded else "Gradient")


def state_mean(result: Result) -> list[Image]:
    """The mean of the state."""
    return _fields(result, "state_mean", "Mean of the state")


def state_variance(result: Result) -> list[Image]:
    """The variance of the state. Those of a vector's components have no direction, so they are summed."""
    return _fields(result, "state_variance", "Variance of the state", summed=True)


def random_fields(result: Result) -> list[Image]:
    """One realization of each random field."""
    images = []
    for name in vectors_of(result).vectors:
        if name.startswith("input "):
            images += _fields(result, name, f"A sample of {name.removeprefix('input ')}")
    return images


@dataclass(frozen=True)
class Section:
    """Pictures under one heading. Without any, the page shows the text `otherwise`, or leaves it out."""

    heading: str
    pictures: list[Callable[[Result], list[Image]]]
    otherwise: str = ""

    def images(self, result: Result) -> list[Image]:
        """Draw them all."""
        return [image for draw in self.pictures for image in draw(result)]


SECTIONS = (
    Section("Control", [control, gradient]),
    Section("State", [state_mean, state_variance], "The result holds no statistics of the state."),
    Section("Random fields", [random_fields]),
    Section("Convergence", [charts.gradient_by_cycle, charts.cost_by_cycle]),
    Section("Work", [charts.work_by_level, charts.samples_by_level]),
)


def _fields(result: Result, name: str, title: str, *, summed: bool = False) -> list[Image]:
    """An image for each part of a stored vector; none if the result lacks it."""
    pictures = vectors_of(result).pictures(name)
    images = []
    for part, picture in enumerate(pictures):
        heading = f"{title}, part {part}" if len(pictures) > 1 else title
        if summed and picture.values.shape[1] > 1:
            picture = replace(picture, values=picture.values.sum(axis=1, keepdims=True))
            heading += ", summed over components"
        images.append(field_image(picture, heading))
    return images
