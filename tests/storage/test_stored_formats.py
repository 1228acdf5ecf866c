"""Runs that were stored in format 2 or later open whole, and resume."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tag_zero_problem
from in_groups import shareable
from stored_problem import GAP, problem

import fem_robust as fr
from fem_robust.report.page import write_report
from fem_robust.storage.files import FORMAT


@pytest.fixture(params=range(2, FORMAT + 1))
def runs(request):
    return Path(__file__).parents[1] / "fixtures" / f"format_{request.param}"


@pytest.mark.parametrize("name", ["converged", "stopped"])
def test_a_result_holds_all_that_was_stored(runs, name):
    result, stored = fr.load(runs / name), json.loads((runs / name / "result.json").read_text("utf-8"))
    assert runs.name == f"format_{stored['format']}"
    assert {key: getattr(result, key) for key in stored} == stored
    with np.load(runs / name / "control.npz") as arrays:
        source = result.control["source"]
        order = source.function_space.tabulate_dof_coordinates()[:, 0].argsort()
        assert source.x.array[order] == pytest.approx(
            arrays["source"][arrays["source.points"][:, 0].argsort()]
        )
        assert np.ravel(result.control["power"]) == pytest.approx(arrays["power"].ravel())
    assert result.state_variance.x.array.max() > 0


@pytest.mark.parametrize("name", ["converged", "stopped", "killed"])
def test_each_constraint_has_a_verdict(runs, name):
    entry = fr.load(runs / name).constraints["heat"]
    assert (entry["verdict"] == "holds") == entry["satisfied"]
    assert entry["verdict"] == "undecided" or np.isfinite(entry["value"])


def test_a_checkpoint_alone_gives_its_control_and_a_report(runs, tmp_path):
    folder = shutil.copytree(runs / "killed", tmp_path / "run")
    killed, stopped = fr.load(folder), fr.load(runs / "stopped")
    assert (killed.converged, killed.cycles) == (False, stopped.cycles)
    assert np.array_equal(killed.control["source"].x.array, stopped.control["source"].x.array)
    assert "<img" in write_report(folder).read_text("utf-8")


def test_a_stopped_run_resumes_to_the_stored_optimum(runs, tmp_path):
    folder, best = shutil.copytree(runs / "stopped", tmp_path / "run"), fr.load(runs / "converged")
    result = fr.minimize(problem(), gap=GAP, out=folder, resume=True, progress=False)
    assert result.converged
    assert result.cycles[0] == fr.load(runs / "stopped").cycles[0]
    assert result.cost == pytest.approx(best.cost, abs=2 * GAP * best.cost + 4 * best.cost_error)
    assert result.constraints["heat"]["satisfied"]


def test_a_run_resumes_on_a_mesh_whose_tag_zero_has_become_a_region(tmp_path):
    folder = shutil.copytree(tag_zero_problem.FOLDER, tmp_path / "run")
    result = fr.minimize(tag_zero_problem.problem(), out=folder, resume=True, progress=False)
    assert result.problem["mesh"] != fr.load(tag_zero_problem.FOLDER).problem["mesh"]
    assert result.control.x.array == pytest.approx(1.0)


def test_a_run_with_array_files_opens_and_resumes(tmp_path):
    """Two ranks in a group wrote its one cycle, with `MAX_GATHERED_ENTRIES = 100`."""
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "format_3_parallel", tmp_path / "run")
    stored = fr.load(folder)
    with np.load(folder / "control.npz") as arrays:
        assert np.array_equal(stored.control.x.array, arrays["values"])
    result = fr.minimize(shareable("source", 3), gap=0.01, out=folder, resume=True, progress=False)
    assert result.converged
    assert result.cycles[0] == stored.cycles[0]
