"""Where in space the entries of a vector lie. Results store this, to draw a vector or rebuild a function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from fem_robust.arrays import Array, Indices
from fem_robust.parallel.blocks import Block, starts, take
from fem_robust.parallel.rank_group import SERIAL, RankGroup


@dataclass(frozen=True)
class Layout:
    """A function space as plain arrays. The names of the fields are keys in stored results.

    Attributes:
        cell_type: A key of `mesh_arrays.DIMENSIONS`; "vertex" for entries at scattered points; "number" for
            entries without coordinates.
        points: The coordinates of the mesh's vertices.
        cells: The vertices of each cell, in Basix's order.
        parts: A dict for each field of the space; a mixed space has several. `vector[part["index"]]` has the
            field's components in a row for each cell if `part["on_cells"]`, and otherwise for each point.
        nodes: The coordinates of the element's nodes. Each has `len(vector) // len(nodes)` consecutive dofs.
        element: The finite element, as `fem.spaces.serialization` describes it; `None` if there is none.
        dofmap: The nodes of each cell, if there is an element.
        shape: The shape of the array that the user gets, if the vector holds a `fem.Constant`.
        duration: The length of the time interval, if the vector is a schedule: a control with one row of
            values for each of several equal pieces of that interval. A history has one row more.
        start: The time at which that interval starts, unless that is 0.
        group: If it has several ranks, each holds a block of every array here, and of the vectors' last axis.
            The methods are then collective. It is not stored.
    """

    cell_type: str
    points: Array
    cells: Indices
    parts: list[dict[str, Any]]
    nodes: Array
    element: dict[str, Any] | None = None
    dofmap: Indices | None = None
    shape: list[int] | None = None
    duration: float | None = None
    start: float | None = None
    group: RankGroup = SERIAL

    @classmethod
    def point_cloud(cls, size: int, points: Array | None) -> Layout:
        """The layout of `size` entries at `points`, or at their indices if there are none."""
        index = np.arange(size)[:, None]
        coordinates = np.asarray(index if points is None else points, float).reshape(size, -1)
        cell_type = "number" if points is None else "vertex"
        return cls(cell_type, coordinates, index, [{"on_cells": False, "index": index}], coordinates)

    def converted(self, convert: Callable[[Block], Any]) -> Layout:
        """The serial layout with `convert(block)` in place of each array."""

        def new(array: np.ndarray) -> Any:
            return convert(Block(self.group, array, 0))

        tables = {name: new(getattr(self, name)) for name in ("points", "cells", "nodes", "dofmap")}
        parts = [part | {"index": new(part["index"])} for part in self.parts]
        return replace(self, **tables, parts=parts, group=SERIAL)

    def times(self, pieces: int) -> Array:
        """The times at which the pieces of a schedule start, and then the time at which the last ends."""
        assert self.duration is not None
        return (self.start or 0.0) + np.linspace(0, self.duration, pieces + 1)

    def pictures(self, name: str, vector: Array) -> list[Picture]:
        """Split a vector, or a schedule's row, into its fields. Several are named `name_0`, `name_1`, ..."""
        names = [f"{name}_{i}" for i in range(len(self.parts))] if len(self.parts) > 1 else [name]
        return [
            Picture(name, self, take(self.group, vector, part["index"]), part["on_cells"])
            for name, part in zip(names, self.parts, strict=True)
        ]


@dataclass(frozen=True)
class Picture:
    """A field to draw. `values` has a row of components for each point of the layout, or for each cell."""

    name: str
    layout: Layout
    values: Array
    on_cells: bool


class Motion:
    """Moves layouts by a `displacement`, a vector of first order in the `layout` of the whole mesh."""

    def __init__(self, layout: Layout, displacement: Array) -> None:
        self._start, self._change = layout.points, layout.pictures("", displacement)[0].values
        self._moved: dict[int, Layout] = {}

    def __call__(self, layout: Layout) -> Layout:
        if layout.cell_type in ("number", "vertex"):
            return layout
        if id(layout) not in self._moved:
            is_whole_mesh = layout.group.all(np.array_equal(layout.points, self._start))
            change = self._change if is_whole_mesh else self._on_boundary(layout)
            self._moved[id(layout)] = replace(layout, points=layout.points + change)
        return self._moved[id(layout)]

    def _on_boundary(self, layout: Layout) -> Array:
        """The displacement of the nearest point, on whichever rank. Each can hold a whole boundary."""
        group = layout.group
        distances, rows = scipy.spatial.KDTree(self._start).query(
            Block(group, layout.points, 0).allgathered()
        )
        nearest = distances == group.min(distances)
        changes = np.zeros((len(rows), self._change.shape[1]))
        changes[nearest] = self._change[rows[nearest]]
        changes = group.sum(changes) / group.sum(1.0 * nearest)[:, None]
        return changes[starts(group, len(layout.points))[group.rank] :][: len(layout.points)]
