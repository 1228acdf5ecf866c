"""Newton's method with a line search, through PETSc's SNES, on all realizations of a batch at once."""

import weakref
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import SolveError
from fem_robust.fem.solvers.systems import System, petsc_message, reason_name


class _Newton:
    """An SNES around one of a system's solvers. Its callbacks hold no reference to it or to the system."""

    def __init__(self, system: System, attempt: int) -> None:
        callbacks: list[Callable[[Array], Any]] = []

        def residual(snes: Any, x: Any, f: Any) -> None:
            f.array[:] = callbacks[0](x.array_r).ravel()

        def jacobian(snes: Any, x: Any, matrix: Any, preconditioner: Any) -> None:
            callbacks[1](x.array_r)

        self.callbacks = callbacks
        self.x, f = system.matrix.createVecs()
        self.snes = PETSc.SNES().create(PETSc.COMM_SELF)
        self.snes.setOptionsPrefix(system.recipes[attempt].prefix)
        self.snes.setKSP(system.solver(attempt))
        self.snes.setFunction(residual, f)
        self.snes.setJacobian(jacobian, system.matrix)
        self.snes.setFromOptions()


_SOLVERS: weakref.WeakKeyDictionary[System, dict[int, _Newton]] = weakref.WeakKeyDictionary()


def newton(
    system: System, guess: Array, residual: Callable[[Array], Array], load: Callable[[Array], None]
) -> Array:
    """Find the zero of `residual`. `load` puts the Jacobians into the system. Both get a flat array."""
    solvers = _SOLVERS.setdefault(system, {})
    for attempt in range(len(system.recipes)):
        solver = solvers[attempt] = solvers.get(attempt) or _Newton(system, attempt)
        solver.x.array[:] = guess.ravel()
        solver.callbacks[:] = residual, load
        try:
            solver.snes.solve(None, solver.x)
        except PETSc.Error as error:
            del solvers[attempt]
            cause = petsc_message(error)
            continue
        finally:
            solver.callbacks.clear()
        if solver.snes.getConvergedReason() > 0 and np.isfinite(solver.x.array_r).all():
            return solver.x.array_r.reshape(guess.shape).copy()
        cause = reason_name(solver.snes)
        if cause != "DIVERGED_LINEAR_SOLVE" and not system.recipes[attempt].symmetric:
            break
    hint = "Its Jacobian may be singular there. " if "LINEAR_SOLVE" in cause else ""
    raise SolveError(
        f"Newton's method diverged on level {system.level} ({cause}). {hint}"
        "Give the state a better first guess, or start from another control."
    )
