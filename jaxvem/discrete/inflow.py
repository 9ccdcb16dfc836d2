"""The developed profile of an inlet of any shape: -Δw = 1 on its faces, and w = 0 at the walls.

It is solved for with the faces' own scalar virtual elements.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.indexing import (
    NOWHERE,
    padded,
    scatter_add,
    sum_by_label,
    take,
    take_or,
    without_padding,
)
from jaxvem.arrays.ragged import Indices, components
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.kept import kept_jit
from jaxvem.element.face import Face, basis_dofs, gradient_projection
from jaxvem.element.scheme import Scheme
from jaxvem.space.layout import Layout
from jaxvem.space.size_classes import SHORT_LENGTH

# Where the area of an inlet's shadow is at least this share of its own, all its fluid enters in one
# direction. Otherwise, as round a cylinder, it follows each face's normal.
FLAT = 0.7
TOLERANCE, MOST_ITERATIONS = 1e-13, 20_000


class Inlet(NamedTuple):
    faces: Int[AnyArray, " faces"]  # among the boundary's, padded with copies
    nodes: Int[AnyArray, "faces nodes"]  # numbered within the inlet; NOWHERE if given or padding
    openings: Int[AnyArray, " faces"]  # the connected piece of each, or NOWHERE
    plugs: Bool[AnyArray, " openings"]  # those that no wall touches


def plan_inlet(own: Indices, walls: Bool[np.ndarray, " faces"], layout: Layout) -> Inlet:
    """Host work. ``walls`` flags the boundary faces that hold the tangential velocity."""
    length = layout.size_class.length("inlets", len(own), replicated=True)
    nodes, others = np.asarray(layout.boundary_map.nodes), np.setdiff1d(np.flatnonzero(walls), own)
    real, held = nodes[own] != NOWHERE, np.isin(nodes[own], nodes[others]) & (nodes[own] != NOWHERE)
    numbers = np.unique(nodes[own], return_inverse=True)[1].reshape(real.shape)
    openings = components(numbers.size, numbers[real], np.repeat(numbers[:, 0], real.sum(axis=1)))
    openings = np.unique(openings[numbers[:, 0]], return_inverse=True)[1]
    plugs = (
        np.bincount(openings, held.any(axis=1), SHORT_LENGTH * (openings.max() // SHORT_LENGTH + 1))
        == 0
    )
    numbers = np.where(real & ~held & ~plugs[openings, None], numbers, NOWHERE)
    lists = [padded(array.astype(np.int32), length, NOWHERE) for array in (numbers, openings)]
    return Inlet(padded(own.astype(np.int32), length), lists[0], lists[1], plugs)


def _stiffness(face: Face, scheme: Scheme) -> Float[Array, "nodes nodes"]:
    gradients = gradient_projection(face, scheme.degree).reshape(len(face.projection), -1)
    misfit = jnp.eye(len(gradients)) - basis_dofs(face, scheme) @ face.projection.T
    return face.area * gradients @ gradients.T + misfit.T @ misfit


@kept_jit("scheme")
def unit_inflow(boundary: Face, inlet: Inlet, scheme: Scheme) -> Float[Array, "faces nodes 3"]:
    """Return, on every boundary face, the DoFs of the velocity that lets in a unit of flux."""
    faces = take(boundary, inlet.faces)
    areas = jnp.where(inlet.openings == NOWHERE, 0, faces.area)
    matrices = jax.vmap(partial(_stiffness, scheme=scheme))(faces)

    def summed(by_face: Float[Array, "faces nodes"]) -> Float[Array, " inlet_nodes"]:
        return scatter_add(jnp.zeros(inlet.nodes.size), inlet.nodes, by_face)

    diagonal = jax.lax.stop_gradient(summed(jax.vmap(jnp.diag)(matrices)))
    profile, _ = jax.scipy.sparse.linalg.cg(
        lambda w: summed(jnp.einsum("fab,fb->fa", matrices, take_or(w, inlet.nodes))),
        summed(jnp.zeros(inlet.nodes.shape).at[:, scheme.face_mean_index].set(areas / areas.sum())),
        tol=TOLERANCE,
        maxiter=MOST_ITERATIONS,
        M=lambda residual: residual / jnp.where(diagonal > 0, diagonal, 1),
    )
    constant = jax.vmap(partial(basis_dofs, scheme=scheme))(faces)[..., 0]
    profile = jnp.where(
        take(inlet.plugs, inlet.openings)[:, None], constant, take_or(profile, inlet.nodes)
    )
    terms = areas[:, None] * jnp.column_stack([faces.normal, jnp.ones_like(areas)])
    totals = take(
        sum_by_label(terms, inlet.openings, len(inlet.plugs)), without_padding(inlet.openings)
    )
    means = totals[:, :3] / totals[:, 3:]
    outward = jnp.where((means**2).sum(axis=1, keepdims=True) > FLAT**2, means, faces.normal)
    flux = areas @ (profile[:, scheme.face_mean_index] * (outward * faces.normal).sum(axis=1))
    dofs, real = -profile[..., None] * outward[:, None] / flux, inlet.openings != NOWHERE
    zeros = jnp.zeros((len(boundary.area), *dofs.shape[1:]))
    return scatter_add(zeros, jnp.where(real, inlet.faces, NOWHERE), dofs)
