"""Notice when a user changes data that has been worked into matrices."""

from __future__ import annotations

from collections.abc import Iterable

import ufl
from dolfinx import fem

from fem_robust.adapter import Array
from fem_robust.fem.assembly import symbolic
from fem_robust.fem.assembly.compiler import FormCompiler
from fem_robust.fem.modeling.model import GivenValue


class DataSnapshot:
    """The present content of the user's own constants and functions in some forms and values."""

    def __init__(self, sources: Iterable[ufl.Form | GivenValue | None], compiler: FormCompiler) -> None:
        data = symbolic.terminals(*sources) - {*compiler.variables, compiler.time}
        self._arrays = [_array(item) for item in data]
        self._contents = [array.tobytes() for array in self._arrays]

    @property
    def stale(self) -> bool:
        """Whether any of them has changed since."""
        return any(
            array.tobytes() != content for array, content in zip(self._arrays, self._contents, strict=True)
        )


def _array(item: fem.Function | fem.Constant) -> Array:
    return item.value if isinstance(item, fem.Constant) else item.x.array
