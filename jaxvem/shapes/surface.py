"""The inside of a closed surface from a file."""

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

from jaxvem.arrays.ragged import Indices, components, leaders
from jaxvem.arrays.types import AnyArray
from jaxvem.files.surfaces import read_surface
from jaxvem.runtime.errors import MeshError, format_point
from jaxvem.runtime.memo import memoised
from jaxvem.shapes.ends import flat_ends, with_stubs
from jaxvem.shapes.primitives import HalfSpace, Sphere
from jaxvem.shapes.shape import Periods, Shape, SurfaceNames
from jaxvem.shapes.triangles import Corners, Interior, NearestPoints, halved
from jaxvem.tracing.pytrees import register_fields, set_fields
from jaxvem.tracing.tracers import is_traced, stop_gradient

# Corners within this share of the surface's size are one. Each is tried in turn until it is closed.
WELDING_TOLERANCES = (0, 1e-7, 1e-5)
# Nearer than this share of the surface's size, the direction to it is the triangle's normal.
ON_SURFACE = 1e-8


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Surface(Shape):
    """The inside of a closed STL, OBJ or PLY surface. Its triangles may face either way.

    Its value is the signed distance: exact near the surface, and approximate far from it. The host
    computes it, so traced points are sent there by a callback. ``scale`` multiplies the file's
    coordinates.

    Attributes:
        box: Its lower and upper corner.
        names: Those of an STL's solids, if it has several. A cut names its faces after them.
    """

    box: Float[np.ndarray, "2 3"]
    names: tuple[str, ...]
    _path: Path
    _closed: "_Closed"
    _middle: Float[np.ndarray, "3"]
    _size: float
    _labels: Indices  # of each small triangle, into the names
    _nearest: NearestPoints
    _inside: Interior

    def __init__(self, path: str | os.PathLike[str], scale: float = 1.0) -> None:
        if not (isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf):
            raise ValueError(f"A Surface's scale must be a positive number, not {scale!r}.")
        try:
            corners, names, solids = read_surface(Path(path))
            closed = _as_closed(corners := scale * corners)
        except OSError as error:
            raise MeshError(f"{path}: {error.strerror or error}.") from error
        except ValueError as error:
            raise MeshError(f"{path}: {error}") from None
        box = np.stack([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
        box.flags.writeable = False
        known = tuple(dict.fromkeys(names))
        # About the middle, coordinates far from the origin lose no digits to the rays' frame.
        closed = closed._replace(points=closed.points - box.mean(axis=0))
        set_fields(
            self,
            box=box,
            names=known if len(known) > 1 else (),
            _path=Path(path),
            _closed=closed,
            _middle=box.mean(axis=0),
            _size=np.ptp(box, axis=0).max(),
        )
        parents = self._set_triangles(closed.points[closed.triangles], closed.shells)
        labels = np.array([known.index(name) for name in names])
        set_fields(self, _labels=labels[solids[closed.kept[parents]]])

    def _set_triangles(self, corners: Corners, shells: Indices) -> Indices:
        """Returns the parent of each of the small triangles that the searches use."""
        small, parents = halved(corners)
        set_fields(self, _nearest=NearestPoints(small), _inside=Interior(small, shells[parents]))
        return parents

    def in_parts(self, periods: Periods) -> Shape:
        return memoised(self, "parts", self._with_sharp_ends)

    def _with_sharp_ends(self) -> Shape:
        points, triangles, _, shells = self._closed
        if not (ends := flat_ends(points, triangles, self._nearest.tree, self._inside)):
            return self
        corners, parents = with_stubs(points, triangles, ends)
        (longer := copy(self))._set_triangles(corners, shells[parents])
        shape: Shape = _Part(longer, self)
        for end in ends:
            centre = end.centre + self._middle
            plane, ball = HalfSpace(centre, end.normal), Sphere(centre, np.array(end.reach))
            shape &= _Part(plane, self) | _Part(~ball, self)
        return shape

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        points = points - self._middle
        if not is_traced(points):
            x = np.asarray(points)
            distances = np.linalg.norm(x - self._nearest(x).points, axis=1)
            return np.where(self._inside(x), -distances, distances)
        like = jax.ShapeDtypeStruct(points.shape, points.dtype)
        feet, normals = jax.pure_callback(
            self._tangent_planes, (like, like), stop_gradient(points), vmap_method="expand_dims"
        )
        return ((points - feet) * normals).sum(axis=1)

    def _tangent_planes(self, points: Float[AnyArray, "*n 3"]) -> tuple[np.ndarray, np.ndarray]:
        """The nearest points, and the gradient of the distance. A callback must not raise."""
        x = np.asarray(points, dtype=np.float64).reshape(-1, 3)
        x, step = np.where(abs(x) < 1e100, x, 0), ON_SURFACE * self._size
        feet, triangles, _ = self._nearest(x)
        distances = np.linalg.norm(x - feet, axis=1, keepdims=True)
        away = (x - feet) / np.maximum(distances, step)
        away = np.where(distances > step, away, self._nearest.normals[triangles])
        inward = self._inside(feet + np.maximum(distances, step) * away)
        planes = feet, np.where(inward[:, None], -away, away)
        return tuple(a.reshape(points.shape).astype(points.dtype) for a in planes)  # type: ignore[return-value]

    def surface_points(self) -> Float[np.ndarray, "n 3"]:
        return self._nearest.tree.data + self._middle

    def surface_names(self, points: Float[np.ndarray, "n 3"]) -> SurfaceNames | None:
        if not self.names:
            return None
        return self.names, self._labels[self._nearest(points - self._middle).triangles]

    def __repr__(self) -> str:
        return f"Surface({self._path.name}, {len(self._closed.kept)} triangles)"


jax.tree_util.register_static(Surface)


@register_fields()
@dataclass(frozen=True, eq=False)
class _Part(Shape):
    """One of the smooth parts of a surface, which names its faces."""

    shape: Shape
    whole: Surface

    @property
    def flat(self) -> bool:  # type: ignore[override]
        return self.shape.flat

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return self.shape.values(points)

    def surface_points(self) -> Float[np.ndarray, "n 3"] | None:
        return self.shape.surface_points()

    def surface_names(self, points: Float[np.ndarray, "n 3"]) -> SurfaceNames | None:
        return self.whole.surface_names(points)


class _Closed(NamedTuple):
    points: Float[np.ndarray, "points 3"]
    triangles: Int[np.ndarray, "triangles 3"]
    kept: Indices  # each triangle's number in the file
    shells: Indices  # the connected piece of each


def _as_closed(corners: Corners) -> _Closed:
    """Without the repeated and the collapsed triangles. Every edge must have an even number."""
    rows = np.ascontiguousarray(corners + 0.0).view("V24").ravel()  # the sum turns -0 into 0
    _, first, index = np.unique(rows, return_index=True, return_inverse=True)
    points = corners.reshape(-1, 3)[first]
    for tolerance in WELDING_TOLERANCES:
        triangles = _welded(points, tolerance * np.ptp(points, axis=0).max())[index].reshape(-1, 3)
        ordered = np.sort(triangles)
        proper = np.flatnonzero(np.diff(ordered).all(axis=1))
        _, once, counts = np.unique(ordered[proper], axis=0, return_index=True, return_counts=True)
        # A triangle that stands twice is a repeat, or else the wall between two solids.
        choices = proper[once], proper[once[counts % 2 == 1]]
        for kept in choices:
            if len(kept) and not len(_odd_edges(ordered[kept])):
                a, b, c = ordered[kept].T
                pieces = components(len(points), np.r_[a, a], np.r_[b, c])[a]
                return _Closed(
                    points, ordered[kept], kept, np.unique(pieces, return_inverse=True)[1]
                )
    raise MeshError(_describe_holes(points, _odd_edges(ordered[choices[0]])))


def _welded(points: Float[np.ndarray, "n 3"], tolerance: float) -> Indices:
    """For each point, the first that is the same."""
    if tolerance == 0:
        return np.arange(len(points))
    return leaders(len(points), *KDTree(points).query_pairs(tolerance, output_type="ndarray").T)


def _odd_edges(triangles: Int[np.ndarray, "triangles 3"]) -> Int[np.ndarray, "edges 2"]:
    """Those of one triangle, or of three. The corners of each triangle ascend."""
    base = triangles.max(initial=0) + 1
    keys = triangles[:, [0, 0, 1]] * base + triangles[:, [1, 2, 2]]
    keys, counts = np.unique(keys, return_counts=True)
    return np.column_stack(np.divmod(keys[counts % 2 == 1], base))


def _describe_holes(points: Float[np.ndarray, "n 3"], edges: Int[np.ndarray, "edges 2"]) -> str:
    if not len(edges):
        return "No triangle has any area. Export the surface again."
    rims = components(len(points), *edges.T)[edges[:, 0]]
    longest = points[edges[rims == np.bincount(rims).argmax()]]
    count = len(np.unique(rims))
    return (
        f"The surface is not closed: it has {count} hole{'s' * (count > 1)}. The largest is round "
        f"{format_point(longest.mean(axis=(0, 1)))}, with {len(longest)} open edges, such as that from "
        f"{format_point(longest[0, 0])} to {format_point(longest[0, 1])}. Cap its inlets and outlets, and fill "
        "any other gap."
    )
