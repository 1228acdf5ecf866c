"""The work of `fem-robust study`: all statistics of one control, written to a folder."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_robust.api.evaluation import DEFAULT_RTOL, estimate_all, write_evaluation
from fem_robust.api.folders import claimed
from fem_robust.api.groups import RanksPerSolve
from fem_robust.api.probabilities import estimate_probability
from fem_robust.api.result import Result
from fem_robust.api.runtime import ranks_of
from fem_robust.api.sampling import Samples, realized, require_room
from fem_robust.api.sensitivities import estimate_indices
from fem_robust.api.studying import Study, studying
from fem_robust.errors import integer, real
from fem_robust.estimation.sweeps.simulator import distance_beyond
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.readout import COST
from fem_robust.storage.exports import Parts, on_moved_mesh
from fem_robust.storage.stored_study import StoredStudy, final_values
from fem_robust.storage.vectors import Vectors

# The worst cases that are listed and saved for each quantity.
_WORST_CASES = 3
# A probability has this relative error, unless that takes over so many times the study's samples.
_PROBABILITY_RTOL, _MOST_FOR_PROBABILITY = 0.1, 10


def write_study(
    problem: Adapter,
    control: object,
    out: str | os.PathLike[str],
    parameters: Mapping[str, Any],
    *,
    samples: int = 1000,
    rtol: float = DEFAULT_RTOL,
    atol: float = 0.02,
    seed: int = 0,
    ranks_per_solve: RanksPerSolve = 1,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Result:
    """Estimate moments, samples, sensitivities and probabilities, each in a share of the time. Collective."""
    with ranks_of(None, ranks_per_solve) as ranks, claimed(ranks, out) as folder:
        assert folder is not None
        settings = {"rtol": real("rtol", rtol, above=0), "atol": real("atol", atol, above=0)}
        count = integer("samples", samples, at_least=1)
        with studying(problem, control, ranks, seed, ranks_per_solve, max_seconds, progress) as study:
            is_random = study.readout.adapter.dimension(0) > 0
            require_room(study, count)
            with study.time_share(1 / 3):
                found = estimate_all(study, None, rtol)
            with study.time_share(1 / 3):
                draws = Samples(problem, study, count if is_random else 1)
            varying = [
                name for name, rows in draws.values.items() if len(rows) and np.ptp(final_values(rows))
            ]
            notes = [*found.figures["notes"], *draws.notes]
            chances = {n: c for n, c in study.readout.constraints.items() if c.probability and n in varying}
            with study.time_share(1 / 2 if chances else 1):
                indices, more = estimate_indices(study, varying, atol) if varying else ({}, [])
            probabilities = {}
            for left, (name, limits) in zip(range(len(chances), 0, -1), chances.items(), strict=True):
                with study.time_share(1 / left):
                    chance = estimate_probability(
                        study, name, limits, _PROBABILITY_RTOL, _MOST_FOR_PROBABILITY * count
                    )
                probabilities[name], more = (
                    {"value": chance.value, "error": chance.error},
                    [*more, *chance.notes],
                )
            found.figures["notes"] = list(dict.fromkeys([*notes, *more]))
            indices = {
                n: table
                for n, table in indices.items()
                if all(math.isfinite(i["total"]) for i in table.values())
            }

            def write() -> None:
                worst = _worst_cases(study, draws, varying)
                if worst:
                    draws.save(folder / "worst", sorted({row for rows in worst.values() for row in rows}))
                fields = Vectors.of(
                    {str(rows[0]): _final_fields(draws, rows[0]) for rows in worst.values()}, {}
                )
                StoredStudy(draws.values, draws.inputs, probabilities, indices, worst, fields).write(folder)

            ranks.on_root(write)
            return write_evaluation(study, found, settings | {"samples": count}, parameters, folder)


def _worst_cases(study: Study, draws: Samples, varying: list[str]) -> dict[str, list[int]]:
    """The rows with the largest cost, and those furthest beyond each constraint; or the largest outputs."""
    constraints, worst = study.readout.constraints, {}
    for name in [name for name in varying if name in (COST, *constraints)] or varying:
        values = final_values(draws.values[name])
        badness = distance_beyond(constraints[name], values) if name in constraints else values
        distinct = np.unique(-badness, return_index=True)[1]  # A table's row may be drawn many times.
        worst[name] = distinct[:_WORST_CASES].tolist()
    return worst


def _final_fields(draws: Samples, row: int) -> Parts:
    fields = {
        name: (layout, values)
        if layout.duration is None
        else (replace(layout, duration=None, start=None), values[-1])
        for name, (layout, values, _) in realized(draws, row).items()
    }
    return on_moved_mesh(fields)
