"""The process around a run: its ranks, its threads and its signals."""

from __future__ import annotations

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from fem_robust.adapter import Adapter, complete
from fem_robust.parallel.ranks import Team, world

_IMPATIENCE_SECONDS = 5.0


@contextlib.contextmanager
def teamwork(comm: Any) -> Iterator[Team]:
    """The team of a collective call, with one BLAS thread on each rank. Collective."""
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1), Team(world() if comm is None else comm) as team:
        yield team


def prepare(problem: Any, team: Team) -> Adapter:
    """Check an adapter. Rank 0 goes first, in case a user's model compiles forms of its own. Collective."""
    adapter = complete(problem)
    team.on_root(lambda: adapter.dimension(0))
    return adapter


class Listener:
    """Remembers SIGINT or SIGTERM, so that a run can stop between two batches.

    A launcher may pass one signal on twice. Only one that comes much later ends the process at once.
    """

    def __init__(self) -> None:
        self.reason: str | None = None
        self._first = math.inf

    def __call__(self, number: int, frame: object) -> None:
        self._first = min(self._first, time.monotonic())
        if time.monotonic() > self._first + _IMPATIENCE_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        self.reason = f"stopped by {signal.Signals(number).name}"


@contextlib.contextmanager
def listening() -> Iterator[Listener]:
    """Catch both signals, with the listener that already does so if there is one."""
    if threading.current_thread() is not threading.main_thread():
        yield Listener()
        return
    current = signal.getsignal(signal.SIGTERM)
    listener = current if isinstance(current, Listener) else Listener()
    # Even that one is installed again, since PETSc replaces handlers without Python noticing.
    before = {number: signal.signal(number, listener) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield listener
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
