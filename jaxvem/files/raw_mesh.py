"""A mesh as a file gives it, before any check.

A reader adds the file's elements of every dimension, and its groups of them. What they mean follows
from the highest dimension: those elements are the cells and their groups are regions, and groups
one dimension lower name the boundary.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, grouped, joined, offsets_of, spans
from jaxvem.files.standard_cells import Kind, sides_of
from jaxvem.files.units import metres_in
from jaxvem.runtime.errors import MOST_LISTED, MeshError, listing

MAX_FACE_VERTICES, MAX_CELL_FACES = 256, 4096

# Two types of boundary that OpenFOAM has no word for. An axis has no area. Fluid passes through an
# interface where it lies against another, whose faces need not match.
AXIS, INTERFACE = "axis", "interface"


class Axis(NamedTuple):
    """The axis of revolution of an axisymmetric 2D mesh."""

    origin: Float[np.ndarray, "3"]
    direction: Float[np.ndarray, "3"]


X_AXIS, Y_AXIS, Z_AXIS = (Axis(np.zeros(3), direction) for direction in np.eye(3))


class Request(NamedTuple):
    """What the user asked for, as far as it decides which files are read."""

    regions: tuple[str, ...] = ()
    time: float | str | None = None


@dataclass
class Loops:
    """Lists of points, each with the *rank* of its element: its place among all in the file."""

    parts: list[Ragged] = field(default_factory=list)
    rank_parts: list[Indices] = field(default_factory=list)

    def add(self, loops: Ragged, ranks: Indices) -> None:
        self.parts.append(loops)
        self.rank_parts.append(ranks)

    def joined(self) -> tuple[Ragged, Indices]:
        return Ragged.join(self.parts), joined(self.rank_parts)

    def __len__(self) -> int:
        return sum(map(len, self.rank_parts))


@dataclass
class RawMesh:
    points: Float[np.ndarray, "points 3"]
    single_precision: bool = False
    warp_tolerance: float = 0.0
    sides: Loops = field(default_factory=Loops)  # the faces that each solid lists for itself
    polygons: Loops = field(default_factory=Loops)
    lines: Loops = field(default_factory=Loops)
    groups: dict[str, list[Indices]] = field(default_factory=dict)  # of elements, by their ranks
    # Three more ways to name a boundary. Only the first keeps the two sides of a baffle apart.
    walls: dict[str, Indices] = field(default_factory=dict)  # rows of ``cell_facets``
    patches: dict[str, list[Ragged]] = field(default_factory=dict)  # polygons, or lines in 2D
    point_sets: dict[str, Indices] = field(default_factory=dict)
    # Point sets are often for loads or output, and serve only where nothing else names a face,
    # unless the file says that they are surfaces.
    explicit_point_sets: set[str] = field(default_factory=set)
    # Facets of named boundaries that remain walls even where they have cells on both sides.
    baffles: dict[str, Ragged] = field(default_factory=dict)
    types: dict[str, str] = field(default_factory=dict)  # of boundaries, in OpenFOAM's words
    unit: float | None = None  # the length in metres of the unit that the file declares
    axis: Axis | None = None
    in_blocks: bool = False  # it is made of blocks that each have their own points
    notices: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.points.ndim != 2 or self.points.shape[1] not in (2, 3):
            raise MeshError(f"The points have the shape {self.points.shape}, not (n, 3) or (n, 2).")
        self.single_precision |= self.points.dtype == np.float32
        missing = 3 - self.points.shape[1]
        self.points = np.pad(self.points.astype(np.float64), ((0, 0), (0, missing)))

    def add_elements(self, kind: Kind, table: Int[np.ndarray, "n nodes"], ranks: Indices) -> None:
        """Columns past the corners are higher-order nodes, and are ignored."""
        if table.shape[1] < kind.n_corners:
            raise MeshError(
                f"An element lists {table.shape[1]} points, but its type has {kind.n_corners}."
            )
        if kind.dimension == 3:
            self.sides.add(sides_of(kind.faces, table), np.repeat(ranks, len(kind.faces)))
        elif kind.dimension > 0:
            loops = self.polygons if kind.dimension == 2 else self.lines
            loops.add(sides_of(kind.faces, table), ranks)

    def add_polyhedra(self, sides: Ragged, face_counts: Indices, ranks: Indices) -> None:
        if (face_counts < 4).any():
            raise MeshError(
                f"Cell {ranks[face_counts.argmin()]} has {face_counts.min()} faces. "
                "A polyhedron needs at least 4."
            )
        self.sides.add(sides, np.repeat(ranks, face_counts))

    def add_group(self, name: str, ranks: Indices) -> None:
        self.groups.setdefault(name, []).append(ranks)

    def add_markers(self, ranks: Indices, markers: Indices) -> None:
        """Group elements as "#1", "#2", ... by their markers; 0 means unmarked."""
        for marker, members in grouped(markers):
            if marker:
                self.add_group(f"#{marker}", ranks[members])

    def add_patch(self, name: str, facets: Ragged) -> None:
        self.patches.setdefault(name, []).append(facets)

    def add_baffle(self, name: str, facets: Ragged) -> None:
        self.baffles[name] = Ragged.join([self.baffles.get(name, Ragged.join([])), facets])

    def declare_unit(self, word: str) -> None:
        """Record the unit of length by its name or symbol. A blank word declares none."""
        self.unit = metres_in(word)
        self.ignore("an unknown unit of length", [word] if word and self.unit is None else [])

    def ignore(self, what: str, names: Iterable[str]) -> None:
        """Tell the user of names in the file that the mesh will not have."""
        if names := [repr(name) for name in dict.fromkeys(names)]:
            self.notices.append(f"ignored {what} ({listing(names, MOST_LISTED)})")


def cell_facets(raw: RawMesh) -> tuple[Ragged, Indices]:
    """The sides of each solid, or in 2D the edges of each polygon, and the rank of their cell."""
    if raw.sides:
        return raw.sides.joined()
    polygons, ranks = raw.polygons.joined()
    return Ragged.from_table(polygons.edges()), np.repeat(ranks, polygons.counts)


class Numbering:
    """From the labels that a file gives its nodes or elements to their positions."""

    def __init__(self, labels: Indices, noun: str) -> None:
        self.order, self.noun = np.argsort(labels, kind="stable"), noun
        self.labels = labels[self.order]
        repeated = self.labels[1:][np.diff(self.labels) == 0]
        if len(repeated):
            raise MeshError(f"The file defines {noun} {repeated[0]} twice.")

    def knows(self, labels: np.ndarray) -> Bool[np.ndarray, "..."]:
        return np.searchsorted(self.labels, labels) < np.searchsorted(self.labels, labels, "right")

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        if not (known := self.knows(labels)).all():
            raise MeshError(
                f"The file refers to {self.noun} {labels[~known][0]}, which is out of range: it "
                f"is not one of the {len(self.labels)} that the file defines."
            )
        return self.order[np.searchsorted(self.labels, labels)]


def checked_rows(offsets: Indices, values: Indices, what: str) -> Ragged:
    if not len(offsets) or offsets[0] or offsets[-1] != len(values) or (np.diff(offsets) < 0).any():
        raise MeshError(f"The offsets of the {what} do not rise from 0 to {len(values)}.")
    return Ragged(offsets, values)


def checked_table(values: np.ndarray, rows: int, width: int, what: str) -> np.ndarray:
    if len(values) != rows * width:
        raise MeshError(
            f"The file declares {rows} {what} of {width} numbers each, but {len(values)} numbers "
            "follow. It is truncated, or the count is wrong."
        )
    return values.reshape(rows, width)


def checked_take(rows: Ragged, indices: Indices, noun: str) -> Ragged:
    bad = (indices < 0) | (indices >= rows.n_rows)
    if bad.any():
        raise MeshError(
            f"The file refers to {noun} {indices[bad][0]} (counting from 0), which is out of "
            f"range: there are {rows.n_rows}."
        )
    # A few bytes could otherwise ask for one huge face again and again.
    if (
        most := (rows.offsets[indices + 1] - rows.offsets[indices]).max(initial=0)
    ) > MAX_FACE_VERTICES:
        raise MeshError(f"A {noun} has {most} vertices; the limit is {MAX_FACE_VERTICES}.")
    return rows.take(indices)


def record_starts(lengths: Indices, count: int | None, what: str) -> Indices:
    """Where each record of a stream begins. ``lengths`` says how long one that began there is."""
    steps, position, starts = np.ascontiguousarray(lengths).data, 0, []
    while position < len(lengths) and steps[position] > 0:
        starts.append(position)
        position += steps[position]
    if position != len(lengths) or count not in (None, len(starts)):
        declared = "" if count is None else f" of the {count} that are declared"
        raise MeshError(f"The {what} are truncated or damaged after {len(starts)}{declared}.")
    return np.array(starts, dtype=np.int64)


def counted_rows(stream: Indices, count: int | None, what: str) -> Ragged:
    """Rows that each begin with their own length."""
    starts = record_starts(stream + 1, count, what)
    return Ragged(offsets_of(stream[starts]), stream[spans(starts + 1, stream[starts])])
