"""Assemble a form as a sum of parts, F = sum_k g_k(t) F_k, each in the cheapest way that it allows.

In (u v + sin(t) f v) dx, for example, the first term is a sparse product with the control u, and f v dx is
integrated once and multiplied by sin(t). A term such as k grad y . grad v is assembled for each realization,
and the polynomial terms then join its kernel.
The *variables* are the functions that change between calls: random inputs, controls, states and adjoints.
"""

from __future__ import annotations

import enum
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

import scipy.sparse as sp
import ufl
from ufl.core.expr import Expr

from fem_robust.arrays import Array, Indices
from fem_robust.fem.assembly import pointwise
from fem_robust.fem.assembly.assemblers import Assembler, Values, assembler
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.assembly.reuse import quadrature
from fem_robust.fem.assembly.reuse.terms import IntegrandAnalysis, TermClass
from fem_robust.fem.assembly.windows import Window
from fem_robust.fem.modeling.measures import POINTS

Cached = TypeVar("Cached")
# The size of one cache. Beyond it, some time steps are integrated again.
_CACHE_BYTES = 200e6
# Each distinct factor g_k(t) costs the compilation of a form.
_MAX_TIME_FACTORS = 6


class StepCache(Generic[Cached]):
    """A least-recently-used cache with room for one result for each time step, as far as they fit."""

    def __init__(self, compiler: FormCompiler, time_dependent: bool) -> None:
        self._compiler, self._time_dependent = compiler, time_dependent
        self.results: dict[Hashable, Cached] = {}

    def get(self, calculate: Callable[[], Cached], nbytes: int, *inputs: Hashable) -> Cached:
        """The result for the present time and the `inputs`. Storing it takes `nbytes`."""
        key = self._compiler.now() if self._time_dependent else None, inputs
        result = self.results[key] = self.results.pop(key) if key in self.results else calculate()
        if len(self.results) > max(1, min(self._compiler.steps + 1, _CACHE_BYTES // max(nbytes, 1))):
            del self.results[next(iter(self.results))]
        return result


class _Method(enum.Enum):
    CACHED = "integrated once for each time and control"
    PRODUCT = "a sparse product with the variables"
    KERNEL = "integrated for each realization"


class _PartKey(NamedTuple):
    """Terms with equal keys form one part.

    `category` separates terms by whether they are polynomial in x, and whether they depend on the time or
    the control, so that a change in one does not make the others be integrated again.
    """

    method: _Method
    factor: Expr = ufl.as_ufl(1)
    category: Hashable = None


class _Part:
    """One summand g_k(t) F_k."""

    def __init__(self, form: ufl.Form, key: _PartKey, compiler: FormCompiler) -> None:
        self._method = key.method
        self._factor = None if key.factor == 1 else pointwise.Program(key.factor)
        self._timed = compiler.depends_on_time(form)
        self.cache: StepCache[Array] = StepCache(compiler, self._timed)
        reused = key.method is not _Method.KERNEL
        if reused and (degrees := quadrature.trial_degrees(form, compiler)):
            self.assemble: Assembler = quadrature.AdaptiveAssembler(form, compiler, degrees)
        else:
            self.assemble = assembler(form, compiler)
            quadrature.note_degree(form, compiler, per_sample=not reused)

    def __call__(self, values: Values) -> Array:
        if isinstance(values, Window):
            return self._over(values)
        result = self._cached(values) if self._method is _Method.CACHED else self.assemble(values)
        return result if self._factor is None else self._factor.number() * result

    def _over(self, window: Window) -> Array:
        assemble = self._cached if self._method is _Method.CACHED else self.assemble
        changes = any(window[function].ndim == 3 for function in self.assemble.variables)
        if self._timed or (changes and self._method is _Method.CACHED):
            result = window.step_by_step(assemble)
        else:
            result = window.at_once(self.assemble) if changes else assemble(window)
        if (factor := self._factor) is None:
            return result
        return window.step_by_step(lambda _: factor.number())[:, None, None] * result

    def _cached(self, values: Values) -> Array:
        controls = [values[function].tobytes() for function in self.assemble.variables]
        nbytes = 8 * self.assemble.size + sum(map(len, controls))
        return self.cache.get(lambda: self.assemble(values), nbytes, *controls)

    def precompute(self) -> None:
        if self._method is _Method.CACHED:
            return
        if isinstance(self.assemble, quadrature.AdaptiveAssembler):
            self.assemble = self.assemble.with_fixed_degree()
        self.assemble.precompute()


class _SumOfParts(Assembler):
    def __init__(self, form: ufl.Form, compiler: FormCompiler) -> None:
        super().__init__(form, compiler)
        forms = _split(form, IntegrandAnalysis(compiler), compiler)
        if len({key.factor for key in forms}) > _MAX_TIME_FACTORS:
            forms = _split(form, IntegrandAnalysis(compiler, factoring=False), compiler)
        self._parts = [_Part(part, key, compiler) for key, part in forms.items()]

    def __call__(self, values: Values) -> Array:
        first, *others = (part(values) for part in self._parts)
        return sum(others, first)

    def pattern(self) -> sp.csr_array:
        first, *others = (part.assemble.pattern() for part in self._parts)
        return sum(others, first)

    def select(self, rows: Indices, columns: Indices) -> None:
        self.size = len(rows)
        for part in self._parts:
            part.assemble.select(rows, columns)
            part.cache.results.clear()

    def precompute(self) -> None:
        for part in self._parts:
            part.precompute()


def _split(form: ufl.Form, analysis: IntegrandAnalysis, compiler: FormCompiler) -> dict[_PartKey, ufl.Form]:
    """The forms F_k, with their estimated quadrature degrees lowered where that stays exact."""
    split = [(integral, analysis.terms(integral.integrand())) for integral in form.integrals()]
    methods = {_method(kind) for i, terms in split if i.integral_type() != POINTS for kind in terms}
    # Terms of different degrees get a quadrature rule each only in a matrix, where a point is costly.
    by_degree = len(form.arguments()) == 2
    integrals: dict[_PartKey, list[ufl.Integral]] = defaultdict(list)
    for integral, terms in split:
        if integral.integral_type() == POINTS:
            integrals[_PartKey(_Method.KERNEL, category=POINTS)].append(integral)
            continue
        highest = integral.metadata().get("quadrature_degree", 0)
        sums: dict[tuple[_PartKey, float], list[Expr]] = defaultdict(list)
        for kind, term in terms.items():
            key = _part_key(kind, methods)
            degree = min(kind.x_degree, highest) if by_degree else highest
            sums[key, degree].append(term if key.factor == kind.factor else kind.factor * term)
        for (key, _), (first, *others) in sums.items():
            unchanged = len(sums) == 1 and key.factor == 1
            part = integral if unchanged else integral.reconstruct(integrand=sum(others, first))
            integrals[key].append(quadrature.lowered(part, analysis, compiler))
    return {key: quadrature.without_powers(ufl.Form(part)) for key, part in integrals.items()}


def _method(kind: TermClass) -> _Method:
    if kind.variable_degree == 1 and not kind.time_dependent:
        return _Method.PRODUCT
    return _Method.KERNEL if kind.per_sample else _Method.CACHED


def _part_key(kind: TermClass, methods: set[_Method]) -> _PartKey:
    """A polynomial term is cheap, so it joins a kernel or a product that the form's `methods` have anyway."""
    method = _method(kind)
    if method is _Method.KERNEL or (kind.polynomial and _Method.KERNEL in methods):
        return _PartKey(_Method.KERNEL)
    constant = kind.variable_degree == 0 and not kind.time_dependent and kind.factor == 1
    if kind.polynomial and constant and _Method.PRODUCT in methods:
        method = _Method.PRODUCT
    cached_by_control = method is _Method.CACHED and kind.variable_degree > 0
    return _PartKey(method, kind.factor, (kind.polynomial, kind.time_dependent, cached_by_control))


def reusing_assembler(form: ufl.Form, compiler: FormCompiler) -> Assembler:
    """An assembler for a prepared form that will be called often. Do not change its results in place."""
    return _SumOfParts(form, compiler) if compiler.tuned else assembler(form, compiler)


def vector_assembler(form: ufl.Form | None, compiler: FormCompiler) -> Assembler | None:
    """The precomputed `reusing_assembler` of a linear form, or `None` for an absent form."""
    if form is None:
        return None
    result = reusing_assembler(form, compiler)
    result.precompute()
    return result
