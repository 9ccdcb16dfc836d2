"""Voronoi meshes of a box."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike
from scipy.spatial import KDTree, QhullError

from jaxvem.arrays.ragged import Indices, Ragged, components, owners
from jaxvem.mesh.connect import connect
from jaxvem.mesh.generators import delaunay
from jaxvem.mesh.generators.delaunay import HostSeeds, Triangulation
from jaxvem.mesh.generators.grading import Size, checked_size, graded_fractions, weighted_centroids
from jaxvem.mesh.generators.memory import check_memory, voronoi_bytes
from jaxvem.mesh.generators.structured import SIDES, UNIT_BOX, as_box, periodic_sides
from jaxvem.mesh.geometry import as_floats, dot, radius, row_sums
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import Boundary
from jaxvem.mesh.seeds import SEED_CLEARANCE, Box, Diagram, check_seeds
from jaxvem.mesh.topology import Topology
from jaxvem.runtime.errors import MeshError, format_point
from jaxvem.shapes.functions import PointFunction
from jaxvem.tracing.tracers import is_traced

# Vertices closer than this share of the box are merged. Each is tried in turn.
MERGING_TOLERANCES = 10.0 ** np.arange(-13, -6)
# Random seeds keep this share of the box from its walls, which is what Qhull can resolve.
WALL_MARGIN = 1e-6
# The cells' volumes must sum to that of the box within this share of it.
VOLUME_TOLERANCE = 1e-6


def voronoi_mesh(
    seeds: int | ArrayLike,
    lloyd: int = 0,
    seed: int = 0,
    box: ArrayLike = UNIT_BOX,
    size: PointFunction | float | None = None,
    periodic: str = "",
) -> Mesh:
    """The Voronoi cells, within ``box=(lower, upper)``, of given or random seeds.

    ``seeds`` is a count or an (n, 3) array; cell i belongs to ``mesh.seeds[i]``. Each of the
    ``lloyd`` steps moves the seeds to their cells' centroids, towards a centroidal (CVT) mesh.
    The cells' width is in proportion to ``size(x)``, if that is given. Opposite sides are joined
    along the ``periodic`` axes, as in "xz".
    """
    bounds, pairs, sizes = as_box(box), periodic_sides(periodic), checked_size(size)
    if not isinstance(lloyd, int | np.integer) or lloyd < 0:
        raise MeshError(f"lloyd must be a number of steps, 0 or more, not {lloyd!r}.")
    return _cells_of(_initial_seeds(seeds, seed, bounds, sizes), lloyd, bounds, sizes).with_joins(
        pairs
    )


def _cells_of(sites: HostSeeds, lloyd: int, bounds: Box, size: Size | None) -> Mesh:
    centre, scale = bounds.mean(axis=0), np.linalg.norm(bounds[1] - bounds[0])
    half, local = (bounds[1] - bounds[0]) / (2 * scale), (sites - centre) / scale

    def targets(centroids: HostSeeds, volumes: np.ndarray) -> HostSeeds:
        if size is None:
            return centroids
        box = np.stack([-half, half])
        return weighted_centroids(centroids, volumes, lambda x: size(centre + scale * x), box)

    try:
        if lloyd:
            local = delaunay.relax(local, half, lloyd, targets)
            sites = centre + scale * local
        dual = delaunay.triangulate(local, half)
    except QhullError as error:
        fault = str(error).strip().splitlines()[0]
    else:
        # Nearly cospherical seeds give clusters of vertices that round-off cannot order. Merging
        # them warps faces by the size of the cluster, so merge as little as gives a valid mesh.
        for tolerance in MERGING_TOLERANCES:
            try:
                return _dual_mesh(dual, sites, bounds, tolerance)
            except MeshError as error:
                fault = str(error)
    raise MeshError(
        "The seeds are too close to each other, to a wall or to a degenerate arrangement. Spread "
        f"or jitter them. The mesh failed this check: {fault}"
    )


def _initial_seeds(seeds: int | ArrayLike, seed: int, box: Box, size: Size | None) -> HostSeeds:
    if isinstance(seeds, int | np.integer):
        rng, count = np.random.default_rng(seed), max(int(seeds), 0)
        check_memory(count, voronoi_bytes(count, box))
        fractions = (
            graded_fractions(count, size, box, rng) if size and count else rng.random((count, 3))
        )
        sites = box[0] + fractions.clip(WALL_MARGIN, 1 - WALL_MARGIN) * (box[1] - box[0])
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
        raise MeshError(
            f"Seeds {i} and {j} are duplicates, at {format_point(sites[i])}. Remove one."
        )
    return sites.copy()


def _dual_mesh(dual: Triangulation, seeds: HostSeeds, box: Box, tolerance: float) -> Mesh:
    """A vertex for each tetrahedron's centre, and a face for each of the triangulation's edges."""
    n, scale = len(seeds), np.linalg.norm(box[1] - box[0])
    inside = (dual.tetrahedra < n).any(axis=1)
    tetrahedra, centres = dual.tetrahedra[inside].astype(np.int64), dual.centres[inside]
    close = KDTree(centres, balanced_tree=False).query_pairs(tolerance, output_type="ndarray")
    vertex = components(len(centres), close[:, 0], close[:, 1])
    local = np.empty((vertex.max() + 1, 3))
    local[vertex] = centres
    loops, pairs = _faces(dual, n, tetrahedra, vertex, local)
    walls = np.r_[np.full(n, -1), dual.images[:, 1]][pairs[:, 1]]
    face_cells = np.where(pairs < n, pairs, -1)

    face = owners(loops.offsets)
    points = box.mean(axis=0) + scale * local
    on_wall = walls[face] >= 0
    axis, side = np.divmod(walls[face[on_wall]], 2)
    points[loops.values[on_wall], axis] = box[side, axis]
    points, topology = connect(points, loops, face_cells, n)

    diagram, simple = _diagram(
        topology, pairs[:, 0], np.where(walls < 0, pairs[:, 1], n + walls), box
    )
    with np.errstate(all="ignore"):  # four of a crowded vertex's generators may be singular
        points = np.where(simple[:, None], diagram.vertices(seeds), points)
    # Merged vertices leave their faces warped by about the size of their cluster.
    allowance = 0.0 if simple.all() else float(10 * tolerance * scale / radius(points))
    mesh = Mesh(points, topology, Boundary.of(topology, SIDES, walls), allowance)
    with np.errstate(all="ignore"):
        mesh = replace(mesh, seeds=seeds, diagram=diagram).checked()
    if not abs(mesh.volume / (box[1] - box[0]).prod() - 1) < VOLUME_TOLERANCE:
        raise MeshError("The cells do not fill the box.")
    return mesh


def _diagram(
    topology: Topology, near: Indices, far: Indices, box: Box
) -> tuple[Diagram, Bool[np.ndarray, " points"]]:
    """From the two generators of each face. Also, whether just four meet at each vertex."""
    faces, vertices = topology.corner_faces, np.tile(topology.face_vertices, 2)
    meeting = Ragged.from_pairs(vertices, np.r_[near[faces], far[faces]], topology.n_points)
    if (meeting.counts < 4).any():
        raise MeshError(f"The cells do not meet at point {meeting.counts.argmin()}.")
    simple = meeting.counts == 4
    generators = meeting.values[meeting.offsets[:-1, None] + np.arange(4)]
    crowded = -1 if simple.all() else int(simple.argmin())
    return Diagram(topology.n_cells, box, generators, topology.edges, crowded), simple


def _faces(
    dual: Triangulation, n: int, tetrahedra: np.ndarray, vertex: np.ndarray, points: np.ndarray
) -> tuple[Ragged, np.ndarray]:
    """The loop of vertices round each Delaunay edge that has a face, and the edge's two sites."""
    ends = np.sort(tetrahedra, axis=1)[:, list(combinations(range(4), 2))].reshape(-1, 2)
    # A seed touches another seed's image along a line at most.
    source = np.r_[np.full(n, -1), dual.images[:, 0], np.full(8, -1)]
    real = (ends[:, 1] < n) | (source[ends[:, 1]] == ends[:, 0])
    keys, edge = np.unique(ends[real] @ [len(source), 1], return_inverse=True)
    loops = Ragged.from_pairs(edge, np.repeat(vertex, 6)[real], len(keys))
    polygons = np.flatnonzero(loops.counts >= 3)
    loops, pairs = loops.take(polygons), np.stack(np.divmod(keys[polygons], len(source)), axis=1)

    # The faces are convex, so their vertices are in order of angle about their mean.
    face = owners(loops.offsets)
    spokes = points[loops.values]
    spokes -= (row_sums(spokes, loops.offsets) / loops.counts[:, None])[face]
    normals = dual.sites[pairs[:, 1]] - dual.sites[pairs[:, 0]]
    across = spokes[loops.offsets[:-1]]
    x, y = dot(spokes, across[face]), dot(spokes, np.cross(normals, across)[face])
    # Stretching a sliver to equal width and length keeps its angles apart.
    x, y = (u / (row_sums(abs(u), loops.offsets)[face] + 1e-300) for u in (x, y))
    ordered = np.empty_like(loops.values)
    angles = np.arctan2(y, x)
    for _, entries in Ragged(loops.offsets, np.arange(len(face))).tables():
        order = np.take_along_axis(entries, angles[entries].argsort(axis=1), axis=1)
        ordered[entries] = loops.values[order]
    return Ragged(loops.offsets, ordered), pairs
