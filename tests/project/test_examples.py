"""The examples on Gmsh meshes, with two levels and loose tolerances."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import fem_robust as fr


def example(name, **parameters):
    file = runpy.run_path(str(Path(__file__).parents[2] / "forms" / f"{name}.py"))
    return file["problem"](levels=2, **parameters)


def solve(problem, rtol):
    result = fr.minimize(problem, rtol=rtol, gain=True, progress=False, max_seconds=120)
    assert result.converged
    assert result.gain["gain"] > 3 * result.gain["gain_error"]
    return result


def pump(**parameters):
    result = fr.minimize(example("aquifer", max_rate=33.0, **parameters), progress=False)
    assert result.converged
    return result


@pytest.fixture(scope="module")
def pumping():
    return pump()


def test_aquifer_runs_the_nearest_well_at_its_limit(pumping):
    west, north, east, south = pumping.control.x.array
    assert north == 33.0
    assert 0 < west < east < south <= 33.0


def test_aquifer_cvar_control_has_the_thinner_tail_on_new_samples(pumping):
    problem = example("aquifer", max_rate=33.0, risk="cvar")
    cautious = solve(problem, 5e-3)
    for_cvar, for_mean = (fr.evaluate(problem, result.control) for result in (cautious, pumping))
    assert for_mean.cost - for_cvar.cost > 5 * np.hypot(for_cvar.cost_error, for_mean.cost_error)
    assert for_cvar.quantiles[0.99] < for_mean.quantiles[0.99]
    assert for_cvar.quantiles[0.5] > for_mean.quantiles[0.5]


@pytest.mark.parametrize(("risk", "sign"), [("mean-variance", 1), ("state-variance", -1)])
def test_aquifer_pumps_more_for_a_steady_cost_and_less_for_a_steady_drawdown(pumping, risk, sign):
    result = pump(risk=risk)
    assert sign * (result.control.x.array.sum() - pumping.control.x.array.sum()) > 0.5


def test_aquifer_lists_its_risk_measures():
    with pytest.raises(fr.InputError, match="mean, mean-variance, state-variance, cvar, not 'worst'"):
        example("aquifer", risk="worst")


def test_heater_warms_the_face_within_its_limits():
    result = solve(example("heater", max_flux=11.0), 1e-2)
    flux = result.control.x.array
    assert flux.min() >= 0
    assert flux.max() == 11.0
    height = result.state_mean.function_space.tabulate_dof_coordinates()[:, 2]
    assert 50 < result.state_mean.x.array[np.isclose(height, 0.04)].mean() < 60


def test_bracket_lowers_the_seat():
    result = solve(example("bracket"), 1e-2)
    x, y, _ = result.state_mean.function_space.tabulate_dof_coordinates().T
    seat = result.state_mean.x.array.reshape(-1, 2)[(x >= 60) & np.isclose(y, 30)]
    assert seat.mean(axis=0) == pytest.approx([0, -0.5], abs=0.07)


@pytest.mark.thorough
def test_the_girder_fails_at_its_permitted_rate_by_a_high_load_on_weak_steel():
    problem = example("girder")
    result = fr.minimize(problem, progress=False)
    assert result.converged
    assert 1 - fr.probability(problem, result, "yield", rtol=0.05).value == pytest.approx(1e-4, rel=0.25)
    failure = result.failures["yield"]
    assert failure["inputs"]["load"] > 30 * 1.3
    assert failure["inputs"]["strength"] < 355
    assert failure["shares"]["load"] > 0.5 > 10 * failure["shares"]["modulus"]
