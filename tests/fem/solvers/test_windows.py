"""Windows of time steps give what single steps give."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
import zoo
from dolfinx import fem
from ufl import dx, grad, inner

import fem_robust as fr
from fem_robust.fem.solvers import window_stepping

STEPS = 70


def heated(memory=256e6, peak=False, blow_up=0.0):
    """Crank-Nicolson steps with a random matrix, a process, a moving wall, and a schedule."""

    def model(level):
        y, start, v, k, x = zoo.parts(level)
        V, previous, (u, t) = y.function_space, y.copy(), (fem.Constant(level.mesh, 0.0) for _ in range(2))
        rain = level.random("rain", fr.Process(fr.Gaussian(fr.Exponential(1.0, 0.3))))
        source = u * x[0] + rain + ufl.sin(3 * t + x[1]) + blow_up * ufl.sqrt(0.5 - t)
        flux = k * inner(grad(y + previous) / 2, grad(v))
        residual = (STEPS * (y - previous) * v + flux - source * v) * dx(degree=2)
        running = ((y - t * x[0]) ** 2 + u * y) * dx
        evolution = fr.Evolution(previous, start, 1 / STEPS, STEPS, t, running, memory=memory)
        cost = fr.maximum(y) if peak else (y - previous / 2) ** 2 * dx
        bcs = [level.dirichlet(V, t * (1 + x[1]), "left")]
        controls = {"rate": fr.Schedule(u, 7), "start": start}
        return fr.Model(y, controls, residual, cost, bcs=bcs, evolution=evolution)

    return fr.Problem(model, zoo.square(1))


def cost_and_gradient(problem):
    generator = np.random.default_rng(0)
    batch = problem.realize(0, generator.normal(size=(3, problem.dimension(0))))[0]
    solution = problem.solve(0, generator.normal(size=len(problem.initial(0))), batch)
    return np.column_stack([solution.costs, solution.derivatives(None)])


@pytest.mark.parametrize("options", [{}, {"memory": 64 * 8 * 3 * 25}, {"peak": True}])
def test_windows_give_the_cost_and_the_gradient_of_single_steps(options, monkeypatch):
    marches, march = [], window_stepping.WindowStepper._march
    monkeypatch.setattr(window_stepping, "_WINDOW_NUMBERS", 1000)
    monkeypatch.setattr(window_stepping.WindowStepper, "_march", lambda *a: marches.append(1) or march(*a))
    in_windows = cost_and_gradient(heated(**options))
    assert len(marches) > 3
    monkeypatch.setattr(window_stepping, "_LONG_HORIZON", STEPS + 1)
    np.testing.assert_allclose(in_windows, cost_and_gradient(heated(**options)), rtol=1e-9, atol=1e-13)


@pytest.mark.parallel([1, 2])
def test_windows_pass_the_taylor_test_and_agree_with_plain_dolfinx():
    assert fr.check(heated(), gap=0.1).passed


def test_a_step_that_fails_in_a_window_is_named():
    with pytest.raises(fr.SolveError, match="time step 36 of 70"):
        cost_and_gradient(heated(blow_up=1.0))
