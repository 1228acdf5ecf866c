"""The optimizer's mechanisms, and how to switch each one off."""

import contextlib
import math
from collections.abc import Iterator
from unittest import mock

from fem_robust.arrays import Array
from fem_robust.optimization.descent.objective import Objective
from fem_robust.optimization.descent.preconditioner import Preconditioner


def never(*arguments: object) -> None:
    """Replaces a condition that is to be false, or a step that is to be left out."""


def unscaled(preconditioner: Preconditioner, objective: Objective) -> Array:
    return preconditioner._metric.diagonal(objective.level)


# What to replace in `fem_robust.optimization`, and by what.
MECHANISMS: dict[str, dict[str, object]] = {
    "giles-base": {"iterate.allocation.cheapest_start": lambda terms, work, coarsest, tail: coarsest},
    "far-off-base": {"iterate._UNRESOLVED": math.inf},
    "norm-test": {"sample_size._NORM_TEST": math.inf},
    "growth-limit": {"sample_size._MAX_GROWTH": 1e9},
    "bad-luck": {"sample_size._error_stagnates": never},
    "thinning": {"trust_region._THINNING": 1},
    "trust-region": {"trust_region._radius": lambda iterate: math.inf},
    "setback": {"rounds._surrogate_is_poor": never},
    "averaging": {"rounds._MIN_LENGTH": 1.0},
    "kept-secants": {"rounds.Preconditioner": lambda *given: Preconditioner(*given[:3], {})},
    "coarse-problems": {"descent.preconditioner.Preconditioner.next_problem": never},
    "restart": {"descent.preconditioner._needs_restart": never},
    "scaled-diagonal": {"descent.preconditioner.Preconditioner.diagonal": unscaled},
    "probes": {"descent.metric.Metric._probe": lambda *arguments: 1.0},
    "interpolation": {"descent.line_search._interpolated": lambda objective, start, trial, longest: trial},
    "recession": {"descent.mgopt.MgOpt._recede": lambda mgopt, descent, accuracy: descent},
}


@contextlib.contextmanager
def without(mechanism: str | None) -> Iterator[None]:
    """Switch a mechanism off, or none."""
    with contextlib.ExitStack() as stack:
        for target, replacement in (MECHANISMS[mechanism] if mechanism else {}).items():
            stack.enter_context(mock.patch(f"fem_robust.optimization.{target}", replacement))
        yield
