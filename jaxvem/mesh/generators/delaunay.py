"""The Delaunay triangulation whose dual is the Voronoi diagram of seeds in a box.

A seed's mirror image in a wall cuts its cell off exactly at that wall, and takes nothing from
any cell inside the box. Only the seeds whose cells reach a wall need an image in it.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import Delaunay

from jaxvem.mesh.geometry import dot

HostSeeds = Float[np.ndarray, "seeds 3"]

# The eight far corners lie this far out along each axis, beyond every image of a unit box.
FAR = 1.5
# A cell this close to a wall reaches it.
ON_WALL = 1e-9
# In Lloyd's steps: the images' blur, and the spacings within which a cell may next reach a wall.
LLOYD_BLUR, LLOYD_REACH = 1e-7, 0.3


class Triangulation(NamedTuple):
    sites: Float[np.ndarray, "sites 3"]  # the seeds, their images, and eight far corners
    images: Int[np.ndarray, "images 2"]  # the seed and the wall of each image
    tetrahedra: Int[np.ndarray, "tetrahedra 4"]
    neighbours: Int[np.ndarray, "tetrahedra 4"]
    centres: Float[np.ndarray, "tetrahedra 3"]


def spacing(n: int, half: Float[np.ndarray, "3"]) -> float:
    return float(2 * (half.prod() / n) ** (1 / 3))


def wall_distances(x: Float[np.ndarray, "n 3"], half: np.ndarray) -> Float[np.ndarray, "n 6"]:
    return np.stack([half + x, half - x], axis=2).reshape(-1, 6)


def triangulate(
    seeds: HostSeeds,
    half: Float[np.ndarray, "3"],
    mirrored: Bool[np.ndarray, "seeds 6"] | None = None,
    blur: float = 0.0,
) -> Triangulation:
    """Triangulate seeds in the box from ``-half`` to ``half``, whose diagonal is about 1.

    ``mirrored`` is a first guess of the images needed. ``blur`` moves the images at random by
    that fraction of their distance, which spares Qhull the slow merging of cospherical sites.
    """
    n = len(seeds)
    distances = wall_distances(seeds, half)
    if mirrored is None:
        # A random seed reaches a wall d spacings away with a chance of about exp(-2 d³), and
        # a single miss costs a second triangulation.
        mirrored = distances < (np.log(n) / 2 + 3) ** (1 / 3) * spacing(n, half)
    while True:
        seed, wall = np.nonzero(mirrored)
        outward = np.eye(3)[wall // 2] * (2 * (wall % 2) - 1)[:, None]
        outward = outward + blur * np.random.default_rng(0).uniform(-1, 1, outward.shape)
        images = seeds[seed] + 2 * distances[seed, wall, None] * outward
        sites = np.concatenate([seeds, images, list(product((-FAR, FAR), repeat=3))])
        hull = Delaunay(sites)
        # Qhull gives the tetrahedra of one cospherical set the same plane on the paraboloid, so
        # they get the same centre, even the flat ones.
        planes = hull.equations
        with np.errstate(divide="ignore", invalid="ignore"):
            centres = -planes[:, :3] / (2 * hull.paraboloid_scale * planes[:, 3:4])
        result = Triangulation(
            sites, np.stack([seed, wall], axis=1), hull.simplices, hull.neighbors, centres
        )
        missing = _reaches(result, n, half, ON_WALL) & ~mirrored
        if not missing.any():
            return result
        mirrored = mirrored | missing


def _reaches(
    dual: Triangulation, n: int, half: np.ndarray, margin: float
) -> Bool[np.ndarray, "seeds 6"]:
    """Whether each cell comes within the margin of each wall."""
    tetrahedron, wall = np.nonzero(wall_distances(dual.centres, half) < margin)
    reaches = np.zeros((len(dual.sites), 6), dtype=bool)
    reaches[dual.tetrahedra[tetrahedron], wall[:, None]] = True
    return reaches[:n]


def relax(
    seeds: HostSeeds,
    half: Float[np.ndarray, "3"],
    steps: int,
    targets: Callable[[HostSeeds, Float[np.ndarray, " seeds"]], HostSeeds],
) -> HostSeeds:
    """Lloyd's iteration. ``targets`` gives the new seeds from the cells' centroids and volumes."""
    n, mirrored = len(seeds), None
    for _ in range(steps):
        dual = triangulate(seeds, half, mirrored, blur=LLOYD_BLUR)
        mirrored = _reaches(dual, n, half, LLOYD_REACH * spacing(n, half))
        seeds = targets(*_centroids(dual, n))
    return seeds


def _centroids(dual: Triangulation, n: int) -> tuple[HostSeeds, Float[np.ndarray, " seeds"]]:
    """And the volumes, over signed tetrahedra: a seed, the midpoint to a neighbour, an edge."""
    one, corner = np.nonzero(dual.neighbours > np.arange(len(dual.neighbours))[:, None])
    triangles = dual.tetrahedra[one[:, None], (corner[:, None] + np.arange(1, 4)) % 4]
    inside = (triangles < n).any(axis=1)
    one, corner, triangles = one[inside], corner[inside], triangles[inside]
    start, end = dual.centres[one], dual.centres[dual.neighbours[one, corner]]
    a = dual.sites[triangles]
    b, c = np.roll(a, -1, axis=1), np.roll(a, -2, axis=1)
    normals = np.cross(b[:, 0] - a[:, 0], c[:, 0] - a[:, 0])
    ratio = np.sqrt(dot(end - start, end - start) / np.maximum(dot(normals, normals), 1e-300))
    volumes = dot(b - a, b - a) * dot(a - c, b - c) * ratio[:, None]
    partial = volumes[..., None] * ((a + b) / 2 + (start + end)[:, None])
    # Each corner of a triangle has the tetrahedra of the two sides that meet there.
    volumes, partial = volumes + np.roll(volumes, 1, axis=1), partial + np.roll(partial, 1, axis=1)
    sums = [
        np.bincount(triangles.ravel(), weights.ravel())[:n]
        for weights in (volumes, *np.moveaxis(partial, 2, 0))
    ]
    return (dual.sites[:n] + np.stack(sums[1:], axis=1) / sums[0][:, None]) / 4, sums[0] / 24
