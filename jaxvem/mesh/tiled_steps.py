"""The steps of cuts and joins as loops over tiles, for derivatives outside ``jit``.

A kernel makes a fixed number of new points from the old ones that it gathers. So it is compiled
once for each kind of shape, and a fresh cut compiles nothing.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.compilation.kept import KeptKernel
from jaxvem.compilation.tiles import map_rows, resized, rows_of
from jaxvem.mesh.geometry import Points
from jaxvem.mesh.steps import (
    Crossings,
    DerivationStep,
    Hubs,
    Images,
    Kept,
    Meetings,
    along,
    crossing_shares,
    place_hubs,
)
from jaxvem.shapes.level_set import LevelSet, StackedParts

ROWS_PER_TILE = 256
RIM_WIDTH = 24  # the vertices that a cap's rim is padded to, or a multiple of that

Corners = Float[Array, "rows width 3"]


class _Batch(NamedTuple):
    """Those new points of a step that one kernel makes."""

    kernel: KeptKernel
    rows: Indices  # among the step's new points
    sources: Int[np.ndarray, "rows width"]  # the points that each is made from
    data: Any  # further arrays, with a row for each
    shape: StackedParts | None = None


def replayed(
    points: Points, steps: Sequence[DerivationStep], level_sets: Sequence[LevelSet]
) -> Points:
    """Return the points after these steps, without checking how far they have moved.

    All the points that are ever made share one array, whose length is a power of 16.
    """
    batches = [list(_batches(step, level_sets)) for step in steps]
    total = len(points) + sum(len(batch.rows) for of_step in batches for batch in of_step)
    places, count = np.arange(len(points)), len(points)
    points = resized(points, 16 ** max(4, -(-total.bit_length() // 4)))
    for step, of_step in zip(steps, batches, strict=True):
        for kernel, rows, sources, data, shape in of_step:
            into = len(points), count + rows
            new = map_rows(kernel, ROWS_PER_TILE, points, places[sources], data, shape, into)
            points = points + new
        added = count + np.arange(sum(len(batch.rows) for batch in of_step))
        places = places[step.points] if isinstance(step, Kept) else np.r_[places, added]
        count += len(added)
    return rows_of(points, places)


def _batches(step: DerivationStep, level_sets: Sequence[LevelSet]) -> Iterator[_Batch]:
    if isinstance(step, Crossings):
        least, most = step.bounds(level_sets[step.cut])
        for rows, parts, shape in level_sets[step.cut].by_kind(step.parts):
            data = parts, least[rows], most[rows], step.shares[rows]
            yield _Batch(_crossings, rows, step.edges[rows], data, shape)
    elif isinstance(step, Hubs):
        for rows, parts, shape in level_sets[step.cut].by_kind(step.parts):
            rims = _padded_rims(Ragged(step.rim_offsets, step.rim_points).take(rows))
            yield _Batch(_hubs, rows, rims, (parts, step.reaches[rows], step.shares[rows]), shape)
    elif isinstance(step, Meetings) and (n := len(step.edges)):
        ends = np.hstack([step.edges, step.others])
        yield _Batch(_meetings, np.arange(n), ends, np.tile(step.shift, (n, 1)))
    elif isinstance(step, Images) and (n := len(step.sources)):
        yield _Batch(_images, np.arange(n), step.sources[:, None], step.shifts)


def _padded_rims(rims: Ragged) -> Int[np.ndarray, "rims width"]:
    """Pad each loop with its first vertex, which adds only edges of zero length."""
    columns = np.arange(RIM_WIDTH * -(-rims.counts.max() // RIM_WIDTH))
    return rims.values[rims.offsets[:-1, None] + columns * (columns < rims.counts[:, None])]


def _as_mesh(corners: Corners) -> tuple[Points, Int[np.ndarray, "rows width"]]:
    """Return gathered points as one list, with each row's indices into it."""
    return corners.reshape(-1, 3), np.arange(corners.size // 3).reshape(corners.shape[:2])


@KeptKernel
def _crossings(ends: Corners, data: tuple[Any, ...], shape: StackedParts) -> Points:
    (points, edges), (parts, *bounds) = _as_mesh(ends), data
    return along(points, edges, crossing_shares(points, edges, parts, shape, *bounds))


@KeptKernel
def _hubs(corners: Corners, data: tuple[Any, ...], shape: StackedParts) -> Points:
    (points, rims), (parts, reaches, earlier) = _as_mesh(corners), data
    return place_hubs(points, Ragged.from_table(rims), parts, shape, reaches, earlier)[0]


@KeptKernel
def _meetings(ends: Corners, shifts: Any, _: None) -> Points:
    points, table = _as_mesh(ends)
    return along(points, table[:, :2], Meetings(table[:, :2], table[:, 2:], shifts).shares(points))


@KeptKernel
def _images(sources: Corners, shifts: Points, _: None) -> Points:
    return sources[:, 0] + shifts
