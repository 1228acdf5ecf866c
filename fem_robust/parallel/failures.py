"""An exception in a form that can travel between ranks."""

from __future__ import annotations

import builtins
from collections.abc import Sequence
from typing import NamedTuple

from fem_robust.errors import InputError, SolveError


class Stopped(Exception):
    """The run was told to stop. The message is the reason."""


# A failed solve may be answered by a shorter step, and a stop by saving. The others end the run.
_BY_GRAVITY = (SolveError, Stopped, InputError)


class Failure(NamedTuple):
    """What went wrong on one rank. Of several, the gravest is raised on all."""

    gravity: int
    kind: str
    message: str

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        """Describe an exception."""
        for gravity, kind in enumerate(_BY_GRAVITY):
            if isinstance(error, kind):
                return cls(gravity, kind.__name__, str(error))
        return cls(len(_BY_GRAVITY), type(error).__name__, str(error))

    def exception(self) -> BaseException:
        """An exception of the same kind, or else a `RuntimeError` that names the kind."""
        own = {kind.__name__: kind for kind in _BY_GRAVITY}
        kind = own.get(self.kind, getattr(builtins, self.kind, None))
        if isinstance(kind, type) and issubclass(kind, BaseException) and not issubclass(kind, UnicodeError):
            return kind(self.message)
        return RuntimeError(f"{self.kind}: {self.message}")


def gravest(failures: Sequence[Failure | None], rank: int, error: BaseException | None) -> BaseException:
    """What every rank raises, given the failure of each and this one's own `error`."""
    # Every rank must take the same branch afterwards, so a tie goes to the lowest rank.
    chosen = max(filter(None, failures), key=lambda failure: failure.gravity)
    return error if error is not None and failures[rank] == chosen else chosen.exception()
