"""The size, style and colours that the report's images share.

Users' text never reaches Matplotlib, which would parse it as mathematics or lack its glyphs. It goes in the
captions.
"""

import io
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fem_robust.adapter import Array

BLUE, ORANGE, GREEN, GREY = "#2563a8", "#d9701a", "#1d7a46", "#59636e"
_STYLE: dict[Any, Any] = {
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


@dataclass(frozen=True)
class Image:
    """A PNG with its title and caption, both plain text."""

    title: str
    caption: str
    png: bytes


def styled() -> AbstractContextManager[None]:
    """The report's style in place of the user's, which comes back afterwards."""
    return matplotlib.style.context(["default", _STYLE])


def new_axes(projection: str | None = None) -> Any:
    """The axes of a new figure that pyplot does not know of."""
    figure = Figure(figsize=(5.4, 3.9), dpi=160, layout="constrained" if projection else "compressed")
    FigureCanvasAgg(figure)
    return figure.add_subplot(projection=projection)


def png(axes: Any) -> bytes:
    """Render the figure of `axes`."""
    buffer = io.BytesIO()
    axes.figure.canvas.print_png(buffer, metadata={"Software": None})  # `savefig` would draw twice.
    return buffer.getvalue()


def is_constant(values: Array) -> bool:
    """Whether finite values differ by round-off at most."""
    return bool(np.ptp(values) <= 1e-11 * abs(values).max())


def colours(values: Array) -> ScalarMappable:
    """A scale that diverges from zero if both signs matter, and is sequential otherwise."""
    finite = values[np.isfinite(values)]
    low, high = finite.min(), finite.max()
    size = max(-low, high)
    if size == 0 or min(-low, high) > 0.02 * size:
        return ScalarMappable(Normalize(-(size or 1), size or 1), "RdBu_r")
    margin = 0.1 * size if is_constant(finite) else 0.0
    return ScalarMappable(Normalize(low - margin, high + margin), "viridis")
