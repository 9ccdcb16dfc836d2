"""The five polynomial projections that the DoFs of a velocity determine."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxvem.arrays.indexing import NOWHERE, take, take_or
from jaxvem.arrays.types import AnyArray
from jaxvem.calculus.interpolation import every_loop
from jaxvem.element.face import build_face, h1_projection
from jaxvem.element.projections import project
from jaxvem.polynomials.basis import Basis
from jaxvem.space.nodes import count_nodes, face_nodes, padded_nodes
from jaxvem.space.operator import Operator
from jaxvem.space.space import Space
from jaxvem.space.tile import Slots, Tile
from jaxvem.tracing.pytrees import register_fields

FACE_BATCH = 1024  # faces whose tables are in memory at once


@register_fields(static=("degree",))
@dataclass(frozen=True, eq=False, repr=False)
class Piecewise:
    """A polynomial on each face, or each cell, in a basis that is orthonormal for the mean."""

    basis: Basis
    coefficients: Float[Array, "pieces ... n"]
    degree: int

    def __call__(self, index: ArrayLike, x: ArrayLike) -> Float[Array, "..."]:
        """The polynomial of piece ``index`` at the point ``x``. Both may be arrays."""
        index, count = np.asarray(index), len(self.coefficients)
        if index.dtype.kind not in "iu" or ((index < 0) | (index >= count)).any():
            raise IndexError(f"The index must be an integer from 0 to {count - 1}, not {index}.")
        shape = np.broadcast_shapes(index.shape, np.shape(x)[:-1])
        points = jnp.broadcast_to(jnp.asarray(x), (*shape, 3)).reshape(-1, 3)
        values = _evaluate(self, np.broadcast_to(index, shape).ravel(), points)
        return values.reshape(shape + values.shape[1:])

    def __repr__(self) -> str:
        return f"Piecewise({len(self.coefficients)} pieces, degree {self.degree})"


@jax.jit
def _evaluate(pieces: Piecewise, index: Array, points: Float[Array, "points 3"]) -> Array:
    def value(piece: Piecewise, x: Array) -> Array:
        return piece.coefficients @ piece.basis.values(x - piece.basis.centre, piece.degree)

    return jax.vmap(value)(take(pieces, index), points)


class Projections(NamedTuple):
    face_h1: Piecewise  # Π∇ₖ, which keeps the mean over the face's edges
    face_l2: Piecewise  # Π⁰ₖ₊₁, which has degree k in the enhanced space
    cell_h1: Piecewise  # Π∇ₖ, which keeps the mean over the cell's faces
    cell_gradient: Piecewise  # Π⁰ₖ₋₁∇v; [i, j] is ∂vᵢ/∂xⱼ
    cell_l2: Piecewise  # Π⁰ₖ


class _Faces(NamedTuple):
    loops: Int[AnyArray, "*faces width"]
    counts: Int[AnyArray, "*faces"]
    nodes: Int[AnyArray, "*faces nodes"]
    cells: Int[AnyArray, "*faces 2"]


def projections_of(space: Space, velocity: Float[np.ndarray, " dofs"]) -> Projections:
    topology, scheme = space.mesh.topology, space.scheme
    nodes, interior = np.split(velocity, [3 * count_nodes(topology, scheme)])
    loops, counts = every_loop(space.mesh)
    lists, faces = face_nodes(topology, scheme), np.arange(topology.n_faces)
    cells = np.where(topology.face_cells < 0, NOWHERE, topology.face_cells)
    numbers = padded_nodes(lists, faces, loops.shape[1], scheme, NOWHERE)
    interior = interior.reshape(topology.n_cells, scheme.n_interior)
    return _project(space, nodes.reshape(-1, 3), interior, _Faces(loops, counts, numbers, cells))


@jax.jit
def _project(space: Space, nodes: Array, interior: Array, faces: _Faces) -> Projections:
    tables, dof_map, k = space.tables, space.dof_map, space.degree
    basis = jax.tree.map(lambda array: array[: len(interior)], space.geometry.basis)
    operator = Operator(tables, dof_map, space.scheme, space.parts)

    def on_tile(tile: Tile, slots: Slots, interior: Array) -> tuple[None, tuple[Array, Array]]:
        features = tile.features(slots, interior, high=True)
        u = tile.each_cell(project, tile.tables.cell, tile.tables.enhancement, features)
        return None, (u.gradient / tile.tables.size[:, None, None, None], u.velocity)

    slots = operator.at_slots(take_or(nodes, dof_map.nodes))
    _, by_cell = operator.over_tiles(on_tile, slots, take(interior, dof_map.cells))
    gradient, velocity = take(by_cell, jnp.argsort(dof_map.cells)[: len(interior)])

    def on_face(item: _Faces) -> tuple[Basis, Array, Array, tuple[Array, Array]]:
        loop, count, numbers, cells = item
        face, values = (
            build_face(jnp.asarray(space.mesh.points)[loop], count, space.scheme),
            take_or(nodes, numbers),
        )
        offsets, weights = face.offsets, face.area * face.tests[:, 0]
        sides = jax.vmap(lambda b: weights @ b.values(offsets + (face.basis.centre - b.centre), k))
        l2 = values.T @ face.projection
        # For the cells on both sides: the integrals of their bases, and of v, over this face.
        integrals = sides(take(basis, cells)), jnp.stack([face.area * l2[:, 0]] * 2)
        return face.basis, values.T @ h1_projection(face, k), l2, integrals

    face_basis, face_h1, face_l2, integrals = jax.lax.map(on_face, faces, batch_size=FACE_BATCH)
    on_boundary = (jnp.zeros((len(interior), a.shape[2])).at[faces.cells].add(a) for a in integrals)
    cell_h1 = jax.vmap(partial(_cell_h1, degree=k))(basis, gradient, *on_boundary)
    return Projections(
        Piecewise(face_basis, face_h1, k),
        Piecewise(face_basis, face_l2, k),
        Piecewise(basis, cell_h1, k),
        Piecewise(basis, gradient, k - 1),
        Piecewise(basis, velocity, k),
    )


def _cell_h1(
    basis: Basis,
    gradient: Float[Array, "3 3 lower"],
    of_basis: Float[Array, " n"],
    of_velocity: Float[Array, "3"],
    degree: int,
) -> Float[Array, "3 n"]:
    """The last two arrays are integrals over the cell's boundary."""
    factor = jnp.linalg.inv(basis.coefficients)
    slopes = basis.gradients(factor @ factor.T, degree)[:, 1:].swapaxes(0, 1)
    slopes = slopes.reshape(len(slopes), -1)
    varying = jnp.linalg.solve(slopes @ slopes.T, slopes @ gradient.reshape(3, -1).T).T
    return jnp.column_stack([(of_velocity - varying @ of_basis[1:]) / of_basis[0], varying])
