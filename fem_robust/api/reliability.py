"""What results say about chance constraints: their most likely failures, and doubts about their errors."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import scipy

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.estimation.estimate import Estimate
from fem_robust.estimation.model_hierarchy import ModelHierarchy
from fem_robust.estimation.rare.design_points import MAX_RADIUS
from fem_robust.estimation.rare.likeliest import Failure, most_likely_failure
from fem_robust.estimation.sweeps.designs import Design
from fem_robust.estimation.tails import UNRELIABLE_SHAPE
from fem_robust.parallel.failures import Stopped
from fem_robust.protocol.readout import Readout


def failures_at(
    models: ModelHierarchy, readout: Readout, control: Array
) -> tuple[dict[str, Failure], list[str]]:
    """The most likely failure of each chance constraint that has one, and notes on the others."""
    failures, notes, simulator = {}, [], models.simulator
    # A model that is only studied takes no adjoint, unless its failures are rare.
    if (
        not (models.random and (readout.has_control or simulator.thin_tails))
        or Design("mc", models.adapter).exact
    ):
        return {}, []
    for name in (name for name in simulator.random_constraints if simulator.constraints[name].probability):
        try:
            with contextlib.suppress(Stopped):
                if failure := most_likely_failure(models, readout, control, name):
                    failures[name] = failure
                else:
                    notes.append(
                        out_of_reach(f"A failure of the constraint {name!r}", scipy.special.ndtr(-MAX_RADIUS))
                    )
        except SolveError as error:
            notes.append(f"The most likely failure of the constraint {name!r} was not found. {error}")
    return failures, notes


def out_of_reach(event: str, bound: float) -> str:
    return f"{event} cannot be reached by the random inputs, or is rarer than about {bound:.1g}."


def weight_notes(models: ModelHierarchy, estimate: Estimate) -> Iterator[str]:
    for name, constraint in zip(models.simulator.constraints, estimate.constraint_estimates, strict=True):
        yield from weight_note(name, constraint.weight_shape)


def weight_note(name: str, shape: float) -> Iterator[str]:
    """A warning if the weights of importance sampling have this Pareto `shape`, and too heavy a tail."""
    if shape > UNRELIABLE_SHAPE:
        yield (
            f"A few weighted samples carry much of the probability for {name!r} (Pareto shape {shape:.2f}), "
            "as when a limit can be passed in many ways. Its error bar may be too small. Compare other seeds."
        )
