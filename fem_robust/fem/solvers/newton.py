"""Newton's method with a line search, through PETSc's SNES, on all realizations of a batch at once."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.fem.assembly.assemblers import Assembler, Values
from fem_robust.fem.solvers.jacobian import Jacobian
from fem_robust.fem.solvers.petsc_objects import petsc_message, reason_name
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fem.solvers.systems import LinearSystem


@dataclass(frozen=True)
class _Callbacks:
    """The arguments of `newton` that SNES calls."""

    residual: Callable[[Array], Array]
    load: Callable[[Array], None]


class _Newton:
    """An SNES around one of a system's solvers. Its callbacks hold no reference to it or to the system."""

    def __init__(self, system: LinearSystem, attempt: int) -> None:
        # It has one entry during a solve, and none otherwise.
        callbacks: list[_Callbacks] = []

        def residual(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
            f.array[:] = callbacks[0].residual(x.array_r).ravel()

        def jacobian(snes: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
            callbacks[0].load(x.array_r)

        self.callbacks = callbacks
        self.x, f = system.matrix.createVecs()
        self.snes = PETSc.SNES().create(PETSc.COMM_SELF)
        self.snes.setOptionsPrefix(system.solvers[attempt].prefix)
        self.snes.setKSP(system.ksp(attempt))
        self.snes.setFunction(residual, f)
        self.snes.setJacobian(jacobian, system.matrix)
        self.snes.setFromOptions()


_SOLVERS: weakref.WeakKeyDictionary[LinearSystem, dict[int, _Newton]] = weakref.WeakKeyDictionary()


class Newton:
    """Solves a nonlinear equation for each realization of a batch."""

    def __init__(self, residual: Assembler, jacobian: Jacobian, state: fem.Function) -> None:
        self._residual, self._jacobian, self._state = residual, jacobian, state

    def solve(self, batch: Realizations, values: Values, guess: Array, prescribed: Array) -> Array:
        """The whole states, from a `guess` for all or for each, with `prescribed` values where fixed."""
        system, free = self._jacobian.pool.system(batch), self._jacobian.free
        states = np.broadcast_to(guess, (batch.count, guess.shape[-1])).copy()
        states[:, self._jacobian.fixed] = prescribed
        values = {**values, self._state: states}

        def residual(x: Array) -> Array:
            states[:, free] = x.reshape(batch.count, -1)
            return self._residual(values)[:, free]

        def load(x: Array) -> None:
            states[:, free] = x.reshape(batch.count, -1)
            self._jacobian.load(system, values)

        states[:, free] = newton(system, states[:, free], residual, load)
        return states


def newton(
    system: LinearSystem, guess: Array, residual: Callable[[Array], Array], load: Callable[[Array], None]
) -> Array:
    """Find the zero of `residual`. `load` puts the Jacobians into the system. Both get a flat array."""
    solvers = _SOLVERS.setdefault(system, {})
    for attempt in range(len(system.solvers)):
        if attempt not in solvers:
            solvers[attempt] = _Newton(system, attempt)
        solver = solvers[attempt]
        solver.x.array[:] = guess.ravel()
        solver.callbacks.append(_Callbacks(residual, load))
        try:
            solver.snes.solve(None, solver.x)
        except PETSc.Error as error:
            del solvers[attempt]
            system.reset()
            cause = petsc_message(error)
            continue
        except BaseException:
            solvers.clear()
            system.reset()
            raise
        finally:
            solver.callbacks.clear()
        if solver.snes.getConvergedReason() > 0 and np.isfinite(solver.x.array_r).all():
            return solver.x.array_r.reshape(guess.shape).copy()
        cause = reason_name(solver.snes)
        if cause != "DIVERGED_LINEAR_SOLVE" and not system.solvers[attempt].symmetric:
            break
    solvers.clear()
    system.reset()
    hint = "Its Jacobian may be singular there. " if "LINEAR_SOLVE" in cause else ""
    raise SolveError(
        f"Newton's method diverged on level {system.level} ({cause}). {hint}"
        "Give the state a better first guess, or start from another control."
    )
