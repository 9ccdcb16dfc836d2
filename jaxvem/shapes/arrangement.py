"""This module presents a surface with sharp edges to the cutter, as an arrangement of smooth parts.

No union or intersection of half-spaces need describe such a surface. So each part, continued beyond
its rim, cuts only the cells that it touches. The whole surface then decides which of the fragments
are inside.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Float

from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import AnyArray
from jaxvem.shapes.mending import ClosedSurface
from jaxvem.shapes.mending.triangulation import Triangulation
from jaxvem.shapes.nearest import FAR_ERROR, NearestSearch
from jaxvem.shapes.pieces import MIN_TRIANGLES, Pieces
from jaxvem.shapes.primitives import HalfSpace
from jaxvem.shapes.rims import SheetRim
from jaxvem.shapes.segmentation import segment
from jaxvem.shapes.shape import Combination, Periods, Shape, SurfaceNames
from jaxvem.shapes.triangles import TINY, Corners, Points, dot, extent, norm
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import is_traced, stop_gradient

TangentPlanes = Callable[[Points], tuple[Points, Points]]  # a point of each, and the gradient

# A point within this fraction of the surface's size from a triangle or an edge lies on it.
ON_SURFACE = 1e-8
# A callback takes at most this many points. JAX copies an argument of over 100 kB on its thread
# pool, and so waits for ever if every thread of that pool is itself running a callback.
CALLBACK_BATCH = 4096
MIN_PIECES = 200  # the fewest pieces that the triangles of one part are bisected into


def distance_from_planes(
    planes: TangentPlanes, points: Float[AnyArray, "n 3"]
) -> Float[AnyArray, " n"]:
    """Return each point's signed distance from the tangent plane that a host function finds for it.

    That has the value and the first derivative of the distance from the surface. Traced points
    reach the function through a callback.
    """
    if is_traced(points) and len(points):
        origins, normals = _through_callback(planes)(stop_gradient(points))
    else:
        origins, normals = planes(np.zeros((0, 3)) if is_traced(points) else np.asarray(points))
    return ((points - origins) * normals).sum(axis=1)


def _through_callback(planes: TangentPlanes) -> Callable[[AnyArray], tuple[AnyArray, ...]]:
    """Wrap a host function, so that it takes traced points in batches of ``CALLBACK_BATCH``."""

    def callback(x: AnyArray) -> tuple[np.ndarray, ...]:
        """Call the function. A callback must not raise, so wild coordinates are replaced by 0."""
        flat = np.asarray(x, dtype=np.float64)
        # Padding repeats a point many times in a row, and one search serves them all.
        is_new = np.r_[True, (flat[1:] != flat[:-1]).any(axis=1)]
        found = planes(np.where(abs(flat) < 1e100, flat, 0)[is_new])
        return tuple(array[np.cumsum(is_new) - 1].astype(x.dtype) for array in found)

    @custom_vmap
    def traced(x: AnyArray) -> tuple[AnyArray, ...]:
        """Make one callback for each batch of the points."""
        count = -(-len(x) // CALLBACK_BATCH)
        batches = jnp.pad(x, ((0, -len(x) % count), (0, 0)), "edge").reshape(count, -1, 3)
        like = (jax.ShapeDtypeStruct(batches.shape[1:], batches.dtype),) * 2
        found = lax.map(partial(jax.pure_callback, callback, like), batches)
        return tuple(array.reshape(-1, 3)[: len(x)] for array in found)

    @traced.def_vmap
    def _(size: int, is_batched: list[bool], x: AnyArray) -> tuple[tuple, tuple[bool, bool]]:
        """Treat the points of all the mapped calls as one list."""
        found = traced(x.reshape(-1, 3))
        return tuple(array.reshape(x.shape) for array in found), (is_batched[0], is_batched[0])

    return traced


@jax.tree_util.register_static
class Sheet(Shape):
    """This level set is the signed distance from a smooth curved part of a closed surface.

    Beyond the sheet's rim, its zero set continues tangentially.
    """

    def __init__(
        self,
        surface: Triangulation,
        rows: Indices,
        pieces: Pieces,
        whole: Shape,
        centre: np.ndarray,
    ) -> None:
        """Take the triangles ``rows`` of a surface that lies about ``centre``, and is ``whole``."""
        self.search, self.samples = NearestSearch(pieces), pieces.samples() + centre
        self.whole, self.centre, self.tolerance = whole, centre, ON_SURFACE * surface.size
        self.rim = SheetRim(surface, rows)

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """Return the signed distance from the tangent plane at the sheet's nearest point."""
        return distance_from_planes(self.tangent_planes, points)

    def tangent_planes(self, points: Points) -> tuple[Points, Points]:
        """Linearise the level set at each point: return a zero of the result, and its gradient.

        These are the sheet's nearest point and its outward normal, except beyond the rim. At an
        edge within the sheet, that normal lies along the line to the point. Whether it points
        towards it or away is found by testing the side of the whole surface, just off the edge.
        """
        nearest, pieces, on_edge = self.search(x := points - self.centre)
        normals, distances = self.search.normals(pieces), norm(x - nearest)
        if len(rows := np.flatnonzero(on_edge)):
            found, segments = self.rim.locate(nearest[rows], self.search.parents[pieces[rows]])
            beyond, rows = rows[found], np.delete(rows, found)
            values, slopes = self.rim.linearise(x[beyond], nearest[beyond], segments)
            steps = values / np.maximum(dot(slopes, slopes), TINY)
            nearest[beyond], normals[beyond] = x[beyond] - steps[:, None] * slopes, slopes
        if len(rows := rows[distances[rows] > self.tolerance]):
            away = (x - nearest)[rows] / distances[rows, None]
            # The probe is well beyond the tolerance, so that it does not count as on the surface.
            probes = self.centre + nearest[rows] + 100 * self.tolerance * away
            normals[rows] = self.whole.signs(probes)[:, None] * away
        return nearest + self.centre, normals

    def surface_points(self) -> Points:
        return self.samples


class Support(NamedTuple):
    """The support of a part is the set of triangles that it stands for."""

    search: NearestSearch  # in the coordinates (x - centre) @ axes
    centre: Float[np.ndarray, "3"]
    axes: Float[np.ndarray, "3 3"]
    deviation: float  # a bound on the triangles' distance from the part's zero set
    names: tuple[str, ...]  # those of the whole surface
    labels: Indices  # each triangle's index into them

    def surface_names(self, points: Points) -> SurfaceNames | None:
        """Return the names, and that of the nearest triangle to each point, as a ``Shape`` does."""
        pieces = self.search((points - self.centre) @ self.axes).triangles
        return (self.names, self.labels[self.search.parents[pieces]]) if any(self.names) else None

    def may_touch(self, centres: Points, radii: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        """Flag the balls that may touch the triangles.

        Only those that reach the triangles' bounding box are searched. The search overestimates
        large distances, so their radii are enlarged by the fraction ``FAR_ERROR``.
        """
        x, radii = (centres - self.centre) @ self.axes, radii * np.linalg.norm(self.axes, 2)
        reach, (lower, upper) = (1 + FAR_ERROR) * radii, self.search.box
        flags = np.maximum(lower - x, x - upper).max(axis=1) < radii
        flags[flags] = norm(x[flags] - self.search(x[flags]).points) < reach[flags]
        return flags

    def transformed(
        self, matrix: Float[np.ndarray, "3 3"], shift: Float[np.ndarray, "3"]
    ) -> "Support":
        """Return the image of the support under the map ``x ↦ matrix @ x + shift``."""
        return self._replace(
            centre=matrix @ self.centre + shift,
            axes=np.linalg.solve(matrix.T, self.axes),
            deviation=self.deviation * float(np.linalg.norm(matrix, 2)),
        )


@dataclass(frozen=True, eq=False)
class Supports:
    """This class holds the support of each part, and is compared by its identity."""

    parts: tuple[Support, ...]


@register_fields(static=("supports",))
@dataclass(frozen=True, eq=False, repr=False)
class Arrangement(Combination):
    """An arrangement has the planes and sheets of a surface as members, and then the whole surface.

    That last member cuts no cell, and alone decides what is inside.
    """

    supports: Supports
    symbol = "+"

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """Return the values of the whole surface, which is the last member."""
        return self.members[-1].values(points)

    def signs(self, points: Points) -> Float[np.ndarray, " n"]:
        """Return the signs of the whole surface."""
        return self.members[-1].signs(points)

    def decompose(self, periods: Periods) -> Shape:
        """Return the arrangement itself, which is already divided into its parts."""
        return self

    def __invert__(self) -> Shape:
        """Return the complement. Only the whole surface is inverted, as it decides the inside."""
        return replace(self, members=(*self.members[:-1], ~self.members[-1]))


def arrange(surface: ClosedSurface, whole: Shape, centre: Float[np.ndarray, "3"]) -> Shape:
    """Return the arrangement of a surface about ``centre``, or ``whole`` if it is all smooth."""
    triangulation = Triangulation(surface.points, surface.triangles, surface.labels, surface.names)
    planes, sheets = segment(triangulation)
    if not planes and len(sheets) <= 1:
        return whole
    size = triangulation.size
    rounding, members, supports = 100 * ON_SURFACE * size, list[Shape](), []

    def divide(corners: Corners) -> Pieces:
        """Bisect a part's triangles about as finely as those of the whole surface."""
        share = (extent(corners) / size) ** 2 / len(planes + sheets)
        return Pieces.of(corners, max(MIN_PIECES, int(MIN_TRIANGLES * share)))

    def add(member: Shape, search: NearestSearch, rows: Indices, deviation: float) -> None:
        """Record a part, and its support: the triangles ``rows``, within ``deviation`` of it."""
        members.append(member)
        names = surface.names, surface.labels[rows]
        supports.append(Support(search, centre, np.eye(3), deviation + rounding, *names))

    for plane in planes:
        search = NearestSearch(divide(plane.corners))
        add(HalfSpace(plane.point + centre, plane.normal), search, plane.rows, plane.deviation)
    for rows in sheets:
        sheet = Sheet(triangulation, rows, divide(triangulation.corners(rows)), whole, centre)
        add(sheet, sheet.search, rows, 0)
    return Arrangement((*members, whole), Supports(tuple(supports)))
