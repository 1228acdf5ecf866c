"""Means and deviations of outputs and of the state, against closed forms."""

import dataclasses

import numpy as np
import pytest
import scipy.stats
import studied
import ufl
import zoo
from studied import FIELD, LAW, formula, rod
from ufl import dx, grad

import fem_robust as fr
from fem_robust.fem.solvers.equation import Equation


def nodes(function):
    return function.function_space.tabulate_dof_coordinates()[:, 0]


def assert_covered(entry, mean, deviation, errors=4):
    arrays = {key: getattr(getattr(value, "x", None), "array", value) for key, value in entry.items()}
    assert np.all(np.abs(arrays["mean"] - mean) <= errors * arrays["error"] + 1e-9)
    assert np.all(np.abs(arrays["deviation"] - deviation) <= errors * arrays["deviation_error"] + 1e-7)


def test_numbers_and_fields_have_their_closed_forms_to_the_tolerance():
    # 1 / k has the law of k.
    found = fr.evaluate(rod(), rtol=2e-3)
    for name in ("middle", "peak"):
        assert isinstance(found.outputs[name]["mean"], float)
        assert_covered(found.outputs[name], LAW.mean(), LAW.std())
        assert found.outputs[name]["deviation_error"] <= 2e-3 * found.outputs[name]["deviation"]
    slope, load = found.outputs["slope"], found.outputs["load"]
    assert [entry["mean"].function_space.ufl_element().degree for entry in (slope, load)] == [0, 1]
    x = nodes(slope["mean"])
    assert_covered(slope, (4 - 8 * x) * LAW.mean(), abs(4 - 8 * x) * LAW.std())
    shape = 4 * nodes(found.state_mean) * (1 - nodes(found.state_mean))
    assert_covered(load, 8 * shape * LAW.mean(), 8 * shape * LAW.std())
    missed = np.abs(found.state_variance.x.array - shape**2 * LAW.var())
    assert np.all(missed <= 4 * found.state_variance_error.x.array + 1e-12)
    assert found.state_mean_error.x.array.max() <= 2e-3 * LAW.mean()


def test_two_errors_cover_the_truth():
    problem = formula(lambda level: ufl.exp(0.3 * level.random("k", FIELD)), levels=1)
    hits = []
    for seed in range(40):
        found = fr.evaluate(problem, rtol=0.05, seed=seed).outputs["mean"]
        hits.append((found["mean"], found["error"], found["deviation"], found["deviation_error"]))
    truth = fr.evaluate(problem, rtol=3e-3, seed=99).outputs["mean"]
    means, errors, deviations, deviation_errors = np.transpose(hits)
    scores = [(means - truth["mean"]) / errors, (deviations - truth["deviation"]) / deviation_errors]
    assert np.sqrt(np.mean(np.square(scores), axis=1)) == pytest.approx(1, abs=0.35)


def test_a_small_deviation_survives_a_large_offset():
    found = fr.evaluate(rod(scipy.stats.lognorm(1e-3), offset=1e6, levels=2), rtol=0.01).outputs["middle"]
    assert found["deviation"] == pytest.approx(1e-3, rel=0.03)


def test_a_zero_mean_and_a_zero_deviation_end_the_sampling():
    def outputs(y, u):
        return {"constant": u * dx(y.function_space.mesh), "centred": ufl.ln(fr.maximum(y)) ** 2 - 0.16}

    found = fr.evaluate(rod(outputs=outputs, levels=2)).outputs
    assert found["constant"] == pytest.approx(
        {"mean": 8, "error": 0, "deviation": 0, "deviation_error": 0}, abs=1e-9
    )
    assert_covered(found["centred"], 0, 0.16 * np.sqrt(2))


def test_a_certain_output_that_differs_between_levels_has_no_deviation():
    def model(level):
        y, v, x = studied.unknown(level)
        outputs = {"certain": ufl.sin(7 * x) * ufl.dx(degree=1)}
        return fr.Model(y, None, (y - level.random("a", studied.LAW)) * v * ufl.dx, outputs=outputs)

    found = fr.evaluate(studied.line(model, 3), max_seconds=20)
    assert found.outputs["certain"]["deviation"] < 1e-15


def test_a_conditioned_field_has_its_kriging_variance_within_the_error_bar():
    law = fr.Gaussian(fr.Exponential(1.0, 0.3), observed=([[0.5]], [1.0]))

    def model(level):
        y, v, _ = studied.unknown(level)
        return fr.Model(y, None, (y - level.random("k", law)) * v * dx)

    found = fr.evaluate(studied.line(model, 3), rtol=0.01)
    variance = 1 - np.exp(-2 * abs(nodes(found.state_variance) - 0.5) / 0.3)
    missed = np.abs(found.state_variance.x.array - variance)
    assert missed.mean() < 0.03
    assert np.all(missed <= 4 * found.state_variance_error.x.array + 1e-9)
    assert (found.gradient, np.isnan(found.cost)) == (None, True)


@pytest.mark.parametrize(
    "law", [fr.Scenarios([0.5, 1.0, 4.0], [1, 2, 1]), fr.LogNormal(fr.Exponential(0, 1))]
)
def test_scenarios_and_certain_inputs_give_exact_moments(law):
    values, weights = ([2, 1, 0.25], [1, 2, 1]) if isinstance(law, fr.Scenarios) else ([1], [1])
    exact = {"mean": np.average(values, weights=weights), "error": 0, "deviation_error": 0}
    exact["deviation"] = np.sqrt(np.average((np.array(values) - exact["mean"]) ** 2, weights=weights))
    assert fr.evaluate(rod(law)).outputs["peak"] == pytest.approx(exact, abs=1e-7)


def test_a_tensor_field_equals_its_interpolant_by_dolfinx():
    def model(level):
        plain = zoo.elasticity(level)
        y, x = plain.state, ufl.SpatialCoordinate(level.mesh)
        centred = y - fr.integral(y[0] * dx) * x
        return dataclasses.replace(plain, outputs={"strain": x[0] * grad(y), "centred": centred})

    fields = fr.sample(fr.Problem(model, zoo.square()), (1.0, 2.0), 1).realization(0)
    y, x = fields["state"], ufl.SpatialCoordinate(fields["state"].function_space.mesh)
    total = studied.fem.assemble_scalar(studied.fem.form(y[0] * dx))
    for name, expression in {"strain": x[0] * grad(y), "centred": y - total * x}.items():
        space, expected = fields[name].function_space, fields[name].copy()
        expected.interpolate(studied.fem.Expression(expression, space.element.interpolation_points))
        np.testing.assert_allclose(fields[name].x.array, expected.x.array, atol=1e-10)


def test_a_run_has_the_outputs_of_its_control_which_they_do_not_change(tmp_path):
    result = fr.minimize(rod(), progress=False, out=tmp_path)
    plain = fr.minimize(rod(outputs=lambda y, u: {}), progress=False)
    assert (result.control, plain.outputs) == (plain.control, {})
    assert_covered(result.outputs["peak"], result.control / 8 * LAW.mean(), result.control / 8 * LAW.std())
    loaded = fr.load(tmp_path)
    assert loaded.outputs["peak"] == result.outputs["peak"]
    assert np.array_equal(loaded.outputs["slope"]["error"].x.array, result.outputs["slope"]["error"].x.array)
    assert np.array_equal(loaded.state_variance_error.x.array, result.state_variance_error.x.array)


def test_an_output_that_fails_does_not_lose_the_run():
    result = fr.minimize(rod(outputs=lambda y, u: {"root": ufl.sqrt(-1 - y)}, levels=1), progress=False)
    assert (result.converged, result.outputs) == (True, {})
    assert "'root' is NaN" in result.notes[-1]


def test_no_adjoint_is_solved_where_no_gradient_is_wanted(monkeypatch):
    monkeypatch.delattr(Equation, "pull_back")
    problem = rod(cost=lambda y, u: None, levels=2)
    assert fr.evaluate(problem).outputs["peak"]["mean"] == pytest.approx(LAW.mean(), rel=0.05)
    assert len(fr.sample(rod(levels=2), 1.0, 3).values["cost"]) == 3

    def model(level):
        y, v, _ = studied.unknown(level)
        limit = {"low": fr.Constraint(y * dx, upper=1.0, probability=0.4)}
        return fr.Model(y, None, (y - level.random("k", LAW)) * v * dx, y * dx, constraints=limit)

    found = fr.evaluate(studied.line(model))
    assert (found.cost, found.constraints["low"]["value"]) == pytest.approx((LAW.mean(), 0.5), rel=0.05)


def test_a_time_limit_leaves_a_note_and_a_folder_that_says_so(tmp_path):
    with pytest.warns(RuntimeWarning, match="limit of 0 seconds"):
        found = fr.evaluate(rod(levels=1), max_seconds=0, out=tmp_path)
    assert np.isnan(found.cost)
    assert not fr.load(tmp_path).converged
    with pytest.raises(fr.InputError, match="holds another run"):
        fr.evaluate(rod(levels=1), out=tmp_path)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (lambda y, u: {"a": y * ufl.TestFunction(y.function_space)}, "'a' holds a test"),
        (lambda y, u: {"a": y * ufl.TestFunction(y.function_space) * dx}, "'a' holds a test"),
        (lambda y, u: {"a": 1.5}, "'a' must be a UFL"),
        (lambda y, u: {"a": y / fr.maximum(y)}, "'a', a field"),
        (lambda y, u: {"a": ufl.as_vector([u, u])}, "'a' holds several numbers"),
        (lambda y, u: {"a": ufl.FacetNormal(y.function_space.mesh)}, "'a'"),
        (lambda y, u: {"state": y}, "'state' has the name"),
        (lambda y, u: {"limit": y * dx}, "'limit' has the name of a constraint"),
        (lambda y, u: {f"of {len(y.x.array)}": y}, "on all levels"),
        (lambda y, u: [y], "dict by name"),
    ],
)
def test_bad_outputs_are_refused_by_name(outputs, message):
    problem = rod(outputs=outputs, constraints=lambda y, u: {"limit": fr.Constraint(y**2 * dx, upper=9)})
    with pytest.raises(fr.InputError, match=message):
        fr.minimize(problem, progress=False)


@pytest.mark.parametrize("function", [fr.minimize, fr.check])
def test_a_model_without_a_control_or_a_cost_cannot_be_minimized(function):
    with pytest.raises(fr.InputError, match="no control"):
        function(formula(studied.ishigami))
    with pytest.raises(fr.InputError, match="no cost"):
        function(rod(cost=lambda y, u: None))
