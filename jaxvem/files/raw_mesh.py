"""This module holds a mesh as its file describes it, before the cells are connected or checked.

A reader adds the file's elements of every dimension, and its groups of elements. The elements of
the highest dimension are the cells, and their groups are regions. Groups of elements one dimension
lower name the boundary. Groups refer to elements by *element ID*: an integer that the reader
assigns, which is unique across all dimensions and follows the order of the file.

A *half-face* is a face as one cell lists it, so an interior face has two.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays import ragged
from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.errors import MAX_LISTED, MeshError, format_list
from jaxvem.files.standard_cells import ElementType, half_faces_of
from jaxvem.files.units import unit_length

MAX_FACE_VERTICES, MAX_CELL_FACES = 256, 4096

# OpenFOAM has no name for these two boundary types. An axis has no area. An interface lets fluid
# pass where it touches another interface, whose faces need not match its own.
AXIS, INTERFACE = "axis", "interface"


class Axis(NamedTuple):
    """An axis of revolution, about which an axisymmetric 2D mesh is swept."""

    origin: Float[np.ndarray, "3"]
    direction: Float[np.ndarray, "3"]


X_AXIS, Y_AXIS, Z_AXIS = (Axis(np.zeros(3), direction) for direction in np.eye(3))


class ReadOptions(NamedTuple):
    """These are the arguments of ``read_mesh`` that decide which files of a case are read."""

    regions: tuple[str, ...] = ()
    time: float | str | None = None


@dataclass
class Loops:
    """This class collects loops of point indices, each with the ID of the element that it is from.

    A polygon or a line has one loop. A 3D element has one for each of its faces.
    """

    parts: list[Ragged] = field(default_factory=list)
    id_parts: list[Indices] = field(default_factory=list)

    def add(self, loops: Ragged, ids: Indices) -> None:
        """Append loops, with the element ID of each."""
        self.parts.append(loops)
        self.id_parts.append(ids)

    def concatenate(self) -> tuple[Ragged, Indices]:
        """Return all the loops as one ragged array, and the element ID of each."""
        return Ragged.join(self.parts), ragged.concat_indices(self.id_parts)

    def __len__(self) -> int:
        return sum(map(len, self.id_parts))


@dataclass
class RawMesh:
    """This class collects the points, elements and names that a reader finds in a file.

    Points in 2D are given the coordinate z = 0.
    """

    points: Float[np.ndarray, "points 3"]
    single_precision: bool = False  # whether the file stored the points as 32-bit numbers
    warp_tolerance: float = 0.0  # the ``Mesh.warp_tolerance`` that was saved in the file
    half_faces: Loops = field(default_factory=Loops)  # the half-faces of the 3D elements
    polygons: Loops = field(default_factory=Loops)
    lines: Loops = field(default_factory=Loops)
    groups: dict[str, list[Indices]] = field(default_factory=dict)  # element IDs, by group name
    # The next three fields also name boundaries. Only the first tells a baffle's two sides apart.
    walls: dict[str, Indices] = field(default_factory=dict)  # row indices into ``cell_facets``
    patches: dict[str, list[Ragged]] = field(default_factory=dict)  # polygons, or lines in 2D
    point_sets: dict[str, Indices] = field(default_factory=dict)
    # Point sets are often meant for loads or output, so they name a face only if nothing else does.
    # The exceptions are these sets, which the file declares to be surfaces.
    explicit_point_sets: set[str] = field(default_factory=set)
    # These facets of named boundaries remain walls even where they have cells on both sides.
    baffles: dict[str, Ragged] = field(default_factory=dict)
    types: dict[str, str] = field(default_factory=dict)  # boundary types, as OpenFOAM names them
    unit: float | None = None  # the length in metres of the unit that the file declares
    axis: Axis | None = None  # the axis of revolution, if the mesh is axisymmetric
    merge_points: bool = False  # whether coincident points must be merged, as where blocks meet
    notices: list[str] = field(default_factory=list)  # clauses of the warning that the user sees

    def __post_init__(self) -> None:
        if self.points.ndim != 2 or self.points.shape[1] not in (2, 3):
            raise MeshError(f"The points have the shape {self.points.shape}, not (n, 3) or (n, 2).")
        self.single_precision |= self.points.dtype == np.float32
        missing = 3 - self.points.shape[1]
        self.points = np.pad(self.points.astype(np.float64), ((0, 0), (0, missing)))

    @property
    def cells(self) -> Loops:
        """The cells are the 3D elements, given by their half-faces, or in 2D the polygons."""
        return self.half_faces or self.polygons

    @property
    def facets(self) -> Loops:
        """The facets are the elements one dimension below the cells: polygons, or in 2D lines."""
        return self.polygons if self.half_faces else self.lines

    def add_elements(
        self, kind: ElementType, table: Int[np.ndarray, "n nodes"], ids: Indices
    ) -> None:
        """Add elements of one standard type, with a row of point indices and an ID for each.

        Columns that are not corners hold higher-order nodes, and are ignored. So are point
        elements.
        """
        if table.shape[1] < kind.n_corners:
            raise MeshError(
                f"An element lists {table.shape[1]} points, but its type has {kind.n_corners}."
            )
        if kind.dimension == 3:
            self.half_faces.add(half_faces_of(kind.faces, table), np.repeat(ids, len(kind.faces)))
        elif kind.dimension > 0:
            loops = self.polygons if kind.dimension == 2 else self.lines
            loops.add(half_faces_of(kind.faces, table), ids)

    def add_polyhedra(self, half_faces: Ragged, face_counts: Indices, ids: Indices) -> None:
        """Add polyhedra, of which the i-th has the next ``face_counts[i]`` of the half-faces."""
        if (face_counts < 4).any():
            raise MeshError(
                f"Cell {ids[face_counts.argmin()]} has {face_counts.min()} faces. "
                "A polyhedron needs at least 4."
            )
        self.half_faces.add(half_faces, np.repeat(ids, face_counts))

    def add_group(self, name: str, ids: Indices) -> None:
        """Add the elements with these IDs to the named group."""
        self.groups.setdefault(name, []).append(ids)

    def add_markers(self, ids: Indices, markers: Indices) -> None:
        """Put each element in the group "#n", where n is its marker, unless that is 0."""
        for marker, members in ragged.group_by_key(markers):
            if marker:
                self.add_group(f"#{marker}", ids[members])

    def add_patch(self, name: str, facets: Ragged) -> None:
        """Add polygons, or in 2D lines, to the named boundary."""
        self.patches.setdefault(name, []).append(facets)

    def add_point_set(self, name: str, points: Indices) -> None:
        """Add the points with these indices to the named set."""
        self.point_sets[name] = np.r_[self.point_sets.get(name, points[:0]), points]

    def add_baffle(self, name: str, facets: Ragged) -> None:
        """Add facets of the named boundary that remain walls even between two cells."""
        self.baffles[name] = Ragged.join([self.baffles.get(name, Ragged.join([])), facets])

    def declare_unit(self, word: str) -> None:
        """Record the unit of length from its name or symbol. An empty word declares no unit."""
        self.unit = unit_length(word)
        self.ignore("an unknown unit of length", [word] if word and self.unit is None else [])

    def ignore(self, what: str, names: Iterable[str]) -> None:
        """Add the notice "ignored ``what`` (``names``)" for the user, unless there are no names."""
        if names := [repr(name) for name in dict.fromkeys(names)]:
            self.notices.append(f"ignored {what} ({format_list(names, MAX_LISTED)})")


def cell_facets(raw: RawMesh) -> tuple[Ragged, Indices]:
    """Return the half-faces of all cells, or in 2D their edges, and the element ID of each."""
    if raw.half_faces:
        return raw.half_faces.concatenate()
    polygons, ids = raw.polygons.concatenate()
    return Ragged.from_table(polygons.edges()), np.repeat(ids, polygons.counts)


class LabelIndex:
    """This class maps the labels that a file gives its nodes or elements to their positions.

    Calling it with an array of labels returns the index of each in the ``labels`` that it was built
    from. A repeated or unknown label raises a MeshError, in which ``noun`` says what is labelled.
    """

    def __init__(self, labels: Indices, noun: str) -> None:
        self.order, self.noun = np.argsort(labels, kind="stable"), noun
        self.labels = labels[self.order]
        repeated = self.labels[1:][np.diff(self.labels) == 0]
        if len(repeated):
            raise MeshError(f"The file defines {noun} {repeated[0]} twice.")

    def contains(self, labels: np.ndarray) -> Bool[np.ndarray, "..."]:
        """Tell for each label whether it is defined."""
        return np.searchsorted(self.labels, labels) < np.searchsorted(self.labels, labels, "right")

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        if not (known := self.contains(labels)).all():
            raise MeshError(
                f"The file refers to {self.noun} {labels[~known][0]}, which is out of range: it "
                f"is not one of the {len(self.labels)} that the file defines."
            )
        return self.order[np.searchsorted(self.labels, labels)]


def checked_rows(offsets: Indices, values: Indices, what: str) -> Ragged:
    """Build a ragged array, after checking that its offsets run from 0 to ``len(values)``."""
    if not len(offsets) or offsets[0] or offsets[-1] != len(values) or (np.diff(offsets) < 0).any():
        raise MeshError(f"The offsets of the {what} do not increase from 0 to {len(values)}.")
    return Ragged(offsets, values)


def checked_table(values: np.ndarray, rows: int, width: int, what: str) -> np.ndarray:
    """Reshape flat values into a table, after checking that they have the declared size."""
    if len(values) != rows * width:
        raise MeshError(
            f"The file declares {rows} {what} of {width} numbers each, but {len(values)} numbers "
            "follow. It is truncated, or the count is wrong."
        )
    return values.reshape(rows, width)


def checked_take(rows: Ragged, indices: Indices, noun: str) -> Ragged:
    """Select faces from ``rows``, after checking the indices and the number of vertices of each."""
    bad = (indices < 0) | (indices >= rows.n_rows)
    if bad.any():
        raise MeshError(
            f"The file refers to {noun} {indices[bad][0]} (counting from 0), which is out of "
            f"range: there are {rows.n_rows}."
        )
    # Without this limit, a small file could exhaust the memory by repeating one huge face.
    longest = (rows.offsets[indices + 1] - rows.offsets[indices]).max(initial=0)
    if longest > MAX_FACE_VERTICES:
        raise MeshError(f"A {noun} has {longest} vertices; the limit is {MAX_FACE_VERTICES}.")
    return rows.take(indices)


def record_starts(lengths: Indices, count: int | None, what: str) -> Indices:
    """Return the start of each record in a stream of consecutive records of varying length.

    ``lengths[i]`` is the length that a record would have if it began at position i, and is not
    positive where none can begin. The records must fill the stream, and there must be ``count`` of
    them unless that is None.
    """
    steps, position, starts = np.ascontiguousarray(lengths).data, 0, []
    while position < len(lengths) and steps[position] > 0:
        starts.append(position)
        position += steps[position]
    if position != len(lengths) or count not in (None, len(starts)):
        declared = "" if count is None else f" of the {count} that are declared"
        raise MeshError(f"The {what} are truncated or damaged after {len(starts)}{declared}.")
    return np.array(starts, dtype=np.int64)


def split_prefixed_rows(stream: Indices, count: int | None, what: str) -> Ragged:
    """Split a stream of the form ``n, value_1, ..., value_n, n, ...`` into its rows."""
    starts = record_starts(stream + 1, count, what)
    return slice_rows(stream, starts + 1, stream[starts])


def slice_rows(stream: Indices, starts: Indices, counts: Indices) -> Ragged:
    """Return the rows ``stream[start : start + count]``, one for each start and count."""
    return Ragged(ragged.offsets_of(counts), stream[ragged.concat_ranges(starts, counts)])
