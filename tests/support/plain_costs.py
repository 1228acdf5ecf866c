"""The cost of a scaled model and its slope, in natural units, by DOLFINx and SciPy alone."""

from mpi4py import MPI

import numpy as np
import scaled_models
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import spsolve


def square():
    return mesh.create_unit_square(MPI.COMM_SELF, 4, 4)


def measure(name, domain, dimension, region):
    entities = np.arange(domain.topology.index_map(dimension).size_local, dtype=np.int32)
    inside = entities[region(mesh.compute_midpoints(domain, dimension, entities).T)]
    return ufl.Measure(name, domain, subdomain_data=mesh.meshtags(domain, dimension, inside, 1))(1)


def cost_and_slope(kind, numbers, conductivity):
    domain, numbers = square(), numbers.natural()
    domain.topology.create_connectivity(1, 2)
    regions = measure("dx", domain, 2, scaled_models.west), measure("ds", domain, 1, scaled_models.top)
    model = scaled_models.Written(kind, numbers, domain, fem.Constant(domain, conductivity), *regions)
    forms = model.residual, ufl.derivative(model.residual, model.state), model.cost
    residual, jacobian, functional = map(fem.form, forms)
    y, walls = model.state.x.array, mesh.locate_entities_boundary(domain, 1, scaled_models.walls)
    fixed = [(fem.locate_dofs_topological(space, 1, walls), value) for space, value in model.conditions]
    free = np.setdiff1d(np.arange(len(y)), np.concatenate([dofs for dofs, _ in fixed]))

    def newton():
        for dofs, value in fixed:
            y[dofs] = value
        for _ in range(50):
            matrix = sp.csc_array(fem.assemble_matrix(jacobian).to_scipy())[free][:, free]
            step = spsolve(matrix, -fem.assemble_vector(residual).array[free])
            y[free] += step
            if np.abs(step).max() < 1e-9:
                return
        raise RuntimeError("The plain Newton iteration has not converged.")

    def cost(distance):
        model.control.interpolate(lambda x: numbers.control(x) + distance * numbers.direction(x))
        y[:] = 0
        for step in range(scaled_models.STEPS if kind.in_time else 1):
            model.previous.x.array[:], model.time.value = y, (step + 1) * scaled_models.STEP
            newton()
        return fem.assemble_scalar(functional)

    return cost(0), (cost(1e-4) - cost(-1e-4)) / 2e-4
