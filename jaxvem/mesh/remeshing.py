"""What cuts and periodic joins share: from the fields of one mesh to those of the next."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices, grouped
from jaxvem.mesh import checks
from jaxvem.mesh.cutting.cut import cell_widths
from jaxvem.mesh.draft import Draft
from jaxvem.mesh.geometry import face_geometry, radius
from jaxvem.mesh.locate import Cells
from jaxvem.mesh.loops import Faces
from jaxvem.mesh.merging import checked_tolerance
from jaxvem.mesh.names import Boundary
from jaxvem.mesh.periodic.joining import Join, Joiner
from jaxvem.mesh.steps import DerivationStep
from jaxvem.mesh.topology import Topology


class Remeshed(NamedTuple):
    points: Float[np.ndarray, "points 3"]
    topology: Topology
    boundary: Boundary
    warp_tolerance: float
    steps: list[DerivationStep]


class Background(NamedTuple):
    """The mesh that is cut or joined."""

    cells: Cells
    boundary: Boundary

    @property
    def joins(self) -> list[Join]:
        twins, centres = self.cells.topology.twins, np.asarray(self.cells.face_centroids)
        labels = self.boundary.labels
        groups = (twins[rows] for _, rows in grouped(labels[twins[:, 0]]))
        largest = (
            pairs[np.asarray(self.cells.face_areas)[pairs[:, 0]].argmax()] for pairs in groups
        )
        return [
            Join(labels[first], labels[second], tidied(centres[second] - centres[first]))
            for first, second in largest
        ]

    @property
    def periods(self) -> Float[np.ndarray, "joins 3"]:
        return np.array([join.shift for join in self.joins]).reshape(-1, 3)

    @property
    def faces(self) -> Faces:
        topology = self.cells.topology
        return Faces(topology.loops, topology.face_cells, self.boundary.labels)

    @property
    def tolerance(self) -> float:
        """Within which points of joined sides coincide."""
        cells = self.cells
        draft = Draft.of(
            np.asarray(cells.points), cells.topology, self.boundary, cells.warp_tolerance
        )
        return checked_tolerance(None, draft, float(cell_widths(cells).min()) / 3)

    def joiner(self, points: Float[np.ndarray, "points 3"], faces: Faces) -> Joiner:
        return Joiner(points, faces, self.tolerance if len(self.cells.topology.twins) else 0)

    def finished(self, joiner: Joiner, twins: np.ndarray, names: tuple[str, ...]) -> Remeshed:
        points, (loops, face_cells, labels) = joiner.points, joiner.faces
        topology = Topology(len(points), int(face_cells.max()) + 1, *loops, face_cells, twins)
        boundary = Boundary.of(topology, names, labels, dict(self.boundary.types))
        # The same distance is excused as before, and what the joins have added to it.
        excused = self.cells.warp_tolerance * radius(self.cells.points)
        if joiner.steps:
            faces = face_geometry(points, loops)
            warps = faces.warps[np.asarray(checks.warped_faces(faces, excused))]
            excused = max(excused, 2 * np.minimum(warps, joiner.tolerance).max(initial=0))
        return Remeshed(points, topology, boundary, float(excused / radius(points)), joiner.steps)


def tidied(shift: Float[np.ndarray, "3"], tolerance: float = 0) -> Float[np.ndarray, "3"]:
    """Along an axis, if only rounding says otherwise."""
    return np.where(abs(shift) <= max(tolerance, 1e-12 * abs(shift).max()), 0, shift)


def rejoined(old: Background, faces: Faces) -> Remeshed:
    """With other faces on the same points, whose origins are their labels."""
    joiner = old.joiner(np.asarray(old.cells.points), faces)
    return old.finished(joiner, joiner.twins(old.joins), old.boundary.names)


def without_twin(faces: Faces, twins: np.ndarray, labels: list[int]) -> Indices:
    return np.setdiff1d(np.flatnonzero(np.isin(faces.origins, labels)), twins)
