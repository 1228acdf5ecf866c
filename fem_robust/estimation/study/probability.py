"""The probability that a quantity lies within limits, from plain samples on the finest level."""

from __future__ import annotations

from typing import Any

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation.moments import TelescopingSum, mean_rows
from fem_robust.estimation.samples import SampleSet
from fem_robust.estimation.study.averaging import Averaged, average, fewest_counts
from fem_robust.estimation.study.experiment import Experiment
from fem_robust.estimation.sweeps.replicate_sums import ReplicateSums
from fem_robust.estimation.unsmoothed import within
from fem_robust.protocol.constraints import Constraint
from fem_robust.protocol.readout import Readout

# If all of so many samples lie on one side, the other is taken to be out of reach.
MOST_SAMPLES_ON_ONE_SIDE = 100_000
# No event among n samples bounds its probability by 3 / n with 95% confidence, which is two such errors.
_UNSEEN = 1.5


class LimitExperiment(Experiment):
    """Its row is 1 if the quantity `name` lies within the `limits`, and otherwise 0."""

    sampling = "mc"  # Replicates of Sobol points can agree on a count of events, and so show no error.

    def __init__(self, readout: Readout, name: str, limits: Constraint) -> None:
        super().__init__(readout, [name])
        self._limits = limits

    def width(self, level: int) -> int:
        return 1

    def rows(self, level: int, control: Array, batch: Any, count: int) -> Array:
        return within(self._limits, self._last_values(level, control, batch, count))

    def estimate(
        self, samples: SampleSet, control: Array, rtol: float, most_samples: float
    ) -> Averaged[tuple[float, float]]:
        """The probability p, and its standard error of at most `rtol` min(p, 1 - p) if the samples allow."""
        is_exact = samples.design.exact or not samples.models.random

        def read(sums: ReplicateSums, counts: list[int]) -> tuple[tuple[float, float], Array]:
            total = TelescopingSum.of(lambda *key: mean_rows(sums["states", *key]), counts, lambda _, x: x)
            value, error = float(np.clip(total.value[0], 0, 1)), float(total.error[0])
            if is_exact:
                return (value, 0.0), np.zeros((1, 1))
            error, rarer = max(error, _UNSEEN / counts[-1]), min(value, 1 - value)
            excess = (error / (rtol * rarer)) ** 2 if rarer else MOST_SAMPLES_ON_ONE_SIDE / counts[-1]
            return (value, error), np.full((1, 1), excess if counts[-1] < most_samples else 0.0)

        return average(samples, control, fewest_counts(samples, samples.models.top), read)
