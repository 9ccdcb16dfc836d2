"""This module lists the cell terms of a flow, and places their arrays on the partitions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import NOWHERE, replace_padding, take
from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.compilation.tiles import resize_rows
from jaxvem.discrete.sampling import field_moments
from jaxvem.element.terms import (
    CellFlow,
    CellGeometry,
    CellTerm,
    CellTerms,
    Coefficients,
    Continuation,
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
    """The cell terms of a flow, in two lists by the order of their ``cells``."""

    sampled: tuple[CellTerm, ...]  # sharded already, since their coefficients are functions
    replicated: tuple[CellTerm, ...]  # in the mesh's order, with padding


def list_cell_terms(flow: Flow, space: Space, rate: Float[AnyArray, ""] | None) -> TermLists:
    """Return the cell terms, but for a shear-dependent stress. ``rate`` is that of a time step."""
    n_cells, length, sampled, terms = space.mesh.n_cells, space.lengths.cells, [], []

    def uniform(value: AnyArray) -> AnyArray:
        return namespace(value).full(length, value)

    k = space.degree
    for name, kind, degree in ("viscosity", NewtonianStress, k - 1), ("resistance", Resistance, k):
        if (field := getattr(flow, name)) is None or isinstance(field, Fluid):
            continue
        if callable(field):
            sampled.append(kind(field_moments(field, f"The {name}", (), degree, space)))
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
        own = term.discretise(TermContext(space.mesh, flow.density, flow.convective))
        listed.append(own.with_cells(jax.tree.map(lambda a: resize_rows(a, length), own.cells)))
    return TermLists(tuple(sampled), tuple(listed))


def fill_padding(arrays: Any, operator: Operator) -> Any:
    """Give each cell of padding the row of the first cell, in arrays over a partition's cells."""
    real = operator.dof_map.cells != NOWHERE
    return take(arrays, real * jnp.arange(len(real), dtype=np.int32))


def local_terms(lists: TermLists, operator: Operator) -> list[CellTerm]:
    """Return the terms with the rows of this partition's cells."""
    cells = replace_padding(operator.dof_map.cells)
    sampled = [term.with_cells(fill_padding(term.cells, operator)) for term in lists.sampled]
    return sampled + [term.with_cells(take(term.cells, cells)) for term in lists.replicated]


class TermsAtRest(NamedTuple):
    """What the terms say of each cell when the fluid is at rest."""

    coefficients: Coefficients
    anchored: Bool[Array, " cells"]  # whether some term resists rigid motions there
    invalid: dict[str, Bool[Array, " cells"]]  # by the message of the error
    # If a term has a reaction matrix, the force per volume that resists a unit velocity on the
    # cell's scale: (2ν / h² + α) I + R in the true problem. The preconditioner is planned by it.
    damping: Float[Array, "cells 3 3"] | None


def calibrate(
    terms: Sequence[CellTerm], geometry: CellGeometry, weak_drag: Scalar, operator: Operator
) -> tuple[CellTerms, TermsAtRest]:
    """Complete the terms from the cells' tables, and evaluate them for the fluid at rest."""
    scheme, parted = operator.scheme, CellTerms.of(terms)
    continuation = Continuation(float(all(term.is_linear for term in terms)))

    def in_cell(tables: Any, geometry: CellGeometry, cells: tuple) -> tuple[list, TermsAtRest]:
        fields = jnp.zeros((3, scheme.n_basis())), jnp.zeros((3, 3, scheme.n_basis(-1)))
        rest = CellFlow(*fields, geometry, tables, continuation, scheme.degree)
        before = parted._replace(cells=cells).joined()
        after = [term.calibrate(rest, weak_drag) for term in before]
        pairs = zip(before, after, strict=True)
        changed = [None if new is old else new.cells for old, new in pairs]
        return changed, jax.lax.stop_gradient(_at_rest(after, rest))

    def on_tile(tile: Tile, *inputs: Any) -> tuple[None, Any]:
        return None, jax.vmap(in_cell)(tile.tables.enhancement, *inputs)

    changed, at_rest = operator.over_tiles(on_tile, geometry, parted.cells)[1]
    cells = (old if new is None else new for old, new in zip(parted.cells, changed, strict=True))
    at_rest = at_rest._replace(coefficients=fill_padding(at_rest.coefficients, operator))
    return parted._replace(cells=tuple(cells)), at_rest


def _at_rest(terms: Sequence[CellTerm], rest: CellFlow) -> TermsAtRest:
    coefficients = [term.linearise(rest) for term in terms]
    anchored, invalid = jnp.array(False), dict[str, Array]()
    for term, own in zip(terms, coefficients, strict=True):
        if term.anchors and own.drag is not None:
            anchored |= own.drag > 0
        if term.error is not None:
            invalid[term.error] = term.is_invalid(rest) | invalid.get(term.error, False)
    first, damping = total(coefficients, float), None
    true_rest = rest._replace(continuation=Continuation())
    true = total((term.linearise(true_rest) for term in terms), float)
    if true.reaction is not None:
        resistance = 0 if true.resistance is None else true.resistance
        isotropic = 2 * first.viscosity / rest.geometry.size**2 + resistance
        damping = true.reaction + isotropic * np.eye(3)
    return TermsAtRest(first, anchored, invalid, damping)
