"""The integrals of a compiled form, run for a whole batch by the C loop in `batch_loop.c`.

DOLFINx assembles one realization per call, and on a coarse mesh the call costs more than the work.
A *kernel* is FFCx's C function that computes the element tensor of one *entity*, a cell or a facet. It reads
the local dofs of all the form's coefficients from one array, whose positions are called *slots*.
"""

from __future__ import annotations

import functools
import importlib.util
import math
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from fem_robust.arrays import Array, Indices
from fem_robust.fem import internals
from fem_robust.fem.assembly.compiler import CompiledPart
from fem_robust.fem.assembly.dofmaps import Mask, unrolled
from fem_robust.fem.assembly.jit import cache_folder
from fem_robust.fem.assembly.orientation import SpaceOnCells, Transformations
from fem_robust.fem.modeling.domains import KINDS
from fem_robust.fem.modeling.level_setup import LevelSetup

if TYPE_CHECKING:
    from cffi import FFI

_ZERO = np.zeros(1)


@functools.cache
def _c_module() -> ModuleType:
    name = "fem_robust_batch_loop"
    source = Path(__file__).with_name("batch_loop.c").read_text()
    with cache_folder(source) as folder:
        if not any(folder.glob("*.so")):
            import cffi

            builder = cffi.FFI()
            builder.cdef(source.split("/* interface */")[1])
            builder.set_source(name, source, extra_compile_args=["-O2", "-g0"])
            builder.compile(tmpdir=str(folder))
        spec = importlib.util.spec_from_file_location(name, next(folder.glob("*.so")))
        assert spec is not None
        assert spec.loader is not None
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    return module


class Kernel:
    """The kernel of one integral, with the `count` entities that it runs over.

    Attributes:
        functions: The coefficients of the form.
        sources: For each slot, the index of its function, counted from 1; 0 if the kernel does not read it.
        gather: For each entity and each slot, the dof of that function.
        dofs: For each argument of the form, the dofs of each entity.
        size: The number of entries of an element tensor.
        scatter: For each entry of each element tensor, its index in the result, or -1 to drop it.
    """

    def __init__(
        self, integral: FFI.CData, part: CompiledPart, kind: str, entities: Indices, setup: LevelSetup
    ) -> None:
        self._integral, self._part, self._setup = integral, part, setup
        self.functions = part.form.coefficients()
        self.count = entities.size // KINDS[kind].row_length
        topology, geometry = part.mesh.topology, part.mesh.geometry
        if kind == "cell":
            self._cells, self._facets = entities.reshape(-1, 1), np.zeros((self.count, 1), np.int32)
        else:
            pairs = entities.reshape(self.count, -1, 2)
            self._cells, self._facets = pairs[:, :, 0], pairs[:, :, 1].copy()
        self._permutations = np.zeros(self._facets.shape, np.uint8)
        if kind.endswith("facet") and integral.needs_facet_permutations:
            topology.create_entity_permutations()
            by_cell = topology.get_facet_permutations().reshape(len(geometry.dofmaps[0]), -1)
            self._permutations = by_cell[self._cells, self._facets]
        self._x = geometry.x
        self._geometry = np.take(geometry.dofmaps[0], self._cells, axis=0).reshape(self.count, -1)
        arguments = [self._on_cells(argument.ufl_function_space()) for argument in part.form.arguments()]
        self.dofs = [self._dofs(*argument) for argument in arguments]
        self.size = math.prod(dofs.shape[1] for dofs in self.dofs)
        # For a matrix, `Assembler.select` replaces this.
        self.scatter = self.dofs[0] if self.dofs else np.zeros(self.count, np.int32)
        coefficients, self.gather, self.sources = self._slots()
        self._transformations = Transformations.of(coefficients, arguments)
        self._constants: Array | None = None

    def _on_cells(self, space: fem.FunctionSpace) -> SpaceOnCells:
        """A space and its cells at each entity. The cells of a boundary space are the facets themselves."""
        if space.mesh is self._part.mesh:
            return space, self._cells
        boundary = next(boundary for boundary in self._setup.boundaries if boundary.mesh is space.mesh)
        return space, boundary.cells[self._setup.level_mesh.facets(self._cells, self._facets)]

    def _dofs(self, space: fem.FunctionSpace, cells: Indices) -> Indices:
        return np.take(unrolled(space), cells, axis=0).reshape(self.count, -1)

    def _slots(self) -> tuple[list[SpaceOnCells], Indices, Indices]:
        """The spaces of the coefficients in the kernel's order, `gather` and `sources`."""
        ufcx = self._part.compiled.ufcx_form
        spaces, dofs, sources = [], [np.empty((self.count, 0), np.int32)], []
        for index in range(ufcx.num_coefficients):
            position = ufcx.original_coefficient_positions[index]
            space = self.functions[position].function_space
            used = self._integral.enabled_coefficients[index]
            spaces.append(self._on_cells(space) if used else (space, np.zeros_like(self._cells)))
            width = self._cells.shape[1] * space.element.space_dimension
            dofs.append(self._dofs(*spaces[-1]) if used else np.zeros((self.count, width), np.int32))
            sources += [position + 1 if used else 0] * dofs[-1].shape[1]
        return spaces, np.ascontiguousarray(np.hstack(dofs)), np.array(sources, np.int64)

    def freeze_constants(self) -> None:
        """Read the form's constants now, and not again at each call."""
        if self._constants is None:
            self._constants = fem.pack_constants(self._part.compiled)

    def add(self, arrays: list[Array], out: Array) -> None:
        """Assemble into each row of `out`. The array of each of `functions` has as many rows, or one."""
        self._run(self._default_struct, arrays, self.scatter, out)

    def element_tensors(self, held: Mask, values: Array) -> Array:
        """The tensors (entities, `size`) if each `held` slot has its entry of `values` on all entities."""
        arrays = [*(function.x.array for function in self.functions), *values[:, None]]
        sources = np.where(held, 1 + len(self.functions) + np.arange(len(held)), self.sources)
        out = np.zeros((1, self.count * self.size))
        self._run(self._struct(sources), arrays, None, out)
        return out.reshape(self.count, self.size)

    @functools.cached_property
    def _default_struct(self) -> FFI.CData:
        return self._struct(self.sources)

    def _struct(self, sources: Indices) -> FFI.CData:
        """The C loop's `integral_t`, with these `sources` of the slots. The arrays must outlive its use."""
        ffi = _c_module().ffi
        kernel = ffi.cast("void *", self._integral.tabulate_tensor_float64)
        sizes = self.count, len(sources), self._geometry.shape[1], self._facets.shape[1], self.size
        arrays = sources, self.gather, self._x, self._geometry, self._facets, self._permutations
        types = "int64_t", "int32_t", "double", "int32_t", "int32_t", "uint8_t"
        pointers = [ffi.from_buffer(f"{kind}[]", array) for kind, array in zip(types, arrays, strict=True)]
        if (changes := self._transformations) is not None:
            pointers.append(ffi.from_buffer("int32_t[]", changes.orientations))
            pointers += [_transformation_struct(changes.of_slots), _transformation_struct(changes.of_tensor)]
        return ffi.new("integral_t *", (kernel, *sizes, *pointers))

    def _run(self, struct: FFI.CData, arrays: list[Array], scatter: Indices | None, out: Array) -> None:
        module = _c_module()
        view = module.ffi.from_buffer
        constants = fem.pack_constants(self._part.compiled) if self._constants is None else self._constants
        sources = []
        for array in map(np.ascontiguousarray, (_ZERO, *arrays)):
            # With strides of 0, a single row serves every sample, and a single number every dof.
            length = array.shape[-1]
            sources.append((view("double[]", array), length if array.size > length else 0, length > 1))
        targets = module.ffi.NULL if scatter is None else view("int32_t[]", scatter)
        buffers = view("double[]", constants), targets, view("double[]", out)
        if module.lib.batch_loop(struct, sources, *buffers, *out.shape):
            raise MemoryError("No memory is left for an element tensor.")


def _transformation_struct(matrix: sp.csr_array | None) -> tuple[FFI.CData, ...]:
    if matrix is None:
        return ()
    view = _c_module().ffi.from_buffer
    return view("int32_t[]", matrix.indptr), view("int32_t[]", matrix.indices), view("double[]", matrix.data)


def kernels_of(part: CompiledPart, setup: LevelSetup) -> Iterator[Kernel]:
    """The kernels of a compiled form that have entities on this rank."""
    ufcx = part.compiled.ufcx_form
    for kind in fem.IntegralType:
        first, last = (ufcx.form_integral_offsets[kind.value + step] for step in (0, 1))
        for index in range(last - first):
            subdomain_id = ufcx.form_integral_ids[first + index]
            if subdomain_id < 0:
                entities = internals.integration_entities(part.compiled, kind, index)
            else:
                entities = part.form.subdomain_data()[part.mesh.ufl_domain()][kind.name][0].get(subdomain_id)
            if len(entities):
                yield Kernel(ufcx.form_integrals[first + index], part, kind.name, entities, setup)
