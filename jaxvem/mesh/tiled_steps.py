"""This module replays cuts and joins as loops over tiles, for derivatives outside ``jit``.

A kernel computes a fixed number of new points from the old ones that it gathers. It is therefore
compiled once for each kind of shape, and a new cut compiles nothing.

A shape consists of smooth *parts*, such as the six planes of a box. A *cap* is a piece of the
cutting surface that closes a cut cell, and its *rim* is the loop of edges around it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.compilation.caching import CachedKernel
from jaxvem.compilation.tiles import map_rows, resize_rows, take_rows
from jaxvem.mesh.geometry import Points
from jaxvem.mesh.steps import (
    Bends,
    Crossings,
    DerivationStep,
    FanCentres,
    Intersections,
    PeriodicImages,
    PlaneCrossings,
    Selection,
    edge_points,
    find_crossings,
    place_bends,
    place_centres,
)
from jaxvem.shapes.level_set import LevelSet, StackedParts

ROWS_PER_TILE = 256
RIM_WIDTH = 24  # each cap's rim is padded to a multiple of this many vertices

Corners = Float[Array, "rows width 3"]


class _Batch(NamedTuple):
    """This tuple describes those new points of a step that one kernel computes."""

    kernel: CachedKernel
    rows: Indices  # the indices of the batch's points among the step's new points
    sources: Int[np.ndarray, "rows width"]  # the points that each new point is made from
    data: Any  # further arrays, with a row for each new point
    shape: StackedParts | None = None


def replay_in_tiles(
    points: Points, steps: Sequence[DerivationStep], level_sets: Sequence[LevelSet]
) -> Points:
    """Return the points after these steps, without checking how far they have moved.

    All the points that are ever made share one array. Its length is a power of 16, and at least
    16⁴, so that few lengths are ever compiled for.
    """
    batches = [list(_batches(step, level_sets)) for step in steps]
    total = len(points) + sum(len(batch.rows) for group in batches for batch in group)
    # ``index`` maps the current point numbers to rows of the array, of which ``count`` are in use.
    index, count = np.arange(len(points)), len(points)
    points = resize_rows(points, 16 ** max(4, -(-total.bit_length() // 4)))
    for step, group in zip(steps, batches, strict=True):
        for kernel, rows, sources, data, shape in group:
            into = len(points), count + rows
            new = map_rows(kernel, ROWS_PER_TILE, points, index[sources], data, shape, into)
            points = points + new
        added = count + np.arange(sum(len(batch.rows) for batch in group))
        index = index[step.points] if isinstance(step, Selection) else np.r_[index, added]
        count += len(added)
    return take_rows(points, index)


def _batches(step: DerivationStep, level_sets: Sequence[LevelSet]) -> Iterator[_Batch]:
    """Yield the kernel calls that compute a step's new points, one for each kind of shape.

    A ``SideCheck`` or a ``Selection`` makes no points, and so yields nothing.
    """
    if isinstance(step, Crossings):
        lower, upper = step.bounds(level_sets[step.cut])
        for rows, parts, shape in level_sets[step.cut].group_by_kind(step.parts):
            data = parts, lower[rows], upper[rows], step.shares[rows]
            yield _Batch(_crossings, rows, step.edges[rows], data, shape)
    elif isinstance(step, Bends):
        for rows, parts, shape in level_sets[step.cut].group_by_kind(step.parts):
            corners = np.hstack([step.edges, step.others])[rows]
            yield _Batch(_bends, rows, corners, (parts, step.shares[rows]), shape)
    elif isinstance(step, FanCentres):
        for rows, parts, shape in level_sets[step.cut].group_by_kind(step.parts):
            rims = _padded_rims(Ragged(step.rim_offsets, step.rim_points).take(rows))
            cap_data = parts, step.reaches[rows], step.shares[rows]
            yield _Batch(_fan_centres, rows, rims, cap_data, shape)
    elif isinstance(step, PlaneCrossings):
        planes = step.normals, step.levels
        yield _Batch(_plane_crossings, np.arange(len(step.edges)), step.edges, planes)
    elif isinstance(step, Intersections) and (n := len(step.edges)):
        ends = np.hstack([step.edges, step.others])
        yield _Batch(_intersections, np.arange(n), ends, np.tile(step.shift, (n, 1)))
    elif isinstance(step, PeriodicImages) and (n := len(step.sources)):
        yield _Batch(_images, np.arange(n), step.sources[:, None], step.shifts)


def _padded_rims(rims: Ragged) -> Int[np.ndarray, "rims width"]:
    """Pad each loop with its first vertex, which adds only edges of zero length."""
    columns = np.arange(RIM_WIDTH * -(-rims.counts.max() // RIM_WIDTH))
    return rims.values[rims.offsets[:-1, None] + columns * (columns < rims.counts[:, None])]


def _flatten_corners(corners: Corners) -> tuple[Points, Int[np.ndarray, "rows width"]]:
    """Return gathered points as one list, with each row's indices into it."""
    return corners.reshape(-1, 3), np.arange(corners.size // 3).reshape(corners.shape[:2])


@CachedKernel
def _crossings(ends: Corners, data: tuple[Any, ...], shape: StackedParts) -> Points:
    """Return the point at which each edge crosses the surface.

    ``data`` holds each edge's part of the shape, the lower and upper bounds on the crossing's
    fraction of the edge, and that fraction when the cut was made.
    """
    (points, edges), (parts, *bounds) = _flatten_corners(ends), data
    return edge_points(points, edges, find_crossings(points, edges, parts, shape, *bounds))


@CachedKernel
def _bends(corners: Corners, data: tuple[Any, ...], shape: StackedParts) -> Points:
    """Return the bend of each chord, given its ends and the two vertices that it bends towards.

    ``data`` holds each chord's part of the shape, and its fraction of the way at the cut.
    """
    (points, table), (parts, previous) = _flatten_corners(corners), data
    return place_bends(points, table[:, :2], table[:, 2:], parts, shape, previous)[0]


@CachedKernel
def _fan_centres(corners: Corners, data: tuple[Any, ...], shape: StackedParts) -> Points:
    """Return the centre of the fan on each padded rim.

    ``data`` holds each cap's part of the shape, how far its centre may rise or sink, and its height
    as a fraction of that distance when the cut was made.
    """
    (points, rims), (parts, reaches, previous) = _flatten_corners(corners), data
    return place_centres(points, Ragged.from_table(rims), parts, shape, reaches, previous)[0]


@CachedKernel
def _plane_crossings(ends: Corners, planes: tuple[Any, ...], _: None) -> Points:
    """Return the point at which each edge crosses its plane, given the normals and the levels."""
    points, edges = _flatten_corners(ends)
    return edge_points(points, edges, PlaneCrossings(edges, *planes).fractions(points))


@CachedKernel
def _intersections(ends: Corners, shifts: Any, _: None) -> Points:
    """Return the intersection of each pair of edges, after the translation of the second."""
    points, table = _flatten_corners(ends)
    step = Intersections(table[:, :2], table[:, 2:], shifts)
    return edge_points(points, step.edges, step.fractions(points))


@CachedKernel
def _images(sources: Corners, shifts: Points, _: None) -> Points:
    """Return each source point, translated by its shift."""
    return sources[:, 0] + shifts
