"""The examples of schedules, stages and constraints, on their coarsest meshes."""

import numpy as np
import pytest

import fem_robust as fr
from fem_robust.cli.problem_files import ProblemFile


def solve(name):
    result = fr.minimize(ProblemFile(name).problem({"levels": 1}), progress=False)
    assert result.converged
    return result


def test_the_hotplate_heats_hardest_on_the_ramp_and_then_covers_its_losses():
    result = solve("hotplate")
    power = np.array(result.control["power"])
    assert power.shape == (20, 4)
    assert power.max() == 60
    assert power.sum(axis=1).argmax() in (6, 7)
    # The film takes 20 W/(m^2 K) from 0.08 m^2, at a mean of about 60 K.
    assert power[11:17].sum(axis=1) == pytest.approx(20 * 0.08 * 60, rel=0.05)


def test_the_wells_in_the_path_of_the_plume_pump_most():
    result = solve("plume")
    south, middle, north = result.control["rates"]
    assert 0 < north < min(south, middle) / 2
    assert result.cost < 0.25  # Without pumping all escapes, at a cost of 1.


def test_the_cantilever_starts_on_its_volume_limit_and_wants_material_at_the_clamps_corners():
    start = fr.evaluate(ProblemFile("cantilever").problem({"levels": 1}), 0.3)
    assert start.constraints["volume"]["value"] == pytest.approx(0.3)
    x, y, _ = start.gradient.function_space.tabulate_dof_coordinates().T
    at_clamp = x < 0.1
    assert abs(y[at_clamp][start.gradient.x.array[at_clamp].argmin()] - 0.5) > 0.35


def test_a_board_that_is_cooled_more_is_safe_more_often():
    problem = ProblemFile("cooling").problem({"levels": 1})
    little, much = (fr.evaluate(problem, film).constraints["peak"] for film in (0.0, 200.0))
    assert little["value"] < 0.05 < 0.95 < much["value"]
