"""The vertices of a Voronoi mesh as smooth functions of its seeds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays import AnyArray
from jaxvem.errors import MeshError, place
from jaxvem.mesh.checks import POINT_ULPS, check_coordinates
from jaxvem.mesh.geometry import Points, dot
from jaxvem.mesh.topology import Static
from jaxvem.tracing import namespace

Seeds = Float[AnyArray, "cells 3"]
Box = Float[np.ndarray, "2 3"]

# The least distance of a seed from a wall or another seed, over the size of the box.
SEED_CLEARANCE = 1e-9


def check_seeds(seeds: np.ndarray, box: Box) -> None:
    check_coordinates(seeds, "seed")
    margin = SEED_CLEARANCE * (box[1] - box[0])
    bad = np.flatnonzero(((seeds <= box[0] + margin) | (seeds >= box[1] - margin)).any(axis=1))
    if len(bad):
        raise MeshError(
            f"Seed {bad[0]} at {place(seeds[bad[0]])} is outside the box from {place(box[0])} to "
            f"{place(box[1])}, or on its wall. Move it inside, or pass a larger box."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(Static):
    """Which seeds and walls meet at each vertex of a Voronoi mesh.

    A *generator* is a seed's index, or ``n_seeds + 2 * axis + side`` for a wall. The four of a
    vertex ascend, so the first is a seed. ``crowded`` is a vertex that has more than four, or -1.
    """

    n_seeds: int
    box: Box
    generators: Int[np.ndarray, "points 4"]
    edges: Int[np.ndarray, "edges 2"]
    crowded: int

    def _planes(
        self, seeds: Seeds, own: np.ndarray, other: np.ndarray
    ) -> tuple[AnyArray, AnyArray]:
        """``normal · (x - seeds[own]) <= offset`` on the own seed's side of the other generator."""
        xp = namespace(seeds)
        is_wall = other >= self.n_seeds
        axis, side = np.divmod(np.where(is_wall, other - self.n_seeds, 0), 2)
        sign = 2.0 * side - 1
        chord = seeds[np.where(is_wall, own, other)] - seeds[own]
        normals = xp.where(is_wall[..., None], sign[..., None] * np.eye(3)[axis], chord)
        to_wall = sign * (self.box[side, axis] - seeds[own, axis])
        lengths = xp.sqrt(dot(normals, normals))
        return normals / lengths[..., None], xp.where(is_wall, to_wall, lengths / 2)

    def vertices(self, seeds: Seeds) -> Points:
        """Each vertex is where three planes meet: bisectors of its seeds, or walls."""
        xp = namespace(seeds)
        own, others = self.generators[:, :1], self.generators[:, 1:]
        normals, offsets = self._planes(seeds, own, others)
        cofactors = xp.cross(xp.roll(normals, -1, axis=1), xp.roll(normals, -2, axis=1))
        inverse = cofactors / dot(cofactors[:, 0], normals[:, 0])[:, None, None]
        x = (inverse * offsets[..., None]).sum(axis=1)
        # Cramer's rule leaves a large residual in a nearly singular system, and the residual is
        # the warp of the faces. One step of refinement brings it to round-off.
        x = x + (inverse * (offsets - dot(normals, x[:, None]))[..., None]).sum(axis=1)
        x = x + seeds[own[:, 0]]
        for side in range(2):  # a vertex on a wall lies on it exactly
            walls = self.n_seeds + 2 * np.arange(3) + side
            x = xp.where((others[:, :, None] == walls).any(axis=1), self.box[side], x)
        return x

    @cached_property
    def _rivals(self) -> tuple[np.ndarray, np.ndarray]:
        """For both ends of every edge: the vertex, and the generator that only the far end has."""
        near, far = np.r_[self.edges, self.edges[:, ::-1]].T
        theirs = self.generators[far]
        is_new = (theirs[:, :, None] != self.generators[near][:, None]).all(axis=2)
        return near, theirs[np.arange(len(far)), is_new.argmax(axis=1)]

    def broken_cells(self, seeds: Seeds, points: Points) -> Bool[AnyArray, " cells"]:
        """Cells whose seed has left the box, or where the Voronoi property fails.

        As for Delaunay triangulations, it holds everywhere if it holds along every edge.
        """
        xp = namespace(seeds, points)
        outside = ~((seeds > self.box[0]) & (seeds < self.box[1])).all(axis=1)
        if self.crowded >= 0:  # the seeds of such a mesh cannot have been moved
            return outside
        vertex, rival = self._rivals
        own = self.generators[vertex, 0]
        normals, offsets = self._planes(seeds, own, rival)
        round_off = POINT_ULPS * np.finfo(points.dtype).eps * abs(self.box).max()
        kept = dot(normals, points[vertex] - seeds[own]) <= offsets + round_off
        if xp is np:
            return outside | (np.bincount(own[~kept], minlength=self.n_seeds) > 0)
        return xp.asarray(outside).at[own].max(~kept)
