"""The images of fields, and the charts."""

import numpy as np
import pytest
from plain_results import field, picture, record, result, scattered

from fem_robust.meshing.layout import Layout
from fem_robust.report import charts, field_images, line_plots
from fem_robust.report.canvas import colour_scale
from fem_robust.report.frames import Frame

pytestmark = pytest.mark.filterwarnings("error")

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
    image = field_images.field_image(picture(pair), name)
    assert words in image.caption
    assert image.png.startswith(b"\x89PNG")


def test_curve_does_not_bridge_separate_pieces():
    pieces = picture(field("interval", keep=lambda x: abs(x[0] - 0.5) > 0.25))
    axes = line_plots.curves(pieces, Frame.around(pieces.layout.points))
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), [0, 0.25, np.nan, 0.75, 1])


def test_a_few_numbers_go_into_a_table():
    (table,) = field_images.field_figures(
        Layout.point_cloud(2, None), np.array([1.5, -20.0]), "Rates", "rate"
    )
    assert table.rows == [["0", "1.5"], ["1", "-20"]]


def test_far_coordinates_are_shifted_by_a_stated_amount():
    points = np.array([[5e6, 0.0], [5e6 + 2, 0.0], [5e6, 1.0]])
    frame = Frame.around(points)
    assert frame.labels == ["x \N{MINUS SIGN} 5000000", "y"]
    np.testing.assert_array_equal(frame(points), [[0, 0], [2, 0], [0, 1]])


def test_only_signed_fields_diverge_from_zero():
    assert colour_scale(np.array([-1.0, 4.0])).norm(0.0) == 0.5
    assert colour_scale(np.array([-1e-12, 4.0])).norm(0.0) == pytest.approx(0, abs=1e-9)


def test_history_ends_with_the_confirming_estimate():
    axes = charts.plot_history(charts.History.of_gradient(result({})))
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    np.testing.assert_allclose(lines["new samples"], [[0, 0.1], [1, 0.01], [2, 7e-4]])
    np.testing.assert_allclose(lines["the cycle's own samples"], [[1, 0.05], [2, 0.0025]])
    np.testing.assert_allclose(lines["tolerance"][:, 1], 1e-3)


def test_inset_resolves_the_error_of_a_settled_cost():
    run = result({}, cycles=[record(1) | {"cost_start": 100.0, "cost": 0.43}])
    history = charts.History.of_cost(run)
    axes = charts.plot_history(history)
    assert charts.add_inset(axes, history)
    np.testing.assert_allclose(axes.child_axes[0].get_ylim(), [0.4321 - 0.011, 0.4321 + 0.011], atol=0.002)
