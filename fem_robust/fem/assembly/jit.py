"""Compile forms safely when many ranks share one cache.

FFCx's cache makes ranks race and time out, and a compile that was killed blocks every later run. Here each
form has a folder of its own, which is built under a lock that dies with its process, and then moved in whole.
"""

from __future__ import annotations

import contextlib
import fcntl
import hashlib
import shutil
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ffcx
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import ConstantValue, FloatValue
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

from fem_robust.adapter import Array


@contextlib.contextmanager
def cache_folder(signature: str) -> Iterator[Path]:
    """The folder for one piece of generated code: either complete, or empty and ours alone."""
    build = (signature, ffcx.__version__, ufl.__version__, sysconfig.get_config_vars("SOABI", "CFLAGS"))
    root = Path(dolfinx.jit.get_options()["cache_dir"]) / "fem-robust"
    folder = root / hashlib.sha256(repr(build).encode()).hexdigest()[:32]
    if _complete(folder):
        yield folder
        return
    root.mkdir(parents=True, exist_ok=True)
    with open(folder.with_suffix(".lock"), "a") as lock:
        with contextlib.suppress(OSError):  # Without locks each rank compiles, and the first one's stays.
            fcntl.flock(lock, fcntl.LOCK_EX)
        if _complete(folder):
            yield folder
            return
        with tempfile.TemporaryDirectory(dir=root, ignore_cleanup_errors=True) as scratch:
            private = Path(scratch, "build")
            private.mkdir()
            yield private
            if not _complete(folder):
                shutil.rmtree(folder, ignore_errors=True)
                with contextlib.suppress(OSError):
                    private.rename(folder)


def _complete(folder: Path) -> bool:
    if not any(folder.glob("*.so")):
        return False
    return all(source.with_suffix(".c.cached").exists() for source in folder.glob("libffcx*.c"))


class _RealChoices(MultiFunction):
    """FFCx gives a choice between whole numbers the C type `int`, and so truncates its half or its root."""

    expr = MultiFunction.reuse_if_untouched

    def conditional(self, node: Expr, *operands: Expr) -> Expr:
        choice = self.reuse_if_untouched(node, *operands)
        if any(isinstance(value, FloatValue) for value in operands[-2:]):
            return choice
        # UFL would drop a factor of 1.0.
        return 0.5 * (2.0 * choice)

    def min_value(self, node: Expr, *operands: Expr) -> Expr:
        if all(isinstance(value, ConstantValue) for value in operands):
            return self.conditional(node, *operands)
        return self.reuse_if_untouched(node, *operands)

    max_value = min_value


def compile_form(form: ufl.Form, entity_maps: list[EntityMap]) -> fem.Form:
    """`fem.form`, through the safe cache."""
    form = map_integrand_dags(_RealChoices(), form)
    with cache_folder(form.signature() + repr(ffcx.get_options())) as folder:
        options = {"cache_dir": folder, "timeout": 600}
        return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF, entity_maps=entity_maps)


def compile_expression(expression: Expr, points: Array) -> fem.Expression:
    """`fem.Expression`, through the safe cache."""
    expression = map_integrand_dags(_RealChoices(), expression)
    signature = ffcx.naming.compute_signature([(expression, points)], repr(ffcx.get_options()))
    with cache_folder(signature) as folder:
        options = {"cache_dir": folder, "timeout": 600}
        return fem.Expression(expression, points, comm=MPI.COMM_SELF, jit_options=options)
