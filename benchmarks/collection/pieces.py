"""The spaces, laws and shapes that many of the problems have in common."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

import fem_robust as fr

P1 = ("Lagrange", 1)
P1_VECTOR = ("Lagrange", 1, (2,))


def unknown(level: fr.Level, element: object = P1) -> tuple[fem.FunctionSpace, fem.Function, Expr]:
    """A space, a function in it, and its test function."""
    V = fem.functionspace(level.mesh, element)
    return V, fem.Function(V), ufl.TestFunction(V)


def filled(level: fr.Level, element: object, value: float) -> fem.Function:
    """A control that starts at one value everywhere."""
    u = fem.Function(fem.functionspace(level.mesh, element))
    u.x.array[:] = value
    return u


def numbers(level: fr.Level, count: int) -> fem.Function:
    """A control that consists of a few numbers."""
    return filled(level, basix.ufl.real_element(level.mesh.basix_cell(), (count,)), 0.0)


def taylor_hood(level: fr.Level) -> fem.FunctionSpace:
    """Quadratic velocities and linear pressures."""
    cell = level.mesh.basix_cell()
    velocity = basix.ufl.element("Lagrange", cell, 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", cell, 1)
    return fem.functionspace(level.mesh, basix.ufl.mixed_element([velocity, pressure]))


def lognormal(level: fr.Level, variance: float, length: float = 0.3, median: float = 1.0) -> Expr:
    """A lognormal field with a Matern covariance of smoothness 3/2."""
    return level.random("k", fr.LogNormal(fr.Matern(variance, length, 1.5), median=median))


def bell(x: Expr, a: Expr | float, b: Expr | float, width: float) -> Expr:
    """A Gaussian of height 1 around the point (a, b)."""
    return ufl.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / (2 * width**2))


def plane_stress(y: Expr) -> Expr:
    """The stress of a displacement, for a modulus of 1 and a Poisson ratio of 0.3."""
    return (ufl.sym(ufl.grad(y)) + 0.3 / 0.7 * ufl.div(y) * ufl.Identity(2)) / 1.3


def square() -> fr.MeshHierarchy:
    """The unit square, with 8, 16 and 32 cells on a side."""
    return fr.MeshHierarchy.box((8, 8), 3)
