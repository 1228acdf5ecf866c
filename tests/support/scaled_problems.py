"""The models of `scaled_models` as problems of the library."""

from mpi4py import MPI  # noqa: F401

import plain_costs
import scipy.stats
from dolfinx import fem
from scaled_models import STEP, STEPS, Written, top, walls, west

import fem_robust as fr


def scaled_problem(kind, numbers, options=None):
    """The problem, a control and a direction."""
    spaces = []

    def model(level):
        k = level.random("k", scipy.stats.lognorm(0.3))
        forms = Written(kind, numbers, level.mesh, k, level.dx(west), level.ds(top))
        spaces.append(forms.control.function_space)
        bcs = [level.dirichlet(space, value, on=walls) for space, value in forms.conditions]
        evolution = fr.Evolution(forms.previous, tuple(forms.rest), STEP, STEPS, forms.time)
        evolution = evolution if kind.in_time else None
        return fr.Model(forms.state, forms.control, forms.residual, forms.cost, None, bcs, evolution, options)

    problem = fr.Problem(model, fr.MeshHierarchy(plain_costs.square(), 1))
    problem.control_space(0)
    control, direction = fem.Function(spaces[0]), fem.Function(spaces[0])
    control.interpolate(numbers.control)
    direction.interpolate(numbers.direction)
    return problem, control.x.array, direction.x.array
