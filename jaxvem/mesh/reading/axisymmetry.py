"""This module finds the axis of an axisymmetric 2D mesh, and the radius of each of its points."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, sorted_unique
from jaxvem.errors import MeshError, format_point
from jaxvem.files.raw_mesh import AXIS, X_AXIS, Y_AXIS, Axis, RawMesh
from jaxvem.mesh.geometry import HostPoints

# A point is on the axis if its distance is below this fraction of the shortest edge at the point.
ON_AXIS = 1e-3
# The sine of the largest angle between the axis and the mesh's plane. It allows single precision.
IN_PLANE = 1e-6


def meridional_points(
    raw: RawMesh,
    polygons: Ragged,
    normal: Float[np.ndarray, "3"],
    boundaries: Mapping[str, Indices],
) -> tuple[HostPoints, Float[np.ndarray, " points"]]:
    """Return the points, with those that are nearly on the axis moved onto it, and their radii.

    ``normal`` is the normal of the mesh's plane, and ``boundaries`` holds the points of each named
    boundary. Unless the file gives the axis, it is found from the boundaries of the type "axis".
    """
    points, edges, used = raw.points, polygons.edges(), sorted_unique(polygons.values)
    tolerances = np.full(len(points), np.inf)
    lengths = np.linalg.norm(np.subtract(*points[edges.T]), axis=1)
    np.minimum.at(tolerances, edges, ON_AXIS * lengths[:, None])
    marked = concat_indices([p for name, p in boundaries.items() if raw.types.get(name) == AXIS])
    for origin, direction in [raw.axis] if raw.axis else _candidate_axes(points[marked]):
        radial = np.cross(normal, direction) / np.linalg.norm(direction)
        offsets = (points - origin) @ radial
        on_axis = abs(offsets) <= tolerances
        if _lies_in_plane(Axis(origin, direction), points[used], normal) and on_axis[marked].all():
            break
    else:
        raise MeshError(
            "The mesh is axisymmetric, but its axis is not one straight line in its plane. Give "
            "the type axis only to boundaries on the axis of revolution."
        )
    radii = np.where(on_axis, 0, offsets)
    if radii[used].min() < 0 < radii[used].max():
        raise MeshError(
            f"The mesh is axisymmetric, but lies on both sides of its axis, which runs through "
            f"{format_point(origin)} along {format_point(direction)}. Mesh only one side."
        )
    return points - (offsets - radii)[:, None] * radial, abs(radii)


def _candidate_axes(marked: HostPoints) -> list[Axis]:
    """Return the axes to try, given the points that the file marks as lying on the axis.

    The x and y axes come first, and then the line through the two outermost marked points.
    """
    if not len(marked):
        return [X_AXIS]
    coordinates = marked[:, np.ptp(marked, axis=0).argmax()]
    first, last = marked[coordinates.argmin()], marked[coordinates.argmax()]
    return [X_AXIS, Y_AXIS, Axis(first, last - first)]


def _lies_in_plane(axis: Axis, points: HostPoints, normal: Float[np.ndarray, "3"]) -> bool:
    """Return whether the axis lies in the plane of the points, which has this normal."""
    offsets = points - axis.origin
    vectors = np.array([axis.direction, offsets[np.linalg.norm(offsets, axis=1).argmax()]])
    return bool((abs(vectors @ normal) < IN_PLANE * np.linalg.norm(vectors, axis=1)).all())
