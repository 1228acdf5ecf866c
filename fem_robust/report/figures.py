"""An image of a field, in the form that suits its layout."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from fem_robust.adapter import Array
from fem_robust.meshing.layout import Picture
from fem_robust.report.canvas import BLUE, GREY, Image, colours, is_constant, new_axes, png
from fem_robust.report.frames import Frame
from fem_robust.report.patches import Patches, corner_values, magnitude
from fem_robust.report.slicing import best_slice

_MAX_BARS = 16
_MAX_ASPECT = 6
_ARROWS_ACROSS = 16

# The axes, and the sentences that explain them.
Drawing = tuple[Any, list[str]]


def field_image(picture: Picture, title: str) -> Image:
    """Draw a field. The caption gives its range over the whole domain, and says what is shown."""
    finite = np.isfinite(picture.values)
    picture = replace(picture, values=np.where(finite, picture.values, np.nan))
    if not finite.all(axis=1).any():
        axes = new_axes()
        axes.set_axis_off()
        axes.text(0.5, 0.5, "No finite values", ha="center", color=GREY)
        return Image(title, "No value is finite.", png(axes))
    axes, remarks = _draw(picture)
    gaps = [] if finite.all() else ["Values that are not finite are left out."]
    return Image(title, " ".join([_range(picture.values), *remarks, *gaps]), png(axes))


def _range(values: Array) -> str:
    subject = "Values" if values.shape[1] == 1 else "Magnitudes"
    sizes = magnitude(values[np.isfinite(values).all(axis=1)]) + 0.0
    if is_constant(sizes):
        return f"{subject} all equal {sizes[0]:.6g}." if len(sizes) > 1 else f"The value is {sizes[0]:.6g}."
    return f"{subject} from {sizes.min():.4g} to {sizes.max():.4g}."


def _draw(picture: Picture) -> Drawing:
    layout = picture.layout
    if layout.cell_type == "number" or layout.points.shape[1] > 3 or not np.ptp(layout.points, axis=0).any():
        return _numbers(picture.values.ravel())
    if layout.cell_type in ("tetrahedron", "hexahedron"):
        patches = best_slice(picture).patches
        frame = Frame.around(patches.corners.reshape(-1, 3), at_least=2)
        axes, remarks = _flat(patches, frame, colours(magnitude(picture.values)))
        return axes, [f"Slice at {frame.place}, through the largest magnitude.", *remarks]
    is_surface = layout.cell_type in ("triangle", "quadrilateral")
    frame, scale = Frame.around(layout.points, 1 + is_surface), colours(magnitude(picture.values))
    if is_surface:
        axes, remarks = (_flat if len(frame.labels) == 2 else _surface)(Patches.of(picture), frame, scale)
    elif len(frame.labels) == 1:
        axes, remarks = _curves(picture, frame)
    else:
        axes, remarks = (_dots if layout.cell_type == "vertex" else _lines)(picture, frame, scale)
    return axes, [f"On {frame.place}.", *remarks] if frame.place else remarks


def _numbers(values: Array) -> Drawing:
    axes, index = new_axes(), np.arange(len(values))
    axes.set_xlabel("entry")
    axes.grid(axis="y")
    if len(values) > _MAX_BARS:
        axes.plot(index, values, color=BLUE, linewidth=1.2, drawstyle="steps-mid")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return axes, []
    crowded = len(values) > 6
    bars = axes.bar(index, values, width=0.6, color=BLUE)
    axes.bar_label(bars, fmt="%.4g", padding=3, rotation=90 * crowded, fontsize=8.5)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.margins(y=0.3 if crowded else 0.12)
    axes.set(xticks=index, xlim=(-1, len(values)))
    return axes, []


def _curves(picture: Picture, frame: Frame) -> Drawing:
    axes, places = new_axes(), frame(picture.layout.points)[:, 0]
    if picture.layout.cell_type == "vertex":
        order = places.argsort()
        x, values = places[order], picture.values[order]
    else:
        x, values = _chain(places[picture.layout.cells], corner_values(picture))
    for component, column in enumerate(values.T):
        axes.plot(x, column, color=f"C{component}" if component else BLUE, label=f"component {component}")
    if values.shape[1] > 1:
        axes.figure.legend(loc="outside upper center", ncols=3)
    elif is_constant(finite := picture.values[np.isfinite(picture.values)]):
        axes.set_ylim(finite[0] + np.array([-1, 1]) * (0.1 * abs(finite[0]) or 1))
    axes.set_xlabel(frame.labels[0])
    axes.margins(x=0.01)
    axes.grid()
    return axes, []


def _chain(ends: Array, values: Array) -> tuple[Array, Array]:
    """Intervals on a line as one path, which NaN breaks where they leave a gap."""
    nodes = np.concatenate([ends[..., None], values], axis=2)
    nodes = np.take_along_axis(nodes, ends.argsort(axis=1)[..., None], 1)[ends.min(axis=1).argsort()]
    gaps = np.flatnonzero(nodes[1:, 0, 0] - nodes[:-1, 1, 0] > 1e-9 * np.ptp(ends))
    path = np.insert(nodes.reshape(-1, nodes.shape[2]), 2 * gaps + 2, np.nan, axis=0)
    return path[:, 0], path[:, 1:]


def _dots(picture: Picture, frame: Frame, scale: ScalarMappable) -> Drawing:
    points = frame(picture.layout.points)
    axes, remarks = _stage(points, frame, scale, margin=0.04)
    shown = np.isfinite(values := magnitude(picture.values))
    style = {"s": np.clip(30_000 / len(points), 2, 70)} if len(frame.labels) == 2 else {"depthshade": False}
    outline = 0.3 if len(points) < 1000 else 0
    axes.scatter(*points[shown].T, c=scale.to_rgba(values[shown]), edgecolors=GREY, lw=outline, **style)
    return axes, remarks


def _lines(picture: Picture, frame: Frame, scale: ScalarMappable) -> Drawing:
    ends, values = frame(picture.layout.points)[picture.layout.cells], corner_values(picture)
    axes, remarks = _stage(ends, frame, scale, margin=0.08)
    style: dict[str, Any] = {"colors": scale.to_rgba(magnitude(values.mean(axis=1))), "linewidths": 5}
    # An outline keeps values near zero, which are almost white, visible.
    if len(frame.labels) == 3:
        style["path_effects"] = [withStroke(linewidth=6.2, foreground=GREY)]
        axes.add_collection(Line3DCollection(ends, **style), autolim=False)
        return axes, remarks
    axes.add_collection(LineCollection(list(ends), colors=GREY, linewidths=6.2, capstyle="round"))
    axes.add_collection(LineCollection(list(ends), capstyle="round", **style))
    return axes, remarks + _arrows(axes, frame, ends.mean(axis=1), values.mean(axis=1))


def _flat(patches: Patches, frame: Frame, scale: ScalarMappable) -> Drawing:
    patches = patches.refined(shades=24, limit=40_000)
    corners, values = frame(patches.corners), magnitude(patches.values)
    axes, remarks = _stage(corners, frame, scale, margin=0.0)
    x, y = corners.reshape(-1, 2).T
    mesh = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3), mask=np.isnan(values).any(axis=1))
    axes.tripcolor(mesh, values.ravel(), shading="gouraud", cmap=scale.cmap, norm=scale.norm)
    axes.patch.set(hatch="////", edgecolor="#c9cfd6")  # A plain hole would look like a value near zero.
    return axes, remarks + _arrows(axes, frame, corners.mean(axis=1), patches.values.mean(axis=1))


def _surface(patches: Patches, frame: Frame, scale: ScalarMappable) -> Drawing:
    patches = patches.refined(shades=32, limit=12_000)
    corners, values = frame(patches.corners), magnitude(patches.values.mean(axis=1))
    axes, remarks = _stage(corners, frame, scale, margin=0.0)
    # Faint shading shows the shape where the field is even.
    light = abs(patches.normals() @ np.array([0.27, -0.53, 0.8])) / np.maximum(patches.areas(), 1e-300)
    faces = scale.to_rgba(values)
    faces[:, :3] *= 0.8 + 0.2 * light[:, None]
    axes.add_collection(Poly3DCollection(corners, facecolors=faces, antialiaseds=False), autolim=False)
    return axes, remarks


def _stage(points: Array, frame: Frame, scale: ScalarMappable, margin: float) -> Drawing:
    """Axes in two or three dimensions that hold the points, with a colour bar."""
    points = points.reshape(-1, len(frame.labels))
    extent, spatial = np.ptp(points, axis=0), len(frame.labels) == 3
    shape = np.maximum(extent, extent.max() / _MAX_ASPECT)
    axes = new_axes("3d" if spatial else None)
    for name, label, low, size, side in zip("xyz", frame.labels, points.min(0), extent, shape, strict=False):
        axes.set(**{f"{name}label": label, f"{name}lim": (low - margin * size, low + (1 + margin) * size)})
        axes.locator_params(axis=name, nbins=max(2, round((4 if spatial else 6) * side / shape.max())))
    if spatial:
        axes.set_box_aspect(shape, zoom=0.88)
    else:
        axes.set_box_aspect(shape[1] / shape[0])
    wide = not spatial and shape[0] > 2.2 * shape[1]
    placing = {"shrink": 0.75, "pad": 0.08} if spatial else {"aspect": 30 if wide else 20}
    axes.figure.colorbar(scale, ax=axes, location="bottom" if wide else "right", **placing)
    return axes, ["The axes are not to the same scale."] if (shape > 1.01 * extent).any() else []


def _arrows(axes: Any, frame: Frame, places: Array, values: Array) -> list[str]:
    """Add arrows at evenly spread places, if the components are those of a vector."""
    if values.shape[1] != len(frame.origin):
        return ["Colour shows the magnitude."] if values.shape[1] > 1 else []
    spans = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    sides = np.array([1, axes.get_box_aspect()]) / max(1, axes.get_box_aspect())
    grid = (places - [axes.get_xlim()[0], axes.get_ylim()[0]]) / spans * np.ceil(_ARROWS_ACROSS * sides)
    order = np.linalg.norm(grid % 1 - 0.5, axis=1).argsort()
    chosen = order[np.unique(grid[order].astype(int) @ [1, 2 * _ARROWS_ACROSS], return_index=True)[1]]
    vectors = np.nan_to_num(values[chosen]) @ frame.basis
    longest = np.linalg.norm(vectors, axis=1).max()
    if longest <= 1e-9 * np.nan_to_num(magnitude(values)).max():
        return ["Colour shows the magnitude."]
    style = {"color": "white", "edgecolor": "#1f2328", "linewidth": 0.4, "pivot": "mid", "zorder": 3}
    reach = {"units": "inches", "scale_units": "inches", "scale": 4.5, "width": 0.02, "minlength": 0}
    axes.quiver(*places[chosen].T, *(vectors / longest).T, **style, **reach)
    return [f"Colour shows the magnitude, arrows the {'in-plane part' if frame.place else 'direction'}."]
