"""The DOLFINx adapter: the only code that imports DOLFINx, UFL or PETSc."""

from fem_robust.errors import NO_DOLFINX

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx  # noqa: F401
except (ImportError, RuntimeError) as error:
    raise ImportError(f"{NO_DOLFINX} ({str(error).splitlines()[0]})", name="dolfinx") from error
