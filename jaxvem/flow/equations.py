"""The discrete equations on one part of the mesh.

A vector of unknowns is the nodes, the interior moments and the pressures. It holds only the free
part of the velocity; the rest of it is kept at zero by trivial equations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxvem.element.forms import Features, Material, cell_residual, project, stabilisation_scale
from jaxvem.element.scheme import Scheme
from jaxvem.linalg import times_3x3
from jaxvem.solvers.krylov import Map, Scalar, Vector
from jaxvem.space.batching import take
from jaxvem.space.layout import NOWHERE, Links
from jaxvem.space.operator import Nodes, Operator, Slots, Tables, read, to_rows
from jaxvem.space.parts import Parts
from jaxvem.space.probing import CellValues
from jaxvem.space.subset import Subset, subset_links, subset_tables


class Form(NamedTuple):
    """What is fixed when the equations are compiled."""

    scheme: Scheme
    parts: Parts
    convective: bool


class Mirrors(NamedTuple):
    """The nodes on symmetry walls."""

    nodes: Int[Array, " nodes"]
    projectors: Float[Array, "nodes 3 3"]  # onto the directions that are free


class Outlet(NamedTuple):
    """A face with the do-nothing condition."""

    gradient: Float[Array, "nodes 3 lower"]
    tests: Float[Array, "nodes lower"]  # ∫ ν φ m
    normal: Float[Array, "3"]


class Outlets(NamedTuple):
    faces: Int[Array, " faces"]  # among the boundary's
    slots: Int[Array, "faces nodes"]
    tables: Outlet


class System(NamedTuple):
    """The split arrays of a problem."""

    tables: Tables
    links: Links
    material: Material
    lift: Nodes  # the given velocities
    lifted_features: Features | None  # of the part of those that their DoFs miss
    load: Nodes  # of the force and the tractions
    interior_load: Float[Array, "cells moments"]
    free: Bool[Array, " nodes"]
    mirrors: Mirrors | None
    outlets: Outlets | None
    pieces: Int[Array, " cells"]  # the closed piece that a cell lies in, or NOWHERE


def _outlet_load(outlet: Outlet, values: Float[Array, "nodes 3"]) -> Float[Array, "nodes 3"]:
    """∫ ν (∇uᵀ n)·φ. Where div u = 0, ∇uᵀ n is ∇ₜ(u·n) - n divₜ u, which the face can compute."""
    gradient = jnp.einsum("ni,nja->ija", values, outlet.gradient)
    shear = jnp.tensordot(outlet.normal, gradient, 1) - outlet.normal[:, None] * jnp.trace(gradient)
    return outlet.tests @ shear.T


@dataclass(frozen=True)
class Equations:
    system: System
    form: Form
    n_pieces: int

    @property
    def operator(self) -> Operator:
        return Operator(self.system.tables, self.system.links, self.form.scheme, self.form.parts)

    @property
    def real(self) -> Bool[Array, "cells 1"]:
        return (self.system.links.cells != NOWHERE)[:, None]

    @property
    def size(self) -> int:
        scheme, links = self.form.scheme, self.system.links
        return 3 * len(links.nodes) + len(links.cells) * (scheme.n_interior + scheme.n_pressure)

    def free_nodes(self, nodes: Nodes) -> Nodes:
        nodes = jnp.where(self.system.free[:, None], nodes, 0)
        if (mirrors := self.system.mirrors) is None:
            return nodes
        values = read(nodes, mirrors.nodes)
        kept = times_3x3(mirrors.projectors.astype(nodes.dtype), values)
        return nodes.at[mirrors.nodes].add(kept - values, mode="drop")

    def along_mirrors(self, x: Vector) -> Vector:
        if self.system.mirrors is None:
            return x
        nodes, interior, pressure = self.operator.split(x)
        return self.operator.join(self.free_nodes(nodes), interior, pressure)

    def fields(self, x: Vector) -> tuple[Nodes, Array, Array]:
        """The nodes, with their boundary values, the interior moments and the pressures."""
        nodes, interior, pressure = self.operator.split(x)
        return self.free_nodes(nodes) + self.system.lift, interior * self.real, pressure * self.real

    def features(self, slots: Slots, interior: Float[Array, "cells m"]) -> Features:
        """Of a velocity that has the given boundary values."""
        features = self.operator.features(slots, interior, high=True)
        if self.system.lifted_features is None:
            return features
        return jax.tree.map(jnp.add, features, self.system.lifted_features)

    def by_cell(
        self, slots: Slots, interior: Array, pressure: Array, inertia: Scalar | float
    ) -> tuple[Slots, Float[Array, "cells moments"], Float[Array, "cells pressures"]]:
        """Each cell's own residual: at its nodes, at all its interior moments, of continuity."""
        system, operator, material = self.system, self.operator, self.system.material
        features = self.features(slots, interior)
        forces, scale, continuity = operator.each_cell(
            cell_residual,
            system.tables.cell,
            system.tables.enhancement,
            material,
            features,
            pressure,
            inertia=inertia if self.form.convective else None,
        )
        result = operator.expand(forces, scale, slots)
        if system.outlets is not None:
            index, loads = system.outlets.slots, self.outlet_loads(system.outlets, features)
            result = result.reshape(-1, 3).at[index].add(-loads, mode="drop").reshape(slots.shape)
        return result, forces.interior, continuity

    def cell_jacobian(
        self, at: CellValues, inertia: Scalar | float
    ) -> Callable[[CellValues], CellValues]:
        """The derivative of ``by_cell``, for the unknowns of the scheme."""
        n_interior = self.form.scheme.n_interior

        def residual(values: CellValues) -> CellValues:
            interior, pressure = jnp.split(values.own, [n_interior], axis=1)
            slots, moments, continuity = self.by_cell(values.slots, interior, pressure, inertia)
            return CellValues(slots, jnp.hstack([moments[:, :n_interior], continuity]))

        return jax.linearize(residual, at)[1]

    def of_subset(self, subset: Subset) -> "Equations":
        """The equations of some cells alone, as far as ``by_cell`` needs them."""
        system, outlets = self.system, self.system.outlets
        if outlets is not None:
            width = system.links.slot_nodes.shape[1]
            rows = read(subset.row_places, outlets.slots // width, NOWHERE)
            slots = jnp.where(rows == NOWHERE, NOWHERE, rows * width + outlets.slots % width)
            outlets = outlets._replace(slots=slots)
        system = system._replace(
            tables=subset_tables(system.tables, subset),
            links=subset_links(system.links, subset),
            material=take(system.material, subset.cells),
            lifted_features=take(system.lifted_features, subset.cells),
            outlets=outlets,
        )
        return replace(self, system=system)

    def outlet_loads(self, outlets: Outlets, features: Features) -> Float[Array, "faces nodes 3"]:
        """Of each cell's polynomial. With the velocity's own DoFs, this term would outweigh the
        stabilisation of a cell with many nodes and make the equations indefinite."""
        tables, links = self.system.tables, self.system.links
        fit = self.operator.each_cell(project, tables.cell, None, features._replace(high=None)).fit
        rows, places = jnp.divmod(outlets.slots, links.slot_nodes.shape[1])
        dofs = tables.low.at[rows, places].get(mode="fill", fill_value=0)[..., None, : fit.shape[2]]
        values = (read(to_rows(links, fit), rows) * dofs).sum(axis=-1)
        return jax.vmap(_outlet_load)(outlets.tables, values)

    def unconstrained(self, x: Vector, inertia: Scalar | float) -> tuple[Nodes, Array, Array]:
        """The residual before the boundary takes its share, which is the force on it."""
        nodes, interior, pressure = self.fields(x)
        slots = self.operator.gather(nodes)
        slots, moments, continuity = self.by_cell(slots, interior, pressure, inertia)
        momentum = self.operator.scatter(slots) - self.system.load
        return momentum, moments - self.system.interior_load, continuity

    def residual(self, x: Vector, inertia: Scalar | float) -> Vector:
        nodes, interior, pressure = self.operator.split(x)
        momentum, moments, continuity = self.unconstrained(x, inertia)
        # In a closed piece the continuity equations sum to zero, which frees one for the mean.
        level = (
            self.volumes * self.piece_means(pressure[:, 0] * self.volumes) / self.piece_viscosity
        )
        continuity = continuity.at[:, 0].add(-level)
        held = self.typical_scale
        return self.operator.join(
            self.free_nodes(momentum) + held * (nodes - self.free_nodes(nodes)),
            jnp.where(self.real, moments[:, : interior.shape[1]], held * interior),
            jnp.where(self.real, continuity, pressure),
        )

    def without_mean(self, rhs: Vector, count: int) -> tuple[Vector, Map]:
        """The part of a right-hand side that flow can meet, and a map that adds the rest's share
        to a solution: the mean pressure of each closed piece. A cell has ``count`` pressures."""
        levels = slice(len(rhs) - count * len(self.volumes), None, count)
        net = self.piece_means(rhs[levels])

        def restore(x: Vector) -> Vector:
            mean = self.piece_means(x[levels] * self.volumes)
            return x.at[levels].add(-mean - net * self.piece_viscosity)

        return rhs.at[levels].add(-net * self.volumes), restore

    @property
    def volumes(self) -> Float[Array, " cells"]:
        return self.system.tables.size**3 * self.real[:, 0]

    def piece_means(self, integrals: Float[Array, " cells"]) -> Float[Array, " cells"]:
        """The mean over each cell's piece, if that is closed; else zero."""

        def total(values: Array) -> Array:
            sums = jax.ops.segment_sum(values, self.system.pieces, self.n_pieces, mode="drop")
            return self.form.parts.sum(sums)

        volumes = total(self.volumes)
        return read(total(integrals) / jnp.where(volumes > 0, volumes, 1), self.system.pieces)

    @property
    def scales(self) -> Float[Array, " cells"]:
        """The size of each cell's viscous matrix, for a fluid at rest."""
        material = jax.lax.stop_gradient(self.system.material)
        return jax.vmap(lambda one: stabilisation_scale(one, None))(material)

    @property
    def typical_scale(self) -> Scalar:
        return jnp.exp(self.form.parts.sum(jnp.log(self.scales).mean()) / self.form.parts.count)

    @property
    def piece_viscosity(self) -> Float[Array, " cells"]:
        viscosity = self.scales / self.system.tables.size
        means = self.piece_means(viscosity * self.volumes)
        return jax.lax.stop_gradient(jnp.where(means > 0, means, 1))

    def weights(self) -> Vector:
        """Row weights that make the residual's norm an energy norm, whatever the units."""
        tables, scheme, scales = self.system.tables, self.form.scheme, self.scales
        by_slot = to_rows(self.system.links, scales)[:, None] * tables.diagonal
        nodes = self.operator.scatter(by_slot[..., None])
        nodes = jnp.where(nodes > 0, nodes, self.typical_scale)
        interior = scales[:, None] * tables.interior_diagonal[:, : scheme.n_interior]
        pressure = jnp.repeat((tables.size**4 / scales)[:, None], scheme.n_pressure, axis=1)
        return self.operator.join(jnp.repeat(nodes, 3, axis=1), interior, pressure) ** -0.5
