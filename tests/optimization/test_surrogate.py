"""The surrogate of a multilevel sum."""

import numpy as np
import pytest
import sampled
from formula import Formula
from scipy.special import log_ndtr
from toy import Toy

import fem_robust as fr
from fem_robust.estimation.median import MedianProblem
from fem_robust.estimation.sampling_plan import Budget
from fem_robust.optimization.surrogate import Surrogate


@pytest.mark.parametrize("level", [0, 1, 2])
def test_the_surrogates_gradient_is_that_of_its_cost(level):
    sampler, (control, direction) = sampled.estimator(Toy()), sampled.somewhere(Toy())
    surrogate, space = Surrogate(sampler, MedianProblem(sampler.models), level, 8), sampler.models.spaces[2]
    behind, here, ahead = (surrogate.evaluate(2, control + step * direction) for step in (-1, 0, 1))
    assert (ahead.cost - behind.cost) / 2 == pytest.approx(space.inner(here.gradient, direction), rel=1e-9)


def test_the_surrogates_value_is_read_from_an_estimate_without_solving_the_samples():
    sampler, control = sampled.estimator(Toy()), sampled.somewhere(Toy())[0]
    estimate, meter = sampler.estimate(control, lambda estimate: np.inf, Budget()), sampler.models.meter
    surrogate, before = Surrogate(sampler, MedianProblem(sampler.models), 0, 8), meter.levels[0]
    read = surrogate.at(estimate)
    assert meter.levels[0] - before == sampler.models.solve_work[0]  # The median problem's.
    np.testing.assert_allclose(read.gradient, surrogate.evaluate(2, control).gradient, atol=1e-14)


def test_the_convex_surrogate_has_the_quantile_of_an_exponential_tail_and_an_exact_gradient():
    def stress(u, w):
        load = -log_ndtr(-w)  # Exponential, with the mean 1.
        return load[:, 0] / u[0], -load / u[0] ** 2

    limit = fr.Constraint(stress, upper=0.0, probability=1 - 1e-5)
    sampler = sampled.estimator(Formula(lambda u, w: (u[0], 1.0), [2.0], 1, constraints={"s": limit}), "qmc")
    sampler.estimate(np.array([2.0]), lambda estimate: np.inf, Budget())
    surrogate = Surrogate(sampler, MedianProblem(sampler.models), 0, 4096, convex=True)
    behind, here, ahead = (surrogate.evaluate(0, np.array([2 + step])) for step in (-1e-4, 0, 1e-4))
    assert here.values[1] == pytest.approx(np.log(1e5) / 2, rel=0.02)
    assert (ahead.values[1] - behind.values[1]) / 2e-4 == pytest.approx(here.gradients[1, 0], rel=1e-6)
