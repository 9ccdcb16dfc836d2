"""This module divides a closed surface at its sharp edges, into planes and smooth curved sheets.

It runs on the host, in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices, group_by_key, label_components, sorted_unique
from jaxvem.shapes.mending.triangulation import Triangulation
from jaxvem.shapes.triangles import (
    Corners,
    columns,
    dot,
    dot_columns,
    extent,
    in_batches,
    norm,
    unit,
)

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
        return float(abs(dot(self.corners - self.point, self.normal)).max())


class Segmentation(NamedTuple):
    """This class holds the smooth parts of a surface."""

    planes: list[Plane]
    sheets: list[Indices]  # the triangles of each curved sheet


def segment(surface: Triangulation) -> Segmentation:
    """Divide a surface at its sharp edges.

    Where two names meet within a sheet, planes across the surface are added, along their border.
    Here a *sheet* is a set of triangles that no sharp edge divides, and a *facet* is a flat set.
    """
    pairs, areas, normals = surface.links.T // 3, surface.areas, unit(surface.area_vectors)
    cosines = in_batches(lambda rows: dot(*normals.take(rows.T, axis=0)), pairs)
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
        if label >= 0 and (found := _planes_of(surface, rows, facets, is_large_facet)):
            planes += found
        elif label >= 0 or areas[rows].sum() > MAX_FACETS * min_area:
            sheets.append(rows)
    is_border = np.not_equal(*surface.labels[pairs].T) & np.equal(*labels[pairs].T)
    ends, pairs = surface.points[surface.sides[surface.links[0, is_border]]], pairs[is_border]
    borders = _border_planes(ends, normals[pairs].sum(axis=1), pairs[:, 0])
    return Segmentation(_merge_coplanar(planes + borders, surface.size), sheets)


def _absorb_noise(
    labels: Indices, facets: Indices, pairs: np.ndarray, areas: np.ndarray
) -> Indices:
    """Join each small sheet to a curved one beside it, as the stray triangles of a scan need.

    ``labels`` and ``facets`` give each triangle's sheet and facet, and ``pairs`` are neighbours.
    """
    totals, sides = np.bincount(labels, areas), labels[pairs]
    sides = np.r_[sides := sides[np.not_equal(*sides.T)], sides[:, ::-1]]
    is_small = totals < NOISE_FRACTION * totals.sum()
    n_facets = np.bincount(labels[np.unique(facets, return_index=True)[1]], minlength=len(totals))
    is_host = ~is_small & (n_facets > 2 * MAX_FACETS)
    small, hosts = sides[is_small[sides[:, 0]] & is_host[sides[:, 1]]].T
    new_labels = np.arange(len(totals))
    new_labels[small] = hosts
    return new_labels[labels]


def _fit_plane(surface: Triangulation, rows: Indices) -> Plane | None:
    """Return the least-squares plane of the triangles ``rows``, or None if they are not planar."""
    offsets = columns((corners := surface.corners(rows)).reshape(-1, 3))
    offsets -= (centre := offsets.mean(axis=1))[:, None]
    normal = np.linalg.eigh(np.einsum("in,jn->ij", offsets, offsets))[1][:, 0]
    plane = Plane(centre, normal, corners, rows)
    return (
        plane if plane.deviation < FLATNESS * dot_columns(offsets, offsets).max() ** 0.5 else None
    )


def _planes_of(
    surface: Triangulation, rows: Indices, facets: Indices, is_large: np.ndarray
) -> list[Plane]:
    """Return the plane of the smooth sheet ``rows``, or those of its few facets, or else none.

    ``facets`` labels each triangle with its facet, and ``is_large`` flags those of large facets.
    """
    if plane := _fit_plane(surface, rows):
        return [plane]
    large = rows[is_large[rows]]
    if (
        len(sorted_unique(facets[rows])) > 2 * MAX_FACETS
        or len(np.unique(facets[large])) > MAX_FACETS
    ):
        return []
    planes = [_fit_plane(surface, large[own]) for _, own in group_by_key(facets[large])]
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
    across = unit(np.cross(tangents := ends[:, 1] - ends[:, 0], normals))
    # Each plane's triangle stands on its edge, and is a tenth as high as that is long.
    apexes = ends.mean(axis=1) + norm(tangents)[:, None] / 10 * unit(normals)
    corners = np.concatenate([ends, apexes[:, None]], axis=1)
    return list(map(Plane, ends[:, 0], across, corners[:, None], rows[:, None]))


def _merge_coplanar(planes: list[Plane], size: float) -> list[Plane]:
    """Join the planes that coincide, since two cuts by nearly the same plane leave slivers."""
    merged: list[Plane] = []
    for plane in sorted(planes, key=lambda one: -extent(one.corners)):
        for index, other in enumerate(merged):
            if other._replace(corners=plane.corners).deviation < COPLANARITY * size:
                merged[index] = Plane(
                    *other[:2], *map(np.concatenate, zip(other[2:], plane[2:], strict=True))
                )
                break
        else:
            merged.append(plane)
    return merged
