"""The sets and surfaces of an Abaqus model, resolved into nodes, elements and facets."""

import re
from dataclasses import replace

import numpy as np

from fem_robust.meshing.formats.listing import Block, damaged
from fem_robust.meshing.formats.native.abaqus_deck import Body, Card, unquoted
from fem_robust.meshing.formats.native.abaqus_elements import BodyMesh, first_numbers
from fem_robust.meshing.formats.parsing import integer_fields
from fem_robust.meshing.formats.shapes import facet_of

_KINDS = {"NSET": "nodes", "ELSET": "cells", "SURFACE": "sides"}

# The kind of a set, the position of the body that defines it, and its name in upper case.
SetKey = tuple[str, int, str]


class _NotUnderstoodError(Exception):
    """A card defines its set by other means than numbers, earlier sets and faces."""


class Sets:
    """The named sets of a model. As in Abaqus, case does not matter, and a name that recurs extends its set.

    Attributes:
        parts: What each set consists of.
        spellings: Each name as it first appears, by its upper case.
        dropped: The sets that hold something which is not understood.
        incomplete: The names of the sets that list numbers which no node or element has.
    """

    def __init__(self, bodies: list[Body], meshes: list[BodyMesh]) -> None:
        self._positions = {body.name.upper(): position for position, body in enumerate(bodies)}
        self._meshes = meshes
        self.parts: dict[SetKey, list[Block]] = {}
        self.spellings: dict[str, str] = {}
        self.dropped: set[SetKey] = set()
        self.incomplete: list[str] = []
        for position, (body, mesh) in enumerate(zip(bodies, meshes, strict=True)):
            for number, card in enumerate(body.cards):
                if card.keyword == "NODE" and card.options.get("NSET"):
                    nodes = mesh.select("nodes", first_numbers(card))
                    self._extend("nodes", position, card.option("NSET"), nodes)
                elif card.keyword == "ELEMENT" and card.options.get("ELSET"):
                    blocks = [mesh.blocks[number]] if number in mesh.blocks else []
                    self._extend("cells", position, card.option("ELSET"), blocks)
                elif card.keyword in _KINDS:
                    self._read(position, card)

    def _read(self, body: int, card: Card) -> None:
        kind, name = _KINDS[card.keyword], _name(card)
        if kind == "sides" and card.chooses("TYPE", "NODE", default="ELEMENT"):
            kind, card = "nodes", replace(card, lines=[line.partition(",")[0] for line in card.lines])
        try:
            parts = self._content(kind, body, card)
        except _NotUnderstoodError:
            parts = []
            self.dropped.add((kind, body, name.upper()))
        self._extend(kind, body, name, parts)

    def _extend(self, kind: str, body: int, name: str, parts: list[Block]) -> None:
        key = kind, body, name.upper()
        self.spellings.setdefault(name.upper(), name)
        # Sets that name each other again and again would otherwise grow without bound.
        self.parts[key] = list({id(part): part for part in self.parts.get(key, []) + parts}.values())

    def _content(self, kind: str, body: int, card: Card) -> list[Block]:
        owner = self._positions.get(card.option("INSTANCE").upper()) if "INSTANCE" in card.options else body
        if owner is None or card.options.keys() & {"COMBINE", "CROP"}:
            raise _NotUnderstoodError
        if kind == "sides":
            return self._faces(owner, card)
        entries = [unquoted(entry) for line in card.lines for entry in line.split(",") if entry.strip()]
        if kind == "nodes" and "ELSET" in card.options:
            cells = self._entries("cells", owner, card, list(filter(None, [card.options["ELSET"], *entries])))
            return [Block("point", block.nodes[block.nodes >= 0, None]) for block in cells]
        if "GENERATE" in card.options:
            return [part for line in card.lines for part in self._generated(kind, owner, line)]
        return self._entries(kind, owner, card, entries)

    def _generated(self, kind: str, body: int, line: str) -> list[Block]:
        """A range may run across numbers that no node or element has."""
        values = integer_fields(line.split(","), "a set with GENERATE").tolist()
        if len(values) not in (2, 3) or min(values) < 1 or values[0] > values[1]:
            raise damaged(f"a set with GENERATE has {line[:40]!r} for a first number, a last one and a step")
        first, last, step = [*values, 1][:3]
        numbers = self._meshes[body].numbers(kind)
        inside = (numbers >= first) & (numbers <= last) & ((numbers - first) % step == 0)
        return self._meshes[body].select(kind, numbers[inside])

    def _faces(self, body: int, card: Card) -> list[Block]:
        entries: dict[int, list[str]] = {}
        for line in card.lines:
            match = re.fullmatch(r"(.+),\s*S([1-6])", line, re.IGNORECASE)
            if match is None:
                raise _NotUnderstoodError
            entries.setdefault(int(match[2]) - 1, []).append(unquoted(match[1]))
        facets = [
            facet_of(block, face)
            for face, names in entries.items()
            for block in self._entries("cells", body, card, names)
        ]
        if not entries or any(facet is None for facet in facets):
            raise _NotUnderstoodError
        return list(filter(None, facets))

    def _entries(self, kind: str, body: int, card: Card, entries: list[str]) -> list[Block]:
        """Resolve numbers and the names of earlier sets. Either may follow an instance's name and a dot."""
        numbers: dict[int, list[int]] = {}
        parts = []
        for entry in map(str.upper, entries):
            instance, _, label = entry.rpartition(".")
            owner = self._positions.get(instance) if instance else None
            if owner is None:
                owner, label = body, entry
            if re.fullmatch("[0-9]{1,18}", label):
                numbers.setdefault(owner, []).append(int(label))
            elif (kind, owner, label) in self.parts and (kind, owner, label) not in self.dropped:
                parts += self.parts[kind, owner, label]
            else:
                raise _NotUnderstoodError
        for owner, listed in numbers.items():
            parts += self._meshes[owner].select(kind, np.array(listed))
            if not np.isin(listed, self._meshes[owner].numbers(kind)).all():
                self.incomplete.append(_name(card))
        return parts


def _name(card: Card) -> str:
    return card.option("NAME" if card.keyword == "SURFACE" else card.keyword)
