"""The standard normal numbers of a level, as a function of the sample's index alone."""

import functools
import math

import numpy as np

from fem_robust.arrays import Array, Indices
from fem_robust.estimation.sweeps.sobol import BITS, scrambled_columns
from fem_robust.parallel.columns import Columns

# One generator makes up to this many numbers, so that any sample can be drawn without all before it.
_CHUNK_NUMBERS = 1 << 15
# In at most `_FEW_NUMBERS` dimensions, QMC uses importance sampling from N(0, `_WIDENING`^2).
_FEW_NUMBERS, _WIDENING = 4, 1.4


class MonteCarlo:
    """Independent samples, seeded by `key`. The class attributes tune the growth of their counts.

    A rank draws only its `columns` of a sample's numbers. With QMC, the first `leading` get Sobol points.

    Attributes:
        block_size, replicates: The samples that are drawn together, and the number of independent sets.
        max_growth, growth_exponent: Asked to grow by a factor f, a pass takes min(max_growth, f^exponent).
        variance_decay: At best, the variance per sample falls as count^-variance_decay.
        finest_warm_up, warm_up_exponent: A level that is c times cheaper than the finest starts with
            finest_warm_up * c^warm_up_exponent samples.
    """

    block_size = 1
    replicates = 32
    max_growth = 16
    growth_exponent = 1.0
    variance_decay = 0.0
    warm_up_exponent = 0.7
    finest_warm_up = 4

    def __init__(self, key: tuple[int, ...], columns: Columns, leading: int, widen: bool = True) -> None:
        self._widened = widen and columns.total <= _FEW_NUMBERS
        self._key, self._columns, self._dimension = key, columns, columns.total
        self._leading = int(min(leading, columns.total))

    @staticmethod
    def balanced(blocks: int) -> int:
        """Round up the number of blocks in one replicate to a count at which its points are well spread."""
        return blocks

    def draw(self, start: int, stop: int) -> Array:
        """One row of normal numbers for each sample from `start` up to `stop`."""
        return self._independent(start, stop)

    def weights(self, start: int, stop: int) -> Array:
        """Each sample's weight in a mean."""
        return np.ones(stop - start)

    def _independent(self, start: int, stop: int) -> Array:
        if self._dimension > _CHUNK_NUMBERS:
            return self._in_pieces(start, stop)
        size = 1 << min(8, max(1, _CHUNK_NUMBERS // max(1, self._dimension)).bit_length() - 1)
        parts = []
        for chunk in range(start // size, math.ceil(stop / size)):
            first = chunk * size
            rows = self._generator(chunk).standard_normal((min(size, stop - first), self._dimension))
            parts.append(rows[max(0, start - first) :])
        return self._columns.of(parts[0] if len(parts) == 1 else np.concatenate(parts))

    def _in_pieces(self, start: int, stop: int) -> Array:
        """Each piece of a long row has a generator of its own, so that a rank can skip the others' pieces."""
        rows, done = np.empty((stop - start, self._columns.size)), 0
        for piece, first, last in self._columns.pieces(_CHUNK_NUMBERS):
            for sample, row in enumerate(rows[:, done : done + last - first], start):
                generator = self._generator(sample, piece)
                generator.standard_normal(first)
                generator.standard_normal(out=row)
            done += last - first
        return rows

    def _generator(self, *chunk: int) -> np.random.Generator:
        sequence = np.random.SeedSequence(self._key[0], spawn_key=(*self._key[1:], *chunk))
        return np.random.Generator(np.random.SFC64(sequence))


class QuasiMonteCarlo(MonteCarlo):
    """Antithetic pairs whose leading numbers are Sobol points, scrambled anew for each replicate.

    Pairs (xi, -xi) cancel all that is odd in the inputs, and Sobol points most of what is smooth in the
    leading ones. The mean over a pair is unbiased, so no law changes.

    With only a few numbers, what error remains comes from the one sample furthest out in a tail, and is
    badly skewed. Those are drawn from a wider normal law and weighted back, which flattens the tails.
    """

    block_size = 2
    replicates = 16
    max_growth = 4
    growth_exponent = 0.7
    variance_decay = 1.5
    warm_up_exponent = 0.62
    finest_warm_up = 2

    def __init__(self, key: tuple[int, ...], columns: Columns, leading: int, widen: bool = True) -> None:
        super().__init__(key, columns, leading, widen)
        # On large meshes a batch is one sample. The numbers of its pair are kept for the antithetic twin.
        self._half_used: dict[tuple[int, int], Array] = {}

    @staticmethod
    def balanced(blocks: int) -> int:
        """Sobol points are balanced in runs of 2^k. Allowing 3 * 2^k too halves the overshoot."""
        power = 1 << (blocks - 1).bit_length()
        return 3 * power // 4 if 4 * blocks <= 3 * power else power

    def draw(self, start: int, stop: int) -> Array:
        first, last = start // 2, (stop + 1) // 2
        pairs = self._half_used[first, last] if (first, last) in self._half_used else self._pairs(first, last)
        self._half_used = {(first, last): pairs} if stop == 2 * first + 1 else {}
        normals = pairs[np.arange(start, stop) // 2 - first]
        normals[1 - start % 2 :: 2] *= -1
        return normals * _WIDENING if self._widened else normals

    def weights(self, start: int, stop: int) -> Array:
        if not self._widened:
            return super().weights(start, stop)
        squares = (self.draw(start, stop) ** 2).sum(axis=1)
        return _WIDENING**self._dimension * np.exp((_WIDENING**-2 - 1) / 2 * squares)

    def _pairs(self, first: int, last: int) -> Array:
        pairs = self._independent(first, last)
        if self._leading and last > self.replicates:
            later = max(first, self.replicates)
            pairs[later - first :, : self._leading] = self._sobol(np.arange(later, last))
        # (xi, -xi) and (-xi, xi) are the same pair, so the points need only cover the half-space xi_0 >= 0.
        pairs[:, :1] = np.abs(pairs[:, :1])
        return pairs

    def _sobol(self, pairs: Indices) -> Array:
        from scipy.special import ndtri

        points, replicates = np.divmod(pairs, self.replicates)
        bits = int(points[-1]).bit_length()
        columns = scrambled_columns(self._key[0], self._leading, self.replicates, max(10, bits))
        digits = self._shifts[replicates]
        for bit in range(bits):
            digits ^= columns[replicates, bit] * (points >> bit & 1)[:, None]
        uniform = (digits + 0.5) / 2**BITS
        uniform[:, 0] = (1 + uniform[:, 0]) / 2
        return ndtri(uniform)

    @functools.cached_property
    def _shifts(self) -> Indices:
        """Each replicate's digital shift, which is its first point: the independent pair that it began with.

        So a level with one pair in each replicate needs no Sobol points, and can still grow into them.
        """
        from scipy.special import ndtr

        firsts = ndtr(self._independent(0, self.replicates)[:, : self._leading])
        firsts[:, 0] = np.abs(2 * firsts[:, 0] - 1)
        return np.minimum(firsts * 2**BITS, 2**BITS - 1).astype(np.int64)


SAMPLINGS: dict[str, type[MonteCarlo]] = {"mc": MonteCarlo, "qmc": QuasiMonteCarlo}
