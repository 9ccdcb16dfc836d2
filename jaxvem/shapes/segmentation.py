"""This module divides a closed surface at its sharp edges, into planes and smooth curved sheets.

It runs on the host, in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, group_by_key, label_components
from jaxvem.shapes.mending import ClosedSurface
from jaxvem.shapes.triangles import Corners, dot

# An edge is sharp if the surface turns by more than this. A tube of 15 facets is thus smooth.
SHARP_ANGLE = np.radians(25)
# A smooth sheet that has at most this many planar facets, between edges that turn by at least this
# angle, is taken for a polyhedron with shallow edges.
MAX_FACETS, FACET_ANGLE = 12, np.radians(1)
# A sheet is planar if its vertices are within this fraction of its radius from one plane.
FLATNESS = 1e-3
# Two planes are the same if the triangles of one are within this fraction of the surface's size
# from the other. That allows for the rounding in a file.
COPLANARITY = 2e-5
# Only so many sheets are kept apart, each with at least this fraction of the area. The others, such
# as the steps of a surface made from voxels, form one sheet, or are ignored if their area is tiny.
MAX_SHEETS, MIN_AREA_FRACTION = 200, 1e-4
# Beside a curved sheet, one with under this fraction of the area is taken for noise.
NOISE_FRACTION = 3e-4


class Plane(NamedTuple):
    """A plane cuts the cells that its triangles touch."""

    point: Float[np.ndarray, "3"]
    normal: Float[np.ndarray, "3"]  # of unit length, to either side
    corners: Corners
    rows: Indices  # the triangle of the surface that each of those is, or stands on

    @property
    def deviation(self) -> float:
        """Return the largest distance of the triangles' corners from the plane."""
        return float(abs((self.corners - self.point) @ self.normal).max())


class Segmentation(NamedTuple):
    """This class holds the smooth parts of a surface."""

    planes: list[Plane]
    sheets: list[Indices]  # the triangles of each curved sheet


def segment(surface: ClosedSurface) -> Segmentation:
    """Divide a surface at its sharp edges.

    Where two names meet within a sheet, planes across the surface are added, along their border.
    Here a *sheet* is a set of triangles that no sharp edge divides, and a *facet* is a flat set.
    """
    corners, (pairs, edges) = surface.points[surface.triangles], _adjacent_pairs(surface.triangles)
    vectors = np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1))
    areas = np.linalg.norm(vectors, axis=1)
    normals = vectors / np.maximum(areas, 1e-300)[:, None]
    cosines = dot(normals[pairs[:, 0]], normals[pairs[:, 1]])
    labels, facets = (
        label_components(len(areas), *pairs[cosines > np.cos(angle)].T)
        for angle in (SHARP_ANGLE, FACET_ANGLE)
    )
    labels = _absorb_noise(labels, facets, pairs, areas)
    min_area, planes, sheets = MIN_AREA_FRACTION * areas.sum(), list[Plane](), []
    totals = np.bincount(labels, areas)
    is_kept = totals > np.sort(totals)[:-MAX_SHEETS].max(initial=min_area)
    is_large_facet = np.bincount(facets, areas)[facets] > min_area
    for label, rows in group_by_key(np.where(is_kept[labels], labels, -1)):
        if label >= 0 and (found := _planes_of(corners, rows, facets, is_large_facet)):
            planes += found
        elif label >= 0 or areas[rows].sum() > MAX_FACETS * min_area:
            sheets.append(rows)
    is_border = np.not_equal(*surface.labels[pairs].T) & np.equal(*labels[pairs].T)
    borders = _border_planes(
        surface.points[edges[is_border]], normals[pairs[is_border]].sum(axis=1), pairs[is_border, 0]
    )
    return Segmentation(
        _merge_coplanar(planes + borders, np.ptp(surface.points, axis=0).max()), sheets
    )


def _adjacent_pairs(triangles: Int[np.ndarray, "triangles 3"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the two triangles at each edge, and the edge's two vertices."""
    edges = np.sort(triangles)[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2)
    order = np.argsort(keys := edges @ [triangles.max() + 1, 1])
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    return np.column_stack([order[shared], order[shared + 1]]) // 3, edges[order[shared]]


def _absorb_noise(
    labels: Indices, facets: Indices, pairs: np.ndarray, areas: np.ndarray
) -> Indices:
    """Join each small sheet to a curved one beside it, as the stray triangles of a scan need.

    ``labels`` and ``facets`` give each triangle's sheet and facet, and ``pairs`` are neighbours.
    """
    totals, sides = np.bincount(labels, areas), labels[np.r_[pairs, pairs[:, ::-1]]]
    is_small = totals < NOISE_FRACTION * totals.sum()
    n_facets = np.bincount(labels[np.unique(facets, return_index=True)[1]], minlength=len(totals))
    is_host = ~is_small & (n_facets > 2 * MAX_FACETS)
    small, hosts = sides[is_small[sides[:, 0]] & is_host[sides[:, 1]]].T
    new_labels = np.arange(len(totals))
    new_labels[small] = hosts
    return new_labels[labels]


def _fit_plane(corners: Corners, rows: Indices) -> Plane | None:
    """Return the least-squares plane of the triangles ``rows``, or None if they are not planar."""
    vertices = corners[rows].reshape(-1, 3)
    offsets = vertices - (centre := vertices.mean(axis=0))
    plane = Plane(centre, np.linalg.svd(offsets, full_matrices=False)[2][2], corners[rows], rows)
    return plane if plane.deviation < FLATNESS * np.linalg.norm(offsets, axis=1).max() else None


def _planes_of(
    corners: Corners, rows: Indices, facets: Indices, is_large: np.ndarray
) -> list[Plane]:
    """Return the plane of the smooth sheet ``rows``, or those of its few facets, or else none.

    ``facets`` labels each triangle with its facet, and ``is_large`` flags those of large facets.
    """
    if plane := _fit_plane(corners, rows):
        return [plane]
    large = rows[is_large[rows]]
    if len(np.unique(facets[rows])) > 2 * MAX_FACETS or len(np.unique(facets[large])) > MAX_FACETS:
        return []
    planes = [_fit_plane(corners, large[own]) for _, own in group_by_key(facets[large])]
    return [plane for plane in planes if plane] if all(planes) else []


def _border_planes(
    ends: Float[np.ndarray, "edges 2 3"], normals: np.ndarray, rows: Indices
) -> list[Plane]:
    """Return the plane through each edge that contains the surface's normal there.

    ``rows`` holds a triangle at each edge. A border of very many edges gets no planes, and the
    cut's faces then go to the nearest name.
    """
    if len(ends) > MAX_SHEETS:
        return []
    across = np.cross(ends[:, 1] - ends[:, 0], normals)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    # Each plane's triangle stands on its edge, and is a tenth as high as that is long.
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1, keepdims=True)
    apexes = ends.mean(axis=1) + lengths / 10 * normals / np.linalg.norm(normals, axis=1)[:, None]
    corners = np.concatenate([ends, apexes[:, None]], axis=1)
    return list(map(Plane, ends[:, 0], across, corners[:, None], rows[:, None]))


def _merge_coplanar(planes: list[Plane], size: float) -> list[Plane]:
    """Join the planes that coincide, since two cuts by nearly the same plane leave slivers."""
    merged: list[Plane] = []
    for plane in sorted(planes, key=lambda one: -np.ptp(one.corners, axis=(0, 1)).max()):
        for index, other in enumerate(merged):
            if other._replace(corners=plane.corners).deviation < COPLANARITY * size:
                merged[index] = Plane(
                    *other[:2], *map(np.concatenate, zip(other[2:], plane[2:], strict=True))
                )
                break
        else:
            merged.append(plane)
    return merged
