"""A model with a deformation gives what the same model gives on a mesh whose vertices were moved."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import curl, div, dot, dS, ds, dx, grad, inner

import fem_robust as fr

CELLS = "triangle", "quadrilateral", "tetrahedron", "hexahedron"


def motion(x, sin):
    return [0.2 * x[i] * x[(i + 1) % len(x)] + 0.1 * sin(2 * x[(i + 1) % len(x)] + i) for i in range(len(x))]


def meshes(cell):
    """The fixed mesh, and the moved one."""
    kind, sizes = dolfinx.mesh.CellType[cell], (3, 2) if cell in CELLS[:2] else (2, 1, 2)
    create = dolfinx.mesh.create_unit_square if len(sizes) == 2 else dolfinx.mesh.create_unit_cube
    fixed, moved = (create(MPI.COMM_SELF, *sizes, kind) for _ in range(2))
    points = moved.geometry.x[:, : len(sizes)]
    points += np.transpose(motion(points.T, np.sin))
    return fixed, moved


def functionals(mesh, y):
    """Forms of every measure and kind of geometry, for any `y`."""
    x, n, square = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), inner(y, y)
    forms = {
        "cells": (square * x[0] + inner(grad(y), grad(y))) * dx(degree=4),
        "boundary": square * dot(x, n) * ds(degree=4),
        "interior": (ufl.jump(square) ** 2 + ufl.avg(square) * n[0]("+") ** 2 * x[1]) * dS(degree=4),
    }
    if mesh.ufl_cell().is_simplex and y.ufl_shape == ():
        sizes = ufl.CellDiameter(mesh) + ufl.CellVolume(mesh) + ufl.Circumradius(mesh)
        forms["sizes"] = (
            (sizes + div(grad(y)) ** 2) * dx
            + ufl.FacetArea(mesh) * square * ds
            + ufl.FacetArea(mesh)("-") * dS
        )
    return forms


def equation(mesh, kind):
    cell, x = mesh.basix_cell(), ufl.SpatialCoordinate(mesh)
    simplex = mesh.ufl_cell().is_simplex
    element = {
        "Lagrange": lambda: basix.ufl.element("P", cell, 2 if simplex else 1),
        "H(curl)": lambda: basix.ufl.element("N1curl", cell, 1),
        "mixed": lambda: basix.ufl.mixed_element(
            [basix.ufl.element("RT", cell, 1), basix.ufl.element("DG", cell, 0)]
        ),
    }[kind]()
    V = fem.functionspace(mesh, element)
    y, v = fem.Function(V), ufl.TestFunction(V)
    if kind == "mixed":
        (flux, p), (w, q) = ufl.split(y), ufl.split(v)
        return y, (dot(flux, w) - p * div(w) + (div(flux) - x[0]) * q) * dx(degree=3)
    operator, load = (grad, x[0]) if kind == "Lagrange" else (curl, x * x[1])
    return y, (inner(operator(y), operator(v)) + inner(y - load, v)) * dx(degree=4)


@pytest.mark.parametrize(
    ("cell", "kind"),
    [
        *(("triangle", kind) for kind in ("Lagrange", "mixed")),
        ("quadrilateral", "Lagrange"),
        ("tetrahedron", "H(curl)"),
        *(
            pytest.param(*pair, marks=pytest.mark.thorough)
            for pair in [("tetrahedron", "Lagrange"), ("hexahedron", "Lagrange"), ("quadrilateral", "mixed")]
        ),
    ],
)
def test_forms_have_the_values_that_dolfinx_gives_on_the_moved_mesh(cell, kind):
    fixed, moved = meshes(cell)

    def model(level):
        y, residual = equation(level.mesh, kind)
        d = ufl.as_vector(motion(ufl.SpatialCoordinate(level.mesh), ufl.sin))
        return fr.Model(y, None, residual, outputs=functionals(level.mesh, y), deformation=d)

    y, residual = equation(moved, kind)
    matrix = fem.assemble_matrix(fem.form(ufl.derivative(residual, y))).to_dense()
    y.x.array[:] = -np.linalg.solve(matrix, fem.assemble_vector(fem.form(residual)).array)
    found = fr.evaluate(fr.Problem(model, fr.MeshHierarchy(fixed, 1)))
    for name, form in functionals(moved, y).items():
        assert found.outputs[name]["mean"] == pytest.approx(fem.assemble_scalar(fem.form(form)), rel=1e-9), (
            name
        )


@pytest.mark.parametrize("family", ["P", "RT"])
def test_values_maxima_fields_and_steps_are_those_of_the_moved_mesh(family):
    def evaluated(mesh, deformed):
        def model(level):
            V = fem.functionspace(level.mesh, ("P", 2, (2,)) if family == "P" else ("RT", 1))
            y, old, v, x = (
                fem.Function(V),
                fem.Function(V),
                ufl.TestFunction(V),
                ufl.SpatialCoordinate(level.mesh),
            )
            given = (lambda x: x[:2] ** 2) if family == "P" else (1.0, 2.0)
            return fr.Model(
                y,
                None,
                (inner(y - old, v) + div(y) * div(v) / 9) * dx,
                bcs=[level.dirichlet(V, given)],
                evolution=fr.Evolution(old, ufl.as_vector([x[1], x[0] * x[1]]), 0.5, 2),
                outputs={
                    "peak": fr.maximum(div(y) + x[0]),
                    "field": div(y),
                    "mean": fr.integral(y[0] * dx) / fr.integral(1 * level.dx()),
                },
                deformation=ufl.as_vector(motion(x, ufl.sin)) if deformed else None,
            )

        found = fr.evaluate(fr.Problem(model, fr.MeshHierarchy(mesh, 1)))
        fields = found.outputs["field"]["mean"][-1], found.state_mean
        return [
            found.outputs["peak"]["mean"],
            found.outputs["mean"]["mean"],
            *(np.sort(f.x.array) for f in fields),
        ]

    for ours, theirs in zip(*map(evaluated, meshes("triangle"), (True, False)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
