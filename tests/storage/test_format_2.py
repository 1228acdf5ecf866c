"""Runs that were stored in format 2 open whole, and resume."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from format_2_problem import GAP, problem

import fem_robust as fr
from fem_robust.report.page import write_report

STORED = Path(__file__).parents[1] / "fixtures" / "format_2"


@pytest.mark.parametrize("name", ["converged", "stopped"])
def test_a_result_holds_all_that_was_stored(name):
    result, stored = fr.load(STORED / name), json.loads((STORED / name / "result.json").read_text("utf-8"))
    assert stored["format"] == 2
    assert {key: getattr(result, key) for key in stored} == stored
    with np.load(STORED / name / "control.npz") as arrays:
        source = result.control["source"]
        order = source.function_space.tabulate_dof_coordinates()[:, 0].argsort()
        assert source.x.array[order] == pytest.approx(
            arrays["source"][arrays["source.points"][:, 0].argsort()]
        )
        assert np.ravel(result.control["power"]) == pytest.approx(arrays["power"].ravel())
    assert result.state_variance.x.array.max() > 0


def test_a_checkpoint_alone_gives_its_control_and_a_report(tmp_path):
    folder = shutil.copytree(STORED / "killed", tmp_path / "run")
    killed, stopped = fr.load(folder), fr.load(STORED / "stopped")
    assert (killed.converged, killed.cycles) == (False, stopped.cycles)
    assert np.array_equal(killed.control["source"].x.array, stopped.control["source"].x.array)
    assert "<img" in write_report(folder).read_text("utf-8")


def test_a_stopped_run_resumes_to_the_stored_optimum(tmp_path):
    folder, best = shutil.copytree(STORED / "stopped", tmp_path / "run"), fr.load(STORED / "converged")
    result = fr.minimize(problem(), gap=GAP, out=folder, resume=True, progress=False)
    assert result.converged
    assert result.cycles[0] == fr.load(STORED / "stopped").cycles[0]
    assert result.cost == pytest.approx(best.cost, abs=2 * GAP * best.cost + 4 * best.cost_error)
    assert result.constraints["heat"]["satisfied"]
