"""This module builds the Delaunay triangulation that is dual to the Voronoi diagram in a box.

A seed's mirror image in a wall clips its cell exactly at that wall, and takes nothing from any
cell inside the box. Only the seeds whose cells touch a wall need an image in it.

Throughout, the box runs from ``-half`` to ``half`` and has a diagonal of about 1. Its walls are
numbered in the order xmin, xmax, ymin, ymax, zmin, zmax.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import Delaunay

from jaxvem.mesh.geometry import dot

HostSeeds = Float[np.ndarray, "seeds 3"]
WallFlags = Bool[np.ndarray, "seeds 6"]  # a flag for each seed and each wall

# Eight extra sites lie this far out along each axis, beyond every image, to bound all the cells.
FAR_CORNER = 1.5
# A cell this close to a wall touches it.
WALL_TOLERANCE = 1e-9
# In Lloyd's iteration, the images are perturbed by this fraction of their distance from their seed.
LLOYD_JITTER = 1e-7
# A cell within this many mean spacings of a wall is expected to touch it in Lloyd's next step.
LLOYD_MARGIN = 0.3


class Triangulation(NamedTuple):
    """This class holds a Delaunay triangulation of the seeds and their mirror images."""

    sites: Float[np.ndarray, "sites 3"]  # the seeds, their images, and eight far corners
    images: Int[np.ndarray, "images 2"]  # the seed and the wall of each image
    tetrahedra: Int[np.ndarray, "tetrahedra 4"]
    neighbours: Int[np.ndarray, "tetrahedra 4"]  # the tetrahedron opposite each corner, or -1
    centres: Float[np.ndarray, "tetrahedra 3"]  # the circumcentres, which are Voronoi vertices


def mean_spacing(n: int, half: Float[np.ndarray, "3"]) -> float:
    """Return the side of a cube with 1/n of the box's volume."""
    return float(2 * (half.prod() / n) ** (1 / 3))


def wall_distances(x: Float[np.ndarray, "n 3"], half: np.ndarray) -> Float[np.ndarray, "n 6"]:
    """Return the distance of each point from each of the six walls, which is negative beyond it."""
    return np.stack([half + x, half - x], axis=2).reshape(-1, 6)


def triangulate(
    seeds: HostSeeds, half: np.ndarray, mirrored: WallFlags | None = None, jitter: float = 0.0
) -> Triangulation:
    """Triangulate the seeds, adding mirror images until every cell is clipped by the box.

    ``mirrored`` is a first guess of which seeds need an image in which walls. ``jitter`` moves the
    images at random by that fraction of their distance, which spares Qhull the slow merging of
    cospherical sites.
    """
    n = len(seeds)
    distances = wall_distances(seeds, half)
    if mirrored is None:
        # A random seed reaches a wall d spacings away with a probability of about exp(-2 d³),
        # and a single miss costs a second triangulation.
        mirrored = distances < (np.log(n) / 2 + 3) ** (1 / 3) * mean_spacing(n, half)
    while True:
        seed, wall = np.nonzero(mirrored)
        outward = np.eye(3)[wall // 2] * (2 * (wall % 2) - 1)[:, None]
        outward = outward + jitter * np.random.default_rng(0).uniform(-1, 1, outward.shape)
        images = seeds[seed] + 2 * distances[seed, wall, None] * outward
        sites = np.concatenate([seeds, images, list(product((-FAR_CORNER, FAR_CORNER), repeat=3))])
        hull = Delaunay(sites)
        # Qhull gives the tetrahedra of one cospherical set the same plane on the paraboloid, so
        # they get the same centre, even the flat ones.
        planes = hull.equations
        with np.errstate(divide="ignore", invalid="ignore"):
            centres = -planes[:, :3] / (2 * hull.paraboloid_scale * planes[:, 3:4])
        dual = Triangulation(sites, np.argwhere(mirrored), hull.simplices, hull.neighbors, centres)
        missing = _touches_walls(dual, n, half, WALL_TOLERANCE) & ~mirrored
        if not missing.any():
            return dual
        mirrored = mirrored | missing


def _touches_walls(dual: Triangulation, n: int, half: np.ndarray, margin: float) -> WallFlags:
    """Return whether the cell of each of the n seeds comes within the margin of each wall."""
    tetrahedron, wall = np.nonzero(wall_distances(dual.centres, half) < margin)
    touches = np.zeros((len(dual.sites), 6), dtype=bool)
    touches[dual.tetrahedra[tetrahedron], wall[:, None]] = True
    return touches[:n]


def lloyd_relaxation(
    seeds: HostSeeds,
    half: Float[np.ndarray, "3"],
    steps: int,
    move_seeds: Callable[[HostSeeds, Float[np.ndarray, " seeds"]], HostSeeds],
) -> HostSeeds:
    """Return the seeds after this many steps of Lloyd's algorithm.

    In each step, ``move_seeds`` computes the new seeds from the cells' centroids and volumes.
    """
    n, mirrored = len(seeds), None
    for _ in range(steps):
        dual = triangulate(seeds, half, mirrored, jitter=LLOYD_JITTER)
        mirrored = _touches_walls(dual, n, half, LLOYD_MARGIN * mean_spacing(n, half))
        seeds = move_seeds(*_centroids_and_volumes(dual, n))
    return seeds


def _centroids_and_volumes(dual: Triangulation, n: int) -> tuple[HostSeeds, np.ndarray]:
    """Return the centroids and the volumes of the Voronoi cells of the first n sites.

    A cell is a sum of signed tetrahedra. Each has as its corners the seed, the midpoint between the
    seed and a neighbour, and the two ends of a Voronoi edge of the face between them.
    """
    # Each Delaunay triangle at a seed is dual to the edge between its two tetrahedra's centres.
    first, corner = np.nonzero(dual.neighbours > np.arange(len(dual.neighbours))[:, None])
    triangles = dual.tetrahedra[first[:, None], (corner[:, None] + np.arange(1, 4)) % 4]
    has_seed = (triangles < n).any(axis=1)
    first, corner, triangles = first[has_seed], corner[has_seed], triangles[has_seed]
    start, end = dual.centres[first], dual.centres[dual.neighbours[first, corner]]
    a = dual.sites[triangles]
    b, c = np.roll(a, -1, axis=1), np.roll(a, -2, axis=1)
    normals = np.cross(b[:, 0] - a[:, 0], c[:, 0] - a[:, 0])
    ratio = np.sqrt(dot(end - start, end - start) / np.maximum(dot(normals, normals), 1e-300))
    # The tetrahedron on the side ab has the volume |ab|² cot(angle at c) |end − start| / 24.
    volumes = dot(b - a, b - a) * dot(a - c, b - c) * ratio[:, None]
    moments = volumes[..., None] * ((a + b) / 2 + (start + end)[:, None])
    # Each corner of a triangle has the tetrahedra of the two sides that meet there.
    volumes, moments = volumes + np.roll(volumes, 1, axis=1), moments + np.roll(moments, 1, axis=1)
    sums = [
        np.bincount(triangles.ravel(), weights.ravel())[:n]
        for weights in (volumes, *np.moveaxis(moments, 2, 0))
    ]
    # A tetrahedron's centroid is the mean of its four corners. The factor 1 / 24 was deferred.
    return (dual.sites[:n] + np.stack(sums[1:], axis=1) / sums[0][:, None]) / 4, sums[0] / 24
