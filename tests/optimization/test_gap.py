"""A converged run is as near the optimum as was asked, in any units and from any start."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from formula import Formula
from toy import Toy

import fem_robust as fr


def optimum(toy):
    size = len(toy.points[-1])
    slope = toy.exact(np.zeros(size))[1]
    hessian = np.array([toy.exact(unit)[1] - slope for unit in np.eye(size)])
    return np.linalg.solve(hessian, -slope)


def true_gap(toy, control):
    return toy.exact(control)[0] / toy.exact(optimum(toy))[0] - 1


@pytest.mark.parametrize(
    ("options", "seeds"),
    [
        ({}, 20),
        ({"sampling": "mc", "gap": 1e-2}, 20),
        ({"smoother": "ncg"}, 5),
        ({"method": "finest", "gap": 1e-2}, 20),
    ],
    ids=str,
)
def test_the_true_gap_is_within_the_one_asked_for(options, seeds):
    toy, gap = Toy(sigma=0.5), options.get("gap", 1e-3)
    results = [fr.minimize(toy, seed=seed, progress=False, **options) for seed in range(seeds)]
    assert all(r.converged and r.gap <= gap and r.gradient_norm <= r.settings["tol"] for r in results)
    gaps = np.array([true_gap(toy, result.control) for result in results])
    assert np.mean(gaps <= 2 * gap) >= 0.9
    assert gaps.max() <= 10 * gap


def test_a_reduction_that_is_all_noise_moves_the_control_half_way(monkeypatch):
    """From the optimum, half of the step has a quarter of the gap."""
    toy = Toy(sigma=0.5)

    def mean_gap():
        options = {"initial": optimum(toy), "gap": 1e-9, "max_cycles": 1, "progress": False}
        return np.mean([true_gap(toy, fr.minimize(toy, seed=seed, **options).control) for seed in range(10)])

    averaged = mean_gap()
    monkeypatch.setattr("fem_robust.optimization.rounds._MIN_LENGTH", 1.0)
    assert 0.2 <= averaged / mean_gap() <= 0.6


def test_the_samples_follow_the_gap():
    loose, tight = (fr.minimize(Toy(), gap=gap, sampling="mc", progress=False) for gap in (3e-2, 3e-4))
    assert tight.fine_solves > 10 * loose.fine_solves


def test_the_first_goal_that_is_met_ends_the_run():
    by_gap, by_norm = (
        fr.minimize(Toy(), tol, gap=gap, progress=False) for tol, gap in ((1e-12, 1e-2), (1e-2, 1e-12))
    )
    assert "confirm the gap" in by_gap.message
    assert "confirm the tolerance" in by_norm.message
    assert by_norm.settings["tol"] == 1e-2


def test_a_loose_tolerance_reports_its_gap_and_warns():
    toy = Toy(sigma=0, alpha=1e-7)
    start = optimum(toy) + 3 * np.sin(6 * np.pi * toy.points[-1])
    result = fr.minimize(toy, 1e-3, initial=start, progress=False)
    assert (result.converged, result.cycles) == (True, [])
    assert result.gap == pytest.approx(1 - 1 / (1 + true_gap(toy, start)), rel=0.3)
    assert any("may still save" in note for note in result.notes)
    assert true_gap(toy, fr.minimize(toy, initial=start, progress=False).control) < 1e-3


def cooled_bar(level):
    """Its scenarios are far stiffer than its median for an even source, and alike for a narrow one."""
    V = fem.functionspace(level.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    cooling = level.random("cooling", fr.Scenarios([0.8, 3.0, 0.2], weights=[0.5, 0.2, 0.3]))
    target = 1 + ufl.exp(-(((ufl.SpatialCoordinate(level.mesh)[0] - 0.4) / 0.1) ** 2)) / 4
    return fr.Model(
        state=y,
        control=u,
        residual=(10 * y.dx(0) * v.dx(0) - u * v) * ufl.dx + cooling * y * v * ufl.ds,
        cost=(y - target) ** 2 * ufl.dx,
        penalty=1e-8 * u**2 * ufl.dx,
    )


@pytest.mark.parametrize("goal", [{"gap": 1e-2}, {"gap": 3e-3}, {"gap": 1e-3}, {"rtol": 1e-2}], ids=str)
def test_samples_that_are_stiff_in_one_direction_do_not_hide_a_reduction_in_another(goal):
    problem = fr.Problem(cooled_bar, fr.MeshHierarchy.box((16,), levels=3))
    result, best = (fr.minimize(problem, progress=False, **options) for options in (goal, {"gap": 1e-9}))
    assert result.converged
    assert 1 - best.cost / result.cost <= 1.5 * result.gap


def rod(control=1.0, state=1.0, cost=1.0, length=1.0, constant=0.0, cubic=0.0):
    """One problem, whatever the units. Its optimal cost is about 0.05 `cost`, plus the constant."""

    def model(level):
        V = fem.functionspace(level.mesh, ("Lagrange", 1))
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        U, Y, J, L, C, c = (
            fem.Constant(level.mesh, float(s)) for s in (control, state, cost, length, constant, cubic)
        )
        k, x = level.random("k", scipy.stats.lognorm(0.3)), ufl.SpatialCoordinate(level.mesh)[0] / L
        reaction = c * (y / Y) ** 3 if cubic else 0
        residual = (k * L**2 / Y * y.dx(0) * v.dx(0) + (reaction - u / U) * v) * ufl.dx
        misfit = J / L * ((y / Y - x * (1 - x**3)) ** 2 * 4 + C) * ufl.dx
        return fr.Model(
            y, u, residual, misfit, 1e-3 * J / L * (u / U) ** 2 * ufl.dx, [level.dirichlet(V, 0.0)]
        )

    return fr.Problem(model, fr.MeshHierarchy.box((8,), 2, upper=(length,)))


def true_cost(problem, control):
    normals, weights = np.polynomial.hermite_e.hermegauss(20)
    costs = problem.solve(1, control, problem.realize(1, normals[:, None])[0]).costs
    return weights @ costs / weights.sum() + problem.penalty(1, control)[0]


@pytest.mark.parametrize("cubic", [0, 30])
def test_units_and_a_constant_change_neither_the_answer_nor_the_work(cubic):
    plain, generator = rod(cubic=cubic), np.random.default_rng(cubic)
    best = true_cost(plain, fr.minimize(plain, gap=1e-5, progress=False).control.x.array)
    work = fr.minimize(plain, progress=False).fine_solves
    for constant in (0.0, -best, 1.0, -1e3, 1e6, 1e10):
        units = 10 ** generator.uniform(-12, 12, 4)
        result = fr.minimize(rod(*units, constant, cubic), progress=False)
        assert result.converged
        assert true_cost(plain, result.control.x.array / units[0]) <= (1 + 1e-3) * best
        assert work / 2 <= result.fine_solves <= 2 * work


@pytest.mark.parametrize("sigma", [0, 0.3])
def test_a_start_at_the_optimum_is_confirmed_at_once(sigma):
    toy = Toy(sigma=sigma)
    result = fr.minimize(toy, initial=optimum(toy), progress=False)
    assert result.converged
    assert len(result.cycles) <= 2
    assert true_gap(toy, result.control) < 1e-3


@pytest.mark.parametrize("normals", [0, 2])
@pytest.mark.parametrize("best", [0.0, 3.0])
def test_an_optimal_cost_of_zero_is_reached(best, normals):
    def cost(u, w):
        weight = np.exp(0.3 * w.sum(axis=1, keepdims=True)) * [1, 50]
        return (weight * np.sinh(u - best) ** 2).sum(axis=1), weight * np.sinh(2 * (u - best))

    result = fr.minimize(Formula(cost, [1.0, 2.0], normals), progress=False)
    assert result.converged
    assert result.control == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("gap", [0, -1e-3, float("nan"), "small"])
def test_a_gap_that_is_not_positive_is_refused(gap):
    with pytest.raises(fr.InputError, match="gap"):
        fr.minimize(Toy(), gap=gap)


def test_the_bias_of_the_cost_is_its_distance_from_the_limit_and_gets_a_note_only_if_large():
    coarse, fine, limit = (fr.minimize(Toy(sigma=0, levels=n, cells=2), progress=False) for n in (2, 5, 8))
    assert fine.cost_bias == pytest.approx(abs(limit.cost - fine.cost), rel=0.3)
    assert (len(coarse.notes), len(fine.notes)) == (1, 0)
    assert fr.minimize(Toy(levels=1), progress=False).cost_bias is None


@pytest.mark.parametrize("sigma", [0.0, 0.1])
def test_the_bias_of_the_cost_includes_that_of_an_active_constraint(sigma):
    """The least u^2 / 2 with -k y'' = u and E[int y] >= 1 is 72 exp(-sigma^2). The mesh enters only there."""

    def model(level):
        V, u = fem.functionspace(level.mesh, ("P", 1)), fem.Constant(level.mesh, 1.0)
        y, v = fem.Function(V), ufl.TestFunction(V)
        k = level.random("k", scipy.stats.lognorm(sigma)) if sigma else 1.0
        residual = (k * y.dx(0) * v.dx(0) - u * v) * level.dx()
        limits, bcs = {"mean": fr.Constraint(y * level.dx(), lower=1.0)}, [level.dirichlet(V, 0.0)]
        return fr.Model(y, u, residual, penalty=0.5 * u**2 * level.dx(), bcs=bcs, constraints=limits)

    result = fr.minimize(fr.Problem(model, fr.MeshHierarchy.box(2, 3)), gap=1e-4, progress=False)
    assert result.cost_bias == pytest.approx(result.cost - 72 * np.exp(-(sigma**2)), rel=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_a_coarse_mesh_that_overstates_the_control_does_not_make_the_cost_count_as_zero(seed):
    class Leaky(Toy):
        """Level 0 misses a barrier, so its state is a million times too large."""

        def __init__(self):
            super().__init__(sigma=0.4)
            self.green[0] = 1e6 * self.green[0]

    toy = Leaky()
    result = fr.minimize(toy, seed=seed, progress=False)
    assert result.converged
    assert toy.exact(result.control)[0] == pytest.approx(toy.exact(optimum(toy))[0], rel=3e-3)


def test_an_adaptive_run_refines_until_the_bias_is_within_the_gap():
    results = [
        fr.minimize(Toy(sigma=0.1, levels=8, cells=4), gap=g, adaptive=True, progress=False)
        for g in (3e-2, 1e-3)
    ]
    assert all(r.converged and r.cost_bias <= r.settings["gap"] * r.cost for r in results)
    assert len(results[0].control) < len(results[1].control) < 511
