"""Sparing a short run the time that Python takes to start and to end."""

from __future__ import annotations

import contextlib
import gc
import sys
from collections.abc import Iterator

# The module of FFCx that imports Numba if it can, for the sake of kernels that users write by hand.
_OPTIONAL_IMPORTER = "ffcx.codegeneration.utils"


class _WithoutNumba:
    """Tells that module that there is no Numba, whose import takes a quarter of all. Others still get it."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        importer = sys.modules.get(_OPTIONAL_IMPORTER)
        if name == "numba" and importer is not None and not hasattr(importer, "numba"):
            raise ModuleNotFoundError(name=name)


@contextlib.contextmanager
def quick_imports(source: bytes) -> Iterator[None]:
    """Around running a problem file with this source. Its imports leave no garbage worth looking for."""
    finders, collecting = [] if b"numba" in source else [_WithoutNumba()], gc.isenabled()
    sys.meta_path[:0] = finders
    gc.disable()
    try:
        yield
    finally:
        sys.meta_path[:] = [finder for finder in sys.meta_path if finder not in finders]
        if collecting:
            gc.enable()
