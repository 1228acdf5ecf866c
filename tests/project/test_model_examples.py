"""The examples of a schedule and of a stage, on their coarsest meshes."""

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
