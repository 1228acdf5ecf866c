import numpy as np
import pytest
import sampled
import scipy.optimize
import scipy.stats
import zoo
from formula import Formula
from toy import Toy

import fem_robust as fr
from fem_robust.estimation.sampling_plan import Budget

MEASURES = {
    "mean-variance": fr.MeanVariance(5.0),
    "state-variance": fr.StateVariance(2.0),
    "cvar": fr.CVaR(0.8, 0.01),
    "automatic cvar": fr.CVaR(0.8),
    "combined": [fr.CVaR(0.8, 0.01), fr.MeanVariance(1.0), fr.StateVariance(1.0)],
}
NODES = np.linspace(-7, 7, 2801)
WEIGHTS = scipy.stats.norm.pdf(NODES) * (NODES[1] - NODES[0])


def by_quadrature(toy, amplitude):
    """The objective at a multiple of the target, from the definitions of the measures."""
    control = amplitude * np.sin(np.pi * toy.points[-1])
    solution = toy.solve(2, control, toy.realize(2, NODES[:, None])[0])
    costs, mean = solution.costs, WEIGHTS @ solution.costs
    total = mean + toy.penalty(2, control)[0]
    for measure in np.atleast_1d(toy.risk):
        if isinstance(measure, fr.MeanVariance):
            total += measure.weight * WEIGHTS @ (costs - mean) ** 2
        elif isinstance(measure, fr.StateVariance):
            variance = WEIGHTS @ (solution.states - WEIGHTS @ solution.states) ** 2
            total += measure.weight / 2 * variance.sum() / toy.cells[-1]
        elif measure.smoothing is None:
            total += (
                np.min(costs + np.maximum(costs - costs[:, None], 0) @ WEIGHTS / (1 - measure.quantile))
                - mean
            )
        else:
            bound = lambda t, m=measure: t + WEIGHTS @ m.regret(costs - t)[0]  # noqa: E731
            total += scipy.optimize.minimize_scalar(bound, (0.0, 0.1)).fun - mean
    return total


@pytest.mark.parametrize("sampling", ["mc", "qmc"])
@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("model", ["robin control", "burgers"])
def test_each_measure_has_an_exact_gradient(model, name, sampling):
    problem = zoo.problem(model, risk=MEASURES[name])
    sampler, (control, direction) = sampled.estimator(problem, sampling), sampled.somewhere(problem)
    orders = sampled.taylor_orders(sampler, [64, 6], control, direction, steps=(4e-3, 2e-3, 1e-3))
    assert orders == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("smoother", "sampling", "tol"), [("mean-field", "qmc", 2e-4), ("ncg", "mc", 1.5e-3)]
)
@pytest.mark.parametrize("name", MEASURES)
def test_each_optimum_matches_quadrature(name, smoother, sampling, tol):
    toy = Toy(risk=MEASURES[name])
    best = scipy.optimize.minimize_scalar(lambda amplitude: by_quadrature(toy, amplitude), (5, 8))
    result = fr.minimize(toy, tol, smoother=smoother, sampling=sampling, progress=False)
    assert result.converged
    assert abs(result.cost - best.fun) < 4 * result.cost_error + 1e-3 * best.fun
    assert result.control.max() == pytest.approx(best.x, abs=300 * tol)


def test_the_entropic_measure_of_a_normal_cost_adds_half_its_variance():
    def cost(u, w):
        return (u[0] - 2) ** 2 + u[0] * w[:, 0], 2 * (u - 2) + w[:, :1]

    result = fr.minimize(Formula(cost, [0.0], 1, risk=fr.Entropic(1.0)), progress=False)
    assert result.control[0] == pytest.approx(4 / 3, rel=0.03)
    assert abs(result.cost - 4 / 3) < 4 * result.cost_error + 2e-3


@pytest.mark.parametrize("name", MEASURES)
def test_the_standard_errors_of_a_measure_do_not_understate(name):
    toy = Toy(risk=MEASURES[name], alpha=1e-2)
    control = 3 * np.sin(np.pi * toy.points[-1])
    estimates = [
        sampled.estimator(toy, "mc", seed).estimate(control, lambda e: np.inf, Budget(boost=16))
        for seed in range(40)
    ]
    costs, gradients = np.array([e.cost for e in estimates]), np.array([e.gradient for e in estimates])
    spread = toy.norm(gradients.std(axis=0))
    assert costs.std() / np.mean([e.cost_error for e in estimates]) == pytest.approx(1, abs=0.35)
    assert 0.2 < spread / np.mean([e.gradient_error for e in estimates]) < 1.35


def test_cvar_reports_the_quantile_as_its_threshold_and_evaluate_gives_all_quantiles():
    toy = Toy(risk=fr.CVaR(0.9, 1e-4), alpha=0)
    control = 3 * np.sin(np.pi * toy.points[-1])
    evaluation = fr.evaluate(toy, control, rmse=1e-4)

    def quantile(p):  # The control is too weak, so the cost rises with the conductivity.
        return toy.solve(2, control, toy.realize(2, scipy.stats.norm.ppf([[p]]))[0]).costs[0]

    assert evaluation.threshold == pytest.approx(quantile(0.9), rel=5e-3)
    assert evaluation.cost == pytest.approx(
        np.mean([quantile(p) for p in np.arange(0.9005, 1, 0.001)]), rel=2e-3
    )
    for p in (0.05, 0.5, 0.95):
        assert evaluation.quantiles[p] == pytest.approx(quantile(p), rel=1e-2)


@pytest.mark.parametrize("model", ["robin control", "heat with forcing"])
def test_risk_combines_with_bounds_on_boundary_and_time_dependent_problems(model):
    problem = zoo.problem(model, risk=[fr.CVaR(0.8, 0.05), fr.StateVariance(0.5)], bounds=(-0.1, 0.3))
    result = fr.minimize(problem, rtol=0.05, progress=False)
    values = result.control.x.array
    assert result.converged
    assert -0.1 <= values.min() <= values.max() <= 0.3
    assert np.isin(values, (-0.1, 0.3)).any()


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: fr.CVaR(1.0, 0.1), "quantile"),
        (lambda: fr.CVaR(0, 0.1), "quantile"),
        (lambda: fr.CVaR(0.9, 0), "smoothing"),
        (lambda: fr.Entropic(0), "weight"),
        (lambda: fr.MeanVariance(-1), "weight"),
        (lambda: fr.StateVariance(-1), "weight"),
        (lambda: zoo.problem("source", risk="cvar"), "risk"),
    ],
)
def test_bad_measures_are_refused_by_name(make, name):
    with pytest.raises(fr.InputError, match=name):
        make()
