"""This module holds what cuts and periodic joins share: the mesh before them, and the result."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.ragged import Indices, group_by_key
from jaxvem.mesh import checks
from jaxvem.mesh.cutting.cut import cell_widths
from jaxvem.mesh.draft import Draft
from jaxvem.mesh.geometry import HostPoints, face_geometry, radius
from jaxvem.mesh.locate import MeshLike
from jaxvem.mesh.loops import Faces
from jaxvem.mesh.merging import merge_tolerance
from jaxvem.mesh.names import Boundary
from jaxvem.mesh.periodic.joining import Join, Joiner
from jaxvem.mesh.steps import DerivationStep, Selection
from jaxvem.mesh.topology import Topology


class Remeshed(NamedTuple):
    """This tuple holds the new fields of a ``Mesh``, and the steps that made its new points."""

    points: HostPoints
    topology: Topology
    boundary: Boundary
    warp_tolerance: float
    steps: list[DerivationStep]


class Background(NamedTuple):
    """This tuple holds the background mesh, which is about to be cut or joined."""

    mesh: MeshLike
    boundary: Boundary

    @property
    def joins(self) -> list[Join]:
        """Return the labels and the translation of each pair of boundaries that is periodic.

        The translation is measured on the largest pair of faces.
        """
        pairs, labels = self.mesh.topology.periodic_faces, self.boundary.labels
        areas, centres = np.asarray(self.mesh.face_areas), np.asarray(self.mesh.face_centroids)
        groups = (pairs[rows] for _, rows in group_by_key(labels[pairs[:, 0]]))
        largest = (group[areas[group[:, 0]].argmax()] for group in groups)
        shifts = ((a, b, snap_to_axes(centres[b] - centres[a])) for a, b in largest)
        return [Join(labels[a], labels[b], shift) for a, b, shift in shifts]

    @property
    def periods(self) -> Float[np.ndarray, "joins 3"]:
        """Return the translation of each periodic join."""
        return np.array([join.shift for join in self.joins]).reshape(-1, 3)

    @property
    def faces(self) -> Faces:
        """Return the faces in editable form, with their boundary labels as their ``origins``."""
        topology = self.mesh.topology
        return Faces(topology.loops, topology.face_cells, self.boundary.labels)

    @property
    def tolerance(self) -> float:
        """Return the distance within which a point and a periodic image count as coincident."""
        mesh = self.mesh
        draft = Draft.of(np.asarray(mesh.points), mesh.topology, self.boundary, mesh.warp_tolerance)
        # The width of a thin cell, by ``cell_widths``, is three times its thickness.
        return merge_tolerance(None, draft, float(cell_widths(mesh).min()) / 3)

    def joiner(self, points: HostPoints, faces: Faces) -> Joiner:
        """Return a ``Joiner`` that restores this mesh's periodic joins on new points and faces.

        A mesh without joins has no points to match, so its tolerance is not computed.
        """
        return Joiner(
            points, faces, self.tolerance if len(self.mesh.topology.periodic_faces) else 0
        )

    def finish(self, joiner: Joiner, pairs: np.ndarray, names: tuple[str, ...]) -> Remeshed:
        """Build the new mesh from a joiner's points and faces, and their periodic ``pairs``.

        The ``origins`` of the joiner's faces are indices into the boundary ``names``.
        """
        points, (loops, face_cells, labels) = joiner.points, joiner.faces
        topology = Topology(len(points), int(face_cells.max()) + 1, *loops, face_cells, pairs)
        boundary = Boundary.of(topology, names, labels, dict(self.boundary.types))
        # Allow the same absolute warp as before, or more if the joins have warped faces further.
        allowance = self.mesh.warp_tolerance * radius(self.mesh.points)
        if joiner.steps:
            faces = face_geometry(points, loops)
            warps = faces.warps[np.asarray(checks.warped_faces(faces, allowance))]
            allowance = max(allowance, 2 * np.minimum(warps, joiner.tolerance).max(initial=0))
        return Remeshed(points, topology, boundary, float(allowance / radius(points)), joiner.steps)


def snap_to_axes(shift: Float[np.ndarray, "3"], tolerance: float = 0) -> Float[np.ndarray, "3"]:
    """Return a translation with zeros in place of the components that are only rounding error.

    The periodic translation between two sides of a box then lies exactly along an axis.
    """
    return np.where(abs(shift) <= max(tolerance, 1e-12 * abs(shift).max()), 0, shift)


def replace_faces(old: Background, faces: Faces) -> Remeshed:
    """Rebuild a periodic mesh with other faces on the same points, and pair them again.

    The ``origins`` of the faces must be their boundary labels.
    """
    joiner = old.joiner(np.asarray(old.mesh.points), faces)
    return old.finish(joiner, joiner.pair_faces(old.joins), old.boundary.names)


def select_cells(old: Background, kept: Bool[np.ndarray, " cells"]) -> Remeshed:
    """Rebuild a mesh from the flagged cells, which must be whole connected components."""
    faces = old.faces.renumber_cells(np.where(kept, np.cumsum(kept) - 1, -1))
    used, vertices = np.unique(faces.loops.values, return_inverse=True)
    faces = faces._replace(loops=faces.loops._replace(values=vertices))
    joiner = old.joiner(np.asarray(old.mesh.points)[used], faces)
    new = old.finish(joiner, joiner.pair_faces(old.joins), old.boundary.names)
    return new._replace(steps=[Selection(used), *new.steps])


def unpaired_faces(faces: Faces, pairs: np.ndarray, labels: list[int]) -> Indices:
    """Return the faces with these boundary labels that are in none of the periodic ``pairs``.

    They have no periodic image. That is an error in a join, and after a cut they become walls.
    """
    return np.setdiff1d(np.flatnonzero(np.isin(faces.origins, labels)), pairs)
