"""SIGINT and SIGTERM, which stop a run between two batches."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

_IMPATIENCE_SECONDS = 5.0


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


class Deadline:
    """Tells why a run must stop, if it must: a signal, or its limit of `seconds` from now."""

    def __init__(self, listener: Listener, seconds: float) -> None:
        self._listener: Listener | None = listener
        self._end = time.monotonic() + seconds
        self._reason = f"stopped at the limit of {seconds:g} seconds"

    def __call__(self) -> str | None:
        if self._listener is not None and self._listener.reason is not None:
            return self._listener.reason
        return self._reason if time.monotonic() > self._end else None

    def extend(self, seconds: float) -> None:
        """Give a stopped run a little longer."""
        self._listener, self._end = None, time.monotonic() + seconds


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
