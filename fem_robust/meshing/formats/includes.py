"""The files that an input deck includes."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from fem_robust.errors import InputError
from fem_robust.meshing.formats.source import Source, companion, opened

# A deck may include one file in each of its steps or parts, but not this often.
_MAX_REPEATS = 50


def expanded_text(source: Source, statement: re.Pattern[str], prepare: Callable[[str], str] = str) -> str:
    """Return the text with each match of `statement` replaced by the file that its group "file" names.

    The text of each file first passes through `prepare`.
    """
    # Counting bounds the work also where files include each other many times over.
    seen: Counter[Path] = Counter()

    def expand(part: Source) -> str:
        return statement.sub(lambda match: include(match, part.folder), prepare(part.text()))

    def include(match: re.Match[str], folder: Path) -> str:
        name = match["file"].replace("\n", "").strip().strip("\"'")
        # Abaqus looks from the folder of the job, and Nastran from that of the including file.
        path = companion(name, folder, source.folder).resolve()
        seen[path] += 1
        if seen[path] > _MAX_REPEATS:
            raise InputError(f"it includes {name!r} again and again. Remove the circle from its includes.")
        with opened(path) as part:
            return f"{expand(part)}\n"

    return expand(source)
