"""The boundary term of the do-nothing condition.

The weak form has the stress 2ν ε(u), whose natural condition would bend a developed flow at an
outlet. Taking ∫ ν (∇uᵀ n)·v away leaves ν ∂u/∂n - p n, which such a flow satisfies.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays import NOWHERE, AnyArray, take, take_or
from jaxvem.discrete.marks import SplitMarks
from jaxvem.element.face import Face, gradient_projection
from jaxvem.element.projections import Features, fit_dofs, project
from jaxvem.space.operator import Operator, to_rows
from jaxvem.space.subset import Subset


class Outlet(NamedTuple):
    """The tables of one face."""

    gradient: Float[Array, "nodes 3 lower"]  # Π⁰ₖ₋₁ of the tangential gradient of each φ
    tests: Float[Array, "nodes lower"]  # ∫ ν φ m
    normal: Float[Array, "3"]


class Outlets(NamedTuple):
    """Split arrays."""

    faces: Int[AnyArray, " faces"]  # among the boundary's
    slots: Int[AnyArray, "faces nodes"]
    tables: Outlet


def build_outlets(
    boundary: Face,
    numbers: Int[AnyArray, " outlets"],
    viscosity: Float[Array, " outlets"] | Float[Array, "outlets nodes lower"],
    split: SplitMarks,
    degree: int,
) -> Outlets:
    """``viscosity`` is a constant on each outlet, or else ``Outlet.tests`` already."""
    assert split.outlets is not None and split.outlet_slots is not None
    faces, tests = take(boundary, numbers), viscosity
    gradients = jax.vmap(partial(gradient_projection, degree=degree))(faces)
    if viscosity.ndim == 1:
        lower = gradients.shape[3]
        tests = (faces.area * viscosity)[:, None, None] * faces.projection[..., :lower]
    own_numbers, tables = take((numbers, Outlet(gradients, tests, faces.normal)), split.outlets)
    return Outlets(own_numbers, split.outlet_slots, tables)


def _load(outlet: Outlet, values: Float[Array, "nodes 3"]) -> Float[Array, "nodes 3"]:
    """∫ ν (∇uᵀ n)·φ. Where div u = 0, ∇uᵀ n is ∇ₜ(u·n) - n divₜ u, which the face can compute."""
    gradient = jnp.einsum("ni,nja->ija", values, outlet.gradient)
    shear = jnp.tensordot(outlet.normal, gradient, 1) - outlet.normal[:, None] * jnp.trace(gradient)
    return outlet.tests @ shear.T


def outlet_loads(
    outlets: Outlets, operator: Operator, features: Features
) -> Float[Array, "faces nodes 3"]:
    """Of each cell's polynomial fit to the velocity.

    With the velocity's own DoFs, this term would outweigh the stabilisation of a cell with many
    nodes and make the equations indefinite.
    """
    tables, dof_map = operator.tables, operator.dof_map
    fit = operator.each_cell(project, tables.cell, None, features._replace(high=None)).fit
    rows, places = jnp.divmod(outlets.slots, operator.width)
    low, weights = (
        table.at[rows, places].get(mode="fill", fill_value=0)
        for table in (tables.low, tables.weights)
    )
    dofs_of_fit = fit_dofs(low, weights, operator.scheme)[..., None, :]
    values = (take_or(to_rows(dof_map, fit), rows) * dofs_of_fit).sum(axis=-1)
    return jax.vmap(_load)(outlets.tables, values)


def subset_outlets(outlets: Outlets, subset: Subset, width: int) -> Outlets:
    rows = take_or(subset.row_places, outlets.slots // width, NOWHERE)
    slots = jnp.where(rows == NOWHERE, NOWHERE, rows * width + outlets.slots % width)
    return outlets._replace(slots=slots)
