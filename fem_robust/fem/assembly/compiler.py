"""What varies in the forms of a level, and their compilation on each mesh that they are integrated over."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh
from ufl.core.expr import Expr

from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.jit import compile_form
from fem_robust.fem.modeling.level_setup import BoundaryMesh, LevelSetup
from fem_robust.parallel.rank_group import RankGroup


@dataclass(frozen=True)
class CompiledPart:
    """The integrals of a form that run over one mesh."""

    form: ufl.Form
    compiled: fem.Form
    mesh: Mesh


@dataclass(frozen=True)
class FormCompiler:
    """Compiles the forms of one level, and holds what their assemblers share.

    Attributes:
        variables: The functions whose values change between calls.
        time: The constant that holds the time, if the model has an evolution.
        tuned: Whether to use batched kernels, reused matrices and iterative solvers. It is false only for
            the comparison with plain DOLFINx in `binding/comparison.py`.
        controls: The variables that are controls, and so the same for all realizations.
        steps: The number of time steps.
        expensive_degrees: Maps each costly quadrature degree of UFL's to the degree that a note suggests.
        lowest_degrees: For each form without functions or time, by its signature and constants, a function
            that gives the lowest quadrature degree that `AdaptiveAssembler` finds accurate enough.
        coarser_degrees: The `lowest_degrees` of the level that this one refines.
        matrices: The A_i of each vector F(w) = c + sum_i A_i w_i so far. Later forms reuse multiples of them.
    """

    setup: LevelSetup
    variables: list[fem.Function]
    time: fem.Constant | None
    tuned: bool = True
    controls: Sequence[fem.Function] = ()
    steps: int = 0
    expensive_degrees: dict[int, int] = field(default_factory=dict)
    lowest_degrees: dict[Hashable, Callable[[], int]] = field(default_factory=dict)
    coarser_degrees: Mapping[Hashable, Callable[[], int]] = field(default_factory=dict)
    matrices: list[sp.csr_array] = field(default_factory=list)

    @property
    def group(self) -> RankGroup:
        """The ranks over which the level is distributed. Each assembles over the cells that it owns."""
        return self.setup.level_mesh.group

    def now(self) -> tuple[float, ...]:
        """The present time of each of the `timed` coefficients."""
        if self.time is None:
            return ()
        return float(self.time.value), *(item.record.now for item in self.setup.records)

    def set_time(self, time: float, *of_records: float) -> None:
        """Set the time, and read the records at that time, or each at its own."""
        if self.time is not None:
            self.time.value = time
            for item, moment in zip(self.setup.records, of_records or itertools.repeat(time), strict=False):
                if item.record.now != moment:
                    item.go_to(moment)

    @contextlib.contextmanager
    def keeping_time(self) -> Iterator[None]:
        """Undo any `set_time` at the end of the context."""
        before = self.now()
        try:
            yield
        finally:
            if before:
                self.set_time(*before)

    @cached_property
    def timed(self) -> set[fem.Function | fem.Constant]:
        """The time, and the records that follow it."""
        return set() if self.time is None else {self.time, *self.setup.records}

    def variables_in(self, form: ufl.Form) -> list[fem.Function]:
        return [function for function in form.coefficients() if function in self.variables]

    def depends_on_time(self, form: ufl.Form | Expr) -> bool:
        return not self.timed.isdisjoint(symbolic.terminals(form))

    def affine(self, form: ufl.Form) -> bool:
        """Whether a form is affine in all variables together, and does not depend on the time."""
        return not self.depends_on_time(form) and symbolic.degree(form, self.variables) <= 1

    def compile(self, form: ufl.Form) -> list[CompiledPart]:
        """The part of a form on each mesh that it is integrated over.

        FFCx 0.11 takes a value at the point of a one-point rule for constant, and reuses it for the other
        rules of the same kernel. So an integral that would share a kernel in that way is compiled apart.
        """
        kernels = {_kernel(i) for i in form.integrals() if not _has_one_point(i)}
        parts = []
        for mesh, apart in itertools.product(self.setup.meshes, (False, True)):
            integrals = [
                i
                for i in form.integrals()
                if i.ufl_domain() == mesh.ufl_domain()
                and apart == (_has_one_point(i) and _kernel(i) in kernels)
            ]
            if not integrals:
                continue
            part = form if len(integrals) == len(form.integrals()) else ufl.Form(integrals)
            maps = self._entity_maps(part) if mesh is self.setup.mesh else []
            parts.append(CompiledPart(part, compile_form(part, maps), mesh))
        return parts

    def _entity_maps(self, form: ufl.Form) -> list[EntityMap]:
        """DOLFINx's maps between the level's mesh and those of the boundary spaces in a form."""
        maps = []
        for boundary in self.setup.boundaries:
            domain = boundary.mesh.ufl_domain()
            integrals = [i for i in form.integrals() if domain in ufl.domain.extract_domains(i.integrand())]
            # DOLFINx would read past the end of the map.
            if not all(self._covers(boundary, integral) for integral in integrals):
                raise InputError(
                    "A function of a boundary_space is integrated beyond its region. "
                    "Use level.ds(region) with the region of that space."
                )
            if integrals:
                maps.append(boundary.entity_map)
        return maps

    def _covers(self, boundary: BoundaryMesh, integral: ufl.Integral) -> bool:
        if integral.integral_type() != "exterior_facet":
            return False
        return bool((boundary.cells[self.setup.measures.facets_of(integral)] >= 0).all())


def _kernel(integral: ufl.Integral) -> Hashable:
    return integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()


def _has_one_point(integral: ufl.Integral) -> bool:
    return bool(integral.metadata().get("quadrature_degree", 2) <= 1)
