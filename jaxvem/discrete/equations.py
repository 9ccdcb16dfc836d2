"""The discrete equations on one part of the mesh.

A vector of unknowns is the nodes, the interior moments and the pressures. It holds only the free
part of the velocity; the rest of it is kept at zero by trivial equations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import NOWHERE, sum_by_label, take, take_or, without_padding
from jaxvem.arrays.linalg import nonzero, times_3x3
from jaxvem.arrays.types import Map, Scalar, Vector
from jaxvem.compilation.tiles import At, Into
from jaxvem.discrete.boundary_terms import BoundaryTerms
from jaxvem.discrete.face_terms import CellState, FaceTerm, Physics
from jaxvem.discrete.scales import cell_scales
from jaxvem.discrete.system import Formulation, System
from jaxvem.element.forms import (
    FULL_CONVECTION,
    Convection,
    Material,
    cell_residual,
    viscous_stress,
)
from jaxvem.element.projections import Features, project
from jaxvem.element.rheology import Rheology
from jaxvem.element.scheme import Scheme
from jaxvem.space.operator import Nodes, Operator
from jaxvem.space.parts import Parts
from jaxvem.space.probing import CellValues
from jaxvem.space.subset import Subset, subset_dof_map, subset_slots, subset_tables
from jaxvem.space.tile import Slots, Tile

# Over 2ν / L². The softest periodic flow that is not uniform has about 20.
DRIFT_RESISTANCE = 0.5

# A further result for a tile's cells, from their material and their features.
Extra = Callable[[Tile, Material, Features], Any]


class _CellInputs(NamedTuple):
    interior: Float[Array, "cells m"]
    pressure: Float[Array, "cells pressures"]
    material: Material
    lifted: Features | None


class CellResults(NamedTuple):
    """What the cells' own terms give, apart from the residual at the nodes."""

    moments: Float[Array, "cells moments"]  # the residual at all the interior moments
    continuity: Float[Array, "cells pressures"]
    features: Features | None  # only if a face term needs them
    extra: Any


@dataclass(frozen=True)
class Equations:
    """Those of a Newtonian Stokes flow ignore the argument ``convection``."""

    system: System
    formulation: Formulation
    n_pieces: int

    @property
    def scheme(self) -> Scheme:
        return self.formulation.scheme

    @property
    def parts(self) -> Parts:
        return self.formulation.parts

    @property
    def operator(self) -> Operator:
        return Operator(self.system.tables, self.system.dof_map, self.scheme, self.parts)

    @property
    def real(self) -> Bool[Array, "cells 1"]:
        """False for the spare cells that pad a part."""
        return (self.system.dof_map.cells != NOWHERE)[:, None]

    def free_nodes(self, nodes: Nodes) -> Nodes:
        """Without the components that the boundary conditions hold."""
        nodes = jnp.where(self.system.free[:, None], nodes, 0)
        if (held := self.system.terms.symmetry) is None:
            return nodes
        return nodes - times_3x3(held.astype(nodes.dtype), nodes)

    def along_symmetry_walls(self, x: Vector) -> Vector:
        if self.system.terms.symmetry is None:
            return x
        nodes, interior, pressure = self.operator.split(x)
        return self.operator.join(self.free_nodes(nodes), interior, pressure)

    def fields(self, x: Vector) -> tuple[Nodes, Array, Array]:
        """The nodes, with their boundary values, the interior moments and the pressures."""
        nodes, interior, pressure = self.operator.split(self.without_drift(x))
        return self.free_nodes(nodes) + self.system.lift, interior * self.real, pressure * self.real

    def without_drift(self, x: Vector) -> Vector:
        if self.system.drift is None:
            return x
        nodes, interior, pressure = self.operator.split(x)
        return self.operator.join(*self.system.drift.removed(nodes, interior, self.parts), pressure)

    def with_lift(self, x: Vector) -> Vector:
        """Add the given velocities, which the unknowns leave out."""
        nodes, *rest = self.operator.split(x)
        return self.operator.join(nodes + self.system.lift, *rest)

    def without_lift(self, flow: Vector) -> Vector:
        """Return the unknowns of a flow: the inverse of ``with_lift``."""
        nodes, *rest = self.operator.split(flow)
        return self.operator.join(self.free_nodes(nodes - self.system.lift), *rest)

    def _drift_resistance(self) -> tuple[Scalar, Scalar]:
        """A resistance that is weak beside the viscosity on the mesh's scale, and the volume."""
        volume = self.parts.sum(self.volumes.sum())
        viscosity = self.parts.sum((self.volumes * self.scales / self.system.material.size).sum())
        return jax.lax.stop_gradient((DRIFT_RESISTANCE * viscosity / volume ** (5 / 3), volume))

    def local(self) -> "Equations":
        """Without the terms that couple distant cells, which no sparse factorisation can take."""
        system, material = self.system._replace(drift=None, resistances=None), self.system.material
        if self.system.drift is not None:
            resistance = jnp.full_like(material.size, self._drift_resistance()[0])
            system = system._replace(material=material._replace(resistance=resistance))
        return replace(self, system=system)

    @property
    def is_local(self) -> bool:
        return self.system.drift is None and self.system.resistances is None

    @property
    def is_linear(self) -> bool:
        return not self.formulation.convective and self.system.rheology is None

    @property
    def rheology(self) -> Rheology | None:
        return jax.tree.map(lambda copies: copies[0], self.system.rheology)

    def stresses(
        self, tile: Tile, material: Material, features: Features, convection: Convection
    ) -> tuple[Array, Material]:
        """Return ``viscous_stress`` in each cell of a tile."""
        u = tile.each_cell(project, tile.tables.cell, None, features._replace(high=None))
        cells = tile.tables.enhancement, material, u.gradient
        return tile.each_cell(viscous_stress, *cells, convection=convection, rheology=self.rheology)

    def _of_features(self, x: Vector, extra: Extra) -> Any:
        """Apply a function to the low features of the flow."""
        (nodes, interior, _), system = self.fields(x), self.system

        def kernel(
            tile: Tile, slots: Slots, interior: Array, material: Material, lifted: Any
        ) -> Any:
            features = _with_lifted(tile.features(slots, interior, high=False), lifted)
            return None, extra(tile, material, features)

        inputs = self.operator.at_slots(nodes), interior, system.material, system.lifted_features
        return self.operator.over_tiles(kernel, *inputs, columns=system.tables.low.shape[2])[1]

    def newtonian_at(self, x: Vector, convection: Convection) -> "Equations":
        """Return the equations with each cell's viscosity fixed at what this flow gives it."""
        stresses = partial(self.stresses, convection=convection)
        found = self._of_features(x, lambda *of: stresses(*of)[1].viscosity)
        material = self.system.material
        material = material._replace(
            viscosity=jnp.where(self.real[:, 0], found, material.viscosity)
        )
        return replace(self, system=self.system._replace(material=material, rheology=None))

    def mean_winds(self, x: Vector, convection: Convection) -> Float[Array, "cells 3"]:
        """Return the velocity that convects in each cell."""

        def means(tile: Tile, _: Material, features: Features) -> Float[Array, "cells 3"]:
            return tile.each_cell(project, tile.tables.cell, None, features).low[..., 0]

        return convection.reynolds_share * self._of_features(x, means)

    @jax.named_scope("[momentum]")
    def momentum(self, x: Vector) -> tuple[Nodes, Float[Array, "cells moments"]]:
        """The velocity times the mass matrix: that of a unit inertia, with its stabilisation."""
        size = self.system.material.size
        material = Material(size, 0 * size, None, density=size, inertia=jnp.ones_like(size))
        system = self.system._replace(material=material, rheology=None, terms=BoundaryTerms())
        mass = replace(self, system=system, formulation=self.formulation._replace(convective=False))
        nodes, interior, pressure = self.fields(x)
        at_nodes, cells = mass._of_cells(nodes, interior, 0 * pressure, FULL_CONVECTION, None)
        return at_nodes, cells.moments

    def _on_tile(
        self,
        tile: Tile,
        slots: Slots,
        cells: _CellInputs,
        convection: Convection,
        extra: Extra | None,
    ) -> tuple[Slots, CellResults]:
        features = _with_lifted(tile.features(slots, cells.interior, high=True), cells.lifted)
        forces, scale, continuity = tile.each_cell(
            cell_residual,
            tile.tables.cell,
            tile.tables.enhancement,
            cells.material,
            features,
            cells.pressure,
            convection=convection,
            convective=self.formulation.convective,
            rheology=self.rheology,
        )
        return tile.expand(forces, scale, slots), CellResults(
            forces.interior,
            continuity,
            features if self.system.terms.on_faces else None,
            extra and extra(tile, cells.material, features),
        )

    def _of_cells(
        self,
        nodes: Nodes,
        interior: Array,
        pressure: Array,
        convection: Convection,
        extra: Extra | None,
    ) -> tuple[Nodes, CellResults]:
        return self.operator.over_tiles(
            lambda tile, slots, cells: self._on_tile(tile, slots, cells, convection, extra),
            self.operator.at_slots(nodes),
            _CellInputs(interior, pressure, self.system.material, self.system.lifted_features),
        )

    def face_loads(
        self, term: FaceTerm, velocity: At, features: Any, convection: Convection, into: Into
    ) -> Array:
        """Sum the loads of one term on the boundary's faces."""
        tables = self.system.tables
        cells = CellState(tables.cell, tables.enhancement, self.system.material, features)
        return term.loads(velocity, cells, Physics(convection, self.rheology, self.scheme), into)

    def cell_jacobian(
        self, at: CellValues, convection: Convection
    ) -> Callable[[CellValues], CellValues]:
        """Return the derivative of each cell's own residual, for the equations ``of_subset``.

        The rows of the divergence moments are dropped if the scheme has no such unknowns.
        """
        system, n_interior = self.system, self.scheme.n_interior

        def residual(values: CellValues) -> CellValues:
            interior, pressure = jnp.split(values.own, [n_interior], axis=1)
            own = _CellInputs(interior, pressure, system.material, system.lifted_features)
            slots, cells = self._on_tile(self.operator.as_tile, values.slots, own, convection, None)
            flat = values.slots.reshape(-1, 3)
            for term in system.terms.on_faces.values():
                velocity, into = At(flat, term.places.slots), Into(len(flat), term.places.slots)
                slots -= self.face_loads(term, velocity, cells.features, convection, into).reshape(
                    slots.shape
                )
            return CellValues(slots, jnp.hstack([cells.moments[:, :n_interior], cells.continuity]))

        return jax.linearize(residual, at)[1]

    def of_subset(self, subset: Subset) -> "Equations":
        """Return the equations of some cells alone, as far as ``cell_jacobian`` needs them."""
        system, cells = self.system, without_padding(subset.cells)

        def renumbered(term: FaceTerm) -> FaceTerm:
            slots = subset_slots(term.places.slots, subset, system.dof_map.slot_nodes.shape[1])
            own = take_or(subset.cell_places, term.places.cells, NOWHERE)
            return term._replace(places=term.places._replace(slots=slots, cells=own))

        terms = {name: renumbered(term) for name, term in system.terms.on_faces.items()}
        system = system._replace(
            tables=subset_tables(system.tables, subset),
            dof_map=subset_dof_map(system.dof_map, subset),
            material=take(system.material, cells),
            lifted_features=take(system.lifted_features, cells),
            terms=system.terms._replace(**terms),  # type: ignore[arg-type]
        )
        return replace(self, system=system)

    def unconstrained(
        self, x: Vector, convection: Convection, extra: Extra | None = None
    ) -> tuple[Nodes, CellResults]:
        """Return the residual before the boundary takes its share, which is the force on it."""
        system, operator, (nodes, interior, pressure) = self.system, self.operator, self.fields(x)
        momentum, cells = self._of_cells(nodes, interior, pressure, convection, extra)
        momentum, moments = momentum - system.load, cells.moments - system.interior_load
        for term in system.terms.on_faces.values():
            velocity = At(operator.with_ghosts(nodes), term.places.nodes)
            into = Into(operator.n_local_nodes, term.places.nodes)
            momentum -= operator.to_owners(
                self.face_loads(term, velocity, cells.features, convection, into)
            )
        if (drift := system.drift) is not None:
            resistance, volume = self._drift_resistance()
            mean = drift.mean(*operator.split(x)[:2], self.parts)
            at_nodes, inside = drift.load(resistance * volume * mean)
            momentum, moments = momentum + at_nodes, moments + inside
        if (outlets := system.resistances) is not None:
            fluxes = outlets.fluxes(operator.split(x)[0], self.parts)
            momentum = outlets.pushed(momentum, outlets.values[0] * fluxes)
        return momentum, cells._replace(moments=moments)

    @jax.named_scope("[operator]")
    def residual(self, x: Vector, convection: Convection) -> Vector:
        """Of momentum at the nodes and the interior moments, then of continuity."""
        nodes, interior, pressure = self.operator.split(x)
        momentum, (moments, continuity, *_) = self.unconstrained(x, convection)
        # In a closed piece the continuity equations sum to zero, which frees one for the mean.
        level = (
            self.volumes * self.piece_means(pressure[:, 0] * self.volumes) / self.piece_viscosity
        )
        continuity -= level[:, None] * (np.arange(continuity.shape[1]) == 0)
        held = self.typical_scale  # of the trivial equations, to match the rest
        return self.operator.join(
            self.free_nodes(momentum) + held * (nodes - self.free_nodes(nodes)),
            jnp.where(self.real, moments[:, : interior.shape[1]], held * interior),
            jnp.where(self.real, continuity, pressure),
        )

    def without_mean(self, rhs: Vector, count: int) -> tuple[Vector, Map]:
        """The right-hand side without the net source of each closed piece, which no flow can meet.

        That source sets the piece's mean pressure instead, which the map puts into a solution.
        ``count`` is the number of pressures in a cell.
        """
        first = len(rhs) - count * len(self.volumes)
        net = self.piece_means(rhs[first::count])

        def raised(vector: Vector, levels: Float[Array, " cells"]) -> Vector:
            return vector + jax.lax.pad(levels, 0.0, [(first, count - 1, count - 1)])

        def restore(x: Vector) -> Vector:
            mean = self.piece_means(x[first::count] * self.volumes)
            return raised(x, -mean - net * self.piece_viscosity)

        return raised(rhs, -net * self.volumes), restore

    @property
    def volumes(self) -> Float[Array, " cells"]:
        return self.system.tables.size**3

    def piece_means(self, integrals: Float[Array, " cells"]) -> Float[Array, " cells"]:
        """Return the mean over each cell's connected component if that is closed, or else zero."""
        totals = self.parts.sum(sum_by_label(integrals, self.system.pieces, self.n_pieces))
        return take_or(totals, self.system.pieces) * self.system.scales.piece_shares

    @property
    def scales(self) -> Float[Array, " cells"]:
        return cell_scales(self.system.material)

    @property
    def typical_scale(self) -> Scalar:
        return self.system.scales.typical[0]

    @property
    def piece_viscosity(self) -> Float[Array, " cells"]:
        return self.system.scales.piece_viscosity

    def weights(self) -> Vector:
        """Return row weights that make the residual's norm an energy norm, whatever the units."""
        scheme, scales, size = self.scheme, self.scales, self.system.material.size
        nodes = jnp.where((nodes := self.system.scales.nodes) > 0, nodes, self.typical_scale)
        interior = scales[:, None] * nonzero(
            self.system.tables.interior_diagonal[:, : scheme.n_interior]
        )
        pressure = jnp.repeat((size**4 / scales)[:, None], scheme.n_pressure, axis=1)
        return self.operator.join(jnp.repeat(nodes, 3), interior, pressure) ** -0.5


def _with_lifted(features: Features, lifted: Features | None) -> Features:
    """Add what the DoFs miss of the given velocities."""
    if lifted is None:
        return features
    return jax.tree.map(
        jnp.add, features, lifted._replace(high=None) if features.high is None else lifted
    )
