"""This module evaluates the discrete flow equations on one partition of the mesh.

A vector of unknowns holds the nodes, the interior moments and the pressures, in that order. It
holds only the free part of the velocity, and trivial equations keep the rest of it at zero.

A ``stage`` is a pair: the continuation parameter, and a weight that is 0 for Picard's
linearisation and 1 for Newton's. ``TRUE_PROBLEM`` is (1, 1).

A connected component of the mesh is *closed* if it has no open boundary, such as an outlet. Its
pressure is then determined only up to a constant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import NOWHERE, replace_padding, sum_by_label, take, take_or
from jaxvem.arrays.linalg import matvec_3x3, safe_divisor
from jaxvem.arrays.types import Map, Scalar, Vector
from jaxvem.compilation.tiles import Gather, Scatter, Tiles
from jaxvem.discrete.face_terms import FaceTerm
from jaxvem.discrete.scales import cell_scales
from jaxvem.discrete.system import BoundaryData, Formulation, System
from jaxvem.element.forms import CellData, CellState, cell_residual
from jaxvem.element.projections import Features, project
from jaxvem.element.scheme import Scheme
from jaxvem.element.terms import CellTerms, Coefficients, Continuation, total
from jaxvem.solvers.jacobian import TRUE_PROBLEM, Stage
from jaxvem.space.operator import Nodes, Operator
from jaxvem.space.partitions import Partitions
from jaxvem.space.probing import CellValues
from jaxvem.space.subset import Subset, subset_dof_map, subset_slots, subset_tables
from jaxvem.space.tile import Slots, Tile
from jaxvem.terms.linear import Inertia, Resistance

Probe = Callable[[CellState], Any]  # a function that computes an extra result in each cell


class CellResults(NamedTuple):
    """This class holds the results of the cell terms, apart from the residual at the nodes."""

    moments: Float[Array, "cells moments"]  # the residual at all the interior moments
    continuity: Float[Array, "cells pressures"]
    features: Features | None  # only if a face term needs them
    probed: Any  # the results of the ``Probe``, if there is one


@dataclass(frozen=True)
class Equations:
    """This class evaluates a flow's residual. It implements ``problems.protocol.Equations``."""

    system: System
    formulation: Formulation
    boundary: BoundaryData | None = None  # needed for outputs, but not for the residual

    @property
    def scheme(self) -> Scheme:
        return self.formulation.scheme

    @property
    def partitions(self) -> Partitions:
        return self.formulation.partitions

    @property
    def operator(self) -> Operator:
        """Return the operator of this partition, built from its tables and its DoF map."""
        return Operator(self.system.tables, self.system.dof_map, self.scheme, self.partitions)

    @property
    def cell_mask(self) -> Bool[Array, "cells 1"]:
        """Flag the cells that are not padding."""
        return (self.system.dof_map.cells != NOWHERE)[:, None]

    @property
    def is_linear(self) -> bool:
        """Return whether every cell term is linear in the velocity."""
        return all(term.is_linear for term in self.system.cell_terms.shared)

    @property
    def coefficients_vary(self) -> bool:
        """Return whether any coefficient except the mass flux changes between Newton steps."""
        return any(term.coefficients_vary for term in self.system.cell_terms.shared)

    def with_system(self, **changes: Any) -> "Equations":
        """Return a copy in which these fields of the ``System`` are replaced."""
        return replace(self, system=self.system._replace(**changes))

    # These methods convert between vectors and fields.

    def free_nodes(self, nodes: Nodes) -> Nodes:
        """Set the components that the boundary conditions constrain to zero."""
        nodes = jnp.where(self.system.free[:, None], nodes, 0)
        if (projectors := self.system.symmetry) is None:
            return nodes
        return nodes - matvec_3x3(projectors.astype(nodes.dtype), nodes)

    def free_part(self, x: Vector) -> Vector:
        """Remove the normal velocity that rounding leaves on a slanted slip wall."""
        if self.system.symmetry is None:
            return x
        nodes, interior, pressure = self.operator.split(x)
        return self.operator.join(self.free_nodes(nodes), interior, pressure)

    def solve_trivial(self, rhs: Vector) -> Vector:
        """Solve the diagonal equations of the components that ``free_part`` removes."""
        return (rhs - self.free_part(rhs)) / self.typical_scale

    def packing_maps(self) -> tuple[Map, Map, Tiles | None]:
        """Return the maps that move a vector's padding to its end and back, and its tiles.

        They let a Krylov method skip the padding.
        """
        return self.operator.packing_maps()

    def constrain(self, x: Vector) -> Vector:
        """Return the unknowns without the Lagrange multipliers of the global terms."""
        for term in self.system.global_terms:
            x = term.constrain(x, self.operator)
        return x

    def fields(self, x: Vector) -> tuple[Nodes, Array, Array]:
        """Return the nodes with their boundary values, the interior moments and the pressures."""
        nodes, interior, pressure = self.operator.split(self.constrain(x))
        nodes = self.free_nodes(nodes) + self.system.lift
        return nodes, interior * self.cell_mask, pressure * self.cell_mask

    def cell_fields(self, x: Vector) -> tuple[Nodes, Array, Array]:
        """Return the ``fields`` as the cells see them, with the flow through slip facets."""
        (nodes, interior, pressure), slivers = self.fields(x), self.system.slivers
        return nodes if slivers is None else slivers.apply(nodes, self.operator), interior, pressure

    def _on_unknowns(self, forces: Nodes) -> Nodes:
        """Turn the forces on the nodes of ``cell_fields`` into those on the nodes of ``fields``."""
        slivers = self.system.slivers
        return forces if slivers is None else slivers.transpose(forces, self.operator)

    def with_lift(self, x: Vector) -> Vector:
        """Add the lift, which holds the prescribed boundary velocities, to the unknowns."""
        nodes, *rest = self.operator.split(x)
        return self.operator.join(nodes + self.system.lift, *rest)

    def without_lift(self, state: Vector) -> Vector:
        """Subtract the lift from a state, and set its constrained components to zero."""
        nodes, *rest = self.operator.split(state)
        return self.operator.join(self.free_nodes(nodes - self.system.lift), *rest)

    def differential_part(self, x: Vector) -> Vector:
        """Set the pressures to zero, since they have no time derivative."""
        nodes, interior, pressure = self.operator.split(x)
        return self.operator.join(nodes, interior, jnp.zeros_like(pressure))

    # These methods derive other equations, for the preconditioner.

    def without_global_terms(self) -> "Equations":
        """Return the equations with each global term dropped, or replaced by a uniform drag.

        The preconditioner is built on these, since it treats only terms that couple nearby cells.
        """
        (cells, shared), coefficients = self.system.cell_terms, self.system.coefficients
        for term in self.system.global_terms:
            if (resistance := term.local_resistance()) is not None:
                values = jnp.full_like(self.volumes, resistance)
                cells, shared = (*cells, values), (*shared, Resistance())
                coefficients = total([coefficients, Coefficients(resistance=values)], float)
        terms = CellTerms(cells, shared)
        return self.with_system(cell_terms=terms, global_terms=(), coefficients=coefficients)

    def of_subset(self, subset: Subset) -> "Equations":
        """Return the equations of some cells alone, as far as ``cell_jacobian`` needs them."""
        system, cells = self.system, replace_padding(subset.cells)

        def renumber(term: FaceTerm) -> FaceTerm:
            """Index the term's slots and cells within the subset."""
            slots = subset_slots(term.indices.slots, subset, system.dof_map.slot_nodes.shape[1])
            local = take_or(subset.cell_indices, term.indices.cells, NOWHERE)
            return term._replace(indices=term.indices._replace(slots=slots, cells=local))

        return self.with_system(
            tables=subset_tables(system.tables, subset),
            dof_map=subset_dof_map(system.dof_map, subset),
            geometry=take(system.geometry, cells),
            cell_terms=system.cell_terms._replace(cells=take(system.cell_terms.cells, cells)),
            lifted_features=take(system.lifted_features, cells),
            face_terms=tuple(map(renumber, system.face_terms)),
        )

    def linearise(self, x: Vector, stage: Stage) -> Coefficients:
        """Return the coefficients of the Oseen problem that approximates the Jacobian at ``x``."""
        at_rest, (nodes, interior, _) = self.system.coefficients, self.fields(x)
        if self.is_linear:
            return at_rest

        def probe(cell: CellState) -> Coefficients:
            """Sum the terms' linearisations in one cell, keeping only what can change."""
            found = total((term.linearise(cell.flow) for term in cell.terms), float)
            return found if self.coefficients_vary else Coefficients(mass_flux=found.mass_flux)

        def kernel(tile: Tile, slots: Slots, interior: Array, inputs: Any) -> tuple[None, Any]:
            """Evaluate ``probe`` in each cell of a tile."""
            # A drag's size follows the speed throughout the cell. Its mean velocity would not do,
            # since that is nearly zero in a cell where the flow turns back.
            cells = self._cells_of(tile, slots, interior, inputs, high=self.coefficients_vary)
            return None, self._probe(probe, stage, *cells)

        inputs = self.operator.at_slots(nodes), interior, self._cell_inputs
        columns = None if self.coefficients_vary else self.system.tables.low.shape[2]
        _, found = self.operator.over_tiles(kernel, *inputs, columns=columns)
        if not self.coefficients_vary:
            return at_rest._replace(mass_flux=found.mass_flux)
        # Padding keeps its viscosity at rest, since the preconditioner divides by it.
        viscosity = jnp.where(self.cell_mask[:, 0], found.viscosity, at_rest.viscosity)
        return found._replace(viscosity=viscosity)

    # These methods evaluate the terms.

    @property
    def _cell_inputs(self) -> tuple:
        """Return each cell's geometry, its terms' ``cells`` and the features of its lift."""
        return self.system.geometry, self.system.cell_terms.cells, self.system.lifted_features

    def _continuation(self, stage: Stage) -> Continuation:
        """Return the stage that the terms see. Linear equations need no continuation."""
        return Continuation(*(TRUE_PROBLEM if self.is_linear else stage))

    def _state(self, stage: Stage, data: CellData, features: Features) -> CellState:
        """Project one cell's features, and return its flow and terms at this stage."""
        u, terms = project(*data[:2], features, self.scheme), self.system.cell_terms.shared
        return data.state(u, terms, self._continuation(stage), self.scheme.degree)

    def _probe(self, probe: Probe, stage: Stage, *cells: Any) -> Any:
        """Evaluate ``probe`` on the state of each cell, given the cells' data and features."""
        return jax.vmap(lambda *cell: probe(self._state(stage, *cell)))(*cells)

    def _cells_of(
        self, tile: Tile, slots: Slots, interior: Array, inputs: tuple, high: bool
    ) -> tuple[CellData, Features]:
        """Return the data and the features of a tile's cells, given its ``_cell_inputs``.

        ``high`` says whether to include the features that only Π⁰ₖu needs.
        """
        (geometry, terms, lifted), features = inputs, tile.features(slots, interior, high)
        if lifted is not None:
            lifted = lifted if high else lifted._replace(high=None)
            features = jax.tree.map(jnp.add, features, lifted)
        return CellData(tile.tables.cell, tile.tables.enhancement, geometry, terms), features

    def _on_tile(
        self, stage: Stage, probe: Probe | None, tile: Tile, slots: Slots, inner: tuple, data: tuple
    ) -> tuple[Slots, CellResults]:
        """Evaluate the cell terms on a tile.

        ``inner`` holds its interior moments and pressures, and ``data`` its ``_cell_inputs``.
        """
        cells = self._cells_of(tile, slots, inner[0], data, high=True)
        shared = {"terms": self.system.cell_terms.shared, "continuation": self._continuation(stage)}
        forces, scale, continuity = tile.map_cells(cell_residual, *cells, inner[1], **shared)
        features = cells[1] if self.system.face_terms else None
        probed = probe and self._probe(probe, stage, *cells)
        results = CellResults(forces.interior, continuity, features, probed)
        return tile.expand(forces, scale, slots), results

    def _cell_residuals(
        self, fields: tuple[Nodes, Array, Array], stage: Stage, probe: Probe | None = None
    ) -> tuple[Nodes, CellResults]:
        """Sum the cell terms over all tiles, for the result of ``fields``."""
        inputs = self.operator.at_slots(fields[0]), fields[1:], self._cell_inputs
        return self.operator.over_tiles(partial(self._on_tile, stage, probe), *inputs)

    def face_loads(
        self, term: FaceTerm, velocity: Gather, features: Any, stage: Stage, into: Scatter
    ) -> Array:
        """Sum the loads of one face term, given the features of all cells."""
        tables = self.system.tables
        data = CellData(tables.cell, tables.enhancement, *self._cell_inputs[:2])
        return term.loads(velocity, into, (data, features), lambda cell: self._state(stage, *cell))

    def cell_jacobian(self, at: CellValues, stage: Stage) -> Callable[[CellValues], CellValues]:
        """Return the derivative of each cell's own residual, for the equations ``of_subset``.

        The rows of the divergence moments are dropped if the scheme has no such unknowns.
        """
        tile, n_interior = self.operator.as_tile, self.scheme.n_interior

        def residual(values: CellValues) -> CellValues:
            """Return each cell's residual, with its face terms, without summing over cells."""
            inner = tuple(jnp.split(values.inner, [n_interior], axis=1))
            flat = values.slots.reshape(-1, 3)
            slots, cells = self._on_tile(stage, None, tile, values.slots, inner, self._cell_inputs)
            for term in self.system.face_terms:
                velocity = Gather(flat, term.indices.slots)
                into = Scatter(len(flat), term.indices.slots)
                loads = self.face_loads(term, velocity, cells.features, stage, into)
                slots -= loads.reshape(slots.shape)
            return CellValues(slots, jnp.hstack([cells.moments[:, :n_interior], cells.continuity]))

        return jax.linearize(residual, at)[1]

    def unconstrained_residual(
        self,
        x: Vector,
        stage: Stage = TRUE_PROBLEM,
        probe: Probe | None = None,
        as_reactions: bool = False,
    ) -> tuple[Nodes, CellResults]:
        """Return the sum of all terms less the loads. At a constrained node, it is the reaction.

        ``as_reactions`` leaves the terms as the forces on the cells' own velocity, whose sum over a
        curved slip wall is the force on it.
        """
        system, operator, fields = self.system, self.operator, self.cell_fields(x)
        momentum, cells = self._cell_residuals(fields, stage, probe)
        for term in system.face_terms:
            velocity = Gather(operator.with_ghosts(fields[0]), term.indices.nodes)
            into = Scatter(operator.n_local_nodes, term.indices.nodes)
            loads = self.face_loads(term, velocity, cells.features, stage, into)
            momentum -= operator.to_owners(loads)
        momentum = (momentum if as_reactions else self._on_unknowns(momentum)) - system.load
        moments = cells.moments - system.interior_load
        for global_term in system.global_terms:
            momentum, moments = global_term.add_residual(momentum, moments, x, operator)
        return momentum, cells._replace(moments=moments)

    @jax.named_scope("[operator]")
    def residual(self, x: Vector, stage: Stage = TRUE_PROBLEM) -> Vector:
        """Return the momentum residual at the nodes and interior moments, then continuity's."""
        nodes, interior, pressure = self.operator.split(x)
        momentum, (moments, continuity, *_) = self.unconstrained_residual(x, stage)
        # In a closed component the continuity equations sum to zero, so they can also say that the
        # mean pressure is zero.
        mean = self.component_means(pressure[:, 0] * self.volumes)
        level = self.volumes * mean / self.system.scales.component_viscosity
        continuity -= level[:, None] * (np.arange(continuity.shape[1]) == 0)
        diagonal = self.typical_scale  # gives the trivial equations the size of the others
        return self.operator.join(
            self.free_nodes(momentum) + diagonal * (nodes - self.free_nodes(nodes)),
            jnp.where(self.cell_mask, moments[:, : interior.shape[1]], diagonal * interior),
            jnp.where(self.cell_mask, continuity, pressure),
        )

    @jax.named_scope("[momentum]")
    def mass(self, x: Vector) -> tuple[tuple[Nodes, Array], dict[str, Scalar]]:
        """Return the velocity times the mass matrix, and the global terms' state variables.

        The latter are such as a Windkessel's pressure. A time step differentiates both in time.
        """
        terms = CellTerms.of([Inertia(jnp.ones_like(self.volumes))])
        inertia = self.with_system(cell_terms=terms, face_terms=())
        nodes, (seen, interior, p) = self.fields(x)[0], self.cell_fields(x)
        momentum, cells = inertia._cell_residuals((seen, interior, 0 * p), TRUE_PROBLEM)
        momentum = self._on_unknowns(momentum)
        stored = (term.state_variables(nodes, self.operator) for term in self.system.global_terms)
        return (momentum, cells.moments), {name: one[name] for one in stored for name in one}

    # These methods give the scales of the equations.

    @property
    def volumes(self) -> Float[Array, " cells"]:
        """Return the volume of each cell, which is the cube of its size."""
        return self.system.tables.size**3

    def component_means(self, integrals: Float[Array, " cells"]) -> Float[Array, " cells"]:
        """Return the mean over each cell's connected component if that is closed, or else zero.

        ``integrals`` holds the quantity's integral over each cell, and not its mean.
        """
        labels, count = self.system.components, self.formulation.n_components
        totals = self.partitions.sum(sum_by_label(integrals, labels, count))
        return take_or(totals, labels) * self.system.scales.inverse_volumes

    def remove_net_source(self, rhs: Vector, n_pressure: int) -> tuple[Vector, Map]:
        """Remove from a right-hand side the net source of each closed component.

        No flow can balance that source. In ``residual`` it is balanced by the mean pressure
        instead, so a function is also returned that sets a solution's mean pressure accordingly.
        ``n_pressure`` is the number of pressure coefficients per cell. The first is the mean.
        """
        first = len(rhs) - n_pressure * len(self.volumes)
        net = self.component_means(rhs[first::n_pressure])

        def add_to_means(vector: Vector, levels: Float[Array, " cells"]) -> Vector:
            """Add one value to the first pressure entry of each cell."""
            return vector + jax.lax.pad(levels, 0.0, [(first, n_pressure - 1, n_pressure - 1)])

        def set_mean_pressure(x: Vector) -> Vector:
            """Set each closed component's mean pressure to -ν times its removed source density."""
            mean = self.component_means(x[first::n_pressure] * self.volumes)
            return add_to_means(x, -mean - net * self.system.scales.component_viscosity)

        return add_to_means(rhs, -net * self.volumes), set_mean_pressure

    @property
    def scales(self) -> Float[Array, " cells"]:
        """Return the scale of each cell's stiffness, which is the factor of its stabilisation."""
        return cell_scales(self.system.coefficients, self.system.geometry.size)

    @property
    def typical_scale(self) -> Scalar:
        """Return a typical cell stiffness, which is the diagonal of the trivial equations."""
        return self.system.scales.typical[0]

    def weights(self) -> Vector:
        """Return row weights that make the residual's norm an energy norm, whatever the units.

        Each is 1 / √d. For a velocity DoF, d estimates the diagonal entry of the matrix without
        convection, and for a pressure it estimates that of the Schur complement.
        """
        scheme, scales, size = self.scheme, self.scales, self.system.geometry.size
        nodes = jnp.where((nodes := self.system.scales.nodes) > 0, nodes, self.typical_scale)
        diagonal = safe_divisor(self.system.tables.interior_diagonal[:, : scheme.n_interior])
        # The divergence scales as h², so the pressure's Schur complement scales as h⁴ / scale.
        pressure = jnp.repeat((size**4 / scales)[:, None], scheme.n_pressure, axis=1)
        energies = self.operator.join(jnp.repeat(nodes, 3), scales[:, None] * diagonal, pressure)
        return energies**-0.5

    def rescale(self, weighted: Vector, weights: Vector, power: int) -> Vector:
        """Apply each global term's part of the norm, or with ``power`` -1 its inverse."""
        for term in self.system.global_terms:
            weighted = term.rescale(weighted, weights, self.operator, power)
        return weighted
