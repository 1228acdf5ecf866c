"""The gap, the risk measures, and the members that adapters gained."""

import numpy as np
import pytest
from released_problems import FIRST, SIGMA, Duck, Heir, nodes
from second_answers import (
    OPTIMUM,
    X,
    best_for,
    best_with_mean,
    best_with_price,
    distance,
    objective,
    tail_mean,
)
from second_problems import BUDGET, PRICE, TAIL, Budgeted, Sparse, ramp

import fem_robust as fr

ROWS, CHANCES = np.array([0.5, 1.0, 2.0]), np.array([0.3, 0.6, 0.1])


def solve(problem, **options):
    result = fr.minimize(problem, progress=False, **options)
    assert result.converged, result.message
    return result


def entropic(costs):
    return np.log(CHANCES @ np.exp(3 * costs)) / 3


@pytest.mark.parametrize(("options", "gap"), [({}, 1e-3), ({"gap": 1e-5}, 1e-5)])
def test_a_run_ends_within_its_gap(options, gap):
    result = solve(Heir(), **options)
    assert 0 <= result.gap <= result.settings["gap"] == gap
    assert objective(result.control) <= (1 + 10 * gap) * objective(OPTIMUM)
    assert result.constraints == {}


@pytest.mark.parametrize("goals", [{"gap": 1e-2, "tol": 1e-12}, {"gap": 1e-14, "tol": 1e-2}])
def test_the_first_goal_that_is_met_ends_the_run(goals):
    assert distance(solve(Heir(), **goals).control, OPTIMUM) < 0.05


def test_the_bias_of_the_cost_is_what_finer_levels_would_change():
    result = solve(Heir())
    change = objective(OPTIMUM) * (1 - 1 / 3 / np.mean(X**2))
    assert change / 4 < result.cost_bias < 4 * change


def test_an_adaptive_run_ends_on_the_level_that_its_gap_needs():
    loose, tight = (solve(Heir(levels=7), gap=gap, adaptive=True) for gap in (0.5, 1e-3))
    assert len(loose.control) < len(tight.control) == len(nodes(6))


def test_one_rank_is_a_group_of_one():
    alone, auto = solve(Heir()), solve(Heir(), ranks_per_solve="auto")
    np.testing.assert_array_equal(alone.control, auto.control)
    assert auto.settings["ranks_per_solve"] == 1
    assert fr.evaluate(Heir(), X, ranks_per_solve="auto").cost == fr.evaluate(Heir(), X).cost
    assert fr.check(Heir(), gap=1e-2, ranks_per_solve="auto").passed


@pytest.mark.parametrize("options", [{"gap": -1.0}, {"ranks_per_solve": 2}, {"ranks_per_solve": "other"}])
def test_bad_options_are_bad_input(options):
    for call in (fr.minimize, fr.check):
        with pytest.raises(fr.InputError):
            call(Heir(), **options)


def test_cvar_needs_no_smoothing():
    def cvar(costs):
        return tail_mean(costs, TAIL)

    result = solve(Heir(risk=fr.CVaR(TAIL)))
    assert objective(result.control, cvar) <= 1.02 * objective(best_for(cvar), cvar)
    assert result.cost == pytest.approx(objective(result.control, cvar), rel=0.02, abs=5 * result.cost_error)
    penalty = objective(result.control, lambda costs: 0)
    quantile = objective(result.control, lambda costs: np.quantile(costs, TAIL)) - penalty
    assert result.threshold == pytest.approx(quantile, rel=0.3)


@pytest.mark.parametrize(
    ("risk", "measure"),
    [
        (None, CHANCES.dot),
        (fr.Entropic(3.0), entropic),
        (
            [fr.Entropic(3.0), fr.MeanVariance(2.0)],
            lambda costs: entropic(costs) + 2 * np.cov(costs, aweights=CHANCES, ddof=0),
        ),
    ],
)
def test_scenarios_are_summed_exactly_under_a_measure(risk, measure):
    result = solve(ramp(law=fr.Scenarios(ROWS, weights=[3, 6, 1]), risk=risk), gap=1e-6)
    best = best_for(measure, ROWS)
    assert distance(result.control, best) < 2e-3
    assert result.cost == pytest.approx(objective(best, measure, ROWS), rel=1e-4)
    assert result.cost_error < 1e-12


def test_an_inheriting_adapter_gets_the_new_defaults():
    class Plain(Duck, fr.Adapter):
        pass

    plain = Plain()
    assert (plain.declared_constraints(), plain.smooth_maxima(0.1)) == ({}, False)
    assert plain.l1_weights(2) is plain.penalty_hessian(2, X) is plain.scenario_table() is None
    assert plain.discrepancies(2, X) == plain.doubts(2, X, 10) == plain.suspect_inputs() == []


def test_an_adapter_limits_its_control():
    result, (best, multiplier) = solve(Budgeted()), best_with_mean(BUDGET)
    assert distance(result.control, best) < 0.02
    assert result.control.mean() == pytest.approx(BUDGET, rel=1e-4)
    assert result.constraints["budget"]["multiplier"] == pytest.approx(multiplier, rel=0.1)


def test_an_adapter_limits_a_random_quantity():
    class Limited(Heir):
        def declared_constraints(self):
            return {"heat": fr.Constraint(None, upper=BUDGET)}

        def solve(self, level, control, a):
            own, slopes = super().solve(level, control, a), a * np.full(len(control), 1 / len(control))
            heat = fr.Solution(slopes @ control, lambda sources: slopes)
            return fr.Solution(own.costs, own.derivatives, own.states, quantities={"heat": heat})

    assert distance(solve(Limited()).control, best_with_mean(BUDGET / FIRST)[0]) < 0.02


def test_an_adapter_smooths_its_maxima():
    class Peaked(Heir):
        """The cost gains a tenth of the control's maximum, which is at most 0.5."""

        quadratic, width = False, None

        def smooth_maxima(self, width):
            self.width = width
            return True

        def peak(self, level, control):
            scale, top = self.width * X.std(), control.max()
            weights = np.exp((control - top) / scale)
            return top + scale * np.log(weights.mean()), weights / weights.sum(), top

        def declared_constraints(self):
            return {"peak": fr.Constraint(self.peak, upper=0.5)}

        def solve(self, level, control, a):
            own, (smooth, slopes, top) = super().solve(level, control, a), self.peak(level, control)
            return fr.Solution(
                own.costs + smooth / 10,
                lambda sources: own.derivatives(sources) + slopes / 10,
                own.states,
                unsmoothed=own.costs + top / 10,
            )

    result = solve(Peaked(), gap=1e-2)
    assert result.constraints["peak"]["value"] == pytest.approx(result.control.max())
    assert 0.475 < result.control.max() < 0.5001
    assert distance(result.control, np.minimum(OPTIMUM, 0.5)) < 0.04
    assert result.cost == pytest.approx(objective(result.control) + 0.05, abs=5 * result.cost_error + 1e-4)


def test_the_l1_weights_of_an_adapter_give_true_zeros():
    result, best = solve(Sparse()), best_with_price(PRICE)
    assert distance(result.control, best) < 0.02
    assert not result.control[X < 0.3].any()
    assert result.cost == pytest.approx(objective(best) + PRICE * best.mean(), rel=0.02)


def test_the_scenario_table_of_an_adapter_is_summed_exactly():
    class Tabulated(Heir):
        def scenario_table(self):
            return np.log(ROWS)[:, None] / SIGMA, CHANCES

    assert fr.evaluate(Tabulated(), X).cost == pytest.approx(objective(X, CHANCES.dot, ROWS))


def test_blocks_and_a_hessian_leave_the_optimum():
    class Split(Heir):
        asked = False

        def control_space(self, level):
            space, left = super().control_space(level), nodes(level) <= 0.5
            blocks = {"left": np.flatnonzero(left), "right": np.flatnonzero(~left)}
            return fr.Space(space.mass, space.prolongation, space.points, blocks)

        def penalty_hessian(self, level, control):
            self.asked = True
            return self.alpha * self.control_space(level).mass

    split = Split()
    assert distance(solve(split, seed=1).control, OPTIMUM) < 0.02
    assert split.asked


def test_doubts_join_the_notes_and_evaluate_warns_of_them():
    class Doubtful(Heir):
        def doubts(self, level, control, samples):
            return ["The ramp may be steeper."]

    assert "The ramp may be steeper." in solve(Doubtful()).notes
    with pytest.warns(RuntimeWarning, match="steeper"):
        outcome = fr.evaluate(Doubtful(), X)
    assert "The ramp may be steeper." in outcome.notes


def test_a_discrepancy_fails_the_check_and_stops_a_run():
    class Wrong(Heir):
        def discrepancies(self, level, control):
            return ["The ramp is upside down."]

    assert fr.check(Wrong()).passed is False
    with pytest.raises(fr.SolveError, match="upside down"):
        fr.minimize(Wrong(), progress=False)
