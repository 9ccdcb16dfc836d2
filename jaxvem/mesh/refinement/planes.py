"""This module chooses the three planes that divide a cell into eight children.

Each plane is parallel to one of the cell's faces. A box thus becomes eight equal boxes, a stretched
cell keeps its proportions, and the descendants of any cell have no normals but its own, so that
they do not degenerate however often they are refined.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.ragged import Indices, Ragged, row_indices
from jaxvem.mesh.geometry import FaceFlags, dot, row_maxima, row_minima, row_sums
from jaxvem.mesh.locate import MeshLike

Vectors = Float[np.ndarray, "n 3"]

# In a cell's own frame, a component of a normal under this fraction of the largest one is a taper.
MAX_TAPER = 0.35
# A plane may move from the centroid by one of these fractions of the cell's extent.
SHIFTS = 0.025 * np.array([0, 1, -1, 2, -2, 3, -3, 4, -4])
# It does so to pass this far from every vertex, since a near miss would leave a very short edge.
CLEARANCE = 0.05
SHIFT_PENALTY = 0.1  # the clearance that a shift must gain, for each unit of its length


class Planes(NamedTuple):
    """This tuple holds the three planes of each cell that is refined, before they are shifted."""

    centroids: Vectors
    normals: Float[np.ndarray, "n 3 3"]  # a unit normal in each row
    # Whether the cell is a prism along each normal, so that the plane halves a set of its edges.
    is_prismatic: Bool[np.ndarray, "n 3"]
    is_used: Bool[np.ndarray, "n 3"]


def choose_planes(mesh: MeshLike, cells: Indices, is_empty: FaceFlags) -> Planes:
    """Return the planes of these cells.

    ``is_empty`` flags the front and back of a two-dimensional mesh, between which no plane is put.
    """
    topology = mesh.topology
    offsets, faces = Ragged(topology.cell_offsets, topology.cell_faces).take(cells)
    normals, areas = np.asarray(mesh.face_normals)[faces], np.asarray(mesh.face_areas)[faces]
    frames, rows = _independent_normals(normals, areas, offsets), row_indices(offsets)

    # Write each normal in the frame's axes, scaled as the cell is, so that its stretching drops
    # out.
    vertices = topology.cell_vertices.take(cells)
    corners = np.asarray(mesh.points)[vertices.values]
    heights = np.einsum("nij,nj->ni", frames[row_indices(vertices.offsets)], corners)
    extents = row_maxima(heights, vertices.offsets) - row_minima(heights, vertices.offsets)
    components = np.einsum("ni,nij->nj", normals, np.linalg.inv(frames)[rows]) * extents[rows]
    components /= abs(components).max(axis=1, keepdims=True)
    leans = abs(components) > MAX_TAPER
    is_end = leans & (leans.sum(axis=1, keepdims=True) == 1)
    is_prismatic = ~row_maxima(leans & ~is_end, offsets)

    # Halfway between the two ends of a prism, the plane has the mean of their normals.
    weights = is_end * np.sign(components) * areas[:, None]
    means = row_sums(weights[:, :, None] * normals[:, None], offsets)
    means /= np.linalg.norm(means, axis=2, keepdims=True)
    is_used = ~row_maxima(is_end & is_empty[faces, None], offsets)
    frames = np.where(is_prismatic[..., None], means, frames)
    return Planes(np.asarray(mesh.cell_centroids)[cells], frames, is_prismatic, is_used)


def _independent_normals(
    normals: Vectors, areas: Float[np.ndarray, " n"], offsets: Indices
) -> Float[np.ndarray, "cells 3 3"]:
    """Choose three normals of each cell, which belong to large faces and are far from coplanar.

    This is a Gram–Schmidt process with pivoting. The faces of cell i are ``offsets[i:i + 2]``.
    """
    rows, residuals, chosen = row_indices(offsets), normals, []
    for _ in range(3):
        best = np.lexsort((-np.sqrt(areas) * dot(residuals, residuals), rows))[offsets[:-1]]
        chosen.append(normals[best])
        units = (residuals[best] / np.linalg.norm(residuals[best], axis=1, keepdims=True))[rows]
        residuals = residuals - dot(residuals, units)[:, None] * units
    return np.stack(chosen, axis=1)


def clear_shifts(
    heights: Float[np.ndarray, " vertices"], rows: Indices, extents: Float[np.ndarray, " planes"]
) -> Float[np.ndarray, " planes"]:
    """Return how far to move each plane along its normal, so that it passes clear of the vertices.

    Vertex i has the height ``heights[i]`` above the plane ``rows[i]``. A plane that stays may pass
    through vertices whose height is exactly zero, such as the hanging nodes of a lattice.
    """
    gaps = abs(heights[:, None] / extents[rows, None] - SHIFTS)
    gaps[heights == 0, 0] = CLEARANCE
    clearances = np.full((len(extents), len(SHIFTS)), CLEARANCE)
    np.minimum.at(clearances, rows, gaps)
    return extents * SHIFTS[(clearances - SHIFT_PENALTY * abs(SHIFTS)).argmax(axis=1)]
