"""From bytes to an XML tree, without reading other files and without expanding beyond bounds."""

import re
from contextlib import suppress
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from fem_robust.errors import InputError
from fem_robust.meshing.formats.listing import damaged
from fem_robust.meshing.formats.parsing import decode

# An entity that stands for plain text, as PETSc declares one for the name of its HDF5 file.
_PLAIN_ENTITY = re.compile(r"""<!ENTITY\s+[\w.-]+\s+("[^"&%<]*"|'[^'&%<]*')\s*>""")
# Names of files make a text a little longer, and only an attack makes it this many times longer.
_MAX_GROWTH = 100


def xml_text(data: bytes) -> str:
    """Decode an XML file in the encoding that it declares."""
    declared = re.match(rb"""\s*<\?xml[^>]{0,80}encoding=["']([\w-]+)""", data)
    if declared and not declared[1].lower().startswith(b"utf"):
        with suppress(LookupError, UnicodeError):
            return decode(data, declared[1].decode())
    return decode(data)


def parse_xml(text: str) -> Element:
    """Return the root element."""
    require_plain_entities(text)
    if "\0" in text:
        raise damaged("its XML holds a zero byte")
    try:
        return ElementTree.fromstring(text.strip().removesuffix("\x1a"))
    except ElementTree.ParseError as error:
        raise damaged(f"its XML is not well formed: {error}") from None


def require_plain_entities(text: str) -> None:
    """Refuse the declarations that could name other files or fill the memory.

    ElementTree follows neither DTDs nor includes, but it expands what the file itself declares.
    """
    values = _PLAIN_ENTITY.findall(text)
    growth = text.count("&") * max(map(len, values), default=0)
    if len(values) < text.count("<!ENTITY") or "<!ATTLIST" in text or growth > _MAX_GROWTH * len(text):
        raise InputError(
            "it declares XML defaults, or entities that are more than a short plain text. "
            "These are not expanded: write them out."
        )
