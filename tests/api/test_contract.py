"""One suite for every adapter: each UFL model, the NumPy one, and the MacCormack example."""

import functools

import numpy as np
import pytest
import sampled
import zoo
from toy import Toy

import fem_robust as fr
from fem_robust.cli.problem_files import ProblemFile
from fem_robust.estimation import diagnostics
from fem_robust.estimation.sampling_plan import Budget

ADAPTERS = {name: functools.partial(zoo.problem, name) for name in zoo.MODELS} | {
    "numpy": functools.partial(Toy, levels=2),
    "maccormack": lambda: ProblemFile("burgers_maccormack").problem({"levels": 2, "steps": 400}),
}


@pytest.fixture(scope="module", params=ADAPTERS)
def adapter(request):
    return ADAPTERS[request.param]()


def batch(adapter, count=3):
    normals = np.random.default_rng(1).standard_normal((count, adapter.dimension(1)))
    return normals, adapter.realize(1, normals)[0]


def test_the_multilevel_gradient_has_second_order_taylor_remainders(adapter):
    orders = sampled.taylor_orders(sampled.estimator(adapter), [5, 3], *sampled.somewhere(adapter))
    assert orders == pytest.approx(2, abs=0.05)


def test_sources_add_the_derivative_of_the_state(adapter):
    (control, direction), inputs = sampled.somewhere(adapter), batch(adapter)[1]
    solution = adapter.solve(1, control, inputs)
    sources = np.random.default_rng(2).uniform(size=solution.states.shape)
    ahead, behind = (adapter.solve(1, control + h * direction, inputs).states for h in (1e-4, -1e-4))
    slopes = (solution.derivatives(sources) - solution.derivatives(None)) @ direction
    assert slopes == pytest.approx(((ahead - behind) * sources).sum(axis=1) / 2e-4, rel=1e-6)


def test_restriction_is_the_adjoint_of_a_prolongation_that_keeps_norms(adapter):
    defect, stretch = diagnostics.transfer_defects(sampled.estimator(adapter).models.spaces)
    assert defect < 1e-13
    assert stretch < 1.1


def test_a_sample_does_not_depend_on_its_batch(adapter):
    (normals, inputs), control = batch(adapter), sampled.somewhere(adapter)[0]
    together = adapter.solve(1, control, inputs)
    alone = adapter.solve(1, control, adapter.realize(1, normals[1:2])[0])
    assert alone.costs[0] == pytest.approx(together.costs[1], rel=1e-9)
    np.testing.assert_allclose(
        alone.derivatives(None)[0], together.derivatives(None)[1], rtol=1e-7, atol=1e-11
    )


def test_the_sum_telescopes(adapter):
    sampler = sampled.estimator(adapter)
    estimate = sampler.estimate(sampled.somewhere(adapter)[0], lambda estimate: np.inf, Budget(boost=8))
    assert diagnostics.mismatch(sampler.models, estimate, 1) < 4


def test_quadratic_is_claimed_exactly_where_the_gradient_is_affine(adapter):
    sampler, (control, direction) = sampled.estimator(adapter), sampled.somewhere(adapter)
    gradients = [sampler.value(control + s * direction, [2, 2]).gradient for s in (0, 0.5, 1)]
    bend = (
        np.abs(gradients[0] - 2 * gradients[1] + gradients[2]).max()
        / np.abs(gradients[2] - gradients[0]).max()
    )
    assert adapter.quadratic == (bend < 1e-8)


@pytest.mark.parametrize(("smoother", "sampling", "rtol"), [("mean-field", "qmc", 0.1), ("ncg", "mc", 0.3)])
def test_it_converges_and_new_samples_agree(adapter, smoother, sampling, rtol):
    result = fr.minimize(adapter, rtol=rtol, smoother=smoother, sampling=sampling, progress=False)
    assert result.converged
    assert result.cost < result.cycles[0]["cost_start"]
    again = fr.evaluate(adapter, result.control, rmse=result.settings["tol"] / 2)
    assert again.gradient_norm < result.settings["tol"] + 2.5 * again.gradient_error
    assert abs(again.cost - result.cost) < 4 * np.hypot(again.cost_error, result.cost_error)
    assert np.min(getattr(getattr(result.state_variance, "x", None), "array", result.state_variance)) >= 0


@pytest.mark.parametrize("name", zoo.MODELS)
def test_the_tuned_path_equals_dolfinx_assembly(name):
    tuned, plain = zoo.problem(name), zoo.problem(name)
    plain._tuned = False
    control = sampled.somewhere(tuned)[0]
    ours, theirs = (problem.solve(1, control, batch(problem, 5)[1]) for problem in (tuned, plain))
    np.testing.assert_allclose(ours.costs, theirs.costs, rtol=1e-10)
    np.testing.assert_allclose(ours.states, theirs.states, atol=1e-10)
    np.testing.assert_allclose(ours.derivatives(None), theirs.derivatives(None), atol=1e-10)
