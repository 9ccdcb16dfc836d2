"""This module computes a space's tables, by batching the element's kernels over each tile.

A *half-face* is a face as one of its cells sees it. A *cone* is the tetrahedron between a point and
a triangle of a face. A cell's *frame* gives the coordinates of its monomials.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, scatter_sum, take_or
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.caching import CachedKernel, cached_jit
from jaxvem.compilation.tiles import BLOCKS, Gather, Scatter, Tiles, over_tiles
from jaxvem.element import stabilisation
from jaxvem.element.cell import Frame, cell_frame, cone_moments, face_integrals
from jaxvem.element.face import Face, build_face
from jaxvem.element.scheme import Scheme
from jaxvem.polynomials.basis import Basis
from jaxvem.space.cell_tables import FaceSums, cell_tables
from jaxvem.space.layout import DofMap, HalfFaces, Lengths, SetupIndices
from jaxvem.space.operator import rows_in_tile
from jaxvem.space.partitions import Partitions
from jaxvem.space.plan import SpacePlan
from jaxvem.space.tile import Rows, Tables
from jaxvem.tracing.tracers import is_staging

T = TypeVar("T")

FLOATS_PER_FACE_NODE = 200  # a rough count of scratch space, which only sets the size of tiles

_Indices = tuple[DofMap, SetupIndices]
# The padded points, and the cells' diameters, which only the paper's stabilisations need.
_Coordinates = tuple[Float[AnyArray, "points 3"], Float[AnyArray, " cells"] | None]


class Geometry(NamedTuple):
    """This holds a space's replicated geometric arrays, in the mesh's order, padded with zeros."""

    points: Float[Array, "points 3"]
    face_centres: Float[Array, "faces 3"]  # the mean of each face's vertices
    face_vectors: Float[Array, "faces 3"]  # each face's area times its unit normal
    size: Float[Array, " cells"]  # the cube root of each cell's volume
    basis: Basis  # each cell's orthonormal basis
    unusable: Int[Array, " cells"]  # 1 for a cell whose tables are not finite
    boundary: Face  # the spaces of the boundary faces

    @property
    def anchors(self) -> Float[Array, "points+faces 3"]:
        """Return the points followed by the face centres, which ``Cones.triangles`` indexes."""
        return jnp.concatenate([self.points, self.face_centres])


class _TileInputs(NamedTuple):
    """These are the coordinates and the indices of one tile."""

    points: Float[Array, "rows width 3"]  # the position of each slot that is a vertex
    diameters: Float[Array, " cells"] | None
    half_faces: HalfFaces
    row_cells: Int[Array, " rows"] | None
    slot_groups: Int[Array, "rows width"] | None
    first_half_faces: Int[Array, " cells"]
    node_counts: Int[Array, " cells"]


class _TileResults(NamedTuple):
    """These are the tables of one tile, and its contributions to the ``Geometry``."""

    tables: Tables
    face_data: tuple[Array, Array]  # ``face_centres`` and ``face_vectors``, for each half-face
    cell_data: tuple[Array, Basis, Array]  # ``size``, ``basis`` and ``unusable``
    faces: Face


def compute_tables(
    plan: SpacePlan, coordinates: _Coordinates, scheme: Scheme, partitions: Partitions
) -> tuple[Tables, Geometry]:
    """Compute the tables and the geometry of every cell.

    On a single CPU, outside ``jit``, the host loops over the tiles. The one compiled kernel then
    serves meshes of every size. Otherwise the whole loop is compiled.
    """
    indices, lengths = (plan.dof_map, plan.setup), plan.layout.lengths
    if partitions.devices or partitions.tuned_for_gpu or is_staging():
        return _compiled_tables(indices, coordinates, lengths, scheme, partitions)
    kernel, extent = CachedKernel(_tile_tables, scheme=scheme), plan.dof_map.tiles
    tiles = Tiles(extent.length, 1, np.asarray(extent.count)[0])
    return _over_tiles(kernel, tiles, indices, coordinates, lengths, partitions)


@cached_jit("lengths", "scheme", "partitions")
def _compiled_tables(
    indices: _Indices,
    coordinates: _Coordinates,
    lengths: Lengths,
    scheme: Scheme,
    partitions: Partitions,
) -> tuple[Tables, Geometry]:
    """Compute the tables in one compiled program, with several tiles to a step if they fit."""
    n_tiles = partitions.count * indices[0].tiles.length
    floats = FLOATS_PER_FACE_NODE * indices[1].half_faces.slots.size // n_tiles

    def on_partition(local: _Indices, coordinates: _Coordinates) -> tuple[Tables, Geometry]:
        """Loop over one partition's tiles, taking ``tiles.size`` of them in each step."""
        tiles, single = local[0].tiles.tiles(floats), partial(_tile_tables, scheme=scheme)

        def batched(inputs: _TileInputs) -> _TileResults:
            """Split a step's inputs into tiles, compute them under ``vmap``, and rejoin them."""
            by_tile = jax.tree.map(lambda a: a.reshape(tiles.size, -1, *a.shape[1:]), inputs)
            return jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), jax.vmap(single)(by_tile))

        kernel = single if tiles.size == 1 else batched
        return _over_tiles(kernel, tiles, local, coordinates, lengths, partitions)

    # Under an outer jit the indices are constants, which XLA would spend minutes folding.
    return partitions.run(on_partition, jax.lax.optimization_barrier(indices), coordinates)


def _over_tiles(
    kernel: Callable[[_TileInputs], _TileResults],
    tiles: Tiles,
    indices: _Indices,
    coordinates: _Coordinates,
    lengths: Lengths,
    partitions: Partitions,
) -> tuple[Tables, Geometry]:
    """Run ``kernel`` on a partition's tiles, and collect the geometry in the mesh's order."""
    (points, diameters), (dof_map, setup) = coordinates, indices
    inputs = (
        Gather(points, setup.slot_points),
        Gather(diameters, dof_map.cells),
        setup.half_faces,
        dof_map.row_cells,
        *(setup.slot_groups, setup.first_half_faces, setup.node_counts),
    )
    into = (
        BLOCKS,
        Scatter(lengths.faces, setup.face_ids),
        Scatter(lengths.cells, dof_map.cells),
        Scatter(lengths.boundary_faces, setup.boundary_ids),
    )
    tables, *local = over_tiles(kernel, tiles, _TileInputs(*inputs), into=_TileResults(*into))  # type: ignore[arg-type]
    face_data, cell_data, boundary = jax.tree.map(partitions.sum, local)
    return tables, Geometry(points, *face_data, *cell_data, boundary)  # type: ignore[arg-type, call-arg]


def _tile_tables(tile: _TileInputs, scheme: Scheme) -> _TileResults:
    """Compute the tables of one tile, from its faces up.

    Padding produces NaN. It is dropped or masked here, in forward and reverse derivatives too.
    """
    half_faces, n_cells = tile.half_faces, len(tile.node_counts)
    rows, slots = rows_in_tile(tile.row_cells, n_cells), widen_slots(half_faces.slots)
    with jax.named_scope("[face integrals]"):
        vertices = take_or(tile.points.reshape(-1, 3), vertex_slots(slots, scheme))
        faces = jax.vmap(partial(build_face, scheme=scheme))(vertices, half_faces.counts)
        frames = _cell_frames(faces, half_faces, take_or(faces.basis.centre, tile.first_half_faces))
        slots = jnp.where(half_faces.signs[:, None] == 0, NOWHERE, slots)
        half_faces = half_faces._replace(slots=slots)
        sums = _face_sums(faces, frames, half_faces, tile.points.shape[:2], scheme)
    # This is the least stabilisation weight. For the paper's stabilisations it is the diameter, in
    # units of the cell's size.
    floor = stabilisation.MIN_WEIGHT / tile.node_counts.astype(float)
    if tile.diameters is not None:
        floor = tile.diameters / frames.size
    tables, basis = cell_tables(sums, frames, floor, rows, tile.slot_groups, scheme)
    return _TileResults(
        _mask_padding(tables, tile.node_counts > 0, rows),
        (faces.basis.centre, faces.area[:, None] * faces.normal),
        (frames.size, basis, _unusable_cells(tables)),
        faces,
    )


def widen_slots(slots: Int[AnyArray, "*half_faces nodes"]) -> Int[Array, "*half_faces nodes"]:
    """Convert ``HalfFaces.slots`` to 32-bit indices, with NOWHERE for the padding."""
    return jnp.where(slots == np.iinfo(slots.dtype).max, NOWHERE, slots.astype(np.int32))


def vertex_slots(slots: Int[Array, "faces nodes"], scheme: Scheme) -> Int[Array, "faces vertices"]:
    """Return the slots of each half-face's vertices, padded with the first.

    Gathering the slots' points at them gives the loop from which a face's element is built.
    """
    vertices = slots[:, : scheme.face_mean_index : scheme.degree]
    return jnp.where(vertices == NOWHERE, vertices[:, :1], vertices)


def _cell_frames(faces: Face, half_faces: HalfFaces, origins: Float[Array, "cells 3"]) -> Frame:
    """Return each cell's frame, from the moments of its cones about a nearby point ``origins``."""

    def moments(face: Face, origin: Float[Array, "3"]) -> Float[Array, "4 4"]:
        """Return the moments of the tetrahedra from ``origin`` to a face's fan of triangles."""
        fan = jnp.stack([0 * face.corners, face.corners, jnp.roll(face.corners, -1, 0)], axis=1)
        return cone_moments(fan + (face.basis.centre - origin))

    signs, cells = half_faces.signs, half_faces.cells
    terms = signs[:, None, None] * jax.vmap(moments)(faces, take_or(origins, cells))
    return jax.vmap(cell_frame)(origins, scatter_sum(terms, cells, len(origins)))


def _face_sums(
    faces: Face, frames: Frame, half_faces: HalfFaces, shape: tuple[int, ...], scheme: Scheme
) -> FaceSums:
    """Integrate over each half-face, and sum the results at the slots and over the cells.

    ``shape`` is the tile's number of rows and their width.
    """
    n_cells = len(frames.size)
    # The extra entry of a periodic face has no cell. It still needs a finite frame, since its face
    # is real and would otherwise get NaN derivatives.
    frames = jax.tree.map(lambda array: take_or(array, half_faces.cells, 1), frames)
    signs = jnp.where(half_faces.signs < 0, -1.0, 1.0)
    low, high, means = jax.vmap(partial(face_integrals, scheme=scheme))(faces, frames, signs)

    def sum_at_slots(values: Float[Array, "faces nodes ..."]) -> Float[Array, "rows width ..."]:
        """Add the values at the nodes of each half-face to its cell's slots."""
        sums = scatter_sum(values, half_faces.slots, shape[0] * shape[1])
        return sums.reshape(*shape, *values.shape[2:])

    # ``high`` holds the integrals of the monomials p of degree k and k + 1 against each face's
    # basis. The face's projection of each shape function φ and its normal turn them into ∫ φ nⱼ p.
    high = sum_at_slots((faces.projection @ high)[:, :, None] * faces.normal[:, None, :, None])
    return FaceSums(
        low=sum_at_slots(low),
        means=scatter_sum(means, half_faces.cells, n_cells),
        high=high.swapaxes(1, 2).reshape(shape[0], -1, scheme.n_high),
    )


def _unusable_cells(tables: Tables) -> Int[Array, " cells"]:
    """Flag the cells whose tables are not finite, judging by three that depend on the bases.

    A self-intersecting cell counts some volume as negative, so it may have no orthonormal basis.
    """
    enhancement = tables.enhancement
    arrays = enhancement.fit_moments, tables.cell.low_projection, enhancement.coefficients
    return (~jnp.isfinite(sum(array.sum(axis=(1, 2)) for array in arrays))).astype(np.int32)


def _mask_padding(tables: Tables, real: Array, rows: Rows) -> Tables:
    """Overwrite the tables of padding cells with zeros, or with ones where they are divisors."""

    def mask(flags: Array, arrays: T, fill: int = 0) -> T:
        """Keep the flagged rows of each array, and set the others to ``fill``."""
        return jax.tree.map(
            lambda a: jnp.where(flags.reshape(-1, *[1] * (a.ndim - 1)), a, fill), arrays
        )

    stretch = mask(real, tables.enhancement.stretch, 1)
    enhancement = mask(real, tables.enhancement)._replace(stretch=stretch)
    low, weights, blocks = mask(rows.spread(real), (tables.low, tables.weights, tables.blocks))
    diagonal = mask(real, tables.interior_diagonal, 1)
    cell, size = mask(real, (tables.cell, tables.size))
    return Tables(low, tables.high, weights, blocks, diagonal, cell, enhancement, size)
