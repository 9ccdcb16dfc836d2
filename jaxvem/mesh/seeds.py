"""This module computes the vertices of a Voronoi mesh as smooth functions of its seeds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.caching import CachedKernel
from jaxvem.compilation.tiles import map_rows
from jaxvem.errors import MeshError, format_point
from jaxvem.mesh.checks import POINT_ULPS, check_coordinates
from jaxvem.mesh.geometry import Points, dot
from jaxvem.mesh.topology import Static
from jaxvem.tracing.tracers import is_traced, namespace

Seeds = Float[AnyArray, "cells 3"]
Box = Float[np.ndarray, "2 3"]

# The minimum distance of a seed from a wall or another seed, relative to the size of the box.
SEED_CLEARANCE = 1e-9
VERTICES_PER_TILE = 1024


def check_seeds(seeds: np.ndarray, box: Box) -> None:
    """Raise MeshError unless every seed is finite and lies inside the box, clear of its walls."""
    check_coordinates(seeds, "seed")
    margin = SEED_CLEARANCE * (box[1] - box[0])
    bad = np.flatnonzero(((seeds <= box[0] + margin) | (seeds >= box[1] - margin)).any(axis=1))
    if len(bad):
        raise MeshError(
            f"Seed {bad[0]} at {format_point(seeds[bad[0]])} is outside the box from "
            f"{format_point(box[0])} to {format_point(box[1])}, or on its wall. Move it inside, or "
            "pass a larger box."
        )


@dataclass(frozen=True, eq=False, repr=False)
class VoronoiDiagram(Static):
    """This class records which seeds and walls meet at each vertex of a Voronoi mesh.

    A *generator* is a seed's index, or ``n_seeds + 2 * axis + side`` for a wall. The four
    generators of a vertex ascend, so the first is a seed. ``edges`` holds the two vertices of each
    edge. ``crowded`` is a degenerate vertex, which has more than four generators, or -1 if there is
    none.
    """

    n_seeds: int
    box: Box
    generators: Int[np.ndarray, "points 4"]
    edges: Int[np.ndarray, "edges 2"]
    crowded: int

    def _walls(self, generators: np.ndarray) -> np.ndarray:
        """Return ``2 * axis + side`` for each wall among some generators, and -1 for a seed."""
        return np.maximum(generators - self.n_seeds, -1)

    def vertices(self, seeds: Seeds) -> Points:
        """Return each vertex as the intersection of three planes, each a bisector or a wall."""
        sources = np.minimum(self.generators, self.n_seeds - 1)
        walls, count = self._walls(self.generators[:, 1:]), len(sources)
        if not is_traced(seeds):
            return _vertices(np.asarray(seeds)[sources], walls, self.box)
        into = count, np.arange(count)
        return map_rows(_vertices, VERTICES_PER_TILE, seeds, sources, walls, self.box, into)

    @cached_property
    def _opposite_generators(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each end of every edge, and the generator that only the other end has."""
        near, far = np.r_[self.edges, self.edges[:, ::-1]].T
        at_far_end = self.generators[far]
        is_new = (at_far_end[:, :, None] != self.generators[near][:, None]).all(axis=2)
        return near, at_far_end[np.arange(len(far)), is_new.argmax(axis=1)]

    def broken_cells(self, seeds: Seeds, points: Points) -> Bool[AnyArray, " cells"]:
        """Flag the cells whose seed has left the box, or where the Voronoi property fails.

        As for Delaunay triangulations, the property holds everywhere if it holds along every edge:
        no vertex may lie beyond the plane of the generator that only the edge's other end has.
        """
        xp = namespace(seeds, points)
        outside = ~((seeds > self.box[0]) & (seeds < self.box[1])).all(axis=1)
        if self.crowded >= 0:  # the seeds of such a mesh cannot have been moved
            return outside
        vertex, opposite = self._opposite_generators
        cell = self.generators[vertex, 0]
        others = seeds[np.minimum(opposite, self.n_seeds - 1)]
        normals, offsets = _bounding_planes(seeds[cell], others, self._walls(opposite), self.box)
        round_off = POINT_ULPS * np.finfo(points.dtype).eps * abs(self.box).max()
        valid = dot(normals, points[vertex] - seeds[cell]) <= offsets + round_off
        if xp is np:
            return outside | (np.bincount(cell[~valid], minlength=self.n_seeds) > 0)
        return xp.asarray(outside).at[cell].max(~valid)


def _bounding_planes(
    seeds: Float[AnyArray, "... 3"], others: Float[AnyArray, "... 3"], walls: AnyArray, box: Box
) -> tuple[AnyArray, AnyArray]:
    """Return the unit normal and the offset of the plane between each seed and a generator.

    The plane is the bisector with the seed in ``others``, or the wall where ``walls`` is not -1. On
    the seed's side of it, ``normal · (x - seed) <= offset``.
    """
    xp = namespace(seeds, others)
    lower_walls = 2 * np.arange(3)
    outward = (walls[..., None] == lower_walls + 1) * 1.0 - (walls[..., None] == lower_walls)
    to_wall = dot(outward, xp.where(outward > 0, box[1], box[0]) - seeds)
    normals = xp.where(walls[..., None] >= 0, outward, others - seeds)
    lengths = xp.sqrt(dot(normals, normals))
    return normals / lengths[..., None], xp.where(walls >= 0, to_wall, lengths / 2)


@CachedKernel
def _vertices(seeds: Float[AnyArray, "n 4 3"], walls: Int[AnyArray, "n 3"], box: Box) -> Points:
    """Return the point where the three planes between each row's first seed and the rest meet.

    ``walls`` holds ``2 * axis + side`` where one of the other three generators is a wall, whose
    entry of ``seeds`` is then ignored, and otherwise -1. The point solves nᵢ·(x - seed) = offsetᵢ
    for the three results of ``_bounding_planes``.
    """
    xp = namespace(seeds)
    normals, offsets = _bounding_planes(seeds[:, :1], seeds[:, 1:], walls, box)
    cofactors = xp.cross(xp.roll(normals, -1, axis=1), xp.roll(normals, -2, axis=1))
    inverse = cofactors / dot(cofactors[:, 0], normals[:, 0])[:, None, None]
    x = (inverse * offsets[..., None]).sum(axis=1)
    # Cramer's rule leaves a large residual in a nearly singular system, and the residual is
    # the warp of the faces. One step of refinement brings it to round-off.
    x = x + (inverse * (offsets - dot(normals, x[:, None]))[..., None]).sum(axis=1)
    x = x + seeds[:, 0]
    for side in range(2):  # a vertex on a wall lies on it exactly
        x = xp.where((walls[:, :, None] == 2 * np.arange(3) + side).any(axis=1), box[side], x)
    return x
