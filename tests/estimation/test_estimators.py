import tracemalloc

import numpy as np
import pytest
import sampled
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from toy import Toy

from fem_robust.estimation import allocation
from fem_robust.estimation.moments import state_moments
from fem_robust.estimation.sweeps.designs import Design
from fem_robust.estimation.sweeps.normals import SAMPLINGS
from fem_robust.optimization.nested_problems import NestedProblems
from fem_robust.parallel.columns import Columns
from fem_robust.parallel.load_balance import balance
from fem_robust.parallel.ranks import Ranks
from fem_robust.parallel.sums import Sums

CONTROL = 10 * np.sin(np.pi * Toy().points[-1])


@pytest.mark.parametrize("sampling", SAMPLINGS)
@given(start=st.integers(0, 700), length=st.integers(1, 300))
def test_a_sample_depends_on_its_index_alone(sampling, start, length):
    whole, part = (SAMPLINGS[sampling]((3, 1), Columns.all(7), 4) for _ in range(2))
    np.testing.assert_array_equal(
        part.draw(start, start + length), whole.draw(0, 1000)[start : start + length]
    )


def test_each_replicate_of_sobol_points_is_stratified_and_comes_in_antithetic_pairs():
    normals = SAMPLINGS["qmc"]((0, 0), Columns.all(5), 3).draw(0, 2 * 16 * 64)
    np.testing.assert_array_equal(normals[::2], -normals[1::2])
    uniform = scipy.stats.norm.cdf(normals[::2, :3]) * [2, 1, 1] - [1, 0, 0]
    strata = np.floor(64 * uniform).reshape(64, 16, 3)
    assert (np.sort(strata, axis=0) == np.arange(64)[:, None, None]).all()


def test_the_samples_of_a_pair_are_standard_normal():
    values = [SAMPLINGS["qmc"]((0, key), Columns.all(5), 2).draw(100, 102)[key % 2] for key in range(500)]
    assert min(scipy.stats.kstest(values, "norm").pvalue) > 0.01


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=40), st.randoms(use_true_random=False))
def test_sums_do_not_depend_on_the_order(terms, generator):
    totals = []
    for order in (terms, generator.sample(terms, len(terms))):
        sums = Sums({"x": (1, 1)})
        for term in order:
            sums.add("x", 0, np.array([[term]]))
        totals.append(sums.totals(Ranks(), lambda name: True)["x"].item())
    assert totals[0] == pytest.approx(totals[1], rel=0, abs=1e-22)


def test_the_allocation_is_the_papers_formula_and_respects_samples_already_taken():
    variances, work = np.array([1, 0.1, 0.001]), np.array([1.0, 5, 25])
    formula = np.sqrt(variances / work) * np.sqrt(variances * work).sum() / 0.01**2
    assert allocation.optimal_counts(variances, work, [1, 1, 1], 0.01) == pytest.approx(formula)
    counts = allocation.optimal_counts(variances, work, [1, 1, 1000], 0.01)
    assert counts[2] == 1000
    assert counts[0] < formula[0]
    assert np.sum(variances / counts) == pytest.approx(0.01**2)


def test_few_samples_cannot_claim_a_variance_below_the_trend():
    counts, measured = np.array([[64, 32, 8, 2]]), np.array([[[1], [0.1], [0.025], [0.0]]])
    variances = allocation.conservative_variances(counts, measured, Design("mc"), 1.0, np.zeros((4, 1)))
    assert variances[:, 3] == pytest.approx(0.025 / 4)


def test_the_bias_sums_the_differences_still_to_come():
    assert allocation.bias([1, 1 / 4, 1 / 16]) == pytest.approx(sum(4.0**-level for level in range(3, 40)))
    assert allocation.sample_fraction([1, 1 / 4, 1 / 16]) == pytest.approx(1 / 16)
    assert allocation.sample_fraction([1, 1 / 2, 1 / 4]) == pytest.approx(1 / 4)


def test_balancing_leaves_no_rank_idle_behind_a_few_large_tasks():
    costs = [10.0] * 3 + [1.0] * 50
    assert np.bincount(balance(costs, [0] * 4), costs).tolist() == [20] * 4


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_the_standard_errors_match_the_true_errors(sampling):
    toy = Toy()
    cost, gradient = toy.exact(CONTROL)
    rmse = {"mc": 1e-3, "qmc": 1e-4}[sampling]
    estimates = [
        sampled.estimator(toy, sampling, seed).estimate(CONTROL, lambda e: rmse) for seed in range(60)
    ]
    assert max(estimate.gradient_error for estimate in estimates) <= rmse
    scores = [
        [(e.cost - cost) / e.cost_error, toy.norm(e.gradient - gradient) / e.gradient_error]
        for e in estimates
    ]
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx(1.1, abs=0.4)


def test_sobol_points_need_far_fewer_samples():
    mc, qmc = (sampled.estimator(Toy(), sampling).estimate(CONTROL, lambda e: 1e-4) for sampling in SAMPLINGS)
    assert qmc.samples[0] < mc.samples[0] / 20


def test_the_moments_of_the_state_match_their_closed_forms():
    toy = Toy()
    sampler = sampled.estimator(toy, "qmc")
    (mean, _), (variance, _) = state_moments(
        sampler.models.simulator, sampler.estimate(CONTROL, lambda e: 1e-5)
    )
    state, spread = toy.green[-1] @ CONTROL, np.exp(toy.sigma**2)
    np.testing.assert_allclose(mean, np.sqrt(spread) * state, rtol=1e-3)
    np.testing.assert_allclose(variance, spread * (spread - 1) * state**2, atol=2e-3)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_warm_up_samples_are_reused_and_coarser_problems_come_free(sampling):
    sampler = sampled.estimator(Toy(), sampling)
    estimate = sampler.estimate(CONTROL, lambda e: 2e-4)
    assert sampler.models.meter.work == sampler.models.work(estimate.samples)
    np.testing.assert_allclose(
        sampler.value(CONTROL, estimate.samples).gradient, estimate.gradient, atol=1e-15
    )
    nested = NestedProblems(sampler, estimate.samples, 1 / 4)
    free = nested.restricted(estimate)
    assert estimate.samples[0] / 4 <= nested.counts[1][0] < estimate.samples[0] / 2
    np.testing.assert_allclose(free.gradient, nested.evaluate(1, free.control).gradient, atol=1e-15)


def test_memory_does_not_grow_with_the_samples(monkeypatch):
    monkeypatch.setattr("fem_robust.estimation.sweeps.caches.CACHE_BYTES", 0)
    peaks = []
    for count in (1024, 32768):
        sampler = sampled.estimator(Toy())
        tracemalloc.start()
        sampler.value(CONTROL, [count, 256, 256])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
