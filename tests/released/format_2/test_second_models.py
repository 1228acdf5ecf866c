"""Several controls, schedules, stages, points, data, laws and meshes, on problems whose answers are known."""

import csv
import gzip

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from released_problems import P1
from second_answers import values
from test_released_models import GMSH, copying, tagged
from ufl import dx, inner

import fem_robust as fr

# The square of GMSH. Its lower side has a name, or the tag 3.
ABAQUS = """*NODE\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1
*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n2, 1, 3, 4\n*ELSET, ELSET=under\n1\n*NSET, NSET=floor\n1, 2
"""
MEDIT = """MeshVersionFormatted 2\nDimension 2\nVertices\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0
Triangles\n2\n1 2 3 1\n1 3 4 2\nEnd
"""
# The same side alone, with its nodes renumbered.
FLOOR = """$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n2\n1 1 0 0\n2 0 0 0\n$EndNodes
$Elements\n1\n1 1 2 3 1 1 2\n$EndElements
"""


def line(levels=2):
    return fr.MeshHierarchy.box((4,), levels)


def functions(level, count):
    """So many linear functions, and a test function."""
    V = fem.functionspace(level.mesh, P1)
    return *(fem.Function(V) for _ in range(count)), ufl.TestFunction(V)


def solve(problem, **options):
    result = fr.minimize(problem, gap=1e-8, progress=False, **options)
    assert result.converged, result.message
    return result


def costing(cost, meshes=None):
    """The state is the control, and the cost a function of the level and the state."""

    def model(level):
        y, u, v = functions(level, 2)
        return fr.Model(y, u, (y - u) * v * dx, cost(level, y))

    return fr.Problem(model, meshes or line())


def test_named_controls_with_bounds_and_their_files(tmp_path):
    def model(level):
        y, f, v = functions(level, 2)
        c = fem.Constant(level.mesh, (0.0, 0.0))
        residual = (y - f - c[0] - 2 * c[1]) * v * dx
        penalty = inner(c, c) + fr.integral(f**2 * dx)
        return fr.Model(y, {"source": f, "flow rate": c}, residual, (y - 7) ** 2 * dx, penalty)

    problem = fr.Problem(model, line(), bounds={"flow rate": (None, (9, 0.5))})
    result = solve(problem, initial={"source": lambda x: x[0]}, out=tmp_path)
    for control in (result.control, fr.load(tmp_path).control):
        assert control["source"].x.array == pytest.approx([2] * 9, abs=1e-2)
        assert control["flow rate"] == pytest.approx(np.array([2, 0.5]), abs=1e-2)

    outcome = fr.evaluate(problem, {"source": 1.0, "flow rate": [2.0, 0.0]})
    assert outcome.cost == pytest.approx(16 + 4 + 1)
    assert outcome.gradient["source"].x.array == pytest.approx([-8 + 2] * 9)
    assert outcome.gradient["flow rate"] == pytest.approx(np.array([-8 + 4, -16]))
    assert fr.evaluate(problem, 0.0).cost == pytest.approx(49)
    with pytest.raises(fr.InputError):
        fr.evaluate(problem, {"source": 1.0})

    with np.load(tmp_path / "control.npz") as arrays:
        assert (arrays["source"].shape, arrays["source.points"].shape) == ((9,), (9, 1))
        np.testing.assert_array_equal(arrays["flow_rate"], result.control["flow rate"])
    for name in ("source", "source_gradient"):
        assert f'Name="{name}"' in (tmp_path / "control-source.vtu").read_text()


def heating(field, pieces=None, constraints=lambda y, u: {}):
    """y' = u from 0, in 2 steps and in 4. The cost is the integral of u^2 / 2 - y over time."""

    def model(level):
        y, previous, u, v = functions(level, 3)
        u = u if field else fem.Constant(level.mesh, 0.0)
        steps = 2 * 2**level.index
        step = fem.Constant(level.mesh, 1 / steps)
        evolution = fr.Evolution(previous, 0.0, step, steps, None, -y * dx, u**2 / 2 * level.dx())
        residual = (y - previous - step * u) * v * dx
        schedule = fr.Schedule(u, pieces)
        return fr.Model(y, schedule, residual, evolution=evolution, constraints=constraints(y, u))

    return fr.Problem(model, line())


def test_a_schedule_of_numbers_with_a_limit_on_its_energy(tmp_path):
    problem = heating(False, constraints=lambda y, u: {"energy": fr.Constraint(u * dx, upper=0.25)})
    result = solve(problem, out=tmp_path)
    assert isinstance(result.control, list)
    assert np.array(result.control) == pytest.approx(np.array([5, 3, 1, -1]) / 8, abs=1e-3)
    assert result.constraints["energy"]["multiplier"] == pytest.approx(0.25, rel=0.02)
    with (tmp_path / "control.curves.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert set(rows[0]) >= {"piece.start", "piece.end", "control", "gradient"}
    assert [float(row["piece.end"]) for row in rows] == [0.25, 0.5, 0.75, 1]
    assert [float(row["control"]) for row in rows] == pytest.approx(np.array(result.control))


def test_a_schedule_of_fields_in_two_pieces(tmp_path):
    result = solve(heating(True, pieces=2), out=tmp_path)
    best = np.repeat([[0.75], [0.25]], 9, axis=1)
    assert np.array([piece.x.array for piece in result.control]) == pytest.approx(best, abs=1e-3)
    with np.load(tmp_path / "control.npz") as arrays:
        assert arrays["values"] == pytest.approx(best, abs=1e-3)
        assert arrays["times"].tolist() == [0, 0.5, 1]
    assert (tmp_path / "control.pvd").read_text().count("control.pieces/") == 2


def test_the_maximum_of_an_evolution_is_over_all_steps():
    problem = heating(False, constraints=lambda y, u: {"peak": fr.Constraint(fr.maximum(y), upper=9)})
    outcome = fr.evaluate(problem, [4.0, -2.0])
    assert outcome.constraints["peak"]["value"] == pytest.approx(2)
    assert outcome.state_mean.x.array == pytest.approx([1] * 9)


def test_stages_come_first_and_a_constraint_may_replace_the_cost(tmp_path):
    def model(level):
        y, first, second, u, v = functions(level, 4)
        first.name = "doubled"
        shift = level.random("shift", fr.Scenarios([0.0, 2.0]))
        stages = [
            fr.Stage(first, (first - 2 * u) * v * dx),
            fr.Stage(second, (second - first - shift) * v * dx, (), {"ksp_type": "preonly", "pc_type": "lu"}),
        ]
        constraints = {"mean": fr.Constraint(y * dx, lower=5)}
        return fr.Model(
            y, u, (y - second) * v * dx, None, first**2 * dx, stages=stages, constraints=constraints
        )

    result = solve(fr.Problem(model, line()), out=tmp_path)
    assert result.control.x.array == pytest.approx([2] * 9, rel=1e-2)
    assert result.cost == pytest.approx(16, rel=1e-3)
    for name in ("state_mean", "doubled_mean", "stage_1_mean", "stage_1_variance"):
        assert f'Name="{name}"' in (tmp_path / "state.vtu").read_text()


def measured(level, y):
    gauges = np.array([[0.1], [0.7]])
    return (y - level.data(gauges, [1.1, 2.7])) ** 2 * level.dP(gauges)


def mapped(level, y):
    source = fem.Function(fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 3), P1))
    source.interpolate(lambda x: 3 * x[0])
    return y * level.data(source) * dx


@pytest.mark.parametrize(
    ("cost", "value"),
    [
        (lambda level, y: fr.integral(y**2 * dx) / fr.integral(y * dx), 2 / 3),
        (lambda level, y: (y - fr.integral(y * dx)) ** 2 * dx, 1 / 12),
        (lambda level, y: fr.maximum(y, "left") + fr.maximum(y, level.dP((0.3,))) + fr.maximum(y), 1.3),
        (lambda level, y: y**2 * level.dP((0.3,)), 0.09),
        (lambda level, y: y * level.ds()("right") + y * level.dx(lambda x: x[0] < 0.5)(degree=3), 1.125),
        (measured, 1 + 4),
        (mapped, 1),
    ],
    ids=["ratio", "deviation", "maxima", "point", "measures", "readings", "function"],
)
def test_costs_of_the_state_x(cost, value):
    assert fr.evaluate(costing(cost), lambda x: x[0]).cost == pytest.approx(value)


def test_the_plus_side_of_a_tagged_interface():
    def cost(level, y):
        return (y * ufl.FacetNormal(level.mesh)[0])("+") * ufl.dS(3)

    domain = tagged(mesh.CellType.triangle)[0]
    facet_tags = mesh.meshtags(domain, 1, mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5)), 3)
    problem = costing(cost, fr.MeshHierarchy(domain, 2, facet_tags=facet_tags))
    assert fr.evaluate(problem, 2.0).cost == pytest.approx(2)


def test_a_state_of_fluxes_has_its_moments_at_nodes():
    def model(level):
        V = fem.functionspace(level.mesh, ("RT", 1))
        y, u = fem.Function(V), fem.Constant(level.mesh, (0.0, 0.0))
        load = level.random("load", fr.Scenarios([(0, 1.0), (2, 1.0)]))
        return fr.Model(y, u, inner(y - u - load, ufl.TestFunction(V)) * dx, inner(y, y) * dx)

    outcome = fr.evaluate(fr.Problem(model, fr.MeshHierarchy.box((1, 1), 1)), [1.0, 2.0])
    assert outcome.cost == pytest.approx((1 + 9) / 2 + 9)
    assert outcome.state_mean.x.array.reshape(-1, 2) == pytest.approx(np.tile([2, 3], (6, 1)))
    assert outcome.state_variance.x.array.reshape(-1, 2) == pytest.approx(np.tile([1, 0], (6, 1)), abs=1e-9)


def realizations(problem):
    """The states of many realizations at the control 0 on level 0, through the adapter's protocol."""
    normals = np.random.default_rng(0).standard_normal((4000, problem.dimension(0)))
    states = problem.solve(0, problem.initial(0), problem.realize(0, normals)[0]).states
    nodes = fr.evaluate(problem, 0.0).state_mean.function_space.tabulate_dof_coordinates()
    return states[:, nodes[:, 0].argsort()]


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize(
    ("law", "forward", "back"), [(fr.Gaussian, np.array, np.array), (fr.LogNormal, np.exp, np.log)]
)
def test_a_measured_field_follows_kriging_around_its_trend(law, forward, back, noise):
    observed = ([(0.5,)], forward([2.0]))
    field = law(fr.Exponential(1.0, 0.5), lambda x: forward(x[0]), observed=observed, noise=noise)
    samples, x = back(realizations(copying(line(1), field))), np.linspace(0, 1, 5)
    correlation = np.exp(-abs(x - 0.5) / 0.5)
    assert samples.mean(axis=0) == pytest.approx(x + 1.5 * correlation / (1 + noise**2), abs=0.08)
    assert samples.var(axis=0) == pytest.approx(1 - correlation**2 / (1 + noise**2), rel=0.12, abs=1e-6)


def test_a_covariance_of_gstools():
    gstools = pytest.importorskip("gstools")
    samples = realizations(copying(line(1), fr.Gaussian(gstools.Exponential(dim=1, var=2.0, len_scale=0.5))))
    assert np.cov(samples.T)[0] == pytest.approx(2 * np.exp(-np.linspace(0, 2, 5)), abs=0.25)


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        (scipy.stats.Uniform(a=1, b=3), 2, 1 / 3),
        (scipy.stats.rv_histogram(([1, 1], [1, 2, 3])), 2, 1 / 3),
        (scipy.stats.rv_discrete(values=([0, 4], [0.75, 0.25])), 1, 3),
    ],
)
def test_further_laws_of_scipy(law, mean, variance):
    samples = realizations(copying(line(1), law))[:, 0]
    assert (samples.mean(), samples.var()) == pytest.approx((mean, variance), rel=0.15)


def test_a_normal_vector():
    def model(level):
        y, u, v = functions(level, 2)
        w = level.random("w", scipy.stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]]))
        return fr.Model(y, u, (y - u - w[0] - w[1]) * v * dx, y * dx)

    samples = realizations(fr.Problem(model, line(1)))[:, 0]
    assert (samples.mean(), samples.var()) == pytest.approx((3, 4), rel=0.15)


@pytest.mark.parametrize(
    ("files", "cells", "side"),
    [
        ({"square.msh.gz": GMSH}, "under", "floor"),
        ({"square.inp": ABAQUS}, "under", "floor"),
        ({"square.mesh": MEDIT, "floor.msh": FLOOR}, 1, 3),
    ],
    ids=["gzip", "abaqus", "medit-and-tags"],
)
def test_mesh_files(tmp_path, files, cells, side):
    for name, text in files.items():
        (tmp_path / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    path, *tags = (tmp_path / name for name in files)
    meshes = fr.MeshHierarchy.read(path, 2, tags=tags or None)
    problem = copying(meshes, measures=lambda level: [level.dx(cells), level.ds(side)])
    assert fr.evaluate(problem, lambda x: x[0]).cost == pytest.approx(1 / 3 + 1 / 2)


def test_meshes_that_are_not_nested():
    def cost(level, y):
        return (y - ufl.SpatialCoordinate(level.mesh)[0]) ** 2 * dx

    meshes = [mesh.create_unit_interval(MPI.COMM_WORLD, cells) for cells in (3, 7)]
    control = solve(costing(cost, fr.MeshHierarchy.from_meshes(meshes))).control
    assert values(control) == pytest.approx(np.linspace(0, 1, 8), abs=1e-3)
    with pytest.raises(fr.InputError):
        fr.MeshHierarchy.from_meshes(meshes[::-1])
