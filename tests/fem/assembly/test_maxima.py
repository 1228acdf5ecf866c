"""`maximum`: its nodes, its smoothing and its derivatives."""

import numpy as np
import pytest
import rod
import scipy.optimize
import ufl
import zoo
from dolfinx import fem
from small_meshes import unit
from ufl import dx, grad

import fem_robust as fr
from fem_robust.api import checkpoint
from fem_robust.fem.assembly.maxima import SoftMaximum
from fem_robust.fem.modeling.hierarchy import level_meshes
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.spaces.expression_nodes import maximum_nodes

WEIGHTS = np.array([0.1, 0.2, 0.3, 0.4])


def soft(*tables, width=0.3):
    return SoftMaximum(lambda: map(np.atleast_2d, tables), WEIGHTS, width)


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_the_smoothing_follows_units_and_offsets(scale):
    values = np.array([[1.0, 3.0, 2.0, -1.0], [0.0, 2.5, 1.0, 1.0]])
    width = 0.3 * np.sqrt(np.cov(values.ravel(), aweights=np.tile(WEIGHTS, 2), ddof=0))
    expected = width * np.log(np.mean(np.exp(values / width) @ WEIGHTS))
    assert soft(*(scale * (values + 300))).smooth / scale == pytest.approx(expected + 300, rel=1e-12)
    assert soft(*(scale * values), width=1e-9).smooth / scale == pytest.approx(3)


@pytest.mark.parametrize("value", [0.0, 293.15])
def test_equal_values_have_the_derivatives_of_their_mean(value):
    table = np.full((1, 4), value)
    assert soft(table).smooth == value
    assert soft(table).derivatives(table)[0] == pytest.approx(WEIGHTS)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_nodes_of_a_region_have_weights_in_proportion_to_its_measure(cell):
    setup = LevelSetup(level_meshes(fr.MeshHierarchy(unit(cell, 4), 1))[0], 0)
    y = fem.Function(fem.functionspace(setup.mesh, ("Lagrange", 2)))
    for expression in (y, y.dx(0)):
        points, weights = maximum_nodes(expression, lambda x: x[0] < 0.5, setup)
        assert weights @ points.coordinates[:, :2] == pytest.approx([0.25, 0.5])
        points, weights = maximum_nodes(expression, lambda x: np.isclose(x[1], 1), setup)
        assert weights @ points.coordinates[:, :2] == pytest.approx([0.5, 1])
    assert len(maximum_nodes(y, None, setup)[1]) == len(y.x.array)


def test_unsmoothed_values_are_those_at_the_nodes():
    def arguments(p):
        outflow = -ufl.dot(grad(p.y), ufl.FacetNormal(p.level.mesh))
        quantities = {
            "part": fr.maximum(p.y, lambda x: x[0] < 0.25),
            "sensors": fr.maximum(p.y, p.level.dP([[0.125], [0.75]])),
            "slope": fr.maximum(ufl.sqrt(p.y.dx(0) ** 2)),
            "outflow": fr.maximum(outflow, "left"),
        }
        return {
            "cost": fr.maximum(p.y),
            "constraints": {n: fr.Constraint(q, 0) for n, q in quantities.items()},
        }

    problem = rod.problem(arguments, law=None)
    solution = rod.solve(problem, np.full(9, 2.0), 1)  # y = x (1 - x)
    found = {name: quantity.unsmoothed[0] for name, quantity in solution.quantities.items()}
    assert found == pytest.approx({"part": 3 / 16, "sensors": 3 / 16, "slope": 7 / 8, "outflow": 7 / 8})
    assert solution.costs < solution.unsmoothed == pytest.approx(1 / 4)
    assert not problem.quadratic
    assert not rod.solve(problem, np.zeros(9), 1).quantities["slope"].derivatives(None).any()
    rod.assert_exact_adjoints(problem)
    assert problem.smooth_maxima(1e-6)
    assert rod.solve(problem, np.full(9, 2.0), 1).costs == pytest.approx(1 / 4, rel=1e-5)


@pytest.mark.parametrize("memory", [1e8, 500])
def test_with_an_evolution_a_maximum_is_taken_over_all_steps(memory):
    def arguments(p):
        quantities = {
            "rate": fr.maximum(p.y - p.previous + p.t * p.u),
            "heat": fr.maximum(fr.integral(p.y * dx)),
            "power": fr.maximum(p.u),
        }
        constraints = {name: fr.Constraint(quantity, 0) for name, quantity in quantities.items()}
        return {"cost": fr.maximum(p.y), "constraints": constraints, "memory": memory}

    problem, control = rod.problem(arguments, steps=5), np.repeat([1.0, 9.0, 0.0, 0.0, 0.0], 9)
    at_the_peak = rod.solve(rod.problem(arguments, steps=2), control[:18]).states
    solution = rod.solve(problem, control)
    assert solution.unsmoothed == pytest.approx(at_the_peak.max(axis=1))
    assert solution.quantities["heat"].unsmoothed == pytest.approx(at_the_peak.sum(axis=1) / 8)
    assert problem.declared_constraints()["power"].quantity(0, control)[2] == pytest.approx(9)
    rod.assert_exact_adjoints(problem)


def test_a_limit_on_the_peak_matches_slsqp_with_a_limit_for_each_node():
    def arguments(p):
        return {
            "penalty": 1e-3 * p.u**2 * dx,
            "constraints": {"peak": fr.Constraint(fr.maximum(p.y), upper=0.8)},
        }

    problem = rod.problem(arguments, law=None)
    result = fr.minimize(problem, progress=False)
    reference = scipy.optimize.minimize(
        lambda u: rod.solve(problem, u, 1).costs[0] + problem.penalty(0, u)[0],
        np.zeros(9),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda u: 0.8 - rod.solve(problem, u, 1).states[0]},
        tol=1e-10,
    )
    assert result.converged
    assert result.cost == pytest.approx(reference.fun, rel=2e-3)
    assert result.constraints["peak"]["multiplier"] == pytest.approx(reference.multipliers.sum(), rel=0.05)


@pytest.mark.parametrize("place", ["penalty", "running_penalty", "running_cost"])
def test_a_maximum_is_refused_where_it_could_not_be_reported(place):
    with pytest.raises(fr.InputError, match="model's `cost`"):
        rod.problem(lambda p: {place: fr.maximum(p.u)}, steps=2).control_space(0)


@pytest.mark.parametrize("width", [None, 0.1])
def test_a_run_resumes_after_its_maxima_have_been_sharpened(width, tmp_path, monkeypatch):
    def model(level):
        y, u, v, k, x = zoo.parts(level)
        residual = (k * y.dx(0) * v.dx(0) + (y - u) * v) * ufl.dx
        return fr.Model(y, u, residual, fr.maximum((y - x[0]) ** 2), 0.1 * u**2 * ufl.dx)

    problem, options = fr.Problem(model, zoo.line()), {"gap": 1e-5, "progress": False}
    with monkeypatch.context() as patch:
        if width is not None:  # As in earlier files of format 2.
            patch.setattr(checkpoint, "PROBE_WIDTH", width)
        fr.minimize(problem, max_cycles=2, out=tmp_path, **options)
    resumed = fr.minimize(problem, max_cycles=3, out=tmp_path, resume=True, **options)
    np.testing.assert_allclose(
        resumed.control.x.array, fr.minimize(problem, max_cycles=3, **options).control.x.array
    )
