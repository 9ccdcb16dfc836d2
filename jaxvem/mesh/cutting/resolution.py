"""This module finds the cells that are too coarse for a shape, which a cut then refines.

A cut sees a curved part of the shape only at the mesh's vertices, so it can miss whatever is
thinner than a cell. What it must not miss is a *bottleneck*, where two walls face each other: a
small body, a narrow branch or a thin wall. A crevice, whose walls meet, is thin on every mesh, and
rounding it off changes no connection.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, concat_indices, group_by_key, row_indices, sorted_unique
from jaxvem.mesh.cutting.cut import cell_radii
from jaxvem.mesh.geometry import dot, row_maxima, row_minima
from jaxvem.mesh.locate import MeshLike, locate
from jaxvem.shapes import probing
from jaxvem.shapes.level_set import INSIDE, OUTSIDE, UNDECIDED, LevelSet
from jaxvem.shapes.probing import Flags, Lengths, Points, SurfaceSamples
from jaxvem.shapes.shape import Shape, SurfaceNames
from jaxvem.shapes.voxels import as_interpolant

# A gap is probed at these fractions of the width below which it counts as thin.
PROBES = (1 / 8, 1 / 2, 1)
# A cut finds a feature that is as wide as its cells. To keep its volume too, it needs this many
# more cells across for each direction in which the feature is round: once for a tube, twice for a
# ball.
ROUNDNESS_CELLS = 0.4
# Of a shape's stored samples, each cell probes one in every cube of this many of its radii.
SAMPLE_SPACING = 1.0
# The stored samples are taken to leave no hole wider than this many times their typical spacing.
MAX_SAMPLE_HOLE = 6
# Two parts may cross as facets if their gap is under this many times the height of a facet's arc.
SAGITTA_FACTOR = 2
MIN_SAGITTA = 1e-3  # as a fraction of the cell's extent, below which a part counts as flat
ROUND_OFF = 1e-3  # the error of a sample, as a fraction of its cell's extent
MIN_DEPTH = 1 / 8  # a surface within this fraction of a cell of the boundary only grazes the mesh
NEIGHBOURS, LINE_SAMPLES = 30, 16  # the cells that lines are drawn to, and the points on each line
MAX_LOCATED = 500  # the samples of one patch that are sought in the mesh


class Survey(NamedTuple):
    """A survey holds points on the curved parts of a shape, with the cell that each one touches."""

    samples: SurfaceSamples
    cells: Indices
    parts: Indices
    extents: Lengths  # that of the cell along the sample's normal
    gaps: Lengths  # the width of the bottleneck at the sample, if its cell is too coarse for it
    is_lost: Flags  # whether a cut could miss that bottleneck, and not just distort it
    is_crevice: Flags
    curvatures: Lengths  # the sum over two tangents


def survey_shape(mesh: MeshLike, level_set: LevelSet) -> Survey:
    """Sample the shape's curved parts within the mesh, and measure the thin gaps on both sides."""
    surveys = [
        _survey_part(mesh, level_set, part, cells, x) for part, cells, x in _sample(mesh, level_set)
    ]
    none, points = np.zeros(0, dtype=np.int64), np.zeros((0, 3))
    samples, *fields = zip(
        (
            SurfaceSamples(points, points),
            none,
            none,
            1.0 * none,
            1.0 * none,
            none > 0,
            none > 0,
            1.0 * none,
        ),
        *surveys,
        strict=True,
    )
    samples = SurfaceSamples(*map(np.concatenate, zip(*samples, strict=True)))
    survey = Survey(samples, *map(np.concatenate, fields))
    thin = np.flatnonzero(np.isfinite(survey.gaps))
    is_exposed = _is_visible(level_set, survey, thin) | _decides_cell(mesh, level_set, survey, thin)
    survey.gaps[thin[~is_exposed]] = np.inf
    if len(level_set.parts) > 1 and len(survey.cells):
        _add_gaps_between_parts(mesh, level_set, survey)
    return survey


def _sample(mesh: MeshLike, level_set: LevelSet) -> Iterator[tuple[int, Indices, Points]]:
    """Yield each curved part, with cells that it may touch and a point of it near each of them."""
    is_curved = ~level_set.flat & ~level_set.is_whole
    # Images are left to ``mesh.scans``, which compares the mesh with their voxels.
    is_curved &= [as_interpolant(part) is None for part in level_set.parts]
    if not is_curved.any():
        return
    centroids, radii = np.asarray(mesh.cell_centroids), cell_radii(mesh)
    for index in np.flatnonzero(is_curved):
        part, starts = level_set.parts[index], np.arange(len(radii))
        cells, x = starts[:0], centroids[:0]
        if (stored := part.surface_points()) is not None:
            cells, x, starts = _assign_samples(stored, centroids, radii)
        rows, projections = probing.project_onto_surface(part, centroids[starts], radii[starts])
        cells, x = np.r_[cells, starts[rows]], np.r_[x, projections]
        offsets = x - centroids[cells]
        touches = dot(offsets, offsets) <= _reach_along(mesh, cells, offsets)
        if touches.any():
            yield int(index), cells[touches], x[touches]


def _assign_samples(
    stored: Points, centroids: Points, radii: Lengths
) -> tuple[Indices, Points, Indices]:
    """Pair cells with a shape's stored samples, so that each cell has a few.

    Returns:
        The cells and the samples, and then the cells which may lie in a hole between samples.
    """
    if len(stored) < 2:
        return np.zeros(0, dtype=np.int64), stored[:0], np.arange(len(radii))
    tree = KDTree(stored)
    hole = MAX_SAMPLE_HOLE * np.median(tree.query(stored[:: len(stored) // 100 + 1], [2])[0])
    distances, nearest = tree.query(centroids, distance_upper_bound=radii.max() + hole)
    near = np.flatnonzero(distances < radii)
    gaps, cells = KDTree(centroids).query(stored, distance_upper_bound=radii.max())
    rows = np.flatnonzero(gaps < np.append(radii, 0)[cells])
    cells, x = np.r_[near, cells[rows]], stored[np.r_[nearest[near], rows]]
    # A sample is within a radius of its centroid, so two bits suffice for each index of its cube.
    cubes = ((x - centroids[cells]) / (SAMPLE_SPACING * radii[cells, None]) + 1.5).astype(np.int64)
    kept = np.unique(64 * cells + cubes @ [16, 4, 1], return_index=True)[1]
    in_holes = (distances >= radii) & (distances < hole)
    return cells[kept], x[kept], np.flatnonzero(in_holes)


def _reach_along(mesh: MeshLike, cells: Indices, directions: Points) -> Lengths:
    """Return the largest d · (v − c) over the vertices v of each cell, whose centroid is c."""
    offsets, vertices = mesh.topology.cell_vertices.take(cells)
    rows = row_indices(offsets)
    spokes = np.asarray(mesh.points)[vertices] - np.asarray(mesh.cell_centroids)[cells[rows]]
    return row_maxima(dot(spokes, directions[rows]), offsets)


def _survey_part(
    mesh: MeshLike, level_set: LevelSet, index: int, cells: Indices, x: Points
) -> Survey:
    """Find the bottlenecks of one part that are narrower than the cells at its points x."""
    part = level_set.parts[index]
    samples = probing.with_normals(part, x, np.cbrt(np.asarray(mesh.cell_volumes)[cells]))
    rows = np.flatnonzero(samples.normals.any(axis=1))
    samples, cells = samples.take(rows), cells[rows]
    extents = _reach_along(mesh, cells, samples.normals) + _reach_along(
        mesh, cells, -samples.normals
    )
    curvatures = _curvatures(part, samples, extents / 8)
    # The roundness, curvature × gap / 2, is 1 for a tube and 2 for a ball. No gap over two extents
    # is sought, which bounds it before the gap is known.
    limits = (1 + ROUNDNESS_CELLS * (curvatures * extents).clip(max=2)) * extents
    gaps, is_crevice = _find_bottlenecks(part, samples, limits, extents, PROBES)
    roundness = (curvatures * np.minimum(gaps, limits) / 2).clip(max=2)
    gaps[gaps > (1 + ROUNDNESS_CELLS * roundness) * extents] = np.inf
    parts = np.full(len(cells), index)
    return Survey(samples, cells, parts, extents, gaps, gaps < extents, is_crevice, curvatures)


def _curvatures(part: Shape, samples: SurfaceSamples, lengths: Lengths) -> Lengths:
    """Return the sum of the magnitudes of the surface's curvatures along two tangents.

    At the distance d along a tangent, the surface is κ d² / 2 away. The level set's value at d
    along the normal converts its other values into distances.
    """
    x = np.r_[samples.points + lengths[:, None] * samples.tangents(), [samples.ahead(lengths)]]
    values = abs(part.on_host(x.reshape(-1, 3))).reshape(3, -1)
    return (
        2 * (values[0] + values[1]) / np.maximum(values.max(axis=0), np.finfo(float).tiny) / lengths
    )


def _add_gaps_between_parts(mesh: MeshLike, level_set: LevelSet, survey: Survey) -> None:
    """Record in the survey the bottlenecks between two parts whose facets could cross.

    Each part is cut by itself, so such a gap need only exceed the distance of a facet from its arc.
    """
    samples, extents = survey.samples, survey.extents
    sagittas = (survey.curvatures * extents / 8).clip(max=1 / 4)  # of a chord as long as the cell
    rows = np.flatnonzero((sagittas > MIN_SAGITTA) & np.isinf(survey.gaps))
    rows = rows[_is_visible(level_set, survey, rows)]
    # A part of an arrangement may face either way, so the whole shape decides what is outward.
    outward = probing.with_normals(level_set.shape, samples.points[rows], extents[rows])
    limits = SAGITTA_FACTOR * sagittas[rows] * extents[rows]
    gaps = _find_bottlenecks(level_set.shape, outward, limits, extents[rows], (1,))[0]
    thin = np.flatnonzero(np.isfinite(gaps))
    thin = thin[locate(mesh, outward.points[thin]) >= 0] if len(thin) else thin
    survey.gaps[rows[thin]], survey.is_lost[rows[thin]] = gaps[thin], True


def _find_bottlenecks(
    shape: Shape,
    samples: SurfaceSamples,
    limits: Lengths,
    extents: Lengths,
    probes: tuple[float, ...],
) -> tuple[Lengths, Flags]:
    """Measure the gaps that are under their ``limits``, on both sides of the surface.

    Returns:
        The width of the narrower bottleneck at each sample, or infinity; and whether the sample is
        in a crevice instead.
    """
    widths, is_crevice = np.full(len(limits), np.inf), np.zeros(len(limits), dtype=bool)
    for sign, walls in (1, shape), (-1, ~shape):
        facing = samples._replace(normals=sign * samples.normals)
        gaps = probing.measure_gaps(walls, facing, limits, probes)
        if not len(rows := np.flatnonzero(np.isfinite(gaps))):
            continue
        # Closing a spot between two bodies that nearly touch blocks no passage, but a thin spot in
        # a wall must not open.
        reaches = 2 * extents[rows] if sign < 0 else None
        counts, closes = probing.classify_gaps(walls, facing.take(rows), gaps[rows], reaches)
        widths[rows[counts]] = np.minimum(widths, gaps)[rows[counts]]
        is_crevice[rows[closes]] = True
    return widths, is_crevice


def _is_visible(level_set: LevelSet, survey: Survey, rows: Indices) -> Flags:
    """Flag those of the samples ``rows`` that no other part of the shape hides."""
    samples, steps = survey.samples.take(rows), ROUND_OFF * survey.extents[rows]
    if len(level_set.parts) == 1 or not len(rows):
        return np.ones(len(rows), dtype=bool)
    values = abs(level_set.shape.on_host(samples.points))
    return values <= abs(np.asarray(level_set(survey.parts[rows], samples.ahead(steps))))


def _decides_cell(mesh: MeshLike, level_set: LevelSet, survey: Survey, rows: Indices) -> Flags:
    """Flag those of the samples ``rows`` whose part matters somewhere in their cell.

    Such a sample may itself be hidden, as that of a short pin is by the planes at its ends.
    """
    if len(level_set.parts) == 1 or not len(rows):
        return np.ones(len(rows), dtype=bool)
    offsets, vertices = mesh.topology.cell_vertices.take(survey.cells[rows])
    vertices, corners = np.unique(vertices, return_inverse=True)
    x, columns = np.asarray(mesh.points)[vertices], np.arange(len(rows))
    signs = np.full((len(level_set.parts), len(rows)), UNDECIDED, dtype=np.int8)
    for index in np.flatnonzero(~level_set.is_local & ~level_set.is_whole):
        values = level_set.parts[index].on_host(x)[corners]
        signs[index] = INSIDE * (row_minima(values, offsets) < 0)
        signs[index] += OUTSIDE * (row_maxima(values, offsets) > 0)
    signs[survey.parts[rows], columns] = UNDECIDED
    return level_set.must_cut(signs)[survey.parts[rows], columns]


def _is_deep(mesh: MeshLike, samples: SurfaceSamples, depths: Lengths) -> Flags:
    """Flag the samples that have the mesh on both sides, to these depths along their normals."""
    return np.all([locate(mesh, samples.ahead(sign * depths)) >= 0 for sign in (1, -1)], axis=0)


def find_missed(
    mesh: MeshLike, level_set: LevelSet, survey: Survey, cap_centres: Points
) -> Indices:
    """Return the samples well inside the mesh that have no new face within two cell radii."""
    if not len(survey.cells):
        return survey.cells
    distances = KDTree(cap_centres).query(survey.samples.points)[0]
    rows = np.flatnonzero(distances > 2 * cell_radii(mesh)[survey.cells])
    rows = rows[_is_visible(level_set, survey, rows)]
    return rows[_is_deep(mesh, survey.samples.take(rows), MIN_DEPTH * survey.extents[rows])]


def find_severed(mesh: MeshLike, level_set: LevelSet, cut: MeshLike) -> Indices:
    """Return the cells of the mesh in which its ``cut`` may have severed a branch.

    That is where a straight line inside the shape joins two nearby cells that are not connected.
    """
    components, centres = cut.topology.cell_components, np.asarray(cut.cell_centroids)
    if components.max() <= mesh.topology.cell_components.max():
        return components[:0]
    minor = np.flatnonzero(components != np.bincount(components).argmax())
    nearest = KDTree(centres).query(centres[minor], np.arange(min(NEIGHBOURS, len(centres))) + 1)[1]
    rows, columns = np.nonzero(components[nearest] != components[minor, None])
    first, second = centres[minor[rows]], centres[nearest[rows, columns]]
    x = first[:, None] + np.linspace(0, 1, LINE_SAMPLES)[:, None] * (second - first)[:, None]
    is_inside = (level_set.shape.signs(x.reshape(-1, 3)) < 0).reshape(x.shape[:2]).all(axis=1)
    x = x[is_inside].reshape(-1, 3)
    cells = locate(mesh, x[locate(cut, x) < 0])
    return sorted_unique(cells[cells >= 0])


def find_lost_names(
    mesh: MeshLike, level_set: LevelSet, kept: Collection[str]
) -> tuple[list[str], Indices, Points]:
    """Find the patches of surfaces that lie within the mesh, but whose names are not ``kept``.

    Return those names, and then the cells and the positions of samples of their triangles.
    """
    lost, cells, places = [], [], [np.zeros((0, 3))]
    for part in level_set.parts:
        named = part.surface_names(np.asarray(mesh.points)[:1])
        if named is None or set(named[0]) <= {*kept, "", "*"}:
            continue
        x = cast(Points, part.surface_points())
        names, labels = cast(SurfaceNames, part.surface_names(x))
        rows = np.flatnonzero(~np.isin(names, [*kept, "", "*"])[labels])
        # Point location is slow, so each name has only its share of the points that are located.
        groups = group_by_key(labels[rows])
        rows = concat_indices([rows[one[:: len(one) // MAX_LOCATED + 1]] for _, one in groups])
        holders = locate(mesh, x[rows])
        depths = ROUND_OFF * np.cbrt(np.asarray(mesh.cell_volumes)[holders])
        samples = probing.with_normals(part, x[rows], depths / ROUND_OFF)
        is_lost = _is_deep(mesh, samples, depths) & (holders >= 0)
        is_lost &= abs(level_set.shape.on_host(x[rows])) < depths
        lost += [names[label] for label in sorted_unique(labels[rows[is_lost]])]
        cells.append(holders[is_lost])
        places.append(x[rows[is_lost]])
    return lost, concat_indices(cells), np.concatenate(places)
