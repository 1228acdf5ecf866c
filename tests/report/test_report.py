"""The report and its slices, on results that are made from plain arrays."""

import base64
import itertools
import math
import os
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest

from fem_robust.errors import InputError
from fem_robust.meshing.layout import Layout
from fem_robust.report import charts, figures
from fem_robust.report.canvas import colours
from fem_robust.report.frames import Frame
from fem_robust.report.page import write_report
from fem_robust.report.slicing import best_slice, cut
from fem_robust.storage.result import Functions, Result

pytestmark = pytest.mark.filterwarnings("error")

SPLITS = {
    "interval": (1, [[0, 1]]),
    "triangle": (2, [[0, 1, 3], [0, 2, 3]]),
    "quadrilateral": (2, [[0, 1, 2, 3]]),
    "tetrahedron": (3, [[0, a, a + b, 7] for a, b in itertools.permutations((1, 2, 4), 2)]),
    "hexahedron": (3, [list(range(8))]),
}
VOLUMES = ["tetrahedron", "hexahedron"]


def field(kind, function=lambda x: x[0] - 0.4, *, move=None, keep=None, on_cells=False, n=4):
    """A function on the boxes of the unit grid whose centres `keep` accepts. `move` maps the vertices."""
    dimension, split = SPLITS[kind]
    points = np.indices((n + 1,) * dimension).reshape(dimension, -1)[::-1].T / n
    strides = (n + 1) ** np.arange(dimension)
    corners = np.indices((2,) * dimension).reshape(dimension, -1)[::-1].T @ strides
    boxes = np.flatnonzero((points < 1).all(axis=1))[:, None] + corners
    boxes = boxes[keep(points[boxes].mean(axis=1).T)] if keep else boxes
    cells = boxes[:, split].reshape(-1, len(split[0]))
    values = np.atleast_2d(function((points[cells].mean(axis=1) if on_cells else points).T)).T
    points = np.array(move(points.T)).T if move else points
    part = {"on_cells": on_cells, "index": np.arange(values.size).reshape(values.shape)}
    nodes = points[cells].mean(axis=1) if on_cells else points
    return Layout(kind, points, cells, [part], nodes), values.ravel()


def scattered(size, dimension=0):
    points = np.random.default_rng(0).random((size, dimension)) if dimension else None
    return Layout.scattered(size, points), np.cos(np.arange(size))


def picture(pair):
    return pair[0].pictures("field", pair[1])[0]


def record(cycle):
    return {
        **{"cycle": cycle, "level": 1, "smoother": "ncg", "samples": [64, 4], "fine_solves": 9.0},
        **{"cost_start": 1 / cycle, "cost": 0.9 / cycle, "cost_error": 0.01, "seconds": 1.0, "rmse": 1e-3},
        **{"gradient_norm_start": 0.1**cycle, "gradient_norm": 0.05**cycle},
    }


def result(vectors, **changes):
    complete = Result(
        format=1,
        converged=True,
        message="Converged: new samples confirm the tolerance.",
        cost=0.4321,
        cost_error=0.011,
        gradient_norm=7e-4,
        gradient_error=3e-4,
        bias=0.0025,
        threshold=0.765,
        gain={"median_cost": 0.5, "gain": 0.0679, "gain_error": 0.002},
        fine_solves=30.0,
        level_solves=[10.0, 20.0],
        samples=[128, 8],
        seconds=2.0,
        seed=0,
        settings={"tol": 1e-3},
        problem={"levels": "2"},
        versions={"numpy": "2.1"},
        notes=[],
        cycles=[record(1), record(2)],
        _functions=Functions(vectors),
    )
    return replace(complete, **changes)


def stopped(vectors, **changes):
    estimates = dict.fromkeys(("cost", "cost_error", "gradient_norm", "gradient_error"), math.nan)
    absent = {"bias": None, "threshold": None, "gain": None, "cycles": [], "samples": [], "level_solves": []}
    ending = {"converged": False, "message": "Not converged: stopped by SIGINT."}
    return result(vectors, **estimates | absent | ending | changes)


class Page(HTMLParser):
    def __init__(self, run, folder):
        super().__init__()
        self.tags, self.texts = [], []
        run.save(folder)
        self.source = write_report(folder).read_text(encoding="utf-8")
        self.feed(self.source)
        self.images = [attributes for tag, attributes in self.tags if tag == "img"]
        self.titles = [image["alt"].split(". ")[0] for image in self.images]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    layout, values = field("triangle", lambda x: [x[1], -x[0], x[0] * x[1]])
    index = layout.parts[0]["index"]
    mixed = replace(layout, parts=[{"on_cells": False, "index": part} for part in np.hsplit(index, [2])])
    line = field("interval")
    vectors = {"control": line, "gradient": line, "input k": line}
    vectors |= {"state_mean": (mixed, values), "state_variance": (mixed, values**2)}
    return Page(result(vectors), tmp_path_factory.mktemp("report"))


@pytest.mark.parametrize("kind", VOLUMES)
@pytest.mark.parametrize(("axis", "position"), [(0, 0.0), (1, 0.37), (2, 0.5), (2, 1.0)])
def test_slice_of_a_linear_function_is_exact(kind, axis, position):
    slope = np.array([1.0, -2.0, 3.0])
    patches = cut(picture(field(kind, lambda x: slope @ x)), axis, position).patches
    np.testing.assert_allclose(patches.corners[..., axis], position, atol=1e-14)
    np.testing.assert_allclose(patches.values[..., 0], patches.corners @ slope, atol=1e-14)
    assert patches.areas().sum() == pytest.approx(1)


@pytest.mark.parametrize("kind", VOLUMES)
@pytest.mark.parametrize(("axis", "position", "area"), [(2, 0.3, 0.75), (0, 0.8, 0.5), (0, 0.5, 1.0)])
def test_slice_leaves_a_notch_empty(kind, axis, position, area):
    notched = field(kind, keep=lambda x: (x[0] < 0.5) | (x[1] < 0.5), on_cells=True)
    assert cut(picture(notched), axis, position).patches.areas().sum() == pytest.approx(area)


@pytest.mark.parametrize("kind", VOLUMES)
def test_best_slice_meets_the_largest_magnitude(kind):
    dip = field(kind, lambda x: 0.1 - np.exp(-30 * ((x.T - [0.25, 0.75, 0.25]) ** 2).sum(axis=1)))
    assert best_slice(picture(dip)).patches.values.min() == pytest.approx(-0.9)


def test_best_slice_of_a_grazed_corner_is_not_empty():
    corner = field("hexahedron", lambda x: x.sum(axis=0), move=lambda x: x + x.sum(axis=0))
    assert best_slice(picture(corner)).patches.areas().sum() > 0


CASES = {
    "steps": (field("interval", on_cells=True, move=lambda x: [x[0], 0 * x[0] + 2]), "On y = 2."),
    "oblique": (field("interval", move=lambda x: [3 * x[0], 4 * x[0]]), "from (0, 0) to (3, 4)"),
    "arc": (field("interval", lambda x: [x[0], 1 - x[0]], move=lambda x: [x[0], x[0] ** 2]), "arrows"),
    "helix": (field("interval", move=lambda x: [np.cos(5 * x[0]), np.sin(5 * x[0]), x[0]]), "-0.4 to 0.6"),
    "constant": (field("quadrilateral", lambda x: 0 * x[0] + 3, on_cells=True), "all equal 3."),
    "zero vectors": (field("triangle", lambda x: 0 * x), "all equal 0."),
    "thin and far": (field("triangle", move=lambda x: [5e6 + 100 * x[0], 4e6 + x[1]]), "not to the same"),
    "tilted": (field("quadrilateral", move=lambda x: [x[0], x[1], x[0]]), "the plane through (0, 0, 0)"),
    "dome": (field("triangle", move=lambda x: [x[0], x[1], x[0] * x[1]]), "-0.4 to 0.6"),
    "notch": (field("hexahedron", lambda x: x[0] - x[1], keep=lambda x: x[:2].min(0) < 0.5), "Slice at z ="),
    "gaps": (field("triangle", lambda x: np.where(x[0] > 0.8, np.inf, x[1])), "left out"),
    "nothing": (field("triangle", lambda x: x[0] * np.nan), "No value is finite"),
    "one number": (scattered(1), "The value is 1."),
    "many numbers": (scattered(300), "to 1."),
    **{f"points in {dimension}D": (scattered(200, dimension), "to 1.") for dimension in (1, 2, 3)},
}


@pytest.mark.parametrize("name", CASES)
def test_every_layout_is_drawn_and_explained(name):
    pair, words = CASES[name]
    image = figures.field_image(picture(pair), name)
    assert words in image.caption
    assert image.png.startswith(b"\x89PNG")


def test_curve_does_not_bridge_separate_pieces():
    axes, _ = figures._draw(picture(field("interval", keep=lambda x: abs(x[0] - 0.5) > 0.25)))
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), [0, 0.25, np.nan, 0.75, 1])


def test_few_numbers_are_labelled():
    axes, _ = figures._draw(picture((Layout.scattered(2, None), np.array([1.5, -20.0]))))
    assert [text.get_text() for text in axes.texts] == ["1.5", "-20"]


def test_far_coordinates_are_shifted_by_a_stated_amount():
    points = np.array([[5e6, 0.0], [5e6 + 2, 0.0], [5e6, 1.0]])
    frame = Frame.around(points)
    assert frame.labels == ["x \N{MINUS SIGN} 5000000", "y"]
    np.testing.assert_array_equal(frame(points), [[0, 0], [2, 0], [0, 1]])


def test_only_signed_fields_diverge_from_zero():
    assert colours(np.array([-1.0, 4.0])).norm(0.0) == 0.5
    assert colours(np.array([-1e-12, 4.0])).norm(0.0) == pytest.approx(0, abs=1e-9)


def test_history_ends_with_the_confirming_estimate():
    axes = charts._history(result({}), "gradient_norm", "rmse", 3e-4, 1e-3)
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    np.testing.assert_allclose(lines["new samples"], [[0, 0.1], [1, 0.01], [2, 7e-4]])
    np.testing.assert_allclose(lines["the cycle's own samples"], [[1, 0.05], [2, 0.0025]])
    np.testing.assert_allclose(lines["tolerance"][:, 1], 1e-3)


def test_inset_resolves_the_error_of_a_settled_cost():
    run = result({}, cycles=[record(1) | {"cost_start": 100.0, "cost": 0.43}])
    axes = charts._history(run, "cost", "cost_error", run.cost_error, None)
    assert charts._magnify(axes, run)
    np.testing.assert_allclose(axes.child_axes[0].get_ylim(), [0.4321 - 0.011, 0.4321 + 0.011], atol=0.002)


def test_page_has_every_figure_and_fact(page):
    assert page.titles == [
        *("Control", "Gradient", "Mean of the state, part 0", "Mean of the state, part 1"),
        *("Variance of the state, part 0, summed over components", "Variance of the state, part 1"),
        *("A sample of k", "Gradient norm by cycle", "Cost by cycle", "Work by level", "Samples by level"),
    ]
    facts = {"Converged", "0.4321", "± 0.011 standard error", "0.0007", "0.0025", "0.765", "0.0679 (13.6%)"}
    assert facts <= set(page.texts)


def test_page_refers_to_nothing_outside(page):
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe", "object", "a"}
    assert not any(word in page.source for word in ("url(", "@import", "://", "href="))
    for image in page.images:
        assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")


def test_users_text_stays_text(tmp_path):
    text = '"><blink x="1">$\\nonsense{$ &amp; 温度'
    vectors = {"control": scattered(2), f"input {text}": field("interval")}
    run = stopped(vectors, notes=[text], message=text, problem={text: text}, versions={text: text})
    page = Page(run, tmp_path / text)
    assert "blink" not in {tag for tag, _ in page.tags}
    assert page.texts.count(text) == 7
    assert page.titles == ["Control", f"A sample of {text}"]


@pytest.mark.parametrize("cycles", [[], [record(1) | {"gradient_norm": 0.0, "rmse": math.nan}]])
def test_stopped_run(tmp_path, cycles):
    page = Page(stopped({"control": scattered(3)}, cycles=cycles), tmp_path)
    assert {"Not converged", "Stopped by SIGINT.", "not estimated"} <= set(page.texts)
    assert not any("nan" in text.split() for text in page.texts)
    assert len(page.images) == 1 + 2 * len(cycles)


def test_users_matplotlib_settings_are_ignored_and_kept(tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "text.latex.preamble": r"\nonsense"}):
        assert Page(stopped({"control": scattered(3)}), tmp_path).titles == ["Control"]
        assert matplotlib.rcParams["text.usetex"]


def test_needs_neither_dolfinx_nor_pyplot(tmp_path):
    stopped({"control": field("triangle")}).save(tmp_path)
    code = (
        "import sys; sys.modules.update({'dolfinx': None, 'matplotlib.pyplot': None, 'mpi4py': None});"
        "from fem_robust.report.page import write_report; write_report(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)


def test_bad_folders_are_named(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read the result .*absent"):
        write_report(tmp_path / "absent")
    stopped({"control": scattered(1)}).save(tmp_path)
    (tmp_path / "report.html").mkdir()  # Unlike a permission, this also stops the superuser.
    with pytest.raises(InputError, match=r"Cannot write .*report\.html"):
        write_report(tmp_path)
    assert not any(name.startswith(".partial") for name in os.listdir(tmp_path))
