"""Checked solves of A x = b for a batch. Solvers are tried in turn, until one's solution passes the tests.

A *field* is a scalar component of the state. With r = b - A x and the solver's tolerance tau, each field f of
each realization must pass the *normwise test*

    ||r_f|| <= SLACK tau ||b_f||    or    ||r_f|| <= normwise_bound(tau) ||(|A| |x|)_f||.

If tau <= ITERATIVE_TOLERANCE, a solution by iterations or by the factors of an earlier matrix must also pass
the *componentwise test* max omega_i <= allowed_backward_error(contrast) of `residual.py`. Iterative
refinement follows a failure.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.fem.linear.block_matrix import BlockMatrix, Structure
from fem_robust.fem.linear.contrast import contrast
from fem_robust.fem.linear.inverse import BreakdownError, Inverse
from fem_robust.fem.linear.residual import (
    HIGH_CONTRAST,
    ROUNDING,
    Residual,
    allowed_backward_error,
    trial_iterations,
)
from fem_robust.fem.linear.solver_options import ITERATIVE_TOLERANCE, SolverOptions
from fem_robust.fem.linear.unknowns import TINY

# A solver stops by a norm of its own, so a field's true residual may exceed its tolerance by this factor.
SLACK = 100
MOST_REFINEMENTS = 3
# Each refinement makes a decaying solution accurate over about seven more orders of magnitude. A solution
# that decays further is left to a factorization.
_MOST_COMPONENTWISE_PASSES = 12
# Old factors need at least about this many solves to be as exact as new ones.
_LEAST_FACTOR_COST = 4


def normwise_bound(tolerance: Array | float) -> Array | float:
    """The ratio ||r|| / || |A| |x| || that is accepted from a solver with this relative tolerance."""
    return np.maximum(np.clip(tolerance, ROUNDING, ITERATIVE_TOLERANCE), tolerance / SLACK)


class LinearSystem:
    """The matrices of `count` realizations, with the factors or preconditioners of the `solvers` used so far.

    Attributes:
        number: Identifies the system within its pool, alike on all ranks of a group.
        key: The values that the matrices were assembled from, or `None` if they may not be used again.
        coupling: The matrices' entries in the columns of Dirichlet dofs; see `sparsity.Coupling`.
        last_inverse: The solver that gave the last solution, if any.
    """

    def __init__(
        self, structure: Structure, count: int, solvers: Sequence[SolverOptions], number: int = 0
    ) -> None:
        self.count, self.solvers, self.number = count, solvers, number
        self.matrix = BlockMatrix(structure, count)
        self.key: Hashable = None
        self.coupling = np.empty((count, 0))
        self.last_inverse: Inverse | None = None
        self._fields, self._level = structure.fields, structure.level
        self._index_map = structure.fields.index_map
        self._inverses: dict[tuple[SolverOptions, bool], Inverse] = {}
        self._solve_token: object = None
        self._contrast: float | None = None
        self._passed_trial = False
        # Whether `last_inverse` holds the factors of earlier matrices, to be tried before new ones are made.
        self._has_old_factors = False
        # Multigrid that has failed would fail again, and as slowly, for the batch's next matrices.
        self._failed_solvers: set[SolverOptions] = set()

    @property
    def contrast(self) -> float:
        """The highest contrast of the matrices. Collective."""
        if self._contrast is None:
            shape = self.count, self.coupling.shape[1]
            entries = np.hstack([self.matrix.values, np.broadcast_to(self.coupling, shape)])
            self._contrast = contrast(self.matrix.structure.trees, entries, self._index_map.group)
        return self._contrast

    @property
    def factor_cost(self) -> int:
        """The cost of a new factorization, in solves; 0 if there are no factors that are worth reusing."""
        cost, inverse = self.matrix.structure.factor_cost, self.last_inverse
        return cost if cost >= _LEAST_FACTOR_COST and inverse is not None and inverse.solver.direct else 0

    @property
    def inexact(self) -> bool:
        """Whether solves may be iterative, or use the factors of earlier matrices."""
        return not self.solvers[0].direct or self.matrix.structure.factor_cost >= _LEAST_FACTOR_COST

    def attach(self, solve_token: object) -> bool:
        """Assign the system to one solve of a batch. Return whether it holds reusable factors of that solve.

        Factors of earlier matrices serve only under the same `solve_token`, so that no sample depends on
        which batches a rank has solved before. The median problem keeps its token between solves.
        """
        if solve_token is self._solve_token:
            return self.factor_cost > 0
        self._solve_token = solve_token
        self._failed_solvers.clear()
        if self._has_old_factors:
            self.key = None
            self._has_old_factors = False
        return False

    def load(self, entries: Array, key: Hashable = None, keep_factors: bool = False) -> None:
        """Set the matrices. Each row of `entries` has those of a block, and then those of its `coupling`.

        With `keep_factors`, which needs a positive `factor_cost`, the last matrices' factors are tried first.
        """
        if not self._index_map.group.all(np.isfinite(entries).all()):
            raise SolveError(
                f"The operator on level {self._level} holds NaN or infinity for some realization."
            )
        width = self.matrix.values.shape[1]
        self.key = self._contrast = None
        self._passed_trial = False
        self._has_old_factors = keep_factors
        self.matrix.assign(entries[:, :width])
        self.coupling = entries[:, width:].copy()
        self.key = key

    def solve(self, rhs: Array, *, transpose: bool = False, rtol: float = 0.0) -> Array:
        """Solve for each row of the additive `rhs`. An iterative solver may loosen its tolerance to `rtol`.

        A single row serves all matrices, and a single matrix all rows.
        """
        rhs = self._index_map.accumulated(rhs)
        if len(rhs) < self.count:
            rhs = np.repeat(rhs, self.count, axis=0)
        if len(rhs) > self.count:
            return np.concatenate([self._solve(row[None], transpose, rtol) for row in rhs])
        return self._solve(rhs, transpose, rtol)

    def solve_unchecked(self, rhs: Array, rtol: float) -> Array:
        """Apply the factors of the last solve, which have been checked. Without factors, this is `solve`."""
        inverse = self.last_inverse
        if inverse is None or not inverse.solver.direct:
            return self.solve(rhs, rtol=rtol)
        try:
            if self._has_old_factors:
                return inverse.with_old_factors(self._index_map.accumulated(rhs), False)
            return inverse(self._index_map.accumulated(rhs), False, inverse.solver.tolerance)
        except BreakdownError:
            self._inverses.clear()
            return self.solve(rhs, rtol=rtol)

    def repeated_solver(self, transpose: bool) -> Callable[[Array], Array]:
        """`solve` for a few dozen right-hand sides. It ends the tests once factors pass them unrefined."""
        trusted: Inverse | None = None

        def solve(rhs: Array) -> Array:
            nonlocal trusted
            if trusted is not None:
                try:
                    return trusted(rhs, transpose, trusted.solver.tolerance)
                except BreakdownError:
                    self._inverses.clear()
            x, inverse = self.solve(rhs, transpose=transpose), self.last_inverse
            assert inverse is not None
            telling = inverse.solver.direct and not self._has_old_factors and rhs.any(axis=1).all()
            unrefined = telling and np.array_equal(x, inverse(rhs, transpose, inverse.solver.tolerance))
            trusted = inverse if unrefined else None
            return x

        return solve

    def _solve(self, rhs: Array, transpose: bool, rtol: float) -> Array:
        with np.errstate(all="ignore"):
            rhs_norms = self._fields.norms(rhs)
            if not np.isfinite(rhs_norms).all():
                raise SolveError(f"A right-hand side on level {self._level} holds NaN or infinity.")
            if self._has_old_factors and (x := self._by_old_factors(rhs, rhs_norms, transpose)) is not None:
                return x
            self._has_old_factors = False
            for solver in (solver for solver in self.solvers if solver not in self._failed_solvers):
                key = solver, transpose and not solver.solves_transposed
                if key not in self._inverses:
                    self._inverses[key] = Inverse(self.matrix, solver, transposed_copy=key[1])
                self.last_inverse = self._inverses[key]
                tolerance = max(solver.tolerance, rtol) if solver.adjustable else solver.tolerance
                try:
                    return self._checked(self.last_inverse, rhs, rhs_norms, transpose, tolerance)
                except BreakdownError as error:
                    cause = str(error)
                    # PETSc may have left its vectors locked, and its factors half made.
                    del self._inverses[key]
                    self.last_inverse = None
                    if solver.prolongations and solver is not self.solvers[-1]:
                        self._failed_solvers.add(solver)
        hint = "The operator may be singular for some realization or control, or the solver may not suit it."
        if self.contrast > HIGH_CONTRAST:
            hint = (
                f"The operator's entries differ by a factor of {self.contrast:.0e} within one field, so it "
                "may be singular in double precision. Lessen the contrast of its coefficients, or give each "
                "region that they cut off a Dirichlet condition."
            )
        raise SolveError(
            f"A linear solve on level {self._level} diverged ({cause}). {hint}{self.solvers[0].advice}"
        )

    def _by_old_factors(self, rhs: Array, rhs_norms: Array, transpose: bool) -> Array | None:
        """Iterate x += A_old^-1 (b - A x) until both tests pass; `None` if new factors would be cheaper."""
        inverse, fields = self.last_inverse, self._fields
        if inverse is None or not inverse.solver.solves_transposed or self.contrast > HIGH_CONTRAST:
            return None
        x, defect = np.zeros(rhs.shape), rhs
        previous_excess = np.inf
        for remaining in reversed(range(self.factor_cost)):
            try:
                x += inverse.with_old_factors(defect, transpose)
            except BreakdownError:
                self._inverses.clear()
                return None
            residual = Residual(self.matrix, x, rhs, transpose)
            defect = residual.values
            if previous_excess == np.inf:
                rounding = ROUNDING * fields.norms(residual.abs_product)
                allowed = np.maximum(SLACK * inverse.solver.tolerance * rhs_norms, rounding)
            excess = np.max(fields.norms(defect) / (allowed + TINY))
            if excess <= 1:
                if residual.largest_backward_error <= allowed_backward_error(self.contrast):
                    return x
                continue
            # At the present rate of convergence, the remaining solves must suffice.
            if not excess * (excess / previous_excess) ** remaining <= 1:
                break
            previous_excess = excess
        return None

    def _checked(
        self, inverse: Inverse, rhs: Array, rhs_norms: Array, transpose: bool, tolerance: float
    ) -> Array:
        """Solve and refine until all tests that apply pass. A user's solver needs only the normwise one."""
        solver = inverse.solver
        if not (solver.direct or solver.from_user or self._passed_trial) and self.contrast > HIGH_CONTRAST:
            if trial_iterations(inverse, self.contrast, transpose) is None:
                raise BreakdownError("too high a contrast")
            self._passed_trial = True
        residual = self._checked_normwise(inverse, rhs, rhs_norms, transpose, tolerance)
        if solver.direct or tolerance > ITERATIVE_TOLERANCE:
            return residual.x
        allowed = allowed_backward_error(self.contrast)
        target = allowed / SLACK
        for _ in range(_MOST_COMPONENTWISE_PASSES):
            if residual.largest_backward_error <= allowed:
                break
            # The residuals of rows that have passed would hide the smaller ones from the solver's norm again.
            defect = np.where(residual.backward_errors <= target, 0, residual.values)
            reduction = max(target / residual.largest_backward_error, tolerance)
            residual = residual.corrected(inverse(defect, transpose, reduction))
        if not (residual.largest_backward_error <= allowed or solver.from_user):
            raise BreakdownError("a large residual in some rows")
        return residual.x

    def _checked_normwise(
        self, inverse: Inverse, rhs: Array, rhs_norms: Array, transpose: bool, tolerance: float
    ) -> Residual:
        """Solve, and refine with the residuals of the fields that fail the normwise test."""
        fields, solver = self._fields, inverse.solver
        x = inverse(rhs, transpose, tolerance)
        tau = tolerance if solver.direct else tolerance * self._offset_factor(x)
        scales = rhs_norms
        residual = Residual(self.matrix, x, rhs, transpose)
        for refinement in range(MOST_REFINEMENTS + 1):
            norms = fields.norms(residual.values)
            passed = norms <= SLACK * tau * scales
            if passed.all():
                return residual
            # A field with a tiny right-hand side, or none, is driven by the other fields.
            passed |= norms <= normwise_bound(tau) * fields.norms(residual.abs_product)
            if passed.all() or refinement == MOST_REFINEMENTS or not np.isfinite(norms).all():
                break
            if refinement == 0:
                # In a field that is exactly zero |A| |x| vanishes too, so its first residual is the scale.
                scales = np.maximum(rhs_norms, norms)
            defect = np.where(passed[:, fields.labels], 0, residual.values)
            residual = residual.corrected(inverse(defect, transpose, tolerance))
        if solver is self.solvers[-1]:
            passed |= norms <= solver.loosest_residual * scales
        # A singular matrix gives so large an x that any residual looks like rounding. So unless b = 0, the
        # residual of at least one field must be small against its right-hand side.
        allowed = max(solver.loosest_residual, SLACK**2 * tolerance) * rhs_norms
        regular = ((norms <= allowed) & (rhs_norms > 0)).any(axis=1) | ~rhs_norms.any(axis=1)
        if not (passed.all() and regular.all()):
            raise BreakdownError("a large residual")
        return residual

    def _offset_factor(self, x: Array) -> Array:
        """min(1, 10 range / max |x|) by field. It tightens tau where a constant offset dominates x and b."""
        largest, ranges = self._fields.extents(x)
        return np.fmin(1, 10 * ranges / largest).clip(ROUNDING)
