"""The levels in use, from 0 up to the finest: their spaces, their work, and their deterministic terms."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fem_robust.arrays import Array
from fem_robust.controls.control_space import control_spaces
from fem_robust.errors import InputError
from fem_robust.estimation.estimate import ConstraintEstimate, Constraints, Estimate, Value
from fem_robust.estimation.sweeps.batches import BatchSolver
from fem_robust.estimation.sweeps.replicate_sums import coarsest_of
from fem_robust.estimation.unsmoothed import deterministic_estimate
from fem_robust.protocol.partitioning import first_distributed

# Failed trial steps are reported from this number on, if they are also this fraction of all.
_MIN_FAILURES, _MIN_FAILURE_RATE = 10, 0.1
# About this fraction of the samples that are shifted to a quantile lie within its smoothing.
_SHIFTED_TAIL = 0.2


@dataclass
class WorkMeter:
    """The work done so far by all ranks on each level, in the adapter's unit."""

    levels: list[float] = field(default_factory=list)

    @property
    def work(self) -> float:
        return sum(self.levels)

    def add(self, level: int, work: float) -> None:
        self.levels += [0.0] * (level + 1 - len(self.levels))
        self.levels[level] += float(work)


@dataclass
class TrialLog:
    """How many trial steps the line searches have taken, and at how many a solve failed."""

    count: int = 0
    failures: int = 0
    last_failure: str = ""

    def failure_note(self) -> str | None:
        """A sentence for the user, if more than the occasional overlong step has failed."""
        if self.failures < max(_MIN_FAILURES, _MIN_FAILURE_RATE * self.count):
            return None
        return f"{self.failures} of {self.count} trial steps failed, the last with: {self.last_failure}"


class Smoothing(NamedTuple):
    """Smoothing widths, in standard deviations of the values: of CVaRs and quantiles, and of maxima."""

    tails: float = 0.5
    maxima: float = 0.3


class ModelHierarchy:
    """What all estimates share while the finest level stays the same. The constructor builds the levels.

    Attributes:
        simulator: Calls the adapter, and returns the cost and the random constraints as one list.
        top: The finest level.
        spaces: The control space of each level.
        random: Whether the problem has random inputs.
        risks: The risk measures of the cost, and then of each random constraint.
        neutral: Whether all of those are plain means.
        tail_probability: The smallest fraction of the samples that a measure depends on: 0.1 for CVaR(0.9).
        solve_work: The work of one state and adjoint solve on each level.
    """

    def __init__(self, solver: BatchSolver, top: int, meter: WorkMeter | None = None) -> None:
        self.solver, self.simulator, self.ranks = solver, solver.simulator, solver.ranks
        self.adapter = adapter = self.simulator.adapter
        self.top = top
        self.meter, self.trials = meter or WorkMeter(), TrialLog()
        self.spaces = control_spaces(adapter, top, self.ranks.group)
        self.random = max(adapter.dimension(level) for level in range(top + 1)) > 0
        self.risks = self.simulator.risks
        self.neutral = all(risk.neutral for risk in self.risks)
        thin = self.simulator.thin_tails
        tails = (_SHIFTED_TAIL / (1 + len(thin)) if i in thin else r.tail for i, r in enumerate(self.risks))
        self.tail_probability = min(tails)
        self.smooth(Smoothing())
        if self.risks[0].state_weight and getattr(self.simulator.state_space(0), "mass", None) is None:
            raise InputError("StateVariance needs an adapter whose state_space has a mass matrix.")
        work = [float(adapter.work(level)) for level in range(top + 1)]
        self.solve_work = self.ranks.group.allgather(work)[0]
        if not all(0 < work < np.inf for work in self.solve_work):
            raise InputError(f"The adapter's work must be positive on each level, not {self.solve_work}.")

    def smooth(self, smoothing: Smoothing) -> None:
        self.smoothing = smoothing
        self.simulator.smooth(smoothing.maxima)

    def sample_work(self, coarsest: int = 0) -> Array:
        """The work of one sample of each term: a solve on its level, and above `coarsest` one below too."""
        work = np.array(self.solve_work)
        work[coarsest + 1 :] += self.solve_work[coarsest:-1]
        return work

    def work(self, counts: Sequence[int]) -> float:
        """The work of a gradient with these samples on each level."""
        return float(counts @ self.sample_work(coarsest_of(counts))[: len(counts)])

    def controls(self, level: int, control: Array) -> list[Array]:
        """A control of `level`, restricted to levels 0 up to `level`."""
        controls = [control]
        for space in self.spaces[level:0:-1]:
            controls.insert(0, space.restrict_control(controls[0]))
        return controls

    def penalty(self, level: int, control: Array) -> tuple[float, Array]:
        """The penalty and its L2 gradient."""
        space = self.spaces[level]
        value, derivative = space.on_owning_ranks(lambda: self.simulator.penalty(level, control))
        return value, space.riesz(derivative)

    def value(self, level: int, control: Array, quantities: Sequence[tuple[float, Array]]) -> Value:
        """Add the penalty and the constraints on the control alone to the random `quantities`."""
        penalty, penalty_gradient = self.penalty(level, control)
        value = Value(level, control, quantities[0][0] + penalty, quantities[0][1] + penalty_gradient)
        if not self.simulator.constraints:
            return value
        rows = dict(zip(self.simulator.random_constraints, quantities[1:], strict=True))
        for name in (name for name in self.simulator.constraints if name not in rows):
            constraint_value, derivative, _ = self._deterministic(name, level, control)
            rows[name] = constraint_value, self.spaces[level].riesz(derivative)
        values, gradients = zip(*(rows[name] for name in self.simulator.constraints), strict=True)
        return replace(value, constraints=Constraints(np.array(values), np.array(gradients)))

    def doubts(self, estimate: Estimate) -> list[str]:
        """The adapter's warnings on accuracy, from a serial level, where it may repeat a solve as a check."""
        level = min(estimate.level, first_distributed(self.adapter) - 1)
        control = self.controls(estimate.level, estimate.control)[level]
        count = max(estimate.samples)
        return self.spaces[level].on_owning_ranks(lambda: self.adapter.doubts(level, control, count))

    def all_constraint_estimates(
        self, control: Array, random: list[ConstraintEstimate]
    ) -> list[ConstraintEstimate]:
        """The estimates of the `random` constraints and of those on the control alone, in declared order."""
        estimates = dict(zip(self.simulator.random_constraints, random, strict=True))
        for name, constraint in self.simulator.constraints.items():
            if name not in estimates:
                _, _, unsmoothed = self._deterministic(name, self.top, control)
                estimates[name] = deterministic_estimate(constraint, unsmoothed)
        return [estimates[name] for name in self.simulator.constraints]

    def _deterministic(self, name: str, level: int, control: Array) -> tuple[float, Array, float]:
        """A constraint on the control alone: its value, its derivatives, and its value without smoothing."""
        return self.spaces[level].on_owning_ranks(lambda: self.simulator.deterministic(name, level, control))
