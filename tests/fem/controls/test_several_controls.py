"""Controls by name, and constants as controls: their optimum, and the shapes that users give and get."""

import dataclasses

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
import zoo
from dolfinx import fem
from ufl import dx

import fem_robust as fr
from fem_robust.fem.assembly.snapshot import array_of
from fem_robust.fem.assembly.symbolic import terminals
from fem_robust.fem.modeling.contents import parts_of
from fem_robust.protocol.view import view_of
from fem_robust.space import blocks_of


def projection(level, element=zoo.P1):
    """The state is (f + c0 + c1 x) / k. Both controls cost the square of their norm."""
    y, f, v, _, x = zoo.parts(level, control=element, law=None)
    c, k = fem.Constant(level.mesh, [0.0, 0.0]), level.random("k", zoo.NUMBER)
    penalty = fr.integral(f**2 * dx) + ufl.inner(c, c)
    residual = (k * y - f - c[0] - c[1] * x[0]) * v * dx
    return fr.Model(y, {"f": f, "c": c}, residual, (y - 1) ** 2 * dx, penalty)


def best(upper=np.inf):
    """The optimum f = a + b x and c, by the normal equations. With `upper`, c0 is held there."""
    first, second = (zoo.NUMBER.expect(lambda k, n=n: k**-n) for n in (1, 2))
    gram = np.array([[1, 1 / 2], [1 / 2, 1 / 3]])
    matrix = np.block([[(second + 1) * gram, second * gram], [second * gram, second * gram + np.eye(2)]])
    rhs = first * np.tile(gram[0], 2)
    if np.isfinite(upper):
        matrix[2], rhs[2] = [0, 0, 1, 0], upper
    return np.split(np.linalg.solve(matrix, rhs), 2)


def at_nodes(function, exact):
    return pytest.approx(exact(function.function_space.tabulate_dof_coordinates()[:, 0]), abs=2e-3)


@pytest.mark.parametrize("smoother", ["mean-field", "ncg"])
def test_a_field_and_a_constant_reach_their_optimum(smoother):
    result = fr.minimize(fr.Problem(projection, zoo.line()), 5e-4, smoother=smoother, progress=False)
    (a, b), c = best()
    assert result.control["f"].x.array == at_nodes(result.control["f"], lambda x: a + b * x)
    assert result.control["c"] == pytest.approx(c, abs=2e-3)


def test_one_control_is_bounded_beside_a_free_one_of_higher_degree():
    bounds = {"c": (None, [0.1, np.inf])}
    problem = fr.Problem(lambda level: projection(level, ("Lagrange", 2)), zoo.line(), bounds=bounds)
    control = fr.minimize(problem, 5e-4, progress=False).control
    (a, b), c = best(upper=0.1)
    assert control["f"].x.array == at_nodes(control["f"], lambda x: a + b * x)
    assert control["c"].tolist() == [0.1, pytest.approx(c[1], abs=2e-3)]


def test_the_gradient_is_euclidean_for_a_constant_and_l2_for_a_field():
    problem = fr.Problem(projection, fr.MeshHierarchy.box((8,), 2, upper=(3.0,)))
    gradient = fr.evaluate(problem, 0.0, rmse=1e-2).gradient
    slope = -2 * zoo.NUMBER.expect(lambda k: 1 / k)
    assert gradient["f"].x.array == pytest.approx(slope, rel=1e-2)
    assert gradient["c"] == pytest.approx([3 * slope, 4.5 * slope], rel=1e-2)
    assert {name: len(entries) for name, entries in blocks_of(problem.control_space(1)).items()} == {
        "f": 17,
        "c": 2,
    }


def test_a_bound_may_be_a_function_on_another_mesh():
    top = fem.Function(fem.functionspace(dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 3), zoo.P1))
    top.interpolate(lambda x: x[0] / 10)
    problem = fr.Problem(projection, zoo.line(), bounds=({"c": 0}, {"f": top}))
    f = fr.minimize(problem, rtol=1e-2, progress=False).control["f"]
    assert f.x.array == pytest.approx(f.function_space.tabulate_dof_coordinates()[:, 0] / 10, abs=1e-14)


def test_a_start_may_name_some_controls_and_come_from_a_coarser_level():
    coarse = fr.minimize(fr.Problem(projection, zoo.line(1)), rtol=0.1, progress=False).control["f"]
    coarse.interpolate(lambda x: 2 * x[0])
    problem = fr.Problem(projection, zoo.line(), bounds={"c": (0.5, 1)})
    start = fr.minimize(problem, initial={"f": coarse}, max_seconds=0, progress=False).control
    assert start["f"].x.array == at_nodes(start["f"], lambda x: 2 * x)
    assert start["c"].tolist() == [0.5, 0.5]


def test_a_tensor_is_read_in_the_order_of_its_array():
    def fixed(level):
        model = zoo.several_controls(level)
        return dataclasses.replace(model, control=model.control["flux"])

    costs = []
    for problem in (fr.Problem(model, zoo.square(1)) for model in (zoo.several_controls, fixed)):
        batch = problem.realize(0, np.ones((1, problem.dimension(0))))[0]
        costs.append(problem.solve(0, problem.initial(0), batch).costs[0])
    assert costs[0] == pytest.approx(costs[1], rel=1e-12)


@pytest.mark.parametrize("name", ["several controls", "schedules", "boundary expression"])
def test_solving_leaves_the_users_values_alone(name):
    kept = []

    def model(level):
        made = zoo.MODELS[name][0](level)
        for item in terminals(*parts_of(made)):
            kept.append((array_of(item), array_of(item).copy()))
        return made

    fr.minimize(fr.Problem(model, zoo.MODELS[name][1]()), rtol=0.5, progress=False)
    assert all(np.array_equal(now, before) for now, before in kept)


def with_control(make):
    return lambda level: dataclasses.replace(model := projection(level), control=make(model.control, level))


def on_a_submesh(controls, level):
    half = dolfinx.mesh.create_submesh(level.mesh, 1, np.arange(4, dtype=np.int32))[0]
    return controls | {"f": fem.Function(fem.functionspace(half, zoo.P1))}


@pytest.mark.parametrize(
    ("model", "bounds", "cause"),
    [
        (with_control(lambda u, _: list(u.values())), None, "dict by name.*Schedule"),
        (with_control(lambda u, _: {}), None, "needs a name"),
        (with_control(lambda u, _: u | {"g": u["f"]}), None, "'f'.*'g'.*two different"),
        (with_control(lambda u, _: u | {"g": 1.0}), None, "'g' must be a fem.Function"),
        (
            with_control(lambda u, level: u | {"g": fem.Constant(level.mesh, 1.0)}),
            None,
            "'g' does not appear",
        ),
        (with_control(lambda u, level: {f"{n}{level.index}": u[n] for n in u}), None, "same names"),
        (with_control(on_a_submesh), None, r"level\.dx\(region\)"),
        (projection, {"g": (0, 1)}, "unknown control 'g'.*'f', 'c'"),
        (projection, {"c": ([0, 2], 1)}, "control 'c'.* lower bound 2"),
        (projection, {"c": ([0, 0, 0], 1)}, r"bounds\['c'\].* shape \(2,\)"),
        (projection, {"c": 1}, r"bounds\['c'\] must be a pair"),
        (lambda level: projection(level, ("Lagrange", 2)), (0, 1), "'f' has a higher degree"),
        (zoo.poisson(), {"u": (0, 1)}, "control has no name"),
    ],
)
def test_bad_controls_and_bounds_are_refused_by_name(model, bounds, cause):
    with pytest.raises(fr.InputError, match=cause):
        fr.Problem(model, zoo.line(), bounds=bounds).limits(1)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ({"f": 0, "c": 0, "g": 0}, "unknown control 'g'"),
        ({"f": 0}, "must give each"),
        ({"f": np.zeros(12), "c": 0}, r"control\['f'\] has 12 entries"),
        ({"f": 0, "c": [0, np.nan]}, "NaN"),
        (lambda x: x[0], "dict by the names"),
    ],
)
def test_bad_values_are_refused_by_name(value, cause):
    with pytest.raises(fr.InputError, match=cause):
        view_of(fr.Problem(projection, zoo.line())).unwrap("control", value, 1, complete=True)
