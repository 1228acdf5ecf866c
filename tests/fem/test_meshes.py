from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
import zoo
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st

import fem_robust as fr
from fem_robust.estimation.spaces import control_spaces
from fem_robust.fem.modeling.level import Level
from fem_robust.fem.spaces import transfer
from fem_robust.meshing.arrays import Group, MeshArrays

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def unit(cell, n=2, comm=MPI.COMM_SELF):
    if cell == "interval":
        return mesh.create_unit_interval(comm, n + 1)
    create = mesh.create_unit_square if cell in CELLS[1:3] else mesh.create_unit_cube
    return create(comm, *[n] * (2 if cell in CELLS[1:3] else 3), cell_type=getattr(mesh.CellType, cell))


def distorted(cell, seed, offset=0.0):
    coarsest = unit(cell)
    x = coarsest.geometry.x[:, : coarsest.geometry.dim]
    x += np.random.default_rng(seed).uniform(-0.07, 0.07, x.shape) + offset
    return fr.MeshHierarchy(coarsest, 3)


def size(measure):
    return fem.assemble_scalar(fem.form(1 * measure))


@given(
    st.sampled_from(CELLS), st.sampled_from(["P", "DG"]), st.integers(0, 3), st.booleans(), st.integers(0, 99)
)
def test_prolongation_reproduces_the_coarse_function(cell, family, degree, vector, seed):
    element = (family, max(degree, family == "P"), (2,) if vector else None)
    meshes, index = distorted(cell, seed), 1 + seed % 2 * (cell not in CELLS[3:])
    coarse, fine = (
        fem.Function(fem.functionspace(meshes._mesh(i).mesh, element)) for i in (index - 1, index)
    )
    generator = np.random.default_rng(seed)
    coarse.x.array[:] = generator.standard_normal(len(coarse.x.array))
    matrix = transfer.prolongation(
        coarse.function_space, fine.function_space, meshes._mesh(index).interpolation, "test"
    )
    fine.x.array[:] = matrix @ coarse.x.array

    old, new = coarse.function_space.mesh, fine.function_space.mesh
    cells = generator.integers(len(new.geometry.dofmaps[0]), size=10).astype(np.int32)
    weights = generator.dirichlet(np.full(new.geometry.dofmaps[0].shape[1], 5), size=10)
    points = np.einsum("pv,pvx->px", weights, new.geometry.x[new.geometry.dofmaps[0][cells]])
    parents = np.argsort(old.topology.original_cell_index)[
        new.topology.original_cell_index[cells] >> new.topology.dim
    ]
    # DOLFINx finds reference points on curved quadrilaterals to 1e-6 by default.
    np.testing.assert_allclose(
        fine.eval(points, cells), coarse.eval(points, parents.astype(np.int32)), atol=1e-5
    )


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("interval", ("P", 3)),
        ("triangle", ("P", 1)),
        ("quadrilateral", ("P", 2)),
        ("tetrahedron", ("DG", 0)),
        ("hexahedron", ("P", 1)),
    ],
)
@pytest.mark.parametrize("offset", [0, 1e6])
def test_restriction_is_the_adjoint_and_keeps_constants(cell, element, offset):
    spaces = control_spaces(fr.Problem(zoo.poisson(control=element), distorted(cell, 0, offset)), 2)

    @given(st.integers(0, 99), st.sampled_from([1, 2]))
    def check(seed, level):
        fine, coarse = spaces[level], spaces[level - 1]
        u, v = (np.random.default_rng(seed).standard_normal(space.size) for space in (coarse, fine))
        assert fine.inner(fine.prolong(u), v) == pytest.approx(coarse.inner(u, fine.restrict(v)), abs=1e-12)
        np.testing.assert_allclose(fine.restrict(np.ones(fine.size)), 1, rtol=1e-7)
        np.testing.assert_allclose(fine.prolong(np.ones(coarse.size)), 1, rtol=1e-13)

    check()


@pytest.mark.parametrize("cell", CELLS[1:])
def test_boundary_and_mixed_spaces_prolong_polynomials_exactly(cell):
    meshes, vectors = fr.MeshHierarchy(unit(cell), 2), {"boundary": [], "mixed": []}
    for index in range(2):
        level = Level(meshes._mesh(index), index)
        u = fem.Function(level.boundary_space(lambda x: np.minimum(x[0], x[1]) < 1e-9, ("P", 3)))
        u.interpolate(lambda x: (x[0] - 2 * x[1] + x[2]) ** 3)
        parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("DG", cell, 1)]
        w = fem.Function(fem.functionspace(level.mesh, basix.ufl.mixed_element(parts)))
        w.sub(0).interpolate(lambda x: np.array([x[0] * x[1], x[1] ** 2]))
        w.sub(1).interpolate(lambda x: x[0] - x[1])
        vectors["boundary"].append(u)
        vectors["mixed"].append(w)
    for coarse, fine in vectors.values():
        matrix = transfer.prolongation(
            coarse.function_space, fine.function_space, meshes._mesh(1).interpolation, "test"
        )
        np.testing.assert_allclose(matrix @ coarse.x.array, fine.x.array, atol=1e-12)


@pytest.mark.parametrize("cells", [(3,), (2, 3), (2, 1, 2)])
def test_a_refined_box_is_the_finer_box_with_the_same_sides(cells):
    upper = [2.0, 3.0, 4.0][: len(cells)]
    refined = fr.MeshHierarchy.box(cells, 3, upper=upper)._mesh(2)
    direct = fr.MeshHierarchy.box([4 * n for n in cells], 1, upper=upper)._mesh(0)
    centres = [m.arrays.points[m.arrays.cells].mean(axis=1).round(9) for m in (refined, direct)]
    np.testing.assert_array_equal(*(np.unique(points, axis=0) for points in centres))
    level, x = Level(refined, 2), ufl.SpatialCoordinate(refined.mesh)
    for axis, (low, high) in enumerate(
        [("left", "right"), ("bottom", "top"), ("front", "back")][: len(cells)]
    ):
        assert size(level.ds(low)) == pytest.approx(np.prod(upper) / upper[axis])
        assert fem.assemble_scalar(fem.form(x[axis] * level.ds([low, high]))) == pytest.approx(np.prod(upper))


def test_tetrahedra_do_not_degrade():
    meshes = fr.MeshHierarchy(
        MeshArrays("tetrahedron", np.random.default_rng(0).random((4, 3)), np.array([[0, 1, 2, 3]])), 5
    )

    def worst(level):
        corners = meshes._mesh(level).arrays.points[meshes._mesh(level).arrays.cells]
        return np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max() * 2**level

    assert worst(4) == pytest.approx(worst(1))


def tagged_square():
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]], float)
    cells = np.array([[0, 1, 4], [1, 2, 4], [3, 2, 4], [3, 0, 4]])
    groups = [
        *(Group(2, 1, "süd ost", cells[:2]), Group(2, 2, "east", cells[1:2]), Group(2, 3, "void", cells[:0])),
        *(Group(1, 1, "walls", np.array([[0, 1], [2, 1]])), Group(1, 5, "inner", np.array([[0, 4]]))),
        Group(0, 9, "corner", np.array([[3]])),
    ]
    return fr.MeshHierarchy(MeshArrays("triangle", points, cells, tuple(groups)), 4)


def test_groups_survive_refinement_also_where_they_overlap():
    level = Level(tagged_square()._mesh(3), 3)
    assert [size(level.dx(region)) for region in ("süd ost", 2, ["east", 1], None)] == pytest.approx(
        [0.5, 0.25, 0.5, 1]
    )
    assert [size(level.ds(region)) for region in ("walls", 1, lambda x: x[1] < 0.5)] == pytest.approx(
        [2, 2, 2]
    )
    V = fem.functionspace(level.mesh, zoo.P1)
    assert len(level.dirichlet(V, 0, on="inner").dofs) == 9
    assert V.tabulate_dof_coordinates()[level.dirichlet(V, 0, on="corner").dofs].round(12).tolist() == [
        [0, 1, 0]
    ]


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda level: level.dx("west"), r"no region 'west'.*'süd ost' \(1\), 'east' \(2\)"),
        (lambda level: level.ds(7), r"no region 7.*'walls' \(1\)"),
        (lambda level: level.dx("void"), "'void' is empty"),
        (lambda level: level.ds("inner"), "'inner' is empty.*boundary facets"),
        (lambda level: level.dx(lambda x: x[0] > 2), "is empty"),
        (lambda level: level.dx(lambda x: x[0]), "booleans"),
    ],
)
def test_unknown_and_empty_regions_are_refused(use, cause):
    with pytest.raises(fr.InputError, match=cause):
        use(Level(tagged_square()._mesh(1), 1))


@pytest.mark.parallel([1, 3])
def test_a_distributed_mesh_with_tags_gives_what_a_serial_one_gives():
    def hierarchy(comm):
        coarsest = unit("quadrilateral", 4, comm)
        cells = mesh.locate_entities(coarsest, 2, lambda x: x[0] < 0.51)
        facets = mesh.locate_entities_boundary(coarsest, 1, lambda x: x[1] < 0.01)
        return fr.MeshHierarchy(
            coarsest, 2, mesh.meshtags(coarsest, 2, cells, 4), mesh.meshtags(coarsest, 1, facets, 6)
        )

    shared, own = hierarchy(MPI.COMM_WORLD), hierarchy(MPI.COMM_SELF)
    assert shared._describe() == own._describe()
    level = Level(shared._mesh(1), 1)
    assert (size(level.dx(4)), size(level.ds(6))) == pytest.approx((0.5, 1))


def test_units_position_and_orientation_of_the_mesh_do_not_change_the_result():
    def solve(scale, shift, flip):
        arrays = tagged_square()._coarsest
        arrays = MeshArrays(
            "triangle", scale * arrays.points + shift, arrays.cells[:, ::-1] if flip else arrays.cells
        )

        def model(level):
            V = fem.functionspace(level.mesh, zoo.P1)
            y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
            k = level.random("k", fr.LogNormal(fr.Matern(0.1, scale, 1.5), median=scale**2))
            residual = (k * ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx
            return fr.Model(
                y, u, residual, (y - 1) ** 2 * ufl.dx, 1e-3 * u**2 * ufl.dx, [level.dirichlet(V, 0)]
            )

        return (
            fr.minimize(fr.Problem(model, fr.MeshHierarchy(arrays, 3)), rtol=0.02, progress=False).cost
            / scale**2
        )

    assert [solve(1000, 0, False), solve(1, 5e6, False), solve(1, 0, True)] == pytest.approx(
        [solve(1, 0, False)] * 3, rel=1e-5
    )
