"""The moved mesh of a model with a deformation, beside the start."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fem_robust.arrays import Indices
from fem_robust.meshing.layout import Layout, Motion
from fem_robust.report.canvas import BLUE, GREY, ORANGE, Figure, Image, new_axes, png
from fem_robust.report.field_images import field_figures
from fem_robust.storage.stored_result import StoredResult, vectors_of

_EDGES = {"triangle": [[0, 1], [1, 2], [2, 0]], "quadrilateral": [[0, 1], [1, 3], [3, 2], [2, 0]]}
# More edges than this would only fill the picture.
_MOST_EDGES = 20_000


def shape_figures(result: StoredResult) -> list[Figure]:
    if not (parts := vectors_of(result).parts("displacement")):
        return []
    start, displacement = parts[""]
    moved, remark = Motion(start, displacement)(start), "The random inputs are at their medians."
    if start.cell_type not in _EDGES:
        meshes = {"The start": start, "The moved mesh": moved}.items()
        return [
            f
            for title, mesh in meshes
            for f in field_figures(mesh, displacement, title, "displacement", remark)
        ]
    # The second picture shows only the part of the boundary that has moved most.
    sizes = np.linalg.norm(moved.points - start.points, axis=1)
    figures: list[Figure] = []
    for title, rows in (("The moved mesh", sizes >= 0), ("Where it moves most", sizes >= sizes.max() / 3)):
        axes = new_axes()
        edges = _edges(moved)[0]
        if len(edges) <= _MOST_EDGES:
            axes.add_collection(LineCollection(list(moved.points[edges]), colors=GREY, linewidths=0.2))
        outline(axes, start, "start", ORANGE, "dashed")
        outline(axes, moved, "moved", BLUE, "solid")
        frame(axes, np.vstack([start.points[rows], moved.points[rows]]))
        figures.append(Image(title, f"A vertex moves by up to {sizes.max():.3g}. {remark}", png(axes)))
    return figures


def outline(axes: Axes, mesh: Layout, name: str, colour: str, style: str) -> None:
    """Draw the boundary of a mesh in the plane."""
    edges, counts = _edges(mesh)
    lines = list(mesh.points[edges[counts == 1]])
    axes.add_collection(LineCollection(lines, colors=colour, linestyles=style, linewidths=1.6, label=name))


def frame(axes: Axes, points: np.ndarray) -> None:
    """Show the surroundings of some points, with a legend."""
    margin = 0.08 * np.ptp(points, axis=0).max()
    xlim, ylim = zip(points.min(axis=0) - margin, points.max(axis=0) + margin, strict=True)
    axes.set(xlim=xlim, ylim=ylim, aspect="equal")
    axes.grid(visible=False)
    axes.figure.legend(loc="outside upper center", ncols=3)


def _edges(mesh: Layout) -> tuple[Indices, Indices]:
    """The distinct edges, and how many cells each has."""
    return np.unique(
        np.sort(mesh.cells[:, _EDGES[mesh.cell_type]].reshape(-1, 2)), axis=0, return_counts=True
    )
