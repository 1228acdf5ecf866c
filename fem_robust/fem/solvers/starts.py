"""Warm starts for Newton's method: `WarmStarts` for a steady equation, and `Predictor` for a time step."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable

import numpy as np

from fem_robust.arrays import Array
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.linear.unknowns import TINY, Fields
from fem_robust.fem.solvers.jacobian import Jacobian
from fem_robust.fem.solvers.pool import Realizations

# With fewer unknowns, a coarse member's state tends to be further off than the median problem's.
_LEAST_COARSE_SIZE = 250
# On a level with fewer unknowns, a single solve is mostly overhead. Solving the median problem for a start
# then pays only for a batch of several samples.
LARGE_LEVEL_SIZE, _SEVERAL_SAMPLES = 2_000, 4
# The order of `Predictor`. Further past changes would be nearly linearly dependent on these.
_ORDER = 6
# A ridge of this fraction of the trace keeps the normal equations regular, just above their rounding.
_RIDGE = 1e-14
# A fit e_(n+1) of d_(n+1) is trusted if |d_n - e_n| <= _ERROR_RATIO |d_n - d_(n-1)|, which fails after a jump
# in the data, and |e_(n+1)| <= _MOST_GROWTH |d_n|, since a longer step could lead to another solution.
_ERROR_RATIO, _MOST_GROWTH = 0.5, 3.0


class WarmStarts:
    """Finds a start for a batch: the coarse member's states, or the state of the median problem.

    A sample's start depends only on the control and on its inputs, so it is the same on any number of ranks.
    Only the median problem, which one rank solves, goes on from its last state. `solve_single` gives the
    state of one realization from a first guess, or `None` if it fails.
    """

    def __init__(self, jacobian: Jacobian, solve_single: Callable[[Values, Array], Array | None]) -> None:
        self._jacobian, self._solve_single = jacobian, solve_single
        self._large = jacobian.size >= LARGE_LEVEL_SIZE
        self._median_key: Hashable = None
        self._median_state: Array | None = None

    def nearby(self, batch: Realizations, values: Values, guess: Array) -> Array | None:
        """A start for each realization or one for all, or `None` if there is none better than `guess`."""
        if batch.median:
            return batch.starts.get(self._jacobian.state)
        coarser = self._jacobian.coarser
        if coarser is not None and coarser.jacobian.state in batch.starts:
            start = (coarser.prolongation @ batch.starts.pop(coarser.jacobian.state).T).T
            return self._jacobian.fields.index_map.ghosts_updated(start)
        if self._large or batch.count >= _SEVERAL_SAMPLES:
            return self.median_state(values, guess)
        return None

    def record(self, batch: Realizations, states: Array) -> None:
        """Keep the states of the median problem for its next solve, or a coarse member's for the fine one."""
        if batch.median and self._large:
            batch.starts[self._jacobian.state] = states
        elif batch.fine_member is not None and self._jacobian.size >= _LEAST_COARSE_SIZE:
            batch.fine_member.starts[self._jacobian.state] = states

    def median_state(self, values: Values, guess: Array) -> Array | None:
        """The state for median inputs; `None` if the inputs are those, or other variables vary by sample."""
        medians = self._jacobian.medians
        common = [guess, *(array for function, array in values.items() if function not in medians)]
        if any(array.ndim > 1 for array in common):
            return None
        group = self._jacobian.compiler.group
        if group.all(all(np.all(values[function] == array) for function, array in medians.items())):
            return None
        key = *(array.tobytes() for array in common), self._jacobian.compiler.now()
        if group.any(key != self._median_key):
            self._median_state = self._solve_single(values | medians, guess)
            self._median_key = key
        return self._median_state


class Predictor:
    """Extrapolates the changes d_n = y_n - y_(n-1) of the states by linear prediction (Makhoul, 1975):

        d_(n+1) = sum_k w_k d_(n+1-k),    where w minimizes ||d_n - sum_k w_k d_(n-k)||.

    The sums have up to `_ORDER` terms, and each field of each realization has its own w. Extrapolation by a
    polynomial of high degree would fail on the modes that the midpoint rule flips in every step. Where the
    fit is not trusted, d_(n+1) = d_n.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self._changes: deque[Array] = deque(maxlen=_ORDER + 1)
        self._fitted: Array | None = None
        self._weights, self._are_new = np.empty((0, 0, 0)), False

    def restart(self) -> None:
        self._changes.clear()
        self._fitted = None

    def next_change(self, change: Array) -> Array:
        """Record the latest `change` d_n, and predict d_(n+1). Collective."""
        self._changes.append(change)
        if len(self._changes) < 3:
            return change
        fields, last_fit = self._fields, self._fitted
        self._fitted = self._fit()
        if last_fit is None:
            return change
        rows = np.concatenate([change - last_fit, change - self._changes[-2], self._fitted, change])
        fit_error, line_error, fit_norm, change_norm = fields.max_norm(rows).reshape(4, len(change), -1)
        trusted = (fit_error <= _ERROR_RATIO * line_error) & (fit_norm <= _MOST_GROWTH * change_norm)
        predicted = np.where(trusted.take(fields.labels, axis=1), self._fitted, change)
        return fields.index_map.ghosts_updated(predicted)

    def _fit(self) -> Array:
        changes = np.array(self._changes).transpose(1, 0, 2)
        # On a coarse mesh a fit takes as long as a Newton step, so its weights serve twice.
        self._are_new = not self._are_new or self._weights.shape[2] != len(self._changes) - 1
        if self._are_new:
            self._weights = self._least_squares(changes).take(self._fields.labels, axis=1)
        return np.einsum("bkn,bnk->bn", changes[:, 1:], self._weights)

    def _least_squares(self, changes: Array) -> Array:
        gram = self._fields.products(changes)
        normal, rhs = gram[..., :-1, :-1], gram[..., :-1, -1:]
        diagonal = np.einsum("...ii->...i", normal)  # A view.
        diagonal += _RIDGE * diagonal.sum(axis=-1, keepdims=True) + TINY
        return np.linalg.solve(normal, rhs)[..., 0]
