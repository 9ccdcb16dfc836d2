"""This module computes the fully developed velocity profile of an inlet of any shape.

The profile w solves -Δw = 1 on the inlet's faces, with w = 0 at the walls. It is discretised with
the faces' own scalar virtual elements. An opening is a connected component of the inlet.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.indexing import (
    NOWHERE,
    pad_rows,
    replace_padding,
    scatter_sum,
    sum_by_label,
    take,
    take_or,
)
from jaxvem.arrays.ragged import Indices, label_components
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.caching import cached_jit
from jaxvem.element.face import Face, basis_dofs, gradient_projection
from jaxvem.element.scheme import Scheme
from jaxvem.space.layout import Layout
from jaxvem.space.size_classes import SHORT_LENGTH

# If an opening's projected area is at least this fraction of its area, all its fluid enters along
# the mean normal. Otherwise, as around a cylinder, the fluid follows each face's normal.
FLAT = 0.7
TOLERANCE, MAX_ITERATIONS = 1e-13, 20_000


class Inlet(NamedTuple):
    """This class holds the numbering of the Poisson problem on one inlet."""

    faces: Int[AnyArray, " faces"]  # indices among the boundary faces, padded with copies
    nodes: Int[AnyArray, "faces nodes"]  # the unknown at each node, or NOWHERE if it has none
    openings: Int[AnyArray, " faces"]  # the opening of each face, or NOWHERE for padding
    plug_flow: Bool[AnyArray, " openings"]  # true where no wall touches, so that w is uniform


def plan_inlet(faces: Indices, walls: Bool[np.ndarray, " faces"], layout: Layout) -> Inlet:
    """Number the unknowns and the openings of an inlet. This runs on the host, in NumPy.

    ``walls`` flags the boundary faces that constrain the tangential velocity.
    """
    length = layout.size_class.length("inlets", len(faces), replicated=True)
    nodes = np.asarray(layout.boundary_map.nodes)
    valid = nodes[faces] != NOWHERE
    on_wall = valid & np.isin(nodes[faces], nodes[np.setdiff1d(np.flatnonzero(walls), faces)])
    numbers = np.unique(nodes[faces], return_inverse=True)[1].reshape(valid.shape)
    # Linking each face's nodes to its first one gives a graph whose components are the openings.
    firsts = np.repeat(numbers[:, 0], valid.sum(axis=1))
    openings = label_components(numbers.size, numbers[valid], firsts)
    openings = np.unique(openings[numbers[:, 0]], return_inverse=True)[1]
    # The number of openings is rounded up to a multiple of ``SHORT_LENGTH``.
    n_padded = SHORT_LENGTH * (openings.max() // SHORT_LENGTH + 1)
    plug_flow = np.bincount(openings, on_wall.any(axis=1), n_padded) == 0
    numbers = np.where(valid & ~on_wall & ~plug_flow[openings, None], numbers, NOWHERE)
    numbers, openings = (pad_rows(a.astype(np.int32), length, NOWHERE) for a in (numbers, openings))
    return Inlet(pad_rows(faces.astype(np.int32), length), numbers, openings, plug_flow)


def _stiffness(face: Face, scheme: Scheme) -> Float[Array, "nodes nodes"]:
    """Return one face's matrix of ∫ Π⁰ₖ₋₁∇w·Π⁰ₖ₋₁∇v, plus the dofi-dofi stabilisation."""
    gradients = gradient_projection(face, scheme.degree).reshape(len(face.projection), -1)
    misfit = jnp.eye(len(gradients)) - basis_dofs(face, scheme) @ face.projection.T
    return face.area * gradients @ gradients.T + misfit.T @ misfit


@cached_jit("scheme")
def unit_inflow(boundary: Face, inlet: Inlet, scheme: Scheme) -> Float[Array, "faces nodes 3"]:
    """Return the DoFs of the profile that carries a unit flux, and zeros on the other faces."""
    faces = take(boundary, inlet.faces)
    areas = jnp.where(inlet.openings == NOWHERE, 0, faces.area)
    matrices = jax.vmap(partial(_stiffness, scheme=scheme))(faces)

    def assemble(by_face: Float[Array, "faces nodes"]) -> Float[Array, " inlet_nodes"]:
        """Sum the faces' nodal values at the inlet's unknowns."""
        return scatter_sum(by_face, inlet.nodes, inlet.nodes.size)

    diagonal = jax.lax.stop_gradient(assemble(jax.vmap(jnp.diag)(matrices)))
    load = jnp.zeros(inlet.nodes.shape).at[:, scheme.face_mean_index].set(areas / areas.sum())
    profile, _ = jax.scipy.sparse.linalg.cg(
        lambda w: assemble(jnp.einsum("fab,fb->fa", matrices, take_or(w, inlet.nodes))),
        assemble(load),
        tol=TOLERANCE,
        maxiter=MAX_ITERATIONS,
        M=lambda residual: residual / jnp.where(diagonal > 0, diagonal, 1),
    )
    constant = jax.vmap(partial(basis_dofs, scheme=scheme))(faces)[..., 0]
    is_plug = take(inlet.plug_flow, inlet.openings)[:, None]
    profile = jnp.where(is_plug, constant, take_or(profile, inlet.nodes))
    # The direction of the flow comes from the area-weighted mean normal of each face's opening.
    terms = areas[:, None] * jnp.column_stack([faces.normal, jnp.ones_like(areas)])
    totals = sum_by_label(terms, inlet.openings, len(inlet.plug_flow))
    totals = take(totals, replace_padding(inlet.openings))
    means = totals[:, :3] / totals[:, 3:]
    outward = jnp.where((means**2).sum(axis=1, keepdims=True) > FLAT**2, means, faces.normal)
    flux = areas @ (profile[:, scheme.face_mean_index] * (outward * faces.normal).sum(axis=1))
    dofs, valid = -profile[..., None] * outward[:, None] / flux, inlet.openings != NOWHERE
    return scatter_sum(dofs, jnp.where(valid, inlet.faces, NOWHERE), len(boundary.area))
