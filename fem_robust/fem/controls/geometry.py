"""The inner product of one control and its prolongation between levels, in space and in time."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import ufl

from fem_robust.arrays import Array
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.dofmaps import Mask
from fem_robust.fem.controls.vector import Control, time_transfer
from fem_robust.fem.spaces.products import ControlProduct


class ControlGeometry:
    """The inner product of a control: Euclidean for a constant, and the L2 `ControlProduct` for a function.

    For a schedule it is the sum of those over the pieces, times the duration of a piece. The product is taken
    where the control acts: on the domains of the `integrals`, and at the dofs that Dirichlet values `read`.
    `read` is `None` if the initial value depends on the control, which then acts everywhere.

    Attributes:
        mass: The Gram matrix of the product.
        to_l2_gradient: Each entry's factor from a gradient in this product to one in L2 of the whole mesh.
    """

    def __init__(
        self, control: Control, compiler: FormCompiler, integrals: list[ufl.Integral], read: Mask | None
    ) -> None:
        self.control = control
        self._product = None
        self.mass = sp.diags_array(control.index_map.ghosts_zeroed(np.ones(control.size)), format="csr")
        factors = np.ones(control.size)
        if not control.constant:
            self._product = ControlProduct(control.function, compiler, integrals, read)
            self.mass = self._product.mass
            factors *= self._product.to_l2_gradient if control.shown is control else 1
        self.to_l2_gradient: Array = np.tile(factors, control.pieces)
        if control.duration is not None:
            lengths = sp.eye_array(control.pieces) * (control.duration / control.pieces)
            self.mass = sp.kron(lengths, self.mass, format="csr")

    def prolongation(
        self, interpolation: sp.csr_array, coarser: ControlGeometry, idle: Mask, averaging: bool
    ) -> sp.csr_array:
        """The Kronecker product of `time_transfer` and `ControlProduct.prolongation`."""
        matrix = interpolation
        if self._product is not None and coarser._product is not None:
            matrix = self._product.prolongation(interpolation, coarser._product, idle, averaging)
        if not self.control.scheduled:
            return matrix
        return sp.kron(time_transfer(coarser.control.pieces, self.control.pieces), matrix, format="csr")
