"""The outputs, the cost and the constraints of a batch, recorded while it is solved forwards in time."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from fem_robust.arrays import Array
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.interpolants import Interpolant, InterpolantForms
from fem_robust.fem.modeling.error_context import error_prefix
from fem_robust.fem.reduced.formulation import Formulation
from fem_robust.fem.reduced.simulation import CompiledScalar, Simulation
from fem_robust.fem.reduced.state_vector import StateVector
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.protocol.readout import COST, DEFORMATION, STATE


class Recorder:
    """Solves one level for its quantities, and keeps no trajectory. Making it compiles the outputs."""

    def __init__(self, formulation: Formulation, simulation: Simulation, states: StateVector) -> None:
        self._simulation, self._states, self._outputs = simulation, states, formulation.outputs
        self._displacement = formulation.displacement
        self._numbers = simulation.constraints | {COST: simulation.cost}
        self._fields: dict[str, Interpolant] = {}
        for name, forms in formulation.outputs.items():
            with error_prefix(f"The output {name!r}"):
                if isinstance(forms, InterpolantForms):
                    self._fields[name] = Interpolant(forms, [], simulation.compiler)
                else:
                    self._numbers[name] = CompiledScalar(forms, [], simulation.compiler)

    def record(
        self, control: Array, batch: Realizations, names: Collection[str], *, all_states: bool = False
    ) -> dict[str, Array]:
        """A row for each realization: of an output at all times, and of anything else at the final time.

        With `all_states`, `STATE` is recorded at all times too.
        """
        simulation, last = self._simulation, self._simulation.timeline.steps
        histories = {*self._outputs, *[STATE] * all_states}
        columns: dict[str, list[Array]] = {name: [] for name in names}
        peaks: Values = {}
        running: Array | float = 0.0
        with simulation.evaluating():
            for step, values in simulation.forwards(control, batch):
                if COST in names and simulation.stepper is not None:
                    running = running + simulation.stepper.running_cost(control, step, values)
                for name in names:
                    is_recorded = name in histories or step == last
                    if name in self._numbers and name != STATE:
                        _update_peaks(self._numbers[name], step, values, peaks)
                    if is_recorded:
                        rows = self._rows(name, values | peaks, batch.count)
                        columns[name].append(np.broadcast_to(rows, (batch.count, rows.shape[1])))
        rows_by_name = {name: np.hstack(parts) for name, parts in columns.items()}
        if COST in names:
            rows_by_name[COST] += np.reshape(running, (-1, 1))
        return rows_by_name

    def _rows(self, name: str, values: Values, count: int) -> Array:
        if name == STATE:
            return self._states.pack(values, count)
        if name == DEFORMATION:
            return np.atleast_2d(values[self._displacement])
        if name not in self._fields:
            return self._numbers[name].quantity(values)[:, None]
        return self._fields[name](values)


def _update_peaks(scalar: CompiledScalar, step: int, values: Values, peaks: Values) -> None:
    """Set each maximum to the largest value so far; before its first step, to that of the present one."""
    for key, maximum in scalar.maxima.items():
        if step < maximum.steps.stop:
            peak = maximum.group.max(maximum.at_nodes(values).max(axis=1, keepdims=True, initial=-np.inf))
            peaks[key] = np.maximum(peaks[key], peak) if step > maximum.steps.start else peak
