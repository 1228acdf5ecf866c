"""Turns the flat arrays of an estimate into the `Vectors` of a result or an evaluation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fem_robust.arrays import Array
from fem_robust.estimation.moments import Moments
from fem_robust.estimation.rare.likeliest import Failure
from fem_robust.estimation.sweeps.normals import MonteCarlo
from fem_robust.parallel.index_map import index_map_of
from fem_robust.parallel.ranks import Ranks
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.partitioning import first_distributed, local_normals
from fem_robust.protocol.view import VectorHolder, View
from fem_robust.storage.exports import Parts
from fem_robust.storage.vectors import OUTPUT_KINDS, Vectors

# The `role` by which a `View` finds the space of each kind of vector.
_ROLES = {
    **dict.fromkeys(("control", "gradient"), "control"),
    "state_mean": "state",
    **dict.fromkeys(("state_mean_error", "state_variance", "state_variance_error"), "variance"),
    **dict.fromkeys(OUTPUT_KINDS.values(), "output"),
}
# A distributed control and state with up to this many entries each are given whole to every rank.
MAX_GATHERED_ENTRIES = 100_000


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
        """The vectors with their layouts; with a seed, also a sample of each random field. Collective."""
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
        return vectors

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

    def for_result(self, adapter: Adapter, view: View, seed: int | None, ranks: Ranks) -> Vectors:
        """Vectors that can be saved. Large distributed ones can be saved by rank 0 alone. Collective."""
        if self.level < first_distributed(adapter):
            return self.stored(adapter, view, seed).holding(self._wrapped(view))
        vectors = self.stored(adapter, view, seed) if ranks.group_index == 0 else self._vectors({})
        if self._is_small(adapter):
            return ranks.on_root(lambda: vectors)
        ranks.synchronize()
        return (vectors if ranks.rank == 0 else self._vectors({})).holding(self._wrapped(view))

    def for_evaluation(self, adapter: Adapter, view: View, ranks: Ranks) -> Vectors:
        """Vectors that will not be saved. Only small distributed ones get layouts, to gather. Collective."""
        if self.level >= first_distributed(adapter) and self._is_small(adapter):
            return self.for_result(adapter, view, None, ranks)
        is_serial = self.level < first_distributed(adapter)
        return self._vectors(self._failure_parts(view) if is_serial else {}).holding(self._wrapped(view))

    def _wrapped(self, view: View) -> dict[str, VectorHolder]:
        """The vectors as the user gets them. They do not keep the problem and its solvers alive."""
        vectors = self._flat(view)
        return {kind: view.wrap(self.level, _ROLES[kind], kind, vectors[kind].copy()) for kind in vectors}

    def _flat(self, view: View) -> dict[str, Array]:
        flat = {} if self.control is None else {"control": self.control}
        if self.gradient is not None:
            flat["gradient"] = view.gradient(self.level, self.gradient)
        return flat | dict(self.statistics)

    def _is_small(self, adapter: Adapter) -> bool:
        spaces = adapter.control_space(self.level), adapter.state_space(self.level)
        sizes = [index_map_of(space).size_global for space in spaces if space is not None]
        return max(sizes) <= MAX_GATHERED_ENTRIES
