"""Detect that a user has changed a constant or a function whose values are built into stored matrices."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fem_robust.arrays import Array
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.modeling.contents import is_python_function
from fem_robust.fem.modeling.meshes import padded
from fem_robust.fem.modeling.model import GivenValue


class DataSnapshot:
    """A copy of the constants and functions in forms, Dirichlet values and initial values.

    Those that the solver sets itself are left out: `compiler.timed` and `compiler.variables`.
    A Python function may read any data, so its values at the vertices are kept, if they are repeatable.
    """

    def __init__(
        self,
        sources: Sequence[ufl.Form | GivenValue | None],
        conditions: Iterable[fem.DirichletBC],
        compiler: FormCompiler,
    ) -> None:
        data = symbolic.terminals(*sources) - {*compiler.variables, *compiler.timed}
        arrays = [array_of(item) for item in (*data, *(condition.g for condition in conditions))]
        self._copies = [(array, array.tobytes()) for array in arrays]
        points = compiler.setup.level_mesh.arrays.points
        calls = [partial(source, padded(points)) for source in sources if is_python_function(source)]
        self._results = [(call, result) for call in calls if (result := result_of(call)) == result_of(call)]

    @property
    def stale(self) -> bool:
        """Whether any constant or function has changed since the copy was made."""
        arrays_changed = any(array.tobytes() != copy for array, copy in self._copies)
        return arrays_changed or any(result_of(call) != result for call, result in self._results)


def result_of(call: Callable[[], ArrayLike]) -> bytes | None:
    """What a user's function returns, or `None` if it fails, which its real call will report."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(call(), float).tobytes()
    except Exception:
        return None


def array_of(item: fem.Function | fem.Constant) -> Array:
    """A flat view of the numbers in a function or a constant."""
    return item.value.reshape(-1) if hasattr(item, "value") else item.x.array
