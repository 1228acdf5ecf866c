"""Solvers of the UFL adapter, and the models that it refuses."""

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
from fem_robust.fem.solvers import jacobian


def solution(problem, level, seed=0):
    normals = np.random.default_rng(seed).standard_normal((2, problem.dimension(level)))
    batch = problem.realize(level, normals)[0]
    return problem.solve(level, sampled.somewhere(problem, level)[0], batch), batch


def test_a_sample_equals_a_plain_dolfinx_solve():
    problem = zoo.problem("source")
    ours, batch = solution(problem, 1)
    V, (k, values) = problem._level(1).model.state.function_space, *batch.values.items()
    source, trial, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k.x.array[:], source.x.array[:] = values[1], sampled.somewhere(problem, 1)[0]
    bcs = [fem.dirichletbc(0.0, problem._level(1).model.bcs[0].dofs.astype(np.int32), V)]
    options = {"petsc_options_prefix": "plain_", "petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}
    state = LinearProblem(k * inner(grad(trial), grad(v)) * dx, source * v * dx, bcs=bcs, **options).solve()
    np.testing.assert_allclose(ours.states[1], state.x.array, atol=1e-15)


@pytest.mark.parametrize(
    "name", ["source", "elasticity", "dirichlet control", "heat with forcing", "semilinear"]
)
def test_multigrid_equals_the_factorization(name, monkeypatch):
    model = zoo.MODELS[name][0]
    direct = solution(fr.Problem(model, zoo.square(3)), 2)[0]
    monkeypatch.setitem(jacobian.MULTIGRID_SIZE, 2, 100)
    problem = fr.Problem(model, zoo.square(3))
    iterative = solution(problem, 2)[0]
    assert problem._level(2).equation.operator.multigrid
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
    assert (batch.system.solver(0).getType(), batch.system.solver(0).pc.getType()) == ("gmres", "ilu")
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


def changed(**changes):
    """The Poisson model with some arguments replaced by functions of that model and its level."""

    def model(level):
        plain = zoo.poisson()(level)
        return dataclasses.replace(plain, **{name: make(plain, level) for name, make in changes.items()})

    return model


def stepping(step, steps):
    def model(level):
        plain = zoo.burgers(level)
        return dataclasses.replace(
            plain, evolution=dataclasses.replace(plain.evolution, step=step, steps=steps(level))
        )

    return model


def on_boundary(region, measure):
    def model(level):
        y, u, v, k, _ = zoo.parts(level, control=level.boundary_space(region, zoo.P1))
        residual = (k * inner(grad(y), grad(v)) + y * v) * dx - u * v * level.ds(measure)
        return fr.Model(y, u, residual, (y - 1) ** 2 * dx)

    return model


def partial(x):
    return (x[1] < 1e-9) & (x[0] < 0.35)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (
            changed(control=lambda m, _: fem.Function(m.state.function_space), penalty=lambda *_: None),
            "control does not appear",
        ),
        (changed(penalty=lambda m, _: m.state * m.control * dx), "penalty depends on the state"),
        (
            changed(penalty=lambda m, level: level.random("k", zoo.FIELD) * m.control**2 * dx),
            "penalty depends on a random",
        ),
        (changed(bcs=lambda *_: []), "operator is singular"),
        (changed(bcs=lambda *_: [0.0]), "bcs must hold"),
        (changed(bcs=lambda m, level: [level.dirichlet(m.state.function_space, (1, 2))]), "Dirichlet value"),
        (changed(cost=lambda m, _: m.state**2), "cost must be a UFL form"),
        (changed(cost=lambda m, _: m.residual), "cost must hold no test function"),
        (changed(cost=lambda m, _: m.state**2 * ufl.ds(17)), "no region 17"),
        (changed(petsc_options=lambda *_: {"ksp_type": "nonsense"}), "petsc_options"),
        (stepping(0.0, lambda level: 3), "time step"),
        (stepping(0.1, lambda level: 3 + level.index), "same on all levels"),
        (lambda level: zoo.poisson(control=("P", 2 - level.index))(level), "not nested"),
        (zoo.poisson(control=("CR", 1)), "not nested"),
        (on_boundary(partial, partial), "not nested"),
        (on_boundary("top", None), "beyond its region"),
        (
            lambda level: dataclasses.replace(m := zoo.stokes(level), cost=m.state.sub(1) ** 2 * dx),
            "ufl.split",
        ),
        (lambda level: None, "must return a Model"),
    ],
)
def test_a_bad_model_is_refused_by_name_before_sampling(model, cause):
    class NoSamples(fr.Problem):
        def realize(self, level, normals):
            assert "petsc" in cause
            return super().realize(level, normals)

    with pytest.raises(fr.InputError, match=cause):
        fr.minimize(NoSamples(model, zoo.square()), progress=False)


@pytest.mark.parametrize("where", ["cells", "facets"])
def test_the_levels_of_a_control_on_part_of_the_mesh_differ_only_as_the_states_do(where):
    problem = fr.Problem(lambda level: zoo.part_of_the_mesh(level, where), zoo.square(4))
    assert fr.check(problem).rates["variance"] > 2.5


def test_the_gradient_of_such_a_control_is_given_in_the_product_of_the_whole_mesh():
    problem = fr.Problem(lambda level: zoo.part_of_the_mesh(level, "cells"), zoo.square(3))
    ahead, here, behind = (fr.evaluate(problem, value, rmse=1e9) for value in (1.1, 1.0, 0.9))
    assert fem.assemble_scalar(fem.form(here.gradient * dx)) == pytest.approx(
        (ahead.cost - behind.cost) / 0.2
    )
