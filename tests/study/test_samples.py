"""`sample`, `probability` and `sensitivity`, against closed forms."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import studied
from in_groups import WORLD, distance, shareable
from studied import FIELD, LAW, LENGTH, formula, rod
from toy import Toy

import fem_robust as fr
from fem_robust.parallel.signals import Deadline


def test_samples_have_their_law_and_each_can_be_solved_again():
    def constraints(y, u):
        return {"rate": fr.Constraint(u**2, upper=99), "top": fr.Constraint(fr.maximum(y), upper=9)}

    draws = fr.sample(rod(constraints=constraints), 4.0, 2000)
    k = draws.inputs["k"]
    assert scipy.stats.kstest(k, LAW.cdf).pvalue > 0.01
    expected = {"cost": (0.5 / k - 1) ** 2, "rate": 16 + 0 * k} | dict.fromkeys(
        ("top", "middle", "peak"), 0.5 / k
    )
    assert list(draws.values) == list(expected)
    np.testing.assert_allclose(list(draws.values.values()), list(expected.values()), atol=1e-9)
    fields = draws.realization(worst := draws.values["peak"].argmax())
    assert set(fields) == {"state", "slope", "load"}
    assert fields["state"].x.array.max() == pytest.approx(draws.values["peak"][worst])
    assert fr.sample(rod(), 4.0, 5).inputs["k"] == pytest.approx(k[:5])


def test_a_realization_is_refused_once_the_data_has_changed():
    constants = []

    def source(level):
        constants.append(studied.fem.Constant(level.mesh, 1.0))
        return constants[-1] * level.random("k", LAW)

    draws = fr.sample(formula(source), None, 2)
    with pytest.raises(fr.InputError, match="below 2"):
        draws.realization(2)
    constants[-1].value = 2.0
    with pytest.raises(fr.InputError, match="has changed"):
        draws.realization(0)


@pytest.mark.parametrize(("lower", "upper"), [(2.0, None), (None, 2.0), (0.9, 1.1)])
def test_a_probability_meets_its_tolerance(lower, upper):
    found = fr.probability(rod(levels=1), None, "peak", lower, upper, rtol=0.05)
    exact = LAW.cdf(upper or np.inf) - LAW.cdf(lower or 0)
    assert abs(found.value - exact) <= 3 * found.error <= 0.15 * min(found.value, 1 - found.value)


def test_scenarios_give_an_exact_probability():
    found = fr.probability(rod(fr.Scenarios([0.5, 1.0, 4.0], [1, 2, 997])), None, "peak", lower=1.0)
    assert (found.value, found.error, found.fine_solves) == pytest.approx((0.003, 0, 3))


def test_an_event_out_of_reach_ends_with_a_note():
    with pytest.warns(RuntimeWarning, match="cannot be reached"):
        found = fr.probability(rod(levels=1), None, "peak", upper=-1.0)
    assert found.value == 0 < found.error < 1e-4


def test_ishigamis_indices():
    found = fr.sensitivity(formula(studied.ishigami), None, "mean")
    assert [found[name]["first"] for name in "abc"] == pytest.approx([0.3139, 0.4424, 0], abs=0.02)
    assert [found[name]["total"] for name in "abc"] == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.02)


def test_a_whole_field_is_one_input():
    def source(level):
        scale = level.random("table", fr.Scenarios([[-0.5, 1.0], [0.5, 2.0]]))[0]
        return 1e5 + level.random("k", FIELD) + 2 * level.random("other", FIELD) + scale

    of_field = 2 * LENGTH * (1 - LENGTH * (1 - np.exp(-1 / LENGTH)))  # The variance of its integral.
    variances = {"k": of_field, "other": 4 * of_field, "table": 0.25}
    found = fr.sensitivity(formula(source, levels=3), None, "mean")
    for (name, variance), key in itertools.product(variances.items(), ("first", "total")):
        assert found[name][key] == pytest.approx(variance / sum(variances.values()), abs=0.02)
        assert found[name][f"{key}_error"] <= 0.02


def test_a_constant_has_no_indices():
    with pytest.warns(RuntimeWarning, match="same in all samples"):
        found = fr.sensitivity(rod(outputs=lambda y, u: {"rate": u}, levels=1), None, "rate")
    assert np.isnan(found["k"]["total"])


def test_a_custom_adapter_can_be_studied():
    toy = Toy(levels=2)
    control = np.ones(len(toy.initial(1)))
    draws = fr.sample(toy, control, 4000)
    costs, found = draws.values["cost"], fr.evaluate(toy, control, rtol=0.05)
    assert abs(costs.mean() + found.penalty - found.cost) < 4 * np.hypot(costs.std() / 63, found.cost_error)
    assert fr.probability(toy, control, "cost", upper=np.median(costs)).value == pytest.approx(0.5, abs=0.15)
    assert draws.realization(1)["state"].shape == found.state_mean.shape


def test_a_stop_keeps_the_passes_that_are_done(monkeypatch):
    def stopped(function, *arguments, **options):
        polls = itertools.count()
        monkeypatch.setattr(
            Deadline, "__call__", lambda self: "stopped by SIGINT" if next(polls) > 12 else None
        )
        with pytest.warns(RuntimeWarning, match="stopped by SIGINT"):
            return function(problem, None, *arguments, **options)

    problem = formula(studied.ishigami, levels=1)
    whole, part = fr.sample(problem, None, 20_000), stopped(fr.sample, 20_000)
    assert 0 < len(part) < len(whole)
    assert np.array_equal(part.values["mean"], whole.values["mean"][: len(part)])
    assert stopped(fr.probability, "mean", upper=3.5, rtol=1e-4).value == pytest.approx(0.5, abs=0.1)
    assert stopped(fr.sensitivity, "mean", atol=1e-5)["b"]["total"] == pytest.approx(0.4424, abs=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: fr.probability(p, None, "peek", 1.0), "'peek' is not in the model.*'peak'"),
        (lambda p: fr.sensitivity(p, None, "slope"), "'slope' is a field"),
        (lambda p: fr.probability(p, None, "peak"), "probability: give a lower limit"),
        (lambda p: fr.probability(p, None, "peak", 2.0, 1.0), "above the upper"),
        (lambda p: fr.sample(p, None, 10**13), "10,000,000,000,000 samples.*memory"),
        (lambda p: fr.sample(p, None, 0), "count"),
        (lambda p: fr.evaluate(p, rtol=0), "rtol"),
        (lambda p: fr.sensitivity(formula(lambda level: 1.0), None, "mean"), "no random input"),
        (lambda p: fr.sample(formula(lambda level: 1.0), 1.0, 1), "no control"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(fr.InputError, match=message):
        call(rod(levels=1))


def everything(problem, **options):
    draws = fr.sample(problem, None, 40, **options)
    indices = fr.sensitivity(problem, None, "total", atol=1, **options)
    chance = fr.probability(
        problem, None, "total", upper=np.median(draws.values["total"][:, -1]), rtol=0.3, **options
    )
    found = fr.evaluate(problem, rmse=1e9, rtol=0.5, **options)
    parts = [draws.values, draws.inputs, draws.realization(3), indices, chance.value, found.outputs]
    return [*parts, found.state_variance, found.state_variance_error]


@pytest.mark.parallel([2, 3])
def test_a_study_is_the_same_on_any_number_of_ranks_and_in_a_group():
    problem = shareable("weather")
    alone = everything(problem, comm=MPI.COMM_SELF)
    for options, tolerance in (({}, 1e-12), ({"ranks_per_solve": WORLD.size}, 1e-7)):
        assert max(map(distance, everything(problem, **options), alone)) < tolerance


def test_a_mask_selects_realizations_and_an_unknown_name_lists_the_known(tmp_path):
    draws = fr.sample(rod(levels=1), None, 3)
    draws.save(tmp_path, np.array([False, True, False]))
    assert [path.name for path in tmp_path.glob("*.vtu")] == ["realization-1.vtu"]
    with pytest.raises(KeyError, match=r"no 'peek' here, only: .*'peak'"):
        draws.values["peek"]
