"""All the random inputs of a problem, as one map from standard normal numbers."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fem_robust.adapter import Array
from fem_robust.fields.laws import FieldLaw, Law, field_values, is_field
from fem_robust.fields.levels import GridField, TruncatedField, Vertices
from fem_robust.fields.scalars import Scalar

_MOST_LEADING = 128


class RandomInputs:
    """Independent random fields and numbers on a mesh hierarchy. A level is set up on first use.

    The normal numbers of a realization are laid out by sorted name: one for each scalar, then the
    leading modes of the fields in turns, then the rest of each field.

    Args:
        laws: For each name, a `Gaussian`, a `LogNormal` or a frozen `scipy.stats` distribution.
        points: Gives the vertices (n, d) of a level, in any order. Each level is the uniform
            refinement of the one before.
        spacing: The typical edge length of the coarsest mesh.
    """

    def __init__(self, laws: dict[str, Law], points: Callable[[int], Array], spacing: float) -> None:
        self._vertices = Vertices(points, spacing)
        ordered = sorted(laws.items())
        self._scalars = {name: Scalar(name, law) for name, law in ordered if not isinstance(law, FieldLaw)}
        self._laws = {name: law for name, law in ordered if is_field(law)}
        self._fields = {
            name: _field(name, law, self._vertices)
            for name, law in self._laws.items()
            if law.covariance.variance > 0
        }
        self._layouts: dict[int, dict[str, tuple[list[int], slice]]] = {}

    def dimension(self, level: int) -> int:
        """How many standard normal numbers make a realization on `level`; 0 if nothing is random."""
        return len(self._scalars) + sum(field.dimension(level) for field in self._fields.values())

    def leading(self, level: int) -> int:
        """How many of the normal numbers come first, by falling importance."""
        return len(self._scalars) + sum(len(first) for first, _ in self._layout(level).values())

    def realize(self, level: int, normals: Array) -> tuple[dict[str, Array], dict[str, Array] | None]:
        """Turn each row of `normals` into one realization. Zeros give the medians.

        Returns:
            The values by name on `level`, and those of the same realizations on `level - 1` (`None` on
            level 0). A field is an array (batch, vertices) and a scalar is (batch, 1).
        """
        members: list[dict[str, Array]] = [{}, {}] if level else [{}]
        for column, (name, scalar) in enumerate(self._scalars.items()):
            values = scalar.realize(normals[:, column : column + 1])
            for member in members:
                member[name] = values.copy()
        for name, law in self._laws.items():
            for member, z in zip(members, self._standard(name, level, normals), strict=True):
                z *= math.sqrt(law.covariance.variance)
                member[name] = field_values(law, z)
        return members[0], members[1] if level else None

    def medians(self, level: int) -> dict[str, Array]:
        """The values of `realize` at zero, without setting up the level's samplers."""
        values = {name: scalar.realize(np.zeros((1, 1))) for name, scalar in self._scalars.items()}
        return values | {
            name: field_values(law, np.zeros((1, len(self._vertices[level]))))
            for name, law in self._laws.items()
        }

    def describe(self) -> dict[str, str]:
        """The law of each input, in words that are the same in every process."""
        texts = {name: scalar.describe() for name, scalar in self._scalars.items()}
        texts |= {name: repr(law) for name, law in self._laws.items()}
        return {f"input {name}": text for name, text in sorted(texts.items())}

    def notes(self) -> list[str]:
        """Sentences on truncated expansions, and on fields that the coarsest mesh does not resolve."""
        return [note for field in self._fields.values() for note in field.notes()]

    def _standard(self, name: str, level: int, normals: Array) -> list[Array]:
        """The Gaussian field of variance 1 behind `name`, on `level` and on the level below."""
        # Looking at one column first spares a pass over all of them for a random batch.
        if name not in self._fields or not (normals[:, -1].any() or normals.any()):
            return [np.zeros((len(normals), len(self._vertices[i]))) for i in (level, level - 1) if i >= 0]
        if len(self._fields) == 1:
            return self._fields[name].realize(level, normals[:, len(self._scalars) :])
        first, rest = self._layout(level)[name]
        return self._fields[name].realize(level, np.hstack([normals[:, first], normals[:, rest]]))

    def _layout(self, level: int) -> dict[str, tuple[list[int], slice]]:
        """For each field, the columns of its leading normal numbers and of the rest."""
        if level not in self._layouts:
            counts = {name: field.leading(level) for name, field in self._fields.items()}
            turns = [name for mode in range(_MOST_LEADING) for name in counts if mode < counts[name]]
            columns = dict(enumerate(turns[:_MOST_LEADING], start=len(self._scalars)))
            layout, stop = {}, len(self._scalars) + len(columns)
            for name, field in self._fields.items():
                first = [column for column, owner in columns.items() if owner == name]
                start, stop = stop, stop + field.dimension(level) - len(first)
                layout[name] = first, slice(start, stop)
            self._layouts[level] = layout
        return self._layouts[level]


def describe_law(name: str, law: Law) -> str:
    """A law in words that are the same in every process."""
    return repr(law) if isinstance(law, FieldLaw) else Scalar(name, law).describe()


def _field(name: str, law: FieldLaw, vertices: Vertices) -> GridField | TruncatedField:
    if law.modes is None:
        return GridField(name, law.covariance, vertices)
    return TruncatedField(name, law.covariance, vertices, law.modes)
