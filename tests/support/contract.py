"""What every adapter must do. In a group, each rank runs these on its part of the finest level."""

import numpy as np
import pytest
import sampled

from fem_robust.estimation import diagnostics
from fem_robust.estimation.sampling_plan import Budget
from fem_robust.estimation.sweeps.mixtures import NormalSpace
from fem_robust.protocol.partitioning import local_normals


def normals_of(adapter, count=3):
    columns = local_normals(adapter, 1)
    return columns.of(np.random.default_rng(1).standard_normal((count, columns.total)))


def the_multilevel_gradient_has_second_order_taylor_remainders(adapter, ranks):
    sampler = sampled.estimator(adapter, ranks=ranks)
    assert sampled.taylor_orders(sampler, [5, 3], *sampled.somewhere(adapter)) == pytest.approx(2, abs=0.05)


def sources_add_the_derivative_of_the_state(adapter, ranks):
    (control, direction), inputs = sampled.somewhere(adapter), adapter.realize(1, normals_of(adapter))[0]
    solution = adapter.solve(1, control, inputs)
    sources = np.random.default_rng(2).uniform(size=solution.states.shape)
    ahead, behind = (adapter.solve(1, control + h * direction, inputs).states for h in (1e-4, -1e-4))
    slopes = ranks.group.sum((solution.derivatives(sources) - solution.derivatives(None)) @ direction)
    assert slopes == pytest.approx(ranks.group.sum(((ahead - behind) * sources).sum(axis=1)) / 2e-4, rel=1e-6)


def restriction_is_the_adjoint_of_a_prolongation_that_keeps_norms(adapter, ranks):
    defect, stretch = diagnostics.transfer_defects(sampled.estimator(adapter, ranks=ranks).models.spaces)
    assert defect < 1e-13
    assert stretch < 1.1


def a_sample_does_not_depend_on_its_batch(adapter, ranks):
    normals, control = normals_of(adapter), sampled.somewhere(adapter)[0]
    together = adapter.solve(1, control, adapter.realize(1, normals)[0])
    alone = adapter.solve(1, control, adapter.realize(1, normals[1:2])[0])
    assert alone.costs[0] == pytest.approx(together.costs[1], rel=1e-9)
    np.testing.assert_allclose(
        alone.derivatives(None)[0], together.derivatives(None)[1], rtol=1e-7, atol=1e-11
    )


def the_sum_telescopes(adapter, ranks):
    sampler = sampled.estimator(adapter, ranks=ranks)
    estimate = sampler.estimate(sampled.somewhere(adapter)[0], lambda estimate: np.inf, Budget(boost=8))
    assert diagnostics.mismatch(sampler.models, estimate, 1) < 4


def quadratic_is_claimed_exactly_where_the_gradient_is_affine(adapter, ranks):
    sampler, (control, direction) = sampled.estimator(adapter, ranks=ranks), sampled.somewhere(adapter)
    gradients = [sampler.value(control + s * direction, [2, 2]).gradient for s in (0, 0.5, 1)]
    max_norm = sampler.models.spaces[-1].max_norm
    bend = max_norm(gradients[0] - 2 * gradients[1] + gradients[2]) / max_norm(gradients[2] - gradients[0])
    assert adapter.quadratic == (bend < 1e-8)


def the_derivatives_by_the_inputs_match_finite_differences(adapter, ranks):
    normals, control = normals_of(adapter, 4), sampled.somewhere(adapter)[0]
    space = NormalSpace(local_normals(adapter, 1), ranks.group)
    at, directions = normals[:2], normals[2:]
    random = [name for name, limit in adapter.declared_constraints().items() if limit.quantity is None]
    for name in [None, *random] if normals.size else ():
        if (found := adapter.input_derivatives(1, control, at, name)) is None:
            continue
        values, derivatives = found
        solved = [
            adapter.solve(1, control, adapter.realize(1, at + h * directions)[0]) for h in (0, 1e-4, -1e-4)
        ]
        parts = [solution.quantities[name] if name else solution for solution in solved]
        here, ahead, behind = (part.costs if part.unsmoothed is None else part.unsmoothed for part in parts)
        assert values == pytest.approx(here, rel=1e-8)
        slopes = space.dots(np.nan_to_num(derivatives), directions)
        # The derivative of a maximum is that of a slightly smoothed one.
        tolerance = 1e-4 if parts[0].unsmoothed is None else 2e-2
        assert slopes == pytest.approx((ahead - behind) / 2e-4, rel=tolerance, abs=1e-7 * np.abs(here).max())


CLAUSES = [
    the_derivatives_by_the_inputs_match_finite_differences,
    the_multilevel_gradient_has_second_order_taylor_remainders,
    sources_add_the_derivative_of_the_state,
    restriction_is_the_adjoint_of_a_prolongation_that_keeps_norms,
    a_sample_does_not_depend_on_its_batch,
    the_sum_telescopes,
    quadratic_is_claimed_exactly_where_the_gradient_is_affine,
]
