"""The output folder that a run writes today, and those that the release wrote."""

import json
import math
import shutil
from pathlib import Path
from types import NoneType

import commands
import numpy as np
import pytest
from dolfinx import fem
from released_problems import COMMANDS, FIRST, RUNS, SECOND, Duck, Heir, cautious, nodes, problem

import fem_robust as fr

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = {name: FIXTURES / "format_1_runs" / name for name in (*RUNS, *COMMANDS)}
STORED["converged"] = FIXTURES / "format_1"
FUNCTIONS = ("control", "gradient", "state_mean", "state_variance")
ESTIMATES = ("cost", "cost_error", "gradient_norm", "gradient_error")

# The type of each released key. A list stands for the type of its items, and a dict for its keys.
NUMBER = int | float
CYCLE = {
    **{"cycle": int, "level": int, "smoother": str, "samples": [int]},
    **dict.fromkeys(("rmse", "cost_error", "cost_start", "gradient_norm_start"), NUMBER),
    **dict.fromkeys(("cost", "gradient_norm", "fine_solves", "seconds"), NUMBER),
}
SETTINGS = {
    **{"tol": NUMBER, "rtol": NUMBER | None, "adaptive": bool, "max_cycles": int, "ranks": int},
    **dict.fromkeys(("method", "smoother", "sampling", "cycle"), str),
}
SUMMARY = {
    **{"format": int, "converged": bool, "message": str, "seed": int, "notes": [str]},
    **dict.fromkeys((*ESTIMATES, "bias", "fine_solves", "seconds"), NUMBER),
    **{"threshold": NoneType, "gain": NoneType, "level_solves": [NUMBER], "samples": [int]},
    **{"settings": SETTINGS, "cycles": [CYCLE]},
    "problem": dict.fromkeys(("levels", "risk", "bounds"), str),
    "versions": dict.fromkeys(("fem-robust", "python", "numpy", "scipy"), str),
}


def assert_types(value, kind, place="result"):
    if isinstance(kind, dict):
        assert isinstance(value, dict), place
        for key in kind:
            assert_types(value[key], kind[key], f"{place}.{key}")
    elif isinstance(kind, list):
        assert isinstance(value, list), place
        for item in value:
            assert_types(item, kind[0], place)
    else:
        assert isinstance(value, kind), place


def assert_holds(value, stored):
    """`value` has all that was stored. Its dicts may have gained keys."""
    if isinstance(stored, dict):
        for key in stored:
            assert_holds(value[key], stored[key])
    elif isinstance(stored, list):
        for pair in zip(value, stored, strict=True):
            assert_holds(*pair)
    else:
        assert value == stored


def summary(folder):
    return json.loads((folder / "result.json").read_text(encoding="utf-8"))


def document(path):
    """The JSON document of an archive, with its arrays in place."""
    with np.load(path, allow_pickle=False) as arrays:
        text = arrays["json"].tobytes()
        return json.loads(text, object_hook=lambda item: arrays[item["$array"]] if "$array" in item else item)


def entries(function):
    return function.x.array if isinstance(function, fem.Function) else function


def assert_continues(folder, name):
    result, stored = fr.load(folder), summary(STORED[name])
    assert result.converged
    assert result.gradient_norm <= result.settings["tol"]
    assert_holds(result.cycles[: len(stored["cycles"])], stored["cycles"])
    assert [record["cycle"] for record in result.cycles] == list(range(1, len(result.cycles) + 1))
    assert_holds(result.problem, stored["problem"])
    if stored["cycles"]:
        assert result.cost < stored["cycles"][0]["cost_start"]
    return result


@pytest.mark.parametrize(
    ("make", "options", "differences"),
    [
        (Heir, {}, {}),
        (Heir, {"tol": 2e-3, "max_cycles": 1, "method": "finest"}, {}),
        (lambda: Heir(levels=1), {"rtol": 0.02}, {"bias": NoneType}),
        (
            cautious,
            {"tol": 3e-3, "gain": True},
            {
                "threshold": NUMBER,
                "gain": dict.fromkeys(("median_cost", "gain", "gain_error"), NUMBER),
                "problem": dict.fromkeys(("mesh", "state", "control", "input k"), str),
            },
        ),
    ],
)
def test_released_keys_keep_their_types(tmp_path, make, options, differences):
    result = fr.minimize(make(), out=tmp_path, progress=False, **options)
    assert result.cycles
    for values in (summary(tmp_path), {key: getattr(result, key) for key in SUMMARY}):
        assert_types(values, SUMMARY | differences)


def test_the_files_of_a_run(tmp_path):
    result = fr.minimize(problem(), 1e-3, out=tmp_path / "run", progress=False)
    result.save(folder=tmp_path / "saved")
    assert (tmp_path / "run" / "checkpoint.npz").is_file()
    for folder in (tmp_path / "run", tmp_path / "saved"):
        loaded = fr.load(folder=str(folder))
        assert (loaded.cost, loaded.cycles) == (result.cost, result.cycles)
        for name in FUNCTIONS:
            np.testing.assert_array_equal(entries(getattr(loaded, name)), entries(getattr(result, name)))
            file = "state.vtu" if name.startswith("state") else "control.vtu"
            assert f'Name="{name}"' in (folder / file).read_text()
        with np.load(folder / "control.npz") as control:
            points = result.control.function_space.tabulate_dof_coordinates()
            np.testing.assert_array_equal(control["values"], result.control.x.array)
            np.testing.assert_allclose(control["points"], points[:, :2], atol=1e-14)


@pytest.mark.parametrize(("make", "points"), [(Duck, np.arange(16)), (Heir, nodes(2))])
def test_the_control_of_an_adapter_is_saved_with_its_points_or_indices(tmp_path, make, points):
    fr.minimize(make(), 0.05, progress=False).save(tmp_path)
    with np.load(tmp_path / "control.npz") as control:
        np.testing.assert_array_equal(control["points"], points[:, None])


@pytest.mark.parametrize("name", STORED)
def test_a_stored_result_opens_whole_and_is_saved_again(name, tmp_path):
    stored = summary(STORED[name])
    del stored["format"]
    vectors = {item["name"]: item["values"] for item in document(STORED[name] / "functions.npz")["vectors"]}
    fr.load(STORED[name]).save(tmp_path)
    for result in (fr.load(STORED[name]), fr.load(tmp_path)):
        for key, value in stored.items():
            if key in ESTIMATES and value is None:
                assert math.isnan(getattr(result, key))
            else:
                assert_holds(getattr(result, key), value)
        assert isinstance(result.control, fem.Function if "mesh" in stored["problem"] else np.ndarray)
        for key in FUNCTIONS:
            np.testing.assert_array_equal(entries(getattr(result, key)), vectors.get(key))


@pytest.mark.parametrize(("name", "images"), [("transient", 9), ("unstarted", 1)])
def test_a_stored_run_is_reported(command, tmp_path, name, images):
    folder = shutil.copytree(STORED[name], tmp_path / name)
    assert command("report", folder).status == 0
    assert (folder / "report.html").read_text(encoding="utf-8").count("<img") >= images


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_resumes_from_its_control_and_converges(name, tmp_path):
    make, options, _ = RUNS[name]
    folder = shutil.copytree(STORED[name], tmp_path / name)
    options = options | {"out": folder, "resume": True, "initial": None, "progress": False}
    held = fr.minimize(make(), **options, max_cycles=len(summary(folder)["cycles"]))
    control = document(STORED[name] / "checkpoint.npz")["state"]["control"]
    np.testing.assert_array_equal(entries(held.control), control)

    shutil.copytree(STORED[name], folder, dirs_exist_ok=True)
    (folder / "report.html").touch()
    fr.minimize(make(), **options)
    result = assert_continues(folder, name)
    tolerance = result.settings["tol"]
    assert tolerance == summary(STORED[name])["settings"]["tol"]
    assert fr.evaluate(make(), result.control, tolerance / 2).gradient_norm < 3 * tolerance
    assert not (folder / "report.html").exists()
    if name == "adaptive":
        assert len(control) < len(result.control) == len(nodes(4))


def test_a_converged_run_resumes_to_a_tighter_tolerance(tmp_path):
    shutil.copytree(STORED["converged"], tmp_path, dirs_exist_ok=True)
    fr.minimize(problem(), 1e-4, out=tmp_path, resume=True, progress=False)
    assert assert_continues(tmp_path, "converged").settings["tol"] == 1e-4


def test_a_stored_run_of_an_example_resumes_with_the_file_that_made_it(command, tmp_path):
    folder = shutil.copytree(STORED["aquifer"], tmp_path / "runs" / "aquifer")
    file, arguments = Path(__file__).with_name("released_aquifer.py"), COMMANDS["aquifer"][0][1:]
    assert command("solve", str(file), *arguments, "--out", str(folder), "--resume").status == 0
    assert_continues(folder, "aquifer")


def test_a_run_with_the_old_default_tolerance_resumes_without_flags(tmp_path):
    folder = shutil.copytree(STORED["default"], tmp_path / "runs" / "released_problems")
    # The child must import the package that this process tests.
    package = str(Path(fr.__file__).parents[1])
    status, _, errors = commands.run(
        "solve", *COMMANDS["default"][0], "--resume", cwd=tmp_path, PYTHONPATH=package
    )
    assert status == 0, errors
    eigenvalue = 2 * np.pi**2
    optimum = (1 - FIRST**2 / (SECOND + 1e-3 * eigenvalue**2)) / 8
    # The mesh of 8 by 8 squares raises the cost by 5%.
    assert assert_continues(folder, "default").cost == pytest.approx(optimum, rel=0.12)
