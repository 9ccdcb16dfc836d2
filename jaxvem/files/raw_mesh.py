"""A mesh as a file gives it, before any check."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from jaxvem.errors import MeshError
from jaxvem.files.standard_cells import Shape, sides_of
from jaxvem.ragged import Indices, Ragged


@dataclass
class RawMesh:
    """Points, the faces (*sides*) that each cell lists for itself, and three ways to name them."""

    points: Float[np.ndarray, "points 3"]
    single_precision: bool = False
    warp_tolerance: float = 0.0
    sides: list[Ragged] = field(default_factory=list)
    ranks: list[Indices] = field(default_factory=list)  # per side: its cell's place in the file
    walls: dict[str, Indices] = field(default_factory=dict)  # sides known to be on the boundary
    patches: dict[str, list[Ragged]] = field(default_factory=dict)  # polygons, perhaps interior
    point_sets: dict[str, Indices] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    def add_cells(self, shape: Shape, table: Int[np.ndarray, "cells n"], ranks: Indices) -> None:
        """Standard cells. Columns past the corners are higher-order nodes, and are ignored."""
        corners = max(map(max, shape)) + 1
        if table.shape[1] < corners:
            raise MeshError(f"A cell lists {table.shape[1]} points, but its type has {corners}.")
        self.sides.append(sides_of(shape, table))
        self.ranks.append(np.repeat(ranks, len(shape)))

    def add_polyhedra(self, sides: Ragged, face_counts: Indices, ranks: Indices) -> None:
        if (face_counts < 4).any():
            raise MeshError(
                f"Cell {ranks[face_counts.argmin()]} has {face_counts.min()} faces. "
                "A polyhedron needs at least 4."
            )
        self.sides.append(sides)
        self.ranks.append(np.repeat(ranks, face_counts))

    def add_patch(self, name: str, polygons: Ragged) -> None:
        self.patches.setdefault(name, []).append(polygons)

    def add_numbered_patches(self, polygons: Ragged, numbers: Indices) -> None:
        """Name polygons "#1", "#2", ... after their markers; 0 means unmarked."""
        for number in np.unique(numbers[numbers != 0]):
            self.add_patch(f"#{number}", polygons.take(np.flatnonzero(numbers == number)))


class Numbering:
    """From the labels that a file gives its nodes or elements to their positions."""

    def __init__(self, labels: Indices, noun: str) -> None:
        self.order, self.noun = np.argsort(labels, kind="stable"), noun
        self.labels = labels[self.order]
        repeated = self.labels[1:][np.diff(self.labels) == 0]
        if len(repeated):
            raise MeshError(f"The file defines {noun} {repeated[0]} twice.")

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        known = np.isin(labels, self.labels)
        if not known.all():
            raise MeshError(
                f"The file refers to {self.noun} {labels[~known][0]}, which is out of range: it "
                f"is not one of the {len(self.labels)} that the file defines."
            )
        return self.order[np.searchsorted(self.labels, labels)]


def checked_rows(offsets: Indices, values: Indices, what: str) -> Ragged:
    if not len(offsets) or offsets[0] or offsets[-1] != len(values) or (np.diff(offsets) < 0).any():
        raise MeshError(f"The offsets of the {what} do not rise from 0 to {len(values)}.")
    return Ragged(offsets, values)


def checked_take(rows: Ragged, indices: Indices, noun: str) -> Ragged:
    bad = (indices < 0) | (indices >= rows.n_rows)
    if bad.any():
        raise MeshError(
            f"The file refers to {noun} {indices[bad][0]} (counting from 0), which is out of "
            f"range: there are {rows.n_rows}."
        )
    return rows.take(indices)
