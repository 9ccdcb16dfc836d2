"""The numerical set-up of a space: the element's kernels, batched over faces, rows and cells."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays import NOWHERE, AnyArray, padded, stored, take
from jaxvem.element import cell as element
from jaxvem.element import stabilisation
from jaxvem.element.face import Face, build_face
from jaxvem.element.projections import LowColumns
from jaxvem.element.scheme import Scheme
from jaxvem.linalg import mean_diagonal, orthonormaliser, rounded
from jaxvem.mesh import Topology
from jaxvem.mesh.checks import first
from jaxvem.polynomials.basis import Basis
from jaxvem.space.batching import Contributions, accumulate, each_cell
from jaxvem.space.cones import Cones
from jaxvem.space.face_sums import FaceSums, face_sums
from jaxvem.space.layout import BoundaryMap, DofMap, Layout, SetupIndices
from jaxvem.space.operator import Tables, sum_rows, to_mesh_order, to_rows
from jaxvem.space.parts import Parts
from jaxvem.trace_cache import kept_jit

FLOATS_PER_CONE_ROW = 600  # a rough count of scratch space, which only sets the size of a batch

_Indices = tuple[DofMap, SetupIndices]


class Loops(NamedTuple):
    """The whole mesh's faces, corner by corner."""

    faces: Int[AnyArray, " corners"]
    vertices: Int[AnyArray, " corners"]
    following: Int[AnyArray, " corners"]
    first_vertices: Int[AnyArray, " faces"]
    cell_vertices: Int[AnyArray, " cells"]  # one of each cell


class Geometry(NamedTuple):
    """The whole arrays of a space, in the mesh's order. A cell of padding is all zero."""

    anchors: Float[Array, "points+faces 3"]  # of the cones: the points, then each face's middle
    face_vectors: Float[Array, "faces 3"]  # area times normal
    size: Float[Array, " cells"]
    basis: Basis
    boundary: Face
    unusable: Int[Array, ""]  # the first cell whose tables are not finite, or -1


@kept_jit("scheme", "parts")
def compute_tables(
    points: Float[AnyArray, "points 3"],
    diameters: Float[AnyArray, " cells"] | None,
    dof_map: DofMap,
    setup: SetupIndices,
    loops: Loops,
    boundary_map: BoundaryMap,
    scheme: Scheme,
    parts: Parts,
) -> tuple[Tables, Geometry]:
    # Under an outer jit the indices are constants, which XLA would spend minutes folding.
    dof_map, setup, loops, boundary_map = jax.lax.optimization_barrier(
        (dof_map, setup, loops, boundary_map)
    )

    def kernel(
        split: _Indices, whole: tuple[Array, Array | None, Loops, BoundaryMap]
    ) -> tuple[Tables, Geometry]:
        (dof_map, setup), (points, diameters, loops, boundary_map) = split, whole
        anchors, face_vectors = _face_geometry(points, loops)
        origins = take(points, take(loops.cell_vertices, setup.cells))
        frames = _frames(anchors, origins, setup.cones)
        floor = stabilisation.LEAST_WEIGHT / setup.node_counts.astype(points.dtype)
        if diameters is not None:
            floor = take(diameters, setup.cells) / frames.size
        sums = face_sums(points, frames, dof_map, setup.buckets, scheme)
        tables, basis = _tables(sums, frames, floor, split, scheme)
        size, basis, broken = jax.tree.map(
            lambda a: to_mesh_order(parts, a, dof_map.cells, len(loops.cell_vertices)),
            (frames.size, basis, _broken_cells(tables).astype(jnp.int32)),
        )
        boundary = jax.vmap(partial(build_face, scheme=scheme))(
            take(points, boundary_map.vertices), boundary_map.counts
        )
        return tables, Geometry(anchors, face_vectors, size, basis, boundary, first(broken > 0))

    points, diameters = jax.tree.map(jnp.asarray, (points, diameters))
    return parts.run(kernel, (dof_map, setup), (points, diameters, loops, boundary_map))


def _broken_cells(tables: Tables) -> Bool[Array, " cells"]:
    """A cell that passes through itself counts some volume as negative, and may have no basis."""
    arrays = (
        tables.enhancement.fit_moments,
        tables.cell.low_projection,
        tables.enhancement.coefficients,
    )
    return ~jnp.isfinite(sum(array.sum(axis=(1, 2)) for array in arrays))


def _face_geometry(points: Float[Array, "points 3"], loops: Loops) -> tuple[Array, Array]:
    """The ``anchors`` and the ``face_vectors`` of ``Geometry``."""
    origins = take(points, loops.first_vertices)
    start, end = (
        take(points, v) - take(origins, loops.faces) for v in (loops.vertices, loops.following)
    )
    terms = jnp.concatenate([start, jnp.cross(start, end) / 2, jnp.ones_like(start[:, :1])], axis=1)
    sums = jax.ops.segment_sum(terms, loops.faces, len(origins), indices_are_sorted=True)
    offsets, vectors, counts = jnp.split(sums, [3, 6], axis=1)
    return jnp.concatenate([points, origins + offsets / jnp.maximum(counts, 1)]), vectors


def _frames(anchors: Array, origins: Float[Array, "cells 3"], cones: Cones) -> element.Frame:
    def kernel(row: Cones) -> Contributions:
        triangles = take(anchors, row.triangles) - take(origins, row.cells)
        return ((row.cells, element.cone_moments(triangles)),)

    (moments,) = accumulate(kernel, cones, (jnp.zeros((len(origins), 4, 4)),), FLOATS_PER_CONE_ROW)
    return jax.vmap(element.cell_frame)(origins, moments)


def _products(dof_map: DofMap, left: Array, right: Array) -> Float[Array, "cells a b"]:
    """leftᵀ right, over the nodes of each cell."""
    return sum_rows(dof_map, jnp.einsum("rna,rnb->rab", left, right))


def _in_basis(dof_map: DofMap, values: Array, change: Float[Array, "cells b a"]) -> Array:
    """Each slot's values for one basis of its cell, as values for another."""
    return jnp.einsum("r...a,rba->r...b", values, to_rows(dof_map, change))


def _fit(
    dof_map: DofMap,
    sums: Float[Array, "rows width n"],
    areas: Float[Array, "rows width 0or1"],
    weights: Float[Array, "rows width"],
    basis: Basis,
    scheme: Scheme,
) -> tuple[element.Fit, Float[Array, "rows width n"], Float[Array, "rows width unweighted"]]:
    """The fit's basis, its DoFs, and the column ``unweighted``. ``areas`` is ∫ φ, for Π∇."""
    # Every face at a node has added the monomials' values, so the constant's counts those faces.
    dofs = sums / jnp.maximum(1, jnp.round(lax.stop_gradient(sums[..., :1])))
    dofs = _in_basis(dof_map, dofs, basis.coefficients)
    gram = _products(dof_map, dofs, weights[..., None] * dofs if scheme.weighted_fit else dofs)
    # The nodes cannot see a bubble, so low moments stand in to keep their Gram matrix regular.
    stand_ins = np.diag(np.arange(scheme.n_basis()) < scheme.n_bubbles)
    change = jax.vmap(orthonormaliser)(gram + stand_ins)
    dofs = _in_basis(dof_map, dofs, change)
    if scheme.weighted_fit:
        return element.Fit(change, stabiliser=None, boundary_means=None), dofs, areas
    stabiliser = _products(dof_map, dofs, weights[..., None] * dofs)
    if scheme.projection == "dof":
        return element.Fit(change, stabiliser, boundary_means=None), dofs, dofs
    means = areas / to_rows(dof_map, sum_rows(dof_map, areas.sum(axis=1)))[:, None]
    return element.Fit(change, stabiliser, _products(dof_map, means, dofs)[:, 0]), dofs, means


def _stabilisation_diagonal(
    dof_map: DofMap,
    dofs: Float[Array, "rows width n"],
    weights: Float[Array, "rows width"],
    fit: element.Fit,
) -> Float[Array, "rows width"]:
    """That of (I - Π)ᵀ S (I - Π), with Π the fit to the nodes alone."""
    weighted = weights[..., None] * dofs
    if fit.stabiliser is None:
        return weights - (weighted**2).sum(axis=2)
    return weights + ((_in_basis(dof_map, dofs, fit.stabiliser) - 2 * weighted) * dofs).sum(axis=2)


def _node_energies(
    squares: Float[Array, "rows width 3 3"],
    blocks: Float[Array, "rows width 3 3"],
    whitening: Float[Array, "rows 3 3"],
    groups: Int[AnyArray, " slots"] | None,
    scheme: Scheme,
) -> Float[Array, "rows width"]:
    """The stabilisation's dᵢ, the same for all of a face's moments of one degree."""
    if scheme.follows_stretch:
        stretch = jax.vmap(stabilisation.cell_stretch)(whitening)
        energy = jax.vmap(jax.vmap(stabilisation.node_energy, (0, None)))(squares, stretch)
    else:
        energy = mean_diagonal(blocks)
    if groups is None:
        return energy
    terms = jnp.stack([energy.ravel(), jnp.ones(energy.size)], axis=1)
    totals, counts = take(jax.ops.segment_sum(terms, groups, energy.size), groups).T
    return (totals / counts).reshape(energy.shape)


def _consistency_blocks(
    dof_map: DofMap,
    moments: Float[Array, "rows width 3 lower"],
    squares: Float[Array, "rows width 3 3"],
    polynomials: element.Polynomials,
) -> Float[Array, "rows width 3 3"]:
    images = _in_basis(dof_map, moments.reshape(*moments.shape[:2], -1), polynomials.node_energy)
    return jax.vmap(jax.vmap(element.node_block))(moments, images.reshape(moments.shape), squares)


@jax.named_scope("[cell tables]")
def _tables(
    sums: FaceSums, frames: element.Frame, floor: Array, indices: _Indices, scheme: Scheme
) -> tuple[Tables, Basis]:
    (low, means, high), (dof_map, setup) = sums, indices
    n, lower, (rows, width) = scheme.n_basis(), scheme.n_basis(-1), dof_map.slot_nodes.shape
    dofs, moments, areas = jnp.split(low.reshape(rows, width, -1), [n, n + 3 * lower], axis=2)
    polynomials = each_cell(element.cell_polynomials, frames, means, scheme=scheme)
    basis = polynomials.basis
    moments = moments.reshape(rows, width, 3, lower)
    moments = _in_basis(dof_map, moments, basis.coefficients[:, :lower, :lower])

    # One small product serves both. Sums of squares over each node are far slower on a CPU.
    squares = moments @ moments.mT
    blocks = _consistency_blocks(dof_map, moments, squares, polynomials)
    whitening = to_rows(dof_map, frames.whitening)
    real = (low != 0).any(axis=1).reshape(rows, width)
    energy = _node_energies(squares, blocks, whitening, setup.slot_groups, scheme)
    weights = real * stabilisation.dof_weights(energy, to_rows(dof_map, floor)[:, None], scheme)
    fit, dofs, unweighted = _fit(dof_map, dofs, areas, weights, basis, scheme)
    cell = each_cell(element.cell_tables, polynomials, fit, floor, scheme=scheme)
    # Stored, or XLA fuses its sum with the 3 × 3 blocks into one slow kernel.
    stabilised = stored(_stabilisation_diagonal(dof_map, dofs, weights, fit))
    columns = LowColumns(weights[..., None] * dofs, moments.reshape(rows, width, -1), unweighted)
    return Tables(
        low=jnp.concatenate(columns, axis=2),
        high=high,
        weights=weights,
        blocks=rounded(lax.stop_gradient(blocks + stabilised[..., None, None] * np.eye(3))),
        interior_diagonal=lax.stop_gradient(polynomials.interior_energy + cell.interior_weights),
        cell=cell,
        enhancement=each_cell(element.enhancement_tables, frames, means, basis, fit, scheme=scheme),
        size=frames.size,
    ), basis


def loops_of(topology: Topology, layout: Layout) -> Loops:
    vertices, lengths = topology.face_vertices, layout.lengths
    of_faces = vertices[topology.face_offsets[:-1]]
    of_cells = of_faces[topology.cell_faces[topology.cell_offsets[:-1]]]
    n_corners = layout.capacities.length("corners", len(vertices))
    loops = Loops(
        faces=padded(topology.corner_faces, n_corners, NOWHERE),
        vertices=padded(vertices, n_corners),
        following=padded(vertices[topology.next_corners], n_corners),
        first_vertices=padded(of_faces, lengths.faces),
        cell_vertices=padded(of_cells, lengths.cells),
    )
    return Loops(*(array.astype(np.int32) for array in loops))
