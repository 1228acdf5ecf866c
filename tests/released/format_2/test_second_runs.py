"""The keys that results gained, and the runs that the second release stored."""

import math
import shutil
from types import NoneType

import numpy as np
import pytest
from released_problems import LOGNORMAL, Heir
from scipy.optimize import brentq
from second_answers import (
    OPTIMUM,
    best_for,
    best_with_mean,
    best_with_price,
    distance,
    tail_mean,
    values,
)
from second_problems import BUDGET, CHANCE, PEAK, PRICE, RUNS, TAIL, Budgeted
from test_released_runs import (
    ESTIMATES,
    FIXTURES,
    FUNCTIONS,
    NUMBER,
    assert_holds,
    assert_types,
    document,
    entries,
    summary,
)

import fem_robust as fr

STORED = {
    f"{name}_{cycles}": FIXTURES / "format_2_runs" / f"{name}_{cycles}"
    for name, (_, _, stops) in RUNS.items()
    for cycles in stops
}
CONSTRAINT = {
    **dict.fromkeys(("value", "error", "multiplier", "upper"), NUMBER),
    **dict.fromkeys(("lower", "probability", "risk"), NoneType),
    "satisfied": bool,
}
SUMMARY = {
    **{"gap": NUMBER, "cost_bias": NUMBER, "constraints": {"budget": CONSTRAINT}},
    "settings": {**dict.fromkeys(("gap", "tol", "rtol"), NUMBER), "ranks_per_solve": int},
    "cycles": [{"gap": NUMBER, "constraints": {"budget": CONSTRAINT}}],
}
# Each run's optimum, and how near to it a converged control must be. A budget acts as a higher price.
OPTIMA = {
    "default": (OPTIMUM, 0.02),
    "tight": (OPTIMUM, 1e-3),
    "paper": (OPTIMUM, 6e-3),
    "adaptive": (OPTIMUM[-1] * np.arange(1, 65) / 64, 0.02),
    "cvar": (best_for(lambda costs: tail_mean(costs, TAIL)), 0.02),
    "chance": (np.minimum(OPTIMUM, PEAK / LOGNORMAL.ppf(CHANCE)), 0.05),
    "sparse": (best_with_price(PRICE), 0.02),
    "budget": (best_with_mean(BUDGET)[0], 0.02),
    "frugal": (
        best_with_price(brentq(lambda price: best_with_price(price).mean() - BUDGET / 2, PRICE, 1)),
        0.02,
    ),
}


def contents(folder):
    """The summary and the vectors that a folder holds, read as docs/formats.md describes them."""
    if (folder / "result.json").exists():
        figures, archive = summary(folder), document(folder / "functions.npz")
    else:
        archive = document(folder / "checkpoint.npz")["result"]
        figures = archive["summary"]
    return figures, {item["name"]: item["values"] for item in archive["vectors"]}


def test_new_keys_keep_their_types(tmp_path):
    result = fr.minimize(Budgeted(), out=tmp_path, progress=False)
    assert result.cycles
    for figures in (summary(tmp_path), {key: getattr(result, key) for key in SUMMARY}):
        assert_types(figures, SUMMARY)
    outcome = fr.evaluate(Budgeted(), result.control)
    assert_types([outcome.constraints["budget"]], [CONSTRAINT])
    assert set(outcome.notes) <= set(result.notes)
    assert fr.minimize(Heir(levels=1), progress=False).cost_bias is None


def test_the_checkpoint_of_a_killed_run_opens_as_a_result(tmp_path):
    stopped = fr.minimize(Budgeted(), gap=1e-12, max_cycles=1, out=tmp_path / "run", progress=False)
    shutil.copy(tmp_path / "run" / "checkpoint.npz", tmp_path)
    killed = fr.load(tmp_path)
    assert (killed.converged, killed.cycles) == (False, stopped.cycles)
    np.testing.assert_array_equal(killed.control, stopped.control)


@pytest.mark.parametrize("name", STORED)
def test_a_stored_run_opens_whole_and_is_saved_again(name, tmp_path):
    stored, vectors = contents(STORED[name])
    assert stored.pop("format") == 2
    fr.load(STORED[name]).save(tmp_path)
    for result in (fr.load(STORED[name]), fr.load(tmp_path)):
        for key, value in stored.items():
            if key in (*ESTIMATES, "gap") and value is None:
                assert math.isnan(getattr(result, key))
            elif key == "constraints" and stored["cost"] is None:
                assert all(math.isnan(result.constraints[name]["value"]) for name in value)
            else:
                assert_holds(getattr(result, key), value)
        for key in FUNCTIONS:
            np.testing.assert_array_equal(entries(getattr(result, key)), vectors.get(key))


@pytest.mark.parametrize("name", ["chance_1", "budget_0"])
def test_a_stored_run_is_reported(command, tmp_path, name):
    folder = shutil.copytree(STORED[name], tmp_path / name)
    assert command("report", folder).status == 0
    assert "<img" in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", STORED)
def test_a_stored_run_resumes_and_converges(name, tmp_path):
    kind, stored = name.partition("_")[0], contents(STORED[name])[0]
    (make, options, _), (best, margin) = RUNS[kind], OPTIMA[kind]
    shutil.copytree(STORED[name], tmp_path, dirs_exist_ok=True)
    fr.minimize(make(), out=tmp_path, resume=True, progress=False, **options)

    result = fr.load(tmp_path)
    assert result.converged, result.message
    assert distance(result.control, best) < margin
    assert not values(result.control)[best == 0][:-1].any()
    assert all(entry["satisfied"] for entry in result.constraints.values())
    assert_holds(result.cycles[: len(stored["cycles"])], stored["cycles"])
    assert [record["cycle"] for record in result.cycles] == list(range(1, len(result.cycles) + 1))
    assert_holds(result.problem, stored["problem"])


@pytest.mark.parametrize("name", ["default_0", "default_1", "sparse_1", "frugal_1"])
def test_a_stored_run_goes_on_from_its_own_control(name, tmp_path):
    (make, options, _), stored = RUNS[name.partition("_")[0]], fr.load(STORED[name])
    shutil.copytree(STORED[name], tmp_path, dirs_exist_ok=True)
    options = options | {"out": tmp_path, "resume": True, "initial": 5.0, "progress": False}
    held = fr.minimize(make(), max_cycles=len(stored.cycles), **options)
    np.testing.assert_array_equal(values(held.control), values(stored.control))


def test_a_stored_run_refuses_a_problem_without_its_constraint(tmp_path):
    shutil.copytree(STORED["budget_1"], tmp_path, dirs_exist_ok=True)
    with pytest.raises(fr.InputError):
        fr.minimize(Heir(), out=tmp_path, resume=True, progress=False)
