"""This module continues the level set of a curved sheet beyond the sheet's rim.

A cut's points would come to rest on any jump of the level set, and have no derivative there. So the
normal is interpolated along the rim, and not taken from one triangle. It runs on the host.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, sorted_unique
from jaxvem.shapes.mending.triangulation import Triangulation
from jaxvem.shapes.segmentation import SHARP_ANGLE
from jaxvem.shapes.triangles import TINY, Points, dot, norm, unit

Segments = Int[np.ndarray, "n 2"]  # the ends of an edge of the rim, or one of its vertices twice

ROUND_OFF = 1e-12  # the error of a nearest point, as a fraction of the surface's size
MIN_OFFSET = 1000  # a vector that is this many times as long has an accurate direction


class SheetRim:
    """This class holds the edges that bound a sheet, and the sheet's normals at their vertices."""

    def __init__(self, surface: Triangulation, rows: Indices) -> None:
        """Find the rim of the sheet that consists of the triangles ``rows``."""
        self.points, self.triangles = surface.points, surface.triangles.take(rows, axis=0)
        edges, self.tolerance = (
            surface.edges.reshape(-1, 3).take(rows, axis=0),
            ROUND_OFF * surface.size,
        )
        self.is_edge = (np.bincount(edges.ravel()) % 2 == 1)[edges]
        triangles, corners = np.nonzero(self.is_edge)
        self.vertices = sorted_unique(self.triangles[triangles, [corners, (corners + 1) % 3]])
        self.is_vertex = np.isin(self.triangles, self.vertices)
        # Weighting by area hides the slivers that clipping leaves at a rim.
        triangles, corners = np.nonzero(self.is_vertex)
        sums = np.zeros((len(self.vertices), 3))
        places = np.searchsorted(self.vertices, self.triangles[triangles, corners])
        np.add.at(sums, places, surface.area_vectors[rows[triangles]])
        self.normals = unit(sums)

    def locate(self, x: Points, triangles: Indices) -> tuple[Indices, Segments]:
        """Return which of these points of the sheet's triangles are on the rim, and on what."""
        vertices = self.triangles[triangles]
        corners = self.points[vertices]
        offsets, edges = x[:, None] - corners, np.roll(corners, -1, axis=1) - corners
        on_vertices = (norm(offsets) < self.tolerance) & self.is_vertex[triangles]
        on_edges = norm(np.cross(offsets, edges)) < self.tolerance * norm(edges)
        flags = np.hstack([on_vertices, on_edges & self.is_edge[triangles]])
        rows = np.flatnonzero(flags.any(axis=1))
        choices = flags[rows].argmax(axis=1)
        ends = np.column_stack([choices, choices + choices // 3]) % 3
        return rows, np.take_along_axis(vertices[rows], ends, axis=1)

    def linearise(
        self, x: Points, nearest: Points, segments: Segments
    ) -> tuple[Float[np.ndarray, " n"], Points]:
        """Return the level set and its gradient at points whose nearest ones are on the rim.

        With d = x − nearest, and n interpolated between the normals at the segment's ends, it is
        d · n / cos(``SHARP_ANGLE``), clipped to ±|d|. The clipping joins it to the signed distance.
        """
        (start, end), offsets = self.points[segments.T], x - nearest
        first, second = self.normals[np.searchsorted(self.vertices, segments.T)]
        first, change = first / np.cos(SHARP_ANGLE), (second - first) / np.cos(SHARP_ANGLE)
        # This is the gradient of the nearest point's fraction of its segment.
        rates = (end - start) / np.maximum(dot(end - start, end - start), TINY)[:, None]
        normals = first + dot(nearest - start, rates)[:, None] * change
        values, distances = dot(offsets, normals), norm(offsets)
        gradients = normals + (dot(offsets, change) - dot(end - start, normals))[:, None] * rates
        # On the rim itself d is only rounding error, and has no direction.
        is_clipped = (abs(values) > distances) & (distances > MIN_OFFSET * self.tolerance)
        radial = np.sign(values)[:, None] * unit(offsets)
        return values.clip(-distances, distances), np.where(is_clipped[:, None], radial, gradients)
