"""Constraints whose slopes or densities vanish, and bands on a peak."""

import numpy as np
import pytest
import rod
import scipy.optimize
from formula import Formula
from scipy.stats import lognorm, norm
from ufl import dx

import fem_robust as fr


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_lower_limit_on_a_square_is_met_from_zero(unit):
    weights = np.array([1.0, 2.0])
    size = {"size": fr.Constraint(lambda u: (u @ u, 2 * u), lower=4 * unit**2)}
    problem = Formula(lambda u, w: (weights @ u**2, 2 * weights * u), [0, 0], constraints=size)
    result = fr.minimize(problem, progress=False)
    assert result.converged
    assert result.cost == pytest.approx(4 * unit**2, rel=2e-3)


@pytest.mark.parametrize(("count", "probability", "failing"), [(10, 0.8, 2), (10, 0.9, 1), (100, 0.905, 9)])
def test_a_chance_on_scenarios_is_decided_by_an_order_statistic(count, probability, failing):
    rows = np.sort(np.random.default_rng(1).normal(size=count))[::-1, None]

    def load(u, w):
        return np.exp(0.2 * w[:, 0]) * u[0], np.exp(0.2 * w)

    safe = {"safe": fr.Constraint(load, upper=1, probability=probability)}
    table = rows, np.full(count, 1 / count)
    problem = Formula(lambda u, w: ((u[0] - 3) ** 2, 2 * (u - 3)), [0], 1, table=table, constraints=safe)
    result = fr.minimize(problem, progress=False)
    best = np.exp(-0.2 * rows[failing, 0])
    assert result.converged
    assert result.control[0] == pytest.approx(best, rel=1e-3)
    continuous = 2 * (3 - best) * 0.2 * best / norm.pdf(norm.ppf(probability))
    assert continuous / 5 < result.constraints["safe"]["multiplier"] < 5 * continuous


def test_both_sides_of_a_conflict_are_named():
    def load(u, w):
        return np.exp(0.2 * w[:, 0]) * u[0], np.exp(0.2 * w)

    both = {"mean": fr.Constraint(load, upper=0.5), "low": fr.Constraint(load, lower=0.8, probability=0.9)}
    result = fr.minimize(Formula(lambda u, w: (u @ u, 2 * u), [0], 1, constraints=both), progress=False)
    assert "'mean', 'low' cannot all hold" in result.message


def test_a_narrow_band_on_a_peak_holds_though_smoothing_and_coarse_meshes_lower_it():
    def arguments(p):
        band = fr.Constraint(fr.maximum(p.y), 0.55, 0.7, probability=0.9)
        return {"penalty": 1e-3 * p.u**2 * dx, "constraints": {"band": band}}

    problem = rod.problem(arguments, lognorm(0.06), levels=2)
    result = fr.minimize(problem, gap=1e-2, progress=False)
    assert result.converged
    # The state is inversely proportional to the conductivity.
    certain = fr.evaluate(rod.problem(arguments, None, levels=2), result.control).state_mean.x.array.max()
    probability = np.diff(lognorm(0.06).cdf([certain / 0.7, certain / 0.55]))[0]
    assert probability == pytest.approx(0.9, abs=3 * result.constraints["band"]["error"] + 1e-3)


def test_a_mean_peak_that_is_flat_over_a_region_converges():
    def arguments(p):
        return {
            "penalty": 1e-5 * p.u**2 * dx,
            "constraints": {"peak": fr.Constraint(fr.maximum(p.y), upper=0.7)},
        }

    field = fr.LogNormal(fr.Matern(0.1, 0.3, 1.5))
    result = fr.minimize(rod.problem(arguments, field, levels=2), progress=False)
    assert result.converged
    assert result.constraints["peak"]["value"] == pytest.approx(
        0.7, abs=4 * result.constraints["peak"]["error"]
    )


def test_short_steps_towards_a_limit_are_no_conflict():
    class Cautious(Formula):
        def max_step(self, level, control, direction):
            return 0.02 / np.abs(direction).max()

    limit = {"least": fr.Constraint(lambda u: (u[0], np.ones(1)), lower=10)}
    result = fr.minimize(Cautious(lambda u, w: (u @ u, 2 * u), [0.0], constraints=limit), progress=False)
    assert result.converged
    assert result.control[0] == pytest.approx(10)


@pytest.mark.parametrize("seed", range(41, 61))
def test_convex_programs_match_slsqp(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 6)
    root, pull, normals = rng.normal(size=(size, size)), 3 * rng.normal(size=size), rng.normal(size=(2, size))
    inside, start = rng.uniform(0, 1, (2, size))
    hessian, bend = root @ root.T * (seed % 3 > 0), 3 * (seed % 2)

    def cost(u, w=None):
        return u @ hessian @ u / 2 + pull @ u, hessian @ u + pull

    def excess(row):
        return lambda u: ((row + bend * (u - inside)) @ (u - inside) - 0.05, row + 2 * bend * (u - inside))

    limits = {f"c{index}": fr.Constraint(excess(row), upper=0) for index, row in enumerate(normals)}
    result = fr.minimize(Formula(cost, start, bounds=(0, 1), constraints=limits), progress=False)
    rows = [{"type": "ineq", "fun": lambda u, row=row: -excess(row)(u)[0]} for row in normals]
    best = scipy.optimize.minimize(
        cost, inside, jac=True, bounds=[(0, 1)] * size, constraints=rows, tol=1e-12
    )
    assert result.converged
    assert result.cost == pytest.approx(best.fun, rel=2e-3)
