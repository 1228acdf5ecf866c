"""Errors that say which part of a model they are about, and how to write it instead."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator

from fem_robust.errors import InputError

_USE_INTEGRAL = (
    "A form can only be added to forms, and multiplied by a number from the left. To compute with its "
    "value, wrap it in `fr.integral`, as in `(fr.integral(y * dx) - 1) ** 2 + fr.integral(u**2 * dx)`."
)
_USE_DICT = 'Give a field and a number as two controls, as in control={"source": f, "rate": c}.'
# What Python, UFL and DOLFINx say to things that users try, and the way to write those.
_ADVICE = {
    r"operand type.*'Form'": _USE_INTEGRAL,
    r"^Expecting scalar argument": f"If the argument is a form: {_USE_INTEGRAL}",
    r"^Real elements inside mixed": _USE_DICT,
}


@contextlib.contextmanager
def naming(part: str) -> Iterator[None]:
    """Put the name of a part before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{part}: {error}") from error


@contextlib.contextmanager
def advising() -> Iterator[None]:
    """Around a user's model function: add the way forward to errors that have one."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        for pattern, advice in _ADVICE.items():
            if re.search(pattern, str(error)):
                raise InputError(f"The model function failed: {str(error).rstrip('.')}. {advice}") from error
        raise
