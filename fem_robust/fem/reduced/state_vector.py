"""The states of a level as the estimators see them: one flat vector, with the main state first."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from fem_robust.arrays import Array, Indices
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.dofmaps import Mask, space_size
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.interpolants import Interpolant
from fem_robust.fem.reduced.formulation import Formulation
from fem_robust.fem.spaces import transfer
from fem_robust.fem.spaces.embedding import Embedding
from fem_robust.fem.spaces.numbering import index_map_of_space
from fem_robust.fem.spaces.products import block_diagonal, mass_matrix
from fem_robust.parallel.index_map import joined

# What DOLFINx calls a function that the user has not named.
_UNNAMED = "f"


class StateVector:
    """Packs the states of a model and its stages. One that is not nodal is embedded in a nodal space.

    Attributes:
        functions: The states by name. The main state has the empty name.
        interpolations: For each state, the prolongation of its part from the coarser level, if there is one.
    """

    def __init__(self, formulation: Formulation, compiler: FormCompiler, coarser: StateVector | None) -> None:
        self._compiler, model = compiler, formulation.model
        pushed = formulation.pushed_forward.items()
        self._pushed = {
            state: Interpolant(forms, formulation.controlled, compiler) for state, forms in pushed
        }
        self.functions = {"": model.state}
        for index, stage in enumerate(model.stages):
            name = stage.state.name
            while name == _UNNAMED or name in self.functions:
                name = f"stage_{index}" if name in (_UNNAMED, "") else f"{name}_{index}"
            self.functions[name] = stage.state
        self._embeddings = {name: Embedding(state.function_space) for name, state in self.functions.items()}
        self._ends = np.cumsum([space_size(self.space(name)) for name in self.functions])
        self.size = int(self._ends[-1])
        self.index_map = joined([index_map_of_space(self.space(name)) for name in self.functions])
        self.interpolations: dict[fem.Function, sp.csr_array] = {}
        if coarser is not None:
            vertices = compiler.setup.level_mesh.interpolation
            for old, (name, state) in zip(coarser.functions, self.functions.items(), strict=True):
                spaces = coarser.space(old), self.space(name)
                self.interpolations[state] = transfer.prolongation(*spaces, vertices, "state")

    def space(self, name: str) -> fem.FunctionSpace:
        return self._embeddings[name].space

    def multigrid_interpolation(self, state: fem.Function) -> sp.csr_array | None:
        """The prolongation of a state's dofs; `None` on level 0, or if its element is not nodal."""
        nodal = any(self.space(name) is state.function_space for name in self.functions)
        return self.interpolations.get(state) if nodal else None

    def determined_by(self, dofs: Indices) -> Mask:
        """The entries of the main state's part that depend on no other degrees of freedom than `dofs`."""
        generic = np.random.default_rng(0).uniform(1, 2, space_size(self.functions[""].function_space))
        generic[dofs] = 0
        return self._embeddings[""].apply(generic) == 0

    def split(self, vectors: Array) -> dict[str, Array]:
        """The parts of a vector, or of each row, by name."""
        return dict(zip(self.functions, np.split(vectors, self._ends[:-1], axis=-1), strict=True))

    def pack(self, values: Values, count: int) -> Array:
        """The vector of each realization."""
        parts = [
            self._pushed[state](values)
            if state in self._pushed
            else self._embeddings[name].apply(values[state])
            for name, state in self.functions.items()
        ]
        rows = [np.broadcast_to(part, (count, part.shape[-1])) for part in parts]
        return rows[0] if len(rows) == 1 else np.hstack(rows)

    def partials(self, values: Values, sources: Array) -> Partials:
        """The derivatives of `sources[i] @ pack(values)[i]` by the states, for each realization i."""
        partials = Partials()
        for name, rows in self.split(sources).items():
            if not self.index_map.group.any(rows.any()):
                continue
            if (state := self.functions[name]) in self._pushed:
                partials.add(self._pushed[state].pull_back(values, rows))
            else:
                partials.add({state: self._embeddings[name].transposed(rows)})
        return partials

    @cached_property
    def prolongation(self) -> sp.csr_array | None:
        """The prolongation of the whole vector; `None` on the coarsest level."""
        return block_diagonal(list(self.interpolations.values())) if self.interpolations else None

    @cached_property
    def mass(self) -> sp.csr_array:
        """The mass matrix of the main state, padded with zeros for the stages."""
        mass = mass_matrix(self.space(""), self._compiler).copy()
        mass.resize((self.size, self.size))
        return mass
