"""Abaqus ``.inp``: one part's solid elements, with its surfaces or else its node sets."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files import standard_cells
from jaxvem.files.raw_mesh import Numbering, RawMesh
from jaxvem.files.source import check_count, decode_name, integers, load, parse_numbers
from jaxvem.files.text import unix_lines
from jaxvem.ragged import Indices, Ragged, offsets_of

_SOLIDS = {  # by number of nodes; the faces of these shapes are in the order S1, S2, ...
    **dict.fromkeys((4, 10), standard_cells.TETRAHEDRON),
    **dict.fromkeys((8, 20, 27), standard_cells.HEXAHEDRON),
    **dict.fromkeys((6, 15), standard_cells.WEDGE),
    5: standard_cells.PYRAMID,
}
_POLYGON = re.compile(rb"(?:S|CPS|CPE|DS|STRI|M3D|R3D|SFM3D)([34689])")
# These add or move nodes and elements, so skipping one would give another mesh.
_UNSUPPORTED = (b"INCLUDE", b"NGEN", b"NFILL", b"NCOPY", b"NMAP", b"ELGEN", b"ELCOPY")
_NONE = np.zeros(0, dtype=np.int64)


class _Card(NamedTuple):
    keyword: bytes
    options: dict[bytes, bytes]
    body: bytes
    line: int

    def error(self, message: str) -> MeshError:
        return MeshError(f"line {self.line}: *{self.keyword.decode('ascii', 'replace')} {message}")

    def numbers(self) -> np.ndarray:
        return parse_numbers(self.body.replace(b",", b" "), self.line + 1)

    def table(self, width: int) -> np.ndarray:
        numbers = self.numbers()
        if len(numbers) % width:
            raise self.error(f"is truncated or damaged: each entry needs {width} numbers.")
        return numbers.reshape(-1, width)


class _Sets(dict[bytes, Indices]):
    """Sets of labels by name, in which letter case does not count."""

    def add(self, name: bytes, labels: Indices) -> None:
        self[name.upper()] = np.union1d(self.get(name.upper(), _NONE), labels)

    def find(self, word: bytes, card: _Card) -> Indices:
        word = word.strip().strip(b'"').upper()
        for key in (word, word.partition(b".")[2]):  # perhaps after the name of the instance
            if key.isdigit():
                return np.array([int(key)], dtype=np.int64)
            if key in self:
                return self[key]
        raise card.error(f"refers to the unknown set {word.decode('utf-8', 'replace')!r}.")

    def listed(self, card: _Card) -> Indices:
        if b"GENERATE" not in card.options:
            words = [word for word in re.split(rb"[,\n]", card.body) if word.strip()]
            return np.concatenate([_NONE, *(self.find(word, card) for word in words)])
        parts = [_NONE]
        for line in filter(bytes.strip, card.body.splitlines()):
            numbers = integers(card._replace(body=line).numbers(), "set").tolist()
            if len(numbers) not in (2, 3) or min(numbers) < 1:
                raise card.error("needs a first label, a last label and a positive step.")
            first, last, step = [*numbers, 1][:3]
            check_count((last - first) // step, "members of a set")
            parts.append(np.arange(first, last + 1, step))
        return np.concatenate(parts)


def read(path: Path) -> RawMesh:
    cards = list(_cards(unix_lines(load(path))))
    nodes = [(card, _nodes(card)) for card in cards if card.keyword == b"NODE"]
    if not nodes:
        raise MeshError("There is no *NODE card: this is not an Abaqus mesh.")
    table = np.concatenate([block for _, block in nodes])
    raw, index = RawMesh(table[:, 1:]), Numbering(integers(table[:, 0], "node labels"), "node")
    node_sets, element_sets, labels, face_counts = _Sets(), _Sets(), [_NONE], [_NONE]
    spellings: dict[bytes, bytes] = {}
    for card, block in nodes:
        node_sets.add(card.options.get(b"NSET", b""), block[:, 0].astype(np.int64))
    for card in cards:
        kind, name = card.options.get(b"TYPE", b"").upper(), card.options.get(b"ELSET", b"")
        if card.keyword == b"ELEMENT" and (solid := re.search(rb"C3D(\d+)", kind)):
            if (size := int(solid[1])) not in _SOLIDS:
                raise card.error(f"has the unsupported type C3D{size}.")
            table = integers(card.table(1 + size), "elements")
            ranks = sum(map(len, labels)) + np.arange(len(table))
            raw.add_cells(_SOLIDS[size], index(table[:, 1:]), ranks)
            labels.append(table[:, 0])
            face_counts.append(np.full(len(table), len(_SOLIDS[size])))
            element_sets.add(name, table[:, 0])
        elif card.keyword == b"ELEMENT":
            element_sets.add(name, _NONE)
        elif card.keyword == b"ELSET":
            element_sets.add(name, element_sets.listed(card))
        elif card.keyword == b"NSET":
            name = card.options.get(b"NSET", b"")
            node_sets.add(name, node_sets.listed(card))
            spellings.setdefault(name.upper(), name)

    sides, solids = Ragged.join(raw.sides), Numbering(np.concatenate(labels), "solid element")
    counts = np.concatenate(face_counts)
    first = offsets_of(counts)
    for card in cards:
        if card.keyword == b"SURFACE" and card.options.get(b"TYPE", b"").upper() != b"NODE":
            name = card.options.get(b"NAME", b"surface")
            for side in range(6):
                words = re.findall(rb"(?im)^([^,\n]+),[ \t]*S%d\b" % (side + 1), card.body)
                cells = solids(
                    np.concatenate([_NONE, *(element_sets.find(w, card) for w in words)])
                )
                if (counts[cells] <= side).any():
                    raise card.error(f"names face S{side + 1} of an element with fewer faces.")
                raw.add_patch(decode_name(name), sides.take(first[cells] + side))
    _add_shells(raw, cards, index, element_sets)
    if not raw.patches:
        for key, name in spellings.items():
            raw.point_sets[decode_name(name)] = index(node_sets[key])
    return raw


def _add_shells(raw: RawMesh, cards: list[_Card], index: Numbering, sets: _Sets) -> None:
    """Meshers write a boundary as a set of 2D elements."""
    listed = {card.options.get(b"ELSET", b"") for card in cards if card.keyword == b"ELSET"}
    for card in cards:
        polygon = _POLYGON.match(card.options.get(b"TYPE", b"").upper())
        if card.keyword == b"ELEMENT" and polygon:
            size = int(polygon[1])
            table = integers(card.table(1 + size), "elements")
            loops = Ragged.from_table(index(table[:, 1 : 4 if size in (3, 6) else 5]))
            groups = {name: np.isin(table[:, 0], sets[name.upper()]) for name in sorted(listed)}
            groups = {name: members for name, members in groups.items() if members.any()}
            # The block's own set is the mesher's surface number, and serves if no other does.
            own = {card.options.get(b"ELSET", b"boundary"): np.ones(len(table), dtype=bool)}
            for name, members in (groups or own).items():
                raw.add_patch(decode_name(name), loops.take(np.flatnonzero(members)))


def _nodes(card: _Card) -> np.ndarray:
    width = len(card.body.strip().partition(b"\n")[0].replace(b",", b" ").split()) or 4
    if width < 4:
        raise card.error("has fewer than 3 coordinates. jaxvem needs a 3D volume mesh, not 2D.")
    return card.table(width)[:, :4]


def _cards(data: bytes) -> Iterator[_Card]:
    data = re.sub(rb"(?m)^[ \t]*\*\*[^\n]*", b"", data)
    head, *chunks = re.split(rb"(?m)^[ \t]*\*", data)
    line, instances, in_assembly = head.count(b"\n") + 1, 0, False
    for chunk in chunks:
        heading, _, body = chunk.partition(b"\n")
        keyword, *words = (word.strip() for word in heading.split(b","))
        pairs = (word.partition(b"=") for word in words)
        options = {key.strip().upper(): value.strip().strip(b'"') for key, _, value in pairs}
        card = _Card(keyword.upper(), options, body, line)
        line += chunk.count(b"\n")
        instances += card.keyword == b"INSTANCE"
        moves = card.keyword in (b"INSTANCE", b"SYSTEM") and body.strip()
        elsewhere = card.keyword in (b"NODE", b"ELEMENT") and {b"INPUT", b"SYSTEM"} & set(options)
        if card.keyword in _UNSUPPORTED or moves or elsewhere or instances > 1:
            raise card.error(
                "adds or moves part of the mesh, which is not supported. Export one flat input "
                "file, without parts and assemblies."
            )
        if card.keyword in (b"END INSTANCE", b"END ASSEMBLY"):
            in_assembly = card.keyword == b"END INSTANCE"
        # The assembly's own nodes are reference points, whose labels clash with the part's.
        if not (in_assembly and card.keyword in (b"NODE", b"NSET") and b"INSTANCE" not in options):
            yield card
