"""A form that is assembled in parts equals DOLFINx's whole, and what is fixed is integrated once."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
import zoo
from dolfinx import fem, mesh
from small_meshes import setup_of
from ufl import dx, exp, grad, inner, sin

import fem_robust as fr
from fem_robust.fem.assembly import affine, functionals, symbolic
from fem_robust.fem.assembly.assemblers import assembler
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.functionals import Functional
from fem_robust.fem.assembly.kernels import Kernel
from fem_robust.fem.assembly.pointwise import Program
from fem_robust.fem.assembly.reuse import quadrature
from fem_robust.fem.assembly.reuse.parts import reusing_assembler, vector_assembler
from fem_robust.fem.assembly.reuse.terms import IntegrandAnalysis
from fem_robust.fem.modeling.level import Level


class Square:
    """A state `y`, a control `u` and a time `t`, with values for two realizations."""

    def __init__(self, meshes=None):
        self.setup = setup_of(fr.MeshHierarchy.box((6, 6), 1) if meshes is None else meshes, 0)
        V = fem.functionspace(self.setup.mesh, ("Lagrange", 1))
        self.y, self.u, self.v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.t, self.x = fem.Constant(self.setup.mesh, 0.0), ufl.SpatialCoordinate(self.setup.mesh)
        self.tuned, self.plain = (
            FormCompiler(self.setup, [self.y, self.u], self.t, flag, [self.u], 2) for flag in (True, False)
        )
        generator, size = np.random.default_rng(0), len(self.y.x.array)
        self.values = {self.y: generator.uniform(size=(2, size)), self.u: generator.uniform(size=size)}

    def assert_equal(self, found, form, rtol=1e-12):
        right = assembler(form, self.plain)
        for self.t.value in (0.0, 0.3, 0.7):
            expected = right(self.values)
            error = np.abs(np.reshape(found(self.values), expected.shape) - expected).max()
            assert error <= rtol * np.abs(expected).max()


@pytest.fixture
def kernel_runs(monkeypatch):
    """Gains an entry each time that a kernel is run."""
    calls = []

    def count(method):
        def counted(*arguments):
            calls.append(method)
            return method(*arguments)

        monkeypatch.setattr(Kernel, method.__name__, counted)

    count(Kernel.add)
    count(Kernel.element_tensors)
    return calls


def test_fixed_data_and_the_control_are_integrated_once_for_each_time(kernel_runs):
    s = Square()
    wave = ufl.as_vector([s.t * sin(s.x[0]), 0]) / (1 + s.t)
    integrand = inner(grad(s.y) - wave, grad(s.v)) + (exp(s.u) + sin(s.x[1] - s.t)) * s.v
    form = symbolic.prepared(integrand * dx, s.setup)
    assemble = vector_assembler(form, s.tuned)
    s.assert_equal(assemble, form)
    kernel_runs.clear()
    s.assert_equal(assemble, form)
    assert not kernel_runs
    s.values[s.u] = 2 * s.values[s.u]
    s.assert_equal(assemble, form)
    assert len(kernel_runs) == 1


def test_a_nonlinear_term_on_non_affine_cells_keeps_its_quadrature():
    bent = mesh.create_unit_square(MPI.COMM_SELF, 3, 3, mesh.CellType.quadrilateral)
    bent.geometry.x[:, 0] *= 1 + bent.geometry.x[:, 1]
    s = Square(fr.MeshHierarchy(bent, 1))
    form = symbolic.prepared((s.y**3 * inner(grad(s.y), grad(s.v)) + s.t * sin(s.x[0]) * s.v) * dx, s.setup)
    s.assert_equal(vector_assembler(form, s.tuned), form)


@pytest.mark.parametrize(
    ("offset", "miss", "expensive"), [(0, 1, False), (0, 1e-3, False), (0, 1e-3, True), (300, 1e-3, False)]
)
def test_a_tracking_cost_runs_no_kernel_however_near_its_target(
    offset, miss, expensive, kernel_runs, monkeypatch
):
    monkeypatch.setattr(functionals, "trial_degrees", lambda *_: expensive)
    s = Square()
    target = fem.Constant(s.setup.mesh, float(offset)) + s.t * sin(s.x[0])
    form = symbolic.prepared(exp(-s.t) * (s.y - target) ** 2 * dx, s.setup)
    cost, points = Functional(form, [s.y], s.tuned), s.y.function_space.tabulate_dof_coordinates()
    s.t.value = 0.7
    s.values[s.y] = offset + 0.7 * np.sin(points[:, 0]) + miss * s.values[s.y]
    s.assert_equal(cost, form, rtol=1e-9)
    kernel_runs.clear()
    s.assert_equal(cost, form, rtol=1e-9)
    assert not kernel_runs


def test_a_tracking_term_is_expanded_beside_a_term_of_higher_degree():
    s = Square()
    integrand = (s.y - sin(s.x[0])) ** 2 + ufl.max_value(s.y - 0.5, 0) ** 2 + s.y * s.x[1]
    form = symbolic.prepared(integrand * dx, s.setup)
    quadratic, others = functionals._split_off_quadratic(form, s.tuned)
    assert (len(quadratic), len(others)) == (2, 1)
    s.assert_equal(Functional(form, [s.y], s.tuned), form)


@pytest.mark.parametrize(("frequency", "noted"), [(1.0, False), (100.0, True)])
def test_a_lower_degree_is_taken_only_where_it_changes_nothing(frequency, noted, monkeypatch):
    monkeypatch.setattr(quadrature, "MIN_POINTS_FOR_TRIALS", 0)
    monkeypatch.setattr(quadrature, "NOTED_POINTS_ONCE", 5000)
    s = Square()
    wave = sin(fem.Constant(s.setup.mesh, frequency) * s.x[0])
    form = symbolic.prepared(s.u * wave * ufl.cos(s.x[1] / 9) ** 6 * s.v * dx, s.setup)
    s.assert_equal(vector_assembler(form, s.tuned), form)
    assert bool(quadrature.degree_notes(s.tuned)) == noted


@pytest.mark.parametrize(
    "layer", [lambda x: ufl.conditional(x > 0.997, 1000.0, 1.0), lambda x: 1 + exp(1e4 * (x - 0.998))]
)
def test_a_thin_layer_keeps_the_degree_that_sees_it(layer, monkeypatch):
    monkeypatch.setattr(quadrature, "MIN_POINTS_FOR_TRIALS", 0)
    s = Square()
    form = symbolic.prepared(s.u * layer(s.x[0]) * sin(s.x[0]) ** 6 * s.v * dx, s.setup)
    assert not quadrature.trial_degrees(form, s.tuned)
    s.assert_equal(vector_assembler(form, s.tuned), form)


def test_a_degree_that_the_user_wrote_is_kept(monkeypatch):
    monkeypatch.setattr(quadrature, "MIN_POINTS_FOR_TRIALS", 0)
    s = Square()
    spot = exp(-((s.x[0] - 0.2 - 0.6 * s.t) ** 2 + (s.x[1] - 0.47) ** 2) / 2e-3**2) / 2e-3**2
    form = symbolic.prepared((spot + sin(s.x[0] + s.t)) * s.v * dx(degree=50), s.setup)
    s.assert_equal(vector_assembler(form, s.tuned), form)
    for data in (s.x[0], sin(s.x[0])):
        form = symbolic.prepared(data * s.v * dx(degree=50), s.setup)
        assert not quadrature.trial_degrees(form, s.tuned)
        assert (
            quadrature.lowered(form.integrals()[0], IntegrandAnalysis(s.tuned), s.tuned)
            is form.integrals()[0]
        )


def test_a_high_degree_that_each_sample_pays_for_is_named():
    def model(level):
        V = fem.functionspace(level.mesh, ("Lagrange", 1))
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        x = ufl.SpatialCoordinate(level.mesh)
        return fr.Model(y, u, (y - u) * v * dx, (y - sin(x[0]) * sin(x[1])) ** 4 * dx)

    problem = fr.Problem(model, fr.MeshHierarchy.box((4, 4), 4))
    assert problem.notes() == []
    problem.initial(3)
    assert "degree 24" in problem.notes()[0]
    assert "dx(degree=4)" in problem.notes()[0]


@pytest.mark.parametrize(("reaction", "kernels"), [(0.0, 0), (1e-30, 1)])
def test_a_huge_matrix_becomes_a_product_only_if_it_depends_on_cell_sums(
    reaction, kernels, kernel_runs, monkeypatch
):
    monkeypatch.setattr(affine, "MIN_PROBED_FOR_CELL_SUMS", 0)
    monkeypatch.setattr(affine, "MAX_PROBED", 0)
    s = Square()
    W = fem.functionspace(s.setup.mesh, ("Lagrange", 1, (2,)))
    w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    faint = fem.Constant(s.setup.mesh, reaction) * s.y * w[1] * v[1]
    form = symbolic.prepared(((1 + s.y) * inner(grad(w[0]), grad(v[0])) + faint) * dx, s.setup)
    found, reference = reusing_assembler(form, s.tuned), assembler(form, s.plain)
    rows, columns = reference.pattern().tocoo().coords
    found.select(rows, columns)
    reference.select(rows, columns)
    found.precompute()
    kernel_runs.clear()
    error = np.abs(found(s.values) - reference(s.values))
    assert np.all(error <= 1e-13 * np.where(rows % 2, reaction, 1))
    assert len(kernel_runs) == kernels


def test_sums_over_cells_are_judged_in_each_cell(monkeypatch):
    monkeypatch.setattr(affine, "MIN_PROBED_FOR_CELL_SUMS", 0)
    s = Square()
    w, D = ufl.TrialFunction(s.y.function_space), fem.functionspace(s.setup.mesh, ("DG", 0))
    k = fem.Function(D)
    k.interpolate(lambda x: np.where(x[0] < 0.5, 1, 1e-12))
    uptake = fem.Constant(s.setup.mesh, 1e-12)
    form = symbolic.prepared(s.y * (k * inner(grad(w), grad(s.v)) + uptake * w * s.v) * dx, s.setup)
    found, reference = reusing_assembler(form, s.tuned), assembler(form, s.plain)
    rows, columns = reference.pattern().tocoo().coords
    found.select(rows, columns)
    reference.select(rows, columns)
    found.precompute()
    in_clay = s.y.function_space.tabulate_dof_coordinates()[rows, 0] > 0.6
    np.testing.assert_allclose(found(s.values)[:, in_clay], reference(s.values)[:, in_clay], rtol=1e-10)


def test_a_choice_between_integers_is_a_real_number():
    s = Square()
    sign = ufl.conditional(s.x[0] < 0.5, -1, 3)
    form = symbolic.prepared((s.y - sign) ** 2 / 2 * dx(degree=2), s.setup)
    s.assert_equal(Functional(form, [s.y], s.tuned), form)
    alone = symbolic.prepared((sign / 2 + exp(ufl.max_value(sign, 0))) * dx(degree=2), s.setup)
    assert assembler(alone, s.plain)({})[0, 0] == pytest.approx((2 + np.exp(3)) / 2)


def random_scalar(s, generator, depth):
    def scalar():
        return random_scalar(s, generator, depth - 1)

    def vector():
        return [ufl.as_vector([scalar(), 0]), grad(s.y), s.x][generator.integers(3)] * scalar() - s.x

    leaves = [s.y, s.u, s.t, s.t, s.x[0], ufl.as_ufl(2), ufl.conditional(s.t < 0.5, 1, 3)]
    if not depth:
        return leaves[generator.integers(len(leaves))]
    choices = [
        *[lambda: scalar() + scalar(), lambda: scalar() - scalar(), lambda: scalar() * scalar()] * 2,
        lambda: scalar() / (2 + sin(scalar())),
        lambda: scalar() ** int(generator.integers(2, 4)),
        lambda: sin(scalar()),
        lambda: inner(vector(), vector()),
        lambda: ufl.outer(vector(), vector()).T[0, 1],
    ]
    return choices[generator.integers(len(choices))]()


@pytest.mark.parametrize("seed", range(20))
def test_the_terms_of_a_random_integrand_add_up_to_it(seed):
    """At a point, where nothing is compiled."""
    s = Square()
    s.t.value, point = 0.7, Level(s.setup).dP((0.31, 0.42))
    form = symbolic.prepared((random_scalar(s, np.random.default_rng(seed), 3) + s.y) * s.v * point, s.setup)
    (integral,) = form.integrals()
    total = 0
    for kind, term in IntegrandAnalysis(s.tuned).terms(integral.integrand()).items():
        assert (s.t in symbolic.terminals(term)) == kind.time_dependent
        part = assembler(ufl.Form([integral.reconstruct(integrand=term)]), s.tuned)
        total = total + Program(kind.factor).number() * part(s.values)
    np.testing.assert_allclose(total, assembler(form, s.tuned)(s.values), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("waves", "inherited"), [(1, True), (12, False)])
def test_fixed_data_takes_a_lower_degree_only_if_the_coarser_level_has_proved_it(
    waves, inherited, monkeypatch
):
    def model(level):
        y, u, v, k, x = zoo.parts(level)
        number = fem.Constant(level.mesh, float(waves))
        target = ufl.sin(number * x[0]) * ufl.sin(number * x[1])
        residual = (k * ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v - u * v) * ufl.dx
        return fr.Model(y, u, residual, (y - target * ufl.cos(x[0] / 9)) ** 2 * ufl.dx)

    def solution():
        problem = fr.Problem(model, zoo.square(cells=4))
        solved = problem.solve(
            1, problem.initial(1), problem.realize(1, np.zeros((1, problem.dimension(1))))[0]
        )
        return np.append(solved.derivatives(None), solved.costs)

    def recording(compiler, form):
        compilers[compiler.setup.index] = compiler
        return compile_form(compiler, form)

    exact = solution()
    compilers, compile_form = {}, FormCompiler.compile
    monkeypatch.setattr(FormCompiler, "compile", recording)
    monkeypatch.setattr(quadrature, "MIN_POINTS_FOR_TRIALS", 0)
    np.testing.assert_allclose(solution(), exact, rtol=0, atol=1e-9 * np.abs(exact).max())
    degrees = [degree() for degree in compilers[1].lowest_degrees.values()]
    assert (max(degrees) == 6) == inherited


@pytest.mark.parametrize(
    ("make", "reused"),
    [
        (lambda w, v, x: -3e-9 * inner(w, v) + 1e-9 * x[0] * v[1], True),
        (lambda w, v, x: (1 + 1e-11 * x[0]) * inner(w, v), False),
        (lambda w, v, x: w[0] * v[0] + 2 * w[1] * v[1], False),
        # The second field may be in units that make up for this.
        (lambda w, v, x: inner(w, v) + 1e-30 * w[1] * v[0], False),
    ],
)
def test_an_earlier_matrix_is_reused_for_its_multiples_and_nothing_else(make, reused):
    s = Square()
    V = fem.functionspace(s.setup.mesh, ("Lagrange", 2, (2,)))
    w, v = fem.Function(V), ufl.TestFunction(V)
    tuned, plain = (FormCompiler(s.setup, [w], None, flag) for flag in (True, False))
    vector_assembler(symbolic.prepared(inner(w, v) * dx, s.setup), tuned)
    form = symbolic.prepared(make(w, v, s.x) * dx, s.setup)
    rows = np.random.default_rng(1).uniform(size=(2, len(w.x.array) // 2, 2)) * [[[1, 1]], [[1, 1e30]]]
    values = {w: rows.reshape(2, -1)}
    np.testing.assert_allclose(vector_assembler(form, tuned)(values), assembler(form, plain)(values), 1e-10)
    assert len(tuned.matrices) == (1 if reused else 2)


def test_matrices_of_one_row_are_not_all_multiples_of_each_other():
    s = Square()
    v = ufl.TestFunction(fem.functionspace(s.setup.mesh, basix.ufl.real_element("triangle", ())))
    for weight in (1, s.x[0]):
        form = symbolic.prepared(weight * s.y * v * dx, s.setup)
        s.assert_equal(vector_assembler(form, s.tuned), form)
