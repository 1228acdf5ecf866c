"""Turns the flat arrays of an estimate into the `Vectors` of a result or an evaluation."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_robust.api.result import Result
from fem_robust.arrays import Array
from fem_robust.estimation.moments import Moments
from fem_robust.estimation.rare.likeliest import Failure
from fem_robust.estimation.sweeps.normals import MonteCarlo
from fem_robust.parallel import blocks
from fem_robust.parallel.blocks import Block
from fem_robust.parallel.index_map import index_map_of
from fem_robust.parallel.ranks import Ranks
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.partitioning import first_distributed, local_normals
from fem_robust.protocol.view import VectorHolder, View, view_of
from fem_robust.storage.array_files import ArrayFile
from fem_robust.storage.exports import Parts
from fem_robust.storage.stored_result import write_result
from fem_robust.storage.vectors import OUTPUT_KINDS, Vectors

# The `role` by which a `View` finds the space of each kind of vector.
_ROLES = {
    **dict.fromkeys(("control", "gradient"), "control"),
    "state_mean": "state",
    **dict.fromkeys(("state_mean_error", "state_variance", "state_variance_error"), "variance"),
    **dict.fromkeys(OUTPUT_KINDS.values(), "output"),
}


class FlatVectors(NamedTuple):
    """A control on `level`, and what was estimated at it. `statistics` has the other kinds of `Vectors`."""

    level: int
    control: Array | None
    gradient: Array | None = None
    statistics: Mapping[str, Array] = {}
    percentiles: dict[str, Array] | None = None
    times: Array | None = None
    failures: Mapping[str, Failure] = {}

    def with_state(self, moments: Moments | None) -> FlatVectors:
        if moments is None:
            return self
        values = {"state_mean": moments.mean.value, "state_variance": moments.variance.value}
        errors = {"state_mean_error": moments.mean.error, "state_variance_error": moments.variance.error}
        return self._replace(statistics={**self.statistics, **values, **errors})

    def with_outputs(self, moments: Moments, times: Array | None) -> FlatVectors:
        arrays = [
            array for total in (moments.mean, moments.deviation) for array in (total.value, total.error)
        ]
        statistics = dict(zip(OUTPUT_KINDS.values(), arrays, strict=True))
        return self._replace(statistics={**self.statistics, **statistics}, times=times)

    def stored(self, adapter: Adapter, view: View, seed: int | None) -> Vectors:
        """The vectors with their layouts; with a seed, also a sample of each random field. Collective.

        Of distributed vectors, each rank has blocks if they are large, and otherwise rank 0 has the whole.
        """
        parts: dict[str, Parts] = {}
        for kind, vector in self._flat(view).items():
            parts[kind] = view.parts(self.level, _ROLES[kind], vector)
        if (self.gradient is not None or self.statistics) and seed is not None:
            normals = MonteCarlo((seed,), local_normals(adapter, self.level), leading=0).draw(0, 1)[0]
            parts["input"] = view.inputs(self.level, normals)
            parts |= view.laws(self.level)
        parts["displacement"], sets = view.motion(
            self.level, np.empty(0) if self.control is None else self.control
        )
        vectors = self._vectors(parts | self._failure_parts(view))
        vectors.sets = sets
        return vectors if self._is_large(adapter) else vectors.converted(Block.gathered)

    def _failure_parts(self, view: View) -> dict[str, Parts]:
        parts: dict[str, Parts] = {}
        for index, failure in enumerate(self.failures.values()):
            parts[f"failure_input_{index}"] = view.inputs(self.level, failure.normals)
            if failure.state is not None:
                parts[f"failure_state_{index}"] = view.parts(self.level, "state", failure.state)
        return parts

    def _vectors(self, parts: Mapping[str, Parts]) -> Vectors:
        vectors = Vectors.of(parts, {}, self.percentiles, self.times)
        for name, (radius, shares, inputs, _, _) in self.failures.items():
            rows = [
                {
                    "name": key,
                    "share": share,
                    "value": np.asarray(inputs[key]).tolist() if key in inputs else None,
                }
                for key, share in shares.items()
            ]
            vectors.failures.append({"name": name, "index": radius, "inputs": rows})
        return vectors

    def result(
        self, fields: Mapping[str, Any], adapter: Adapter, ranks: Ranks, folder: Path | None
    ) -> Result:
        """The result with these other `fields`, which is also written if there is a `folder`. Collective."""
        view = view_of(adapter)
        if not self._is_large(adapter):
            result = Result(**fields, _vectors=self._whole(adapter, view, fields["seed"], ranks))
            if folder is not None:
                ranks.on_root(lambda: write_result(result, folder))
            return result
        vectors = self._vectors({})

        def store() -> None:
            """Rank 0 must be able to `save` alone. So it keeps the files open, or without any, gathers."""
            nonlocal vectors
            in_blocks = self.stored(adapter, view, fields["seed"])
            if folder is None:
                whole = in_blocks.converted(Block.gathered)
            else:
                write_result(Result(**fields, _vectors=in_blocks), folder)
            if ranks.rank == 0:
                vectors = whole if folder is None else Vectors.read(folder, ArrayFile.mapped)

        ranks.lead(store)
        return Result(**fields, _vectors=vectors.holding(self._wrapped(view)))

    def for_evaluation(self, adapter: Adapter, view: View, ranks: Ranks) -> Vectors:
        """Vectors that will not be saved. Only small distributed ones get layouts, to gather. Collective."""
        is_serial = self.level < first_distributed(adapter)
        if not (is_serial or self._is_large(adapter)):
            return self._whole(adapter, view, None, ranks)
        return self._vectors(self._failure_parts(view) if is_serial else {}).holding(self._wrapped(view))

    def _whole(self, adapter: Adapter, view: View, seed: int | None, ranks: Ranks) -> Vectors:
        if self.level < first_distributed(adapter):
            return self.stored(adapter, view, seed).holding(self._wrapped(view))
        vectors = self._vectors({}) if ranks.group_index else self.stored(adapter, view, seed)
        return ranks.on_root(lambda: vectors)

    def _wrapped(self, view: View) -> dict[str, VectorHolder]:
        """The vectors as the user gets them. They do not keep the problem and its solvers alive."""
        vectors = self._flat(view)
        return {kind: view.wrap(self.level, _ROLES[kind], kind, vectors[kind].copy()) for kind in vectors}

    def _flat(self, view: View) -> dict[str, Array]:
        flat = {} if self.control is None else {"control": self.control}
        if self.gradient is not None:
            flat["gradient"] = view.gradient(self.level, self.gradient)
        return flat | dict(self.statistics)

    def _is_large(self, adapter: Adapter) -> bool:
        """Whether the vectors are distributed, and the control or the state is too large to gather."""
        if self.level < first_distributed(adapter):
            return False
        spaces = adapter.control_space(self.level), adapter.state_space(self.level)
        size = max(index_map_of(space).size_global for space in spaces if space is not None)
        return size > blocks.MAX_GATHERED_ENTRIES
