"""Checkpoints: the state of a run, and what identifies the problem that it belongs to.

A checkpoint is resumed only by the same problem. Two things are compared: its *identity*, which is the
problem and the settings in words, and its *probes*, which are the bounds and the penalty, cost and gradient
of one fixed sample on level 0. The probes reveal a changed form or constant, which the words would miss.
"""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_robust.api.result import Result
from fem_robust.arrays import Array
from fem_robust.errors import InputError, SolveError
from fem_robust.estimation.model_hierarchy import ModelHierarchy, Smoothing
from fem_robust.optimization.descent.lbfgs import Secants
from fem_robust.optimization.settings import Settings
from fem_robust.optimization.state import CycleRecord, State, Step
from fem_robust.parallel.blocks import Block, take
from fem_robust.parallel.index_map import IndexMap
from fem_robust.parallel.rank_group import SERIAL, RankGroup
from fem_robust.protocol.view import View
from fem_robust.storage.array_files import ArrayFile
from fem_robust.storage.files import read_archive, reading, write_archive
from fem_robust.storage.migrations import current_state, format_2_probe_widths
from fem_robust.storage.stored_result import document_of

# A resumed run may have other tolerances, `max_cycles` and `max_seconds`, but must have the same of these.
_FIXED_SETTINGS = ("seed", "method", "smoother", "sampling", "cycle", "adaptive")
_BOUNDS = "the lower bound", "the upper bound"
# The probes smooth each maximum over this many standard deviations, so that they do not depend on the cycle.
PROBE_WIDTH = 0.3
# Probes may differ by this fraction of their largest entry, since other machines round differently.
_PROBE_TOLERANCE = 1e-8
_REMEDY = "Restore it from a backup, or start again in another folder."


class Checkpoint:
    """A run's checkpoint file. The probes use `view.fixed_sample()`."""

    def __init__(self, path: Path, description: dict[str, str], settings: Settings, view: View) -> None:
        self._path = path
        self._view = view
        self._identity = description | {name: str(getattr(settings, name)) for name in _FIXED_SETTINGS}
        self._stored_state: State | None = None
        self._stored_probes: dict[str, Array] = {}

    def write(self, state: State, models: ModelHierarchy, result: Result, no_cycle_finished: bool) -> None:
        """Replace the file atomically. `load` gives `result` if the run is killed. Collective in a group."""
        stored = _map_vectors(state, lambda level, vector: _block(models.spaces[level].index_map, vector))
        index_map = models.spaces[-1].index_map
        bounds = {name: _block(index_map, bound) for name, bound in _bounds(models).items()}
        content = {
            "identity": self._identity,
            "probes": bounds | _probes(state, models, self._view, PROBE_WIDTH),
            "state": vars(stored)
            | {"cycles": list(map(vars, state.cycles)), "step": stored.step and vars(stored.step)},
            "fresh": no_cycle_finished,
            "result": document_of(result),
        }
        write_archive(self._path, content, models.ranks.group)

    def read(self) -> tuple[State, bool] | None:
        """On rank 0, read the file if it exists, and refuse it if its identity differs.

        Returns the state with empty vectors, which is cheap to broadcast, and whether the job that wrote it
        had finished no cycle. `restored` fills in the vectors.
        """
        if not self._path.exists():
            return None
        with reading(self._path, "checkpoint", _REMEDY):
            content = read_archive(self._path, ArrayFile.present)
            identity = dict(content["identity"])
            self._stored_probes = dict(content["probes"])
            fields = current_state(content)
            cycles = [CycleRecord(**record) for record in fields["cycles"]]
            step = None if fields["step"] is None else Step(**fields["step"])
            state = State(**fields)
            state = replace(state, cycles=cycles, step=step, smoothing=Smoothing(*state.smoothing))
        if content["format"] < 3:
            for name, text in self._view.legacy_description().items():
                if identity.get(name) == text:
                    identity[name] = self._identity[name]
        differences = [
            f"{name} was {identity.get(name, 'not set')} and is now {self._identity.get(name, 'not set')}"
            for name in sorted(identity.keys() | self._identity.keys())
            if identity.get(name) != self._identity.get(name)
        ]
        if differences:
            raise self._refusal(differences)
        self._stored_state = state
        return _map_vectors(state, lambda level, vector: np.empty(0)), bool(content.get("fresh"))

    def restored(
        self, state: State, models: ModelHierarchy, unsplit: IndexMap, split: Callable[[int, Array], Array]
    ) -> State:
        """Give the `state` from `read` this rank's part of its vectors, and compare the probes.

        With an L1 term, the optimizer splits a control into its positive and negative parts. Format 1 stored
        it unsplit, with the index map `unsplit`, so `split` is applied to it. Collective in a group.
        """
        group, index_map = models.ranks.group, models.spaces[-1].index_map
        state = self._stored_state or state
        self._stored_state = None  # Rank 0 need not keep the whole vectors.

        def local(index_map: IndexMap, stored: Array | ArrayFile) -> Array:
            file = group.on_root(lambda: stored if isinstance(stored, ArrayFile) else None)
            with reading(self._path, "checkpoint", _REMEDY):
                block = np.asarray(stored) if file is None else file.read(group)
            return take(group, block, index_map.global_indices)

        size = group.on_root(lambda: len(state.control))
        if size not in (index_map.size_global, unsplit.size_global):
            raise self._refusal([f"the control had {size} entries and now has {index_map.size_global}"])
        if size != index_map.size_global:  # The probes of an unsplit control cannot be compared.
            return _map_vectors(state, lambda level, vector: split(level, local(unsplit, vector)))
        state = _map_vectors(state, lambda level, vector: local(models.spaces[level].index_map, vector))
        bounds, probed = _bounds(models), self._stored_probes
        names = group.on_root(lambda: [name for name in _BOUNDS if name in probed])
        stored_bounds = {name: local(index_map, probed.pop(name, np.empty(0))) for name in names}
        moved = _differences(stored_bounds, bounds, group)
        # A file of format 2 does not say with which smoothing of maxima its probes were computed.
        earlier = format_2_probe_widths(state.smoothing.maxima) if models.simulator.has_maxima else []
        for width in (PROBE_WIDTH, *earlier):
            probes = _probes(state, models, self._view, width)
            differences = moved + group.on_root(functools.partial(_differences, probed, probes, SERIAL))
            if not differences:
                return state
        raise self._refusal(differences)

    def _refusal(self, differences: list[str]) -> InputError:
        return InputError(
            f"The checkpoint {self._path} belongs to a different run: {'; '.join(differences)}. "
            "Undo that change, or use another output folder."
        )


def _map_vectors(state: State, function: Callable[[int, Array], Any]) -> State:
    """The state with `function(level, vector)` in place of each of its vectors."""
    control = function(state.level, state.control)
    step = state.step and replace(state.step, start=function(state.level, state.step.start))
    secants = {
        name: Secants(level, [function(level, s) for s in steps], [function(level, y) for y in changes])
        for name, (level, steps, changes) in state.secants.items()
    }
    return replace(state, control=control, step=step, secants=secants)


def _block(index_map: IndexMap, vector: Array) -> Block | Array:
    return vector if index_map.group.size == 1 else Block(index_map.group, index_map.block(vector), -1)


def _bounds(models: ModelHierarchy) -> dict[str, Array]:
    bounds = models.spaces[-1].bounds
    return {} if bounds is None else dict(zip(_BOUNDS, (bounds.lower, bounds.upper), strict=True))


def _probes(state: State, models: ModelHierarchy, view: View, width: float) -> dict[str, Array]:
    """Numbers that change with the forms and their constants, but not with how a release samples."""
    adapter, space = models.adapter, models.spaces[-1]
    # A term may vanish at the control itself, so a small ramp is added.
    ramp = space.index_map.global_indices / max(1, space.index_map.size_global - 1)
    shifted = state.control + 1e-2 * (space.max_norm(state.control) or 1.0) * ramp
    control = models.controls(models.top, space.feasible(shifted))[0]
    probes = {}
    with contextlib.suppress(SolveError):
        probes["the penalty"] = np.array([adapter.penalty(0, control)[0]])
        models.simulator.smooth(width)
        solution = adapter.solve(0, control, view.fixed_sample())
        probes["the PDE or the cost"] = np.array(solution.costs)
        probes["the gradient"] = np.array(solution.derivatives(None)[0])
    models.simulator.smooth(models.smoothing.maxima)
    return probes


def _differences(stored: dict[str, Array], current: dict[str, Array], group: RankGroup) -> list[str]:
    return [f"{name} differs" for name in stored if not _agree(stored[name], current.get(name), group)]


def _agree(stored: Array, current: Array | None, group: RankGroup) -> bool:
    if current is None or stored.shape != current.shape:
        return False
    scale = group.max(np.abs(stored[np.isfinite(stored)]).max(initial=0))
    return group.all(np.allclose(stored, current, rtol=0, atol=_PROBE_TOLERANCE * scale, equal_nan=True))
