"""Topology optimization, and other problems of structures. Norms are those of L2."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import stats
from ufl import div, dx, grad, inner, sym
from ufl.core.expr import Expr

import fem_robust as fr

from .pieces import P1, P1_VECTOR, filled, lognormal, plane_stress, taylor_hood, unknown

CELLWISE = ("DG", 0)


def _sheet(size: tuple[float, float], cells: tuple[int, int], levels: int) -> fr.MeshHierarchy:
    coarsest = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), size], cells, mesh.CellType.quadrilateral)
    return fr.MeshHierarchy(coarsest, levels)


def _filtered(level: fr.Level, u: fem.Function, squared_radius: float) -> tuple[fem.Function, fr.Stage]:
    """The solution of the Helmholtz filter, and the stage that gives it."""
    _, smooth, q = unknown(level)
    return smooth, fr.Stage(smooth, (squared_radius * inner(grad(smooth), grad(q)) + (smooth - u) * q) * dx)


def _projected(density: Expr, threshold: Expr | float) -> Expr:
    """A smooth step of steepness 8 at the threshold, which keeps 0 and 1."""
    below = ufl.tanh(8.0 * threshold)
    return (below + ufl.tanh(8.0 * (density - threshold))) / (below + ufl.tanh(8.0 * (1 - threshold)))


def mbb_beam() -> fr.Problem:
    """The least compliance of half the MBB beam in plane stress, by SIMP, at half the volume.

    It has 60 x 20 squares, and the Helmholtz filter that matches a cone of radius 2.4. Nothing is random.
    After Andreassen et al., 2011.
    """

    def model(level: fr.Level) -> fr.Model:
        (V, y, v), (_, rho, w) = unknown(level, P1_VECTOR), unknown(level, CELLWISE)
        u = filled(level, CELLWISE, 0.5)
        smooth, smoothing = _filtered(level, u, 2.4**2 / 12)
        stages = [smoothing, fr.Stage(rho, (rho - smooth) * w * dx)]
        stress = (1e-9 + rho**3 * (1 - 1e-9)) * plane_stress(y)
        bcs = [
            level.dirichlet(V.sub(0), 0.0, lambda x: np.isclose(x[0], 0)),
            level.dirichlet(V.sub(1), 0.0, lambda x: np.isclose(x[0], 60) & np.isclose(x[1], 0)),
        ]
        load, volume = level.dP((0.0, 20.0)), fr.Constraint(rho / 1200 * dx, upper=0.5)
        residual = inner(stress, sym(grad(v))) * dx(degree=2) + v[1] * load
        return fr.Model(y, u, residual, -y[1] * load, bcs=bcs, stages=stages, constraints={"volume": volume})

    return fr.Problem(model, _sheet((60, 20), (60, 20), 1), bounds=(0, 1))


def inverter(random: bool = True) -> fr.Problem:
    """The upper half of Sigmund's force inverter in plane stress, by SIMP, at 30% of the volume.

    The cost is the expected displacement of the output. The filtered density is projected at a threshold
    that is uniform in (0.4, 0.6), after Lazarov et al.
    """

    def model(level: fr.Level) -> fr.Model:
        (V, y, v), u = unknown(level, P1_VECTOR), filled(level, CELLWISE, 0.4)
        smooth, smoothing = _filtered(level, u, 0.03**2)
        threshold = level.random("eta", stats.uniform(0.4, 0.2)) if random else 0.5
        stress = (1e-6 + _projected(smooth, threshold) ** 3) * plane_stress(y)
        push, pull = level.dP((0.0, 0.0)), level.dP((2.0, 0.0))
        springs = (y[0] - 1) * v[0] * push + 1e-3 * y[0] * v[0] * pull
        residual = inner(stress, sym(grad(v))) * dx(degree=2) + springs
        bcs = [
            level.dirichlet(V.sub(1), 0.0, lambda x: np.isclose(x[1], 0)),
            level.dirichlet(V, (0.0, 0.0), lambda x: np.isclose(x[0], 0) & (x[1] > 5 / 6)),
        ]
        limits = {"volume": fr.Constraint(_projected(smooth, 0.5) / 2 * dx(degree=2), upper=0.3)}
        return fr.Model(y, u, residual, y[0] * pull, bcs=bcs, stages=[smoothing], constraints=limits)

    return fr.Problem(model, _sheet((2, 1), (12, 6), 3), bounds=(0, 1))


def diffuser() -> fr.Problem:
    """Stokes-Brinkman flow through a square of which half may be fluid, with an inflow of random shape.

    The cost is the expected dissipation, E[alpha(u) |y|^2 + |grad y|^2] / 2. After Borrvall and Petersson.
    """

    def model(level: fr.Level) -> fr.Model:
        W, u, s = taylor_hood(level), filled(level, CELLWISE, 0.5), ufl.SpatialCoordinate(level.mesh)[1]
        w = fem.Function(W)
        (y, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
        size, skew = level.random("size", stats.uniform(0.8, 0.4)), level.random("skew", stats.uniform(-1, 2))
        inflow = size * 4 * s * (1 - s) * (1 + skew * (2 * s - 1))
        outflow = size * ufl.max_value(108 * (s - 1 / 3) * (2 / 3 - s), 0)
        bcs = [
            level.dirichlet(W.sub(0), (0.0, 0.0), ["bottom", "top"]),
            level.dirichlet(W.sub(0), ufl.as_vector([inflow, 0]), "left"),
            level.dirichlet(W.sub(0), ufl.as_vector([outflow, 0]), "right"),
            level.dirichlet(W.sub(1), 0.0, lambda x: abs(x[0]) + abs(x[1]) < 1e-6),
        ]
        alpha = 2.5e4 + (2.5e-4 - 2.5e4) * u * 1.1 / (u + 0.1)
        residual = (alpha * inner(y, v) + inner(grad(y), grad(v)) - p * div(v) - q * div(y)) * dx(degree=4)
        cost = 0.5 * (alpha * inner(y, y) + inner(grad(y), grad(y))) * dx(degree=4)
        limits = {"volume": fr.Constraint(u * dx, upper=0.5)}
        return fr.Model(w, u, residual, cost, bcs=bcs, constraints=limits)

    return fr.Problem(model, fr.MeshHierarchy.box((9, 9), 3), bounds=(0, 1))


def simp_heat() -> fr.Problem:
    """-div((0.001 + 0.999 u^5) grad y) = f, with a lognormal f and 0 <= u <= 1.

    The cost is E(f, y) + 4e-4 |u|_L1 + 1e-8 |grad u|^2. After dolfin-adjoint's topology optimization of heat
    conduction, with a price on the volume in place of its limit.
    """

    def model(level: fr.Level) -> fr.Model:
        (V, y, v), u = unknown(level), filled(level, P1, 0.4)
        f = 1e-2 * lognormal(level, 0.3, length=0.25)
        residual = ((1e-3 + (1 - 1e-3) * u**5) * inner(grad(y), grad(v)) - f * v) * dx
        penalty = 4e-4 * u * dx + 1e-8 * inner(grad(u), grad(u)) * dx
        return fr.Model(y, u, residual, f * y * dx, penalty, [level.dirichlet(V, 0.0, ["left", "top"])])

    return fr.Problem(model, fr.MeshHierarchy.box((16, 16), 3), bounds=(0.0, 1.0))


def hyperelastic() -> fr.Problem:
    """A neo-Hookean cantilever of 1 x 0.1 m, with a lognormal modulus of 1 MPa, and a traction u on its top.

    The cost on the top is E|y_2 / 0.2 + x^2|^2 + 2.5e-9 |u|^2, so the tip should sink by a fifth of the span.
    """

    def model(level: fr.Level) -> fr.Model:
        V, y, v = unknown(level, P1_VECTOR)
        u, x = fem.Function(level.boundary_space("top", P1_VECTOR)), ufl.SpatialCoordinate(level.mesh)
        E, F, top = (
            lognormal(level, 0.05, median=1e6),
            ufl.variable(ufl.Identity(2) + grad(y)),
            level.ds("top"),
        )
        mu, lame, dilation = E / 2.6, E * 0.3 / (1.3 * 0.4), ufl.ln(ufl.det(F))
        energy = mu / 2 * (inner(F, F) - 2) - mu * dilation + lame / 2 * dilation**2
        residual = inner(ufl.diff(energy, F), grad(v)) * dx(degree=2) - inner(u, v) * top
        cost, penalty = (y[1] / 0.2 + x[0] ** 2) ** 2 * top, 2.5e-9 * inner(u, u) * top
        return fr.Model(y, u, residual, cost, penalty, [level.dirichlet(V, (0.0, 0.0), "left")])

    return fr.Problem(model, fr.MeshHierarchy.box((20, 2), 2, upper=(1, 0.1)))


def load_cases() -> fr.Problem:
    """A steel sheet of 400 x 200 mm in plane stress, whose thickness 1 <= u <= 10 mm is the control.

    A table gives five directions of a load of 10 kN. The cost is the expected compliance in N mm, plus
    100 for each mm of mean thickness. It is the variable thickness sheet of Rossow and Taylor.
    """
    directions = fr.Scenarios(np.radians([-90, -45, 0, 30, 90]), weights=[0.1, 0.2, 0.5, 0.15, 0.05])

    def model(level: fr.Level) -> fr.Model:
        (V, y, v), u = unknown(level, P1_VECTOR), filled(level, CELLWISE, 5.0)
        angle, edge = level.random("angle", directions), level.ds(lambda x: np.isclose(x[0], 400))
        load = 1e4 / 200 * ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
        residual = 2.1e5 * u * inner(plane_stress(y), sym(grad(v))) * dx(degree=2) - inner(load, v) * edge
        bcs = [level.dirichlet(V, (0.0, 0.0), lambda x: np.isclose(x[0], 0))]
        return fr.Model(y, u, residual, inner(load, y) * edge, 100 * u / (400 * 200) * dx, bcs)

    return fr.Problem(model, _sheet((400, 200), (8, 4), 3), bounds=(1.0, 10.0))
