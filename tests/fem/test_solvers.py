"""Linear and nonlinear solves of the UFL adapter."""

import dataclasses

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import sampled
import scipy.stats
import ufl
import zoo
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

import fem_robust as fr
from fem_robust.fem.solvers import selection


def solution(problem, level, seed=0):
    normals = np.random.default_rng(seed).standard_normal((2, problem.dimension(level)))
    batch = problem.realize(level, normals)[0]
    return problem.solve(level, sampled.somewhere(problem, level)[0], batch), batch


def test_a_sample_equals_a_plain_dolfinx_solve():
    problem = zoo.problem("source")
    ours, batch = solution(problem, 1)
    V, (k, values) = problem._multilevel[1].model.state.function_space, *batch.values.items()
    source, trial, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k.x.array[:], source.x.array[:] = values[1], sampled.somewhere(problem, 1)[0]
    bcs = [fem.dirichletbc(0.0, problem._multilevel[1].model.bcs[0].dofs.astype(np.int32), V)]
    options = {"petsc_options_prefix": "plain_", "petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}
    state = LinearProblem(k * inner(grad(trial), grad(v)) * dx, source * v * dx, bcs=bcs, **options).solve()
    np.testing.assert_allclose(ours.states[1], state.x.array, atol=1e-15)


@pytest.mark.parametrize(
    "name", ["source", "elasticity", "dirichlet control", "heat with forcing", "semilinear"]
)
def test_multigrid_equals_the_factorization(name, monkeypatch):
    model = zoo.MODELS[name][0]
    direct = solution(fr.Problem(model, zoo.square(3)), 2)[0]
    monkeypatch.setitem(selection.MULTIGRID_SIZE, 2, 100)
    problem = fr.Problem(model, zoo.square(3))
    iterative = solution(problem, 2)[0]
    assert problem._multilevel[2].simulation.jacobians[0].multigrid
    for ours, theirs in (
        (iterative.states, direct.states),
        (iterative.derivatives(None), direct.derivatives(None)),
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-7 * np.abs(theirs).max())


def test_a_factorization_that_is_handed_on_is_renewed():
    problem = zoo.problem("source")
    first = solution(problem, 1)[0].states
    solution(problem, 1, seed=1)
    np.testing.assert_array_equal(solution(problem, 1)[0].states, first)


def test_petsc_options_replace_the_solver():
    options = {"ksp_type": "gmres", "pc_type": "ilu"}
    ours, batch = solution(fr.Problem(zoo.poisson(petsc_options=options), zoo.square()), 1)
    (system,) = batch.systems.values()
    assert (system.ksp(0).getType(), system.ksp(0).pc.getType()) == ("gmres", "ilu")
    np.testing.assert_allclose(ours.states, solution(zoo.problem("source"), 1)[0].states, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (
            zoo.poisson(petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}),
            "level 0 diverged",
        ),
        (zoo.poisson(reaction=lambda y: y**3 - 50, petsc_options={"snes_max_it": 1}), "Newton.*level 0"),
        (zoo.poisson(reaction=lambda y: -100 * ufl.exp(y)), "Newton.*level 0"),
    ],
)
def test_a_solve_that_diverges_names_the_level(model, cause):
    with pytest.raises(fr.SolveError, match=cause):
        fr.minimize(fr.Problem(model, zoo.square()), progress=False)


def test_nan_in_a_realization_names_the_level():
    def model(level):
        plain = zoo.poisson()(level)
        root = ufl.sqrt(level.random("r", scipy.stats.norm(1, 2)))
        return dataclasses.replace(
            plain,
            residual=plain.residual + root * plain.state * ufl.TestFunction(plain.state.function_space) * dx,
        )

    with pytest.raises(fr.SolveError, match=r"level 0.*NaN"):
        fr.minimize(fr.Problem(model, zoo.square()), progress=False)


def test_data_that_changes_between_runs_is_taken_in():
    weights = []

    def model(level):
        weights.append(fem.Constant(level.mesh, 1.0))
        plain = zoo.poisson()(level)
        return dataclasses.replace(plain, penalty=weights[-1] * plain.control**2 * dx)

    problem = fr.Problem(model, zoo.square())
    before = fr.evaluate(problem, 1.0).cost
    for weight in weights:
        weight.value = 3.0
    assert fr.evaluate(problem, 1.0).cost == pytest.approx(before + 2, rel=1e-3)
