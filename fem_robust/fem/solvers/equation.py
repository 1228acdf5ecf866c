"""One equation for the state y, or one time step, and its adjoint, for a batch of realizations.

With z the controls and the earlier states, the equation is F(y, z) = 0 on the free dofs (f), and y_d = b(z)
on the Dirichlet dofs (d). Let J = dF/dy. The derivative of a quantity Q(y) with g = dQ/dy is

    dQ/dz = (dF/dz)^T p + (db/dz)^T (g_d + J_fd^T p),    where J_ff^T p = -g_f.
"""

from __future__ import annotations

import numpy as np
import ufl
from dolfinx import fem

from fem_robust.arrays import Array
from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.functionals import Derivatives, Partials
from fem_robust.fem.assembly.reuse.parts import vector_assembler
from fem_robust.fem.linear.systems import LinearSystem
from fem_robust.fem.modeling.model import Stage
from fem_robust.fem.solvers.dirichlet import DirichletConditions, condition_values
from fem_robust.fem.solvers.jacobian import CoarserLevel, Jacobian
from fem_robust.fem.solvers.newton import SNES_PREFIXES, Newton
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fem.spaces.nodal_values import consistent_values


class Equation:
    """Solves the equation of a `stage` on one level, and its adjoint equation.

    The function `adjoint` takes the place of p in derived forms, and `by` lists the functions z. `Jacobian`
    describes the other arguments, and may be `shared` with the same equation for other functions z.

    Attributes:
        linear: Whether F is affine in the state.
        sources: The functions in `by` that the state depends on.
    """

    def __init__(
        self,
        stage: Stage,
        adjoint: fem.Function,
        by: list[fem.Function],
        compiler: FormCompiler,
        typical: Values,
        coarser: CoarserLevel | None,
        steps: int,
        shared: Jacobian | None = None,
    ) -> None:
        self.state, self.residual, self.by, self._adjoint = stage.state, stage.residual, by, adjoint
        self._size = len(self.state.x.array)
        self.group = compiler.group
        space, residual = self.state.function_space, stage.residual
        parts = [consistent_values(condition_values(bc, space, compiler, by), space) for bc in stage.bcs]
        self.conditions = DirichletConditions(parts, space)
        jacobian = symbolic.derivative(residual, self.state)
        if jacobian is None:
            raise InputError("The operator is singular: the residual's derivative by the state is zero.")
        fixed, options = self.conditions.fixed, stage.petsc_options
        self.jacobian = shared or Jacobian(
            jacobian, compiler, fixed, typical, self.state, options, coarser, steps
        )
        self.linear = symbolic.degree(residual, [self.state]) <= 1
        # A linear equation needs only F(0, z), as its right-hand side.
        assembled = symbolic.at_zero(residual, [self.state]) if self.linear else residual
        self._residual = vector_assembler(assembled, compiler)
        self._newton = None
        if self._residual is not None and not self.linear:
            self._newton = Newton(self._residual, self.jacobian, self.conditions, stepping=steps > 0)
        lagrangian = ufl.replace(residual, {residual.arguments()[0]: adjoint})
        self._partials = Derivatives(lagrangian, by, compiler)
        self.sources = {*self._partials.assemblers, *self.conditions.sources}

    def solve(self, batch: Realizations, values: Values, guess: Array, nearby: Array | None = None) -> Array:
        """The state of each realization. Newton's method starts from `nearby` states, or from `guess`."""
        if self._newton is not None and self.jacobian.size:
            return self._newton.solve(batch, values, guess, nearby)
        states = np.empty((batch.count, self._size))
        self.conditions.apply(values, states)
        if self.jacobian.size:
            system = self.jacobian.system_at(batch, values)
            rhs = self.right_side(system, values, states[:, self.conditions.fixed])
            states[:, self.jacobian.free] = system.solve(rhs)
        return states

    def unused_options(self) -> list[str]:
        """The user's PETSc options that no solve has read, except for SNES options of a linear equation."""
        jacobian = self.jacobian
        names = [name for name in jacobian.options if not (self.linear and name.startswith(SNES_PREFIXES))]
        return [name for name in names if not any(solver.has_read(name) for solver in jacobian.solvers)]

    def right_side(self, system: LinearSystem, values: Values, prescribed: Array) -> Array:
        """-F(0, z) - J_fd y_d on the free dofs, for a linear equation."""
        free = self.jacobian.free
        rhs = np.zeros((1, len(free))) if self._residual is None else -self._residual(values)[..., free]
        if self.group.any(prescribed.any()):
            rhs = rhs - self.jacobian.coupling.lift(system.coupling, prescribed)
        return rhs

    def partials(self, values: Values, adjoints: Array, without: fem.Function | None = None) -> Partials:
        """(dF/dz)^T p for each function z but one."""
        values, assemblers = values | {self._adjoint: adjoints}, self._partials.assemblers
        return Partials({z: assemble(values) for z, assemble in assemblers.items() if z is not without})

    def pull_back(self, batch: Realizations, values: Values, source: Array) -> Partials:
        """dQ/dz for each row g of `source`, by an adjoint solve. A single realization serves all rows."""
        adjoints = np.zeros((max(batch.count, len(source)), self._size))
        g = np.broadcast_to(source, adjoints.shape)
        free = self.jacobian.free
        system = None
        if self.jacobian.size:
            system = self.jacobian.system_at(batch, values)
            adjoints[:, free] = system.solve(-g.take(free, axis=1), transpose=True)
        partials = self.partials(values, adjoints)
        if self.conditions.sources:
            reaction = g[:, self.conditions.fixed]  # g_d + J_fd^T p
            if system is not None:
                reaction = reaction + self.jacobian.coupling.reaction(system.coupling, adjoints[:, free])
            partials.add(self.conditions.pull_back(values, reaction))
        return partials
