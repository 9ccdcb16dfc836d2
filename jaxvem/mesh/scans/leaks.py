"""This module finds the thin walls of an image that a cut would open."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from jaxvem.arrays.ragged import group_by_key, row_indices, row_positions, sorted_unique
from jaxvem.mesh.geometry import row_maxima
from jaxvem.mesh.locate import MeshLike
from jaxvem.mesh.scans.graph import Mask
from jaxvem.mesh.scans.overlay import Points, Vertices, Window
from jaxvem.mesh.topology import Topology

STEP = 0.5  # the distance between the samples along a segment, in voxels
# A wall is large if no path leads around it within this many typical cells, or this many voxels.
DETOUR_CELLS, DETOUR_VOXELS = 1, 4
BATCH_VOXELS = 2**22  # the number that are labelled at once, which bounds the memory


def find_leaks(mesh: MeshLike, window: Window, typical: float) -> Points:
    """Return points in the large walls that lie between two inside vertices of one face.

    The cut may join such vertices, whether along an edge or a diagonal. That is harmless where the
    segment only grazes a grain, since the pores then connect its ends nearby. ``typical`` is the
    width of a typical cell.
    """
    vertices = Vertices.of(mesh, window, inside=True, with_surface=True)
    pairs = _joined_pairs(mesh.topology, vertices)
    starts, spans = vertices.points[pairs[:, 0]], np.subtract(*vertices.points[pairs.T[::-1]])
    counts = np.ceil(abs(spans / window.spacing).max(axis=1) / STEP).astype(int)
    rows = np.repeat(np.arange(len(pairs)), counts)
    x = starts[rows] + ((row_positions(rows) + 0.5) / counts[rows])[:, None] * spans[rows]
    is_solid = window.part.on_host(x) >= 0
    x, rows = x[is_solid], rows[is_solid]
    blocked, is_open = sorted_unique(rows), np.ones(len(pairs), dtype=bool)
    detour = np.maximum(DETOUR_CELLS * typical / window.spacing, DETOUR_VOXELS)
    is_open[blocked] = _connected_nearby(window.inside, vertices.voxels[pairs[blocked]], detour)
    return x[~is_open[rows]]


def _joined_pairs(topology: Topology, vertices: Vertices) -> Int[np.ndarray, "n 2"]:
    """Return the edges between the vertices, and the pairs that connect those of each face."""
    offsets, corners = topology.loops.offsets, vertices.numbers[topology.loops.values]
    hubs, count = row_maxima(corners, offsets)[row_indices(offsets)], len(vertices.points)
    pairs = np.r_[vertices.edges, np.c_[corners, hubs][(corners >= 0) & (corners != hubs)]]
    return np.column_stack(np.divmod(sorted_unique(np.sort(pairs) @ [count, 1]), max(count, 1)))


def _connected_nearby(
    mask: Mask, ends: Int[np.ndarray, "n 2 3"], detour: Float[np.ndarray, "3"]
) -> Bool[np.ndarray, " n"]:
    """Flag the pairs of voxels that the mask connects within ``detour`` of their midpoint.

    That distance grows for pairs which are further apart.
    """
    centres, flags = ends.sum(axis=1) // 2, np.zeros(len(ends), dtype=bool)
    structure = np.pad(ndimage.generate_binary_structure(3, 1)[None], [(1, 1), *[(0, 0)] * 3])
    for distance, rows in group_by_key(np.ptp(ends, axis=1).max(axis=1)):
        radii = np.minimum(np.maximum(detour, distance + 1), mask.shape).astype(int)
        n_batches = min(len(rows) * (2 * radii + 1).prod() // BATCH_VOXELS + 1, len(rows))
        for batch in np.array_split(rows, n_batches):
            i, j, k = (
                (centres[batch, axis, None] + np.arange(-r, r + 1)).clip(0, mask.shape[axis] - 1)
                for axis, r in enumerate(radii)
            )
            cubes = mask[i[:, :, None, None], j[:, None, :, None], k[:, None, None, :]]
            local = ends[batch] - centres[batch, None] + radii
            first, second = ndimage.label(cubes, structure)[0][np.arange(len(batch)), *local.T]
            flags[batch] = first == second
    return flags
