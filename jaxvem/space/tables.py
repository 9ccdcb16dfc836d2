"""The numerical set-up of a space: the element's kernels, batched over the sides of a tile.

On one CPU the host calls the tile's kernel, which then serves meshes of every size.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, scatter_add, take_or
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.kept import KeptKernel, kept_jit
from jaxvem.compilation.tiles import BLOCKS, At, Into, Tiles, over_tiles
from jaxvem.element import cell as element
from jaxvem.element import stabilisation
from jaxvem.element.face import Face, build_face
from jaxvem.element.scheme import Scheme
from jaxvem.polynomials.basis import Basis
from jaxvem.space.cell_tables import SideSums, cell_tables
from jaxvem.space.layout import DofMap, Lengths, SetupIndices, Sides
from jaxvem.space.operator import rows_in_tile
from jaxvem.space.parts import Parts
from jaxvem.space.tile import Rows, Tables
from jaxvem.tracing.tracers import is_staging

FLOATS_PER_SIDE_NODE = 200  # a rough count of scratch space, which only sets a GPU's tiles


class Geometry(NamedTuple):
    """The whole arrays of a space, in the mesh's order. Their padding is zero."""

    points: Float[Array, "points 3"]
    face_centres: Float[Array, "faces 3"]  # the means of their vertices
    face_vectors: Float[Array, "faces 3"]  # area times normal
    size: Float[Array, " cells"]
    basis: Basis
    unusable: Int[Array, " cells"]  # 1 where the tables are not finite
    boundary: Face

    @property
    def anchors(self) -> Float[Array, "points+faces 3"]:
        """The corners of the cones."""
        return jnp.concatenate([self.points, self.face_centres])


class _TileInputs(NamedTuple):
    points: Float[Array, "rows width 3"]  # at the slots of the vertices
    diameters: Float[Array, " cells"] | None
    sides: Sides
    row_cells: Int[Array, " rows"] | None
    slot_groups: Int[Array, "rows width"] | None
    first_sides: Int[Array, " cells"]
    node_counts: Int[Array, " cells"]


class _TileResults(NamedTuple):
    tables: Tables
    of_faces: tuple[Array, Array]  # the fields of ``Geometry``, by side
    of_cells: tuple[Array, Basis, Array]
    faces: Face


def compute_tables(
    points: Float[AnyArray, "points 3"],
    diameters: Float[AnyArray, " cells"] | None,
    dof_map: DofMap,
    setup: SetupIndices,
    lengths: Lengths,
    scheme: Scheme,
    parts: Parts,
) -> tuple[Tables, Geometry]:
    """``points`` are padded to their length. Only the paper's recipes need the ``diameters``."""
    if parts.devices or parts.tuned_for_gpu or is_staging():
        return _tables(points, diameters, dof_map, setup, lengths, scheme, parts)
    kernel, tiles = KeptKernel(_tile_tables, scheme=scheme), dof_map.tiles
    count = np.asarray(tiles.count)[0]
    return _over_tiles(
        kernel, Tiles(tiles.length, 1, count), (points, diameters), (dof_map, setup), lengths, parts
    )


@kept_jit("lengths", "scheme", "parts")
def _tables(
    points: Float[AnyArray, "points 3"],
    diameters: Float[AnyArray, " cells"] | None,
    dof_map: DofMap,
    setup: SetupIndices,
    lengths: Lengths,
    scheme: Scheme,
    parts: Parts,
) -> tuple[Tables, Geometry]:
    floats = FLOATS_PER_SIDE_NODE * setup.sides.slots.size // (parts.count * dof_map.tiles.length)

    def on_part(split: tuple[DofMap, SetupIndices], whole: tuple) -> tuple[Tables, Geometry]:
        tiles = split[0].tiles.tiles(floats)

        def kernel(inputs: _TileInputs) -> _TileResults:
            apart = jax.tree.map(lambda a: a.reshape(tiles.size, -1, *a.shape[1:]), inputs)
            results = jax.vmap(partial(_tile_tables, scheme=scheme))(apart)
            return jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2), results)

        one = partial(_tile_tables, scheme=scheme)
        return _over_tiles(one if tiles.size == 1 else kernel, tiles, whole, split, lengths, parts)

    # Under an outer jit the indices are constants, which XLA would spend minutes folding.
    return parts.run(on_part, jax.lax.optimization_barrier((dof_map, setup)), (points, diameters))


def _over_tiles(
    kernel: Callable[[_TileInputs], _TileResults],
    tiles: Tiles,
    values: tuple[AnyArray, AnyArray | None],
    indices: tuple[DofMap, SetupIndices],
    lengths: Lengths,
    parts: Parts,
) -> tuple[Tables, Geometry]:
    (points, diameters), (dof_map, setup) = values, indices
    inputs = (
        At(points, setup.slot_points),
        At(diameters, dof_map.cells),
        setup.sides,
        dof_map.row_cells,
        *(setup.slot_groups, setup.first_sides, setup.node_counts),
    )
    into = (
        BLOCKS,
        Into(lengths.faces, setup.side_faces),
        Into(lengths.cells, dof_map.cells),
        Into(lengths.boundary_faces, setup.side_boundary),
    )
    tables, *whole = over_tiles(kernel, tiles, _TileInputs(*inputs), into=_TileResults(*into))  # type: ignore[arg-type]
    of_faces, of_cells, boundary = jax.tree.map(parts.sum, whole)
    return tables, Geometry(points, *of_faces, *of_cells, boundary)  # type: ignore[arg-type, call-arg]


def _tile_tables(tile: _TileInputs, scheme: Scheme) -> _TileResults:
    """Padding gives NaN, which is dropped or masked here, in both directions of a derivative."""
    sides, n_cells = tile.sides, len(tile.node_counts)
    rows, slots = rows_in_tile(tile.row_cells, n_cells), wide_slots(sides.slots)
    with jax.named_scope("[face integrals]"):
        vertices = take_or(tile.points.reshape(-1, 3), vertex_slots(slots, scheme))
        faces = jax.vmap(partial(build_face, scheme=scheme))(vertices, sides.counts)
        frames = _frames(faces, sides, take_or(faces.basis.centre, tile.first_sides))
        slots = jnp.where(sides.signs[:, None] == 0, NOWHERE, slots)
        sums = _side_sums(faces, frames, sides._replace(slots=slots), tile.points.shape[:2], scheme)
    floor = stabilisation.LEAST_WEIGHT / tile.node_counts.astype(float)
    if tile.diameters is not None:
        floor = tile.diameters / frames.size
    tables, basis = cell_tables(sums, frames, floor, rows, tile.slot_groups, scheme)
    return _TileResults(
        _without_padding(tables, tile.node_counts > 0, rows),
        (faces.basis.centre, faces.area[:, None] * faces.normal),
        (frames.size, basis, _unusable_cells(tables)),
        faces,
    )


def wide_slots(slots: Int[AnyArray, "*sides nodes"]) -> Int[Array, "*sides nodes"]:
    """Return ``Sides.slots`` as ordinary indices."""
    return jnp.where(slots == np.iinfo(slots.dtype).max, NOWHERE, slots.astype(np.int32))


def vertex_slots(slots: Int[Array, "sides nodes"], scheme: Scheme) -> Int[Array, "sides vertices"]:
    """Return the slots of each side's vertices, padded with the first."""
    vertices = slots[:, : scheme.face_mean : scheme.degree]
    return jnp.where(vertices == NOWHERE, vertices[:, :1], vertices)


def _frames(faces: Face, sides: Sides, origins: Float[Array, "cells 3"]) -> element.Frame:
    def moments(face: Face, origin: Float[Array, "3"]) -> Float[Array, "4 4"]:
        fan = jnp.stack([0 * face.corners, face.corners, jnp.roll(face.corners, -1, 0)], axis=1)
        return element.cone_moments(fan + (face.basis.centre - origin))

    by_side = sides.signs[:, None, None] * jax.vmap(moments)(faces, take_or(origins, sides.cells))
    totals = scatter_add(jnp.zeros((len(origins), 4, 4)), sides.cells, by_side)
    return jax.vmap(element.cell_frame)(origins, totals)


def _side_sums(
    faces: Face, frames: element.Frame, sides: Sides, shape: tuple[int, ...], scheme: Scheme
) -> SideSums:
    """``shape`` is that of the tile's slots."""
    n_cells = len(frames.size)
    # A further side has no cell. Its frame must be finite, since its face is real.
    frames = jax.tree.map(lambda array: take_or(array, sides.cells, 1), frames)
    signs = jnp.where(sides.signs < 0, -1.0, 1.0)
    low, high, means = jax.vmap(partial(element.side_integrals, scheme=scheme))(
        faces, frames, signs
    )

    def summed(values: Float[Array, "sides nodes ..."]) -> Float[Array, "rows width ..."]:
        totals = scatter_add(jnp.zeros((np.prod(shape), *values.shape[2:])), sides.slots, values)
        return totals.reshape(*shape, *values.shape[2:])

    high = summed((faces.projection @ high)[:, :, None] * faces.normal[:, None, :, None])
    return SideSums(
        low=summed(low),
        means=scatter_add(jnp.zeros((n_cells, means.shape[1])), sides.cells, means),
        high=high.swapaxes(1, 2).reshape(shape[0], -1, scheme.n_high),
    )


def _unusable_cells(tables: Tables) -> Int[Array, " cells"]:
    """A cell that passes through itself counts some volume as negative, and may have no basis."""
    arrays = (
        tables.enhancement.fit_moments,
        tables.cell.low_projection,
        tables.enhancement.coefficients,
    )
    return (~jnp.isfinite(sum(array.sum(axis=(1, 2)) for array in arrays))).astype(np.int32)


def _without_padding(tables: Tables, real: Array, rows: Rows) -> Tables:
    def masked(flags: Array, arrays: object, fill: int = 0) -> Array:
        return jax.tree.map(
            lambda a: jnp.where(flags.reshape(-1, *[1] * (a.ndim - 1)), a, fill), arrays
        )

    enhancement = masked(real, tables.enhancement)._replace(  # type: ignore[attr-defined]
        stretch=masked(real, tables.enhancement.stretch, 1)
    )
    low, weights, blocks = masked(rows.spread(real), (tables.low, tables.weights, tables.blocks))
    diagonal = masked(real, tables.interior_diagonal, 1)
    cell, size = masked(real, (tables.cell, tables.size))
    return Tables(low, tables.high, weights, blocks, diagonal, cell, enhancement, size)  # type: ignore[arg-type]
