"""This module makes a shape from a closed triangulated surface in a file."""

import numbers
import os
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, component_roots, label_components
from jaxvem.arrays.types import AnyArray
from jaxvem.files.surfaces import read_surface
from jaxvem.runtime.errors import MeshError, format_point
from jaxvem.runtime.memo import memoise
from jaxvem.shapes.ends import extrude_ends, find_flat_ends
from jaxvem.shapes.primitives import HalfSpace, Sphere
from jaxvem.shapes.shape import Periods, Shape, SurfaceNames
from jaxvem.shapes.triangles import Corners, NearestSearch, RayCaster, bisect_triangles, open_edges
from jaxvem.tracing.pytrees import register_fields, set_fields
from jaxvem.tracing.tracers import is_traced, stop_gradient

# Vertices within these fractions of the surface's size are welded. Each is tried in turn, until the
# surface is closed.
WELDING_TOLERANCES = (0, 1e-7, 1e-5)
# Within this fraction of the surface's size, the distance's gradient is the triangle's normal.
ON_SURFACE = 1e-8


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Surface(Shape):
    """This shape is the interior of a closed STL, OBJ or PLY surface.

    The triangles need no consistent orientation. The level set is the signed distance, which is
    exact near the surface and approximate far from it. It is computed on the host, which traced
    points reach through a callback.

    Args:
        path: The file to read.
        scale: A positive factor that multiplies the file's coordinates.

    Attributes:
        box: The lower and upper corners of the bounding box, in an array of shape (2, 3).
        names: The names of an STL file's solids if it has several, and otherwise empty. A cut
            names its new faces after them.

    Raises:
        MeshError: If the file cannot be read, or if the surface is not closed.
    """

    box: Float[np.ndarray, "2 3"]
    names: tuple[str, ...]
    _path: Path
    _closed: "_ClosedSurface"  # relative to the centre, as are both searches
    _centre: Float[np.ndarray, "3"]
    _size: float
    _labels: Indices  # the index into the names of each bisected triangle
    _nearest: NearestSearch
    _inside: RayCaster

    def __init__(self, path: str | os.PathLike[str], scale: float = 1.0) -> None:
        if not (isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf):
            raise ValueError(f"A Surface's scale must be a positive number, not {scale!r}.")
        try:
            corners, names, solids = read_surface(Path(path))
            closed = _weld_and_clean(corners := scale * corners)
        except OSError as error:
            raise MeshError(f"{path}: {error.strerror or error}.") from error
        except ValueError as error:
            raise MeshError(f"{path}: {error}") from None
        box = np.stack([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
        box.flags.writeable = False
        unique_names, centre = tuple(dict.fromkeys(names)), box.mean(axis=0)
        set_fields(self, box=box, names=unique_names if len(unique_names) > 1 else ())
        # Centring keeps a surface far from the origin from losing digits when it is rotated.
        closed = closed._replace(points=closed.points - centre)
        size = np.ptp(box, axis=0).max()
        set_fields(self, _path=Path(path), _closed=closed, _centre=centre, _size=size)
        parents = self._build_searches(closed.points[closed.triangles], closed.shells)
        labels = np.array([unique_names.index(name) for name in names])
        set_fields(self, _labels=labels[solids[closed.file_indices[parents]]])

    def _build_searches(self, corners: Corners, shells: Indices) -> Indices:
        """Bisect the triangles and index them for queries. Return each small triangle's parent."""
        small, parents = bisect_triangles(corners)
        set_fields(self, _nearest=NearestSearch(small), _inside=RayCaster(small, shells[parents]))
        return parents

    def decompose(self, periods: Periods) -> Shape:
        """Make each flat end of the surface a separate plane, so that a cut keeps its rim sharp.

        Args:
            periods: The translations between the mesh's periodic sides, which a surface ignores.

        Returns:
            A combination of smooth parts, or the surface itself if it has no flat ends.
        """
        return memoise(self, "parts", self._split_off_flat_ends)

    def _split_off_flat_ends(self) -> Shape:
        """Extrude each flat end, and cut the stub off again by a plane that acts within a ball."""
        points, triangles, _, shells = self._closed
        if not (ends := find_flat_ends(points, triangles, self._nearest.tree, self._inside)):
            return self
        corners, parents = extrude_ends(points, triangles, ends)
        (extended := copy(self))._build_searches(corners, shells[parents])
        shape: Shape = _SurfacePart(extended, self)
        for end in ends:
            centre = end.centre + self._centre
            plane, ball = HalfSpace(centre, end.normal), Sphere(centre, np.array(end.ball_radius))
            shape &= _SurfacePart(plane, self) | _SurfacePart(~ball, self)
        return shape

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        points = points - self._centre
        if not is_traced(points):
            x = np.asarray(points)
            distances = np.linalg.norm(x - self._nearest(x).points, axis=1)
            return np.where(self._inside(x), -distances, distances)
        # The signed distance from the tangent plane has the right value and first derivative.
        like = jax.ShapeDtypeStruct(points.shape, points.dtype)
        nearest, normals = jax.pure_callback(
            self._tangent_planes, (like, like), stop_gradient(points), vmap_method="expand_dims"
        )
        return ((points - nearest) * normals).sum(axis=1)

    def _tangent_planes(self, points: Float[AnyArray, "*n 3"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest point of the surface to each point, and the outward normal there.

        This is a callback and must not raise, so huge or non-finite coordinates are replaced by 0.
        """
        x = np.asarray(points, dtype=np.float64).reshape(-1, 3)
        x, step = np.where(abs(x) < 1e100, x, 0), ON_SURFACE * self._size
        nearest, triangles, _ = self._nearest(x)
        distances = np.linalg.norm(x - nearest, axis=1, keepdims=True)
        away = (x - nearest) / np.maximum(distances, step)
        away = np.where(distances > step, away, self._nearest.normals[triangles])
        inward = self._inside(nearest + np.maximum(distances, step) * away)
        planes = nearest, np.where(inward[:, None], -away, away)
        return tuple(a.reshape(points.shape).astype(points.dtype) for a in planes)  # type: ignore[return-value]

    def surface_points(self) -> Float[np.ndarray, "n 3"]:
        """Sample the surface.

        Returns:
            The centroids of its triangles, after the long ones are bisected, of shape (n, 3).
        """
        return self._nearest.tree.data + self._centre

    def surface_names(self, points: Float[np.ndarray, "n 3"]) -> SurfaceNames | None:
        """Find the STL solid that is nearest to each point.

        Args:
            points: An array of shape (n, 3).

        Returns:
            ``names`` and each point's index into them, or None if ``names`` is empty.
        """
        if not self.names:
            return None
        return self.names, self._labels[self._nearest(points - self._centre).triangles]

    def __repr__(self) -> str:
        return f"Surface({self._path.name}, {len(self._closed.file_indices)} triangles)"


jax.tree_util.register_static(Surface)


@register_fields()
@dataclass(frozen=True, eq=False)
class _SurfacePart(Shape):
    """This class wraps one smooth part of a surface, and gives it the surface's names."""

    shape: Shape
    surface: Surface

    @property
    def flat(self) -> bool:  # type: ignore[override]
        return self.shape.flat

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return self.shape.values(points)

    def surface_points(self) -> Float[np.ndarray, "n 3"] | None:
        return self.shape.surface_points()

    def surface_names(self, points: Float[np.ndarray, "n 3"]) -> SurfaceNames | None:
        return self.surface.surface_names(points)


class _ClosedSurface(NamedTuple):
    """A closed surface is held as triangles on welded vertices."""

    points: Float[np.ndarray, "points 3"]
    triangles: Int[np.ndarray, "triangles 3"]
    file_indices: Indices  # each triangle's index in the file
    shells: Indices  # the connected component that each triangle belongs to


def _weld_and_clean(corners: Corners) -> _ClosedSurface:
    """Weld a file's triangles into a closed surface, without duplicate or degenerate triangles.

    The surface is closed if every edge belongs to an even number of triangles. If no tolerance
    achieves that, raise a ``MeshError`` that describes the holes.
    """
    # The 24 bytes of each corner are its key. Adding zero turns -0 into 0.
    keys = np.ascontiguousarray(corners + 0.0).view("V24").ravel()
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    points = corners.reshape(-1, 3)[first]
    for tolerance in WELDING_TOLERANCES:
        welded = _weld_points(points, tolerance * np.ptp(points, axis=0).max())
        triangles = np.sort(welded[index].reshape(-1, 3))
        valid = np.flatnonzero(np.diff(triangles).all(axis=1))
        _, once, counts = np.unique(triangles[valid], axis=0, return_index=True, return_counts=True)
        # A triangle that occurs twice is either a duplicate, of which one copy stays, or the wall
        # between two solids, of which none does.
        for rows in valid[once], valid[once[counts % 2 == 1]]:
            if len(rows) and not len(open_edges(triangles[rows])):
                a, b, c = triangles[rows].T
                labels = label_components(len(points), np.r_[a, a], np.r_[b, c])[a]
                shells = np.unique(labels, return_inverse=True)[1]
                return _ClosedSurface(points, triangles[rows], rows, shells)
    raise MeshError(_describe_holes(points, open_edges(triangles[valid[once]])))


def _weld_points(points: Float[np.ndarray, "n 3"], tolerance: float) -> Indices:
    """Return the lowest index in each point's cluster of points within the tolerance."""
    if tolerance == 0:
        return np.arange(len(points))
    return component_roots(
        len(points), *KDTree(points).query_pairs(tolerance, output_type="ndarray").T
    )


def _describe_holes(points: Float[np.ndarray, "n 3"], edges: Int[np.ndarray, "edges 2"]) -> str:
    """Return the error message for a surface that is not closed, given its open edges."""
    if not len(edges):
        return "No triangle has any area. Export the surface again."
    rims = label_components(len(points), *edges.T)[edges[:, 0]]
    longest = points[edges[rims == np.bincount(rims).argmax()]]
    count = len(np.unique(rims))
    return (
        f"The surface is not closed: it has {count} hole{'s' * (count > 1)}. The largest is around "
        f"{format_point(longest.mean(axis=(0, 1)))}, with {len(longest)} open edges, such as that "
        f"from {format_point(longest[0, 0])} to {format_point(longest[0, 1])}. Cap its inlets and "
        "outlets, and fill any other gap."
    )
