"""Models with points, data, other elements and separate meshes, for the zoo."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from basix.ufl import blocked_element, element, enriched_element, mixed_element, real_element
from dolfinx import fem
from small_meshes import disk, scrambled
from ufl import curl, div, dot, dx, grad, inner

import fem_robust as fr

FIELD = fr.LogNormal(fr.Exponential(0.1, 0.5))
SENSORS = np.array([[0.31, 0.42], [0.33, 0.45], [0.7, 0.2], [1.0, 0.6]])


def parts(level, state, control):
    V = fem.functionspace(level.mesh, state)
    U = control if isinstance(control, fem.FunctionSpace) else fem.functionspace(level.mesh, control)
    k, x = level.random("k", FIELD), ufl.SpatialCoordinate(level.mesh)
    return fem.Function(V), fem.Function(U), ufl.TestFunction(V), k, x


def wells_and_sensors(level):
    y, u, v, k, _ = parts(level, ("P", 1), real_element("triangle", (2,)))
    wells = u[0] * v * level.dP((0.2, 0.7)) + (u[1] - y - y**3) * v * level.dP((0.6, 0.55))
    cost = (y - level.data(SENSORS, [0.2, 0.3, 0.1, 0.0])) ** 2 * level.dP(SENSORS)
    cost += 0.01 * k * inner(grad(y), grad(y)) * level.dP(SENSORS[2])
    residual = k * inner(grad(y), grad(v)) * dx - wells
    return fr.Model(y, u, residual, cost, 1e-2 * inner(u, u) * dx, [level.dirichlet(y.function_space, 0.0)])


def mixed_darcy(level):
    """The control is the flux through one side."""
    cell = level.mesh.basix_cell()
    w, u, test, k, x = parts(
        level, mixed_element([element("BDM", cell, 1), element("DG", cell, 0)]), ("P", 1)
    )
    (q, p), (r, s), W = ufl.split(w), ufl.split(test), w.function_space
    residual = (dot(q, r) / k - p * div(r) - s * div(q)) * dx
    bcs = [level.dirichlet(W.sub(0), ufl.as_vector([u, 0]), on=lambda x: x[0] < 1e-9)]
    return fr.Model(w, u, residual, (p - x[1]) ** 2 * dx, 1e-2 * u**2 * dx, bcs)


def eddy_currents(level):
    y, u, v, k, x = parts(level, ("N1curl", 1), ("DG", 0, (2,)))
    previous = fem.Function(y.function_space)
    residual = (inner(10 * (y - previous) - u, v) + k * curl(y) * curl(v)) * dx
    evolution = fr.Evolution(previous, lambda x: [x[1], 0 * x[0]], 0.1, 2)
    bcs = [level.dirichlet(y.function_space, (0.0, 0.0))]
    return fr.Model(y, u, residual, inner(y - x, y - x) * dx, 1e-3 * inner(u, u) * dx, bcs, evolution)


def mini_element(cell):
    velocity = enriched_element([element("P", cell, 1), element("Bubble", cell, 3)])
    return mixed_element([blocked_element(velocity, (2,)), element("P", cell, 1)])


def on_a_disk(level):
    """A Dirichlet control on a curved boundary."""
    y, u, v, k, x = parts(level, ("P", 1), level.boundary_space("north", ("P", 1)))
    residual = (k * inner(grad(y), grad(v)) + y * v) * dx
    bcs = [level.dirichlet(y.function_space, u, on="north")]
    return fr.Model(y, u, residual, (y - x[1]) ** 2 * dx, 1e-2 * u**2 * level.ds("north"), bcs)


def weather(level):
    """Processes in the operator and on the boundary, records, a window, and a penalty on a rate."""
    y, u, v, k, _ = parts(level, ("P", 1), ("P", 1))
    V, steps, times = y.function_space, 4 + 2 * level.index, [1.5, 2.2, 3.0]
    old, last = fem.Function(V), u.copy()
    wind = level.random("wind", fr.Process(fr.LogNormal(fr.Matern(0.1, 0.5, 1.5), lambda t: t / 2)))
    air = level.random("air", fr.Process(fr.Scenarios(np.sin(np.arange(60)).reshape(20, 3) / 5), times))
    points = np.linspace(0.2, 0.7, 2 * level.mesh.geometry.dim).reshape(2, -1)
    miss = y - level.data(points, [[0.0, 0.1], [0.5, 0.6], [1.0, 0.8]], times=times)
    capacity = level.series(times, [1.0, 2.0, 1.5])
    residual = (capacity * steps * (y - old) * v + k * inner(grad(y), grad(v)) / 9 + (wind * y - u) * v) * dx
    rate = (u - last) ** 2 / 100 * dx
    return fr.Model(
        y,
        fr.Schedule(u, 2, previous=last),
        residual,
        fr.maximum((y - 0.5) ** 2, during=(2.4, 3.0)) / 10,
        bcs=[level.dirichlet(V, air, on="left")],
        evolution=fr.Evolution(old, 0.0, 1 / steps, steps, None, miss**2 * level.dP(points), rate, start=2.0),
        outputs={"total": y * dx, "flux": y.dx(0)},
    )


def free_boundary(level):
    """A shape, a worn side and a stage that they need, with every measure and values in x."""
    y, u, v, k, x = parts(level, ("P", 2), ("P", 1))
    V, n, h = y.function_space, ufl.FacetNormal(level.mesh), ufl.CellDiameter(level.mesh)
    shape, wear = (
        level.shape("top", sliding=["left", "right"]),
        level.random("wear", fr.Gaussian(fr.Matern(1e-4, 0.5, 2.5))),
    )
    bow, w = fem.Function(u.function_space), ufl.TestFunction(u.function_space)
    stage = fr.Stage(bow, (inner(grad(bow), grad(w)) + (bow - k * u / 20) * w) * dx)
    deformation = shape + level.offset("right", wear + bow / 5, sliding=["top", "bottom"])
    residual = (k * inner(grad(y), grad(v)) - (u + x[1]) * v) * dx + (y - n[0]) * v * level.ds("top")
    residual += ufl.avg(h) * ufl.jump(grad(y), n) * ufl.jump(grad(v), n) / 50 * ufl.dS
    bcs = [level.dirichlet(V, lambda x: np.sin(x[1]), on="left"), level.dirichlet(V, x[0] * x[1], on="right")]
    cost = fr.integral((y - 1) ** 2 * dx + y * level.dP((0.3, 0.6))) + fr.maximum(y + x[0]) / 10
    penalty = (u**2 / 100 + 5 * inner(grad(shape), grad(shape))) * dx
    controls = {"top": shape, "source": u}
    return fr.Model(y, controls, residual, cost, penalty, bcs, stages=[stage], deformation=deformation)


def stretched_waves(level):
    """An evolution of a Piola-mapped state, on a mesh that a number stretches."""
    V = fem.functionspace(level.mesh, ("RT", 1))
    y, old, v, x = fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(level.mesh)
    u, k = fem.Constant(level.mesh, 0.0), level.random("k", fr.LogNormal(fr.Exponential(0.1, 0.5)))
    residual = (4 * inner(y - old, v) + k * ufl.div(y) * ufl.div(v)) * dx
    evolution = fr.Evolution(
        old, ufl.as_vector([x[0] ** 2, x[1]]), 0.25, 4, running_cost=inner(y, y) / 9 * dx
    )
    bcs, deformation = [level.dirichlet(V, (1.0, 0.5), on="left")], u / 2 * ufl.as_vector([x[0] * x[1], x[1]])
    return fr.Model(y, u, residual, (y[0] - 1) ** 2 * dx, u**2, bcs, evolution, deformation=deformation)


def disks(*rings):
    return fr.MeshHierarchy.from_meshes([disk(count) for count in rings])


MODELS = {
    "wells and sensors": (wells_and_sensors, lambda: fr.MeshHierarchy.box((4, 4), 2)),
    "mixed darcy": (mixed_darcy, lambda: fr.MeshHierarchy(scrambled("triangle", n=3), 2)),
    "eddy currents": (eddy_currents, lambda: fr.MeshHierarchy(scrambled("triangle", n=3), 2)),
    "weather": (weather, lambda: fr.MeshHierarchy.box((4, 4), 2)),
    "free boundary": (free_boundary, lambda: fr.MeshHierarchy.box((4, 4), 2)),
    "stretched waves": (stretched_waves, lambda: fr.MeshHierarchy.box((3, 3), 2)),
    "separate disks": (on_a_disk, lambda: disks(3, 5)),
}
