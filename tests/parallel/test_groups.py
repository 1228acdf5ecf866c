"""Shared levels give what whole ones give."""

import warnings

from mpi4py import MPI

import basix.ufl
import contract
import numpy as np
import pytest
import sampled
import ufl
import zoo
from dolfinx import fem
from in_groups import NAMES, WORLD, distance, shareable
from ufl import dx, grad, inner

import fem_robust as fr
from fem_robust.api.groups import grouped
from fem_robust.fem.binding import level_partitioning
from fem_robust.fem.linear import selection
from fem_robust.fem.linear.unknowns import fields_of
from fem_robust.fem.modeling.hierarchy import DistributedMeshes, level_meshes
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.spaces.nodes import dof_points
from fem_robust.fem.spaces.numbering import index_map_of_space
from fem_robust.parallel import blocks
from fem_robust.parallel.rank_group import split_into_groups
from fem_robust.parallel.ranks import Ranks

USUAL = "dirichlet control", "subdomain control", "stokes", "heat with boundary control", "wells and sensors"
USUAL += "free boundary", "stretched waves"


def share_all_levels(monkeypatch):
    monkeypatch.setattr(level_partitioning, "LARGE_LEVEL_UNKNOWNS", 0)
    monkeypatch.setattr(level_partitioning, "MIN_CELLS_PER_RANK", 1)


def require_same_evaluation(problem, size=WORLD.size, tolerance=1e-9):
    control = sampled.somewhere(problem)[0]
    whole, shared = (fr.evaluate(problem, control, 1e9, ranks_per_solve=each) for each in (1, size))
    assert shared.cost == pytest.approx(whole.cost, rel=tolerance)
    for name in ("gradient", "state_mean", "state_variance"):
        assert distance(getattr(shared, name), getattr(whole, name)) < 10 * tolerance, name
    return whole, shared


def require_same_result(problem, size, **options):
    whole, shared = (
        fr.minimize(problem, seed=5, ranks_per_solve=each, progress=False, **options) for each in (1, size)
    )
    assert shared.converged
    assert shared.settings["ranks_per_solve"] == size
    assert (shared.samples, shared.fine_solves) == (whole.samples, pytest.approx(whole.fine_solves, rel=0.02))
    assert distance(shared.control, whole.control) < 1e-4
    assert len(set(WORLD.allgather((shared.cost, shared.gap, shared.message)))) == 1


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in USUAL else pytest.mark.thorough) for name in NAMES]
)
def test_the_contract_holds_on_shared_levels_which_give_the_values_of_whole_ones(name):
    problem = shareable(name)
    with Ranks(WORLD) as ranks:
        adapter = grouped(problem, WORLD.size, ranks)[0]
        for clause in contract.CLAUSES:
            clause(adapter, ranks)
    require_same_evaluation(problem)


@pytest.mark.parallel(3)
@pytest.mark.thorough
def test_ranks_may_lack_any_part_of_a_model_on_several_shared_levels(monkeypatch):
    share_all_levels(monkeypatch)
    for name in ("dirichlet control", "several controls", "subdomain control", "wells and sensors"):
        require_same_evaluation(shareable(name, 3))


@pytest.mark.parallel([2, 3])
def test_a_point_between_cells_takes_the_same_cell_in_any_partition():
    def model(level):
        y, u, v, k, x = zoo.parts(level)
        points = [(a / 8, b / 8) for a in range(1, 8) for b in range(1, 8)]
        residual, bcs = (k * inner(grad(y), grad(v)) - u * v) * dx, [level.dirichlet(y.function_space, 0.0)]
        return fr.Model(y, u, residual, (y.dx(0) - x[1]) ** 2 * level.dP(points), None, bcs)

    require_same_evaluation(fr.Problem(model, zoo.square()))


def limited(level):
    """An L1 term, a budget, and a limit on the peak at one side."""
    y, u, v, k, x = zoo.parts(level)
    constraints = {
        "budget": fr.Constraint(u * dx, upper=1.5),
        "peak": fr.Constraint(fr.maximum(y, lambda x: x[0] > 0.7), upper=0.35),
    }
    residual, bcs = (k * inner(grad(y), grad(v)) - u * v) * dx, [level.dirichlet(y.function_space, 0.0)]
    penalty = (5e-4 * u**2 + 2e-3 * abs(u)) * dx
    return fr.Model(y, u, residual, 0.5 * (y - x[0]) ** 2 * dx, penalty, bcs, constraints=constraints)


@pytest.mark.parallel([2, 3, 4])
def test_one_seed_gives_one_control_in_groups_of_any_size():
    size = {2: 2, 3: 3, 4: 2}[WORLD.size]
    require_same_result(shareable("source", 3), size, rtol=3e-3)


@pytest.mark.parallel(4)
def test_two_groups_fit_one_risk_measure():
    require_same_result(shareable("few numbers", risk=fr.CVaR(0.9, 0.01)), 2, rtol=0.02)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: shareable("source", 3, bounds=(0, 8)), {"rtol": 0.01, "adaptive": True, "gain": True}),
        (lambda: shareable("advection"), {"gap": 0.01}),
        (lambda: shareable("dirichlet control"), {"rtol": 0.3, "smoother": "ncg", "sampling": "mc"}),
        (lambda: shareable("semilinear", risk=fr.StateVariance(1.0)), {"rtol": 0.02}),
    ],
)
@pytest.mark.thorough
def test_groups_keep_bounds_metrics_and_risks(make, options, monkeypatch):
    share_all_levels(monkeypatch)
    require_same_result(make(), 2, **options)


@pytest.mark.parallel(2)
def test_constraints_have_the_values_and_the_multipliers_of_whole_levels():
    problem = fr.Problem(limited, zoo.square())
    whole, shared = (fr.evaluate(problem, lambda x: 1.5 + x[0], 1e9, ranks_per_solve=size) for size in (1, 2))
    assert shared.gradient_norm == pytest.approx(whole.gradient_norm, rel=1e-8)
    assert any(status["multiplier"] for status in whole.constraints.values())
    for name, status in whole.constraints.items():
        for key in ("value", "error", "multiplier"):
            assert shared.constraints[name][key] == pytest.approx(status[key], rel=1e-8)
    result = fr.minimize(problem, gap=0.1, ranks_per_solve=2, progress=False)
    assert result.converged
    assert result.constraints["budget"]["value"] == pytest.approx(1.5)


@pytest.mark.parallel(2)
@pytest.mark.thorough
def test_every_solver_works_in_parallel(monkeypatch):
    for options in ({"ksp_type": "gmres", "pc_type": "ilu"}, {"pc_type": "lu"}, {"snes_type": "newtonls"}):
        model = zoo.poisson(reaction=lambda y: 5 * ufl.sinh(3 * y), petsc_options=options)
        require_same_evaluation(fr.Problem(model, zoo.square()), tolerance=1e-7)
    share_all_levels(monkeypatch)
    for table in (selection.MULTIGRID_SIZE, selection.COARSE_GRID_SIZE, selection.SADDLE_SIZE):
        monkeypatch.setitem(table, 2, 30)
    for name in ("source", "given flow", "stokes"):
        problem = shareable(name, 3)
        require_same_evaluation(problem, tolerance=1e-6)
        assert next(iter(problem._distributed_levels.values()))[2].simulation.jacobians[0].multigrid, name


@pytest.mark.parallel([2, 3])
def test_shared_fields_have_the_products_of_whole_ones():
    meshes = DistributedMeshes(level_meshes(zoo.square(3, 2)), split_into_groups(WORLD, WORLD.size), 1)
    index_map = index_map_of_space(fem.functionspace(LevelSetup(meshes[1], 1).mesh, ("P", 2)))
    # The last field has a single entry, so that some rank has none of it.
    labels = np.append(np.arange(index_map.size_global - 1) % 2, 2)
    tables = np.random.default_rng(0).normal(size=(2, 4, index_map.size_global))
    shared = fields_of(labels[index_map.global_indices], index_map).products(
        tables[..., index_map.global_indices]
    )
    expected = np.einsum("bin,bjn,fn->bfij", tables, tables, labels == np.arange(3)[:, None])
    np.testing.assert_allclose(shared, expected, atol=1e-12)


@pytest.mark.parallel([2, 3])
def test_each_entry_has_the_number_that_it_has_on_the_whole_mesh():
    for hierarchy in (zoo.square(3, 2), fr.MeshHierarchy.box((1, 1, 1), 3), zoo.hexahedra()):
        whole = level_meshes(hierarchy)
        shared = DistributedMeshes(whole, split_into_groups(WORLD, WORLD.size), 1)
        setups = [LevelSetup(meshes[hierarchy.levels - 1], 1) for meshes in (whole, shared)]
        for meshes in (
            [setup.mesh for setup in setups],
            [setup.add_boundary(lambda x: x[0] < 0.3) for setup in setups],
        ):
            cell = meshes[0].basix_cell()
            parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("DG", cell, 1)]
            reals = [basix.ufl.real_element(cell, (2,))] if meshes[0] is setups[0].mesh else []
            for element in (("P", 1), ("P", 3), ("DG", 0), basix.ufl.mixed_element(parts), *reals):
                spaces = [fem.functionspace(mesh, element) for mesh in meshes]
                theirs, ours = (
                    dof_points(space, setup.level_mesh.arrays.points)
                    for space, setup in zip(spaces, setups, strict=True)
                )
                np.testing.assert_allclose(
                    ours, theirs[index_map_of_space(spaces[1]).global_indices], atol=1e-12
                )


@pytest.mark.parallel(2)
@pytest.mark.thorough
def test_a_large_result_stays_distributed_and_serves_as_any_other(monkeypatch, tmp_path):
    monkeypatch.setattr(blocks, "MAX_GATHERED_ENTRIES", 0)
    folder, problem = WORLD.bcast(tmp_path), shareable("dirichlet control")
    whole, shared = (fr.minimize(problem, gap=0.01, ranks_per_solve=size, progress=False) for size in (1, 2))
    assert shared.state_mean.function_space.mesh.comm.size == 2
    shared.save(folder)
    loaded = fr.load(folder)
    for name in ("control", "gradient", "state_mean"):
        assert distance(getattr(loaded, name), getattr(whole, name)) < 1e-6
        points = [
            getattr(result, name).function_space.tabulate_dof_coordinates() for result in (loaded, whole)
        ]
        np.testing.assert_allclose(*points, atol=1e-12)
    costs = [
        fr.evaluate(each, control, 1e9, ranks_per_solve=size).cost
        for each in (problem, shareable("dirichlet control"))
        for control in (whole.control, shared.control, loaded.control)
        for size in (1, 2)
    ]
    assert costs == pytest.approx([costs[0]] * 12, rel=1e-8)
    quantiles = [fr.evaluate(problem, 1.0, 1e9, ranks_per_solve=size).quantiles for size in (1, 2)]
    assert quantiles[1] == pytest.approx(quantiles[0], rel=1e-9)
    checked = fr.check(problem, gap=0.1, ranks_per_solve=2)
    assert checked.passed
    assert "use ranks_per_solve=1" in checked.verdict


def scaled_by_area(combine):
    def model(level):
        y, u, v, k, _ = zoo.parts(level)
        area = combine(level.mesh.comm, fem.assemble_scalar(fem.form(1 * dx(level.mesh))))
        residual, bcs = (k * inner(grad(y), grad(v)) - u * v) * dx, [level.dirichlet(y.function_space, 0.0)]
        return fr.Model(y, u, residual, 0.5 * (y - fem.Constant(level.mesh, area)) ** 2 * dx, None, bcs)

    return fr.Problem(model, zoo.square())


@pytest.mark.parallel(2)
def test_what_groups_cannot_do_is_refused_or_noted():
    for size, problem, cause in [
        (3, zoo.problem("source"), "does not divide the number of ranks, which is 2. Choose from 1, 2"),
        ("many", zoo.problem("source"), "a whole number or"),
        (0, zoo.problem("source"), "ranks_per_solve"),
        (2, fr.Problem(zoo.integrals, fr.MeshHierarchy.box(1, 1)), "exceeds the 1 part"),
        (2, scaled_by_area(lambda comm, area: area), "a number in the model differs between ranks"),
    ]:
        with pytest.raises(fr.InputError, match=cause):
            fr.evaluate(problem, 0.0, ranks_per_solve=size)
    require_same_evaluation(scaled_by_area(lambda comm, area: comm.allreduce(area, MPI.SUM)))
    with warnings.catch_warnings(action="ignore"):
        notes = fr.evaluate(zoo.problem("separate disks"), 0.0, 1e9, ranks_per_solve=2).notes
    assert "no effect on separately generated meshes" in notes[0]
