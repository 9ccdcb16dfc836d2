"""The polyhedral mesh."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxvem.arrays import AnyArray
from jaxvem.errors import MeshError, listing
from jaxvem.files.vtu import write_vtu
from jaxvem.memo import recalled, remembered
from jaxvem.mesh import checks, geometry
from jaxvem.mesh.connect import connect, match_sides
from jaxvem.mesh.contacts import contact_notices
from jaxvem.mesh.draft import Draft, finished
from jaxvem.mesh.geometry import CellGeometry, FaceGeometry, Points, as_floats
from jaxvem.mesh.merging import checked_tolerance, merged_draft
from jaxvem.mesh.names import Boundary, Regions, index_of
from jaxvem.mesh.seeds import Diagram, Seeds, check_seeds
from jaxvem.mesh.topology import Topology
from jaxvem.mesh.triangulate import split_faces
from jaxvem.mesh.writing import vtu_grid
from jaxvem.ragged import Indices, Ragged, offsets_of, owners
from jaxvem.tracing import frozen, is_traced

Predicate = Callable[[Float[jax.Array, "3"]], Bool[jax.Array, ""]]
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """Polyhedral cells with planar faces and named boundaries.

    Make one with a generator, ``read_mesh`` or ``Mesh.from_cells``. It is a pytree whose leaves
    are ``points`` and, on a Voronoi mesh, ``seeds``. ``warp_tolerance`` is the distance from
    planar that rounded coordinates excuse, over the root mean square radius of the points.
    """

    points: Points
    topology: Topology = field(metadata=_STATIC)
    boundary: Boundary = field(metadata=_STATIC)
    warp_tolerance: float = field(default=0.0, metadata=_STATIC)
    seeds: Seeds | None = None
    diagram: Diagram | None = field(default=None, metadata=_STATIC)
    regions: Regions = field(default_factory=Regions, metadata=_STATIC)

    @classmethod
    def from_cells(cls, points: ArrayLike, cells: Sequence[Sequence[Sequence[int]]]) -> "Mesh":
        """Each cell is a list of faces, each face a loop of point indices in either orientation.

        Cells keep their order. So do points, but those that no face uses are dropped.
        """
        try:
            faces = list(chain.from_iterable(cells))
            face_offsets = offsets_of(np.fromiter(map(len, faces), dtype=np.int64))
            cell_offsets = offsets_of(np.fromiter(map(len, cells), dtype=np.int64))
            vertices = np.array(list(chain.from_iterable(faces)))
        except (TypeError, ValueError) as error:
            raise MeshError(
                "Each cell must be a list of faces, and each face a list of point indices."
            ) from error
        return cls.from_ragged(points, face_offsets, vertices, cell_offsets)

    @classmethod
    def from_ragged(
        cls, points: ArrayLike, face_offsets: Indices, face_vertices: Indices, cell_offsets: Indices
    ) -> "Mesh":
        """``from_cells`` for flat arrays, in which a shared face is listed by both its cells.

        Cell c has faces ``cell_offsets[c]`` up to ``cell_offsets[c + 1]``, and face f is the loop
        ``face_vertices[face_offsets[f]:face_offsets[f + 1]]``.
        """
        points = as_floats(points)
        if is_traced(points):
            raise MeshError("Build the mesh from concrete points, then trace mesh.with_points.")
        checks.check_coordinates(points)
        vertices = _indices(face_vertices)
        sides = Ragged(_offsets(face_offsets, len(vertices)), vertices)
        cell_offsets = _offsets(cell_offsets, sides.n_rows)
        loops, face_cells, _ = match_sides(points, sides, owners(cell_offsets))
        points, topology = connect(points, loops, face_cells, len(cell_offsets) - 1)
        return cls(points, topology, Boundary.of(topology)).checked()

    @property
    def n_cells(self) -> int:
        return self.topology.n_cells

    @property
    def volume(self) -> Float[AnyArray, ""]:
        return self.cell_volumes.sum()

    @property
    def cell_volumes(self) -> Float[AnyArray, " cells"]:
        return self._geometry[1].volumes

    @property
    def cell_centroids(self) -> Float[AnyArray, "cells 3"]:
        return self._geometry[1].centroids

    @property
    def cell_diameters(self) -> Float[AnyArray, " cells"]:
        return geometry.cell_diameters(as_floats(self.points), self.topology)

    @property
    def face_areas(self) -> Float[AnyArray, " faces"]:
        return self._geometry[0].areas

    @property
    def face_normals(self) -> Float[AnyArray, "faces 3"]:
        """Unit normals, out of ``topology.face_cells[:, 0]`` and so out of the domain."""
        return self._geometry[0].normals

    @property
    def face_centroids(self) -> Float[AnyArray, "faces 3"]:
        faces = self._geometry[0]
        return faces.origins + faces.centres

    @property
    def _geometry(self) -> tuple[FaceGeometry, CellGeometry]:
        # A cached tracer could outlive the trace that made it.
        return _measure(self.points, self.topology) if is_traced(self.points) else self._measured

    @cached_property
    def _measured(self) -> tuple[FaceGeometry, CellGeometry]:
        result = _measure(as_floats(self.points), self.topology)
        for array in chain(*result):
            np.asarray(array).flags.writeable = False
        return result

    @property
    def boundary_names(self) -> tuple[str, ...]:
        return self.boundary.names

    @property
    def face_labels(self) -> Int[np.ndarray, " faces"]:
        """For each face, the index of its name in ``boundary_names``, or -1 inside."""
        return self.boundary.labels

    @property
    def boundary_types(self) -> dict[str, str]:
        """The types of patch that the file gave, such as "wall", "empty" or "cyclic"."""
        return dict(self.boundary.types)

    def faces_named(self, name: str) -> Indices:
        label = index_of(name, self.boundary_names, "boundary", "boundaries")
        return np.flatnonzero(self.face_labels == label)

    @property
    def region_names(self) -> tuple[str, ...]:
        return self.regions.names

    def cells_named(self, name: str) -> Indices:
        index_of(name, self.region_names, "region", "regions")
        return self.regions.as_dict()[name]

    def with_boundary(self, name: str, where: Predicate) -> "Mesh":
        """Give ``name`` to the boundary faces whose centroid satisfies ``where(x)``."""
        if not isinstance(name, str) or name in ("", "*"):
            raise ValueError(f"A boundary name must be a string other than '' and '*': {name!r}.")
        faces = self.topology.boundary_faces
        faces = faces[self._select(faces, where, "with_boundary")]
        if not len(faces):
            raise MeshError(
                f"No boundary face has a centroid that satisfies the condition for {name!r}. The "
                f"mesh spans {checks.place(self.points.min(axis=0))} to "
                f"{checks.place(self.points.max(axis=0))}; compare coordinates with a tolerance."
            )
        return replace(self, boundary=self.boundary.renamed(self.topology, faces, name))

    def merged(self, tolerance: float | None = None) -> "Mesh":
        """Join the cells that touch, across duplicate points, hanging nodes and unlike faces.

        Points and faces within ``tolerance``, a length, coincide. The default is the rounding of
        the coordinates. The faces between the cells lose their names, and a baffle is opened.
        """
        if is_traced(self.points):
            raise MeshError("merged needs concrete points. Call it before tracing the geometry.")
        if tolerance is not None and not 0 <= tolerance < np.inf:
            raise ValueError(f"The tolerance must be a length of 0 or more, not {tolerance}.")
        topology, notices = self.topology, list[str]()
        draft = Draft.of(as_floats(self.points), topology, self.boundary, self.warp_tolerance)
        outer = topology.boundary_faces
        thinnest = (self.cell_volumes[topology.face_cells[outer, 0]] / self.face_areas[outer]).min()
        draft = merged_draft(draft, checked_tolerance(tolerance, draft, float(thinnest)))
        merged = Mesh(*finished(draft, notices), regions=self.regions).checked()
        if notices := notices + contact_notices(merged, after_merging=True):
            logging.getLogger("jaxvem").warning("Merging: %s.", "; ".join(notices))
        return self if merged.topology == topology else merged

    def triangulated(self, where: Predicate | None = None) -> "Mesh":
        """Split the faces into triangles: all, or those whose centroid satisfies ``where(x)``."""
        old = self.topology
        chosen = self._select(np.arange(old.n_faces), where, "triangulated")
        loops, parents = split_faces(as_floats(self.points), old.loops, chosen)
        topology = Topology(old.n_points, old.n_cells, *loops, old.face_cells[parents])
        boundary = replace(self.boundary, labels=self.face_labels[parents])
        return replace(self, topology=topology, boundary=boundary).checked()

    def _select(self, faces: Indices, where: Predicate | None, caller: str) -> np.ndarray:
        if is_traced(self.points):
            raise MeshError(f"{caller} needs concrete points. Call it before tracing the geometry.")
        if where is None:
            return np.ones(len(faces), dtype=bool)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            chosen = np.asarray(jax.vmap(where)(jax.numpy.asarray(self.face_centroids[faces])))
        if chosen.shape != faces.shape or chosen.dtype != bool:
            raise ValueError(
                f"where(x) must give one boolean for a point x, not {chosen.dtype} of shape "
                f"{chosen.shape[1:]}."
            )
        return chosen

    def with_points(self, points: ArrayLike) -> "Mesh":
        """The same cells on new points, without seeds. Traced points are left to ``defects``."""
        moved = _like(points, self.points, "point")
        return replace(self, points=moved, seeds=None, diagram=None).checked()

    def with_seeds(self, seeds: ArrayLike) -> "Mesh":
        """The Voronoi mesh of nearby seeds. Traced seeds are left to ``defects``."""
        if self.diagram is None or self.seeds is None:
            raise MeshError(
                "This mesh has no seeds. Make it with voronoi_mesh, or use with_points."
            )
        if self.diagram.crowded >= 0:
            raise MeshError(
                f"The seeds are degenerate: more than four cells and walls meet at point "
                f"{self.diagram.crowded}, as on a lattice, so any motion changes the topology. "
                "Jitter the seeds before calling voronoi_mesh."
            )
        moved = _like(seeds, self.seeds, "seed")
        if isinstance(moved, np.ndarray):
            check_seeds(moved, self.diagram.box)
        with np.errstate(all="ignore"):  # coincident seeds give NaN, which the check reports
            return replace(self, points=self.diagram.vertices(moved), seeds=moved).checked()

    def defects(self) -> Int[AnyArray, "3"]:
        """The first warped face, invalid cell, and cell whose seed moved too far; -1 for none.

        Traceable and free of callbacks. ``describe_defects`` puts the result into words.
        """
        points = frozen(as_floats(self.points))
        seeds = None if self.seeds is None else frozen(as_floats(self.seeds))
        faces, cells = _measure(points, self.topology) if is_traced(points) else self._measured
        found = [
            checks.warped_faces(faces, self.warp_tolerance * geometry.radius(points)),
            checks.invalid_cells(points, self.topology, faces, cells),
            np.zeros(1, dtype=bool)
            if self.diagram is None or seeds is None
            else self.diagram.broken_cells(seeds, points),
        ]
        return geometry.namespace(points, seeds).stack([checks.first(mask) for mask in found])

    def describe_defects(self, defects: ArrayLike) -> str | None:
        """The message for a concrete result of ``defects``, or None if there is no defect."""
        points = as_floats(self.points) if not is_traced(self.points) else None
        return checks.describe(np.asarray(defects), self.topology, points)

    def checked(self) -> "Mesh":
        """This mesh, or a MeshError if it is concrete and has a defect."""
        if not is_traced(self.points, self.seeds):
            if self._complaint:
                raise MeshError(self._complaint)
            for array in (self.points, self.seeds):
                if isinstance(array, np.ndarray):
                    array.flags.writeable = False  # the cached geometry depends on it
            remembered(self.topology, "first mesh", lambda: self)
        return self

    @property
    def concrete(self) -> "Mesh":
        """This mesh, or if it is traced, the first one that was made on its topology.

        The host plans with its geometry, and names places by it in messages.
        """
        return recalled(self.topology, "first mesh", self) if is_traced(self.points) else self

    @cached_property
    def _complaint(self) -> str | None:
        return self.describe_defects(self.defects())

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the cells and boundary names to a ``.vtu`` file that ``read_mesh`` restores."""
        write_vtu(
            path,
            vtu_grid(self.points, self.topology, self.boundary, self.regions, self.warp_tolerance),
        )

    def __repr__(self) -> str:
        names = self.boundary_names
        return (
            f"Mesh({self.n_cells} cells, {self.topology.n_faces} faces, "
            f"{self.topology.n_points} points; boundaries: {listing(names, 8)})"
        )


def _measure(points: Points, topology: Topology) -> tuple[FaceGeometry, CellGeometry]:
    faces = geometry.face_geometry(points, topology.loops)
    sides = topology.cell_offsets, topology.cell_faces, topology.cell_signs
    return faces, geometry.cell_geometry(faces, *sides)


def _like(values: ArrayLike, old: AnyArray, noun: str) -> Float[AnyArray, "n 3"]:
    """New points or seeds, checked against the old ones and copied."""
    new = as_floats(values)
    if new.shape != old.shape:
        raise MeshError(f"The mesh needs {noun}s of shape {old.shape}, not {new.shape}.")
    if is_traced(new):
        return new
    checks.check_coordinates(new, noun)
    return new.copy()


def _indices(values: ArrayLike) -> Indices:
    array = np.asarray(values)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise MeshError(f"Indices must be a flat list of integers, not {array.dtype}{array.shape}.")
    return array.astype(np.int64)


def _offsets(values: ArrayLike, total: int) -> Indices:
    offsets = _indices(values)
    if not len(offsets) or offsets[0] != 0 or offsets[-1] != total or (np.diff(offsets) < 0).any():
        raise MeshError(f"Offsets must rise from 0 to the number of entries, {total}.")
    return offsets
