"""Solve each example on coarse meshes, draw its picture, and print the figures for docs/examples/NAME.md.

python benchmarks/gallery.py [NAME ...]
"""

import io
import sys
from pathlib import Path

from PIL import Image

import fem_robust as fr
from fem_robust.cli.problem_files import ProblemFile, examples
from fem_robust.report import gallery
from fem_robust.report.canvas import BLUE, Table, new_axes, png, styled

FOLDER = Path(__file__).parents[1] / "docs" / "images" / "gallery"
PANEL = (405, 293)  # pixels
GAP = 1e-2
# What differs from three levels and the example's defaults.
PARAMETERS = {"burgers_maccormack": {"steps": 1000}}
PARAMETERS |= {
    name: {"levels": 2} for name in ("cantilever", "cooling", "heater", "hole", "hotplate", "obstacle", "pit")
}


def bars(table: Table) -> bytes:
    axes = new_axes()
    axes.bar_label(
        axes.bar([row[0] for row in table.rows], [float(row[1]) for row in table.rows], color=BLUE),
        fmt="%.4g",
    )
    axes.set_xlabel("entry")
    return png(axes)


def draw(name: str) -> None:
    """The report's first picture of the control, beside that of the state's mean."""
    problem = ProblemFile(name).problem({"levels": 3} | PARAMETERS.get(name, {}))
    result = fr.minimize(problem, gap=GAP, progress=False)
    with styled():
        panels = gallery.control(result)[0], gallery.state(result)[0]
        pictures = [bars(panel) if isinstance(panel, Table) else panel.png for panel in panels]
    sheet = Image.new("RGB", (2 * PANEL[0], PANEL[1]))
    for index, picture in enumerate(pictures):
        sheet.paste(Image.open(io.BytesIO(picture)).resize(PANEL, Image.LANCZOS), (index * PANEL[0], 0))
    sheet.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        FOLDER / f"{name}.png", optimize=True
    )
    print(f"{name}: {result.message}")
    print(f"  cost {result.cost:.4g} +- {result.cost_error:.2g}, bias {result.cost_bias}", flush=True)
    for label, constraint in result.constraints.items():
        print(f"  {label} {constraint['value']:.4g} +- {constraint['error']:.2g}", flush=True)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for example in sys.argv[1:] or examples():
        draw(example)
