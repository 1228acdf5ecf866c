"""Sampled objectives on fixed samples, for tests that look inside a run."""

import numpy as np

from fem_robust.adapter import complete
from fem_robust.estimation.context import Context
from fem_robust.estimation.median import Median
from fem_robust.estimation.mlmc import Estimator
from fem_robust.parallel.ranks import Team


def estimator(problem, sampling="mc", seed=0, team=None):
    adapter = complete(problem)
    context = Context(adapter, adapter.levels - 1, team or Team())
    return Estimator.around(adapter.initial(context.top), Median(context), sampling, (seed,))


def somewhere(problem, level=-1, seed=0, size=0.2):
    """A control near the start, and a direction."""
    start = problem.initial(level % problem.levels)
    generator = np.random.default_rng(seed)
    return start + size * generator.uniform(0, 1, len(start)), size * generator.uniform(-0.5, 1, len(start))


def taylor_orders(sampler, counts, control, direction, steps=(4e-2, 2e-2, 1e-2)):
    start = sampler.value(control, counts)
    slope = sampler.context.spaces[-1].inner(start.gradient, direction)
    remainders = [
        abs(sampler.value(control + h * direction, counts).cost - start.cost - h * slope) for h in steps
    ]
    return np.log2(np.divide(remainders[:-1], remainders[1:]))
