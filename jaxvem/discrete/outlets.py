"""The boundary term of the do-nothing condition.

The weak form has the stress 2ν ε(u), whose natural condition would bend a developed flow at an
outlet. Taking ∫ ν (∇uᵀ n)·v away leaves ν ∂u/∂n - p n, which such a flow satisfies.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays import AnyArray, take, take_or
from jaxvem.discrete.marks import FaceSlots
from jaxvem.element.cell import Enhancement
from jaxvem.element.face import Face, gradient_projection
from jaxvem.element.forms import Convection, Material
from jaxvem.element.projections import Features, fit_dofs, project
from jaxvem.element.rheology import Rheology
from jaxvem.space.operator import Operator, to_rows
from jaxvem.space.probing import row_owners


class Outlet(NamedTuple):
    """The tables of one face."""

    gradient: Float[Array, "nodes 3 lower"]  # Π⁰ₖ₋₁ of the tangential gradient of each φ
    tests: Float[Array, "nodes lower"]  # ∫ ν φ m, without ν if that depends on the flow
    normal: Float[Array, "3"]
    offset: Float[Array, "3"]  # of its middle from its cell's
    square: Bool[Array, ""]  # its opening is square to a curved slip wall


class Outlets(NamedTuple):
    """Split arrays."""

    faces: Int[AnyArray, " faces"]  # among the boundary's
    slots: Int[AnyArray, "faces nodes"]
    tables: Outlet


def build_outlets(
    boundary: Face,
    centres: Float[Array, "boundary_faces 3"],
    viscosity: Float[Array, " boundary_faces"] | Float[Array, "boundary_faces nodes lower"],
    square: Bool[AnyArray, " boundary_faces"],
    own: FaceSlots,
    degree: int,
) -> Outlets:
    """``viscosity`` is a constant on each face, or else ``Outlet.tests`` already.

    ``centres`` are those of the faces' cells.
    """
    faces, centres, tests, by_parts = take(
        (boundary, centres, viscosity, jnp.asarray(square)), own.faces
    )
    gradients = jax.vmap(partial(gradient_projection, degree=degree))(faces)
    if viscosity.ndim == 1:
        tests = (faces.area * tests)[:, None, None] * faces.projection[..., : gradients.shape[3]]
    offsets = faces.basis.centre - centres
    return Outlets(*own, Outlet(gradients, tests, faces.normal, offsets, by_parts))


def _load(outlet: Outlet, values: Float[Array, "nodes 3"]) -> Float[Array, "nodes 3"]:
    """∫ ν (∇uᵀ n)·φ. Where div u = 0, ∇uᵀ n is ∇ₜ(u·n) - n divₜ u, which the face can compute.

    Where only the facets of a slip wall let u cross the opening's rim, the second part is
    integrated by parts, without the rim's term.
    """
    gradient = jnp.einsum("ni,nja->ija", values, outlet.gradient)
    spreading = jnp.where(
        outlet.square,
        -jnp.einsum("nja,aj->n", outlet.gradient, outlet.tests.T @ values),
        outlet.tests @ jnp.trace(gradient),
    )
    shear = outlet.tests @ jnp.tensordot(outlet.normal, gradient, 1).T
    return shear - spreading[:, None] * outlet.normal


def outlet_loads(
    outlets: Outlets,
    operator: Operator,
    features: Features,
    thinning: tuple[Material, Rheology, Convection] | None,
) -> Float[Array, "faces nodes 3"]:
    """Of each cell's polynomial fit to the velocity.

    With the velocity's own DoFs, this term would outweigh the stabilisation of a cell with many
    nodes and make the equations indefinite.
    """
    tables, dof_map = operator.tables, operator.dof_map
    u = operator.each_cell(project, tables.cell, None, features._replace(high=None))
    rows, places = jnp.divmod(outlets.slots, operator.width)
    low, weights = (
        table.at[rows, places].get(mode="fill", fill_value=0)
        for table in (tables.low, tables.weights)
    )
    dofs_of_fit = fit_dofs(low, weights, operator.scheme)[..., None, :]
    values = (take_or(to_rows(dof_map, u.fit), rows) * dofs_of_fit).sum(axis=-1)
    loads = jax.vmap(_load)(outlets.tables, values)
    if thinning is None:
        return loads
    material, rheology, convection = thinning

    def viscosity(own: Material, enhancement: Enhancement, gradient: Array, offset: Array) -> Array:
        strain = (gradient + gradient.swapaxes(0, 1)) / own.size
        return own.thinning(rheology, convection).at(
            enhancement, strain, offset, operator.scheme.degree
        )

    cells = take(
        (material, tables.enhancement, u.gradient),
        take(jnp.asarray(row_owners(dof_map)), rows[:, 0]),
    )
    return loads * jax.vmap(viscosity)(*cells, outlets.tables.offset)[:, None, None]
