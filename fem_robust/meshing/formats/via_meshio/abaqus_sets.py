"""The names of an Abaqus model's sets and surfaces, resolved into lists of numbers that meshio can read."""

import re
from dataclasses import dataclass, replace

import numpy as np

from fem_robust.meshing.arrays import Indices
from fem_robust.meshing.formats.listing import damaged
from fem_robust.meshing.formats.parsing import parse_numbers, whole
from fem_robust.meshing.formats.via_meshio.abaqus_deck import Body, Card, unquoted

_KINDS = {"NSET": "nodes", "ELSET": "cells", "SURFACE": "sides"}

# The kind of a set, the position of the body that defines it, and its name in upper case.
SetKey = tuple[str, int, str]


@dataclass(frozen=True)
class Share:
    """A part of a set: the list of numbers that a body's plain deck has under the name `key`.

    Attributes:
        take: "nodes" or "cells" for what the numbers count, or else the face of these cells, from 0, or
            "vertices" for their nodes.
    """

    body: int
    key: str
    take: str | int


class Sets:
    """The named sets of a model. As in Abaqus, case does not matter, and a name that recurs extends its set.

    Attributes:
        plain: For each body, the cards to add to its plain deck.
        shares: What each set consists of.
        spellings: Each name as it first appears, by its upper case.
        dropped: The sets that hold something which is not understood.
    """

    def __init__(self, bodies: list[Body]) -> None:
        self._positions = {body.name.upper(): position for position, body in enumerate(bodies)}
        self._nodes = [_node_numbers(body.cards) for body in bodies]
        self.plain: list[list[str]] = [[] for _ in bodies]
        self.shares: dict[SetKey, list[Share]] = {}
        self.spellings: dict[str, str] = {}
        self.dropped: set[SetKey] = set()
        for position, body in enumerate(bodies):
            for number, card in enumerate(body.cards):
                if card.keyword == "NODE" and card.options.get("NSET"):
                    shares = [self._listed("nodes", position, _node_numbers([card]))]
                    self._extend("nodes", position, card.option("NSET"), shares)
                elif card.keyword == "ELEMENT" and card.options.get("ELSET"):
                    shares = [Share(position, element_key(number), "cells")]
                    self._extend("cells", position, card.option("ELSET"), shares)
                elif card.keyword in _KINDS:
                    self._read(position, card)

    def _read(self, body: int, card: Card) -> None:
        kind = _KINDS[card.keyword]
        name = card.option("NAME" if kind == "sides" else card.keyword)
        owner = self._positions.get(card.option("INSTANCE").upper()) if "INSTANCE" in card.options else body
        if kind == "sides" and card.options.get("TYPE", "").upper() == "NODE":
            kind, card = "nodes", replace(card, lines=[line.partition(",")[0] for line in card.lines])
        self._extend(kind, body, name, None if owner is None else self._content(kind, owner, card))

    def _extend(self, kind: str, body: int, name: str, shares: list[Share] | None) -> None:
        key = kind, body, name.upper()
        self.spellings.setdefault(name.upper(), name)
        known = self.shares.setdefault(key, [])
        if shares is None:
            self.dropped.add(key)
        else:
            self.shares[key] = list(dict.fromkeys(known + shares))

    def _content(self, kind: str, body: int, card: Card) -> list[Share] | None:
        """Return what a card adds to its set, or `None` if that is not understood."""
        if kind == "sides":
            return self._faces(body, card)
        if "GENERATE" in card.options:
            return [self._generated(kind, body, line) for line in card.lines]
        entries = [unquoted(entry) for line in card.lines for entry in line.split(",") if entry.strip()]
        if kind == "nodes" and "ELSET" in card.options:
            return self._entries("cells", body, [card.option("ELSET"), *entries], "vertices")
        return self._entries(kind, body, entries, kind)

    def _generated(self, kind: str, body: int, line: str) -> Share:
        values = parse_numbers(line.replace(",", " "), np.int64, "a set with GENERATE").tolist()
        if len(values) not in (2, 3) or min(values) < 1:
            raise damaged("a set with GENERATE is not a first number, a last one and a step")
        first, last, step = [*values, 1][:3]
        if kind == "cells":
            return self._add(kind, body, f", GENERATE\n{first},{last},{step}")
        # A range may run across numbers that no node has.
        nodes = self._nodes[body]
        return self._listed(
            kind, body, nodes[(nodes >= first) & (nodes <= last) & ((nodes - first) % step == 0)]
        )

    def _faces(self, body: int, card: Card) -> list[Share] | None:
        entries: dict[int, list[str]] = {}
        for line in card.lines:
            match = re.fullmatch(r"(.+),\s*S([1-6])", line, re.IGNORECASE)
            if match is None:
                return None
            entries.setdefault(int(match[2]) - 1, []).append(unquoted(match[1]))
        shares = []
        for face, names in entries.items():
            found = self._entries("cells", body, names, face)
            if found is None:
                return None
            shares += found
        return shares if shares else None

    def _entries(self, kind: str, body: int, entries: list[str], take: str | int) -> list[Share] | None:
        """Resolve numbers and the names of earlier sets. Either may follow an instance's name and a dot."""
        numbers: dict[int, list[int]] = {}
        shares = []
        for entry in map(str.upper, entries):
            instance, _, label = entry.rpartition(".")
            owner = self._positions.get(instance) if instance else None
            if owner is None:
                owner, label = body, entry
            if re.fullmatch("[0-9]{1,18}", label):
                numbers.setdefault(owner, []).append(int(label))
            elif (kind, owner, label) in self.shares and (kind, owner, label) not in self.dropped:
                shares += self.shares[kind, owner, label]
            else:
                return None
        shares += [self._listed(kind, owner, np.array(own)) for owner, own in numbers.items()]
        return shares if take == kind else [replace(share, take=take) for share in shares]

    def _listed(self, kind: str, body: int, numbers: Indices) -> Share:
        return self._add(kind, body, "\n" + ",".join(map(str, numbers.tolist())))

    def _add(self, kind: str, body: int, rest: str) -> Share:
        keyword = "NSET" if kind == "nodes" else "ELSET"
        key = f"list{len(self.plain[body])}"
        self.plain[body].append(f"*{keyword}, {keyword}={key}{rest}")
        return Share(body, key, kind)


def element_key(number: int) -> str:
    """Return the name in a plain deck for the elements on the body's card with this number."""
    return f"card{number}"


def _node_numbers(cards: list[Card]) -> Indices:
    firsts = [line.partition(",")[0] for card in cards if card.keyword == "NODE" for line in card.lines]
    return whole(parse_numbers(" ".join(firsts), np.int64, "*NODE"), "*NODE")
