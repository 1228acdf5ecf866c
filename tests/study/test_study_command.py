"""`fem-robust study`, its report, and its files as VTK reads them."""

import json

import numpy as np
import pytest
import studied
import zoo
from commands import SUPPORT, run
from studied import LAW
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import fem_robust as fr
from fem_robust.report.page import write_report


def read_vtu(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    parts = reader.GetOutput().GetPointData(), reader.GetOutput().GetCellData()
    return {
        p.GetArrayName(i): vtk_to_numpy(p.GetArray(i)) for p in parts for i in range(p.GetNumberOfArrays())
    }


def test_the_command_studies_a_runs_control_on_two_ranks(tmp_path):
    file = SUPPORT / "studied.py"
    assert run("solve", file, "--out", "run", "--gap", 0.05, cwd=tmp_path)[0] == 0
    assert (
        run("study", file, "--from", "run", "--out", "study", "--samples", 200, ranks=2, cwd=tmp_path)[0] == 0
    )
    folder, scale = tmp_path / "study", fr.load(tmp_path / "run").control / 8
    assert fr.load(folder).outputs["peak"]["mean"] == pytest.approx(scale * LAW.mean(), rel=0.03)
    figures = json.loads((folder / "study.json").read_text())
    chance = figures["probabilities"]["peak"]
    assert abs(chance["value"] - LAW.cdf(1.5 / scale)) < 3 * chance["error"]
    assert figures["sensitivities"]["cost"]["k"]["total"] == pytest.approx(1)
    samples = np.genfromtxt(folder / "samples.csv", delimiter=",", names=True)
    worst = figures["worst"]["peak"][0]
    assert worst == samples["valuepeak"].argmax()
    state = read_vtu(folder / "worst" / f"realization-{worst}.vtu")["state"]
    assert state.max() == pytest.approx(scale / samples["inputk"][worst])
    page = (folder / "report.html").read_text()
    for text in (
        "From 200 samples",
        "Worst cases for peak",
        "Mean of slope",
        "Shares of the variance of cost",
    ):
        assert text in page


def test_histories_open_as_time_series(tmp_path):
    problem = zoo.problem("weather")
    found = fr.evaluate(problem, rtol=0.2, out=tmp_path / "mean")
    frames = sorted((tmp_path / "mean" / "outputs.pieces").iterdir())
    assert len(frames) == len(found.outputs["flux"]["times"])
    assert 'timestep="2.0"' in (tmp_path / "mean" / "outputs.pvd").read_text()
    for frame, mean in zip(frames, found.outputs["flux"]["mean"], strict=True):
        assert np.sort(read_vtu(frame)["flux.mean"]) == pytest.approx(np.sort(mean.x.array))
    loaded = fr.load(tmp_path / "mean").outputs["total"]
    assert all(np.array_equal(loaded[key], values) for key, values in found.outputs["total"].items())
    assert "total over time" in write_report(tmp_path / "mean").read_text()

    draws = fr.sample(problem, None, 5)
    for _ in range(2):
        draws.save(tmp_path / "one", [-1])
    last, fields = read_vtu(tmp_path / "one" / "realization-4.pieces" / "0006.vtu"), draws.realization(4)
    assert np.sort(last["state"]) == pytest.approx(np.sort(fields["state"][-1].x.array))
    assert np.sort(last["k"]) == pytest.approx(np.sort(fields["k"].x.array))
    with pytest.raises(fr.InputError, match="holds another realization 4"):
        fr.sample(problem, None, 5, seed=1).save(tmp_path / "one", [4])


@pytest.mark.filterwarnings("error")
def test_an_outputs_name_stays_text(tmp_path):
    names = ['../"><blink>$\\x{$', "温度"]

    def outputs(level, y, q):
        return {names[0]: y * studied.dx, names[1]: y}

    problem = studied.tank(lambda level: level.random("q", LAW), (3,), outputs=outputs)
    fr.evaluate(problem, out=tmp_path)
    assert set(names) < set(fr.load(tmp_path).outputs)
    assert "<blink>" not in write_report(tmp_path).read_text()
