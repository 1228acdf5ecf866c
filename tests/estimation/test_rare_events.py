"""Importance sampling meets rare failure rates that have closed forms, also with several ways to fail."""

from mpi4py import MPI

import numpy as np
import pytest
import reliable
import sampled
import scipy.stats
import studied
import ufl
from dolfinx import fem
from formula import Formula
from reliable import NORMAL, loaded

import fem_robust as fr
from fem_robust.estimation.sweeps.designs import Design
from fem_robust.estimation.sweeps.mixtures import Mixture
from fem_robust.fem.binding import level_partitioning
from fem_robust.parallel.columns import Columns
from fem_robust.report.page import write_report


@pytest.mark.parametrize("sampling", ["mc", "qmc"])
def test_shifted_samples_are_weighted_back_to_the_normal_law(sampling):
    directions = np.array([[1.0, 0, 0], [-1, 0, 0], [0, 0.6, -0.8]])
    mixtures = [
        Mixture(directions[:2], np.array([4.0, 3.0]), np.array([0.7, 0.3])),
        Mixture(directions[2:], np.array([5.0]), np.ones(1)),
    ]
    stream = Design(sampling, None, [mixtures]).stream((0, 0), Columns.all(3), 3)
    normals, weights = stream.draw(0, 120_000), stream.weights(0, 120_000)
    assert np.average(normals**2, axis=0, weights=weights) == pytest.approx(1, abs=0.02)
    rates = np.average(normals @ directions.T > [4, 3, 5], axis=0, weights=weights)
    assert rates == pytest.approx(NORMAL.sf([4, 3, 5]), rel=0.05)
    assert np.allclose(stream.draw(7, 12), normals[7:12])


CASES = {
    "lognormal": (reliable.lognormal, {}, reliable.lognormal_rate),
    "two modes": (reliable.two_ends, {"peak": True}, reliable.two_ends_rate),
    "field": (reliable.field, {"levels": 3}, lambda u: reliable.field_rate(u, 16)),
    "band": (reliable.field, {"levels": 2, "lower": -1.0}, lambda u: 2 * reliable.field_rate(u, 8)),
    "scenarios": (reliable.storms, {}, reliable.storms_rate),
    "discrete": (reliable.counts, {}, reliable.counts_rate),
}  # fmt: skip


@pytest.mark.parametrize("tail", [1e-2, 1e-5])
@pytest.mark.parametrize("case", CASES)
def test_a_run_meets_the_failure_rate_in_a_few_thousand_solves(case, tail):
    load, options, rate = CASES[case]
    problem = loaded(load, 1 - tail, **options)
    result = fr.minimize(problem, progress=False)
    truth, entry = rate(float(result.control)), result.constraints["y"]
    assert result.converged
    assert result.fine_solves < 30_000
    assert truth == pytest.approx(tail, rel=0.2)
    assert abs(1 - entry["value"] - truth) < 3 * entry["error"] < 0.3 * tail
    found = fr.probability(problem, result, "y", seed=1)
    assert abs(1 - found.value - truth) < 3 * found.error < 0.4 * truth
    assert found.fine_solves < 10_000


def test_a_cvar_far_out_has_its_closed_form():
    result = fr.minimize(loaded(reliable.lognormal, None, risk=fr.CVaR(0.9999)), progress=False)
    assert result.converged
    assert result.fine_solves < 30_000
    assert result.cost == pytest.approx(np.exp(0.125) * NORMAL.cdf(0.5 - NORMAL.ppf(0.9999)) / 1e-4, rel=0.01)


def test_the_gradient_of_a_thin_tail_is_exact_and_takes_few_adjoints():
    adjoints = []

    class Counting(Formula):
        def solve(self, level, control, normals):
            solution = super().solve(level, control, normals)
            return fr.Solution(
                solution.costs, lambda s: (adjoints.append(len(normals)), solution.derivatives(s))[1]
            )

    def cost(u, normals):
        return (u[0] * normals[:, 0] + u[1] ** 2 * normals[:, 1]), normals * [1, 2 * u[1]]

    problem = Counting(cost, [1.0, 1.0], normals=2, risk=fr.CVaR(0.999))
    sampler = sampled.estimator(problem, "qmc")
    counts = sampler.estimate(problem.start, lambda estimate: np.inf).samples
    assert 0 < sum(adjoints) < 0.4 * counts[0]
    assert sampled.taylor_orders(sampler, counts, problem.start, np.array([0.1, -0.2])) == pytest.approx(
        2, abs=0.1
    )


@pytest.mark.parametrize("normals", [1, 200])
def test_an_adapter_without_derivatives_by_its_inputs_gets_finite_differences(normals):
    limit = fr.Constraint(
        lambda u, xi: (xi.mean(axis=1) * normals**0.5 - u[0], -1.0), upper=0, probability=1 - 1e-5
    )
    problem = Formula(lambda u, xi: (u[0] ** 2, 2 * u), [1.0], normals, constraints={"sum": limit})
    result = fr.minimize(problem, progress=False)
    assert result.converged
    assert result.fine_solves < 30_000
    assert NORMAL.sf(result.control[0]) == pytest.approx(1e-5, rel=0.2)
    assert list(result.failures["sum"]["shares"].values()) == pytest.approx([1 / normals] * normals)


def test_the_most_likely_failure_is_the_design_point(tmp_path):
    result = fr.minimize(loaded(reliable.lognormal, 1 - 1e-4), out=tmp_path, progress=False)
    beta = np.log(float(result.control)) / 0.5
    for failure in (result.failures["y"], fr.load(tmp_path).failures["y"]):
        assert failure["index"] == pytest.approx(beta, abs=0.02)
        assert failure["shares"] == pytest.approx({"a": 0.36, "b": 0.64}, abs=0.01)
        assert failure["inputs"] == pytest.approx(
            {"a": np.exp(0.18 * beta), "b": np.exp(-0.32 * beta)}, rel=0.01
        )
        assert failure["state"].x.array == pytest.approx(1, abs=0.01)
    assert (tmp_path / "failure-y.vtu").exists()
    assert "Most likely failure of y" in write_report(tmp_path).read_text()


def test_a_rare_value_of_a_process_has_its_closed_form():
    problem = studied.tank(lambda level: level.random("rain", fr.Process(studied.FIELD)))
    found = fr.probability(problem, None, "level", lower=5 * studied.tank_deviations(10)[-1], rtol=0.05)
    assert abs(found.value - NORMAL.sf(5)) < 3 * found.error < 0.2 * NORMAL.sf(5)


def test_a_failure_out_of_reach_gets_a_note():
    problem = loaded(lambda level, x: level.random("a", scipy.stats.uniform(0, 0.05)), 0.9999)
    result = fr.minimize(problem, progress=False)
    assert (result.converged, float(result.control), result.failures) == (True, 0.1, {})
    assert any("'y' cannot be reached" in note for note in result.notes)


def test_a_probability_too_near_one_is_refused_unless_scenarios_are_summed():
    with pytest.raises(fr.InputError, match="constraint 'y' is too near 1"):
        fr.minimize(loaded(reliable.lognormal, 1 - 1e-12))
    table = loaded(lambda level, x: level.random("a", fr.Scenarios([1.0, 2.0], [1, 1e-7])), 1 - 1e-12)
    assert fr.evaluate(table, 1.5).constraints["y"]["value"] == pytest.approx(1 - 1e-7, abs=1e-12)


@pytest.mark.parallel(2)
def test_shifted_samples_are_the_same_on_any_number_of_ranks_and_in_a_group(monkeypatch):
    monkeypatch.setattr(level_partitioning, "LARGE_LEVEL_UNKNOWNS", 0)
    monkeypatch.setattr(level_partitioning, "MIN_CELLS_PER_RANK", 1)
    problem = loaded(
        lambda level, x: reliable.field(level, x) + reliable.lognormal(level, x), 1 - 1e-4, 2, peak=True
    )
    options = {"comm": MPI.COMM_SELF}, {}, {"ranks_per_solve": 2}
    alone, *others = (fr.evaluate(problem, 7.0, **each) for each in options)
    for other in others:
        assert other.constraints["y"]["value"] == pytest.approx(alone.constraints["y"]["value"], abs=1e-10)
        assert other.failures["y"]["shares"] == pytest.approx(alone.failures["y"]["shares"], abs=1e-6)


def cells(load, count):
    """A state that is `load` of a standard normal number of its own in each of `count` cells."""

    def model(level):
        V = fem.functionspace(level.mesh, ("DG", 0))
        y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(level.mesh)[0]
        loads = [load(level.random(f"z{i}", NORMAL)) for i in range(count)]
        total = sum(ufl.conditional(abs(x * count - i - 0.5) < 0.5, q, 0) for i, q in enumerate(loads))
        return fr.Model(y, None, (y - total) * v * ufl.dx, outputs={"peak": fr.maximum(y)})

    return fr.Problem(model, fr.MeshHierarchy.box((count,), 1))


@pytest.mark.parametrize(
    ("load", "count", "limit", "rate"),
    [
        (lambda z: z, 30, 4.5, 1 - NORMAL.cdf(4.5) ** 30),
        (lambda z: 1 / (0.01 + (z - 3) ** 2), 1, 50.0, NORMAL.cdf(3.1) - NORMAL.cdf(2.9)),
    ],
    ids=["thirty ways", "resonance"],
)
def test_a_probability_misses_no_way_to_fail(load, count, limit, rate):
    found = fr.probability(cells(load, count), None, "peak", lower=limit, progress=False)
    assert found.error < 0.1 * rate
    assert found.value == pytest.approx(rate, abs=3 * found.error)


@pytest.mark.parametrize("seed", [0, 3])
def test_a_fully_stressed_hanger_has_its_closed_form(seed):
    def model(level):
        V, area = (
            fem.functionspace(level.mesh, ("P", 1)),
            fem.Function(fem.functionspace(level.mesh, ("DG", 0))),
        )
        y, v, load = fem.Function(V), ufl.TestFunction(V), level.random("load", scipy.stats.lognorm(0.15))
        area.x.array[:] = 4
        residual = (area * y.dx(0) * v.dx(0) - load * v) * ufl.dx - load * v * level.ds("right")
        limit = {"stress": fr.Constraint(fr.maximum(y.dx(0)), upper=1.0, probability=1 - 1e-5)}
        bcs = [level.dirichlet(V, 0.0, "left")]
        return fr.Model(y, area, residual, None, area * ufl.dx, bcs=bcs, constraints=limit)

    problem = fr.Problem(model, fr.MeshHierarchy.box((4,), 2), bounds=(0.1, 30))
    result = fr.minimize(problem, seed=seed, progress=False)
    assert result.converged
    assert result.fine_solves < 60_000
    assert result.cost == pytest.approx(1.5 * np.exp(0.15 * NORMAL.isf(1e-5)), rel=0.01)


def test_a_hanger_whose_peak_moves_with_two_loads_meets_its_rate():
    def model(level):
        (y, v, _), area = studied.unknown(level), fem.Function(fem.functionspace(level.mesh, ("DG", 0)))
        area.x.array[:] = 6
        end, along = (
            level.random(name, scipy.stats.lognorm(s)) for name, s in (("end", 0.2), ("along", 0.1))
        )
        residual = (area * y.dx(0) * v.dx(0) - along * v) * ufl.dx - end * v * level.ds("right")
        limit = {"stress": fr.Constraint(fr.maximum(y.dx(0)), upper=1.0, probability=1 - 1e-4)}
        bcs = [level.dirichlet(y.function_space, 0.0, "left")]
        return fr.Model(y, area, residual, None, area * ufl.dx, bcs=bcs, constraints=limit)

    result = fr.minimize(fr.Problem(model, fr.MeshHierarchy.box((8,), 1), bounds=(0.3, 30)), progress=False)
    assert result.converged
    x, along = result.control.function_space.tabulate_dof_coordinates()[:, 0], np.linspace(-6, 6, 1001)
    bearable = (result.control.x.array - np.outer(np.exp(0.1 * along), 1 - x)).min(axis=1)
    rate = np.trapezoid(NORMAL.pdf(along) * NORMAL.sf(np.log(bearable) / 0.2), along)
    assert rate == pytest.approx(1e-4, rel=0.25)
