"""Draws a field (a `Picture`) as a table, a curve, a colour plot or a slice, whichever suits its mesh."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from fem_robust.arrays import Array
from fem_robust.meshing.layout import Layout, Picture
from fem_robust.report import colour_plots, line_plots
from fem_robust.report.canvas import (
    GREY,
    Drawing,
    Figure,
    Image,
    Table,
    colour_scale,
    is_constant,
    label,
    new_axes,
    png,
)
from fem_robust.report.frames import Frame
from fem_robust.report.patches import Patches, magnitude
from fem_robust.report.slicing import best_slice

# Up to so many numbers without coordinates go into a table.
_FEW_NUMBERS = 16


def field_figures(
    layout: Layout, vector: Array, title: str, name: str, remark: str = "", *, summed: int = 0
) -> list[Figure]:
    """A figure for each part of a mixed function, or one for any other.

    With `summed` = p, the components are joined in their p-norm: 1 suits variances, and 2 deviations.
    """
    if not _has_coordinates(layout) and len(vector) <= _FEW_NUMBERS:
        rows = [[str(entry), f"{value:.6g}"] for entry, value in enumerate(vector)]
        return [Table(title, remark, ["Entry", "Value"], rows)]
    pictures, figures = layout.pictures(name, vector), list[Figure]()
    for part, picture in enumerate(pictures):
        heading = f"{title}, part {part}" if len(pictures) > 1 else title
        if summed and picture.values.shape[1] > 1:
            picture = replace(picture, values=np.linalg.norm(picture.values, summed, axis=1, keepdims=True))
            heading += ", summed over components" if summed == 1 else ", of all components together"
        image = field_image(picture, heading)
        figures.append(image._replace(caption=f"{image.caption} {remark}".strip()))
    return figures


def field_image(picture: Picture, title: str, measured: Array | None = None) -> Image:
    """Draw a field, captioned with its range. Mark the `measured` points, on which its law is conditioned."""
    finite = np.isfinite(picture.values)
    if not finite.all(axis=1).any():
        axes = new_axes()
        axes.set_axis_off()
        axes.text(0.5, 0.5, "No finite values", ha="center", color=GREY)
        return Image(title, "No value is finite.", png(axes))
    picture = replace(picture, values=np.where(finite, picture.values, np.nan))
    axes, remarks = _draw(picture)
    _name_values(axes, label(picture.name))
    sentences = [_range_sentence(picture.values), *remarks]
    if measured is not None and len(measured):
        sentences.append(_mark(axes, picture.layout, measured))
    if not finite.all():
        sentences.append("Values that are not finite are left out.")
    return Image(title, " ".join(sentences), png(axes))


def _name_values(axes: Axes, text: str) -> None:
    """Label the colour bar, or failing that the vertical axis."""
    bar = axes.figure.axes[-1]
    (bar.set_xlabel if bar is not axes and not len(bar.get_yticks()) else bar.set_ylabel)(text)


def _mark(axes: Axes, layout: Layout, points: Array) -> str:
    """Mark the points of measurements on a line or in a plane. Returns a sentence for the caption."""
    count = "one point" if len(points) == 1 else f"{len(points)} points"
    if layout.points.shape[1] > 2:
        return f"It is measured at {count}."
    coordinates = Frame.around(layout.points, at_least=layout.points.shape[1])(points)
    if coordinates.shape[1] == 1:
        axes.vlines(coordinates[:, 0], 0, 1, GREY, "dotted", transform=axes.get_xaxis_transform())
    else:
        area = np.clip(2000 / len(points), 2, 24)
        axes.scatter(coordinates[:, 0], coordinates[:, 1], s=area, c="white", edgecolors="black", zorder=4)
    return f"It is measured at {count}, as marked."


def _range_sentence(values: Array) -> str:
    subject = "Values" if values.shape[1] == 1 else "Magnitudes"
    finite = values[np.isfinite(values).all(axis=1)]
    sizes = magnitude(finite) + 0.0  # The sum turns -0 into 0.
    if len(sizes) == 1:
        return f"The value is {sizes[0]:.6g}."
    if is_constant(sizes):
        return f"{subject} all equal {sizes[0]:.6g}."
    return f"{subject} from {sizes.min():.4g} to {sizes.max():.4g}."


def _draw(picture: Picture) -> Drawing:
    layout = picture.layout
    if not _has_coordinates(layout):
        return Drawing(line_plots.numbers(picture.values.ravel()), [])
    scale = colour_scale(magnitude(picture.values))
    if layout.cell_type in ("tetrahedron", "hexahedron"):
        patches = best_slice(picture)
        frame = Frame.around(patches.corners.reshape(-1, 3), at_least=2)
        axes, remarks = colour_plots.plane(patches, frame, scale)
        return Drawing(axes, [f"Slice at {frame.location}, through the largest magnitude.", *remarks])
    if layout.cell_type in ("triangle", "quadrilateral"):
        frame = Frame.around(layout.points, at_least=2)
        draw = colour_plots.plane if frame.dimension == 2 else colour_plots.surface
        axes, remarks = draw(Patches.of(picture), frame, scale)
    else:
        frame = Frame.around(layout.points)
        axes, remarks = _points_or_intervals(picture, frame, scale)
    if frame.location:
        remarks = [f"On {frame.location}.", *remarks]
    return Drawing(axes, remarks)


def _has_coordinates(layout: Layout) -> bool:
    """Whether the entries sit at distinct points, in at most three dimensions."""
    if layout.cell_type == "number" or layout.points.shape[1] > 3:
        return False
    return bool(np.ptp(layout.points, axis=0).any())


def _points_or_intervals(picture: Picture, frame: Frame, scale: ScalarMappable) -> Drawing:
    if frame.dimension == 1:
        return Drawing(line_plots.curves(picture, frame), [])
    if picture.layout.cell_type == "vertex":
        return colour_plots.dots(picture, frame, scale)
    return colour_plots.lines(picture, frame, scale)
