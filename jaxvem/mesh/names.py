"""This module holds the names of a mesh's boundary faces and of its groups of cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Int

from jaxvem.arrays.ragged import Indices, concat_indices, offsets_of, sorted_unique
from jaxvem.errors import MeshError, suggestion
from jaxvem.files.raw_mesh import AXIS, INTERFACE
from jaxvem.mesh.topology import Static, Topology

# The types of patch, in OpenFOAM's terms, that fluid slides along.
SLIPPING_TYPES = ("empty", "symmetry", "symmetryPlane", "wedge", AXIS)
# The prefixes of the types that fluid passes through. The last three are foam-extend's.
JOINED_TYPES = (
    *("cyclic", "processor", "nonConformal", "overset", INTERFACE),
    *("ggi", "overlapGgi", "mixingPlane"),
)
# Of those, the types that are walls wherever they do not lie against their partner.
OVERLAPPING_TYPES = ("cyclicACMI", "nonConformalCyclic", INTERFACE)
# In a file from ``Mesh.write``, a periodic side has this type, followed by its partner's name.
JOINED_TO = "joined to "


@dataclass(frozen=True, eq=False, repr=False)
class Boundary(Static):
    """This class names the boundary faces: face f is called ``names[labels[f]]``.

    Interior faces have the label -1.
    """

    names: tuple[str, ...]
    labels: Int[np.ndarray, " faces"]
    types: tuple[tuple[str, str], ...] = ()  # (name, type of patch), where a file gave a type

    @classmethod
    def of(
        cls,
        topology: Topology,
        names: tuple[str, ...] = (),
        labels: np.ndarray | None = None,
        types: Mapping[str, str] | None = None,
    ) -> "Boundary":
        """Build a boundary from a label for each face.

        Equal names are merged, unused ones are dropped, and unlabelled boundary faces are called
        "boundary". An axis of symmetry has no faces but keeps its type, so that a condition can
        still name it.
        """
        faces = topology.boundary_faces
        names = (*names, "boundary")
        first: dict[str, int] = {}
        merged = np.array([first.setdefault(name, i) for i, name in enumerate(names)])
        # The label -1 selects the last name, "boundary".
        face_labels = merged[np.full(len(faces), -1) if labels is None else labels[faces]]
        result = np.full(topology.n_faces, -1, dtype=np.int64)
        used, result[faces] = np.unique(face_labels, return_inverse=True)
        names = tuple(names[i] for i in used)
        types = types or {}
        axes = [name for name, kind in types.items() if kind == AXIS and name not in names]
        return cls(names, result, tuple((n, types[n]) for n in (*names, *axes) if types.get(n)))

    def rename(self, topology: Topology, faces: Indices, name: str) -> "Boundary":
        """Return a boundary in which these faces have this name.

        A new name inherits the type of patch of its faces, if they all had the same type.
        """
        types, labels = dict(self.types), self.labels.copy()
        old_types = {types.get(self.names[label], "") for label in np.unique(labels[faces])}
        if name not in self.names and len(old_types) == 1:
            types[name] = old_types.pop()
        labels[faces] = len(self.names)
        return Boundary.of(topology, (*self.names, name), labels, types)


@dataclass(frozen=True, eq=False, repr=False)
class Regions(Static):
    """This class holds named groups of cells, which may overlap.

    Region i has the cells ``cells[offsets[i]:offsets[i + 1]]``.
    """

    names: tuple[str, ...] = ()
    offsets: Indices = field(default_factory=lambda: np.zeros(1, dtype=np.int64))
    cells: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @classmethod
    def of(cls, cells_by_name: Mapping[str, Indices]) -> "Regions":
        """Build the regions from the cells of each name, and leave out the empty ones."""
        groups = {name: sorted_unique(cells) for name, cells in cells_by_name.items() if len(cells)}
        counts = np.array([len(cells) for cells in groups.values()], dtype=np.int64)
        return cls(tuple(groups), offsets_of(counts), concat_indices(list(groups.values())))

    def inherited(self, parents: Indices) -> "Regions":
        """Return the regions of a mesh whose cell i is a part of the cell ``parents[i]``."""
        members = self.as_dict().items()
        return Regions.of({n: np.flatnonzero(np.isin(parents, cells)) for n, cells in members})

    def as_dict(self) -> dict[str, Indices]:
        """Return the cells of each region, by its name."""
        return dict(zip(self.names, np.split(self.cells, self.offsets[1:-1]), strict=False))


def check_name(name: str, periodic_pairs: tuple[tuple[str, str], ...]) -> None:
    """Raise an error if new boundary faces cannot be given this name."""
    if not isinstance(name, str) or name in ("", "*"):
        raise ValueError(f"A boundary name must be a string other than '' and '*': {name!r}.")
    if any(name in pair for pair in periodic_pairs):
        raise MeshError(f"{name!r} is a joined side. Give the other faces another name.")


def index_of(name: str, names: Sequence[str], noun: str, plural: str) -> int:
    """Return the index of a name, or raise a MeshError that lists the known names.

    ``noun`` and ``plural`` say what is named, such as "boundary" and "boundaries".
    """
    if name not in names:
        known = f"Its {plural} are {', '.join(map(repr, names))}." if names else "It has none."
        raise MeshError(
            f"The mesh has no {noun} named {name!r}.{suggestion(str(name), names)} {known}"
        )
    return names.index(name)
