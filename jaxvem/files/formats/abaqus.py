"""This module reads one part of an Abaqus ``.inp`` file, with its surfaces and its sets.

meshio reads neither surfaces nor continued keyword lines.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxvem.arrays.ragged import Indices, concat_indices, concat_ranges
from jaxvem.errors import MeshError
from jaxvem.files import standard_cells as standard
from jaxvem.files.formats.abaqus_cards import Card, Sets, read_cards
from jaxvem.files.raw_mesh import Y_AXIS, LabelIndex, RawMesh, cell_facets
from jaxvem.files.source import decode_name, integers, load
from jaxvem.files.standard_cells import ElementType

# These tables are keyed by the number of nodes. A solid's faces are in Abaqus's order S1, S2, ...
_SOLIDS = {
    **dict.fromkeys((4, 10), standard.TETRAHEDRON),
    **dict.fromkeys((8, 20, 27), standard.HEXAHEDRON),
    **dict.fromkeys((6, 15), standard.WEDGE),
    5: standard.PYRAMID,
}
_POLYGONS = {
    **dict.fromkeys((3, 6), standard.TRIANGLE),
    **dict.fromkeys((4, 8, 9), standard.QUADRILATERAL),
}
_TYPE_PATTERNS = {  # each pattern captures the number of nodes in the name of an element type
    rb"(?:[A-Z]*C3D|Q3D|CSS|SC|COH3D|GK3D)(\d+)": _SOLIDS,
    rb"(?:S|DS|STRI|M3D|R3D|SFM3D|CPS|CPEG?|[A-Z]*CAX|[A-Z]*C2D|COH2D)(\d)": _POLYGONS,
    rb"(?:T2D|T3D|R2D)(\d)": {2: standard.LINE, 3: standard.LINE.with_corners_at(0, 2)},
}
# This matches beams, springs, masses and similar elements, which hold no fluid.
_NO_VOLUME = re.compile(
    rb"B\d|PIPE|ELBOW|FRAME|SPRING|DASHPOT|MASS|ROTARYI|CONN|RB\dD|GAP|DCOUP|JOINT|DC1D"
)


class _Elements(NamedTuple):
    """This tuple holds what the *ELEMENT cards define that later cards refer to."""

    ids: LabelIndex  # the map from element labels to element IDs
    inline_sets: dict[bytes, list[Indices]]  # the IDs in each set that an *ELEMENT card names


def read(path: Path) -> RawMesh:
    """Read an Abaqus file. Sets that only serve to define a surface do not become groups."""
    data = load(path)
    cards, node_sets, element_sets = list(read_cards(data)), Sets(len(data)), Sets(len(data))
    raw, index = _read_nodes(cards, node_sets)
    elements = _add_elements(raw, cards, index, element_sets)
    for card in cards:
        if card.keyword in (b"NSET", b"ELSET"):
            sets = node_sets if card.keyword == b"NSET" else element_sets
            sets.add(card.options.get(card.keyword, b""), sets.card_labels(card))
    surfaces = [card for card in cards if card.keyword == b"SURFACE"]
    used = _add_surfaces(raw, surfaces, elements.ids, element_sets)
    _add_element_sets(raw, cards, elements, element_sets, used)

    for card in surfaces:
        if card.options.get(b"TYPE", b"").upper() == b"NODE":
            words = [line.split(b",")[0] for line in card.body.splitlines() if line.strip()]
            raw.point_sets[_surface_name(card)] = index(node_sets.labels(words, card))
            raw.explicit_point_sets.add(_surface_name(card))
            # The prefix tells node sets from the element sets that are also in ``used``.
            used |= {b"NSET " + node_sets.key(word, card) for word in words}
    for card in cards:
        name = card.options.get(b"NSET", b"")
        if card.keyword == b"NSET" and b"NSET " + name.upper() not in used:
            labels = node_sets.labels([name], card)
            spelling = decode_name(node_sets.spellings[name.upper()])
            raw.point_sets.setdefault(spelling, index(labels[index.contains(labels)]))
    return raw


def _read_nodes(cards: list[Card], sets: Sets) -> tuple[RawMesh, LabelIndex]:
    """Return a mesh with the points of all *NODE cards, and the map from node labels to points.

    Any node set that these cards name is added to ``sets``.
    """
    tables = []
    for card in cards:
        if card.keyword == b"NODE" and card.first_line_length:
            if card.first_line_length < 3:
                raise card.error("has fewer than 2 coordinates.")
            table = card.table(card.first_line_length)[:, :4]
            tables.append(np.pad(table, ((0, 0), (0, 4 - table.shape[1]))))
            sets.add(card.options.get(b"NSET", b""), integers(table[:, 0], "node labels"))
    if not tables:
        raise MeshError("There is no *NODE card: this is not an Abaqus mesh.")
    table = np.concatenate(tables)
    return RawMesh(table[:, 1:]), LabelIndex(integers(table[:, 0], "node labels"), "node")


def _element_type(card: Card) -> tuple[ElementType, int] | None:
    """Return a card's element type and node count, or None if it can be neither cell nor face."""
    # STRI65 has six nodes, not 65.
    name = card.options.get(b"TYPE", b"").upper().replace(b"STRI65", b"STRI6")
    for pattern, kinds in _TYPE_PATTERNS.items():
        if (match := re.match(pattern, name)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    # A line of at most three entries is a label and at most two nodes, which bound no area.
    if _NO_VOLUME.match(name) or (name and card.first_line_length <= 3):
        return None
    raise card.error(
        f"has the unsupported type {name.decode('ascii', 'replace')!r}. Use C3D4, C3D5, C3D6 or "
        "C3D8, or their forms of second order."
    )


def _add_elements(raw: RawMesh, cards: list[Card], index: LabelIndex, sets: Sets) -> _Elements:
    """Add the elements of all *ELEMENT cards to the mesh, and the sets they name to ``sets``.

    An axisymmetric element also sets ``raw.axis``. Elements that hold no fluid are reported as
    ignored.
    """
    labels, inline_sets, skipped, count = [], {}, [], 0  # type: ignore[var-annotated]
    for card in cards:
        if card.keyword != b"ELEMENT":
            continue
        name = card.options.get(b"ELSET", b"")
        if (found := _element_type(card)) is None:
            skipped.append(card.options[b"TYPE"].decode("ascii", "replace"))
            sets.add(name, concat_indices([]))
            continue
        kind, n_nodes = found
        table = integers(card.table(1 + n_nodes), "elements")
        ids, count = count + np.arange(len(table)), count + len(table)
        raw.add_elements(kind, index(table[:, 1:]), ids)
        if b"CAX" in card.options[b"TYPE"].upper():  # an axisymmetric element, whose radius is x
            raw.axis = Y_AXIS
        labels.append(table[:, 0])
        sets.add(name, table[:, 0])
        inline_sets.setdefault(name, []).append(ids)
    raw.ignore("elements that hold no fluid", skipped)
    return _Elements(LabelIndex(concat_indices(labels), "element"), inline_sets)


def _surface_name(card: Card) -> str:
    """Return the name of a *SURFACE card, or "surface" if it has none."""
    return decode_name(card.options.get(b"NAME", b"surface"))


def _add_surfaces(raw: RawMesh, cards: list[Card], index: LabelIndex, sets: Sets) -> set[bytes]:
    """Add the element-based *SURFACE cards as boundaries, and return the sets that they use.

    Each line names an element or a set, and one of its faces, as in "TOP, S2".
    """
    facets, owners = cell_facets(raw)
    order, used = np.argsort(owners, kind="stable"), set()
    owners = owners[order]
    for card in cards:
        if card.options.get(b"TYPE", b"").upper() == b"NODE":
            continue
        by_face: dict[bytes, list[bytes]] = {}
        for line in filter(bytes.strip, card.body.splitlines()):
            word, face = [*line.split(b","), b""][:2]
            by_face.setdefault(face.strip().upper(), []).append(word)
            used.add(sets.key(word, card))
        for face, words in by_face.items():
            members = index(sets.labels(words, card))
            # The half-faces of each member are order[first:last]. "Sn" selects the n-th of them.
            first = np.searchsorted(owners, members)
            last = np.searchsorted(owners, members, "right")
            if number := re.fullmatch(rb"[SE]([1-6])", face):
                first, last = first + int(number[1]) - 1, np.minimum(last, first + int(number[1]))
                if (last <= first).any():
                    raise card.error(f"names face {face.decode()} of an element with fewer faces.")
            elif face not in (b"", b"SPOS", b"SNEG"):
                raise card.error(f"has the unknown face {face.decode('ascii', 'replace')!r}.")
            # A cell listed without a face contributes all its faces. A shell is itself the face.
            halves = order[concat_ranges(first, last - first)]
            raw.add_patch(_surface_name(card), facets.take(halves))
            raw.add_group(_surface_name(card), members[last == first])
    return used


def _add_element_sets(
    raw: RawMesh, cards: list[Card], elements: _Elements, sets: Sets, used: set[bytes]
) -> None:
    """Add element sets as groups, except for internal sets and those in ``used``.

    A set that an *ELEMENT card names is often just the mesher's block number, so it is added only
    for blocks that have no element in another group.
    """
    for card in cards:
        name = card.options.get(b"ELSET", b"").upper()
        if card.keyword == b"ELSET" and name not in used and b"INTERNAL" not in card.options:
            labels = sets.labels([name], card)
            members = elements.ids(labels[elements.ids.contains(labels)])
            raw.add_group(decode_name(sets.spellings[name]), members)
            used = used | {name}
    covered = np.zeros(len(elements.ids.labels), dtype=bool)
    covered[concat_indices([part for parts in raw.groups.values() for part in parts])] = True
    for name, blocks in elements.inline_sets.items():
        for ids in blocks:
            if name and not covered[ids].any():
                raw.add_group(decode_name(sets.spellings[name.upper()]), ids)
