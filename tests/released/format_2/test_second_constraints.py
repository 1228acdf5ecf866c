"""Constraints of each kind, maxima and L1 terms in UFL."""

import numpy as np
import pytest
from released_problems import FIRST, LOGNORMAL
from second_answers import FACTORS, OPTIMUM, X, best_with_mean, best_with_price, distance, tail_mean, values
from second_problems import PRICE, ramp
from ufl import dx

import fem_robust as fr


def solve(constraint, **options):
    """The optimal control under one constraint, and what the result says of that."""
    result = fr.minimize(ramp(lambda y, u: {"limit": constraint(y, u)}), progress=False, **options)
    assert result.converged, result.message
    assert result.constraints["limit"]["satisfied"] is True
    return values(result.control), result.constraints["limit"]


@pytest.mark.parametrize(
    ("lower", "upper", "mean", "sign"),
    [(None, 0.3, 0.3, 1), (0.6, None, 0.6, -1), (0.6, 0.6, 0.6, 1), (0.1, 0.9, OPTIMUM.mean(), 0)],
    ids=["upper", "lower", "equality", "inactive"],
)
def test_limits_on_the_control(lower, upper, mean, sign):
    control, entry = solve(lambda y, u: fr.Constraint(u * dx, lower, upper))
    best, saving = best_with_mean(mean)
    assert distance(control, best) < 0.02
    assert control.mean() == pytest.approx(mean, rel=1e-4 if sign else 0.03)
    assert entry["value"] == pytest.approx(control.mean())
    assert entry["multiplier"] == pytest.approx(sign * saving, abs=0.02)
    given = {"lower": lower, "upper": upper, "probability": None, "risk": None, "error": 0}
    assert entry.items() >= given.items()


@pytest.mark.parametrize(
    ("options", "factor", "value"),
    [
        ({}, FIRST, 0.3),
        ({"risk": fr.CVaR(0.8)}, tail_mean(FACTORS, 0.8), 0.3),
        ({"probability": 0.9}, LOGNORMAL.ppf(0.9), 0.9),
    ],
    ids=["mean", "risk", "chance"],
)
def test_limits_on_the_state(options, factor, value):
    control, entry = solve(lambda y, u: fr.Constraint(y * dx, upper=0.3, **options))
    best, saving = best_with_mean(0.3 / factor)
    assert distance(control, best) < 0.03
    assert factor * control.mean() == pytest.approx(0.3, rel=0.08 if "probability" in options else 0.03)
    assert entry["value"] == pytest.approx(value, abs=0.05 * value)
    assert entry["multiplier"] > 0
    if "probability" not in options:
        assert entry["multiplier"] == pytest.approx(saving / factor, rel=0.4)
    assert entry["probability"] == options.get("probability")
    assert isinstance(entry["risk"], str) == ("risk" in options)


def test_a_limit_on_the_peak_of_the_control():
    control, entry = solve(lambda y, u: fr.Constraint(fr.maximum(u), upper=0.5), gap=1e-2)
    assert entry["value"] == pytest.approx(control.max())
    assert 0.475 < control.max() < 0.5001
    assert distance(control, np.minimum(OPTIMUM, 0.5)) < 0.04


def test_evaluate_judges_constraints_without_smoothing():
    def constraints(y, u):
        return {
            "left": fr.Constraint(fr.maximum(u, region=lambda x: x[0] < 0.5), upper=0.4),
            "least": fr.Constraint(-fr.maximum(-u), lower=0.0),
            "band": fr.Constraint(fr.maximum(y), 0.8, 1.2, probability=0.9),
        }

    entries = fr.evaluate(ramp(constraints), lambda x: x[0] + 1 / 32).constraints
    verdicts = {name: entry["satisfied"] for name, entry in entries.items()}
    assert verdicts == {"left": False, "least": True, "band": False}
    assert [entries[name]["value"] for name in ("left", "least")] == pytest.approx([0.5, 1 / 16])
    assert entries["band"]["value"] == pytest.approx(LOGNORMAL.cdf(1.2) - LOGNORMAL.cdf(0.8), abs=0.08)


def test_constraints_that_cannot_all_hold_end_the_run():
    def constraints(y, u):
        return {"little": fr.Constraint(u * dx, upper=0.2), "much": fr.Constraint(u * dx, lower=0.6)}

    result = fr.minimize(ramp(constraints), progress=False)
    assert not result.converged
    assert not all(entry["satisfied"] for entry in result.constraints.values())


def test_an_l1_term_gives_true_zeros():
    result = fr.minimize(ramp(price=PRICE), initial=-1.0, progress=False)
    assert result.converged
    assert distance(result.control, best_with_price(PRICE)) < 0.02
    assert not values(result.control)[X < 0.3].any()
