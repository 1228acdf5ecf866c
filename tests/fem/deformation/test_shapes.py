"""Shapes and offsets: known optima, random geometry, spoilt cells, files, and bad input."""

from pathlib import Path

from mpi4py import MPI  # noqa: F401

import meshio
import numpy as np
import pytest
import sampled
import scipy.stats
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import fem_robust as fr
from fem_robust.estimation.sampling_plan import Budget
from fem_robust.report.page import write_report

MESHES = Path(__file__).parents[3] / "meshes"


def disk(levels=2):
    return fr.MeshHierarchy.read(MESHES / "disk.msh", levels, curved=True)


def poisson(level, load=1.0, on=None):
    V = fem.functionspace(level.mesh, ("P", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    return y, {"residual": (inner(grad(y), grad(v)) - load * v) * dx, "bcs": [level.dirichlet(V, 0.0, on)]}


def etling(level):
    x, shape = ufl.SpatialCoordinate(level.mesh), level.shape()
    y, equation = poisson(level, 2.5 * (x[0] + 0.4 - x[1] ** 2) ** 2 + inner(x, x) - 1)
    return fr.Model(y, shape, cost=y * dx, deformation=shape, **equation)


def area(mesh):
    return fem.assemble_scalar(fem.form(1 * dx(mesh)))


@pytest.fixture(scope="module")
def optimum(tmp_path_factory):
    folder = tmp_path_factory.mktemp("etling")
    return fr.minimize(fr.Problem(etling, disk(3)), out=folder, progress=False), folder


def test_a_published_optimum_takes_few_solves(optimum):
    result, _ = optimum
    assert result.converged
    assert result.cost == pytest.approx(-0.09378, rel=1e-3)
    assert result.fine_solves < 60


def test_a_result_is_a_control_again_also_on_finer_meshes(optimum):
    result, folder = optimum
    assert fr.evaluate(fr.Problem(etling, disk(3)), fr.load(folder)).cost == pytest.approx(
        result.cost, rel=1e-9
    )
    assert fr.evaluate(fr.Problem(etling, disk(4)), result).cost == pytest.approx(result.cost, rel=1e-3)


def test_the_moved_mesh_is_in_the_result_and_its_files_with_its_groups(optimum):
    result, folder = optimum

    def again(level):
        x = ufl.SpatialCoordinate(level.mesh)
        y, equation = poisson(level, 2.5 * (x[0] + 0.4 - x[1] ** 2) ** 2 + inner(x, x) - 1, on="rim")
        return fr.Model(y, None, outputs={"J": y * level.dx("disk"), "area": 1 * level.dx()}, **equation)

    found = fr.evaluate(fr.Problem(again, fr.MeshHierarchy.read(folder / "mesh.msh", 1))).outputs
    assert found["J"]["mean"] == pytest.approx(result.cost, rel=1e-5)
    assert [area(result.mesh), area(fr.load(folder).mesh)] == pytest.approx([found["area"]["mean"]] * 2)
    start, moved, state = (meshio.read(folder / f"{name}.vtu") for name in ("mesh-start", "mesh", "state"))
    assert np.allclose(start.points + start.point_data["displacement"], moved.points)
    assert np.array_equal(state.points, moved.points)
    assert "The moved mesh" in write_report(folder).read_text()


def test_curved_levels_converge_to_the_circle():
    def model(level):
        y, equation = poisson(level)
        return fr.Model(
            y, None, outputs={"area": 1 * level.dx(), "rim": y * level.dP((0.6, 0.7999))}, **equation
        )

    losses = [np.pi - fr.evaluate(fr.Problem(model, disk(n))).outputs["area"]["mean"] for n in (2, 3, 4)]
    assert np.divide(losses[:-1], losses[1:]) == pytest.approx(4, rel=0.05)
    with pytest.raises(fr.InputError, match="second order"):
        fr.MeshHierarchy.read(MESHES / "bracket.msh", 2, curved=True)


def strip(distance, sliding=("top", "bottom"), levels=2, dimension=2):
    """-y'' = 1 between the left side and the right one, which is moved: its integral is (1 + w)^3 / 12."""

    def model(level):
        u, (y, equation) = fem.Constant(level.mesh, 0.0), poisson(level, on=["left", "right"])
        d = level.offset(
            "right", u + distance(level), sliding and [*sliding, *["front", "back"] * (dimension - 2)]
        )
        return fr.Model(
            y,
            u,
            cost=y * dx,
            penalty=1 * level.dx(),
            outputs={"area": 1 * level.dx()},
            deformation=d,
            **equation,
        )

    return fr.Problem(model, fr.MeshHierarchy.box((4,) + (2,) * (dimension - 1), levels))


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_random_width_has_its_closed_form_and_the_penalty_takes_its_median(dimension):
    law = scipy.stats.lognorm(0.5, -0.1, 0.2)
    found = fr.evaluate(strip(lambda level: level.random("w", law), dimension=dimension), 0.2, rtol=0.003)
    discrete = law.expect(lambda w: (1.2 + w) ** 3) / 12 * (1 - 1 / 64)
    assert found.penalty == pytest.approx(1.3, rel=1e-7)
    assert found.cost - found.penalty == pytest.approx(discrete, abs=3 * found.cost_error + 2e-4)
    assert found.outputs["area"]["deviation"] == pytest.approx(law.std(), rel=0.01)


def test_the_level_variances_of_a_random_boundary_fall_as_those_of_a_coefficient():
    problem = strip(lambda level: level.random("w", fr.Gaussian(fr.Matern(1e-3, 0.5, 2.5))), levels=4)
    terms = (
        sampled.estimator(problem).estimate(np.zeros(1), lambda _: np.inf, Budget(min_counts=[64] * 4)).terms
    )
    assert terms[3].cost_variance < terms[2].cost_variance / 8 < terms[1].cost_variance / 64


def test_a_realization_lies_on_its_own_mesh(tmp_path):
    draws = fr.sample(strip(lambda level: level.random("w", scipy.stats.uniform(0, 1))), None, 2)
    draws.save(tmp_path, [1])
    assert meshio.read(tmp_path / "realization-1.vtu").points[:, 0].max() == pytest.approx(
        1 + draws.inputs["w"][1]
    )


def test_a_realization_that_folds_names_its_input_and_the_place():
    with pytest.raises(fr.SolveError, match=r"folds or collapses a cell of the mesh near \(.*'w' = -"):
        fr.evaluate(strip(lambda level: level.random("w", scipy.stats.norm(0, 0.7))), 0.0)


def test_a_run_that_ends_against_the_meshs_quality_says_so():
    result = fr.minimize(strip(lambda level: 0.0), progress=False)
    assert not result.converged
    assert "folds or collapses" in result.message
    assert -1 < result.control < -0.9


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            lambda level, y: (s := level.shape(lambda x: x[0] > 2), s),
            "shape takes regions of the boundary.*empty",
        ),
        (lambda level, y: (s := level.shape("top", ["top", "left"]), s), "both as moving and as sliding"),
        (lambda level, y: (level.shape(), None), "not in the model's deformation"),
        (lambda level, y: (s := level.shape(), s[0]), "vector of length 2"),
        (lambda level, y: (s := level.shape(), s + ufl.as_vector([y, 0])), "holds the main state"),
        (lambda level, y: (s := level.shape(), s + level.offset("top", y)), "holds the main state"),
        (lambda level, y: (s := level.shape(), s + grad(s[0])), "must be continuous"),
        (lambda level, y: (s := level.shape(), s + level.offset("top", "far")), "distance must be"),
        (lambda level, y: (s := level.shape(), s), "takes no bounds"),
    ],
)
def test_bad_input_is_refused_by_name(parts, message):
    def model(level):
        y, equation = poisson(level)
        control, deformation = parts(level, y)
        return fr.Model(y, control, cost=y * dx, deformation=deformation, **equation)

    with pytest.raises(fr.InputError, match=message):
        fr.minimize(fr.Problem(model, fr.MeshHierarchy.box((2, 2), 1), bounds=(-1, 1)))


def torsion(size, levels):
    """A square whose whole boundary is free. At a given area the disk is best."""

    def model(level):
        shape, (y, equation) = level.shape(), poisson(level)
        limit = {"area": fr.Constraint(1 * level.dx(), upper=size**2)}
        penalty = 1e-9 * size**2 * level.dx()
        return fr.Model(
            y, shape, cost=-y * dx, penalty=penalty, constraints=limit, deformation=shape, **equation
        )

    return fr.Problem(model, fr.MeshHierarchy.box((6, 6), levels, [0, 0], [size, size]))


@pytest.mark.parametrize("size", [1e-4, 10.0])
def test_corners_that_would_have_to_become_straight_end_a_run_soon_with_its_best_design(size, tmp_path):
    result = fr.minimize(torsion(size, 3), out=tmp_path, progress=False)
    assert not result.converged
    assert "folds or collapses" in result.message
    assert result.fine_solves < 1000
    assert result.cost == pytest.approx(-(size**4) / (8 * np.pi), rel=0.02)


def test_a_one_point_rule_beside_another_has_an_exact_gradient():
    def model(level):
        V, u = fem.functionspace(level.mesh, ("DG", 1)), fem.Constant(level.mesh, 0.5)
        y, v = fem.Function(V), ufl.TestFunction(V)
        x, n = ufl.SpatialCoordinate(level.mesh), ufl.FacetNormal(level.mesh)
        residual = (inner(grad(y), grad(v)) + (y - x[0] * x[1]) * v) * dx
        residual += 3 * ufl.jump(y) * ufl.jump(v) * ufl.dS(degree=2)
        residual -= inner(ufl.avg(grad(y)), ufl.jump(v, n)) * ufl.dS(degree=1)
        return fr.Model(y, u, residual, y**2 * dx, deformation=u * x[0] * ufl.as_vector([x[1], x[0]]) / 2)

    problem = fr.Problem(model, fr.MeshHierarchy.box((3, 3), 1))
    below, at, above = (fr.evaluate(problem, 0.5 + step) for step in (-1e-5, 0, 1e-5))
    assert float(at.gradient) == pytest.approx((above.cost - below.cost) / 2e-5, rel=1e-7)
