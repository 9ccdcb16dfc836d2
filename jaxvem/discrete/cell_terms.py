"""This module lists the cell terms of a flow, and places their arrays on the partitions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import NOWHERE, replace_padding, take
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import resize_rows
from jaxvem.discrete.sampling import field_moments
from jaxvem.element.terms import (
    CellFlow,
    CellGeometry,
    CellTerm,
    CellTerms,
    Coefficients,
    Continuation,
    FlowScales,
    total,
)
from jaxvem.physics.fields import as_constant
from jaxvem.physics.flows import Flow
from jaxvem.physics.fluids import Fluid
from jaxvem.physics.terms import TermContext
from jaxvem.space.operator import Operator
from jaxvem.space.space import Space
from jaxvem.space.tile import Tile
from jaxvem.terms.convection import Convection
from jaxvem.terms.linear import Inertia, NewtonianStress, Resistance
from jaxvem.tracing.tracers import namespace


class TermLists(NamedTuple):
    """This class holds a flow's cell terms, in two lists by the layout of their ``cells``."""

    # The terms whose coefficients are functions of the point, sampled on each partition's cells.
    sharded: tuple[CellTerm, ...]
    replicated: tuple[CellTerm, ...]  # the others, with rows in the mesh's order and then padding


def list_cell_terms(flow: Flow, space: Space, rate: Float[AnyArray, ""] | None) -> TermLists:
    """Return all of the flow's cell terms except a shear-dependent stress.

    ``build_system`` adds that one, once it has estimated the shear rate. ``rate`` is the BDF
    coefficient of the new velocity in ∂u/∂t, which is 1/Δt for backward Euler. It is None for a
    steady flow, which has no inertia term.
    """
    n_cells, length, sharded, terms = space.mesh.n_cells, space.lengths.cells, [], []

    def uniform(value: AnyArray) -> AnyArray:
        """Repeat one number for every cell, including the padding."""
        return namespace(value).full(length, value)

    # The viscosity multiplies the gradient, of degree k - 1, and the resistance the velocity.
    k = space.degree
    for name, kind, degree in ("viscosity", NewtonianStress, k - 1), ("resistance", Resistance, k):
        if (field := getattr(flow, name)) is None or isinstance(field, Fluid):
            continue
        if callable(field):
            sharded.append(kind(field_moments(field, f"The {name}", (), degree, space)))
        elif (values := as_constant(field, f"The {name}")).shape in ((), (n_cells,)):
            terms.append(kind(resize_rows(values, length) if values.ndim else uniform(values)))
        else:
            raise ValueError(
                f"The {name} must be one number or one for each of the {n_cells} cells, but its "
                f"shape is {values.shape}."
            )
    listed: list[CellTerm] = [*terms, *[Convection(uniform(flow.density))] * flow.convective]
    if rate is not None:
        listed.append(Inertia(uniform(flow.density * rate)))
    for term in flow.terms:
        cell_term = term.discretise(TermContext(space.mesh, flow.density, flow.convective))
        padded = jax.tree.map(lambda array: resize_rows(array, length), cell_term.cells)
        listed.append(cell_term.with_cells(padded))
    return TermLists(tuple(sharded), tuple(listed))


def fill_padding(arrays: Any, operator: Operator) -> Any:
    """Overwrite the padding rows of a partition's per-cell arrays with their first row.

    The padding then holds a real cell's values, and not zeros that a kernel might divide by.
    """
    in_use = operator.dof_map.cells != NOWHERE
    return take(arrays, in_use * jnp.arange(len(in_use), dtype=np.int32))


def local_terms(lists: TermLists, operator: Operator) -> list[CellTerm]:
    """Return the terms, with ``cells`` that hold the rows of this partition's cells."""
    cells = replace_padding(operator.dof_map.cells)
    sharded = [term.with_cells(fill_padding(term.cells, operator)) for term in lists.sharded]
    return sharded + [term.with_cells(take(term.cells, cells)) for term in lists.replicated]


class TermsAtRest(NamedTuple):
    """This class holds the result of evaluating the terms in each cell for the fluid at rest."""

    coefficients: Coefficients
    anchored: Bool[Array, " cells"]  # whether some term resists rigid motions there
    invalid: dict[str, Bool[Array, " cells"]]  # the cells with bad data, keyed by error message
    # If a term has a reaction matrix, the force per volume that resists a unit velocity on the
    # cell's scale: (2ν / h² + α) I + R in the true problem. It guides the preconditioner's plan.
    damping: Float[Array, "cells 3 3"] | None


def prepare_terms(
    terms: Sequence[CellTerm], geometry: CellGeometry, scales: FlowScales, operator: Operator
) -> tuple[CellTerms, TermsAtRest]:
    """Call ``CellTerm.precompute`` in each cell, and evaluate the terms for the fluid at rest.

    The ``scales`` are passed to that method. Unless all the terms are linear, they are evaluated at
    the continuation parameter 0.
    """
    scheme, split = operator.scheme, CellTerms.of(terms)
    continuation = Continuation(float(all(term.is_linear for term in terms)))

    def in_cell(tables: Any, geometry: CellGeometry, cells: tuple) -> tuple[list, TermsAtRest]:
        """Return each term's new ``cells``, or None if unchanged, and the values at rest."""
        fields = jnp.zeros((3, scheme.n_basis())), jnp.zeros((3, 3, scheme.n_basis(-1)))
        rest = CellFlow(*fields, geometry, tables, continuation, scheme.degree)
        before = split._replace(cells=cells).combine()
        after = [term.precompute(rest, scales) for term in before]
        pairs = zip(before, after, strict=True)
        changed = [None if new is old else new.cells for old, new in pairs]
        return changed, jax.lax.stop_gradient(_at_rest(after, rest))

    def on_tile(tile: Tile, *inputs: Any) -> tuple[None, Any]:
        """Apply ``in_cell`` to each cell of a tile. Nothing is summed at the nodes."""
        return None, jax.vmap(in_cell)(tile.tables.enhancement, *inputs)

    changed, at_rest = operator.over_tiles(on_tile, geometry, split.cells)[1]
    cells = (old if new is None else new for old, new in zip(split.cells, changed, strict=True))
    at_rest = at_rest._replace(coefficients=fill_padding(at_rest.coefficients, operator))
    return split._replace(cells=tuple(cells)), at_rest


def _at_rest(terms: Sequence[CellTerm], rest: CellFlow) -> TermsAtRest:
    """Linearise the terms about rest in one cell, and check their data there."""
    coefficients = [term.linearise(rest) for term in terms]
    anchored, invalid = jnp.array(False), dict[str, Array]()
    for term, linearised in zip(terms, coefficients, strict=True):
        if term.anchors and linearised.drag is not None:
            anchored |= linearised.drag > 0
        if term.error is not None:
            invalid[term.error] = term.is_invalid(rest) | invalid.get(term.error, False)
    initial, damping = total(coefficients, float), None
    # The damping is that at the end of the continuation, where its parameter is 1.
    final, final_rest = initial, rest._replace(continuation=Continuation())
    if not all(term.is_linear for term in terms):
        final = total((term.linearise(final_rest) for term in terms), float)
    if final.reaction is not None:
        resistance = 0 if final.resistance is None else final.resistance
        isotropic = 2 * initial.viscosity / rest.geometry.size**2 + resistance
        damping = final.reaction + isotropic * np.eye(3)
    return TermsAtRest(initial, anchored, invalid, damping)
