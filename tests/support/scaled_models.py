"""Random coupled models in UFL alone, each of which can be written in natural units or in extreme ones.

All numbers are constants, so that one kind of model is compiled once.
"""

import dataclasses
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

STEPS, STEP = 3, 0.1


class Kind(NamedTuple):
    """With `flow`, the fields are a velocity, a pressure and what it carries; otherwise three species."""

    flow: bool
    nonlinear: bool
    in_time: bool

    @property
    def fields(self):
        return 4 if self.flow else 3


@dataclasses.dataclass(frozen=True)
class Numbers:
    """A field is `units * (offsets + y)`, and its equation is multiplied by `weights`."""

    units: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray
    control_unit: float
    cost_unit: float
    couplings: np.ndarray
    loads: np.ndarray
    edges: np.ndarray
    winds: np.ndarray
    reactions: np.ndarray
    tilt: float

    @classmethod
    def draw(cls, kind, seed):
        generator, count = np.random.default_rng(seed), kind.fields

        def sometimes(values, share):
            return values * (generator.uniform(size=np.shape(values)) < share)

        def powers(lowest, highest, size=None):
            return 10.0 ** generator.uniform(lowest, highest, size)

        units, weights = powers(-20, 20, count), powers(-20, 20, count)
        couplings = generator.uniform(-0.4, 0.4, (count, count))
        couplings *= np.where(
            generator.uniform(size=couplings.shape) < 0.3, powers(-20, 0, couplings.shape), 1
        )
        couplings, winds = sometimes(couplings, 0.5), sometimes(generator.uniform(-8, 8, count), 0.4)
        if generator.uniform() < 0.3:
            # In these units the matrix is symmetric, or it seems so but for one coupling.
            weights, winds, couplings = units * powers(-20, 20), 0 * winds, (couplings + couplings.T) / 2
            couplings[1, 0] = sometimes(couplings[1, 0], 0.5)
        # The first field has a load, and any other may be exactly zero.
        loads = np.append(generator.uniform(1, 9), sometimes(generator.uniform(-9, 9, count - 1), 0.5))
        return cls(
            units=units,
            offsets=sometimes(powers(2, 5, count), 0.2),
            weights=weights,
            control_unit=powers(-20, 20),
            cost_unit=powers(-20, 20),
            couplings=couplings,
            loads=loads,
            edges=sometimes(generator.uniform(-1, 1, count), 0.3),
            winds=winds,
            reactions=sometimes(powers(-1, 2, count), 0.7),
            tilt=float(sometimes(1.0, 0.7)),
        )

    def natural(self):
        ones = np.ones_like(self.units)
        return dataclasses.replace(
            self, units=ones, offsets=0 * ones, weights=ones, control_unit=1.0, cost_unit=1.0
        )

    def control(self, x):
        """Without a tilt, a fluid stays at rest under it."""
        return self.control_unit * (1 + self.tilt * np.sin(3 * x[0] + x[1]))

    def direction(self, x):
        return self.control_unit * (1 + x[0] ** 2 - x[1] / 3)


def west(x):
    return x[0] < 0.5


def top(x):
    return x[1] > 1 - 1e-9


def walls(x):
    return (np.abs(x[0] - 0.5) > 0.5 - 1e-9) | (x[1] < 1e-9)


class Written:
    """The forms of a model. `conditions` has a subspace and its value on `walls` for each fixed field."""

    def __init__(self, kind, numbers, mesh, k, d_west, d_top):
        P1, P2 = (basix.ufl.element("P", mesh.basix_cell(), degree) for degree in (1, 2))
        W = fem.functionspace(mesh, basix.ufl.mixed_element([P2, P2, P1, P1] if kind.flow else [P1] * 3))
        self.state, self.previous = fem.Function(W), fem.Function(W)
        self.control, self.time = fem.Function(fem.functionspace(mesh, P1)), fem.Constant(mesh, 0.0)
        self._kind, self._k = kind, k
        self._c = c = Numbers(*(fem.Constant(mesh, value) for value in dataclasses.astuple(numbers)))
        fields = range(kind.fields)
        y, old = ([w[i] / c.units[i] - c.offsets[i] for i in fields] for w in (self.state, self.previous))
        v = [c.weights[i] * ufl.TestFunction(W)[i] for i in fields]
        u = self.control / c.control_unit
        self.residual = (self._flow if kind.flow else self._species)(y, v, u) * dx(degree=4)
        self.residual += (y[-1] - c.loads[kind.fields - 1]) * v[-1] * d_top - c.loads[0] * u * v[-1] * d_west
        moving = [i for i in fields if not (kind.flow and i == 2)]
        if kind.in_time:
            self.residual += sum((y[i] - old[i]) / STEP * v[i] for i in moving) * dx(degree=4)
        self.cost = c.cost_unit * (sum((field - 2) ** 2 for field in y) * dx + y[0] * d_west + y[2] * d_top)
        # Fixed data, which is integrated apart from the rest.
        x = ufl.SpatialCoordinate(mesh)
        step = ufl.conditional(x[1] < 0.4, -1, 1)
        self.cost += c.cost_unit * ((y[1] - step) ** 2 / 2) * dx(degree=2)
        rise = 1 + self.time if kind.in_time else 1
        self.residual += rise * (y[-1] - step) / 2 * ufl.sin(x[0]) * v[-1] * dx(degree=4)
        self.rest = numbers.units * numbers.offsets
        edges = self.rest + numbers.units * numbers.edges * ([0, 1, 0, 1] if kind.flow else 1)
        self.conditions = [(W.sub(i), edges[i]) for i in moving]
        for i in fields:
            self.state.x.array[W.sub(i).dofmap.list] = self.rest[i]

    def _species(self, y, v, u):
        c = self._c
        total = -c.loads[0] * u * v[0] - c.loads[1] * v[1]
        for i in range(3):
            total += self._k * inner(grad(y[i]), grad(v[i])) + y[i] * v[i]
            # A wind that rises with the time hides at the start that the matrix is not symmetric.
            total += c.winds[i] * (self.time if self._kind.in_time else 1) * y[i].dx(0) * v[i]
            total += sum(c.couplings[i, j] * y[j] for j in range(3) if j != i) * v[i]
            if self._kind.nonlinear:
                total += (c.reactions[i] * y[i] ** 3 + c.couplings[i, i] * y[i - 1] ** 2) * v[i]
        return total

    def _flow(self, y, v, u):
        c, velocity, test = self._c, ufl.as_vector(y[:2]), ufl.as_vector(v[:2])
        total = self._k * inner(grad(velocity), grad(test)) - y[2] * ufl.div(test) - v[2] * ufl.div(velocity)
        total += inner(grad(y[3]), grad(v[3])) + (c.couplings[3, 2] * y[2] + c.couplings[3, 0] * y[0]) * v[3]
        total += (c.couplings[1, 3] * y[3] - c.loads[0] * u) * v[1]
        if self._kind.nonlinear:
            total += inner(grad(velocity) * velocity, test) + c.winds[3] * inner(velocity, grad(y[3])) * v[3]
        return total
