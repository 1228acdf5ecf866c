"""Draw the picture of docs/study-tutorial.md from its study: python benchmarks/study_picture.py DIR."""

import io
import sys
from pathlib import Path

from PIL import Image

import fem_robust as fr
from fem_robust.report import output_figures, study_figures
from fem_robust.report.canvas import styled
from fem_robust.storage.stored_study import StoredStudy

PANEL = (540, 390)  # pixels
TITLES = "gauge over time", "Shares of the variance of peak"

if __name__ == "__main__":
    stored = fr.load(sys.argv[1]), StoredStudy.read(Path(sys.argv[1]))
    with styled():
        figures = [*output_figures.output_figures(*stored), *study_figures.sensitivities(*stored)]
    sheet = Image.new("RGB", (2 * PANEL[0], PANEL[1]))
    for index, panel in enumerate(figure for figure in figures if figure.title in TITLES):
        sheet.paste(Image.open(io.BytesIO(panel.png)).resize(PANEL, Image.LANCZOS), (index * PANEL[0], 0))
    sheet.quantize(128).save(Path(__file__).parents[1] / "docs" / "images" / "pit_study.png", optimize=True)
