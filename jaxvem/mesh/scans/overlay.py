"""This module lays a mesh's vertices over the voxels of an image, to compare their connections."""

from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from jaxvem.arrays.ragged import Indices
from jaxvem.mesh.cutting.faces import CURVED_TOLERANCE
from jaxvem.mesh.geometry import row_maxima, row_minima
from jaxvem.mesh.locate import MeshLike, locate
from jaxvem.mesh.scans.graph import Mask
from jaxvem.shapes.shape import Combination, Intersection, Shape, iterate_parts
from jaxvem.shapes.voxels import Interpolant

Points = Float[np.ndarray, "n 3"]
VoxelIndices = Int[np.ndarray, "n 3"]

ROUND_OFF = 1e-6  # the error of a position, in voxels
MAX_PROBES = 30_000  # the points at which the image is tested for being hidden or outside the mesh


class Window(NamedTuple):
    """A window is the block of an image's voxels that a mesh overlaps."""

    part: Shape  # the image's level set, or its complement
    box: Float[np.ndarray, "2 3"]  # the overlap of the mesh's box and the image's
    origin: Float[np.ndarray, "3"]  # the centre of the first voxel
    spacing: Float[np.ndarray, "3"]
    inside: Mask  # the voxels that the cut keeps; neither mask has those that do not affect it
    outside: Mask

    @classmethod
    def of(cls, mesh: MeshLike, shape: Shape, part: Shape, image: Interpolant) -> "Window | None":
        """Return the window of one ``part`` of a decomposed shape, or None if it is empty."""
        points, spacing = np.asarray(mesh.points), np.asarray(image.spacing)
        bounds = np.asarray(image.image.box)
        span = np.array([points.min(axis=0), points.max(axis=0)])
        box = span.clip(*bounds)
        start, end = (box - bounds[0]) / spacing
        if (end - start < 1 - ROUND_OFF).any():
            return None
        start, end = np.floor(start + ROUND_OFF).astype(int), np.ceil(end - ROUND_OFF).astype(int)
        inside = (np.asarray(image.image.array)[*map(slice, start, end)] > 0.5) == (part is image)
        block = int(np.ceil(np.cbrt(inside.size / MAX_PROBES)))
        counts = -(-np.array(inside.shape) // block)
        fractions = (np.indices(counts).reshape(3, -1).T + 0.5) / counts
        matters = _is_exposed(shape, part, x := box[0] + fractions * (box[1] - box[0]))
        if not np.isclose(np.sum(mesh.cell_volumes) / np.ptp(span, axis=0).prod(), 1):
            matters[matters] = locate(mesh, x[matters]) >= 0
        matters = ndimage.maximum_filter(matters.reshape(counts), 3)
        matters = matters[np.ix_(*(np.arange(n) // block for n in inside.shape))]
        origin = bounds[0] + (start + 0.5) * spacing
        return cls(part, box, origin, spacing, inside & matters, ~inside & matters)

    def centres(self, voxels: VoxelIndices) -> Points:
        """Return the positions of the voxels' centres."""
        return self.origin + voxels * self.spacing

    def nearest_voxels(self, phase: Mask, x: Points) -> VoxelIndices:
        """Return the phase's nearest voxel among the eight around each point, or any if none."""
        position = (x - self.origin) / self.spacing
        corners = np.floor(position).astype(int)[:, None] + list(product((0, 1), repeat=3))
        corners = corners.clip(0, np.array(phase.shape) - 1)
        distances = ((corners - position[:, None]) ** 2).sum(axis=2)
        nearest = np.where(phase[*corners.T].T, distances, np.inf).argmin(axis=1)
        return corners[np.arange(len(x)), nearest]


def cell_boxes(mesh: MeshLike) -> Float[np.ndarray, "2 cells 3"]:
    """Return the lower and the upper corner of each cell's bounding box."""
    offsets, vertices = mesh.topology.cell_vertices
    corners = np.asarray(mesh.points)[vertices]
    return np.array([row_minima(corners, offsets), row_maxima(corners, offsets)])


def _is_exposed(shape: Shape, part: Shape, x: Points) -> Bool[np.ndarray, " n"]:
    """Flag the points at which the sign of a decomposed shape depends on one of its parts."""
    flags = np.ones(len(x), dtype=bool)
    for member in shape.members if isinstance(shape, Combination) else ():
        if any(leaf is part for leaf in iterate_parts(member)):
            flags &= _is_exposed(member, part, x)
        else:
            flags &= (member.on_host(x) < 0) == isinstance(shape, Intersection)
    return flags


class Vertices(NamedTuple):
    """This tuple holds those vertices of a mesh that lie in one phase of an image.

    A cut sees the image only at the vertices, and joins two of them if an edge does.
    """

    numbers: Indices  # for each vertex of the mesh, its row here, or -1
    points: Points
    voxels: VoxelIndices
    widths: Float[np.ndarray, " n"]  # the width of the widest cell at each vertex
    on_sides: Bool[np.ndarray, "2 n 3"]  # whether it is on the lower and upper sides of the box
    edges: Int[np.ndarray, "edges 2"]

    @classmethod
    def of(
        cls, mesh: MeshLike, window: Window, inside: bool, with_surface: bool = False
    ) -> "Vertices":
        """Find the vertices that are ``inside`` the image's shape, or else those outside it.

        A cut may treat a vertex on the surface either way, so it counts only ``with_surface``.
        """
        points, edges = np.asarray(mesh.points), mesh.topology.edges
        corners, widths = mesh.topology.cell_vertices, np.zeros(len(points))
        extents = np.ptp(cell_boxes(mesh), axis=0).max(axis=1)
        np.maximum.at(widths, corners.values, extents.repeat(corners.counts))
        # Where an edge leaves the image's box, the cut makes a vertex on the box's side.
        x, tolerances = points.clip(*window.box), ROUND_OFF * window.spacing
        is_near = (abs(x - points) <= tolerances).all(axis=1)
        is_near[edges[is_near[edges].any(axis=1)]] = True
        rows = np.flatnonzero(is_near)
        margins = CURVED_TOLERANCE * widths[rows] * (-1 if with_surface else 1)
        rows = rows[window.part.on_host(x[rows]) * (-1 if inside else 1) > margins]
        phase = window.inside if inside else window.outside
        voxels = window.nearest_voxels(phase, x[rows])
        rows, voxels = rows[phase[*voxels.T]], voxels[phase[*voxels.T]]
        numbers = np.full(len(points), -1)
        numbers[rows] = np.arange(len(rows))
        on_sides = abs(x[rows] - window.box[:, None]) <= tolerances
        edges = numbers[edges]
        return cls(numbers, x[rows], voxels, widths[rows], on_sides, edges[edges.min(axis=1) >= 0])
