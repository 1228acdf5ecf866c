"""Shapes: published optima, the steps on finer meshes, the cost of a sample, and the examples.

python benchmarks/shapes.py [references] [steps] [samples] [examples]
"""

import io
import runpy
import time
from collections.abc import Callable, Iterator
from functools import partial

import harness  # isort: skip  # It sets the threads before NumPy is loaded.

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from PIL import Image
from ufl import div, dx, grad, inner

import fem_robust as fr
from fem_robust.fem.modeling.hierarchy import level_meshes
from fem_robust.meshing.mesh_arrays import MeshArrays
from fem_robust.report import outlines
from fem_robust.report.canvas import BLUE, GREY, ORANGE, new_axes, png, styled
from fem_robust.storage.stored_result import vectors_of

ROOT = harness.HERE.parent


def meshes(name: str, levels: int) -> fr.MeshHierarchy:
    return fr.MeshHierarchy.read(ROOT / "meshes" / f"{name}.msh", levels, curved=True)


def unknown(level: fr.Level) -> tuple[fem.Function, ufl.Argument, list[object]]:
    V = fem.functionspace(level.mesh, ("Lagrange", 1))
    return fem.Function(V), ufl.TestFunction(V), [level.dirichlet(V, 0.0)]


def etling(level: fr.Level) -> fr.Model:
    """Etling, Herzog, Loayza and Wachsmuth (arXiv:1810.10313)."""
    (y, v, bcs), x, shape = unknown(level), ufl.SpatialCoordinate(level.mesh), level.shape()
    f = 2.5 * (x[0] + 0.4 - x[1] ** 2) ** 2 + inner(x, x) - 1
    return fr.Model(y, shape, (inner(grad(y), grad(v)) - f * v) * dx, y * dx, bcs=bcs, deformation=shape)


def torsion(level: fr.Level) -> fr.Model:
    """The stiffest section of the area pi, for a random anisotropy. It is an ellipse."""
    (y, v, bcs), a, shape = unknown(level), level.random("a", scipy.stats.lognorm(1.0)), level.shape()
    residual, area = (
        (a * y.dx(0) * v.dx(0) + y.dx(1) * v.dx(1) - v) * dx,
        fr.Constraint(1 * level.dx(), np.pi, np.pi),
    )
    return fr.Model(y, shape, residual, -y * dx, bcs=bcs, constraints={"area": area}, deformation=shape)


def pironneau(level: fr.Level) -> fr.Model:
    """The obstacle of least drag in a channel, with its area and its centre fixed."""
    parts = basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)
    W = fem.functionspace(level.mesh, basix.ufl.mixed_element(list(parts)))
    state, x, shape = fem.Function(W), ufl.SpatialCoordinate(level.mesh), level.shape("obstacle")
    (y, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)
    inflow = level.dirichlet(W.sub(0), ufl.as_vector([ufl.sin(np.pi * x[1]), 0]), on="left")
    bcs = [inflow, level.dirichlet(W.sub(0), 0.0, on=["bottom", "top", "obstacle"])]
    limits = {"area": (1 * level.dx(), 0.95), "x": (x[0] * dx, 0.475), "y": (x[1] * dx, 0.475)}
    constraints = {name: fr.Constraint(form, value, value) for name, (form, value) in limits.items()}
    residual, cost = (inner(grad(y), grad(v)) - p * div(v) - q * div(y)) * dx, inner(grad(y), grad(y)) * dx
    return fr.Model(state, shape, residual, cost, bcs=bcs, constraints=constraints, deformation=shape)


def references() -> None:
    def row(model: Callable[[fr.Level], fr.Model], mesh: str, optimum: float) -> list[object]:
        problem = fr.Problem(model, meshes(mesh, 3))
        result = fr.minimize(problem, progress=False)
        cost = fr.evaluate(problem, result, rmse=3e-4).cost  # A run leaves the cost's own error large.
        figures = f"{cost:.5g}", f"{abs(cost / optimum - 1):.2%}", f"{result.fine_solves:.0f}"
        return [model.__name__, result.converged, optimum, *figures]

    cases = (torsion, "disk", -0.401344), (etling, "disk", -0.09378), (pironneau, "obstacle", 21.449)
    header = ["Problem", "Converged", "Reference", "Cost", "Difference", "Fine solves"]
    harness.table("Three levels, default options", header, (row(*case) for case in cases))


def steps() -> None:
    def rows() -> Iterator[list[object]]:
        for levels in (2, 3, 4):
            hierarchy = meshes("disk", levels)
            finest = level_meshes(hierarchy)[levels - 1].arrays
            alone = fr.MeshHierarchy(MeshArrays(finest.cell_type, finest.points, finest.cells), 1)
            runs = (fr.minimize(fr.Problem(etling, each), progress=False) for each in (alone, hierarchy))
            yield [len(finest.points), *(f"{run.fine_solves:.0f}" for run in runs)]

    harness.table("Fine solves for Etling's problem", ["Nodes", "On one level", "With levels"], rows())


def samples() -> None:
    def model(level: fr.Level, kind: str, element: tuple[object, ...]) -> fr.Model:
        V, k = (
            fem.functionspace(level.mesh, element),
            level.random("k", fr.LogNormal(fr.Exponential(0.1, 0.3))),
        )
        y, v, strain = (
            fem.Function(V),
            ufl.TestFunction(V),
            ufl.sym if len(element) > 2 else lambda tensor: tensor,
        )
        load = ufl.as_vector([0, 1]) if y.ufl_shape else 1
        u = level.shape() if kind == "shape" else fem.Function(V)
        deformation = u if kind == "shape" else None
        if kind == "random geometry":
            deformation = level.offset(None, level.random("wear", fr.Gaussian(fr.Matern(1e-7, 0.3, 2.5))))
        residual = (
            k * inner(strain(grad(y)), grad(v)) - inner(load if kind == "shape" else load + u, v)
        ) * dx
        return fr.Model(
            y, u, residual, inner(y, y) * dx, bcs=[level.dirichlet(V, 0.0)], deformation=deformation
        )

    def seconds(problem: fr.Problem, seed: int) -> float:
        level = problem.levels - 1
        normals = np.random.default_rng(seed).normal(
            size=(problem.batch_size(level), problem.dimension(level))
        )
        start = time.process_time()
        problem.solve(level, problem.initial(level), problem.realize(level, normals)[0]).derivatives(None)
        return (time.process_time() - start) / len(normals)

    def row(name: str, element: tuple[object, ...], hierarchy: fr.MeshHierarchy) -> list[object]:
        kinds = "source", "shape", "random geometry"
        problems = [fr.Problem(partial(model, kind=kind, element=element), hierarchy) for kind in kinds]
        plain, *others = np.median(
            [[seconds(problem, seed) for problem in problems] for seed in range(21)], axis=0
        )
        nodes = len(level_meshes(hierarchy)[hierarchy.levels - 1].arrays.points)
        return [name, f"{nodes:,}", f"{1000 * plain:.0f}", *(f"{other / plain:.2f}" for other in others)]

    cases = [
        ("Elasticity of degree 2, on a disk", ("P", 2, (2,)), meshes("disk", 4)),
        ("Elasticity of degree 1, on a disk", ("P", 1, (2,)), meshes("disk", 5)),
        ("Poisson of degree 1, on a disk", ("P", 1), meshes("disk", 5)),
        ("Poisson of degree 1, on a grid", ("P", 1), fr.MeshHierarchy.box((16, 16), 4)),
    ]
    header = ["Problem", "Vertices", "With a source, ms", "With a shape", "With random geometry"]
    harness.table("A sample with its adjoint, in a random field", header, (row(*case) for case in cases))


def examples() -> None:
    """Also draws the README's picture. The median design is that for no spread."""
    panels = []

    def row(name: str, certain: dict[str, float]) -> list[object]:
        file = runpy.run_path(str(ROOT / "forms" / f"{name}.py"))
        start, gap = time.process_time(), file["OPTIONS"].get("gap")
        result = fr.minimize(file["problem"](), **file["OPTIONS"], progress=False)
        seconds, gain = time.process_time() - start, result.gain
        median = fr.minimize(file["problem"](**certain), gap=gap, progress=False)
        panels.append(picture(result, median))
        figures = (
            f"{result.cost:.5g}",
            f"{gain['median_cost']:.5g}",
            f"{gain['gain']:.3g} +- {gain['gain_error']:.2g}",
        )
        return [name, result.converged, f"{seconds:.0f}", *figures]

    rows = [row("hole", {"spread": 1e-9, "tolerance": 0.0}), row("obstacle", {"spread": 1e-9})]
    harness.table("The examples", ["Example", "Converged", "Seconds", "Cost", "Median design", "Gain"], rows)
    sheet = Image.new("RGB", (540 * len(panels), 390))
    for index, panel in enumerate(panels):
        sheet.paste(Image.open(io.BytesIO(panel)).resize((540, 390), Image.LANCZOS), (540 * index, 0))
    sheet.quantize(64).save(ROOT / "docs" / "images" / "shapes.png", optimize=True)


def picture(result: fr.Result, median: fr.Result) -> bytes:
    start = vectors_of(result).parts("displacement")[""][0]
    ours, theirs = (vectors_of(run).parts("control")[""][0] for run in (result, median))
    sizes = np.linalg.norm(theirs.points - start.points, axis=1)
    with styled():
        axes = new_axes()
        outlines.outline(axes, start, "start", GREY, "dotted")
        outlines.outline(axes, theirs, "for the median", ORANGE, "dashed")
        outlines.outline(axes, ours, "for all inputs", BLUE, "solid")
        outlines.frame(axes, np.vstack([mesh.points[sizes > sizes.max() / 4] for mesh in (start, theirs)]))
        return png(axes)


if __name__ == "__main__":
    harness.main([references, steps, samples, examples])
