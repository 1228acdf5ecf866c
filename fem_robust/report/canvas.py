"""The size, style and colours that the report's images share.

Users' text reaches Matplotlib only through `label`, since it would be parsed as mathematics, and the font may
lack its glyphs. Titles and captions have it in full.
"""

import io
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import matplotlib.figure
import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d import Axes3D

from fem_robust.arrays import Array

BLUE, ORANGE, GREEN, GREY = "#2563a8", "#d9701a", "#1d7a46", "#59636e"
_INCHES, _DPI = (5.4, 3.9), 160
_LONGEST_LABEL = 32
_STYLE: dict[str, Any] = {
    "font.size": 9.5,
    "axes.edgecolor": "#aab2bb",
    "axes.axisbelow": True,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "grid.color": "#e6e9ed",
    "hatch.linewidth": 0.5,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "xtick.color": GREY,
    "ytick.color": GREY,
}


class Image(NamedTuple):
    """A PNG with its title and caption, both plain text."""

    title: str
    caption: str
    png: bytes


class Table(NamedTuple):
    """A few numbers with their title and caption. All is plain text."""

    title: str
    caption: str
    headings: list[str]
    rows: list[list[str]]


Figure = Image | Table


class Drawing(NamedTuple):
    """Axes, and sentences for their caption."""

    axes: Axes
    remarks: list[str]


def styled() -> AbstractContextManager[None]:
    """A context in which the report's Matplotlib style replaces the user's."""
    return matplotlib.style.context(["default", _STYLE])


def new_axes() -> Axes:
    """The axes of a new figure, made without pyplot and its global state."""
    return matplotlib.figure.Figure(figsize=_INCHES, dpi=_DPI, layout="compressed").add_subplot()


def new_axes_3d() -> Axes3D:
    return matplotlib.figure.Figure(figsize=_INCHES, dpi=_DPI, layout="constrained").add_subplot(
        projection="3d"
    )


def label(name: str, otherwise: str = "value") -> str:
    """A user's name as Matplotlib can draw it on an axis; `otherwise` if the font lacks a glyph."""
    glyphs = font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).get_charmap()
    if not name or not all(ord(character) in glyphs for character in name):
        return otherwise
    return (name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…").replace("$", r"\$")


def png(axes: Axes) -> bytes:
    canvas = FigureCanvasAgg(axes.figure.figure)
    buffer = io.BytesIO()
    canvas.print_png(buffer, metadata={"Software": None})  # `savefig` would draw twice.
    return buffer.getvalue()


def is_constant(values: Array) -> bool:
    """Whether finite values differ by round-off at most."""
    return bool(np.ptp(values) <= 1e-11 * abs(values).max())


def colour_scale(values: Array) -> ScalarMappable:
    """A colour scale: diverging about 0 if min(-low, high) > 2% of max |value|, otherwise sequential."""
    finite = values[np.isfinite(values)]
    low, high = finite.min(), finite.max()
    size = max(-low, high)
    if size == 0:
        return ScalarMappable(Normalize(-1, 1), "RdBu_r")
    if min(-low, high) > 0.02 * size:
        return ScalarMappable(Normalize(-size, size), "RdBu_r")
    margin = 0.1 * size if is_constant(finite) else 0.0
    return ScalarMappable(Normalize(low - margin, high + margin), "viridis")
