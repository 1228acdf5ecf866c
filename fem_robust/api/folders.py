"""Claims an output folder for one call, and describes the problem whose result goes there."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import fem_robust
from fem_robust.errors import InputError
from fem_robust.parallel.ranks import Ranks
from fem_robust.protocol.adapter import Adapter
from fem_robust.protocol.constraints import in_words
from fem_robust.storage.folder import CHECKPOINT, holds_run, locked


@contextlib.contextmanager
def claimed(
    ranks: Ranks, out: str | os.PathLike[str] | None, resume: bool | None = None
) -> Iterator[Path | None]:
    """Lock the folder, if any, and refuse one with another run. `resume` is `None` for a call that cannot."""
    with contextlib.ExitStack() as stack:
        folder = _common_folder(ranks, out)
        if folder is not None:
            ranks.on_root(lambda: _lock(stack, folder, resume))
        yield folder


def _common_folder(ranks: Ranks, out: str | os.PathLike[str] | None) -> Path | None:
    """The output folder. All ranks must spell it alike, or else resolve it to the same path."""
    folder = None if out is None else Path(out)
    names, paths = zip(*ranks.allgather((folder, folder and folder.resolve())), strict=True)
    for rank, (name, path) in enumerate(zip(names, paths, strict=True)):
        if name != names[0] and path != paths[0]:
            raise InputError(
                f"The output folder `out` differs between ranks: rank 0 has {names[0]}, and rank {rank} has "
                f"{name}. Give all the same one; in a script, out=comm.bcast(out) does that."
            )
    return folder


def _lock(stack: contextlib.ExitStack, folder: Path, resume: bool | None) -> None:
    stack.enter_context(locked(folder))
    if not holds_run(folder):
        return
    refusal = f"The output folder {folder} holds another run."
    if resume is None:
        raise InputError(f"{refusal} Choose another folder, or delete it.")
    if not (folder / CHECKPOINT).exists():
        raise InputError(f"{refusal} It has no checkpoint. Choose another folder, or delete it.")
    if not resume:
        raise InputError(
            f"{refusal} Continue it with --resume (resume=True), choose another folder, or delete it."
        )


def described(adapter: Adapter, parameters: Mapping[str, Any]) -> dict[str, str]:
    """The problem in words, which a resumed run must match."""
    return {
        **{f"parameter {name}": repr(value) for name, value in parameters.items()},
        **adapter.describe(),
        **{f"constraint {name}": in_words(item) for name, item in adapter.declared_constraints().items()},
        "levels": str(adapter.levels),
        "risk": repr(adapter.risk),
        "bounds": "none" if adapter.limits(0) is None else "set",
    }


def versions() -> dict[str, str]:
    versions = {"fem-robust": fem_robust.__version__, "python": sys.version.split()[0]}
    for name in ("dolfinx", "ufl", "basix", "ffcx", "petsc4py", "mpi4py", "numpy", "scipy"):
        if sys.modules.get(name):
            versions[name] = str(getattr(sys.modules[name], "__version__", ""))
    return versions
