"""The values and partial derivatives of functionals: forms without arguments, from `symbolic.prepared`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.sparse.linalg import LinearOperator, cg

from fem_robust.arrays import Array
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.affine import HUGE
from fem_robust.fem.assembly.assemblers import Assembler, Values, assembler
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.reuse.parts import Cached, StepCache, reusing_assembler, vector_assembler
from fem_robust.fem.assembly.reuse.quadrature import trial_degrees
from fem_robust.fem.assembly.reuse.terms import IntegrandAnalysis
from fem_robust.fem.assembly.windows import Window

Gradients = dict[fem.Function, Assembler]

# `_Quadratic` accepts its expansion of Q(w) while sum |terms| / |Q(w)| stays below this.
_MAX_CANCELLATION = 1e3
# The same limit for the terms of the sparse product Q', which cancel on any fine mesh if Q holds gradients.
_MAX_INNER_CANCELLATION = 1e7
# `_hessian_times` gives Q'' d + Q'(0) / HUGE, so an entry below this belongs to a zero row of Q''.
_ZERO_ROW = HUGE**-0.5
# These suffice to invert a mass matrix by CG, with its diagonal estimated from a few random vectors.
_CG_STEPS, _CG_TOLERANCE, _RANDOM_VECTORS = 50, 1e-8, 6


class Partials(dict[fem.Function, Array]):
    """The derivatives of a scalar by each function's dofs: a row for each realization, or one for all."""

    def add(self, more: dict[fem.Function, Array], weight: Array | float | None = None) -> None:
        """Add `weight * more`, where `weight` is a number, or a column with one for each realization."""
        for function, rows in more.items():
            term = rows if weight is None else weight * rows
            self[function] = self[function] + term if function in self else term


class Derivatives:
    """Assembles the derivatives of a prepared functional by those functions in `by` that it depends on."""

    def __init__(self, form: ufl.Form | None, by: list[fem.Function], compiler: FormCompiler) -> None:
        assemblers = {f: vector_assembler(symbolic.derivative(form, f), compiler) for f in by}
        self.assemblers = {function: found for function, found in assemblers.items() if found is not None}

    def __call__(self, values: Values) -> Partials:
        return Partials({function: assemble(values) for function, assemble in self.assemblers.items()})


class Functional:
    """A prepared functional, or `None` for zero, and its `partials` by the functions in `by`."""

    def __init__(self, form: ufl.Form | None, by: list[fem.Function], compiler: FormCompiler) -> None:
        self.partials = Derivatives(form, by, compiler)
        self._parts: list[Callable[[Values], Array]] = []
        if form is None:
            return
        quadratic, others = _split_off_quadratic(form, compiler)
        if quadratic and compiler.tuned and (gradients := self._gradients(quadratic, not others, compiler)):
            self._parts.append(_Quadratic(ufl.Form(quadratic), gradients, compiler))
            form = ufl.Form(others)
        if not form.empty():
            assemble = reusing_assembler(form, compiler)
            assemble.precompute()
            self._parts.append(lambda values: assemble(values)[..., 0])

    def _gradients(self, quadratic: list[ufl.Integral], is_all: bool, compiler: FormCompiler) -> Gradients:
        """The derivatives of the `quadratic` integrals of the form, if they exist already or will pay off."""
        variables = compiler.variables_in(ufl.Form(quadratic))
        existing = self.partials.assemblers
        if is_all and all(function in existing for function in variables):
            return existing
        analysis = IntegrandAnalysis(compiler)
        if all(analysis.dependence(integral.integrand()).x_degree < math.inf for integral in quadratic):
            return {}  # The kernel of a polynomial is cheap.
        return Derivatives(ufl.Form(quadratic), variables, compiler).assemblers

    def __call__(self, values: Values) -> Array:
        """The value for each realization, or one for all."""
        return sum((part(values) for part in self._parts), np.zeros(1))


def _split_off_quadratic(
    form: ufl.Form, compiler: FormCompiler
) -> tuple[list[ufl.Integral], list[ufl.Integral]]:
    """The summands of a form that have a degree of at most 2 in the variables, and the others."""
    quadratic, others, pending = [], [], list(form.integrals())
    for integral in pending:
        if symbolic.degree(integrand := integral.integrand(), compiler.variables) <= 2:
            quadratic.append(integral)
        elif isinstance(integrand, ufl.classes.Sum):
            pending.extend(integral.reconstruct(integrand=term) for term in integrand.ufl_operands)
        else:
            others.append(integral)
    return quadratic, others


class _Centre(NamedTuple):
    """A centre c of `_Quadratic`, Q(c), and sum |terms| if Q(c) is itself from an expansion, or else 0."""

    point: Values
    value: Array
    term_sizes: float


class _Quadratic:
    """Evaluates a quadratic functional Q without quadrature, from its derivative, which is a sparse product:

        Q(w) = Q(c) + Q'((w + c) / 2) . (w - c)    for any centre c.

    The first centre is 0. If that sum cancels too much, as near a target or for a temperature in kelvin,
    c is roughly the minimizer of Q. If it still does, Q is integrated.
    """

    def __init__(self, form: ufl.Form, gradients: Gradients, compiler: FormCompiler) -> None:
        self._form, self._gradients, self._compiler = form, gradients, compiler
        self._timed = compiler.depends_on_time(form)
        self._zero = {function: np.zeros(len(function.x.array)) for function in gradients}
        at_zero = symbolic.at_zero(form, compiler.variables_in(form))
        self._at_zero = None if at_zero is None else reusing_assembler(at_zero, compiler)
        self._row_sizes = self._cached(lambda: self._estimate_row_sizes(vectors=1))
        self._minimizer = self._cached(self._estimate_minimizer)
        # Where `trial_degrees` has any, quadrature is costly, so first try to get Q(c) without it.
        cheaper = [self._expanded_centre] if trial_degrees(form, compiler) else []
        self._centres = [self._cached(centre) for centre in (self._origin, *cheaper, self._integrated_centre)]

    def __call__(self, values: Values) -> Array:
        window = values if isinstance(values, Window) and self._timed else None  # Its minimizer moves.
        if all(np.isfinite(values[function]).all() for function in self._gradients):
            for get_centre in self._centres if window is None else [lambda: self._origin(window)]:
                centre = get_centre()
                result, outer, inner = self._expand(centre, values)
                threshold = outer / _MAX_CANCELLATION + (inner + centre.term_sizes) / _MAX_INNER_CANCELLATION
                if np.all(np.abs(result) >= threshold):
                    return result
        return self._integrate_often(values)[..., 0] if window is None else window.step_by_step(self)

    @functools.cached_property
    def _integrate_often(self) -> Assembler:
        return reusing_assembler(self._form, self._compiler)

    @functools.cached_property
    def _integrate_once(self) -> Assembler:
        return assembler(self._form, self._compiler)

    def _cached(self, calculate: Callable[[], Cached]) -> Callable[[], Cached]:
        cache: StepCache[Cached] = StepCache(self._compiler, self._timed)
        nbytes = 4 * sum(array.nbytes for array in self._zero.values())
        return lambda: cache.get(calculate, nbytes)

    def _expand(self, centre: _Centre, values: Values) -> tuple[Array, Array, Array]:
        """Q(w), the sum of |terms| in its expansion, and an estimate of that sum for the terms inside Q'."""
        middle = values | {
            function: (values[function] + point) / 2 for function, point in centre.point.items()
        }
        result, outer, inner = centre.value, np.abs(centre.value), np.zeros(1)
        for function, row_sizes in self._row_sizes().items():
            step = values[function] - centre.point[function]
            terms = self._gradients[function](middle) * step
            result = result + terms.sum(axis=-1)
            outer = outer + np.abs(terms, out=terms).sum(axis=-1)
            step *= middle[function]
            inner = inner + np.abs(step, out=step) @ row_sizes
        return result, outer, inner

    def _origin(self, window: Window | None = None) -> _Centre:
        value = np.zeros(1) if self._at_zero is None else self._at_zero(window or {})[..., 0]
        return _Centre(self._zero, value, 0.0)

    def _expanded_centre(self) -> _Centre:
        """The minimizer c, with Q(c) expanded about 0. Its error cancels in the differences Q(w) - Q(v)."""
        value, outer, inner = self._expand(self._origin(), self._minimizer())
        return _Centre(self._minimizer(), value, outer[0] + inner[0])

    def _integrated_centre(self) -> _Centre:
        return _Centre(self._minimizer(), self._integrate_once(self._minimizer())[0], 0.0)

    def _gradient(self, values: Values) -> Array:
        return np.concatenate([gradient(values)[0] for gradient in self._gradients.values()])

    def _hessian_times(self, direction: Array) -> Array:
        return self._gradient(self._split(HUGE * direction)) / HUGE

    def _split(self, vector: Array) -> Values:
        ends = np.cumsum([len(array) for array in self._zero.values()])
        return dict(zip(self._zero, np.split(vector, ends[:-1]), strict=True))

    def _estimate_row_sizes(self, vectors: int) -> Values:
        """Estimate the norm of each row of Q'' by the largest |Q'' s| over `vectors` of random signs s."""
        size = sum(map(len, self._zero.values()))
        signs = np.where(np.random.default_rng(0).uniform(size=(vectors, size)) < 0.5, -1.0, 1.0)
        return self._split(np.abs(np.array([self._hessian_times(row) for row in signs])).max(axis=0))

    def _estimate_minimizer(self) -> Values:
        """Solve Q'' c = -Q'(0) roughly. The expansion is exact for any c; a poor c only cancels more."""
        sizes = np.concatenate(list(self._estimate_row_sizes(_RANDOM_VECTORS).values()))
        rhs = -self._gradient(self._zero)
        hessian = LinearOperator((len(rhs),) * 2, self._hessian_times, dtype=float)
        jacobi = sp.diags_array(np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > _ZERO_ROW))
        with np.errstate(all="ignore"):
            point = cg(hessian, rhs, rtol=_CG_TOLERANCE, maxiter=_CG_STEPS, M=jacobi)[0]
        return self._split(np.nan_to_num(point, posinf=0, neginf=0))
