"""Outlets whose pressure rises with their flux. Each adds a term of rank one to the equations.

Resistances can be a million times the domain's own. Where every opening has one, the pressure is
then a huge level plus small differences, which round-off would swamp. So that level and the fluxes
that go with it are worked out beforehand, and the unknowns are only what differs from them.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.indexing import scatter_add, sum_by_label, take_or
from jaxvem.arrays.linalg import nonzero
from jaxvem.arrays.types import AnyArray, Map, Scalar, Vector
from jaxvem.discrete.global_terms import ByFace, GlobalTerm
from jaxvem.element.face import Face
from jaxvem.space.operator import Nodes, Operator
from jaxvem.space.partitions import Partitions

ByOutlet = Float[Array, " outlets"]


class ResistiveMarks(NamedTuple):
    """Whole arrays."""

    outlets: Int[AnyArray, " faces"]  # of each boundary face, or NOWHERE
    # The connected piece, if there is one, whose openings are exactly these outlets.
    enclosed: Bool[AnyArray, " pieces"]


class Baseline(NamedTuple):
    """The flow that the resistances alone would give."""

    level: Float[Array, ""]  # of the pressure
    velocities: Float[Array, "faces 3"]  # the mean on each outlet's faces
    loads: Float[Array, "faces 3"]  # what it adds to those of the outlets' own pressures


def baseline(
    marks: ResistiveMarks,
    resistances: ByOutlet,
    faces: Face,
    given_loads: Float[Array, "faces 3"],
    inflow: Float[Array, ""],
    viscosity: Float[Array, ""],
) -> Baseline:
    """``inflow`` is that into the enclosed piece. Without such a piece, the baseline is zero."""

    def total(by_face: Float[Array, " faces"]) -> ByOutlet:
        return sum_by_label(by_face, marks.outlets, len(resistances))

    real, used = (areas := total(faces.area)) > 0, jnp.any(marks.enclosed)
    areas = nonzero(areas)
    pressures = -total((given_loads * faces.normal).sum(axis=1)) / areas
    # An outlet without resistance still has about that of a hole of its size.
    own = jax.lax.stop_gradient(viscosity / areas**1.5)
    conductances = real / (resistances + own)
    level = (inflow + conductances @ pressures) / conductances.sum()
    fluxes = conductances * (level - pressures)
    by_outlet = used * jnp.stack([fluxes / areas, own * fluxes + pressures], axis=1)
    speeds, tractions = take_or(by_outlet, marks.outlets).T[..., None]
    return Baseline(
        used * level, speeds * faces.normal, tractions * faces.area[:, None] * faces.normal
    )


class Capacitor(NamedTuple):
    """A Windkessel's capacitor, whose pressure after a time step is ``offset + slope * flux``."""

    outlet: Int[AnyArray, "*partitions"]
    offset: Float[AnyArray, "*partitions"]
    slope: Float[AnyArray, "*partitions"]


class Resistances(GlobalTerm):
    """The pressure R Q on each outlet, for its resistance R and its flux Q.

    The first three arrays are over the nodes that hold the mean velocities of the outlets' faces.
    """

    nodes: Int[AnyArray, " nodes"]
    outlets: Int[AnyArray, " nodes"]
    vectors: Float[Array, "nodes 3"]  # area times normal
    values: Float[Array, "1 outlets"]  # each partition has its own copy, padded with zeros
    enclosed: Bool[Array, " cells"]  # whether all the openings of the cell's component are outlets
    capacitors: dict[str, Capacitor]

    needs_double = True
    assembly_error = (
        "An outlet's resistance couples all its faces, which no sparse matrix can do. Assemble the "
        "flow with an Outflow at that outlet's pressure."
    )

    def _sum_by_outlet(self, values: Float[Array, " nodes"], partitions: Partitions) -> ByOutlet:
        return partitions.sum(sum_by_label(values, self.outlets, self.values.shape[1]))

    def fluxes(self, nodes: Nodes, partitions: Partitions) -> ByOutlet:
        return self._sum_by_outlet(
            (take_or(nodes, self.nodes) * self.vectors).sum(axis=1), partitions
        )

    def present(self, partitions: Partitions) -> Bool[Array, " outlets"]:
        """Flag the outlets that are not padding."""
        return self._sum_by_outlet(jnp.ones(len(self.outlets)), partitions) > 0

    def pushed(self, nodes: Nodes, pressures: ByOutlet) -> Nodes:
        """Add the load of these pressures on the outlets to the momentum residual."""
        forces = take_or(pressures, self.outlets)[:, None] * self.vectors
        return scatter_add(nodes, self.nodes, forces)

    def _pressures(self, x: Vector, operator: Operator) -> ByOutlet:
        return self.values[0] * self.fluxes(operator.split(x)[0], operator.partitions)

    def add_residual(
        self, nodes: Nodes, moments: Array, x: Vector, operator: Operator
    ) -> tuple[Nodes, Array]:
        return self.pushed(nodes, self._pressures(x, operator)), moments

    def face_pressures(self, x: Vector, marks: Any, operator: Operator) -> ByFace:
        return take_or(self._pressures(x, operator), marks.resistive.outlets)

    def pressure_level(self, nodes: Nodes, operator: Operator) -> Float[Array, " cells"]:
        rises = self.values[0] * self.fluxes(nodes, operator.partitions)
        return self.enclosed * rises.sum() / self.present(operator.partitions).sum()

    def in_series(self, conductances: ByFace, marks: Any, unit: Scalar) -> ByFace:
        totals = sum_by_label(conductances, marks.resistive.outlets, self.values.shape[1])
        return conductances / (1 + take_or(self.values[0] * unit * totals, marks.resistive.outlets))

    def stored(self, nodes: Nodes, operator: Operator) -> dict[str, Scalar]:
        fluxes, capacitors = self.fluxes(nodes, operator.partitions), self.capacitors.items()
        return {name: (one.offset + one.slope * fluxes[one.outlet])[0] for name, one in capacitors}

    def rescale(self, weighted: Vector, weights: Vector, operator: Operator, power: int) -> Vector:
        """Scale down the residual along each outlet's flux mode, by the resistance's stiffness.

        The diagonal weights alone would take round-off in a large resistance for an error.
        """
        (nodes, *rest), node_weights = operator.split(weighted), operator.split(weights)[0]
        rows = replace(self, vectors=self.vectors * take_or(node_weights, self.nodes))
        squares = rows.fluxes(
            self.pushed(0 * nodes, jnp.ones(self.values.shape[1])) * node_weights,
            operator.partitions,
        )
        factors = (1 + self.values[0] * squares) ** (-power / 2) - 1
        return operator.join(
            rows.pushed(
                nodes, factors * rows.fluxes(nodes, operator.partitions) / nonzero(squares)
            ),
            *rest,
        )

    def correct(self, inverse: Map, operator: Operator) -> Map:
        """Correct an approximate inverse for open outlets by the Woodbury identity."""
        nodes, interior, pressure = operator.split(jnp.zeros(operator.n_unknowns))
        identity = jnp.eye(self.values.shape[1])

        def fluxes(x: Vector) -> ByOutlet:
            return self.fluxes(operator.split(x)[0], operator.partitions)

        def response(outlet: tuple[ByOutlet, Bool[Array, ""]]) -> Vector:
            load = operator.join(self.pushed(nodes, outlet[0]), interior, pressure)
            return jax.lax.cond(outlet[1], inverse, jnp.zeros_like, load)

        real = self.present(operator.partitions)
        responses = jax.lax.map(response, (identity, real))
        # One pressure on all the openings of a piece moves nothing. The level rests on that.
        exact = operator.join(nodes, interior, pressure.at[:, 0].set(-1.0 * self.enclosed))
        is_enclosed = operator.partitions.sum(self.enclosed.sum()) > 0
        responses += (is_enclosed * real / real.sum())[:, None] * (exact - responses.sum(axis=0))
        resistances = jnp.diag(self.values[0])
        gains = jnp.linalg.solve(
            identity + resistances @ jax.vmap(fluxes)(responses).T, resistances
        )

        def apply(residual: Vector) -> Vector:
            x = inverse(residual)
            return x - (gains @ fluxes(x)) @ responses

        return apply
