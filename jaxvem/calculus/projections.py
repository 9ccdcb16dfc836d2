"""This module computes the five polynomial projections that the DoFs of a velocity determine."""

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
from jaxvem.element.face import build_face, h1_projection
from jaxvem.element.projections import project
from jaxvem.polynomials.basis import Basis
from jaxvem.space.nodes import count_nodes, face_nodes, padded_loops, padded_nodes
from jaxvem.space.space import Space
from jaxvem.space.tile import Slots, Tile
from jaxvem.tracing.pytrees import register_fields

FACE_BATCH = 1024  # the number of faces whose tables are in memory at once


@register_fields(static=("degree",))
@dataclass(frozen=True, eq=False, repr=False)
class Piecewise:
    """This is a piecewise polynomial, with one piece on each face or on each cell.

    Attributes:
        basis: The basis of each piece, which is orthonormal for the mean over it.
        coefficients: The coefficients in that basis, indexed by piece, components and function.
        degree: The polynomial degree.
    """

    basis: Basis
    coefficients: Float[Array, "pieces ... n"]
    degree: int

    def __call__(self, index: ArrayLike, x: ArrayLike) -> Float[Array, "..."]:
        """Evaluate the polynomial of a face or a cell, which extends beyond it.

        Args:
            index: The number of the face or cell, or an array of them.
            x: A point, or an array of points that broadcasts against ``index``.

        Returns:
            The value at each point, with its components last.
        """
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
    """Evaluate the piece ``index[i]`` at ``points[i]``, for each i."""

    def value(piece: Piecewise, x: Array) -> Array:
        """Evaluate one piece at one point."""
        return piece.coefficients @ piece.basis.values(x - piece.basis.centre, piece.degree)

    return jax.vmap(value)(take(pieces, index), points)


class Projections(NamedTuple):
    """These are the five projections of a velocity v, each a ``Piecewise`` polynomial.

    Attributes:
        face_h1: The H1 projection Π∇ₖv on each face, with the mean of v over the face's edges.
        face_l2: The L2 projection Π⁰ₖ₊₁v on each face, which has degree k in the enhanced space.
        cell_h1: The H1 projection Π∇ₖv on each cell, with the mean of v over the cell's faces.
        cell_gradient: The L2 projection Π⁰ₖ₋₁∇v on each cell. Its entry ``[i, j]`` is ∂vᵢ/∂xⱼ.
        cell_l2: The L2 projection Π⁰ₖv on each cell.
    """

    face_h1: Piecewise
    face_l2: Piecewise
    cell_h1: Piecewise
    cell_gradient: Piecewise
    cell_l2: Piecewise


class _Faces(NamedTuple):
    """These are each face's padded vertices, their number, its nodes and its two cells."""

    loops: Int[AnyArray, "*faces width"]
    counts: Int[AnyArray, "*faces"]
    nodes: Int[AnyArray, "*faces nodes"]
    cells: Int[AnyArray, "*faces 2"]


def compute_projections(space: Space, velocity: Float[np.ndarray, " dofs"]) -> Projections:
    """Compute the projections of a velocity from all its DoFs, including the boundary's."""
    topology, scheme = space.mesh.topology, space.scheme
    nodes, interior = np.split(velocity, [3 * count_nodes(topology, scheme)])
    loops, counts = padded_loops(topology, slice(None))
    lists, faces = face_nodes(topology, scheme), np.arange(topology.n_faces)
    cells = np.where(topology.face_cells < 0, NOWHERE, topology.face_cells)
    numbers = padded_nodes(lists, faces, loops.shape[1], scheme, NOWHERE)
    interior = interior.reshape(topology.n_cells, scheme.n_interior)
    return _project(space, nodes.reshape(-1, 3), interior, _Faces(loops, counts, numbers, cells))


@jax.jit
def _project(space: Space, nodes: Array, interior: Array, faces: _Faces) -> Projections:
    """Compute the projections from the values at the nodes and the cells' interior moments."""
    operator, dof_map, k = space.operator, space.dof_map, space.degree
    basis = jax.tree.map(lambda array: array[: len(interior)], space.geometry.basis)

    def on_tile(tile: Tile, slots: Slots, interior: Array) -> tuple[None, tuple[Array, Array]]:
        """Return Π⁰ₖ₋₁∇v and Π⁰ₖv in a tile's cells. Nothing is summed at the nodes."""
        features = tile.features(slots, interior, high=True)
        u = tile.map_cells(project, tile.tables.cell, tile.tables.enhancement, features)
        return None, (u.gradient / tile.tables.size[:, None, None, None], u.velocity)

    slots = operator.at_slots(take_or(nodes, dof_map.nodes))
    _, by_cell = operator.over_tiles(on_tile, slots, take(interior, dof_map.cells))
    gradient, velocity = take(by_cell, jnp.argsort(dof_map.cells)[: len(interior)])

    def on_face(item: _Faces) -> tuple[Basis, Array, Array, tuple[Array, Array]]:
        """Return a face's basis, its Π∇ₖv and Π⁰ₖ₊₁v, and its integrals for ``_cell_h1``."""
        loop, count, numbers, cells = item
        face = build_face(jnp.asarray(space.mesh.points)[loop], count, space.scheme)
        values = take_or(nodes, numbers)
        offsets, weights = face.offsets, face.area * face.tests[:, 0]
        total = jax.vmap(lambda b: weights @ b.values(offsets + (face.basis.centre - b.centre), k))
        l2 = values.T @ face.projection
        # Integrate the basis of each of the two adjacent cells, and v, over this face.
        integrals = total(take(basis, cells)), jnp.stack([face.area * l2[:, 0]] * 2)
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
    basis_integrals: Float[Array, " n"],
    v_integral: Float[Array, "3"],
    degree: int,
) -> Float[Array, "3 n"]:
    """Return Π∇ₖv on one cell, given Π⁰ₖ₋₁∇v and two integrals over the cell's boundary.

    ``gradient`` is Π⁰ₖ₋₁∇v. Let the rows of G, which is ``table`` below, be the gradients of the
    non-constant basis functions. Their coefficients are then (G Gᵀ)⁻¹ G Π⁰ₖ₋₁∇v. The constant makes
    the boundary integral of Π∇ₖv equal to ``v_integral``, that of v. ``basis_integrals`` holds the
    boundary integral of each basis function.
    """
    # The basis is orthonormal, so the monomials' Gram matrix is ``factor @ factor.T``.
    factor = jnp.linalg.inv(basis.coefficients)
    table = basis.gradients(factor @ factor.T, degree)[:, 1:].swapaxes(0, 1)
    table = table.reshape(len(table), -1)
    non_constant = jnp.linalg.solve(table @ table.T, table @ gradient.reshape(3, -1).T).T
    constant = (v_integral - non_constant @ basis_integrals[1:]) / basis_integrals[0]
    return jnp.column_stack([constant, non_constant])
