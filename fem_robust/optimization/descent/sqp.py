"""The quasi-Newton step: projected L-BFGS, which under constraints is SQP."""

from dataclasses import replace

import numpy as np

from fem_robust.adapter import Array
from fem_robust.estimation.estimate import Value
from fem_robust.optimization.descent.line_search import Proposal
from fem_robust.optimization.descent.objective import Objective
from fem_robust.optimization.descent.preconditioner import Preconditioner
from fem_robust.optimization.descent.subproblem import multipliers, projection

# The linearized constraints conflict if a step must leave this share of an excess: far more than their
# elasticity explains.
_CONFLICT = 1e-3


def newton_step(objective: Objective, point: Value, preconditioner: Preconditioner) -> Proposal:
    """Minimize (g, d) + (d, H^-1 d) / 2 with h + (normals, d) <= 0, for the inverse Hessian H.

    If those constraints conflict, the step only lessens their excess, and its decrement is infinite.
    Otherwise the Cauchy step, with a diagonal Hessian, tells which entries go to their bounds, and the others
    take the Newton step. The path projects that onto the bounds and the linearized constraints, so a linear
    constraint that holds goes on holding.
    """
    space, limits, control = objective.space, objective.limits, point.control
    normals, excess = limits.normals(point), limits.excess(point)
    box, curvatures = objective.room(control), preconditioner.diagonal(objective)

    if (violated := objective.violated(point)).any():
        shortest, prices = projection(space, np.zeros_like(control), box, curvatures, normals, excess)
        reachable = excess + space.products(normals, shortest)
        if np.any(reachable[violated] > _CONFLICT * excess[violated]):
            return Proposal(shortest, prices, reachable, decrement=np.inf)

    cauchy, prices = projection(space, -point.gradient / curvatures, box, curvatures, normals, excess)
    pressure = -(point.gradient + prices @ normals) / curvatures - cauchy  # It keeps entries on their bounds.
    free = (
        np.ones_like(control) if box is None else ((box.lower < cauchy) & (cauchy < box.upper)).astype(float)
    )
    held, rows = (1 - free) * cauchy, free * np.vstack([point.gradient, normals])
    moves = preconditioner.inverse(objective, control, free)(rows)
    gram, remaining = space.products(rows, moves), excess + space.products(normals, held)
    weights = np.append(1.0, multipliers(gram[1:, 1:], remaining - gram[1:, 0], np.diag(gram)[1:]))
    direction, active = held - weights @ moves, weights[1:] > 0
    gain = weights @ gram @ weights / 2 - space.inner(point.gradient + weights[1:] @ normals, held)

    def path(length: float) -> Array:
        """Active inequalities, and violated ones, keep the share 1 - length of their excess."""
        target = max(0.0, 1 - length) * np.where(active, excess, excess.clip(min=0))
        sides = np.vstack([np.eye(len(active)), -np.eye(len(active))[active]])
        step = length * (direction + (1 - free) * pressure)
        return (
            control + projection(space, step, box, curvatures, sides @ normals, sides @ (excess - target))[0]
        )

    proposal = Proposal(direction, weights[1:], np.zeros_like(excess), path if len(excess) else None)
    return replace(proposal, decrement=gain + proposal.penalty(excess))
