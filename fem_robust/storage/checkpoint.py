"""Checkpoints: a run's state, and what identifies the problem that it belongs to."""

import contextlib
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem_robust.adapter import Array
from fem_robust.errors import InputError, SolveError
from fem_robust.estimation.model_hierarchy import ModelHierarchy, Smoothing
from fem_robust.optimization.settings import Settings
from fem_robust.optimization.state import CycleRecord, State, Step
from fem_robust.storage.files import FORMAT, read_archive, reading, require_format, write_archive
from fem_robust.storage.migrations import current_state
from fem_robust.storage.result import Result, document_of
from fem_robust.view import View

_FIXED_SETTINGS = ("seed", "method", "smoother", "sampling", "cycle", "adaptive")


class Stored(NamedTuple):
    """What a checkpoint holds: the state, and the probes to `verify` it with.

    Attributes:
        fresh: Whether the job that wrote it had not yet finished a cycle.
    """

    state: State
    probes: dict[str, Array]
    fresh: bool


class Checkpoint:
    """The checkpoint file of a run. Only one rank uses it.

    Args:
        path: The file.
        description: The problem and its parameters in words.
        settings: Those of the run. The tolerance and the limits may change between its parts.
        view: That of the problem.
    """

    def __init__(self, path: Path, description: dict[str, str], settings: Settings, view: View) -> None:
        self.path, self._view = path, view
        self._identity = description | {name: str(getattr(settings, name)) for name in _FIXED_SETTINGS}

    def write(self, state: State, models: ModelHierarchy, result: Result, fresh: bool) -> None:
        """Replace the file, atomically. `result` is what can be loaded if the run is killed."""
        content = {
            "identity": self._identity,
            "probes": _probes(state, models, self._view),
            "state": asdict(state),
            "fresh": fresh,
            "result": document_of(result),
        }
        write_archive(self.path, {"format": FORMAT, **content})

    def read(self) -> Stored | None:
        """What the file holds, if it exists. It is refused unless the descriptions agree."""
        if not self.path.exists():
            return None
        with reading(self.path, "checkpoint", "Restore it from a backup, or start again in another folder."):
            content = read_archive(self.path)
            require_format(self.path, content["format"])
            stored, probes = dict(content["identity"]), dict(content["probes"])
            fields = current_state(content)
            cycles = [CycleRecord(**record) for record in fields["cycles"]]
            step = None if fields["step"] is None else Step(**fields["step"])
            state = State(**fields)
            state = replace(state, cycles=cycles, step=step, smoothing=Smoothing(*state.smoothing))
        self._refuse(
            [
                f"{name} was {stored.get(name, 'not set')} and is now {self._identity.get(name, 'not set')}"
                for name in sorted(stored.keys() | self._identity.keys())
                if stored.get(name) != self._identity.get(name)
            ]
        )
        return Stored(state, probes, bool(content.get("fresh")))

    def verify(self, stored: Stored, models: ModelHierarchy) -> None:
        """Refuse a problem that has the same description but gives other numbers."""
        state, probes, _ = stored
        size = models.spaces[-1].size
        if len(state.control) != size:
            self._refuse([f"the control had {len(state.control)} entries and now has {size}"])
        current = _probes(state, models, self._view)
        self._refuse([f"{name} differs" for name in probes if not _agree(probes[name], current.get(name))])

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise InputError(
                f"The checkpoint {self.path} belongs to a different run: {'; '.join(differences)}. "
                "Undo that change, or use another output folder."
            )


def _probes(state: State, models: ModelHierarchy, view: View) -> dict[str, Array]:
    """Numbers that change with the forms and their constants, but not with how a release samples."""
    adapter, hull = models.adapter, models.spaces[-1].hull
    # Away from the control itself, at which a term may vanish.
    shifted = state.control + 1e-2 * (np.abs(state.control).max() or 1.0) * np.linspace(
        0, 1, len(state.control)
    )
    control = models.controls(models.top, shifted if hull is None else hull.project(shifted))[0]
    probes = {"the penalty": np.array([adapter.penalty(0, control)[0]])}
    if hull is not None:
        probes |= {"the lower bound": hull.lower, "the upper bound": hull.upper}
    with contextlib.suppress(SolveError):
        solution = adapter.solve(0, control, view.fixed_sample())
        probes["the PDE or the cost"] = np.array(solution.costs)
        probes["the gradient"] = np.array(solution.derivatives(None)[0])
    return probes


def _agree(stored: Array, current: Array | None) -> bool:
    if current is None or stored.shape != current.shape:
        return False
    scale = np.abs(stored[np.isfinite(stored)]).max(initial=0)
    return bool(np.allclose(stored, current, rtol=0, atol=1e-8 * scale, equal_nan=True))
