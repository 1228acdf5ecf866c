from mpi4py import MPI

import numpy as np
import pytest
import sampled
import ufl
import zoo
from dolfinx import fem
from ufl import dx, grad, inner

import fem_robust as fr
from fem_robust.cli.problem_files import ProblemFile
from fem_robust.fem.solvers.time_stepping import backwards, sweep


def distance(function, exact):
    """The largest nodal error, relative to the peak."""
    values = exact(function.function_space.tabulate_dof_coordinates().T)
    return np.abs(function.x.array - values).max() / np.abs(values).max()


def optimum(response, alpha):
    """For the state `response(k) u`: the multiple of the target that is best, and E[response]."""
    first, second = (zoo.NUMBER.expect(lambda k, n=n: response(k) ** n) for n in (1, 2))
    return first / (second + alpha), first


def test_one_random_conductivity():
    c, mean = optimum(lambda k: 1 / (2 * np.pi**2 * k), 1e-3)
    result = fr.minimize(zoo.eigenfunction(levels=5), 2e-5, progress=False)

    def target(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    assert result.cost == pytest.approx((1 - c * mean) / 8, rel=2e-3)
    assert distance(result.control, lambda x: c * target(x)) < 5e-3
    assert distance(result.state_mean, lambda x: c * mean * target(x)) < 5e-3
    assert distance(result.state_variance, lambda x: np.expm1(0.3**2) * (c * mean * target(x)) ** 2) < 3e-2


def test_the_optimal_cost_converges_at_second_order():
    a = 1 / (2 * np.pi**2)
    exact = (1 - a**2 / (a**2 + 1e-3)) / 8
    errors = [
        fr.minimize(zoo.eigenfunction(levels=n, law=None), 1e-9, progress=False).cost - exact
        for n in (3, 4, 5)
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.05)


def test_a_neumann_control():
    """With k dy/dn = sin(pi x) on top, and zero elsewhere, y is sin(pi x) tanh(pi) / (pi k) on top."""

    def model(level):
        V, x = fem.functionspace(level.mesh, ("Lagrange", 2)), ufl.SpatialCoordinate(level.mesh)
        y, v, u = fem.Function(V), ufl.TestFunction(V), fem.Function(level.boundary_space("top", zoo.P1))
        top, bcs = level.ds("top"), [level.dirichlet(V, 0, on=["left", "right", "bottom"])]
        residual = level.random("k", zoo.NUMBER) * inner(grad(y), grad(v)) * dx - u * v * top
        return fr.Model(y, u, residual, (y - ufl.sin(ufl.pi * x[0])) ** 2 / 2 * top, 0.01 * u**2 * top, bcs)

    c, mean = optimum(lambda k: np.tanh(np.pi) / (np.pi * k), 0.02)
    result = fr.minimize(fr.Problem(model, zoo.square(4)), 2e-4, progress=False)
    assert result.cost == pytest.approx((1 - c * mean) / 4, rel=3e-3)
    assert distance(result.control, lambda x: c * np.sin(np.pi * x[0])) < 1e-2


def heat(level, running=False):
    V, x = fem.functionspace(level.mesh, zoo.P1), ufl.SpatialCoordinate(level.mesh)[0]
    y, previous, u, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    steps, t = 4 * 2**level.index, fem.Constant(level.mesh, 0.0)
    dt, k = fem.Constant(level.mesh, 0.05 / steps), level.random("k", zoo.NUMBER)
    residual = ((y - previous) / dt * v + k * inner(grad(y + previous) / 2, grad(v))) * dx
    evolution = fr.Evolution(previous, u, dt, steps, t, t * y**2 * dx if running else None)
    cost = None if running else (y - ufl.sin(ufl.pi * x)) ** 2 / 2 * dx
    return fr.Model(
        y, u, residual, cost, None if running else 0.05 * u**2 * dx, [level.dirichlet(V, 0)], evolution
    )


def test_the_initial_value_of_a_heat_equation():
    c, mean = optimum(lambda k: np.exp(-k * np.pi**2 * 0.05), 0.1)
    result = fr.minimize(fr.Problem(heat, zoo.line(4)), 1e-4, progress=False)
    assert result.cost == pytest.approx((1 - c * mean) / 4, abs=1e-4 + 3 * result.cost_error)
    assert distance(result.state_mean, lambda x: c * mean * np.sin(np.pi * x[0])) < 2e-3


def test_a_running_cost_is_integrated_over_the_time():
    def integral(k):
        rate = 2 * k * np.pi**2
        return (1 - np.exp(-0.05 * rate) * (1 + 0.05 * rate)) / rate**2 / 2

    problem = fr.Problem(lambda level: heat(level, running=True), zoo.line(4))
    evaluation = fr.evaluate(problem, lambda x: np.sin(np.pi * x[0]), rmse=1e-7)
    assert evaluation.cost == pytest.approx(zoo.NUMBER.expect(integral), rel=3e-3)


@pytest.mark.parametrize("slots", [0, 4, 10, 30, 200])
def test_the_reverse_sweep_meets_every_step_within_its_memory(slots):
    class Counted(float):
        alive = peak = 0

        def __init__(self, value):
            Counted.alive += 1
            Counted.peak = max(Counted.peak, Counted.alive)

        def __del__(self):
            Counted.alive -= 1

    def advance(step, state):
        return Counted(state + step)

    for expected, found in zip(
        range(100, 0, -1), backwards(advance, sweep(advance, 0, 100, 0.0, slots), slots), strict=True
    ):
        assert found == (expected, expected * (expected - 1) / 2, expected * (expected + 1) / 2)
    assert Counted.peak <= max(slots, 13) + 2  # Bisection needs two states for each halving.


def test_recomputed_steps_give_the_same_gradient():
    stored, recomputed = (
        fr.Problem(lambda level, m=m: zoo.burgers(level, m), zoo.line()) for m in (1e8, 1000)
    )
    control = sampled.somewhere(stored)[0]
    first, second = (sampled.estimator(problem).value(control, [3, 2]) for problem in (stored, recomputed))
    np.testing.assert_allclose(first.gradient, second.gradient, rtol=1e-12)


# Optimal costs from independent finite-difference codes, with the margins that their schemes leave.
@pytest.mark.parametrize(
    ("name", "arguments", "optimal", "margin"),
    [
        ("heat_source", {"levels": 3}, 0.01580, 0.02),
        ("heat_source", {"levels": 3, "variance": 0.05}, 0.01358, 0.02),
        ("boundary_flux", {"levels": 5}, 3.9e-4, 0.08),
        ("burgers", {"levels": 3}, 4.07e-4, 0.02),
        ("burgers_maccormack", {"levels": 3, "steps": 1000}, 4.07e-4, 0.02),
    ],
)
def test_the_papers_problems(name, arguments, optimal, margin):
    file = ProblemFile(name)
    result = fr.minimize(file.problem(arguments), **file.options, comm=MPI.COMM_SELF, progress=False)
    assert result.converged
    assert abs(result.cost - optimal) < margin * optimal + 3 * result.cost_error
    if name == "boundary_flux":  # Up to the corners, where the control is overridden.
        assert distance(result.control, lambda x: 0.318 * np.sin(np.pi * x[0])) < 0.04
