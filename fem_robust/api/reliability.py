"""What results say about chance constraints: their most likely failures, and doubts about their errors."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import scipy

from fem_robust.errors import SolveError
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.rare.design_points import MAX_RADIUS
from fem_robust.estimation.rare.likeliest import Failure, most_likely_failure
from fem_robust.estimation.sweeps.designs import Design
from fem_robust.estimation.sweeps.simulator import THIN_TAIL
from fem_robust.parallel.failures import Stopped
from fem_robust.protocol.readout import COST, Readout


def failures_at(
    models: ModelHierarchy, readout: Readout, estimate: Estimate
) -> tuple[dict[str, Failure], list[str]]:
    """The most likely failure of each chance constraint that has one, and notes on the others."""
    failures, notes, simulator = {}, [], models.simulator
    # A model that is only studied takes no adjoint, unless its failures are rare.
    if (
        not (models.random and (readout.has_control or simulator.thin_tails))
        or Design("mc", models.adapter).exact
    ):
        return {}, []
    for name, found in zip(simulator.constraints, estimate.constraint_estimates, strict=True):
        if name not in simulator.random_constraints or not simulator.constraints[name].probability:
            continue
        missing, rarest = (
            f"The most likely failure of the constraint {name!r} was not found.",
            scipy.special.ndtr(-MAX_RADIUS),
        )
        try:
            with contextlib.suppress(Stopped):
                if failure := most_likely_failure(models, readout, estimate.control, name):
                    failures[name] = failure
                elif 1 - found.value > rarest:
                    notes.append(missing)
                else:
                    notes.append(out_of_reach(f"A failure of the constraint {name!r}", rarest))
        except SolveError as error:
            notes.append(f"{missing} {error}")
    return failures, notes


def out_of_reach(event: str, bound: float) -> str:
    return f"{event} cannot be reached by the random inputs, or is rarer than about {bound:.1g}."


def weight_notes(models: ModelHierarchy, estimate: Estimate) -> Iterator[str]:
    simulator = models.simulator
    shapes = dict(
        zip(simulator.constraints, (c.weight_shape for c in estimate.constraint_estimates), strict=True)
    )
    for quantity, complete in zip(simulator.thin_tails, estimate.complete, strict=False):
        name = simulator.random_constraints[quantity - 1] if quantity else COST
        yield from weight_note(name, shapes[name] if quantity else 0.0, complete)
    for name, constraint in simulator.constraints.items():
        if constraint.probability is not None and constraint.probability < THIN_TAIL:
            yield (
                f"The constraint {name!r} need hold only with a probability of {constraint.probability:g}. "
                f"If that is its failure rate, write probability=1 - {constraint.probability:g}."
            )


def weight_note(name: str, shape: float, complete: bool) -> Iterator[str]:
    """A warning if the search was not `complete`, or if the weights have a positive Pareto `shape`."""
    if not complete:
        yield (
            f"There are more ways to reach the tail of {name!r} than were found. Its estimate may be "
            "too low, and its error bar may be too small. Split it into several quantities."
        )
    elif shape > 0:  # The weights show no upper end. Missing the largest ones hides a heavy tail.
        yield (
            f"A few weighted samples carry much of the probability for {name!r} (Pareto shape {shape:.2f}), "
            "as when a limit can be passed in many ways. Its error bar may be too small. Compare other seeds."
        )
