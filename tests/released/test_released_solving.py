"""`minimize`, `evaluate` and `check`, on NumPy adapters whose answers are known."""

from mpi4py import MPI

import numpy as np
import pytest
from released_problems import FIRST, LOGNORMAL, SECOND, Duck, Heir, nodes

import fem_robust as fr

X = nodes(2)
OPTIMUM = FIRST * X / (SECOND + Heir.alpha)
# Equally likely values of the random factor, for expectations without sampling error.
FACTORS = LOGNORMAL.ppf((np.arange(200_000) + 0.5) / 200_000)


def norm(vector):
    return np.sqrt(np.mean(vector**2))


def costs(control):
    return 0.5 * (FACTORS**2 * norm(control) ** 2 - 2 * FACTORS * np.mean(control * X) + norm(X) ** 2)


def penalty(control):
    return Heir.alpha / 2 * norm(control) ** 2


def gradient(control):
    return (SECOND + Heir.alpha) * control - FIRST * X


def assert_moments(outcome, control):
    assert outcome.state_mean == pytest.approx(FIRST * control, abs=0.02)
    assert outcome.state_variance == pytest.approx(FACTORS.var() * control**2, abs=0.015)


def solve(problem=None, **options):
    return fr.minimize(problem or Heir(), **{"tol": 5e-3, "progress": False} | options)


def test_an_adapter_needs_no_base_class():
    result = fr.minimize(Duck(), 2e-3)
    assert result.converged
    assert norm(result.control - FIRST / SECOND * X) < 4e-3
    assert result.cost == pytest.approx(costs(result.control).mean(), abs=5 * result.cost_error)
    assert result.state_mean is None
    assert result.state_variance is None


def test_an_inheriting_adapter_gets_the_defaults():
    class Plain(Duck, fr.Adapter):
        pass

    plain, control = Plain(), np.ones(8)
    assert (plain.quadratic, plain.risk, plain.limits(1), plain.state_space(1)) == (False, None, None, None)
    assert (plain.work(1), plain.batch_size(1), plain.leading(1)) == (8, 256, 1)
    assert (plain.describe(), plain.notes(), plain.max_step(1, control, control)) == ({}, [], np.inf)
    assert plain.initial(1).tolist() == plain.penalty(1, control)[1].tolist() == [0] * 8
    assert plain.penalty(1, control)[0] == 0
    np.testing.assert_array_equal(solve(plain).control, solve(Duck()).control)


def test_every_optional_member_is_used():
    used, batches = set(), []

    class Watched(Heir):
        def __getattribute__(self, name):
            used.add(name)
            return super().__getattribute__(name)

        def solve(self, level, control, a):
            batches.append(len(a))
            return super().solve(level, control, a)

    result = solve(Watched(upper=0.5), smoother="ncg")
    assert used >= {"penalty", "quadratic", "risk", "limits", "initial", "state_space", "max_step"}
    assert used >= {"work", "batch_size", "leading", "describe", "notes"}
    assert max(batches) <= 100
    assert result.control.max() == 0.5
    assert norm(result.control - np.minimum(OPTIMUM, 0.5)) < 1e-2
    assert result.problem["target"] == "x"
    assert "The target is a ramp." in result.notes


def test_a_result_describes_its_control():
    result = solve(tol=1e-3, gain=True)
    control = result.control
    assert isinstance(result, fr.Result)
    assert result.converged
    assert result.gradient_norm <= result.settings["tol"] == 1e-3
    assert result.gradient_norm == pytest.approx(norm(result.gradient))
    assert norm(result.gradient - gradient(control)) < 5 * result.gradient_error < 5e-3
    assert result.cost == pytest.approx(costs(control).mean() + penalty(control), abs=5 * result.cost_error)
    assert_moments(result, control)
    assert result.fine_solves == pytest.approx(sum(result.level_solves))
    assert len(result.samples) == len(result.level_solves) == 3
    assert result.threshold is None
    assert result.bias == pytest.approx(FIRST / 32, rel=0.5)

    design = X / (1 + Heir.alpha)
    saving = costs(design).mean() + penalty(design) - costs(control).mean() - penalty(control)
    assert result.gain["gain"] == pytest.approx(saving, rel=0.2)
    assert result.gain["median_cost"] == pytest.approx(result.cost + result.gain["gain"])
    assert 0 < result.gain["gain_error"] < saving


@pytest.mark.parametrize(
    ("options", "implied"),
    [
        ({}, {"method": "mgopt", "smoother": "mean-field", "sampling": "qmc", "cycle": "V"}),
        ({"method": "finest"}, {"smoother": "ncg", "sampling": "mc"}),
        ({"method": "mgopt", "smoother": "ncg", "sampling": "mc", "cycle": "W"}, {}),
        ({"smoother": "mean-field", "sampling": "qmc", "cycle": "V", "max_cycles": None}, {}),
    ],
)
def test_every_method_finds_the_optimum(options, implied):
    result = solve(**options)
    assert result.converged
    assert norm(gradient(result.control)) < 1e-2
    assert result.settings.items() >= (options | implied).items()


def test_rtol_is_relative_to_the_start_and_the_looser_tolerance_holds():
    start = norm(gradient(np.full(16, 3.0)))
    assert solve(tol=None, rtol=1e-2, initial=3.0).settings["tol"] == pytest.approx(1e-2 * start, rel=0.2)
    assert solve(tol=1e-9, rtol=1e-2, initial=3.0).settings["tol"] == pytest.approx(1e-2 * start, rel=0.2)
    assert solve(tol=1e-2, rtol=1e-9, initial=3.0).settings["tol"] == 1e-2


def test_a_run_without_a_tolerance_converges_and_states_one():
    result = solve(tol=None)
    assert result.converged
    assert result.gradient_norm <= result.settings["tol"]
    assert result.control == pytest.approx(OPTIMUM, rel=0.05)


@pytest.mark.parametrize(
    ("initial", "start"),
    [(None, np.full(16, -0.25)), (0.25, np.full(16, 0.25)), (X, np.minimum(X, 0.5))],
)
@pytest.mark.parametrize("limit", [{"max_cycles": 0}, {"max_seconds": 0}])
def test_a_run_that_is_stopped_at_once_returns_its_projected_start(initial, start, limit):
    result = solve(Heir(upper=0.5), initial=initial, **limit)
    assert (result.converged, result.cycles) == (False, [])
    np.testing.assert_array_equal(result.control, start)


def test_an_adaptive_run_ends_on_the_level_that_its_tolerance_needs():
    loose, tight = (solve(Heir(levels=7), tol=tol, adaptive=True) for tol in (0.3, 0.05))
    assert len(loose.control) < len(tight.control) < len(nodes(6))
    assert tight.converged
    assert tight.bias < 0.05


def test_the_seed_fixes_the_result():
    first, again, other = solve(seed=1), solve(seed=1, comm=MPI.COMM_SELF), solve(seed=2)
    np.testing.assert_array_equal(first.control, again.control)
    assert first.cost != other.cost
    assert (first.seed, other.seed) == (1, 2)


def test_callback_and_progress_follow_the_cycles(capsys):
    records = []
    result = solve(callback=records.append, smoother="ncg")
    assert capsys.readouterr().out == ""
    assert records == result.cycles
    assert [record["cycle"] for record in records] == list(range(1, len(records) + 1))
    assert (records[0]["level"], records[0]["smoother"]) == (2, "ncg")
    assert records[0]["cost"] < records[0]["cost_start"]
    assert records[0]["gradient_norm"] < records[0]["gradient_norm_start"]
    solve(progress=True)
    assert capsys.readouterr().out


def test_a_run_resumes_only_with_its_own_parameters(tmp_path):
    first = solve(tol=2e-2, out=str(tmp_path), resume=True, parameters={"size": 1})
    with pytest.raises(fr.InputError):
        solve(out=tmp_path, parameters={"size": 1})
    with pytest.raises(fr.InputError, match="size"):
        solve(out=tmp_path, resume=True, parameters={"size": 2})
    second = solve(tol=1e-3, out=tmp_path, resume=True, parameters={"size": 1})
    assert second.converged
    assert second.cycles[: len(first.cycles)] == first.cycles
    assert second.problem["parameter size"] == "1"


def test_evaluate_judges_any_control():
    outcome = fr.evaluate(Heir(), X, 1e-3, seed=1, comm=MPI.COMM_SELF)
    assert outcome.gradient_error <= 1e-3
    assert norm(outcome.gradient - gradient(X)) < 5e-3
    assert outcome.gradient_norm == pytest.approx(norm(outcome.gradient))
    assert outcome.cost == pytest.approx(costs(X).mean() + penalty(X), abs=5 * outcome.cost_error)
    assert_moments(outcome, X)
    assert outcome.threshold is None
    assert [type(count) for count in outcome.samples] == [int] * 3
    assert list(outcome.quantiles) == [percent / 100 for percent in range(1, 100)]
    for share in (0.25, 0.5, 0.9):
        assert np.mean(costs(X) + penalty(X) < outcome.quantiles[share]) == pytest.approx(share, abs=0.05)
    by_default = fr.evaluate(Heir(), 2.0)
    assert by_default.cost_error <= 0.01 * by_default.cost


def test_risk_measures_add_what_they_state():
    control = np.full(16, 1.0)
    values = costs(control)
    threshold = np.quantile(values, 0.8)
    additions = {
        fr.MeanVariance(2.0): 2 * values.var(),
        fr.StateVariance(3.0): 3 / 2 * FACTORS.var(),
        fr.CVaR(0.8, 0.02): values[values > threshold].mean() - values.mean(),
    }
    for risk, addition in [*additions.items(), (list(additions)[:2], sum(list(additions.values())[:2]))]:
        outcome = fr.evaluate(Heir(risk=risk), control)
        assert outcome.cost == pytest.approx(values.mean() + penalty(control) + addition, rel=0.05), risk
        if isinstance(risk, fr.CVaR):
            assert outcome.threshold == pytest.approx(threshold, rel=0.1)


def test_state_variance_moves_the_optimum():
    result = solve(Heir(risk=fr.StateVariance(3.0)))
    assert norm(result.control - FIRST * X / (SECOND + Heir.alpha + 3 * (SECOND - FIRST**2))) < 1e-2


def test_check_measures_a_sound_adapter():
    outcome = fr.check(Heir(), 1e-2, rtol=1e-3, seed=1, comm=MPI.COMM_SELF)
    assert outcome.passed is True
    assert outcome.taylor_order == pytest.approx(2, abs=0.1)
    assert outcome.adjointness < 1e-12
    assert [row["unknowns"] for row in outcome.levels] == [4, 8, 16]
    for row in outcome.levels:
        assert min(row[key] for key in ("samples", "mean_difference", "variance", "cost")) > 0
        assert 0 <= row["mismatch"] < 5
    assert outcome.rates["cost"] == pytest.approx(np.log2(3))
    assert outcome.rates["bias"] == pytest.approx(1, abs=0.3)
    variances = [row["variance"] for row in outcome.levels]
    assert outcome.rates["variance"] == pytest.approx(np.log2(variances[1] / variances[2]))
    assert 0 < outcome.fraction < 1
    assert outcome.predicted_solves > 0
    assert outcome.verdict
    assert outcome.verdict in str(outcome)


def test_bad_input_and_failed_samples_raise_their_errors():
    class Failing(Duck):
        def solve(self, level, control, a):
            raise fr.SolveError("The solver gave up.")

    with pytest.raises(fr.SolveError, match="gave up"):
        solve(Failing())
    for options in ({"tol": -1.0}, {"method": "other"}, {"resume": True}, {"initial": np.ones(5)}):
        with pytest.raises(fr.InputError):
            solve(**options)
