"""The formats of mesh files. To add one, write a function that fills a `Listing`, and give it a row here."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from fem_robust.meshing.formats.gmsh import parse_gmsh
from fem_robust.meshing.formats.listing import Listing
from fem_robust.meshing.formats.parsing import narrow
from fem_robust.meshing.formats.xdmf import parse_xdmf


@dataclass(frozen=True)
class Format:
    """One format of mesh files.

    Attributes:
        name: What users call it.
        signature: A pattern that the start of each such file holds.
        parse: Lists the content of a file.
    """

    name: str
    signature: bytes
    parse: Callable[[Path], Listing]


FORMATS = (
    Format("XDMF", rb"(?s)\A(?=<).*<Xdmf", lambda path: parse_xdmf(narrow(path.read_bytes()), path.parent)),
    Format("Gmsh", rb"(?:\A|[\r\n])[ \t]*\$MeshFormat", lambda path: parse_gmsh(narrow(path.read_bytes()))),
)


def identify(head: bytes) -> Format | None:
    """Return the format of the file that starts with `head`, if it is known."""
    return next((known for known in FORMATS if re.search(known.signature, head)), None)
