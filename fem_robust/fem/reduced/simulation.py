"""From a control and a batch of random inputs to the costs, and by adjoints to their derivatives."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fem_robust.arrays import Array
from fem_robust.errors import SolveError
from fem_robust.fem.assembly.assemblers import Values
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.functionals import Partials
from fem_robust.fem.assembly.maxima import DEFAULT_WIDTH, SHARP_WIDTH, BatchMaxima, maxima_of
from fem_robust.fem.assembly.quantities import Quantity, ScalarForms
from fem_robust.fem.controls.timeline import Timeline
from fem_robust.fem.deformation.displacement import Displacement, DisplacementSolver
from fem_robust.fem.linear.selection import MANY_STEPS
from fem_robust.fem.modeling.error_context import error_prefix
from fem_robust.fem.modeling.extensions import Extension
from fem_robust.fem.modeling.model import Evolution, Stage
from fem_robust.fem.reduced.formulation import Formulation
from fem_robust.fem.reduced.state_vector import StateVector
from fem_robust.fem.solvers.equation import Equation
from fem_robust.fem.solvers.jacobian import CoarserLevel, Jacobian
from fem_robust.fem.solvers.pool import Realizations
from fem_robust.fem.solvers.stages import SharedStageSolver, StageSolver
from fem_robust.fem.solvers.time_stepping import TimeStepper, Trajectory
from fem_robust.fem.solvers.window_stepping import WindowStepper
from fem_robust.fem.spaces.nodal_values import consistent_values, nodal_values
from fem_robust.protocol.capabilities import Floors
from fem_robust.protocol.core import Solution

Solver = StageSolver | DisplacementSolver


class CompiledScalar:
    """A number of each realization, such as the cost, and the maxima in it."""

    def __init__(self, scalar: ScalarForms, by: list[fem.Function], compiler: FormCompiler) -> None:
        self.quantity = Quantity(scalar, by, compiler)
        self.maxima = maxima_of(scalar, by, compiler)


class _SolvedBatch(NamedTuple):
    """A batch that has been solved at one control. `values` holds its variables at the final time."""

    control: Array
    batch: Realizations
    values: Values
    trajectory: Trajectory | None


class Simulation:
    """The equations of one level, solved in order, and their adjoints, solved in reverse.

    `coarser` is the simulation one level down, for multigrid. Given a `twin`, this one shares its operators,
    and differentiates by the random inputs as well as by the control.

    Attributes:
        equations: The equations of the stages, and last the main one.
        stepper: The solver of the main equation, if the model has an evolution.
        typical: The values at which operators are analysed: the given initial control and median inputs, the
            stages solved for those, and the first guess of the main state.
    """

    def __init__(
        self,
        formulation: Formulation,
        compiler: FormCompiler,
        states: StateVector,
        typical: Values,
        coarser: Simulation | None,
        twin: Simulation | None = None,
    ) -> None:
        self._twin, self._by = (
            twin,
            list(dict.fromkeys([*formulation.controlled, *(formulation.random if twin else ())])),
        )
        self._formulation, self.compiler, self._states = formulation, compiler, states
        self._controls = formulation.controls
        evolution = formulation.model.evolution
        self.timeline = Timeline(formulation.model, self._controls, compiler)
        self.typical = {state: state.x.array.copy() for state in formulation.states} | typical
        self.typical |= self.timeline.processes(typical, 0)
        self.equations: list[Equation] = []
        self._solvers: list[Solver] = []
        self.stepper: TimeStepper | None = None
        *stages, main = formulation.stages
        for stage in stages:
            with error_prefix(formulation.labels[stage.state]):
                if isinstance(stage, Displacement):
                    inputs = formulation.inputs_of(stage.state)
                    self._solvers.append(DisplacementSolver(stage, self._by, inputs, compiler))
                else:
                    self._add_solver(stage, self._add_equation(stage, coarser))
                self._solve_typical(self._solvers[-1])
        equation = self._add_equation(main, coarser)
        if evolution is None:
            self._add_solver(main, equation)
        else:
            self.stepper = self._time_stepper(evolution, equation)
        compiled = partial(CompiledScalar, by=self._by, compiler=compiler)
        self.cost = compiled(formulation.cost)
        self.constraints = {name: compiled(scalar) for name, scalar in formulation.random_constraints.items()}

    @property
    def jacobians(self) -> list[Jacobian]:
        return [equation.jacobian for equation in self.equations]

    def solver_of(self, state: fem.Function) -> Solver:
        return next(solver for solver in self._solvers if solver.state is state)

    def batch(self, inputs: dict[str, Array], count: int, median: bool) -> Realizations:
        """A batch of `count` realizations, from each input's values by name. See `Realizations.median`."""
        values = {self.compiler.setup.inputs[name]: array for name, array in inputs.items()}
        batch = Realizations(values, count, median=median, pools=[item.pool for item in self.jacobians])
        batch.nbytes = self.compiler.group.count(batch.nbytes)  # So all ranks agree on caching it.
        return batch

    def solve(
        self, control: Array, batch: Realizations, width: float = DEFAULT_WIDTH, floors: Floors | None = None
    ) -> Solution:
        """The cost and the random constraints of a batch, each with the function that solves its adjoints.

        Each maximum is smoothed over `width` standard deviations of its values, with a constraint's `floors`.
        """
        with self.evaluating():
            solved = self._solved(control, batch)
            cost = self._solution(self.cost, solved, width)
            quantities = {
                name: self._solution(q, solved, width, (floors or {}).get(name, ()))
                for name, q in self.constraints.items()
            }
        return replace(cost, states=self._states.pack(solved.values, batch.count), quantities=quantities)

    def input_partials(
        self, scalar: CompiledScalar, control: Array, batch: Realizations
    ) -> tuple[Array, Partials]:
        """A scalar without smoothing, and its derivatives by the random inputs. It takes a twin."""
        with self.evaluating():
            solved = self._solved(control, batch)
            maxima = BatchMaxima(scalar.maxima, partial(self._instants, solved), SHARP_WIDTH)
            values = self._value(scalar, solved, maxima.unsmoothed)
            partials = scalar.quantity.partials(solved.values | maxima.smooth)
            self._backward(solved, partials, maxima, with_running=scalar is self.cost)
        return values, partials

    def _solved(self, control: Array, batch: Realizations) -> _SolvedBatch:
        batch.begin_solve()
        values = self._forward(self._solvers, control, batch)
        if self.stepper is None:
            return _SolvedBatch(control, batch, values, None)
        trajectory = self.stepper.solve(batch, control, values)
        return _SolvedBatch(control, batch, trajectory.values, trajectory)

    def forwards(self, control: Array, batch: Realizations) -> Iterator[tuple[int, Values]]:
        """Solve a batch, and yield each step's number and variables. Call it inside `evaluating`."""
        batch.begin_solve()
        values = self._forward(self._solvers, control, batch)
        return iter([(0, values)]) if self.stepper is None else self.stepper.forwards(batch, control, values)

    def _value(self, scalar: CompiledScalar, solved: _SolvedBatch, of_maxima: Values) -> Array:
        self.timeline.go_to(self.timeline.steps)
        running = solved.trajectory.costs if scalar is self.cost and solved.trajectory is not None else 0
        return np.broadcast_to(scalar.quantity(solved.values | of_maxima) + running, solved.batch.count)

    def _solution(
        self, scalar: CompiledScalar, solved: _SolvedBatch, width: float, floors: Sequence[float] = ()
    ) -> Solution:
        maxima = BatchMaxima(scalar.maxima, partial(self._instants, solved), width, floors)
        value = partial(self._value, scalar, solved)

        def derivatives(sources: Array | None) -> Array:
            """The derivatives of costs[i] + sources[i] @ states[i] by the control."""
            with self.evaluating():
                partials = scalar.quantity.partials(solved.values | maxima.smooth)
                if sources is not None:
                    partials.add(self._states.partials(solved.values, sources))
                return self._backward(solved, partials, maxima, with_running=scalar is self.cost)

        costs, unsmoothed = value(maxima.smooth), value(maxima.unsmoothed) if maxima.unsmoothed else None
        return Solution(costs, derivatives, unsmoothed=unsmoothed, maxima=list(maxima.unsmoothed.values()))

    def _instants(self, solved: _SolvedBatch) -> Iterator[tuple[int, Values]]:
        if self.stepper is None or solved.trajectory is None:
            return iter([(0, solved.values)])
        return self.stepper.instants(solved.batch, solved.control, solved.trajectory)

    def solve_deterministic(self, control: Array, wanted: Collection[fem.Function | fem.Constant]) -> Values:
        """The values of the controls, and of the stages that are not random if any of those is `wanted`."""
        excluded = {*self._formulation.random, *self._formulation.main_states}
        solvers = [solver for solver in self._solvers if solver.state not in excluded]
        needed = any(solver.state in wanted for solver in solvers)
        return self._forward(solvers if needed else [], control, self.batch({}, 1, median=False))

    def pull_back_deterministic(self, values: Values, partials: Partials) -> Array:
        """Turn a scalar's partials by the values of `solve_deterministic` into those by the control."""
        by_control = np.zeros((1, self._controls.size))
        self._pull_back_stages(self.batch({}, 1, median=False), values, partials, by_control)
        return by_control[0]

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """Set the final time, and silence NumPy's overflow warnings: callers check for infinity."""
        with np.errstate(all="ignore"), self.timeline.at_end():
            yield

    def _forward(self, solvers: list[Solver], control: Array, batch: Realizations) -> Values:
        values = batch.values | self._controls.at(control, 0)
        for solver in solvers:
            values[solver.state] = solver.solve(batch, values)
        return values

    def _backward(
        self, solved: _SolvedBatch, partials: Partials, maxima: BatchMaxima, *, with_running: bool
    ) -> Array:
        """The derivatives by the control of the quantity that has these `partials` at the final time."""
        control, batch, values, trajectory = solved
        by_control = np.zeros((batch.count, self._controls.size))
        by_maxima = maxima.pop_derivatives(partials)
        add_maxima = partial(maxima.add_partials, by_maxima)
        if self.stepper is None or trajectory is None:
            add_maxima(0, values, partials)
        else:
            source = add_maxima if by_maxima else None
            self.stepper.pull_back(batch, control, trajectory, partials, by_control, source, with_running)
        self._pull_back_stages(batch, values, partials, by_control)
        return by_control

    def _pull_back_stages(
        self, batch: Realizations, values: Values, partials: Partials, by_control: Array
    ) -> None:
        for solver in reversed(self._solvers):
            solver.pull_back(batch, values, partials)
        self._controls.move_partials(partials, 0, by_control)

    def _add_equation(self, stage: Stage, coarser: Simulation | None) -> Equation:
        formulation = self._formulation
        below = None
        interpolation = self._states.multigrid_interpolation(stage.state)
        if coarser is not None and interpolation is not None:
            below = CoarserLevel(coarser.jacobians[len(self.equations)], interpolation)
        by = [function for function in self._by if function is not stage.state]
        shared = None if self._twin is None else self._twin.jacobians[len(self.equations)]
        steps = self.timeline.steps if stage is formulation.stages[-1] else 0
        if isinstance(stage.state, Extension):  # One matrix serves every sample, as one does every time step.
            steps = MANY_STEPS
        adjoint = formulation.adjoints[stage.state]
        equation = Equation(stage, adjoint, by, self.compiler, self.typical, below, steps, shared)
        if coarser is None and self.compiler.tuned and not shared:
            equation.jacobian.require_regular(self.typical)
        self.equations.append(equation)
        return equation

    def _add_solver(self, stage: Stage, equation: Equation) -> None:
        guess = stage.state.x.array.copy()
        if stage.state in set(self._formulation.random) or not self.compiler.tuned:
            self._solvers.append(StageSolver(equation, guess))
        else:
            dependencies = self._formulation.dependencies(stage)
            variables = [function for function in self.compiler.variables if function in dependencies]
            self._solvers.append(SharedStageSolver(equation, guess, variables))

    def _solve_typical(self, solver: Solver) -> None:
        """Solve a stage for `typical`: later operators may be singular at its first guess, such as 0."""
        with contextlib.suppress(SolveError), np.errstate(all="ignore"):
            self.typical[solver.state] = solver.solve(self.batch({}, 1, median=False), self.typical).ravel()

    def _time_stepper(self, evolution: Evolution, equation: Equation) -> TimeStepper:
        formulation, compiler = self._formulation, self.compiler
        space = equation.state.function_space
        initial = nodal_values("Evolution: initial", space, formulation.initial, None, compiler, self._by)
        initial = consistent_values(initial, space)
        running_cost = Quantity(formulation.running_cost, self._by, compiler)
        stepper = WindowStepper if compiler.tuned else TimeStepper
        return stepper(evolution, equation, initial, running_cost, self._controls, self.timeline)
