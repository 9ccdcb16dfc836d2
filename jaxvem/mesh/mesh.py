"""The polyhedral mesh."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxvem.arrays.ragged import Indices, Ragged, offsets_of, owners
from jaxvem.arrays.types import AnyArray
from jaxvem.files.vtu import write_vtu
from jaxvem.mesh import checks, geometry, remeshing
from jaxvem.mesh.arguments import as_indices, as_offsets, like
from jaxvem.mesh.connect import connect, match_sides
from jaxvem.mesh.contacts import contact_notices
from jaxvem.mesh.cut_mesh import report_cut, with_cut
from jaxvem.mesh.derivation import Cut, Derivation
from jaxvem.mesh.draft import Draft, finished
from jaxvem.mesh.geometry import CellGeometry, FaceGeometry, Points, as_floats, measure
from jaxvem.mesh.joined_mesh import with_joins
from jaxvem.mesh.loops import triangulated_alike
from jaxvem.mesh.measures import Measures, traced_diameters, traced_measures
from jaxvem.mesh.merging import checked_tolerance, merged_draft
from jaxvem.mesh.names import Boundary, Regions, check_name, index_of
from jaxvem.mesh.pytree import register_mesh, root_of
from jaxvem.mesh.seeds import Diagram, Seeds, check_seeds
from jaxvem.mesh.topology import Topology
from jaxvem.mesh.triangulate import split_faces
from jaxvem.mesh.writing import vtu_grid
from jaxvem.runtime.errors import MeshError, format_point, listing
from jaxvem.runtime.memo import memoised
from jaxvem.shapes.functions import PointFunction
from jaxvem.shapes.level_set import LevelSet
from jaxvem.shapes.shape import as_shape
from jaxvem.tracing.pytrees import set_fields
from jaxvem.tracing.tracers import is_traced, namespace, stop_gradient

Predicate = Callable[[Float[jax.Array, "3"]], Bool[jax.Array, ""]]

# A moved mesh gets its own plans when a cell's aspect ratio has changed by this factor.
RESHAPED = 3


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """Polyhedral cells with planar faces and named boundaries.

    Make one with a generator, ``read_mesh`` or ``Mesh.from_cells``. It is a pytree whose leaves
    are ``points`` and, on a Voronoi mesh, ``seeds``. ``warp_tolerance`` records the rounding of a
    file's coordinates, relative to the root mean square radius of the points. Later checks, cuts
    and joins allow for it.
    """

    points: Points
    topology: Topology
    boundary: Boundary
    warp_tolerance: float = 0.0
    seeds: Seeds | None = None
    diagram: Diagram | None = None
    regions: Regions = field(default_factory=Regions)
    derivation: Derivation | None = None
    # After a traced move of a derived mesh, the cell where it went too far, or -1.
    strayed: Int[AnyArray, ""] | None = None
    origin: "Mesh | None" = None  # the concrete mesh that this one was moved from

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
        vertices = as_indices(face_vertices)
        sides = Ragged(as_offsets(face_offsets, len(vertices)), vertices)
        cell_offsets = as_offsets(cell_offsets, sides.n_rows)
        loops, face_cells, _ = match_sides(points, sides, owners(cell_offsets))
        points, topology = connect(points, loops, face_cells, len(cell_offsets) - 1)
        return cls(points, topology, Boundary.of(topology)).checked()

    @property
    def n_cells(self) -> int:
        return self.topology.n_cells

    @property
    def volume(self) -> Float[AnyArray, ""]:
        return self._measures.volume

    @property
    def cell_volumes(self) -> Float[AnyArray, " cells"]:
        return self._measures.cell_volumes

    @property
    def cell_centroids(self) -> Float[AnyArray, "cells 3"]:
        return self._measures.cell_centroids

    @property
    def cell_diameters(self) -> Float[AnyArray, " cells"]:
        if is_traced(self.points):
            return traced_diameters(self.points, self.topology)
        return geometry.cell_diameters(as_floats(self.points), self.topology)

    @property
    def face_areas(self) -> Float[AnyArray, " faces"]:
        return self._measures.face_areas

    @property
    def face_normals(self) -> Float[AnyArray, "faces 3"]:
        """Unit normals, out of ``topology.face_cells[:, 0]`` and so out of the domain."""
        return self._measures.face_normals

    @property
    def face_centroids(self) -> Float[AnyArray, "faces 3"]:
        centroids = self._measures.face_centroids
        return centroids if is_traced(centroids) else centroids.copy()

    @property
    def _measures(self) -> Measures:
        if is_traced(self.points):  # a cached tracer could outlive the trace that made it
            return traced_measures(self.points, self.topology)
        return memoised(self, "measures", lambda: Measures.of(*self._measured))

    @cached_property
    def _measured(self) -> tuple[FaceGeometry, CellGeometry]:
        result = measure(as_floats(self.points), self.topology)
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

    @property
    def periodic_pairs(self) -> tuple[tuple[str, str], ...]:
        """The names of the boundaries that are joined."""
        labels = np.unique(self.face_labels[self.topology.twins], axis=0)
        return tuple((self.boundary_names[a], self.boundary_names[b]) for a, b in labels)

    @property
    def periods(self) -> Float[np.ndarray, "pairs 3"]:
        """The translation from the first of each of those pairs to the second."""
        return remeshing.Background(self.concrete, self.boundary).periods

    @property
    def is_derived(self) -> bool:
        """Whether cuts or joins have made points of their own."""
        return self.derivation is not None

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
        """Give ``name`` to the boundary faces whose centroid satisfies ``where(x)``.

        Joined sides keep their names.
        """
        check_name(name, self.periodic_pairs)
        faces = np.setdiff1d(self.topology.boundary_faces, self.topology.twins)
        faces = faces[self._select(faces, where, "with_boundary")]
        if not len(faces):
            raise MeshError(
                f"No boundary face has a centroid that satisfies the condition for {name!r}. The "
                f"mesh spans {format_point(self.points.min(axis=0))} to "
                f"{format_point(self.points.max(axis=0))}; compare coordinates with a tolerance."
            )
        return replace(self, boundary=self.boundary.renamed(self.topology, faces, name))

    def merged(self, tolerance: float | None = None) -> "Mesh":
        """Join the cells that touch, across duplicate points, hanging nodes and unlike faces.

        Points and faces within ``tolerance``, a length, coincide. The default is the rounding of
        the coordinates. The faces between the cells lose their names, and a baffle is opened.
        """
        self._require_concrete("merged")
        if self.periodic_pairs:
            raise MeshError("merged cannot keep periodic sides. Merge first, and then join them.")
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
        return self._split(self._select(np.arange(self.topology.n_faces), where, "triangulated"))

    def _split(self, chosen: Bool[np.ndarray, " faces"]) -> "Mesh":
        old = self.topology
        if self.periodic_pairs:
            chosen[old.twins] = chosen[old.twins].any(axis=1, keepdims=True)
            faces = self._background.faces.divided(
                *triangulated_alike(as_floats(self.points), old.loops, chosen)
            )
            return self._remeshed(remeshing.rejoined(self._background, faces))
        loops, parents = split_faces(as_floats(self.points), old.loops, chosen)
        topology = Topology(old.n_points, old.n_cells, *loops, old.face_cells[parents])
        boundary = replace(self.boundary, labels=self.face_labels[parents])
        return replace(self, topology=topology, boundary=boundary).checked()

    def cut(self, shape: PointFunction, name: str) -> "Mesh":
        """The part inside the shape, which is where it is negative.

        The new faces are called ``name``, or after the solids of an STL that has several. What is
        lost or set apart is told in one line on the "jaxvem" logger.
        """
        self._require_concrete("cut")
        check_name(name, ())
        periods, number = self.periods, len(self._derivation.cuts)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            level_set = LevelSet(shape, periods)
            if level_set.is_traced:
                raise MeshError("cut needs a concrete shape. Cut once, then trace with_shapes.")
            result = with_cut(self._background, self.regions, level_set, name, number)
        record = Cut(name, level_set.form, periods, as_shape(shape))
        mesh = replace(self, regions=result.regions)._remeshed(result.mesh, record)
        report_cut(name, result, self, mesh, mesh.boundary)
        return mesh

    def with_periodic(self, first: str, second: str) -> "Mesh":
        """Join two boundaries that match by a translation. Flat ones may have unlike faces."""
        return self.with_joins([(first, second)])

    def with_joins(self, pairs: list[tuple[str, str]]) -> "Mesh":
        """``with_periodic`` for any number of pairs at once."""
        self._require_concrete("with_periodic")
        if not pairs:
            return self
        mesh = self._remeshed(with_joins(self._background, pairs))
        # Sides that match only to within the rounding are made equal, which warps faces near them.
        warped = checks.warped_faces(mesh._measured[0], 0.0) & (mesh.topology.loops.counts > 3)
        return mesh._split(np.asarray(warped)) if warped.any() else mesh

    @property
    def _background(self) -> remeshing.Background:
        return remeshing.Background(self.checked(), self.boundary)

    @property
    def _derivation(self) -> Derivation:
        return self.derivation or Derivation(np.asarray(self.points))

    def _remeshed(self, new: remeshing.Remeshed, *cuts: Cut) -> "Mesh":
        fields = new._asdict()
        steps = fields.pop("steps")
        derivation = self._derivation.then(steps, *cuts) if steps else self.derivation
        return replace(self, **fields, derivation=derivation, strayed=None).checked()

    def _require_concrete(self, caller: str) -> None:
        if is_traced(self.points):
            raise MeshError(f"{caller} needs concrete points. Call it before tracing the geometry.")

    def _select(self, faces: Indices, where: Predicate | None, caller: str) -> np.ndarray:
        self._require_concrete(caller)
        if where is None:
            return np.ones(len(faces), dtype=bool)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            chosen = np.array(jax.vmap(where)(jax.numpy.asarray(self.face_centroids[faces])))
        if chosen.shape != faces.shape or chosen.dtype != bool:
            raise ValueError(
                f"where(x) must give one boolean for a point x, not {chosen.dtype} of shape "
                f"{chosen.shape[1:]}."
            )
        return chosen

    def with_points(self, points: ArrayLike) -> "Mesh":
        """The same cells on new points, without seeds or shapes. Traced ones go to ``defects``."""
        moved = like(points, self.points, "point")
        plain = replace(self, seeds=None, diagram=None, derivation=None, strayed=None)
        return self._moved(plain, points=moved)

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
        moved = like(seeds, self.seeds, "seed")
        if isinstance(moved, np.ndarray):
            check_seeds(moved, self.diagram.box)
        with np.errstate(all="ignore"):  # coincident seeds give NaN, which the check reports
            if self.derivation is not None:
                return self._derived_anew(self.derivation, moved, {})
            return self._moved(self, points=self.diagram.vertices(moved), seeds=moved)

    def with_shapes(self, shapes: Mapping[str, PointFunction]) -> "Mesh":
        """The same topology on moved shapes, by the names that ``cut`` was given.

        Traced shapes are left to ``defects``.
        """
        if not isinstance(shapes, Mapping):
            raise TypeError('with_shapes takes a shape for each name, as in {"ball": shape}.')
        if self.derivation is None or not self.derivation.cuts:
            raise MeshError("This mesh has no shapes. Make it with cut, or use with_points.")
        return self._derived_anew(self.derivation, self.seeds, shapes)

    def _derived_anew(
        self, derivation: Derivation, seeds: Seeds | None, shapes: Mapping[str, PointFunction]
    ) -> "Mesh":
        with jax.enable_x64(True), np.errstate(all="ignore"):  # the check reports any NaN
            points, strayed = derivation.points(seeds, self.diagram, shapes, self.topology)
        moved = replace(
            self, points=points, seeds=seeds, derivation=derivation.without_shapes(shapes)
        )
        fine = not is_traced(strayed) and strayed < 0
        return self._moved(moved, strayed=None if fine else strayed)

    def _moved(self, mesh: "Mesh", **changes: Any) -> "Mesh":
        """Return a mesh with these changes, which knows that it was moved from this one."""
        moved = replace(mesh, **changes, origin=self.concrete).checked()
        if is_traced(moved.points):
            return moved
        set_fields(moved, origin=self.reference)
        set_fields(moved, origin=None if moved.reference is moved else moved.origin)
        return moved

    def defects(self) -> Int[AnyArray, "3"]:
        """The first warped face, invalid cell, and cell where a move went too far; -1 for none.

        Traceable and free of callbacks. ``describe_defects`` puts the result into words.
        """
        points = stop_gradient(as_floats(self.points))
        seeds = None if self.seeds is None else stop_gradient(as_floats(self.seeds))
        faces, cells = measure(points, self.topology) if is_traced(points) else self._measured
        warped = checks.first_warped(points, self.topology, faces, self.warp_tolerance)
        invalid = checks.first(checks.invalid_cells(points, self.topology, faces, cells))
        moved = np.int32(-1) if self.strayed is None else self.strayed
        if self.derivation is None and self.diagram is not None and seeds is not None:
            moved = checks.first(self.diagram.broken_cells(seeds, points))
        return namespace(warped, invalid, moved).stack([warped, invalid, moved])

    def describe_defects(self, defects: ArrayLike) -> str | None:
        """The message for a concrete result of ``defects``, or None if there is no defect."""
        points = as_floats(self.points) if not is_traced(self.points) else None
        return checks.describe(np.asarray(defects), self.topology, points, self.is_derived)

    def checked(self) -> "Mesh":
        """This mesh, or a MeshError if it is concrete and has a defect."""
        if not is_traced(self.points, self.seeds):
            if self._complaint:
                raise MeshError(self._complaint)
            for array in (self.points, self.seeds):
                if isinstance(array, np.ndarray):
                    array.flags.writeable = False  # the cached geometry depends on it
        return self

    @property
    def concrete(self) -> "Mesh":
        """This mesh, or if it is traced, the concrete one that it was moved from.

        The host places boundary conditions by its geometry, and names places by it in messages.
        """
        return self.origin if is_traced(self.points) and self.origin is not None else self

    @cached_property
    def aspect_ratios(self) -> Float[np.ndarray, " cells"]:
        """Each cell's length over its thickness, for the concrete points."""
        return geometry.cell_aspect_ratios(np.asarray(self.concrete.points), self.topology)

    @property
    def reference(self) -> "Mesh":
        """The concrete mesh that the solver plans with.

        That is the one which this mesh was moved from, unless a cell has changed its shape.
        """
        mesh = self.concrete
        earlier = root_of(mesh)
        if earlier is mesh or np.array_equal(mesh.points, earlier.points):
            return earlier
        changes = abs(np.log(mesh.aspect_ratios / earlier.aspect_ratios))
        return earlier if changes.max() <= np.log(RESHAPED) else mesh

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


register_mesh(Mesh)
