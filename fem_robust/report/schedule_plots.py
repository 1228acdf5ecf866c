"""Plots over time of schedules: controls that are constant on each piece of the time interval."""

import numpy as np
from matplotlib.axes import Axes

from fem_robust.arrays import Array
from fem_robust.meshing.layout import Layout
from fem_robust.report.canvas import BLUE, Image, label, new_axes, png
from fem_robust.report.patches import magnitude

# Matplotlib has this many colours. More curves than that get no legend.
_MOST_LABELS = 10


def schedule_images(layout: Layout, values: Array, title: str, name: str) -> list[Image]:
    """Plot `values`, a row per piece: a curve for each scalar entry, or a field's range over space."""
    times = layout.times(len(values))
    if layout.cell_type == "number":
        return [_curves(times, values, title, name)]
    images = []
    for number, part in enumerate(layout.parts):
        dofs = part["index"]  # A row for each point or cell, and a column for each component of this field.
        sizes = np.array([magnitude(piece[dofs]) for piece in values])
        heading = f"{title}, part {number}" if len(layout.parts) > 1 else title
        images.append(_band(times, sizes, heading, name, "value" if dofs.shape[1] == 1 else "magnitude"))
    return images


def _curves(times: Array, values: Array, title: str, name: str) -> Image:
    axes = _time_axes(times, name)
    count = values.shape[1]
    for entry, column in enumerate(values.T):
        colour = f"C{entry}" if entry else BLUE
        axes.stairs(column, times, baseline=None, color=colour, linewidth=1.4, label=f"entry {entry}")
    if 1 < count <= _MOST_LABELS:
        axes.figure.legend(loc="outside upper center", ncols=min(count, 5))
    return Image(title, f"{_pieces(values)} Values from {values.min():.4g} to {values.max():.4g}.", png(axes))


def _band(times: Array, sizes: Array, title: str, name: str, quantity: str) -> Image:
    axes = _time_axes(times, name)
    axes.stairs(sizes.max(axis=1), times, baseline=sizes.min(axis=1), fill=True, color=BLUE, alpha=0.2)
    axes.stairs(sizes.mean(axis=1), times, baseline=None, color=BLUE, linewidth=1.4)
    shown = f"The band runs from the least to the largest {quantity}, and the line is the mean of the nodes."
    return Image(title, f"{_pieces(sizes)} {shown}", png(axes))


def _time_axes(times: Array, name: str) -> Axes:
    axes = new_axes()
    axes.use_sticky_edges = False
    axes.set(xlabel="time", ylabel=label(name), xlim=times[[0, -1]])
    axes.grid()
    return axes


def _pieces(values: Array) -> str:
    return "One piece." if len(values) == 1 else f"{len(values)} pieces."
