import os

from mpi4py import MPI

import h5py  # noqa: F401 (GSTools needs it, and it cannot be imported after dolfinx.fem.petsc)
import pytest
from hypothesis import settings

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

# A parallel test that hangs is ended by its launcher.
os.environ.setdefault("MPIEXEC_TIMEOUT", "400")

pytest.register_assert_rewrite("contract")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Put the long files first, so that workers end together. Under mpiexec, keep the tests for its size."""
    items.sort(key=lambda item: item.path.parent.name not in ("project", "parallel", "cli", "api"))
    # Ranks that share their cores with another worker mostly wait.
    items.sort(key=lambda item: item.path.name == "test_launches.py")
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if item.get_closest_marker(f"parallel[{MPI.COMM_WORLD.size}]")]
    elif any(item.path.name == "test_launches.py" for item in items):
        items[:] = [item for item in items if not item.get_closest_marker("parallel")]
