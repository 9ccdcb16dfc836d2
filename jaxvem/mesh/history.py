"""This module remembers how a cut mesh was made, so that it can be made again from finer cells.

To refine a cut mesh, its background is refined and then cut afresh. The new boundary then lies on
the shape, and its cells are as well shaped as those of any cut. A history is never saved, and it is
no part of a mesh's identity under ``jit``.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.sparse import csr_array, eye_array
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, row_indices, sorted_unique
from jaxvem.mesh.geometry import HostPoints, Points
from jaxvem.mesh.locate import MeshLike
from jaxvem.shapes.shape import Shape
from jaxvem.tracing.tracers import is_traced

CANDIDATES = 48  # the nearest samples, of which several must reach across an edge of the boundary


class Edit(NamedTuple):
    """An edit is one call of a method of ``Mesh``, such as a cut or the naming of a boundary."""

    method: Callable[..., Any]
    arguments: dict[str, Any]  # by keyword; those of a cut include its "shape" and its "name"


class Footprint(NamedTuple):
    """A footprint marks some boundary faces by samples, so that it can be found on another mesh."""

    points: HostPoints  # the centroids of the triangles in a fan on every boundary face
    normals: HostPoints
    is_marked: Bool[np.ndarray, " points"]

    @classmethod
    def of(cls, mesh: MeshLike, marked: Indices) -> "Footprint":
        """Return the footprint of these boundary faces."""
        loops = mesh.topology.loops.take(mesh.topology.boundary_faces)
        faces = mesh.topology.boundary_faces[row_indices(loops.offsets)]
        points = (mesh.points[loops.edges()].sum(axis=1) + mesh.face_centroids[faces]) / 3
        return cls(np.asarray(points), np.asarray(mesh.face_normals)[faces], np.isin(faces, marked))

    def faces_of(self, mesh: MeshLike) -> Indices:
        """Return the mesh's boundary faces whose most similar sample is marked.

        Among the nearest samples, a difference of normals counts too, which keeps the edges sharp.
        """
        faces = np.setdiff1d(mesh.topology.boundary_faces, mesh.topology.periodic_faces)
        count = min(CANDIDATES, len(self.points))
        distances, nearest = KDTree(self.points).query(mesh.face_centroids[faces], count)
        turns = np.linalg.norm(self.normals[nearest] - mesh.face_normals[faces, None], axis=2)
        best = (distances + distances[:, -1:] * turns).argmin(axis=1)
        return faces[self.is_marked[nearest[np.arange(len(faces)), best]]]


@dataclass(frozen=True, eq=False)
class History:
    """A history holds a mesh as it was before its first cut, and every edit since."""

    background: Any  # a ``Mesh``
    edits: tuple[Edit, ...]
    sources: csr_array  # whether each cell overlaps each cell of the background
    points: HostPoints  # those of the mesh that the edits gave

    @classmethod
    def starting_from(cls, mesh: Any) -> "History":
        """Return an empty history, on a copy of the mesh that has none of its cached tables."""
        bare = replace(mesh, topology=replace(mesh.topology), origin=None, history=None)
        return cls(bare, (), eye_array(mesh.n_cells, dtype=bool, format="csr"), mesh.points)

    def describes(self, points: Points) -> bool:
        """Return whether a mesh with these points is still the one that the edits gave."""
        return not is_traced(points) and np.array_equal(points, self.points)

    def extended(
        self, edit: Edit | None, points: HostPoints, sources: csr_array | None = None
    ) -> "History":
        """Append any edit that gave these points, and whose cells overlap the old ``sources``."""
        combined = self.sources if sources is None else sources @ self.sources
        return History(
            self.background, (*self.edits, edit) if edit else self.edits, combined, points
        )

    def moved(self, shapes: Mapping[str, Shape], points: HostPoints) -> "History":
        """Return the history of the mesh whose named cuts have moved to these shapes and points."""
        edits = (
            Edit(method, arguments | {"shape": shapes[arguments["name"]]})
            if "shape" in arguments and arguments["name"] in shapes
            else Edit(method, arguments)
            for method, arguments in self.edits
        )
        return replace(self, edits=tuple(edits), points=points)

    def replay(self, cells: Indices, seeds: Points | None) -> Any:
        """Refine the background under these cells, at the current seeds, and repeat the edits."""
        mesh = self.background
        if seeds is not None and not np.array_equal(seeds, mesh.seeds):
            mesh = mesh.with_seeds(seeds)
        mesh = mesh.refined(sorted_unique(self.sources[cells].indices))
        for method, arguments in self.edits:
            mesh = method(mesh, **arguments)
        return mesh
