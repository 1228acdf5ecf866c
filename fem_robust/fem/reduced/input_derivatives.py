"""The derivatives of a cost, a constraint or an output by the normal numbers of a realization."""

from __future__ import annotations

import functools

import numpy as np

from fem_robust.arrays import Array
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.quantities import ScalarForms
from fem_robust.fem.reduced.formulation import Formulation
from fem_robust.fem.reduced.simulation import CompiledScalar, Simulation
from fem_robust.fields.inputs import RandomInputs


class InputDerivatives:
    """`Adapter.input_derivatives` on one level, from a `simulation` that has a twin."""

    def __init__(self, formulation: Formulation, simulation: Simulation) -> None:
        self._formulation, self._simulation = formulation, simulation
        self._compiled = functools.cache(self._compile)

    def __call__(
        self, inputs: RandomInputs, control: Array, normals: Array, name: str | None
    ) -> tuple[Array, Array]:
        setup, count = self._formulation.setup, len(normals)
        realized = inputs.realize(setup.index, normals)[0]
        scalar, used = self._compiled(name)
        batch = self._simulation.batch(realized, count, median=False)
        values, partials = self._simulation.input_partials(scalar, control, batch)
        by_name = {
            key: np.broadcast_to(partials[function], realized[key].shape)
            for key, function in setup.inputs.items()
            if function in partials
        }
        derivatives = np.nan_to_num(
            inputs.pull_back(setup.index, normals, realized, by_name), posinf=0, neginf=0
        )
        group = setup.level_mesh.group
        if group.size > 1:
            shared = inputs.local_normals(setup.index).shared(group)
            derivatives[:, shared] = group.sum(np.ascontiguousarray(derivatives[:, shared]))
        # A number without a slope may act by jumps, as one with a discrete law or in a condition does.
        for key, columns in inputs.columns(setup.index).items():
            if key in used and len(columns) == 1:
                derivatives[derivatives[:, columns[0]] == 0, columns[0]] = np.nan
        return values, derivatives

    def _compile(self, name: str | None) -> tuple[CompiledScalar, set[str]]:
        """The scalar, and the names of the inputs that are numbers and may affect it."""
        formulation, simulation = self._formulation, self._simulation
        if name is None:
            scalar, forms = simulation.cost, [*formulation.cost.forms, *formulation.running_cost.forms]
        else:
            given = formulation.constraints.get(name) or formulation.outputs[name]
            assert isinstance(given, ScalarForms)
            known, forms = simulation.constraints.get(name), given.forms
            scalar = known or CompiledScalar(given, formulation.random, simulation.compiler)
        terminals = symbolic.terminals(*forms).union(*map(formulation.dependencies, formulation.stages))
        inputs = formulation.setup.inputs.items()
        return scalar, {key for key, f in inputs if f in terminals and f.ufl_element().is_real}
