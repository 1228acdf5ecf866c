"""A user's model on one level, checked, compiled and ready to solve batches."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp
import ufl

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.dofmaps import Mask
from fem_robust.fem.assembly.snapshot import DataSnapshot
from fem_robust.fem.checks.validation import require_controls
from fem_robust.fem.controls import usage
from fem_robust.fem.controls.geometry import ControlGeometry
from fem_robust.fem.controls.vector import Control
from fem_robust.fem.deformation.forces import Forces
from fem_robust.fem.linear.distributed_spaces import distributed_space
from fem_robust.fem.linear.selection import MULTIGRID_SIZE
from fem_robust.fem.modeling.contents import dolfinx_conditions
from fem_robust.fem.modeling.extensions import Shape
from fem_robust.fem.reduced.control_quantity import ControlQuantity, Penalty
from fem_robust.fem.reduced.formulation import Formulation
from fem_robust.fem.reduced.input_derivatives import InputDerivatives
from fem_robust.fem.reduced.recording import Recorder
from fem_robust.fem.reduced.simulation import Simulation
from fem_robust.fem.reduced.state_vector import StateVector
from fem_robust.fem.solvers.stages import StageSolver
from fem_robust.fem.spaces import transfer
from fem_robust.fem.spaces.products import block_diagonal
from fem_robust.space import Space

# A batch of about this many unknowns spreads Python's overhead and still fits in the cache.
_BATCH_UNKNOWNS = 20_000
# The derivatives of a batch by a long schedule are kept to about this many numbers.
_BATCH_DERIVATIVES = 4_000_000
_LARGEST_BATCH = 512
# By dimension, the exponent p in the model n^(1 + p) for the work of a sparse factorization of n unknowns.
_FILL_EXPONENTS = {1: 0.0, 2: 0.3, 3: 0.7}


class Discretization:
    """The solvers and the matrices of one level.

    Args:
        medians: The median of each random input, by name.
        start: The initial control.
        bounded: The names of the controls that have bounds.

    Attributes:
        snapshot: Tells whether the user has changed data that has been assembled into the matrices.
        quadratic: Whether the state is affine in the control, and the costs are quadratic in both.
        deterministic_constraints: The quantity of each constraint on the controls alone, by name.
        geometries: The inner product of each control, by name.
        prolongations: The prolongation of each control from the coarser level, by name; empty on level 0.
    """

    def __init__(
        self,
        formulation: Formulation,
        medians: dict[str, Array],
        start: Array,
        bounded: Set[str],
        coarser: Discretization | None,
    ) -> None:
        self.formulation, self.start, self.medians = formulation, start, medians
        self.model, self.setup, self.controls = formulation.model, formulation.setup, formulation.controls
        for name, function in formulation.medians.items():
            function.x.array[:] = medians[name][0, : len(function.x.array)]
        steps = 0 if self.model.evolution is None else self.model.evolution.steps
        self._compiler = FormCompiler(
            self.setup, formulation.variables, formulation.time, controls=self.controls.functions, steps=steps
        )
        if coarser is not None and self.setup.level_mesh.interpolation is not None:  # Nested meshes.
            degrees = coarser.simulation.compiler.lowest_degrees
            self._compiler = replace(self._compiler, coarser_degrees=degrees)
        # A state that is kept between batches must not outlive a change to its conditions.
        conditions = dolfinx_conditions(*formulation.stages)
        self.snapshot = DataSnapshot(formulation.forms + formulation.prescribed, conditions, self._compiler)
        coarser_states = None if coarser is None else coarser.states
        self.states: StateVector = StateVector(formulation, self._compiler, coarser_states)
        self._coarser_simulation: Simulation | None = None if coarser is None else coarser.simulation
        self.simulation: Simulation = self._simulation(self._compiler)
        require_controls(formulation, self.simulation)
        for control, forces in self.forces.items():
            self.start[control.entries] = forces.force(control.given.x.array)
        self.penalty = Penalty(formulation, self.simulation)
        self.deterministic_constraints = {
            name: ControlQuantity.of_constraint(formulation, self.simulation, name)
            for name in formulation.constraints
            if name not in formulation.random_constraints
        }
        self.quadratic = formulation.is_quadratic()
        self.geometries = {control.name: self._geometry(control) for control in self.controls}
        self.prolongations: dict[str, sp.csr_array] = {}
        if coarser is not None:
            for control in self.controls:
                self.prolongations[control.name] = self._prolongation(control, bounded, coarser)

    def untuned(self) -> Simulation:
        """A second simulation, in which DOLFINx assembles every form and no state is kept."""
        return self._simulation(replace(self._compiler, tuned=False))

    @cached_property
    def forces(self) -> dict[Control, Forces]:
        """The conversions of each control that is a shape."""
        shapes = {control: control.given for control in self.controls if isinstance(control.given, Shape)}
        solvers = {
            control: cast(StageSolver, self.simulation.solver_of(shape)) for control, shape in shapes.items()
        }
        return {control: Forces(shape, solvers[control], self._compiler) for control, shape in shapes.items()}

    def shown(self, control: Control, vector: Array) -> Array:
        """A control's part of a flat vector as users get it, with a row for each piece. Collective."""
        rows = control.rows(vector)
        return self.forces[control].displacement(rows[0])[None] if control in self.forces else rows

    @cached_property
    def recorder(self) -> Recorder:
        return Recorder(self.formulation, self.simulation, self.states)

    @cached_property
    def input_derivatives(self) -> InputDerivatives:
        return InputDerivatives(self.formulation, self._simulation(self._compiler, twin=self.simulation))

    @cached_property
    def control_space(self) -> Space:
        mass = block_diagonal([geometry.mass for geometry in self.geometries.values()])
        prolongation = block_diagonal(list(self.prolongations.values())) if self.setup.index else None
        blocks = {name: entries for control in self.controls for name, entries in control.blocks().items()}
        return distributed_space(Space(mass, prolongation, blocks=blocks or None), self.controls.index_map)

    @property
    def work(self) -> float:
        """A sample's work: n^(1 + p) for each solve of n unknowns, or linear in n where multigrid is used."""
        dimension = self.setup.level_mesh.dimension
        works = []
        for equation in self.simulation.equations:
            size = equation.jacobian.fields.index_map.size_global
            factored = min(size, MULTIGRID_SIZE[dimension]) if equation.jacobian.multigrid else size
            works.append(size * factored ** _FILL_EXPONENTS[dimension])
        return sum(works[:-1]) + works[-1] * max(self.simulation.timeline.steps, 1)

    @property
    def batch_size(self) -> int:
        size = max(jacobian.fields.index_map.size_global for jacobian in self.simulation.jacobians)
        control_size = max(1, self.controls.index_map.size_global)
        return max(1, min(_LARGEST_BATCH, _BATCH_UNKNOWNS // size, _BATCH_DERIVATIVES // control_size))

    def _idle_entries(self, control: Control) -> Mask:
        """The entries of a Dirichlet control that have no effect, unless its gradient is penalized."""
        read = self._dirichlet_entries(control)
        may_be_idle = self._compiler.group.any(read.any()) and not self._gradient_penalties(control)
        if not may_be_idle or self._sensitivities is None:
            return np.zeros_like(read)
        return read & usage.without_effect(control, self._sensitivities)

    @cached_property
    def _sensitivities(self) -> list[Array] | None:
        """The derivatives by u of the cost, the constraints, and cost + sum(free y), at median inputs."""
        simulation = self.simulation
        sources = np.zeros((1, self.states.size))
        self.states.split(sources)[""][:, self.states.determined_by(simulation.jacobians[-1].free)] = 1
        control = usage.generic_control(self.controls, self.start)
        try:
            solution = simulation.solve(control, simulation.batch(self.medians, 1, median=False))
            derivatives = [part.derivatives(None)[0] for part in (solution, *solution.quantities.values())]
            for quantity in self.deterministic_constraints.values():
                derivatives.append(quantity(control).derivatives)
            return [*derivatives, solution.derivatives(sources)[0]]
        except SolveError:
            return None

    def _dirichlet_entries(self, control: Control) -> Mask:
        """The entries of one piece of a control that Dirichlet values depend on."""
        simulation = self.simulation
        parts = [part for equation in simulation.equations for part in equation.conditions.parts]
        generic = self.controls.at(usage.generic_control(self.controls, self.start), 0)
        return usage.read_entries(control, parts, simulation.typical | generic)

    def _gradient_penalties(self, control: Control) -> list[ufl.Integral]:
        """The integrals in the penalties that contain both this control and a spatial derivative."""
        forms = [*self.formulation.penalty.forms, *self.formulation.running_penalty.forms]
        integrals = [integral for form in forms for integral in symbolic.integrals_with_gradients(form)]
        return symbolic.integrals_with(ufl.Form(integrals), control.function)

    def _simulation(self, compiler: FormCompiler, twin: Simulation | None = None) -> Simulation:
        inputs = {self.setup.inputs[name]: values[0] for name, values in self.medians.items()}
        typical = self.controls.at(self.start, 0) | inputs
        return Simulation(self.formulation, compiler, self.states, typical, self._coarser_simulation, twin)

    def _geometry(self, control: Control) -> ControlGeometry:
        formulation, function = self.formulation, control.function
        residuals = [stage.residual for stage in formulation.stages]
        forms = [*residuals, *formulation.cost.forms, *formulation.running_cost.forms]
        forms += [form for scalar in formulation.constraints.values() for form in scalar.forms]
        acting = [integral for form in forms for integral in symbolic.integrals_with(form, function)]
        in_initial_value = function in symbolic.terminals(formulation.initial)
        read = None if in_initial_value else self._dirichlet_entries(control)
        return ControlGeometry(control, self._compiler, acting + self._gradient_penalties(control), read)

    def _prolongation(self, control: Control, bounded: Set[str], coarser: Discretization) -> sp.csr_array:
        coarse = coarser.controls[control.name]
        spaces = coarse.function.function_space, control.function.function_space
        if control.constant:
            interpolation = sp.eye_array(control.size, format="csr")
        elif spaces[0] is coarser.model.state.function_space and spaces[1] is self.model.state.function_space:
            interpolation = self.states.interpolations[self.model.state]
        else:
            interpolation = transfer.prolongation(*spaces, self.setup.level_mesh.interpolation, control.label)
        geometry, below = self.geometries[control.name], coarser.geometries[control.name]
        # Bounds, L1 terms, nonlinear terms and Dirichlet values need a restriction by convex combinations.
        nonsmooth = control.name in bounded or control.name in self.formulation.l1_controls
        averaging = nonsmooth or not self.quadratic or self._dirichlet_entries(control).any()
        return geometry.prolongation(interpolation, below, coarser._idle_entries(coarse), bool(averaging))
