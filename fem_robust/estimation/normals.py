"""The standard normal numbers of a level, as a function of the sample's index alone.

Samples come in units, which are dealt in turn to a fixed number of groups. The groups are independent and
equally distributed, so the spread of their means gives the standard error whatever happens inside them.
"""

from typing import Any

import numpy as np

from fem_robust.adapter import Array

_BLOCK_NUMBERS = 1 << 15


class MonteCarlo:
    """Independent samples.

    Attributes:
        width: The samples in a unit.
        groups: The number of groups, once there are that many units.
        growth: The most that a sample count may grow before the variance is measured again.
    """

    width = 1
    groups = 32
    growth = 16

    def __init__(self, key: tuple[int, ...], dimension: int, leading: int) -> None:
        self._key, self._dimension, self._leading = key, dimension, leading

    @classmethod
    def round_up(cls, samples: float) -> int:
        """The next sample count that fills all groups equally."""
        units = int(np.ceil(samples / cls.width))
        if units > cls.groups:
            units = cls.groups * cls._per_group(-(-units // cls.groups))
        return cls.width * units

    @staticmethod
    def _per_group(units: int) -> int:
        return units

    @classmethod
    def group_count(cls, samples: int) -> int:
        """How many groups the first `samples` samples fill."""
        return min(cls.groups, samples // cls.width)

    def draw(self, start: int, stop: int) -> Array:
        """One row of normal numbers for each sample from `start` up to `stop`."""
        return self._independent(start, stop)

    def _independent(self, start: int, stop: int) -> Array:
        size = 1 << min(8, max(1, _BLOCK_NUMBERS // max(1, self._dimension)).bit_length() - 1)
        parts = []
        for block in range(start // size, -(-stop // size)):
            first = block * size
            rows = self._generator(0, block).standard_normal((min(size, stop - first), self._dimension))
            parts.append(rows[max(0, start - first) :])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _generator(self, *branch: int) -> np.random.Generator:
        sequence = np.random.SeedSequence(self._key[0], spawn_key=(*self._key[1:], *branch))
        return np.random.Generator(np.random.SFC64(sequence))


class QuasiMonteCarlo(MonteCarlo):
    """Antithetic pairs whose leading numbers are Sobol points, scrambled anew for each group.

    Pairs cancel all that is odd in the inputs, and Sobol points most of what is smooth in the leading ones.
    Each single sample is still standard normal, so no law changes.
    """

    width = 2
    groups = 16
    growth = 4

    def __init__(self, key: tuple[int, ...], dimension: int, leading: int) -> None:
        super().__init__(key, dimension, leading)
        self._engines: list[Any] = []

    @staticmethod
    def _per_group(units: int) -> int:
        # Sobol points are balanced in runs of 2^k. Three such runs halve the overshoot of pure doubling.
        power = 1 << (units - 1).bit_length()
        return 3 * power // 4 if 4 * units <= 3 * power else power

    def draw(self, start: int, stop: int) -> Array:
        """One row of normal numbers for each sample from `start` up to `stop`."""
        first, last = start // 2, -(-stop // 2)
        units = self._independent(first, last)
        if self._leading and last > self.groups:
            self._overwrite_leading(units, first, last)
        normals = units[np.arange(start, stop) // 2 - first]
        normals[1 - start % 2 :: 2] *= -1
        return normals

    def _overwrite_leading(self, units: Array, first: int, last: int) -> None:
        from scipy.special import ndtri

        if not self._engines:
            self._engines = self._scrambles()
        for group, (engine, shift) in enumerate(self._engines):
            begin, end = (-(-(unit - group) // self.groups) for unit in (first, last))
            begin = max(begin, 1)
            if begin >= end:
                continue
            if engine.num_generated > begin:
                engine.reset()
            if engine.num_generated < begin:
                engine.fast_forward(begin - engine.num_generated)
            digits = (engine.random(end - begin) * 2**30).astype(np.int64) ^ shift
            rows = slice(begin * self.groups + group - first, None, self.groups)
            units[rows, : self._leading] = ndtri((digits + 0.5) / 2**30)

    def _scrambles(self) -> list[tuple[Any, Any]]:
        """For each group an engine, and the digital shift that makes the group's first unit its first point.

        That unit is uniformly random, as a first point must be. So a level that stays at one unit for each
        group never pays for a scramble, and can still grow into Sobol sequences.
        """
        from scipy.special import ndtr
        from scipy.stats.qmc import Sobol

        firsts = ndtr(self._independent(0, self.groups)[:, : self._leading])
        scrambles = []
        for group, point in enumerate(firsts):
            engine = Sobol(self._leading, bits=30, rng=self._generator(1, group))
            own, wanted = (
                np.minimum(x * 2**30, 2**30 - 1).astype(np.int64) for x in (engine.random(1)[0], point)
            )
            scrambles.append((engine, own ^ wanted))
        return scrambles


SAMPLINGS: dict[str, type[MonteCarlo]] = {"mc": MonteCarlo, "qmc": QuasiMonteCarlo}
