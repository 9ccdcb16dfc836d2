"""This module generates Voronoi meshes of a box."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike
from scipy.spatial import KDTree, QhullError

from jaxvem.arrays.ragged import Indices, Ragged, label_components, row_indices
from jaxvem.errors import MeshError, format_point
from jaxvem.mesh.connect import build_topology
from jaxvem.mesh.generators import delaunay
from jaxvem.mesh.generators.delaunay import HostSeeds, Triangulation
from jaxvem.mesh.generators.grading import (
    Size,
    sample_graded_seeds,
    vectorise_size,
    weighted_centroids,
)
from jaxvem.mesh.generators.memory import check_memory, voronoi_bytes
from jaxvem.mesh.generators.structured import SIDES, UNIT_BOX, as_box, periodic_sides
from jaxvem.mesh.geometry import as_floats, dot, radius, row_sums
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import Boundary
from jaxvem.mesh.seeds import SEED_CLEARANCE, Box, VoronoiDiagram, check_seeds
from jaxvem.mesh.topology import Topology
from jaxvem.shapes.functions import PointFunction
from jaxvem.tracing.tracers import is_traced

# Vertices closer than these fractions of the box's diagonal are merged. Each is tried in turn.
MERGING_TOLERANCES = 10.0 ** np.arange(-13, -6)
# Random seeds stay this fraction of the box away from its walls, which is what Qhull can resolve.
WALL_MARGIN = 1e-6
# The cells' volumes must sum to that of the box to this relative tolerance.
VOLUME_TOLERANCE = 1e-6


def voronoi_mesh(
    seeds: int | ArrayLike,
    lloyd: int = 0,
    seed: int = 0,
    box: ArrayLike = UNIT_BOX,
    size: PointFunction | float | None = None,
    periodic: str = "",
) -> Mesh:
    """Build a mesh of a box from the Voronoi cells of given or random seeds.

    Args:
        seeds: The number of random seeds, or an (n, 3) array of distinct points inside the box.
        lloyd: The number of steps of Lloyd's algorithm. Each moves the seeds to their cells'
            centroids, towards a centroidal Voronoi tessellation.
        seed: The seed of the random number generator.
        box: The corners ``(lower, upper)`` of the box.
        size: A positive function of one point, written with ``jax.numpy``, to which the cells'
            width is made proportional. It sets the density of random seeds, and weights Lloyd's
            steps. None or a constant gives no grading.
        periodic: The axes along which opposite sides are joined, such as "xz".

    Returns:
        A mesh in which cell i belongs to ``mesh.seeds[i]``. Its sides are named as those of
        ``cube_mesh`` are.

    Example:
        >>> voronoi_mesh(100, lloyd=5, size=lambda x: 0.5 + x[0]).n_cells
        100
    """
    bounds, pairs, sizes = as_box(box), periodic_sides(periodic), vectorise_size(size)
    if not isinstance(lloyd, int | np.integer) or lloyd < 0:
        raise MeshError(f"lloyd must be a number of steps, 0 or more, not {lloyd!r}.")
    sites = _initial_seeds(seeds, seed, bounds, sizes)
    return _build_mesh(sites, lloyd, bounds, sizes).with_joins(pairs)


def _build_mesh(sites: HostSeeds, lloyd: int, bounds: Box, size: Size | None) -> Mesh:
    """Apply Lloyd's steps to the seeds, and build their Voronoi mesh.

    The triangulation is computed in local coordinates, in which the box is centred on the origin
    and has a unit diagonal.
    """
    centre, scale = bounds.mean(axis=0), np.linalg.norm(bounds[1] - bounds[0])
    half, local = (bounds[1] - bounds[0]) / (2 * scale), (sites - centre) / scale

    def move_seeds(centroids: HostSeeds, volumes: np.ndarray) -> HostSeeds:
        """Return the next seeds: the centroids, weighted by the size function if there is one."""
        if size is None:
            return centroids
        box = np.stack([-half, half])
        return weighted_centroids(centroids, volumes, lambda x: size(centre + scale * x), box)

    try:
        if lloyd:
            local = delaunay.lloyd_relaxation(local, half, lloyd, move_seeds)
            sites = centre + scale * local
        dual = delaunay.triangulate(local, half)
    except QhullError as error:
        failure = str(error).strip().splitlines()[0]
    else:
        # Nearly cospherical seeds give clusters of vertices that round-off cannot order. Merging
        # them warps faces by the size of the cluster, so merge as little as gives a valid mesh.
        for tolerance in MERGING_TOLERANCES:
            try:
                return _build_dual_mesh(dual, sites, bounds, tolerance)
            except MeshError as error:
                failure = str(error)
    raise MeshError(
        "The seeds are too close to each other, to a wall or to a degenerate arrangement. Spread "
        f"or jitter them. The mesh failed this check: {failure}"
    )


def _initial_seeds(seeds: int | ArrayLike, seed: int, box: Box, size: Size | None) -> HostSeeds:
    """Draw random seeds or copy the user's, and check that they are distinct and inside the box."""
    if isinstance(seeds, int | np.integer):
        rng, count = np.random.default_rng(seed), max(int(seeds), 0)
        check_memory(count, voronoi_bytes(count, box))
        x = sample_graded_seeds(count, size, box, rng) if size and count else rng.random((count, 3))
        sites = box[0] + x.clip(WALL_MARGIN, 1 - WALL_MARGIN) * (box[1] - box[0])
    else:
        sites = as_floats(seeds)
    if is_traced(sites):
        raise MeshError("voronoi_mesh needs concrete seeds. Trace mesh.with_seeds(seeds) instead.")
    if sites.ndim == 0 or not sites.size:
        raise MeshError(f"seeds must be a positive integer or an (n, 3) array, not {seeds!r}.")
    check_memory(len(sites), voronoi_bytes(len(sites), box))
    check_seeds(sites, box)
    distances, nearest = KDTree(sites).query(sites, k=2)
    close = np.flatnonzero(distances[:, 1] < SEED_CLEARANCE * np.linalg.norm(box[1] - box[0]))
    if len(close):
        i, j = sorted(nearest[close[0]])
        location = format_point(sites[i])
        raise MeshError(f"Seeds {i} and {j} are duplicates, at {location}. Remove one.")
    return sites.copy()


def _build_dual_mesh(dual: Triangulation, seeds: HostSeeds, box: Box, tolerance: float) -> Mesh:
    """Build the Voronoi mesh, with a vertex per Delaunay tetrahedron and a face per Delaunay edge.

    Vertices within the tolerance are merged. Raise a ``MeshError`` if the result is not valid.
    """
    n, scale = len(seeds), np.linalg.norm(box[1] - box[0])
    inside = (dual.tetrahedra < n).any(axis=1)
    tetrahedra, centres = dual.tetrahedra[inside].astype(np.int64), dual.centres[inside]
    close = KDTree(centres, balanced_tree=False).query_pairs(tolerance, output_type="ndarray")
    vertex = label_components(len(centres), close[:, 0], close[:, 1])
    local = np.empty((vertex.max() + 1, 3))
    local[vertex] = centres
    loops, pairs = _build_faces(dual, n, tetrahedra, vertex, local)
    walls = np.r_[np.full(n, -1), dual.images[:, 1]][pairs[:, 1]]
    face_cells = np.where(pairs < n, pairs, -1)

    # Return to the box's coordinates, and put the vertices of boundary faces exactly on the walls.
    face = row_indices(loops.offsets)
    points = box.mean(axis=0) + scale * local
    on_wall = walls[face] >= 0
    axis, side = np.divmod(walls[face[on_wall]], 2)
    points[loops.values[on_wall], axis] = box[side, axis]
    points, topology = build_topology(points, loops, face_cells, n)

    # Recompute the generic vertices from their generators, exactly as ``with_seeds`` will.
    opposite = np.where(walls < 0, pairs[:, 1], n + walls)
    diagram, is_generic = _build_diagram(topology, pairs[:, 0], opposite, box)
    with np.errstate(all="ignore"):  # the system of a degenerate vertex may be singular
        points = np.where(is_generic[:, None], diagram.vertices(seeds), points)
    # Merged vertices leave their faces warped by about the size of their cluster.
    allowance = 0.0 if is_generic.all() else float(10 * tolerance * scale / radius(points))
    mesh = Mesh(points, topology, Boundary.of(topology, SIDES, walls), allowance)
    with np.errstate(all="ignore"):
        mesh = replace(mesh, seeds=seeds, diagram=diagram).checked()
    if not abs(mesh.volume / (box[1] - box[0]).prod() - 1) < VOLUME_TOLERANCE:
        raise MeshError("The cells do not fill the box.")
    return mesh


def _build_diagram(
    topology: Topology, near: Indices, far: Indices, box: Box
) -> tuple[VoronoiDiagram, Bool[np.ndarray, " points"]]:
    """Find the generators (seeds or walls) at each vertex, given the two that each face separates.

    Also return whether each vertex is generic, which means that exactly four generators meet there.
    """
    faces, vertices = topology.corner_faces, np.tile(topology.face_vertices, 2)
    incident = Ragged.from_pairs(vertices, np.r_[near[faces], far[faces]], topology.n_points)
    if (incident.counts < 4).any():
        raise MeshError(f"The cells do not meet at point {incident.counts.argmin()}.")
    is_generic = incident.counts == 4
    generators = incident.values[incident.offsets[:-1, None] + np.arange(4)]
    degenerate = -1 if is_generic.all() else int(is_generic.argmin())
    return VoronoiDiagram(topology.n_cells, box, generators, topology.edges, degenerate), is_generic


def _build_faces(
    dual: Triangulation, n: int, tetrahedra: np.ndarray, vertex: np.ndarray, points: np.ndarray
) -> tuple[Ragged, np.ndarray]:
    """Return the loop of vertices of each Voronoi face, and the two sites that the face separates.

    A face's vertices are those of the ``tetrahedra`` around one Delaunay edge. ``vertex`` holds
    each tetrahedron's index into the ``points``, and the first n sites are the seeds.
    """
    ends = np.sort(tetrahedra, axis=1)[:, list(combinations(range(4), 2))].reshape(-1, 2)
    # A seed's cell has faces only with other seeds and with its own images. It meets the cell of
    # another seed's image along a line at most.
    # The last eight sites are the far corners, and each tetrahedron has six edges.
    mirrored_seed = np.r_[np.full(n, -1), dual.images[:, 0], np.full(8, -1)]
    has_face = (ends[:, 1] < n) | (mirrored_seed[ends[:, 1]] == ends[:, 0])
    keys, edge = np.unique(ends[has_face] @ [len(mirrored_seed), 1], return_inverse=True)
    loops = Ragged.from_pairs(edge, np.repeat(vertex, 6)[has_face], len(keys))
    polygons = np.flatnonzero(loops.counts >= 3)
    pairs = np.stack(np.divmod(keys[polygons], len(mirrored_seed)), axis=1)
    loops = loops.take(polygons)

    # The faces are convex, so their vertices are in order of angle about their mean.
    face = row_indices(loops.offsets)
    spokes = points[loops.values]
    spokes -= (row_sums(spokes, loops.offsets) / loops.counts[:, None])[face]
    normals = dual.sites[pairs[:, 1]] - dual.sites[pairs[:, 0]]
    reference = spokes[loops.offsets[:-1]]
    x, y = dot(spokes, reference[face]), dot(spokes, np.cross(normals, reference)[face])
    # Stretching a sliver to equal width and length keeps its angles apart.
    x, y = (u / (row_sums(abs(u), loops.offsets)[face] + 1e-300) for u in (x, y))
    ordered = np.empty_like(loops.values)
    angles = np.arctan2(y, x)
    for _, entries in Ragged(loops.offsets, np.arange(len(face))).tables():
        order = np.take_along_axis(entries, angles[entries].argsort(axis=1), axis=1)
        ordered[entries] = loops.values[order]
    return Ragged(loops.offsets, ordered), pairs
