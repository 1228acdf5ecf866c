"""Charts of numbers, and curves of fields on a line."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fem_robust.arrays import Array
from fem_robust.meshing.layout import Picture
from fem_robust.report.canvas import BLUE, is_constant, new_axes
from fem_robust.report.frames import Frame
from fem_robust.report.patches import corner_values


def numbers(values: Array) -> Axes:
    """Many numbers as steps."""
    axes = new_axes()
    axes.set_xlabel("entry")
    axes.grid(axis="y")
    axes.plot(values, color=BLUE, linewidth=1.2, drawstyle="steps-mid")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def curves(picture: Picture, frame: Frame) -> Axes:
    """A curve for each component of a field on a straight line."""
    coordinates = frame(picture.layout.points)[:, 0]
    if picture.layout.cell_type == "vertex":
        order = coordinates.argsort()
        x, values = coordinates[order], picture.values[order]
    else:
        x, values = _path(coordinates[picture.layout.cells], corner_values(picture))
    axes = new_axes()
    for component, column in enumerate(values.T):
        colour = f"C{component}" if component else BLUE
        axes.plot(x, column, color=colour, label=f"component {component}")
    finite = picture.values[np.isfinite(picture.values)]
    if values.shape[1] > 1:
        axes.figure.legend(loc="outside upper center", ncols=3)
    elif is_constant(finite):
        value = finite[0]
        margin = 0.1 * abs(value) if value else 1.0
        axes.set_ylim(value - margin, value + margin)
    axes.set_xlabel(frame.labels[0])
    axes.margins(x=0.01)
    axes.grid()
    return axes


def _path(ends: Array, values: Array) -> tuple[Array, Array]:
    """Join intervals, with their `values` at both `ends`, into one path. NaN breaks it at each gap."""
    nodes = np.concatenate([ends[..., None], values], axis=2)
    left_end_first = ends.argsort(axis=1)[..., None]
    left_to_right = ends.min(axis=1).argsort()
    nodes = np.take_along_axis(nodes, left_end_first, axis=1)[left_to_right]
    left, right = nodes[:, 0, 0], nodes[:, 1, 0]
    gaps = np.flatnonzero(left[1:] - right[:-1] > 1e-9 * np.ptp(ends))
    path = np.insert(nodes.reshape(-1, nodes.shape[2]), 2 * gaps + 2, np.nan, axis=0)
    return path[:, 0], path[:, 1:]
