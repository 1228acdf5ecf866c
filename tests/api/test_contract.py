"""One suite for every adapter: each UFL model, the NumPy one, and the MacCormack example."""

import functools

import contract
import numpy as np
import pytest
import sampled
import zoo
from toy import Toy

import fem_robust as fr
from fem_robust.cli.problem_files import ProblemFile
from fem_robust.fem.binding.multilevel import MultilevelModel
from fem_robust.fem.controls.bounds import Bounds
from fem_robust.fem.modeling.hierarchy import level_meshes
from fem_robust.parallel.ranks import Ranks

ADAPTERS = {name: functools.partial(zoo.problem, name) for name in zoo.MODELS} | {
    "numpy": functools.partial(Toy, levels=2),
    "maccormack": lambda: ProblemFile("burgers_maccormack").problem({"levels": 2, "steps": 400}),
}


@pytest.fixture(scope="module", params=ADAPTERS)
def adapter(request):
    return ADAPTERS[request.param]()


@pytest.mark.parametrize("clause", contract.CLAUSES)
def test_each_clause_of_the_contract_holds(adapter, clause):
    clause(adapter, Ranks())


@pytest.mark.parametrize(
    ("smoother", "sampling", "rtol"),
    [("mean-field", "qmc", 0.1), pytest.param("ncg", "mc", 0.3, marks=pytest.mark.thorough)],
)
def test_a_run_converges_and_new_samples_agree(adapter, smoother, sampling, rtol):
    result = fr.minimize(adapter, rtol=rtol, smoother=smoother, sampling=sampling, progress=False)
    assert result.converged
    assert result.cost < result.cycles[0]["cost_start"]
    again = fr.evaluate(adapter, result.control, rmse=result.settings["tol"] / 2)
    assert again.gradient_norm < result.settings["tol"] + 2.5 * again.gradient_error
    assert abs(again.cost - result.cost) < 4 * np.hypot(again.cost_error, result.cost_error)
    assert np.min(getattr(getattr(result.state_variance, "x", None), "array", result.state_variance)) >= 0


@pytest.mark.parametrize("name", zoo.MODELS)
def test_the_tuned_path_equals_dolfinx_assembly(name):
    problem, (model, meshes) = zoo.problem(name), zoo.MODELS[name]
    control, normals = sampled.somewhere(problem)[0], contract.normals_of(problem, 5)
    levels = MultilevelModel(model, level_meshes(meshes()), Bounds.parse(None))
    plain, inputs = levels[1].untuned(), levels.inputs(1).realize(1, normals)[0]
    tuned_solution = problem.solve(1, control, problem.realize(1, normals)[0])
    plain_solution = plain.solve(control, plain.batch(inputs, len(normals), False))
    np.testing.assert_allclose(tuned_solution.costs, plain_solution.costs, rtol=1e-10)
    np.testing.assert_allclose(tuned_solution.states, plain_solution.states, atol=1e-10)
    np.testing.assert_allclose(tuned_solution.derivatives(None), plain_solution.derivatives(None), atol=1e-10)
