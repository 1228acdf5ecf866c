"""A user's model on one level, checked, compiled and ready to solve batches."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from fem_robust.adapter import Array, Indices, Solution
from fem_robust.errors import InputError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.dofmaps import Mask, unrolled
from fem_robust.fem.assembly.functionals import Functional
from fem_robust.fem.assembly.snapshot import DataSnapshot
from fem_robust.fem.control_usage import ControlUsage
from fem_robust.fem.controls.curvature import Curvature
from fem_robust.fem.modeling.level_setup import LevelSetup
from fem_robust.fem.modeling.model import Model, given_values, states_of, time_of
from fem_robust.fem.solvers.equation import Equation
from fem_robust.fem.solvers.jacobian import CoarserLevel
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fem.solvers.selection import MULTIGRID_SIZE
from fem_robust.fem.solvers.steady import SteadySolver
from fem_robust.fem.solvers.time_stepping import TimeStepper
from fem_robust.fem.spaces import transfer
from fem_robust.fem.spaces.nodal_values import NodalValues
from fem_robust.fem.spaces.products import ControlProduct, mass_matrix
from fem_robust.fem.validation import check_model, check_refinement

# A batch of about this many unknowns spreads Python's overhead and still fits in the cache.
_BATCH_UNKNOWNS = 20_000


class Discretization:
    """The solvers and the matrices of one level.

    Args:
        setup: The level, after the model function has seen it.
        model: What that function returned.
        medians: The median of each random input, by name.
        start: The control to start from.
        coarser: The next coarser discretization.
        tuned: If false, DOLFINx assembles every form.

    Attributes:
        data: Tells whether the user has changed what was worked into the matrices.
        quadratic: Whether the state is affine in the control, and the costs are quadratic in both.
        product: The inner product of the controls.
        state_prolongation: From the coarser level; `None` on the coarsest.
        control_prolongation: Likewise.
    """

    def __init__(
        self,
        setup: LevelSetup,
        model: Model,
        medians: dict[str, Array],
        start: Array,
        coarser: Discretization | None,
        tuned: bool,
    ) -> None:
        check_model(model, setup)
        if coarser is not None:
            check_refinement(coarser.model, model)
        self.model: Model = model
        self.setup, self.start, self.medians = setup, start, medians
        self._guess = model.state.x.array.copy()
        adjoint = fem.Function(model.state.function_space)
        variables = [*states_of(model), model.control, adjoint, *setup.inputs.values()]
        self._compiler = FormCompiler(setup, variables, time_of(model), tuned)
        forms = symbolic.PreparedForms.of(model, setup)
        self.data = DataSnapshot([*forms, *given_values(model)], self._compiler)

        self.state_prolongation: sp.csr_array | None = None
        below = None
        if coarser is not None:
            self.state_prolongation = self._interpolation(coarser.model.state, model.state, "state")
            below = CoarserLevel(coarser.equation.jacobian, self.state_prolongation)
        typical = self._typical_values()
        self.equation: Equation = Equation(model, forms.residual, adjoint, self._compiler, typical, below)
        self._solver = self._state_solver(forms)
        self._penalty = Functional(forms.penalty, [model.control], self._compiler)
        self._require_control()
        if coarser is None and self.equation.linear:
            self.equation.jacobian.require_regular(typical)

        given = [*self.equation.conditions.parts]
        if isinstance(self._solver, TimeStepper):
            given.append(self._solver.initial)
        self.quadratic = self._is_quadratic(forms, given)
        self._usage = ControlUsage(
            model.control, typical, given, self.equation.jacobian.free, len(self._guess)
        )
        self.product: ControlProduct = self._control_product(forms)
        self.control_prolongation = None if coarser is None else self._control_prolongation(coarser)

    def batch(self, inputs: dict[str, Array], count: int, median: bool) -> Realizations:
        """Wrap the values of the random inputs."""
        values = {self.setup.inputs[name]: array for name, array in inputs.items()}
        return Realizations(values, count, median, self.equation.jacobian.pool)

    def solve(self, control: Array, batch: Realizations) -> Solution:
        """The costs of a batch, with the function that solves its adjoints."""
        return self._solver.solve(batch, {**batch.values, self.model.control: control})

    def penalty(self, control: Array) -> tuple[float, Array]:
        """The penalty and its partial derivatives."""
        values = {self.model.control: control}
        derivative = np.zeros((1, len(control))) + self._penalty.derivative(self.model.control, values)
        return float(self._penalty(values)[0]), derivative[0]

    def penalty_hessian(self, control: Array) -> sp.csr_array | None:
        """See `Adapter`."""
        return None if self._curvature is None else self._curvature({self.model.control: control})

    @cached_property
    def _curvature(self) -> Curvature | None:
        return Curvature.of(self._penalty.form, self.model.control, self._compiler)

    @cached_property
    def blocks(self) -> dict[str, Indices]:
        """The entries of the control, or of each part of a mixed one."""
        space = self.model.control.function_space
        if not space.ufl_element().is_mixed:
            return {"control": np.arange(len(self.start))}
        return {f"control_{i}": np.unique(unrolled(space.sub(i))) for i in range(space.num_sub_spaces)}

    def idle_entries(self) -> Mask:
        """The entries of a Dirichlet control that have no effect. This may take a solve."""

        def solve(control: Array) -> Solution:
            return self.solve(control, self.batch(self.medians, 1, median=False))

        return self._usage.idle(solve, self._penalty.form)

    @cached_property
    def state_mass(self) -> sp.csr_array:
        """The mass matrix of the state."""
        return mass_matrix(self.model.state.function_space, self._compiler)

    @property
    def work(self) -> float:
        """A model of one sample's cost: a factorization's fill grows until multigrid takes over."""
        size, dimension = len(self._guess), self.setup.level_mesh.dimension
        factored = min(size, MULTIGRID_SIZE[dimension]) if self.equation.jacobian.multigrid else size
        steps = 1 if self.model.evolution is None else self.model.evolution.steps
        return size * factored ** (0.0, 0.3, 0.7)[dimension - 1] * steps

    @property
    def batch_size(self) -> int:
        """The most realizations to solve at once."""
        if self.equation.jacobian.multigrid:
            return 1
        return max(1, min(512, _BATCH_UNKNOWNS // len(self._guess)))

    def _typical_values(self) -> Values:
        """The variables at the start, with median inputs."""
        states = dict.fromkeys(states_of(self.model), self._guess)
        inputs = {self.setup.inputs[name]: values[0] for name, values in self.medians.items()}
        return {self.model.control: self.start, **states, **inputs}

    def _state_solver(self, forms: symbolic.PreparedForms) -> SteadySolver | TimeStepper:
        model = self.model
        cost = Functional(forms.cost, [*states_of(model), model.control], self._compiler)
        if model.evolution is None:
            return SteadySolver(model, self.equation, cost, self._guess)
        return TimeStepper(model, self.equation, cost, forms.running_cost, self._compiler)

    @property
    def _steered(self) -> bool:
        """Whether an initial value depends on the control."""
        return isinstance(self._solver, TimeStepper) and self._solver.steered

    def _require_control(self) -> None:
        if not (self.equation.controlled or self._steered):
            raise InputError(
                "The control does not appear in the model: it must enter the residual, a Dirichlet value "
                "or the initial value."
            )

    def _is_quadratic(self, forms: symbolic.PreparedForms, given: list[NodalValues]) -> bool:
        unknowns = [*states_of(self.model), self.model.control]
        if symbolic.degree(forms.residual, unknowns) > 1 or any(part.control_degree > 1 for part in given):
            return False
        return all(
            symbolic.degree(form, unknowns) <= 2 for form in (forms.cost, forms.penalty, forms.running_cost)
        )

    def _control_product(self, forms: symbolic.PreparedForms) -> ControlProduct:
        control = self.model.control
        acting = []
        for form in (forms.residual, forms.cost, forms.running_cost):
            acting += symbolic.holding(form, control)
        acting += symbolic.with_gradients(forms.penalty)
        read = None if self._steered else self._usage.read()
        return ControlProduct(control, self._compiler, acting, read)

    def _control_prolongation(self, coarser: Discretization) -> sp.csr_array:
        if all(m.control.function_space is m.state.function_space for m in (coarser.model, self.model)):
            interpolation = self.state_prolongation
        else:
            interpolation = self._interpolation(coarser.model.control, self.model.control, "control")
        return self.product.prolongation(interpolation, coarser.product, coarser.idle_entries())

    def _interpolation(self, coarse: fem.Function, fine: fem.Function, name: str) -> sp.csr_array:
        vertices = self.setup.level_mesh.interpolation
        return transfer.prolongation(coarse.function_space, fine.function_space, vertices, name)
