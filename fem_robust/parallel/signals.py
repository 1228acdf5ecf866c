"""SIGINT and SIGTERM, which stop a run between two batches."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

from fem_robust.errors import real
from fem_robust.parallel.failures import Stopped

# This long after a signal, a second one ends the process at once, and a run's set-up is interrupted.
SIGNAL_GRACE_SECONDS = 5.0
# This long after the time limit, a run's set-up is interrupted. If it ends sooner, the run gives a result.
TIME_LIMIT_GRACE_SECONDS = 15.0


class SetUpStopped(Stopped, TimeoutError):
    """The run was stopped before there was a control to save."""


class Listener:
    """Remembers SIGINT or SIGTERM, so that a run can stop between two batches.

    A launcher may pass one signal on twice. Only one that comes much later ends the process at once.

    Attributes:
        reason: The signal that has come, in words.
        abort_reason: Why a hanging set-up must stop. If it is set, the next signal raises `SetUpStopped`.
    """

    def __init__(self) -> None:
        self.reason: str | None = None
        self.abort_reason: str | None = None
        self._first = math.inf

    @property
    def installed(self) -> bool:
        """Whether this listener is the signal handler. Only the main thread can install one."""
        return signal.getsignal(signal.SIGINT) is self

    def __call__(self, number: int, frame: object) -> None:
        if self.abort_reason is not None:
            raise SetUpStopped(
                f"The run was {self.abort_reason} in its set-up, which did not end. Nothing is saved."
            )
        self._first = min(self._first, time.monotonic())
        if time.monotonic() > self._first + SIGNAL_GRACE_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        self.reason = f"stopped by {signal.Signals(number).name}"


class Deadline:
    """A callable that returns why a run must stop, after a signal or `max_seconds`, and otherwise None."""

    def __init__(self, listener: Listener, max_seconds: float | None) -> None:
        seconds = math.inf if max_seconds is None else real("max_seconds", max_seconds, at_least=0)
        self._listener: Listener | None = listener
        self._end = time.monotonic() + seconds
        self._reason = f"stopped at the limit of {seconds:g} seconds"

    def __call__(self) -> str | None:
        if self._listener is not None and self._listener.reason is not None:
            return self._listener.reason
        return self._reason if time.monotonic() > self._end else None

    @contextlib.contextmanager
    def enforced(self) -> Iterator[None]:
        """Raise `SetUpStopped` in code that does not poll, once the grace period after a stop is over."""
        listener, done = self._listener, threading.Event()
        if listener is None or not listener.installed:
            yield
            return

        def watch() -> None:
            while self() is None:
                if done.wait(0.2):
                    return
            wait = TIME_LIMIT_GRACE_SECONDS if listener.reason is None else SIGNAL_GRACE_SECONDS
            while not done.wait(wait):
                listener.abort_reason, wait = self(), 1.0
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()
            listener.abort_reason = None

    @contextlib.contextmanager
    def shortened(self, fraction: float) -> Iterator[None]:
        """Within the context, stop after this fraction of the time that is left."""
        end, now = self._end, time.monotonic()
        self._end = min(end, now + fraction * (end - now))
        try:
            yield
        finally:
            self._end = end

    def extend(self, seconds: float) -> None:
        """Move the deadline to `seconds` from now, and no longer stop for a signal."""
        self._reason = self() or self._reason
        self._listener, self._end = None, time.monotonic() + seconds


@contextlib.contextmanager
def listening() -> Iterator[Listener]:
    """Catch both signals, with the listener that already does so if there is one."""
    if threading.current_thread() is not threading.main_thread():
        yield Listener()
        return
    current = signal.getsignal(signal.SIGTERM)
    listener = current if isinstance(current, Listener) else Listener()
    # An existing listener is installed again too, since PETSc replaces handlers without Python noticing.
    before = {number: signal.signal(number, listener) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield listener
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
