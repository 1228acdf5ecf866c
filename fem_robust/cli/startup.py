"""Makes the imports of a problem file quicker, since they are much of the time of a short run."""

from __future__ import annotations

import contextlib
import gc
import importlib.util
import sys
from collections.abc import Iterator

# The module of FFCx that imports Numba if it can, for the sake of kernels that users write by hand.
_OPTIONAL_IMPORTER = "ffcx.codegeneration.utils"
# SciPy imports every name of NumPy, but does not use these modules.
_UNUSED = "f2py", "testing"


class _WithoutNumba:
    """An import finder that hides Numba from FFCx alone. Numba takes a quarter of all the import time."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        importer = sys.modules.get(_OPTIONAL_IMPORTER)
        if name == "numba" and importer is not None and not hasattr(importer, "numba"):
            raise ModuleNotFoundError(name=name)


def _postpone_unused_modules() -> None:
    for name in _UNUSED:
        if (
            (spec := importlib.util.find_spec(f"numpy.{name}"))
            and spec.loader
            and spec.name not in sys.modules
        ):
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[spec.name] = vars(sys.modules["numpy"])[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[spec.name])


@contextlib.contextmanager
def quick_imports(source: bytes) -> Iterator[None]:
    """Pause garbage collection, postpone `_UNUSED`, and hide Numba from FFCx unless `source` mentions it."""
    finders = [] if b"numba" in source else [_WithoutNumba()]
    collecting = gc.isenabled()
    sys.meta_path[:0] = finders
    gc.disable()
    _postpone_unused_modules()
    try:
        yield
    finally:
        sys.meta_path[:] = [finder for finder in sys.meta_path if finder not in finders]
        gc.freeze()  # With `unfreeze`, this moves the modules' objects to the oldest generation unvisited.
        gc.unfreeze()
        if collecting:
            gc.enable()
