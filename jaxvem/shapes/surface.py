"""This module makes a shape from a triangulated surface in one file or several."""

import logging
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

from jaxvem.arrays.types import AnyArray
from jaxvem.files.source import error_context
from jaxvem.files.surfaces import read_patches, read_surface
from jaxvem.runtime.memo import memoise
from jaxvem.shapes.arrangement import ON_SURFACE, arrange, distance_from_planes
from jaxvem.shapes.mending import ClosedSurface, mend
from jaxvem.shapes.nearest import NearestSearch
from jaxvem.shapes.pieces import Pieces
from jaxvem.shapes.rays import RayCaster
from jaxvem.shapes.shape import Periods, Shape, SurfaceNames
from jaxvem.shapes.triangles import bounding_box, norm
from jaxvem.tracing.pytrees import set_fields
from jaxvem.tracing.tracers import is_traced

FilePath = str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Surface(Shape):
    """This shape is the interior of an STL, OBJ, PLY or VTP surface.

    The surface is mended first, and a warning on the ``jaxvem`` logger lists the repairs. Open ends
    are capped, and named ``end1``, ``end2`` and so on by falling area. T-junctions, sliver gaps and
    small holes are closed. The triangles need no consistent orientation.

    The level set is the signed distance, which is exact near the surface and approximate far from
    it. It is computed on the host, which traced points reach through a callback.

    Args:
        path: The file to read, which may be gzipped, or a list with one file for each patch.
        scale: A positive factor that multiplies the file's coordinates.

    Attributes:
        box: The lower and upper corners of the bounding box, in an array of shape (2, 3).
        names: The names of the patches, and then of the capped ends. Patches are the files of a
            list, or the solids, groups or face IDs of a file that has several. A cut names its new
            faces after them, and gives its own name to the rest.

    Raises:
        MeshError: If a file cannot be read, if the surface contains a sheet without thickness, or
            if it has a large hole that is far from planar.
    """

    box: Float[np.ndarray, "2 3"]
    names: tuple[str, ...]
    _title: str
    _closed: ClosedSurface  # relative to the centre, as are the pieces and their searches
    _centre: Float[np.ndarray, "3"]
    _size: float
    _pieces: Pieces

    def __init__(self, path: FilePath | Sequence[FilePath], scale: float = 1.0) -> None:
        if not (isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf):
            raise ValueError(f"A Surface's scale must be a positive number, not {scale!r}.")
        if isinstance(path, str | os.PathLike):
            soup = read_surface((paths := [Path(path)])[0])
        elif paths := [Path(one) for one in path]:
            soup = read_patches(paths)
        else:
            raise ValueError("A Surface needs at least one file, but the list is empty.")
        others = f" and {len(paths) - 1} more" * (len(paths) > 1)
        with error_context(f"{paths[0]}{others}"):
            closed, notices = mend(soup._replace(corners=scale * soup.corners))
        if notices:
            logging.getLogger("jaxvem").warning("%s%s: %s.", paths[0], others, "; ".join(notices))
        box = bounding_box(closed.points)
        box.flags.writeable = False
        set_fields(self, box=box, names=tuple(filter(None, closed.names)))
        # Centring keeps a surface far from the origin from losing digits when it is rotated.
        centre, size = box.mean(axis=0), np.ptp(box, axis=0).max()
        closed = closed._replace(points=closed.points - centre)
        set_fields(self, _title=paths[0].name + others, _closed=closed, _centre=centre, _size=size)
        set_fields(self, _pieces=Pieces.of(closed.points.take(closed.triangles, axis=0)))

    @cached_property
    def _nearest(self) -> NearestSearch:
        """Return the search for nearest points, which a cut along sharp edges may never need."""
        return NearestSearch(self._pieces)

    @cached_property
    def _inside(self) -> RayCaster:
        """Return the test of which points are inside."""
        return RayCaster(self._pieces, self._closed.shells)

    @cached_property
    def _samples(self) -> Float[np.ndarray, "n 3"]:
        """Return points spread over the surface."""
        return self._pieces.samples()

    def decompose(self, periods: Periods) -> Shape:
        """Divide the surface into planes and smooth sheets, so that a cut keeps its edges sharp.

        Args:
            periods: The translations between the mesh's periodic sides, which a surface ignores.

        Returns:
            An arrangement of smooth parts, or the surface itself if it has no sharp edge.
        """
        return memoise(self, "parts", lambda: arrange(self._closed, self, self._centre))

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """Return the signed distance from the surface, negative inside.

        The search runs on the host. Traced points take their distance from the tangent planes that
        it finds, which gives them a derivative.
        """
        if is_traced(points := points - self._centre):
            return distance_from_planes(self._tangent_planes, points)
        if not len(x := np.asarray(points)):
            return np.zeros(0)
        distances = norm(x - self._nearest(x).points)
        return np.where(self._inside(x), -distances, distances)

    def signs(self, points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
        """Return -1 inside the surface and 1 outside, which needs no search for nearest points."""
        return np.where(self._inside(points - self._centre), -1.0, 1.0)

    def _tangent_planes(self, x: Float[np.ndarray, "n 3"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest point of the surface to each point, and the outward normal there."""
        (nearest, triangles, _), step = self._nearest(x), ON_SURFACE * self._size
        distances = np.linalg.norm(x - nearest, axis=1, keepdims=True)
        away = (x - nearest) / np.maximum(distances, step)
        away = np.where(distances > step, away, self._nearest.normals(triangles))
        inward = self._inside(nearest + np.maximum(distances, step) * away)
        return nearest, np.where(inward[:, None], -away, away)

    def surface_points(self) -> Float[np.ndarray, "n 3"]:
        """Sample the surface.

        Returns:
            Points that are spread over all its triangles, in an array of shape (n, 3).
        """
        return self._samples + self._centre

    def surface_names(self, points: Float[np.ndarray, "n 3"]) -> SurfaceNames | None:
        """Find the patch or end that is nearest to each point.

        Args:
            points: An array of shape (n, 3).

        Returns:
            The names and each point's index into them, or None if ``names`` is empty. The empty
            name stands for the triangles that have none.
        """
        if not self.names:
            return None
        triangles = self._nearest.parents[self._nearest(points - self._centre).triangles]
        return self._closed.names, self._closed.labels[triangles]

    def __repr__(self) -> str:
        return f"Surface({self._title}, {len(self._closed.triangles)} triangles)"


jax.tree_util.register_static(Surface)
