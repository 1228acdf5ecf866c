"""Which figures the report shows.

To add one, write a function from a result, and the study of its folder if any, to a list of `Figure`s, and
list it in `SECTIONS`. The list is empty if there is nothing to show. `field_images.field_figures` draws any
field. For a chart, draw on `canvas.new_axes()` as `charts.py` does.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fem_robust.arrays import Array
from fem_robust.meshing.layout import Layout
from fem_robust.report import charts, distributions, outlines, output_figures, schedule_plots, study_figures
from fem_robust.report.canvas import Figure
from fem_robust.report.field_images import field_figures, field_image
from fem_robust.storage.stored_result import StoredResult, vectors_of
from fem_robust.storage.stored_study import StoredStudy

Draw = Callable[[StoredResult, StoredStudy | None], Sequence[Figure]]


def control(result: StoredResult) -> list[Figure]:
    figures = []
    for name, (layout, values) in vectors_of(result).parts("control").items():
        title = f"Control {name}" if name else "Control"
        figures += _figures(layout, values, title, name or "control")
        if layout.duration is not None and layout.cell_type != "number":
            figures += _snapshots(layout, values, title, name or "control")
    return figures


def gradient(result: StoredResult) -> list[Figure]:
    # The reported norm is that of the projected gradient, so the picture may be large at active bounds.
    remark = ", not projected onto the bounds" if result.problem.get("bounds") == "set" else ""
    return [
        figure
        for name, part in vectors_of(result).parts("gradient").items()
        for figure in _figures(*part, (f"Gradient by {name}" if name else "Gradient") + remark, "gradient")
    ]


def state(result: StoredResult) -> list[Figure]:
    """The mean and the variance of the state and of each stage. A deterministic stage has no variance."""
    vectors, figures = vectors_of(result), []
    for kind, heading in (("state_mean", "Mean"), ("state_variance", "Variance")):
        errors = vectors.parts(f"{kind}_error")
        for name, part in vectors.parts(kind).items():
            title = f"{heading} of {f'the stage {name}' if name else 'the state'}"
            if name and name not in vectors.parts("state_variance"):
                title = f"Stage {name}"
            remark = f"The standard error is at most {errors[name][1].max():.2g}." if name in errors else ""
            axis = (name or "state") if kind == "state_mean" else "variance"
            figures += field_figures(*part, title, axis, remark, summed=int(kind == "state_variance"))
    return figures


def random_fields(result: StoredResult) -> list[Figure]:
    parts = vectors_of(result).parts("input").items()
    return [figure for name, part in parts for figure in field_figures(*part, f"A sample of {name}", name)]


def field_laws(result: StoredResult) -> list[Figure]:
    """The mean and standard deviation of each field whose law varies in space, with its measurements."""
    vectors, images = vectors_of(result), list[Figure]()
    for name, (_, measured) in vectors.parts("input_measured").items():
        for kind, title in (("input_mean", "Mean"), ("input_spread", "Standard deviation")):
            layout, values = vectors.parts(kind)[name]
            images.append(field_image(layout.pictures(name, values)[0], f"{title} of {name}", measured))
    return images


def _of_result(*functions: Callable[[StoredResult], Sequence[Figure]]) -> Draw:
    return lambda result, study: [figure for function in functions for figure in function(result)]


class Section(NamedTuple):
    """Figures under one heading. If there are none, the page shows `otherwise`, or omits the section."""

    heading: str
    draw: Draw
    otherwise: str = ""


SECTIONS = (
    Section("Shape", _of_result(outlines.shape_figures)),
    Section("Most likely failures", study_figures.failures),
    Section("Outputs", output_figures.output_figures),
    Section("Probabilities", study_figures.probabilities),
    Section("Distributions", distributions.distribution_images),
    Section("Sensitivities", study_figures.sensitivities),
    Section("Worst cases", study_figures.worst_cases),
    Section("Control", _of_result(control, gradient)),
    Section("State", _of_result(state), "The result holds no statistics of the state."),
    Section("Random fields", _of_result(random_fields, field_laws)),
    Section("Convergence", _of_result(charts.gradient_by_cycle, charts.cost_by_cycle)),
    Section("Work", _of_result(charts.work_by_level, charts.samples_by_level)),
)


def _figures(layout: Layout, values: Array, title: str, name: str) -> list[Figure]:
    if layout.duration is None:
        return field_figures(layout, values, title, name)
    return [*schedule_plots.schedule_images(layout, values, title, name)]


def _snapshots(layout: Layout, values: Array, title: str, name: str) -> list[Figure]:
    """The first, the middle and the last piece of a schedule of fields."""
    times, figures = layout.times(len(values)), []
    for piece in sorted({0, len(values) // 2, len(values) - 1}):
        interval = f"from t = {times[piece]:.4g} to {times[piece + 1]:.4g}"
        figures += field_figures(layout, values[piece], f"{title}, {interval}", name)
    return figures
