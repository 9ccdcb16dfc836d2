"""The numerical set-up of a space: the element's kernels, batched over faces, rows and cells."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvem.element import cell as element
from jaxvem.element import stabilisation
from jaxvem.element.face import Face, build_face
from jaxvem.element.scheme import Scheme
from jaxvem.linalg import orthonormaliser
from jaxvem.mesh import Topology
from jaxvem.mesh.checks import first
from jaxvem.polynomials.basis import Basis
from jaxvem.polynomials.monomials import dimension
from jaxvem.space.batching import accumulate, take
from jaxvem.space.cones import Cones
from jaxvem.space.layout import FaceBucket, Links, Recipe, Skin
from jaxvem.space.operator import Tables, sum_rows, to_mesh_order, to_rows
from jaxvem.space.parts import Parts


class Loops(NamedTuple):
    """The whole mesh's faces, corner by corner."""

    faces: Int[Any, " corners"]
    vertices: Int[Any, " corners"]
    following: Int[Any, " corners"]
    first_vertices: Int[Any, " faces"]
    cell_vertices: Int[Any, " cells"]  # one of each cell


class Geometry(NamedTuple):
    """The whole arrays of a space, in the mesh's order."""

    anchors: Float[Array, "points+faces 3"]  # the points, then each face's vertex mean
    face_vectors: Float[Array, "faces 3"]  # area times normal
    size: Float[Array, " cells"]
    basis: Basis
    boundary: Face
    unusable: Int[Array, ""]  # the first cell whose tables are not finite, or -1


@partial(jax.jit, static_argnames=("scheme", "parts"))
def compute_tables(
    points: Float[Array, "points 3"],
    diameters: Float[Array, " cells"] | None,
    links: Links,
    recipe: Recipe,
    loops: Loops,
    skin: Skin,
    scheme: Scheme,
    parts: Parts,
) -> tuple[Tables, Geometry]:
    # Under an outer jit the indices are constants, which XLA would spend minutes folding.
    links, recipe, loops, skin = jax.lax.optimization_barrier((links, recipe, loops, skin))

    def kernel(split: Any, whole: Any) -> tuple[Tables, Geometry]:
        (links, recipe), (points, diameters, loops, skin) = split, whole
        anchors, face_vectors = _face_geometry(points, loops)
        origins = take(points, take(loops.cell_vertices, recipe.cells))
        frames = _frames(anchors, origins, recipe.cones)
        floor = stabilisation.LEAST_WEIGHT / recipe.node_counts.astype(points.dtype)
        if diameters is not None:
            floor = take(diameters, recipe.cells) / frames.size
        tables, basis = _tables(points, frames, floor, links, recipe, scheme)
        size, basis, broken = jax.tree.map(
            lambda a: to_mesh_order(parts, a, links.cells, len(loops.cell_vertices)),
            (frames.size, basis, _broken_cells(tables).astype(jnp.int32)),
        )
        boundary = jax.vmap(partial(build_face, scheme=scheme))(
            take(points, skin.vertices), skin.counts
        )
        return tables, Geometry(anchors, face_vectors, size, basis, boundary, first(broken > 0))

    return parts.run(kernel, (links, recipe), (points, diameters, loops, skin))


def _broken_cells(tables: Tables) -> Bool[Array, " cells"]:
    """A cell that passes through itself counts some volume as negative, and may have no basis."""
    arrays = tables.cell.stabiliser, tables.cell.low_projection, tables.enhancement.coefficients
    return ~jnp.isfinite(sum(array.sum(axis=(1, 2)) for array in arrays))


def _face_geometry(points: Float[Array, "points 3"], loops: Loops) -> tuple[Array, Array]:
    origins = take(points, loops.first_vertices)
    start, end = (
        take(points, v) - take(origins, loops.faces) for v in (loops.vertices, loops.following)
    )
    terms = jnp.concatenate([start, jnp.cross(start, end) / 2, jnp.ones_like(start[:, :1])], axis=1)
    sums = jax.ops.segment_sum(terms, loops.faces, len(origins), indices_are_sorted=True)
    return jnp.concatenate([points, origins + sums[:, :3] / sums[:, 6:]]), sums[:, 3:6]


def _frames(anchors: Array, origins: Float[Array, "cells 3"], cones: Cones) -> element.Frame:
    def kernel(row: Cones) -> Any:
        triangles = take(anchors, row.triangles) - take(origins, row.cells)
        return ((row.cells, element.cone_moments(triangles)),)

    (moments,) = accumulate(kernel, cones, (jnp.zeros((len(origins), 4, 4)),), 600)
    return jax.vmap(element.cell_frame)(origins, moments)


def _face_sums(
    points: Array, frames: element.Frame, links: Links, recipe: Recipe, scheme: Scheme
) -> tuple[Array, ...]:
    """``side_integrals`` summed over the faces of each cell."""
    k, lower = scheme.degree, scheme.n_basis(-1)

    def kernel(item: FaceBucket) -> Any:
        face = build_face(take(points, item.vertices), item.counts, scheme)
        integrals = jax.vmap(partial(element.side_integrals, face, scheme=scheme))
        low, high, means = integrals(take(frames, item.cells), jnp.array([1.0, -1.0]))
        return (item.slots, low), (item.slots, high), (item.cells, means)

    columns = scheme.n_basis() + 3 * lower + (scheme.projection == "h1")
    totals: tuple[Array, ...] = (
        jnp.zeros((links.slot_nodes.size, columns)),
        jnp.zeros((links.slot_nodes.size, 3, scheme.n_basis(1) - lower)),
        jnp.zeros((len(links.cells), dimension(3 * k - 1))),
    )
    for bucket in recipe.buckets:
        floats = 10 * k**2 * bucket.vertices.shape[1] * dimension(3 * k // 2)
        totals = accumulate(kernel, bucket, totals, floats)
    return totals


def _tables(
    points: Array, frames: element.Frame, floor: Array, links: Links, recipe: Recipe, scheme: Scheme
) -> tuple[Tables, Basis]:
    n, lower, (rows, width) = scheme.n_basis(), scheme.n_basis(-1), links.slot_nodes.shape
    low, high, means = _face_sums(points, frames, links, recipe, scheme)
    dofs, moments, areas = jnp.split(low.reshape(rows, width, -1), [n, n + 3 * lower], axis=2)
    polynomials = jax.vmap(partial(element.cell_polynomials, scheme=scheme))(frames, means)

    def products(left: Array, right: Array) -> Array:
        return sum_rows(links, jnp.einsum("rna,rnb->rab", left, right))

    def transformed(values: Array, matrices: Array) -> Array:
        return jnp.einsum("r...a,rba->r...b", values, to_rows(links, matrices))

    # Every face at a node has added its value, so the constant's value counts those faces.
    dofs /= jnp.maximum(1, jnp.round(jax.lax.stop_gradient(dofs[..., :1])))
    coefficients = polynomials.basis.coefficients
    dofs = transformed(dofs, coefficients)
    # The nodes cannot see a bubble, so low moments are lent to keep their Gram matrix regular.
    lent = np.diag(np.arange(n) < scheme.n_bubbles)
    to_fit = jax.vmap(orthonormaliser)(products(dofs, dofs) + lent)
    dofs = transformed(dofs, to_fit)
    moments = moments.reshape(rows, width, 3, lower)
    moments = transformed(moments, coefficients[:, :lower, :lower]).reshape(rows, width, -1)

    by_node = (
        m.reshape(-1, 3, lower) for m in (moments, transformed(moments, polynomials.node_energy))
    )
    blocks = jax.vmap(element.node_block)(*by_node).reshape(rows, width, 3, 3)
    if scheme.follows_stretch:
        stretch = jax.vmap(stabilisation.cell_stretch)(to_rows(links, frames.whitening))
        in_row = jax.vmap(stabilisation.node_energy, in_axes=(0, None))
        energy = jax.vmap(in_row)(moments.reshape(rows, width, 3, lower), stretch)
    else:
        energy = (blocks[..., 0, 0] + blocks[..., 1, 1] + blocks[..., 2, 2]) / 3
    if (groups := recipe.slot_groups) is not None:
        terms = jnp.stack([energy.ravel(), jnp.ones(energy.size)], axis=1)
        sums = take(jax.ops.segment_sum(terms, groups, energy.size), groups)
        energy = (sums[:, 0] / sums[:, 1]).reshape(rows, width)
    real = (low != 0).any(axis=1).reshape(rows, width)
    weights = real * stabilisation.dof_weights(energy, to_rows(links, floor)[:, None], scheme)
    columns = [dofs, weights[..., None] * dofs, moments]
    stabiliser, boundary_means = products(dofs, columns[1]), None
    if scheme.projection == "h1":
        columns.append(areas / to_rows(links, sum_rows(links, areas.sum(axis=1)))[:, None])
        boundary_means = products(columns[-1], dofs)[:, 0]

    cell, enhancement = jax.vmap(partial(element.cell_tables, scheme=scheme))(
        frames, means, polynomials, to_fit, stabiliser, boundary_means, floor
    )
    stabilised = weights + ((transformed(dofs, stabiliser) - 2 * columns[1]) * dofs).sum(axis=2)
    tables = Tables(
        jnp.concatenate(columns, axis=2),
        high.reshape(rows, 3 * width, -1),
        weights,
        jax.lax.stop_gradient(blocks + stabilised[..., None, None] * np.eye(3)).astype(np.float32),
        jax.lax.stop_gradient(polynomials.interior_energy + cell.interior_weights),
        cell,
        enhancement,
        frames.size,
    )
    return tables, polynomials.basis


def loops_of(topology: Topology) -> Loops:
    vertices = topology.face_vertices
    of_faces = vertices[topology.face_offsets[:-1]]
    of_cells = of_faces[topology.cell_faces[topology.cell_offsets[:-1]]]
    arrays = topology.corner_faces, vertices, vertices[topology.next_corners], of_faces, of_cells
    return Loops(*(array.astype(np.int32) for array in arrays))
