"""Sampling by circulant embedding.

The correlation matrix of a regular grid is a corner of the circulant matrix of a larger, periodic grid with
M nodes. The eigenvalues lambda of the circulant, its *spectrum*, are the DFT of its first row. If none is
negative, then for standard normal numbers xi the field

    z = H (sqrt(lambda / M) xi)

has the exact covariance. Here H = Re DFT - Im DFT is the Hartley transform, which needs only real numbers.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from fem_robust.arrays import Array
from fem_robust.fields.correlations import gaussian_kernel
from fem_robust.fields.grids import Grid
from fem_robust.fields.sampling.gaussian_mixtures import MAX_MATRIX_PERIOD, GaussianMixture
from fem_robust.parallel.rank_group import SERIAL, RankGroup

# Dropping negative eigenvalues changes no covariance by more than their sum over M. This much is round-off.
_NEGATIVE_TOLERANCE = 1e-11


class Circulant:
    """Samples a periodic field with the given `spectrum`, and returns its corner of the size `shape`.

    A `rotated` field has principal axes other than the grid's, so its spectrum is not even in each axis.
    """

    leading = 0  # No normal number is the coefficient of a Karhunen-Loeve mode.

    def __init__(self, shape: tuple[int, ...], spectrum: Array, rotated: bool) -> None:
        self.dimension = spectrum.size
        self._shape, self._corner = shape, (slice(None), *map(slice, shape))
        self._amplitudes = amplitudes(spectrum, spectrum.size)
        self._hartley = None if rotated else Hartley(shape, spectrum.shape)

    def __call__(self, normals: Array) -> Array:
        noise = normals.reshape(-1, *self._amplitudes.shape) * self._amplitudes
        if self._hartley is not None:
            return self._hartley(noise, range(noise.ndim - 1)).reshape(len(normals), -1)
        transform = scipy.fft.fftn(noise, axes=range(1, noise.ndim))[self._corner]
        return (transform.real - transform.imag).reshape(len(normals), -1)

    def transposed(self, rows: Array) -> Array:
        fields = rows.reshape(-1, *self._shape)
        if self._hartley is not None:
            noise = self._hartley.transposed(fields, range(fields.ndim - 1))
        else:
            noise = _padded_hartley(fields, self._amplitudes.shape, range(1, fields.ndim))
        return (noise * self._amplitudes).reshape(len(rows), -1)


class Hartley:
    """Hartley transforms axis by axis, cropped to `shape`. They replace H for a field that is not rotated."""

    def __init__(self, shape: tuple[int, ...], periods: tuple[int, ...]) -> None:
        self._shape, self._periods = shape, periods
        self._matrices = [_hartley_matrix(n, period) for n, period in zip(shape, periods, strict=True)]

    def __call__(self, fields: Array, axes: range) -> Array:
        for axis in reversed(axes):
            if (matrix := self._matrices[axis]) is None:
                fields = _hartley_by_fft(fields, axis + 1, self._shape[axis])
            else:
                fields = multiply_along(matrix, fields, axis + 1)
        return fields

    def transposed(self, fields: Array, axes: range) -> Array:
        for axis in axes:
            fields = _padded_hartley(fields, [self._periods[axis]], [axis + 1])
        return fields


def _padded_hartley(fields: Array, periods: Sequence[int], axes: Sequence[int]) -> Array:
    """H is symmetric, so the transpose of its cropped transform is the transform after padding with zeros."""
    transform = scipy.fft.fftn(fields, periods, axes)
    return transform.real - transform.imag


def periodized_spectrum(
    mixture: GaussianMixture, grid: Grid, periods: tuple[int, ...], group: RankGroup
) -> Array:
    """The spectrum of sum_m rho(u + m periods), the periodic images of a mixture rho. It is never negative.

    Each rank of `group` gets its portion of the first axis. A rotated mixture needs a serial group.
    """
    if mixture.metric is not None:
        indices = np.ix_(*(np.arange(period, dtype=float) for period in periods))
        axes = zip(indices, periods, grid.steps, strict=True)
        images = [((index - period) * step, index * step) for index, period, step in axes]
        return np.fft.fftn(sum(mixture.at(lags) for lags in itertools.product(*images))).real
    kernels = []
    for step, period in zip(grid.steps, periods, strict=True):
        lags = np.arange(period) * step / mixture.widths[:, None]
        shift = period * step / mixture.widths[:, None]
        kernels.append(np.asarray(sum(gaussian_kernel(lags + image * shift) for image in (-2, -1, 0, 1))))
    return _separable_spectrum(mixture, kernels, group)


def mirrored_spectrum(
    mixture: GaussianMixture, grid: Grid, periods: tuple[int, ...], group: RankGroup
) -> Array:
    """The spectrum of the classical embedding rho(min(u, period - u)), split as in `periodized_spectrum`."""
    kernels = []
    for step, period in zip(grid.steps, periods, strict=True):
        lags = np.minimum(np.arange(period), period - np.arange(period)) * step
        kernels.append(gaussian_kernel(lags / mixture.widths[:, None]))
    return _separable_spectrum(mixture, kernels, group)


def _separable_spectrum(mixture: GaussianMixture, kernels: list[Array], group: RankGroup) -> Array:
    """This rank's portion of the spectrum, from the values (kernels, period) along each axis."""
    first, *others = (np.fft.fft(values).real for values in kernels)
    return mixture.tensor_sum([first[:, group.portion(first.shape[1])], *others])


def is_nonnegative(spectrum: Array, group: RankGroup = SERIAL) -> bool:
    """Whether no eigenvalue is negative by more than round-off. Collective."""
    negative_sum = group.sum(float(np.minimum(spectrum, 0.0).sum()))
    return negative_sum > -_NEGATIVE_TOLERANCE * group.count(spectrum.size)


def multiply_along(matrix: Array, values: Array, axis: int) -> Array:
    """Multiply by `matrix` along one axis of `values`."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if after:
        product = matrix @ values.reshape(math.prod(before), values.shape[axis], math.prod(after))
    else:
        product = values.reshape(-1, values.shape[axis]) @ matrix.T
    return product.reshape(*before, len(matrix), *after)


def amplitudes(spectrum: Array, size: int) -> Array:
    """Return sqrt(lambda / M), where M is `size`."""
    return np.sqrt(np.maximum(spectrum, 0.0) / size)


def _hartley_matrix(count: int, period: int) -> Array | None:
    if period > MAX_MATRIX_PERIOD:
        return None
    angles = 2 * np.pi / period * np.outer(np.arange(count), np.arange(period))
    return np.cos(angles) + np.sin(angles)


def _hartley_by_fft(values: Array, axis: int, count: int) -> Array:
    """The first `count` entries of the Hartley transform along `axis`."""
    period = values.shape[axis]
    result = np.empty((*values.shape[:axis], count, *values.shape[axis + 1 :]))
    target = np.moveaxis(result, axis, 0)
    half = np.moveaxis(np.fft.rfft(values, axis=axis), axis, 0)
    direct = min(count, len(half))
    np.subtract(half[:direct].real, half[:direct].imag, out=target[:direct])
    mirrored = half[period - direct : period - count : -1]
    np.add(mirrored.real, mirrored.imag, out=target[direct:])
    return result
