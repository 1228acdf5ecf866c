"""A Gaussian field, median + sigma z, or a lognormal one, median * exp(sigma z), on a mesh hierarchy.

Here z is a `StandardizedField`. The median is the law's *trend*, its `mean` or `median` argument, shifted by
kriging if there are measurements.
"""

import math
from dataclasses import dataclass

import numpy as np

from fem_robust.arrays import Array
from fem_robust.errors import InputError
from fem_robust.fields.conditioning.kriging import Kriging
from fem_robust.fields.correlations import Correlation, correlation_of
from fem_robust.fields.covariances import Covariance
from fem_robust.fields.domain import Domain
from fem_robust.fields.grids import Box
from fem_robust.fields.gstools_models import model_correlation
from fem_robust.fields.law_arguments import point_text
from fem_robust.fields.laws import FieldLaw, LogNormal, variance_of
from fem_robust.fields.standardized_fields import (
    ConditionedField,
    StandardizedField,
    StationaryField,
    TruncatedField,
)
from fem_robust.fields.trends import Evaluate, trend_at
from fem_robust.parallel import memory

# The most by which the conditional mean may miss a measurement, in units of sigma.
_MAX_MISFIT = 1e-3
# Kriging holds about this many matrices with a row and a column for each measurement.
_KRIGING_MATRICES = 10


@dataclass(frozen=True)
class FieldSummary:
    """The mean and the standard deviation of a field at a level's vertices, and its measured points."""

    mean: Array
    deviation: Array
    measured_points: Array


class RandomField:
    """The field of the input `name`.

    Attributes:
        laws: The law by level, by default that of level 0. Its trend may be a function on that level's mesh.
        standardized: The field z, or `None` if sigma is 0.
    """

    def __init__(self, name: str, law: FieldLaw, domain: Domain, evaluate: Evaluate | None) -> None:
        self._name, self._domain, self._evaluate = name, domain, evaluate
        self.laws = {0: law}
        self._lognormal = isinstance(law, LogNormal)
        self._sigma = math.sqrt(variance_of(law))
        self._trends: dict[int, Array] = {}
        self._medians: dict[int, Array] = {}
        self._points, self._measured = _measurements(name, law, domain)
        self._kriging: Kriging | None = None
        self.standardized: StandardizedField | None = None
        if self._sigma == 0:
            return
        correlation, lengths = _correlation(name, law, domain.box)
        if law.observed is not None:
            extents = domain.grid(0, lengths).extents
            relative = domain.box.relative(self._points)
            self._kriging = Kriging(correlation, extents, relative, law.noise / self._sigma)
        if law.modes is not None:
            self.standardized = TruncatedField(name, correlation, lengths, domain, self._kriging, law.modes)
        elif self._kriging is not None:
            self.standardized = ConditionedField(name, correlation, lengths, domain, self._kriging)
        else:
            self.standardized = StationaryField(name, correlation, lengths, domain, None)

    def refresh(self) -> bool:
        """Forget the medians whose trend has changed since it was read, and tell whether there were any."""
        changed = [level for level, old in self._trends.items() if (self._trend(level) != old).any()]
        for level in changed:
            del self._trends[level], self._medians[level]
        return bool(changed)

    def median(self, level: int) -> Array:
        """The median at the vertices of `level`, given the measurements."""
        if level not in self._medians:
            trend = self._trend(level)
            at_points, median = np.split(trend, [len(self._points)])
            if self._kriging is not None:
                innovations = self._innovations(at_points, self._kriging)
                median = self._values(median, self._kriging.mean(innovations, self._domain.relative(level)))
            self._trends[level], self._medians[level] = trend, median
        return self._medians[level]

    def realize(self, level: int, normals: Array) -> list[Array]:
        """The values (batch, vertices) on `level`, and on `level - 1` if there is one."""
        levels = [level, level - 1] if level else [0]
        # All-zero normals give the median. Testing one column first spares a random batch a full pass.
        if self.standardized is None or not (normals[:, -1].any() or normals.any()):
            return [np.tile(self.median(index), (len(normals), 1)) for index in levels]
        members = self.standardized.realize(level, normals)
        return [self._values(self.median(index), z) for index, z in zip(levels, members, strict=True)]

    def pull_back(self, level: int, values: Array, rows: Array) -> Array:
        """Turn derivatives by the field, where it has these `values`, into those by its normal numbers."""
        assert self.standardized is not None
        return self.standardized.transposed(level, self._sigma * (rows * values if self._lognormal else rows))

    def summary(self, level: int) -> FieldSummary:
        """The exact moments, from the variance of sigma z."""
        median = self.median(level)
        variance = np.zeros(len(median))
        if self.standardized is not None:
            variance = self._sigma**2 * self.standardized.variance(level)
        if not self._lognormal:
            return FieldSummary(median.copy(), np.sqrt(variance), self._points)
        mean = median * np.exp(variance / 2)
        return FieldSummary(mean, mean * np.sqrt(np.expm1(variance)), self._points)

    def _values(self, median: Array, z: Array) -> Array:
        """Return median + sigma z, or median * exp(sigma z). Overwrites `z`."""
        z *= self._sigma
        return median * np.exp(z) if self._lognormal else median + z

    def _trend(self, level: int) -> Array:
        """The trend at the measured points, followed by the trend at the vertices of `level`."""
        points = np.vstack([self._points, self._domain.vertices(level)])
        return trend_at(self._name, self.laws.get(level, self.laws[0]), points, self._evaluate)

    def _innovations(self, trend: Array, kriging: Kriging) -> Array:
        """Return (measured - trend) / sigma, or log(measured / trend) / sigma for a lognormal field."""
        excess = np.log(self._measured / trend) if self._lognormal else self._measured - trend
        misfits = kriging.misfits(excess / self._sigma)
        if misfits.max() > _MAX_MISFIT:
            raise InputError(
                f"The random input {self._name!r} cannot meet its measurements near "
                f"{point_text(self._points[misfits.argmax()])}: they differ too much over too short a "
                f"distance for its covariance. Give them a larger `noise`, or choose a rougher covariance."
            )
        return excess / self._sigma


def _correlation(name: str, law: FieldLaw, box: Box) -> tuple[Correlation, Array]:
    """The correlation on the axes of `box`, and its length along each."""
    covariance = law.covariance
    if not isinstance(covariance, Covariance):
        return model_correlation(name, covariance, box.dimension, box.axes)
    if isinstance(covariance.length, tuple) and len(covariance.length) != box.dimension:
        raise InputError(
            f"The random input {name!r} has length={covariance.length}, but the mesh is {box.dimension}D. "
            f"Give one number, or one for each axis."
        )
    return correlation_of(covariance), np.broadcast_to(covariance.length, box.dimension)[box.axes]


def _measurements(name: str, law: FieldLaw, domain: Domain) -> tuple[Array, Array]:
    """The measured points, with as many coordinates as the mesh, and the values there."""
    dimension = domain.vertices(0).shape[1]
    if law.observed is None:
        return np.empty((0, dimension)), np.empty(0)
    points, values = map(np.array, law.observed)
    # DOLFINx gives every point three coordinates, so extra zeros are allowed.
    if points.shape[1] < dimension or points[:, dimension:].any():
        raise InputError(
            f"The random input {name!r} is observed at {points.shape[1]}D points, but the mesh is "
            f"{dimension}D. Give one row of {dimension} coordinates for each point."
        )
    points = points[:, :dimension]
    outside = np.flatnonzero(~domain.contains(points))
    if len(outside):
        lower, upper = map(point_text, domain.box.corners)
        order = " and the order of the coordinates" if dimension > 1 else ""
        raise InputError(
            f"Of the measurements of the random input {name!r}, {len(outside)} of {len(points)} lie outside "
            f"the domain, the first at {point_text(points[outside[0]])}. The {domain.whole} reaches from "
            f"{lower} to {upper}. Check the units{order}, or leave those measurements out."
        )
    what = f"The random input {name!r}, with {len(points)} measurements,"
    memory.require(8 * _KRIGING_MATRICES * len(points) ** 2, what, "Average neighbouring measurements.")
    return points, values
