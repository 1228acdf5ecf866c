"""Several controls, schedules and stages in results, their files and the report."""

import dataclasses
import html
import re
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import zoo

import fem_robust as fr

ODD = '../a "<b>" & c'
OPTIONS = {"rtol": 0.1, "progress": False}


def renamed(level):
    model = zoo.schedules(level)
    return dataclasses.replace(
        model, control=dict(zip(["source", ODD, "file"], model.control.values(), strict=True))
    )


def problem(levels=2):
    return fr.Problem(
        renamed, zoo.line(levels), fr.MeanVariance(1.0), bounds={ODD: (None, [0.1, 9, 9][: levels + 1])}
    )


def numbers(controls):
    return np.concatenate(
        [*(f.x.array for f in controls["source"]), controls[ODD], controls["file"]], axis=None
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return fr.minimize(problem(), out=folder, **OPTIONS), folder


def test_a_loaded_result_mirrors_the_model_and_can_be_evaluated(run):
    result, loaded = run[0], fr.load(run[1])
    assert result.converged
    assert list(loaded.control) == list(loaded.gradient) == ["source", ODD, "file"]
    assert (len(loaded.control["source"]), loaded.control[ODD][0], loaded.control["file"].shape) == (
        12,
        0.1,
        (),
    )
    np.testing.assert_array_equal(numbers(loaded.control), numbers(result.control))
    np.testing.assert_array_equal(numbers(loaded.gradient), numbers(result.gradient))
    np.testing.assert_array_equal(loaded.state_mean.x.array, result.state_mean.x.array)
    assert fr.evaluate(problem(), loaded.control).cost == fr.evaluate(problem(), result.control).cost


def test_numpy_gets_each_control_under_its_name(run):
    result, folder = run
    with np.load(folder / "control.npz") as arrays:
        np.testing.assert_array_equal(arrays["source"], [f.x.array for f in result.control["source"]])
        assert arrays["source.points"].shape == (17, 1)
        assert arrays["source.times"] == pytest.approx(np.arange(13) / 24)
        assert arrays["file"] == result.control["file"]


def test_paraview_gets_a_time_series_curves_and_the_stage(run):
    result, folder = run
    frames = ElementTree.parse(folder / "control-source.pvd").findall("Collection/DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == pytest.approx(np.arange(12) / 24)
    shown = meshio.read(folder / frames[5].get("file")).point_data
    assert sorted(shown["source"]) == sorted(result.control["source"][5].x.array)
    assert sorted(shown["source_gradient"]) == sorted(result.gradient["source"][5].x.array)
    (curves,) = folder.glob("control-*.curves.csv")
    table = np.loadtxt(curves, delimiter=",", skiprows=1)
    np.testing.assert_allclose(table.T[1:], [np.arange(1, 4) / 6, result.control[ODD], result.gradient[ODD]])
    states = meshio.read(folder / "state.vtu").point_data
    assert set(states) == {
        f"{name}_{moment}{error}"
        for name in ("state", "stage_0")
        for moment in ("mean", "variance")
        for error in ("", "_error")
    }
    assert states["stage_0_mean"] == pytest.approx(float(result.control["file"]))


def test_the_report_shows_each_control_and_stage_under_its_name(run):
    cell = ElementTree.fromstring(run[0]._repr_html_().replace(" sandbox ", " "))
    titles = {html.unescape(title) for title in re.findall("<h3>([^<]*)</h3>", cell.get("srcdoc"))}
    assert titles >= {"Control source", "Control source, from t = 0 to 0.04167", f"Control {ODD}"}
    assert titles >= {"Mean of the stage stage_0", "Variance of the stage stage_0"}
    assert "Gradient by file, not projected onto the bounds" in titles


def test_a_resumed_run_ends_where_a_whole_one_does(tmp_path):
    tight = {"gap": 1e-6, "progress": False}
    assert len(fr.minimize(problem(1), out=tmp_path, max_cycles=1, **tight).cycles) == 1
    resumed = fr.minimize(problem(1), out=tmp_path, resume=True, max_cycles=2, **tight)
    whole = fr.minimize(problem(1), max_cycles=2, **tight)
    assert len(resumed.cycles) == 2
    np.testing.assert_allclose(numbers(resumed.control), numbers(whole.control), rtol=1e-9)
    with pytest.raises(fr.InputError, match="control file was constant"):
        fr.minimize(zoo.problem("schedules"), out=tmp_path, resume=True, **tight)


@pytest.mark.parallel(2)
def test_ranks_agree_on_structured_controls():
    parallel, serial = (
        fr.minimize(problem(1), comm=comm, **OPTIONS) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    np.testing.assert_allclose(numbers(parallel.control), numbers(serial.control), rtol=1e-6, atol=1e-12)
