"""UFL problems whose answers are known. Most share one set of forms, to spare the compiler."""

from mpi4py import MPI

import basix.ufl
import dolfinx.io
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from released_problems import FIRST, P1, SECOND, heated_square
from ufl import dx, inner

import fem_robust as fr

CERTAIN = fr.Gaussian(fr.Exponential(0.0, 1.0))
# The unit square, with a name for the triangle under its diagonal and for its lower side.
GMSH = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n4\n0 4 "corner"\n1 3 "floor"\n2 1 "under"\n2 2 "over"\n$EndPhysicalNames
$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes
$Elements\n4\n1 15 2 4 1 4\n2 1 2 3 1 1 2\n3 2 2 1 1 1 2 3\n4 2 2 2 2 1 3 4\n$EndElements
"""


def square(levels=2):
    return fr.MeshHierarchy.box((2, 2), levels)


def copying(meshes, law=CERTAIN, measures=None, bcs=lambda level, V: (), risk=None):
    """The state is the control plus a random field. The cost is its integral, in two measures if given."""

    def model(level):
        V = fem.functionspace(level.mesh, P1)
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        residual = (y - u - level.random(name="f", law=law)) * v * level.dx()
        cost = sum(y * measure for measure in measures(level)) if measures else y * dx
        return fr.Model(y, u, residual, cost, bcs=bcs(level, V))

    return fr.Problem(model, meshes, risk)


def coordinates(function):
    return function.function_space.tabulate_dof_coordinates().T


def tagged(cell_type):
    """The unit square with the tag 1 on its left half, 2 on its right side and 3 on the line between."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, cell_type)
    domain.topology.create_connectivity(1, 2)
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51)
    facets = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.5) | np.isclose(x[0], 1))
    values = np.where(mesh.compute_midpoints(domain, 1, facets)[:, 0] > 0.75, 2, 3).astype(np.int32)
    return domain, mesh.meshtags(domain, 2, cells, 1), mesh.meshtags(domain, 1, facets, values)


def test_the_optimum_of_the_heated_square_and_a_subclass_of_problem():
    class Named(fr.Problem):
        def __init__(self):
            super().__init__(model=heated_square(1e-3), meshes=fr.MeshHierarchy.box(cells=(4, 4), levels=3))

        def describe(self):
            return super().describe() | {"owner": "a subclass"}

        def penalty(self, level, control):
            value, derivatives = super().penalty(level, control)
            return 2 * value, 2 * derivatives

    result = fr.minimize(Named(), 1e-4, progress=False)
    x, y, _ = coordinates(result.control)
    eigenvalue = 2 * np.pi**2
    peak = FIRST * eigenvalue / (SECOND + 2e-3 * eigenvalue**2)
    optimum = peak * np.sin(np.pi * x) * np.sin(np.pi * y)
    assert result.converged
    assert result.control.x.array == pytest.approx(optimum, abs=0.03 * peak)
    assert result.state_mean.x.array.max() == pytest.approx(FIRST * peak / eigenvalue, rel=0.05)
    assert result.problem["owner"] == "a subclass"
    for function in (result.control, result.gradient, result.state_mean, result.state_variance):
        assert isinstance(function, fem.Function)
    again = fr.evaluate(Named(), result.control)
    assert again.cost == pytest.approx(result.cost, abs=5 * np.hypot(again.cost_error, result.cost_error))


def test_a_problem_is_an_adapter():
    problem = fr.Problem(heated_square(), square(), None, (None, 2.0))
    space, control = problem.control_space(1), np.ones(25)
    assert (problem.levels, problem.quadratic, problem.risk, problem.dimension(1)) == (2, True, None, 1)
    assert control @ space.mass @ control == pytest.approx(1)
    assert space.prolongation @ np.ones(9) == pytest.approx(control)
    assert problem.penalty(1, control)[0] == pytest.approx(5e-4)
    assert [set(side) for side in problem.limits(1)] == [{-np.inf}, {2}]
    batch, _ = problem.realize(1, np.zeros((3, 1)))
    solution = problem.solve(1, problem.initial(1), batch)
    assert solution.costs == pytest.approx([1 / 8] * 3, rel=1e-3)
    assert solution.derivatives(None).shape == solution.states.shape == (3, 25)


def test_a_sample_that_cannot_be_solved_names_its_level():
    sometimes_zero = scipy.stats.bernoulli(0.7)
    with pytest.raises(fr.SolveError, match=r"[Ll]evel \d"):
        fr.evaluate(fr.Problem(heated_square(law=sometimes_zero), square()), 1.0)


def test_starts_and_bounds_take_every_form():
    problem = fr.Problem(heated_square(), square(), bounds=(lambda x: x[1] - 1, 0.75))

    def start(initial):
        return fr.minimize(problem, 1e-9, initial=initial, max_cycles=0, progress=False).control

    ramp = start(lambda x: 2 * x[0] - 1)
    x, y, _ = coordinates(ramp)
    assert ramp.x.array == pytest.approx(np.clip(2 * x - 1, y - 1, 0.75))
    for initial in (ramp, ramp.x.array):
        np.testing.assert_array_equal(start(initial).x.array, ramp.x.array)
    assert set(start(2).x.array) == {0.75}


@pytest.mark.parametrize(
    ("cells", "sides", "integral"),
    [
        (lambda x: x[0] < 2, "left", 1.5 + 1),
        (lambda x: x[0] > 2, "right", 2.5 + 3),
        (lambda x: x[1] < 0.5, ["bottom", lambda x: x[0] > 2.99], 2 + 4 + 3),
        (lambda x: x[1] > 0.5, "top", 2 + 4),
    ],
)
def test_regions_of_a_box(cells, sides, integral):
    meshes = fr.MeshHierarchy.box((2, 2), 2, lower=(1, 0), upper=(3, 1))
    problem = copying(meshes, measures=lambda level: [level.dx(region=cells), level.ds(region=sides)])
    assert fr.evaluate(problem, lambda x: x[0]).cost == pytest.approx(integral)


def test_levels_of_a_cube():
    seen = {}

    def measures(level):
        assert isinstance(level, fr.Level)
        seen[level.index] = level.mesh.topology.index_map(3).size_local
        return [level.ds("front"), level.ds("back"), level.ds()]

    meshes = fr.MeshHierarchy.box((1, 1, 1), 2, (0, 0, 1), (1, 1, 2))
    assert fr.evaluate(copying(meshes, measures=measures), lambda x: x[2]).cost == pytest.approx(1 + 2 + 9)
    assert (meshes.levels, seen) == (2, {0: 6, 1: 48})


def test_tags_of_a_dolfinx_mesh_with_plain_measures():
    domain, cell_tags, facet_tags = tagged(mesh.CellType.quadrilateral)
    meshes = fr.MeshHierarchy(domain, 2, cell_tags, facet_tags)
    problem = copying(meshes, measures=lambda level: [dx(1), ufl.ds(2)])
    assert fr.evaluate(problem, lambda x: x[0]).cost == pytest.approx(1 / 8 + 1)


def test_groups_of_mesh_files(tmp_path):
    (tmp_path / "square.msh").write_text(GMSH)
    domain, *tags = tagged(mesh.CellType.triangle)
    with dolfinx.io.XDMFFile(MPI.COMM_WORLD, tmp_path / "square.xdmf", "w") as file:
        file.write_mesh(domain)
        for name, values in zip(("cells", "facets"), tags, strict=True):
            values.name = name
            file.write_meshtags(values, domain.geometry)

    def integral(path, cells, side):
        meshes = fr.MeshHierarchy.read(path=path, levels=2)
        problem = copying(meshes, measures=lambda level: [level.dx(cells), level.ds(side)])
        return fr.evaluate(problem, lambda x: x[0]).cost

    assert integral(tmp_path / "square.msh", "under", "floor") == pytest.approx(1 / 3 + 1 / 2)
    assert integral(str(tmp_path / "square.msh"), 2, 3) == pytest.approx(1 / 6 + 1 / 2)
    assert integral(tmp_path / "square.xdmf", 1, 2) == pytest.approx(1 / 8 + 1)


def test_dirichlet_conditions_take_every_form_and_the_later_holds(tmp_path):
    def bcs(level, V):
        top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1) & (x[0] > 0.4))
        return [
            level.dirichlet(V, 1.0),
            level.dirichlet(V, lambda x: 2 + x[0], "floor"),
            level.dirichlet(V=V, value=4 + ufl.SpatialCoordinate(level.mesh)[1], on=lambda x: x[0] > 0.99),
            fem.dirichletbc(6.0, top, V),
            level.dirichlet(V, 7.0, on="corner"),
            level.dirichlet(V, 8.0, on=lambda x: np.hypot(x[0], x[1]) < 1e-9),
        ]

    (tmp_path / "square.msh").write_text(GMSH)
    state = fr.evaluate(copying(fr.MeshHierarchy.read(tmp_path / "square.msh", 2), bcs=bcs), 0.0).state_mean
    values = dict(zip(map(tuple, coordinates(state)[:2].T.round(9)), state.x.array, strict=True))
    expected = {(0, 0.5): 1, (0.5, 0): 2.5, (1, 0): 4, (1, 0.5): 4.5, (1, 1): 6, (0, 1): 7, (0, 0): 8}
    assert {place: values[place] for place in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("covariance", "correlation"),
    [
        (fr.Exponential(2.0, 0.3), lambda r: np.exp(-r)),
        (fr.Matern(2.0, (0.2, 0.6), 1.5), lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r)),
        (fr.SquaredExponential(2.0, 0.3), lambda r: np.exp(-(r**2) / 2)),
    ],
)
def test_covariances_follow_their_formulas(covariance, correlation):
    problem = copying(fr.MeshHierarchy.box((4, 4), 1), fr.Gaussian(covariance), risk=fr.MeanVariance(1.0))
    outcome = fr.evaluate(problem, 0.0)
    weights = problem.control_space(0).mass @ np.ones(25)
    points = coordinates(outcome.state_mean)[:2].T / covariance.length
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    assert outcome.cost == pytest.approx(2 * weights @ correlation(distances) @ weights, rel=0.06)


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        (fr.Gaussian(fr.Exponential(0.04, 0.5), 3.0), 3, 0.04),
        (fr.LogNormal(fr.Exponential(0.2, 0.5), 2.0), 2 * np.exp(0.1), 4 * np.exp(0.2) * np.expm1(0.2)),
        (fr.Gaussian(fr.SquaredExponential(1.0, 5.0), mean=1.0, modes=1), 1, 1),
        (scipy.stats.uniform(1, 2), 2, 1 / 3),
    ],
)
def test_laws_have_their_moments(law, mean, variance):
    outcome = fr.evaluate(copying(square(), law), -mean)
    assert outcome.cost == pytest.approx(0, abs=0.05 * np.sqrt(variance))
    assert outcome.state_variance.x.array.mean() == pytest.approx(variance, rel=0.25)


def test_a_mixed_state_and_a_control_of_numbers_with_nothing_random(tmp_path):
    def model(level):
        cell = level.mesh.basix_cell()
        parts = [basix.ufl.element("Lagrange", cell, 1, shape=(2,)), basix.ufl.element("DG", cell, 0)]
        W = fem.functionspace(level.mesh, basix.ufl.mixed_element(parts))
        state = fem.Function(W)
        u = fem.Function(fem.functionspace(level.mesh, basix.ufl.real_element(cell, (2,))))
        u.x.array[:] = 0.25
        (y, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)
        return fr.Model(
            state=state,
            control=u,
            residual=inner(y, v) * dx + (p + p**3 - u[0]) * q * dx,
            cost=(p - 1) ** 2 * dx + ufl.avg(u[1] - 3) ** 2 * ufl.dS,
            bcs=[level.dirichlet(W.sub(0), (4.0, 5.0))],
            petsc_options={"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-12},
        )

    problem = fr.Problem(model, fr.MeshHierarchy.box((1, 1), 1), bounds=((0, 0), (5, 1)))
    assert problem.initial(0).tolist() == [0.25, 0.25]
    result = fr.minimize(problem, 1e-7, out=tmp_path, progress=False)
    assert (result.converged, result.samples, result.cost_error, result.bias) == (True, [1], 0, None)
    assert result.control.x.array == pytest.approx([2, 1], rel=1e-4)
    assert result.cost == pytest.approx(4 * np.sqrt(2))
    assert np.unique(result.state_mean.x.array.round(3)).tolist() == [1, 4, 5]
    assert 'Name="state_mean_1"' in (tmp_path / "state.vtu").read_text()
    with np.load(tmp_path / "control.npz") as control:
        assert control["points"] == pytest.approx(np.full((2, 2), 0.5))


def test_a_control_on_the_boundary():
    def model(level):
        V = fem.functionspace(level.mesh, P1)
        y, v = fem.Function(V), ufl.TestFunction(V)
        u = fem.Function(level.boundary_space(region="left", element=P1))
        residual = y * v * dx - u * v * level.ds("left")
        return fr.Model(y, u, residual, -y * dx, 0.25 * u**2 * level.ds("left"))

    result = fr.minimize(fr.Problem(model, square()), 1e-8, progress=False)
    assert result.control.x.array == pytest.approx([2] * 5)
    assert result.cost == pytest.approx(-1)


@pytest.mark.parametrize(
    ("initial", "start", "memory"), [(3.0, 3, 256e6), (lambda x: 2 * x[0], 1, 1), ("control", 2, 256e6)]
)
def test_an_evolution_and_its_running_cost(initial, start, memory):
    def model(level):
        V = fem.functionspace(level.mesh, P1)
        y, previous, u, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        steps = 2 * 2**level.index
        step, time = fem.Constant(level.mesh, 1 / steps), fem.Constant(level.mesh, 0.0)
        first = u if initial == "control" else initial
        evolution = fr.Evolution(previous, first, step, steps, time, y * dx, memory=memory)
        return fr.Model(y, u, (y - previous - step * time * u) * v * dx, None, None, (), evolution)

    outcome = fr.evaluate(fr.Problem(model, square()), 2.0)
    rise = np.cumsum(np.linspace(0, 1, 5)) / 4  # Of y' = t, by four backward Euler steps.
    assert outcome.cost == pytest.approx(start + 2 * np.trapezoid(rise, dx=1 / 4))
    assert outcome.state_mean.x.array.mean() == pytest.approx(start + 2 * rise[-1])
    assert outcome.gradient.x.array == pytest.approx(np.trapezoid(rise, dx=1 / 4) + (initial == "control"))
