"""Each kind of constraint against a closed form or SLSQP, multipliers included."""

import numpy as np
import pytest
import scipy.optimize
from formula import Formula
from scipy.stats import norm

import fem_robust as fr

TARGET, SIZES = np.array([3.0, 1.0, -2.0, 0.5]), np.array([1.0, 4.0, 0.5, 20.0])


def bowl(u, w):
    return SIZES @ (u - TARGET) ** 2, 2 * SIZES * (u - TARGET)


def total(u):
    return u.sum(), np.ones(len(u))


def energy(u):
    return u @ u, 2 * u


def solve(cost, constraints, normals=0, start=(0, 0, 0, 0), options=None, **more):
    problem = Formula(cost, start, normals, constraints=constraints, **more)
    return fr.minimize(problem, progress=False, **options or {})


@pytest.mark.parametrize(
    "options", [{}, {"smoother": "ncg"}, {"tol": 1e-5}, {"smoother": "ncg", "tol": 1e-5}], ids=str
)
@pytest.mark.parametrize(
    ("limits", "bounds"),
    [
        ({total: (None, 1)}, None),
        ({total: (4, 4)}, None),
        ({total: (0, 0)}, (-1, 2)),
        ({total: (5, 9), energy: (None, 99)}, None),
        ({energy: (None, 2)}, None),
        ({energy: (3, 3), total: (1.5, None)}, (-0.2, 9)),
    ],
)
def test_constraints_on_the_control_match_slsqp(limits, bounds, options):
    named = {f.__name__: fr.Constraint(f, *pair) for f, pair in limits.items()}

    def reference(name="", change=0.0):
        def limit(f, side):
            return side + change * (f.__name__ == name)

        rows = [
            scipy.optimize.NonlinearConstraint(
                lambda u, f=f: f(u)[0],
                limit(f, -np.inf if low is None else low),
                limit(f, np.inf if high is None else high),
            )
            for f, (low, high) in limits.items()
        ]
        box = bounds and [bounds] * 4
        return scipy.optimize.minimize(
            lambda u: bowl(u, None)[0], TARGET / 3, method="SLSQP", bounds=box, constraints=rows, tol=1e-13
        )

    result, best = solve(bowl, named, bounds=bounds, options=options), reference()
    assert result.converged
    assert result.cost == pytest.approx(best.fun, rel=1e-3)
    for name, entry in result.constraints.items():
        fall = (reference(name, -1e-4).fun - reference(name, 1e-4).fun) / 2e-4
        equality = entry["lower"] == entry["upper"]
        assert entry["multiplier"] == pytest.approx(fall if equality else abs(fall), rel=0.02, abs=1e-5)
        assert (entry["satisfied"], entry["error"]) == (True, 0)
        assert entry["value"] == pytest.approx(
            named[name].quantity(best.x)[0], abs=1e-5 if entry["multiplier"] else 0.1
        )


def load(u, w):
    """Normal, with the mean `u.sum()` and the standard deviation `0.3 |u|`."""
    return (1 + 0.3 * w) @ u, 1 + 0.3 * w


@pytest.mark.parametrize(
    ("kind", "spreads"),
    [
        ({}, lambda s: 0),
        ({"risk": fr.MeanVariance(2.0)}, lambda s: 2 * s**2),
        ({"risk": fr.Entropic(1.0)}, lambda s: s**2 / 2),
        ({"risk": fr.CVaR(0.9)}, lambda s: s * norm.pdf(norm.ppf(0.9)) / 0.1),
        ({"probability": 0.95}, lambda s: s * norm.ppf(0.95)),
    ],
    ids=["mean", "variance", "entropic", "cvar", "chance"],
)
def test_a_random_constraint_matches_its_closed_form(kind, spreads):
    def measure(u):
        return u.sum() + spreads(0.3 * np.linalg.norm(u))

    def best(limit):
        rows = [scipy.optimize.NonlinearConstraint(measure, -np.inf, limit)]
        return scipy.optimize.minimize(
            lambda u: bowl(u, None)[0], TARGET, method="SLSQP", constraints=rows, tol=1e-13
        )

    problem = Formula(bowl, np.zeros(4), 4, constraints={"load": fr.Constraint(load, upper=1.0, **kind)})
    result = fr.minimize(problem, progress=False)
    entry, reached = result.constraints["load"], measure(result.control)
    density = (
        norm.pdf(norm.ppf(0.95)) / (0.3 * np.linalg.norm(result.control)) if "probability" in kind else 1
    )
    assert (result.converged, entry["satisfied"]) == (True, True)
    assert abs(reached - 1) * density <= 5 * entry["error"] + 1e-6
    assert result.cost <= 1.002 * best(reached).fun
    # That of a probability rests on the density among a few dozen samples near the limit.
    price, doubt = (best(0.99).fun - best(1.01).fun) / 0.02, 0.25 if "probability" in kind else 0.15
    assert entry["multiplier"] * density == pytest.approx(price, rel=doubt)
    again = fr.evaluate(problem, result.control).constraints["load"]
    assert abs(again["value"] - entry["value"]) <= 4 * np.hypot(again["error"], entry["error"]) + 1e-6
    assert again["multiplier"] * density == pytest.approx(price, rel=max(0.2, doubt))


def test_the_true_probability_is_the_one_asked_for_within_its_error():
    def effort(u, w):
        return u @ u, 2 * u

    def strength(u, w):
        return np.exp(0.3 * w[:, 0]) * u.sum(), np.exp(0.3 * w[:, :1]) * np.ones(2)

    kept = []
    for seed in range(50):
        constraints = {"strong": fr.Constraint(strength, lower=1.0, probability=0.95)}
        result = solve(effort, constraints, 6, [0.0, 0.0], {"seed": seed, "sampling": "mc", "gap": 1e-2})
        truth, error = norm.cdf(np.log(result.control.sum()) / 0.3), result.constraints["strong"]["error"]
        assert result.converged
        assert error <= 0.005
        assert truth <= 0.97
        kept.append(truth >= 0.95 - 2 * error)
    assert np.mean(kept) >= 0.9


def test_two_limits_hold_together_with_a_probability():
    constraints = {"window": fr.Constraint(load, -1.0, 1.0, probability=0.9)}
    result = solve(bowl, constraints, 4, options={"gap": 2e-2})
    law = norm(result.control.sum(), 0.3 * np.linalg.norm(result.control))
    assert result.converged
    assert law.cdf(1) - law.cdf(-1) == pytest.approx(0.9, abs=0.03)


def test_a_chance_constraint_on_scenarios_gives_up_only_the_rare_one():
    table = np.array([[1.0], [2.0], [7.0]]), np.array([0.7, 0.27, 0.03])
    constraints = {"load": fr.Constraint(lambda u, w: (w[:, 0] * u[0], w), upper=1.0, probability=0.95)}
    result = solve(lambda u, w: ((u[0] - 3) ** 2, 2 * (u - 3)), constraints, 1, [0.0], table=table)
    assert result.converged
    assert result.control[0] == pytest.approx(0.5, rel=1e-3)
    assert result.constraints["load"]["value"] == pytest.approx(0.97)


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_the_units_of_a_constraint_do_not_matter(unit):
    plain = solve(bowl, {"c": fr.Constraint(energy, upper=2)})
    scaled = solve(bowl, {"c": fr.Constraint(lambda u: (unit * u @ u, 2 * unit * u), upper=2 * unit)})
    assert scaled.control == pytest.approx(plain.control, abs=1e-6)
    assert scaled.constraints["c"]["multiplier"] * unit == pytest.approx(plain.constraints["c"]["multiplier"])


@pytest.mark.parametrize("seed", range(12))
def test_a_linear_objective_is_held_by_a_constraint_that_is_flat_at_the_start(seed):
    rng = np.random.default_rng(seed)
    gain = rng.normal(size=4) * 10 ** rng.uniform(-6, 6)
    result = solve(lambda u, w: (-gain @ u, -gain), {"energy": fr.Constraint(energy, upper=4)})
    assert result.converged
    assert result.control == pytest.approx(2 * gain / np.linalg.norm(gain), abs=0.01)


@pytest.mark.parametrize(
    ("constraints", "more", "named"),
    [
        (
            {
                "a": fr.Constraint(total, lower=5),
                "b": fr.Constraint(energy, upper=1),
                "c": fr.Constraint(total, upper=90),
            },
            {},
            "constraints 'a', 'b' cannot all hold",
        ),
        (
            {"a": fr.Constraint(total, lower=5)},
            {"bounds": (0, 1)},
            "constraint 'a' cannot hold within the bounds",
        ),
        ({"a": fr.Constraint(energy, upper=-1)}, {}, "constraint 'a' cannot hold"),
        ({"a": fr.Constraint(load, 5, 5.1, probability=0.9)}, {"normals": 4}, "constraint 'a' cannot hold"),
    ],
)
def test_constraints_that_cannot_hold_end_the_run_soon_and_are_named(constraints, more, named):
    result = solve(bowl, constraints, **more)
    assert not result.converged
    assert named in result.message
    assert len(result.cycles) < 5
    assert not all(entry["satisfied"] for entry in result.constraints.values())


def test_a_resumed_run_ends_where_a_whole_one_does(tmp_path):
    constraints = {
        "load": fr.Constraint(load, upper=1.0, probability=0.9),
        "sum": fr.Constraint(total, lower=-1),
    }
    whole = solve(bowl, constraints, 4)
    solve(bowl, constraints, 4, options={"out": tmp_path, "max_cycles": 1})
    resumed = solve(bowl, constraints, 4, options={"out": tmp_path, "resume": True})
    np.testing.assert_array_equal(resumed.control, whole.control)
    assert fr.load(tmp_path).constraints == whole.constraints
    with pytest.raises(fr.InputError, match="constraint sum was lower -1"):
        solve(
            bowl,
            constraints | {"sum": fr.Constraint(total, lower=0)},
            4,
            options={"out": tmp_path, "resume": True},
        )


@pytest.mark.parametrize("bounds", [None, (-1.0, 2.0), (0.25, 9.0)])
@pytest.mark.parametrize("normals", [0, 4])
def test_an_l1_term_gives_the_soft_threshold_with_true_zeros(normals, bounds):
    def cost(u, w):
        miss = u - TARGET - (0.1 * w if normals else 0)
        return np.atleast_2d(miss**2) @ SIZES, 2 * SIZES * miss

    weights = np.array([1.0, 9.0, 0.5, 21.0])
    result = solve(cost, None, normals, [1.0, -1, 1, 1], {"gap": 5e-5}, bounds=bounds, l1=weights)
    expected = np.clip(
        np.sign(TARGET) * np.maximum(abs(TARGET) - weights / (2 * SIZES), 0), *bounds or (-9, 9)
    )
    assert result.converged
    assert result.control == pytest.approx(expected, abs=0.03)
    assert np.all(result.control[expected == 0] == 0)
    assert result.cost == pytest.approx(
        bowl(expected, None)[0] + weights @ abs(expected) + 0.255 * bool(normals),
        abs=4 * result.cost_error + 1e-3,
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_zeros_of_an_l1_term_outlast_noisy_cycles(seed):
    """The first samples take many of the 40 entries off zero, though each mean is within the threshold."""
    target = np.append(3.0, np.linspace(-0.4, 0.4, 40))

    def cost(u, w):
        miss = u - target - (w**2 - 1) / 2
        return (miss**2).sum(axis=1), 2 * miss

    result = fr.minimize(Formula(cost, 0 * target, 41, l1=np.ones(41)), gap=1e-5, seed=seed, progress=False)
    assert result.converged
    assert not result.control[1:].any()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"lower": 2, "upper": 1}, "lower limit 2 is above"),
        ({}, "give a lower limit"),
        ({"upper": float("nan")}, "upper limit"),
        ({"upper": 1, "probability": 95}, "between 0 and 1"),
        ({"upper": 1, "probability": 0.9, "risk": fr.CVaR(0.9)}, "not both"),
        ({"lower": 1, "upper": 1, "probability": 0.9}, "room"),
        ({"upper": 1, "risk": fr.StateVariance(1)}, "StateVariance"),
    ],
)
def test_bad_constraints_are_refused_by_name(arguments, cause):
    with pytest.raises(fr.InputError, match=cause):
        fr.Constraint(total, **arguments)


def test_the_median_design_obeys_the_constraints_and_is_named_where_chance_breaks_them():
    def cost(u, w):
        k = np.exp(0.5 * w[:, :1])
        return ((k * u - 3) ** 2).sum(axis=1), 2 * k * (k * u - 3)

    # Both designs spend the whole budget, and in equal parts.
    budget = {"budget": fr.Constraint(total, upper=2)}
    result = solve(cost, budget, 1, start=(0, 0), options={"gain": True})
    assert result.gain["gain"] == pytest.approx(0, abs=1e-3 * result.cost)
    assert not result.notes

    def load(u, w):
        return np.exp(0.5 * w[:, 0]) * u.sum(), np.exp(0.5 * w[:, :1]) * np.ones(2)

    result = solve(cost, {"load": fr.Constraint(load, upper=2)}, 1, start=(0, 0), options={"gain": True})
    assert result.gain["median_cost"] == pytest.approx(2 * (np.exp(0.5) - 6 * np.exp(0.125) + 9), rel=0.01)
    assert any("breaks the constraint 'load'" in note for note in result.notes)
