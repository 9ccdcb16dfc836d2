"""This module defines ``Mesh``, the polyhedral mesh."""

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

from jaxvem.arrays.ragged import Indices, Ragged, offsets_of, row_indices
from jaxvem.arrays.types import AnyArray
from jaxvem.errors import MeshError, format_list, format_point
from jaxvem.files.vtu import write_vtu
from jaxvem.mesh import checks, geometry, remeshing
from jaxvem.mesh.arguments import as_cells, as_coordinates_like, as_indices, as_offsets
from jaxvem.mesh.connect import build_topology, match_half_faces
from jaxvem.mesh.contacts import contact_notices
from jaxvem.mesh.cut_mesh import CutResult, apply_cut, list_warnings, report_cut
from jaxvem.mesh.derivation import CutRecord, Derivation
from jaxvem.mesh.draft import Draft, finish_draft
from jaxvem.mesh.geometry import CellGeometry, FaceGeometry, Points, as_floats, compute_geometry
from jaxvem.mesh.history import Edit, Footprint, History
from jaxvem.mesh.joined_mesh import join_boundaries
from jaxvem.mesh.loops import split_consistently
from jaxvem.mesh.measures import Measures, traced_diameters, traced_measures
from jaxvem.mesh.merging import merge_cells, merge_tolerance
from jaxvem.mesh.names import Boundary, Regions, check_name, index_of
from jaxvem.mesh.pytree import original_mesh, register_mesh
from jaxvem.mesh.refinement.refine import Motion, refine_cells
from jaxvem.mesh.seeds import Seeds, VoronoiDiagram, check_seeds
from jaxvem.mesh.self_refinement import cut_with_refinement
from jaxvem.mesh.topology import Topology
from jaxvem.mesh.triangulate import split_faces
from jaxvem.mesh.writing import vtu_grid
from jaxvem.runtime.memo import memoise
from jaxvem.shapes.functions import PointFunction
from jaxvem.shapes.level_set import LevelSet
from jaxvem.shapes.shape import as_shape
from jaxvem.tracing.pytrees import set_fields
from jaxvem.tracing.tracers import is_traced, namespace, stop_gradient

Predicate = Callable[[Float[jax.Array, "3"]], Bool[jax.Array, ""]]

# The solver plans afresh for a moved mesh once a cell's aspect ratio changes by over this factor.
MAX_ASPECT_CHANGE = 3


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A mesh holds polyhedral cells with planar faces and named boundaries.

    Make one with ``cube_mesh``, ``tetra_mesh``, ``voronoi_mesh``, ``read_mesh`` or
    ``Mesh.from_cells``, rather than with the constructor. A mesh is immutable, so its methods
    return new meshes. It is a pytree whose leaves are ``points`` and, on a Voronoi mesh, ``seeds``.
    A mesh is *concrete* unless JAX is tracing those leaves, and its geometry is then in float64
    NumPy arrays.

    Attributes:
        points: The coordinates of the vertices, of shape (n, 3).
        topology: The connectivity of the cells, faces, edges and points.
        boundary: The names and types of the boundary faces.
        warp_tolerance: The rounding of a file's coordinates, relative to the root mean square
            radius of the points. Later checks, cuts and joins allow for it.
        seeds: The seeds of a mesh from ``voronoi_mesh``, or None.
        diagram: The seeds and walls that meet at each Voronoi vertex, or None.
        regions: The named groups of cells.
        derivation: The steps by which cuts, refinements and joins made points, or None.
        broken_cell: After a traced move of a cut or joined mesh, a cell where the move went too
            far, or -1.
        origin: The concrete mesh that this one was moved from, or None.
        history: The mesh before its first cut and the edits since, which ``refined`` repeats.

    Example:
        >>> mesh = cube_mesh(2).with_boundary("lid", lambda x: x[2] > 0.999)
        >>> mesh.n_cells, len(mesh.faces_named("lid"))
        (8, 4)
    """

    points: Points
    topology: Topology
    boundary: Boundary
    warp_tolerance: float = 0.0
    seeds: Seeds | None = None
    diagram: VoronoiDiagram | None = None
    regions: Regions = field(default_factory=Regions)
    derivation: Derivation | None = None
    broken_cell: Int[AnyArray, ""] | None = None
    origin: "Mesh | None" = None
    history: History | None = None

    @classmethod
    def from_cells(cls, points: ArrayLike, cells: Sequence[Sequence[Sequence[int]]]) -> "Mesh":
        """Build a mesh from nested lists of point indices.

        Cells are joined where they list the same face with the same point indices.

        Args:
            points: The coordinates, of shape (n, 3).
            cells: A list of faces for each cell. A face is a loop of point indices, in either
                orientation.

        Returns:
            A mesh whose boundary faces are all called "boundary". Cells and points keep their
            order, but points that no face uses are dropped.

        Raises:
            MeshError: If a cell is open, non-manifold, inverted or flat, or a face is warped.

        Example:
            >>> points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
            >>> Mesh.from_cells(points, [[[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]]).n_cells
            1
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
        """Build a mesh from flat arrays, in which both cells of an interior face list that face.

        Args:
            points: The coordinates, of shape (n, 3).
            face_offsets: The offsets of the faces, such that face f is the loop
                ``face_vertices[face_offsets[f]:face_offsets[f + 1]]``.
            face_vertices: The point indices of all the loops, one after another.
            cell_offsets: The offsets of the cells, such that cell c has the faces from
                ``cell_offsets[c]`` up to, but not including, ``cell_offsets[c + 1]``.

        Returns:
            The same mesh as ``from_cells`` gives, after the same checks.
        """
        points = as_floats(points)
        if is_traced(points):
            raise MeshError("Build the mesh from concrete points, then trace mesh.with_points.")
        checks.check_coordinates(points)
        vertices = as_indices(face_vertices)
        half_faces = Ragged(as_offsets(face_offsets, len(vertices)), vertices)
        cell_offsets = as_offsets(cell_offsets, half_faces.n_rows)
        loops, face_cells, _ = match_half_faces(points, half_faces, row_indices(cell_offsets))
        points, topology = build_topology(points, loops, face_cells, len(cell_offsets) - 1)
        return cls(points, topology, Boundary.of(topology)).checked()

    @property
    def n_cells(self) -> int:
        """Return the number of cells."""
        return self.topology.n_cells

    @property
    def volume(self) -> Float[AnyArray, ""]:
        """Return the total volume of the cells."""
        return self._measures.volume

    @property
    def cell_volumes(self) -> Float[AnyArray, " cells"]:
        """Return the volume of each cell."""
        return self._measures.cell_volumes

    @property
    def cell_centroids(self) -> Float[AnyArray, "cells 3"]:
        """Return the centroid of each cell, in an array of shape (cells, 3)."""
        return self._measures.cell_centroids

    @property
    def cell_diameters(self) -> Float[AnyArray, " cells"]:
        """Return the largest distance between two vertices of each cell."""
        if is_traced(self.points):
            return traced_diameters(self.points, self.topology)
        return geometry.cell_diameters(as_floats(self.points), self.topology)

    @property
    def face_areas(self) -> Float[AnyArray, " faces"]:
        """Return the area of each face."""
        return self._measures.face_areas

    @property
    def face_normals(self) -> Float[AnyArray, "faces 3"]:
        """Return the unit normal of each face, in an array of shape (faces, 3).

        A normal points out of the cell ``topology.face_cells[:, 0]``, and so out of the domain on
        the boundary.
        """
        return self._measures.face_normals

    @property
    def face_centroids(self) -> Float[AnyArray, "faces 3"]:
        """Return the centroid of each face, in an array of shape (faces, 3)."""
        centroids = self._measures.face_centroids
        return centroids if is_traced(centroids) else centroids.copy()

    @property
    def _measures(self) -> Measures:
        """Return the volumes, areas, normals and centroids, which are cached if concrete."""
        if is_traced(self.points):  # a cached tracer could outlive the trace that made it
            return traced_measures(self.points, self.topology)
        return memoise(self, "measures", lambda: Measures.of(*self._geometry))

    @cached_property
    def _geometry(self) -> tuple[FaceGeometry, CellGeometry]:
        """Return the read-only geometry of the faces and cells of a concrete mesh."""
        result = compute_geometry(as_floats(self.points), self.topology)
        for array in chain(*result):
            np.asarray(array).flags.writeable = False
        return result

    @property
    def boundary_names(self) -> tuple[str, ...]:
        """Return the names of the boundaries, each of which has at least one face."""
        return self.boundary.names

    @property
    def face_labels(self) -> Int[np.ndarray, " faces"]:
        """Return each face's index into ``boundary_names``, or -1 for an interior face."""
        return self.boundary.labels

    @property
    def boundary_types(self) -> dict[str, str]:
        """Return the file's type of patch for each boundary, as in ``{"sides": "empty"}``."""
        return dict(self.boundary.types)

    @property
    def periodic_pairs(self) -> tuple[tuple[str, str], ...]:
        """Return the names of the two boundaries of each periodic join."""
        labels = np.unique(self.face_labels[self.topology.periodic_faces], axis=0)
        return tuple((self.boundary_names[a], self.boundary_names[b]) for a, b in labels)

    @property
    def periods(self) -> Float[np.ndarray, "pairs 3"]:
        """Return the translation from the first boundary of each periodic pair to the second."""
        return remeshing.Background(self.concrete, self.boundary).periods

    @property
    def is_derived(self) -> bool:
        """Return whether cuts or periodic joins have derived this mesh's points from another's."""
        return self.derivation is not None

    def faces_named(self, name: str) -> Indices:
        """Find the faces of one boundary.

        Args:
            name: One of ``boundary_names``. Any other raises MeshError.

        Returns:
            The indices of the faces, in ascending order.
        """
        label = index_of(name, self.boundary_names, "boundary", "boundaries")
        return np.flatnonzero(self.face_labels == label)

    @property
    def region_names(self) -> tuple[str, ...]:
        """Return the names of the groups of cells that a file or ``split`` defined."""
        return self.regions.names

    def cells_named(self, name: str) -> Indices:
        """Find the cells of one region.

        Args:
            name: One of ``region_names``. Any other raises MeshError.

        Returns:
            The indices of the cells, in ascending order.
        """
        index_of(name, self.region_names, "region", "regions")
        return self.regions.as_dict()[name]

    def with_boundary(self, name: str, where: Predicate) -> "Mesh":
        """Name the boundary faces whose centroids satisfy a condition.

        Args:
            name: A new or existing name, other than "", "*" or that of a periodic side.
            where: A function from one point to a boolean, written with ``jax.numpy``.

        Returns:
            A mesh in which those faces have that name. Periodic sides keep their names.

        Raises:
            MeshError: If no face satisfies the condition.

        Example:
            >>> mesh = cube_mesh(2).with_boundary("inlet", lambda x: x[0] < 1e-9)
        """
        check_name(name, self.periodic_pairs)
        faces = np.setdiff1d(self.topology.boundary_faces, self.topology.periodic_faces)
        faces = faces[self._select(faces, where, "with_boundary")]
        if not len(faces):
            raise MeshError(
                f"No boundary face has a centroid that satisfies the condition for {name!r}. The "
                f"mesh spans {format_point(self.points.min(axis=0))} to "
                f"{format_point(self.points.max(axis=0))}; compare coordinates with a tolerance."
            )
        return self._rename(faces, name)

    def _rename(self, faces: Indices, name: str) -> "Mesh":
        """Give these boundary faces this name."""
        mesh = replace(self, boundary=self.boundary.rename(self.topology, faces, name))
        return self._record_edit(
            mesh, lambda: Edit(Mesh._rename_again, {"name": name, "old": Footprint.of(self, faces)})
        )

    def _rename_again(self, old: Footprint, name: str) -> "Mesh":
        """Give this name to the faces that have replaced those which had it on a coarser mesh."""
        return self._rename(old.faces_of(self), name)

    def merged(self, tolerance: float | None = None) -> "Mesh":
        """Join the cells that touch without sharing a face.

        This joins cells across duplicate points, hanging nodes and non-matching coplanar faces. The
        faces between them lose their names, so a baffle is opened. Merge a mesh before making it
        periodic.

        Args:
            tolerance: The distance within which points and faces coincide. It defaults to the
                rounding of the coordinates, and may be up to a fifth of the thickness of the
                thinnest cell at the boundary.

        Returns:
            The joined mesh, without seeds or shapes, or this mesh if its topology is unchanged.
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
        draft = merge_cells(draft, merge_tolerance(tolerance, draft, float(thinnest)))
        merged = Mesh(*finish_draft(draft, notices), regions=self.regions).checked()
        if notices := notices + contact_notices(merged, after_merging=True):
            logging.getLogger("jaxvem").warning("Merging: %s.", "; ".join(notices))
        return self if merged.topology == topology else merged

    def triangulated(self, where: Predicate | None = None) -> "Mesh":
        """Split faces into triangles, so that they stay planar when the points move.

        Args:
            where: A function from a face's centroid to a boolean, written with ``jax.numpy``, that
                selects the faces to split. By default, all are split.

        Returns:
            A mesh with the same cells and names. The two faces of a periodic pair are split alike.
        """
        faces = np.arange(self.topology.n_faces)
        mesh = self._triangulate(self._select(faces, where, "triangulated"))
        return self._record_edit(mesh, None)

    def _triangulate(self, chosen: Bool[np.ndarray, " faces"]) -> "Mesh":
        """Split the flagged faces, and their periodic images, into triangles.

        On a periodic mesh, the images are flagged in ``chosen`` itself, which is thus modified.
        """
        old, points = self.topology, as_floats(self.points)
        if len(pairs := self.topology.periodic_faces):
            chosen[pairs] = chosen[pairs].any(axis=1, keepdims=True)
            faces = self._background.faces.with_loops(
                *split_consistently(points, old.loops, chosen)
            )
            return self._with_remeshed(remeshing.replace_faces(self._background, faces))
        loops, parents = split_faces(points, old.loops, chosen)
        topology = Topology(old.n_points, old.n_cells, *loops, old.face_cells[parents])
        boundary = replace(self.boundary, labels=self.face_labels[parents])
        return replace(self, topology=topology, boundary=boundary).checked()

    def cut(self, shape: PointFunction, name: str) -> "Mesh":
        """Cut the mesh by a shape, and keep the part inside the shape.

        The mesh is first refined wherever a body, a branch or a wall of the shape is thinner than
        the cells. Anything that the cut disconnects is reported in one line on the "jaxvem" logger.

        Args:
            shape: A shape from ``jaxvem.shapes``, or a level-set function of one point that is
                negative inside. It must be concrete; move it later with ``with_shapes``.
            name: The boundary name of the new faces. If an STL file has several solids, their faces
                are named after the solids instead.

        Returns:
            The part of the mesh in which the level set is negative.

        Raises:
            MeshError: If resolving the shape would take more than a few times the cells.

        Example:
            >>> mesh = cube_mesh(8).cut(~shapes.Sphere((0.5, 0.5, 0.5), 0.3), "ball")
        """
        self._require_concrete("cut")
        check_name(name, ())
        mesh, warnings = self._cut(shape, name, splits=False)
        report_cut(name, warnings)
        return mesh

    def split(self, shape: PointFunction, region: str) -> "Mesh":
        """Cut the mesh by a shape as ``cut`` does, but keep both sides.

        Args:
            shape: A concrete shape or level-set function. ``with_shapes`` moves it later, by the
                name of the region.
            region: The name of the region that the cells inside the shape form or join.

        Returns:
            A mesh of the same domain, in which the shape's surface consists of interior faces.

        Example:
            >>> cube_mesh(8).split(shapes.Sphere((0.5, 0.5, 0.5), 0.3), "ball").region_names
            ('ball',)
        """
        self._require_concrete("split")
        if not isinstance(region, str) or region in ("", "*"):
            raise ValueError(f"A region's name must be a string other than '' and '*': {region!r}.")
        mesh, warnings = self._cut(shape, region, splits=True)
        report_cut(region, warnings)
        return mesh

    def _cut(self, shape: PointFunction, name: str, splits: bool) -> tuple["Mesh", list[str]]:
        """Cut the mesh, or only split it, and return the result with the warnings about it."""
        periods, number = self.periods, len(self._derivation.cuts)

        def cut(mesh: Mesh) -> tuple[Mesh, CutResult]:
            """Cut this mesh, or a refinement of it, as it is."""
            result = apply_cut(mesh._background, mesh.regions, level_set, name, number, splits)
            record = CutRecord(name, level_set.form, periods, as_shape(shape))
            return replace(mesh, regions=result.regions)._with_remeshed(result.mesh, record), result

        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            level_set = LevelSet(shape, periods)
            if level_set.is_traced:
                raise MeshError("cut needs a concrete shape. Cut once, then trace with_shapes.")
            old, mesh, result = cut_with_refinement(self, level_set, cut, Mesh.refined)
        edit = Edit(Mesh._cut_again, {"shape": level_set.shape, "name": name, "splits": splits})
        history = old._valid_history or History.starting_from(old)
        set_fields(mesh, history=history.extended(edit, result.mesh.points, result.sources))
        return mesh, list_warnings(name, result, old, mesh)

    def _cut_again(self, shape: PointFunction, name: str, splits: bool) -> "Mesh":
        """Repeat a cut on finer cells, without the warnings that it gave the first time."""
        return self._cut(shape, name, splits)[0]

    def refined(self, cells: ArrayLike | None = None) -> "Mesh":
        """Divide cells into about eight each. Their neighbours gain hanging nodes.

        A mesh that was cut is refined beneath its cuts and then cut afresh, so its new boundary
        points lie on the shapes. A loaded mesh holds no shapes, and keeps its boundary as it is.

        Args:
            cells: The indices of the cells, or one boolean for each cell. The default is all.

        Returns:
            The refined mesh, with the same names, regions and periodic joins. It can be moved by
            the same seeds and shapes. The children take their parent's place in the cells' order.

        Example:
            >>> cube_mesh(2).refined([0]).n_cells
            15
        """
        self._require_concrete("refined")
        chosen = np.arange(self.n_cells) if cells is None else as_cells(cells, self.n_cells)
        if not len(chosen):
            return self
        if (history := self._valid_history) is not None:
            return history.replay(chosen, self.seeds)
        motion = Motion.of(np.asarray(self.points), self.seeds is not None, self._derivation)
        new, parents = refine_cells(self._background, chosen, motion)
        mesh = replace(self, regions=self.regions.inherited(parents), history=None)
        if not motion.can_move:
            mesh, new = replace(mesh, derivation=None), new._replace(steps=[])
        return mesh._with_remeshed(new)

    def _select_cells(self, choose: Callable[["Mesh"], Bool[np.ndarray, " cells"]]) -> "Mesh":
        """Keep the connected components whose cells the function flags, here and once refined."""
        if (kept := choose(self)).all():
            return self
        cells = np.flatnonzero(kept)
        mesh = replace(self, regions=self.regions.inherited(cells), history=None)
        mesh = mesh._with_remeshed(remeshing.select_cells(self._background, kept))
        if history := self._valid_history:
            edit, rows = Edit(Mesh._select_cells, {"choose": choose}), history.sources[cells]
            history = replace(history.extended(edit, np.asarray(mesh.points)), sources=rows)
            set_fields(mesh, history=history)
        return mesh

    @property
    def _valid_history(self) -> History | None:
        """Return the history of this mesh's cuts, unless its points have since been replaced."""
        return self.history if self.history and self.history.describes(self.points) else None

    def _record_edit(self, mesh: "Mesh", edit: Callable[[], Edit] | None) -> "Mesh":
        """Give ``mesh``, which has this mesh's cells, its history and any edit that made it."""
        if history := self._valid_history:
            history = history.extended(edit() if edit else None, np.asarray(mesh.points))
        set_fields(mesh, history=history)
        return mesh

    def with_periodic(self, first: str, second: str) -> "Mesh":
        """Join two boundaries periodically.

        They must match by a translation. Flat boundaries need only the same outline, since their
        faces are divided until they match. Curved ones need the same faces.

        Args:
            first: The name of one boundary.
            second: The name of the opposite boundary.

        Returns:
            A mesh in which the two boundaries form a periodic pair.

        Raises:
            MeshError: If the boundaries do not match, or one of them is joined already.
        """
        return self.with_joins([(first, second)])

    def with_joins(self, pairs: list[tuple[str, str]]) -> "Mesh":
        """Join several pairs of boundaries periodically, as ``with_periodic`` joins one.

        Args:
            pairs: The names of the two boundaries of each pair.

        Returns:
            A mesh with those periodic pairs, in addition to any that this mesh has.
        """
        self._require_concrete("with_periodic")
        if not pairs:
            return self
        mesh = self._with_remeshed(join_boundaries(self._background, pairs))
        # Sides that match only to within the rounding are made equal, which warps faces near them.
        warped = checks.warped_faces(mesh._geometry[0], 0.0) & (mesh.topology.loops.counts > 3)
        mesh = mesh._triangulate(np.asarray(warped)) if warped.any() else mesh
        return self._record_edit(mesh, lambda: Edit(Mesh.with_joins, {"pairs": list(pairs)}))

    @property
    def _background(self) -> remeshing.Background:
        """Return this mesh, checked, as the input of a cut or a periodic join."""
        return remeshing.Background(self.checked(), self.boundary)

    @property
    def _derivation(self) -> Derivation:
        """Return the derivation, or an empty one that starts from this mesh's points."""
        return self.derivation or Derivation(np.asarray(self.points))

    def _with_remeshed(self, new: remeshing.Remeshed, *cuts: CutRecord) -> "Mesh":
        """Return the checked mesh that a cut or a join gave, with its steps in the derivation."""
        fields = new._asdict()
        steps = fields.pop("steps")
        derivation = self._derivation.append(steps, *cuts) if steps else self.derivation
        return replace(self, **fields, derivation=derivation, broken_cell=None).checked()

    def _require_concrete(self, caller: str) -> None:
        """Raise MeshError if the points are traced. ``caller`` names the public method."""
        if is_traced(self.points):
            raise MeshError(f"{caller} needs concrete points. Call it before tracing the geometry.")

    def _select(self, faces: Indices, where: Predicate | None, caller: str) -> np.ndarray:
        """Flag those of the ``faces`` whose centroids satisfy ``where``, or all if it is None.

        ``caller`` is the name of the public method, for the error message.
        """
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
        """Move the points, and keep the topology. This can be traced and differentiated.

        Moving a vertex can warp any face with more than three vertices, so call ``triangulated``
        first where the mesh moves.

        Args:
            points: The new coordinates, with the shape of ``self.points``.

        Returns:
            The moved mesh, without seeds or shapes.

        Raises:
            MeshError: If concrete points give a defect. For traced points, call ``defects``.
        """
        moved = as_coordinates_like(points, self.points, "point")
        plain = replace(self, seeds=None, diagram=None, derivation=None, broken_cell=None)
        return self._record_move(plain, points=moved, history=None)

    def with_seeds(self, seeds: ArrayLike) -> "Mesh":
        """Move the seeds of a Voronoi mesh, and keep its topology.

        This can be traced and differentiated. Every face stays planar, but the topology is valid
        only until an edge flips.

        Args:
            seeds: The new seeds, with the shape of ``self.seeds``.

        Returns:
            The Voronoi mesh of those seeds, with this mesh's cuts and periodic joins.

        Raises:
            MeshError: If the mesh has no seeds or degenerate ones, or if concrete seeds have moved
                too far. For traced seeds, call ``defects``.
        """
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
        moved = as_coordinates_like(seeds, self.seeds, "seed")
        if isinstance(moved, np.ndarray):
            check_seeds(moved, self.diagram.box)
        with np.errstate(all="ignore"):  # coincident seeds give NaN, which the check reports
            if self.derivation is not None:
                return self._replay(self.derivation, moved, {})
            return self._record_move(self, points=self.diagram.vertices(moved), seeds=moved)

    def with_shapes(self, shapes: Mapping[str, PointFunction]) -> "Mesh":
        """Move the shapes that the mesh was cut by, and keep its topology.

        This can be traced and differentiated. A moved shape must combine the same kinds of parts as
        the original one, in the same way.

        Args:
            shapes: The moved shapes, by the names that ``cut`` was given. Others stay as they were.

        Returns:
            The moved mesh. It does not store the moved shapes, so a further move must give them
            again.

        Raises:
            MeshError: If a concrete shape has moved too far. For traced shapes, call ``defects``.

        Example:
            >>> mesh = cube_mesh(8).cut(~shapes.Sphere((0.5, 0.5, 0.5), 0.3), "ball")
            >>> moved = mesh.with_shapes({"ball": ~shapes.Sphere((0.5, 0.5, 0.5), 0.301)})
        """
        if not isinstance(shapes, Mapping):
            raise TypeError('with_shapes takes a shape for each name, as in {"ball": shape}.')
        if self.derivation is None or not self.derivation.cuts:
            raise MeshError("This mesh has no shapes. Make it with cut, or use with_points.")
        return self._replay(self.derivation, self.seeds, shapes)

    def _replay(
        self, derivation: Derivation, seeds: Seeds | None, shapes: Mapping[str, PointFunction]
    ) -> "Mesh":
        """Return the mesh whose points follow from the derivation, for new seeds and shapes."""
        with jax.enable_x64(True), np.errstate(all="ignore"):  # the check reports any NaN
            level_sets = derivation.level_sets(shapes)
            points, cell = derivation.compute_points(seeds, self.diagram, level_sets, self.topology)
        history = None if is_traced(points) else self._valid_history
        if history:
            decomposed = {
                cut.name: one.shape
                for cut, one in zip(derivation.cuts, level_sets, strict=True)
                if cut.name in shapes
            }
            history = history.moved(decomposed, np.asarray(points))
        valid = not is_traced(cell) and cell < 0
        moved = replace(self, points=points, seeds=seeds, broken_cell=None if valid else cell)
        return self._record_move(
            moved, derivation=derivation.without_shapes(shapes), history=history
        )

    def _record_move(self, mesh: "Mesh", **changes: Any) -> "Mesh":
        """Apply the changes to ``mesh``, check it, and record that it was moved from this mesh."""
        moved = replace(mesh, **changes, origin=self.concrete).checked()
        if is_traced(moved.points):
            return moved
        # Keep this mesh's reference as the origin, unless the cells have changed shape too much.
        set_fields(moved, origin=self.reference)
        # If they have, the moved mesh is its own reference, and keeps no origin.
        set_fields(moved, origin=None if moved.reference is moved else moved.origin)
        return moved

    def defects(self) -> Int[AnyArray, "3"]:
        """Find the first defect of each kind. This can be traced, and uses no callbacks.

        Returns:
            Three indices, each -1 if there is no such defect: the first warped face, the first
            invalid cell, and the first cell at which a seed or a shape has moved too far.
            ``describe_defects`` turns them into a message.
        """
        points = stop_gradient(as_floats(self.points))
        traced = is_traced(points)
        faces, cells = compute_geometry(points, self.topology) if traced else self._geometry
        warped = checks.first_warped_face(points, self.topology, faces, self.warp_tolerance)
        invalid = checks.first_true(checks.invalid_cells(points, self.topology, faces, cells))
        broken = np.int32(-1) if self.broken_cell is None else self.broken_cell
        if self.derivation is None and self.diagram is not None and self.seeds is not None:
            seeds = stop_gradient(as_floats(self.seeds))
            broken = checks.first_true(self.diagram.broken_cells(seeds, points))
        return namespace(warped, invalid, broken).stack([warped, invalid, broken])

    def describe_defects(self, defects: ArrayLike) -> str | None:
        """Describe the result of ``defects`` in words.

        Args:
            defects: A concrete result of ``defects``, for this mesh or one that was moved from it.

        Returns:
            A message that gives the cause, the place and the remedy, or None if there is no defect.
        """
        points = as_floats(self.points) if not is_traced(self.points) else None
        return checks.describe_defects(np.asarray(defects), self.topology, points, self.is_derived)

    def checked(self) -> "Mesh":
        """Check a concrete mesh for defects, and make its arrays read-only.

        Returns:
            This mesh. A traced mesh is returned without any check.

        Raises:
            MeshError: If the mesh is concrete and has a defect.
        """
        if not is_traced(self.points, self.seeds):
            if self._defect_message:
                raise MeshError(self._defect_message)
            for array in (self.points, self.seeds):
                if isinstance(array, np.ndarray):
                    array.flags.writeable = False  # the cached geometry depends on it
        return self

    @property
    def concrete(self) -> "Mesh":
        """Return this mesh or, if it is traced, the concrete mesh that it was moved from.

        Code on the host uses its geometry to place boundary conditions and to give coordinates in
        messages.
        """
        return self.origin if is_traced(self.points) and self.origin is not None else self

    @cached_property
    def aspect_ratios(self) -> Float[np.ndarray, " cells"]:
        """Return each cell's length divided by its thickness, for the concrete points."""
        return geometry.cell_aspect_ratios(np.asarray(self.concrete.points), self.topology)

    @property
    def reference(self) -> "Mesh":
        """Return the concrete mesh from which the solver makes its plans.

        It is the mesh that this one was moved from, so that the plans can be reused, unless a
        cell's aspect ratio has changed by more than ``MAX_ASPECT_CHANGE``.
        """
        mesh = self.concrete
        original = original_mesh(mesh)
        if original is mesh or np.array_equal(mesh.points, original.points):
            return original
        changes = abs(np.log(mesh.aspect_ratios / original.aspect_ratios))
        return original if changes.max() <= np.log(MAX_ASPECT_CHANGE) else mesh

    @cached_property
    def _defect_message(self) -> str | None:
        """Return the message for this concrete mesh's first defect, or None."""
        return self.describe_defects(self.defects())

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh to a VTU file, which ParaView opens and ``read_mesh`` restores.

        The file has the boundary names, types of patch, periodic joins and regions, but no seeds or
        shapes.

        Args:
            path: The path of the ``.vtu`` file, which is replaced only once the new one is
                complete.
        """
        fields = self.points, self.topology, self.boundary, self.regions, self.warp_tolerance
        write_vtu(path, vtu_grid(*fields))

    def __repr__(self) -> str:
        return (
            f"Mesh({self.n_cells} cells, {self.topology.n_faces} faces, "
            f"{self.topology.n_points} points; boundaries: {format_list(self.boundary_names, 8)})"
        )


register_mesh(Mesh)
