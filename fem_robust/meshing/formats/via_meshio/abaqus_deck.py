"""The keyword lines of an Abaqus input file, and the bodies that they assemble."""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from fem_robust.adapter import Array
from fem_robust.errors import InputError
from fem_robust.meshing.formats.listing import damaged
from fem_robust.meshing.formats.parsing import normal_name, parse_numbers
from fem_robust.meshing.formats.source import Source
from fem_robust.meshing.formats.via_meshio.includes import expanded_text

# *Include, or the option INPUT of *Node or *Element.
_INCLUDE = re.compile(
    r"(?im)^[ \t]*(?:\*include[ \t]*|(?P<before>\*(?:node|element)[ \t]*(?:,.*)?))"
    r",\s*input *=(?P<file>[^,\n]+)(?P<after>.*)"
)
# These make or move nodes and elements, which meshio would not notice.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "SYSTEM")
_WRITE_OUT = "Import it into Abaqus/CAE and write it again, which lists all nodes and elements."


@dataclass(frozen=True)
class Card:
    """A keyword line with its data lines. The keyword and the names of the options are in upper case."""

    keyword: str
    options: dict[str, str]
    lines: list[str]

    def option(self, name: str) -> str:
        """Return the value of an option that the keyword must have."""
        if not self.options.get(name):
            raise damaged(f"*{self.keyword} lacks {name}=")
        return self.options[name]


@dataclass
class Body:
    """What has its own numbers for nodes and elements: an instance of a part, or the model outside of these.

    Attributes:
        name: That of the instance, or "" for the model.
        placement: The data lines of the instance.
    """

    name: str
    cards: list[Card] = field(default_factory=list)
    placement: list[str] = field(default_factory=list)

    def placed(self, points: Array) -> Array:
        """Shift the points, and then turn them about the axis from a to b by an angle in degrees."""
        if not self.placement or not len(points):
            return points
        shift, *turns = (
            parse_numbers(line.replace(",", " "), np.float64, "*Instance") for line in self.placement
        )
        if len(shift) > 3 or [len(turn) for turn in turns] not in ([], [7]) or points.shape[1] > 3:
            raise damaged("*Instance has neither a translation nor a rotation")
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) + np.pad(shift, (0, 3 - len(shift)))
        for turn in turns:
            a, axis = turn[:3], turn[3:6] - turn[:3]
            vector = np.radians(turn[6]) * axis / np.linalg.norm(axis)
            if not np.isfinite(vector).all():
                raise damaged("*Instance turns about no axis")
            points = a + Rotation.from_rotvec(vector).apply(points - a)
        return points


def read_bodies(source: Source) -> list[Body]:
    """Return the instances, and last the model itself."""
    model, parts, instances = Body(""), dict[str, Body](), list[Body]()
    current = model
    for card in _cards(expanded_text(source, _INCLUDE)):
        _require_explicit(card)
        if card.keyword == "PART":
            current = parts[card.option("NAME").upper()] = Body(card.option("NAME"))
        elif card.keyword == "INSTANCE":
            part = parts.get(card.option("PART").upper())
            if part is None:
                raise damaged(f"it has an instance of the part {card.option('PART')!r}, which is missing")
            current = Body(card.option("NAME"), list(part.cards), card.lines)
            instances.append(current)
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = model
        else:
            current.cards.append(card)
    if current is not model:
        raise damaged(f"{current.name!r} has no end")
    # Mesh generators write parts without an assembly.
    return [*(instances if instances else parts.values()), model]


def _cards(text: str) -> list[Card]:
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text)
    # A keyword line that ends in a comma goes on in the next, unless that holds numbers or another keyword.
    text = re.sub(r"(?m)^([ \t]*\*.*,)[ \t]*\n(?=[ \t]*([A-Za-z][\w ]*=|(?i:generate)\b))", r"\1", text)
    cards = []
    for block in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        line, *lines = block.split("\n")
        keyword, *options = re.findall(r'(?:"[^"]*"|[^,])+', line) or [""]
        pairs = [option.partition("=") for option in options]
        named = {key.strip().upper(): unquoted(value) for key, _, value in pairs}
        data = [stripped for line in lines if (stripped := line.strip().rstrip(", \t"))]
        cards.append(Card("".join(keyword.upper().split()), named, data))
    return cards


def unquoted(name: str) -> str:
    """Return a name as users type it."""
    return normal_name(name.strip().replace('"', ""))


def _require_explicit(card: Card) -> None:
    if card.keyword in _GENERATORS and (card.lines or card.options):
        raise InputError(f"it makes or moves nodes or elements with *{card.keyword}. {_WRITE_OUT}")
    if card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R":
        raise InputError(f"it has nodes in cylindrical or spherical coordinates. {_WRITE_OUT}")
