"""A problem file that misbehaves as the environment variable FAULT says."""

import os
import signal
import time

from mpi4py import MPI

import numpy as np
from toy import Toy

KIND, _, COUNT = os.environ.get("FAULT", "").partition(":")
LAST = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
OPTIONS = {"tol": 2e-4, "smoother": "ncg", "sampling": "mc", "initial": 40.0}


class Faulty(Toy):
    solves = 0

    def solve(self, level, control, batch):
        self.solves += 1
        if LAST and COUNT and self.solves == int(COUNT):
            if KIND == "raise":
                raise ZeroDivisionError("the user's own mistake")
            if KIND.startswith("SIG"):
                os.kill(os.getpid(), getattr(signal, KIND))
        if KIND == "wait" and self.solves > 20:
            print("working", flush=True)
            time.sleep(0.05)
        return super().solve(level, control, batch)


def interrupt_a_write(savez, calls=iter(range(1, 99))):  # noqa: B008
    def write(path, **arrays):
        savez(path, **arrays)
        if next(calls) == int(COUNT):
            os.truncate(path, os.path.getsize(path) // 2)
            if KIND == "disk full":
                raise OSError(28, os.strerror(28))
            os.kill(os.getpid(), signal.SIGKILL)

    return write


def problem(alpha: float = 1e-3, levels: int = 3):
    if KIND in ("killed in a write", "disk full"):
        np.savez = interrupt_a_write(np.savez)
    if KIND == "setup" and LAST:
        raise KeyError("only here")
    if KIND == "collective":
        if LAST:
            raise KeyError("before the barrier")
        MPI.COMM_WORLD.barrier()
    return Faulty(alpha=alpha, levels=levels)
