"""This module defines outlets whose pressure rises with their flux. Each is a term of rank one.

A resistance can be a million times the domain's own. Where every opening has one, the pressure is
then a huge constant, the level, plus small differences, which round-off would swamp. So the level
and the fluxes that go with it, the base flow, are computed beforehand, and the unknowns are only
the difference from them. A connected component is enclosed if its openings are exactly these
outlets.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.indexing import scatter_add, sum_by_label, take_or
from jaxvem.arrays.linalg import safe_divisor
from jaxvem.arrays.types import AnyArray, Map, Scalar, Vector
from jaxvem.discrete.global_terms import ByFace, GlobalTerm
from jaxvem.element.face import Face
from jaxvem.space.operator import Nodes, Operator
from jaxvem.space.partitions import Partitions

ByOutlet = Float[Array, " outlets"]


class ResistiveMarks(NamedTuple):
    """This class locates the outlets that have a resistance. Its arrays are replicated."""

    outlets: Int[AnyArray, " faces"]  # the outlet of each boundary face, or NOWHERE
    enclosed: Bool[AnyArray, " components"]  # true for at most one connected component


class BaseFlow(NamedTuple):
    """This class holds the flow that the resistances alone would give."""

    level: Float[Array, ""]  # the uniform pressure in the enclosed component
    velocities: Float[Array, "faces 3"]  # the mean velocity on each face of an outlet
    loads: Float[Array, "faces 3"]  # the loads to add to those of the prescribed pressures


def base_flow(
    marks: ResistiveMarks,
    resistances: ByOutlet,
    faces: Face,
    prescribed_loads: Float[Array, "faces 3"],
    inflow: Float[Array, ""],
    viscosity: Float[Array, ""],
) -> BaseFlow:
    """Divide the ``inflow`` of the enclosed component among its outlets, as in a circuit.

    An outlet with the conductance G and the prescribed pressure P has the flux G (level - P), and
    the level makes the fluxes sum to the inflow. If no component is enclosed, the base flow is
    zero.

    ``prescribed_loads`` is the load on each face's mean velocity, and P is minus the sum of its
    normal components over the outlet, divided by the outlet's area A. For its resistance R and the
    fluid's mean ``viscosity`` ν, an outlet has G = 1 / (R + ν / A^1.5).
    """

    def total(by_face: Float[Array, " faces"]) -> ByOutlet:
        """Sum values on the boundary faces over each outlet."""
        return sum_by_label(by_face, marks.outlets, len(resistances))

    valid, used = (areas := total(faces.area)) > 0, jnp.any(marks.enclosed)
    areas = safe_divisor(areas)
    pressures = -total((prescribed_loads * faces.normal).sum(axis=1)) / areas
    # Each outlet also gets the resistance of an orifice of its size, so that G is always finite.
    orifice = jax.lax.stop_gradient(viscosity / areas**1.5)
    conductances = valid / (resistances + orifice)
    level = (inflow + conductances @ pressures) / conductances.sum()
    fluxes = conductances * (level - pressures)
    by_outlet = used * jnp.stack([fluxes / areas, orifice * fluxes + pressures], axis=1)
    speeds, tractions = take_or(by_outlet, marks.outlets).T[..., None]
    loads = tractions * faces.area[:, None] * faces.normal
    return BaseFlow(used * level, speeds * faces.normal, loads)


class Capacitor(NamedTuple):
    """After a time step, a Windkessel's capacitor has the pressure ``offset + slope * flux``."""

    outlet: Int[AnyArray, "*partitions"]
    offset: Float[AnyArray, "*partitions"]
    slope: Float[AnyArray, "*partitions"]


class Resistances(GlobalTerm):
    """This term exerts the pressure R Q on each outlet, for its resistance R and its flux Q.

    The first three arrays are over the nodes that hold the mean velocities of the outlets' faces.
    """

    nodes: Int[AnyArray, " nodes"]
    outlets: Int[AnyArray, " nodes"]
    vectors: Float[Array, "nodes 3"]  # each face's area times its normal
    values: Float[Array, "1 outlets"]  # each partition has its own copy, padded with zeros
    enclosed: Bool[Array, " cells"]  # whether all the openings of the cell's component are outlets
    capacitors: dict[str, Capacitor]

    needs_double = True
    assembly_error = (
        "An outlet's resistance couples all its faces, which no sparse matrix can do. Assemble the "
        "flow with an Outflow at that outlet's pressure."
    )

    def _sum_by_outlet(self, values: Float[Array, " nodes"], partitions: Partitions) -> ByOutlet:
        """Sum values at the term's nodes over each outlet, across all partitions."""
        return partitions.sum(sum_by_label(values, self.outlets, self.values.shape[1]))

    def fluxes(self, nodes: Nodes, partitions: Partitions) -> ByOutlet:
        """Return the flux Q out through each outlet, for these nodal velocities."""
        by_face = (take_or(nodes, self.nodes) * self.vectors).sum(axis=1)
        return self._sum_by_outlet(by_face, partitions)

    def outlet_mask(self, partitions: Partitions) -> Bool[Array, " outlets"]:
        """Flag the outlets that are not padding."""
        return self._sum_by_outlet(jnp.ones(len(self.outlets)), partitions) > 0

    def add_loads(self, nodes: Nodes, pressures: ByOutlet) -> Nodes:
        """Add the load of these pressures on the outlets to the momentum residual."""
        forces = take_or(pressures, self.outlets)[:, None] * self.vectors
        return scatter_add(nodes, self.nodes, forces)

    def _pressures(self, x: Vector, operator: Operator) -> ByOutlet:
        """Return R Q for each outlet, at the unknowns ``x``."""
        return self.values[0] * self.fluxes(operator.split(x)[0], operator.partitions)

    def add_residual(
        self, nodes: Nodes, moments: Array, x: Vector, operator: Operator
    ) -> tuple[Nodes, Array]:
        """Add the load of each outlet's pressure R Q to the residual at the nodes."""
        return self.add_loads(nodes, self._pressures(x, operator)), moments

    def face_pressures(self, x: Vector, marks: Any, operator: Operator) -> ByFace:
        """Return R Q on each face of an outlet, and zero on the other boundary faces."""
        return take_or(self._pressures(x, operator), marks.resistive.outlets)

    def pressure_level(self, nodes: Nodes, operator: Operator) -> Float[Array, " cells"]:
        """Return the mean of R Q over the outlets in the enclosed cells, and zero in the others."""
        rises = self.values[0] * self.fluxes(nodes, operator.partitions)
        return self.enclosed * rises.sum() / self.outlet_mask(operator.partitions).sum()

    def in_series(self, conductances: ByFace, marks: Any, unit: Scalar) -> ByFace:
        """Divide each face's conductance by 1 + R G, where G is the total over its outlet.

        That puts the outlet's resistance R in series with its faces. The conductances are in
        multiples of ``unit``, and ``marks`` is the ``BoundaryMarks``.
        """
        totals = sum_by_label(conductances, marks.resistive.outlets, self.values.shape[1])
        return conductances / (1 + take_or(self.values[0] * unit * totals, marks.resistive.outlets))

    def state_variables(self, nodes: Nodes, operator: Operator) -> dict[str, Scalar]:
        """Return the pressure in each Windkessel's capacitor."""
        fluxes, capacitors = self.fluxes(nodes, operator.partitions), self.capacitors.items()
        return {name: (c.offset + c.slope * fluxes[c.outlet])[0] for name, c in capacitors}

    def rescale(self, weighted: Vector, weights: Vector, operator: Operator, power: int) -> Vector:
        """Scale down the residual along each outlet's flux mode, by the resistance's stiffness.

        The mode b is the outlet's flux functional times the weights, and the factor is
        (1 + R |b|²)^(-power / 2). With the diagonal weights alone, round-off in a large resistance
        would count as an error.

        ``weighted`` is the residual times the row ``weights``, and ``squares`` below is |b|².
        """
        (nodes, *rest), node_weights = operator.split(weighted), operator.split(weights)[0]
        modes = replace(self, vectors=self.vectors * take_or(node_weights, self.nodes))
        unit_loads = self.add_loads(0 * nodes, jnp.ones(self.values.shape[1]))
        squares = modes.fluxes(unit_loads * node_weights, operator.partitions)
        factors = (1 + self.values[0] * squares) ** (-power / 2) - 1
        changes = factors * modes.fluxes(nodes, operator.partitions) / safe_divisor(squares)
        return operator.join(modes.add_loads(nodes, changes), *rest)

    def correct(self, inverse: Map, operator: Operator) -> Map:
        """Add the resistances to an approximate inverse M, by the Woodbury identity.

        With B the map from the unknowns to the fluxes, and the responses Z = M Bᵀ to a unit
        pressure on each outlet, the result is M - Z (I + R B Z)⁻¹ R B M.
        """
        nodes, interior, pressure = operator.split(jnp.zeros(operator.n_unknowns))
        identity = jnp.eye(self.values.shape[1])

        def fluxes(x: Vector) -> ByOutlet:
            """Apply B: return each outlet's flux for a vector of unknowns."""
            return self.fluxes(operator.split(x)[0], operator.partitions)

        def response(outlet: tuple[ByOutlet, Bool[Array, ""]]) -> Vector:
            """Apply M to the load of one outlet's pressure, or return zero for an unused outlet."""
            load = operator.join(self.add_loads(nodes, outlet[0]), interior, pressure)
            return jax.lax.cond(outlet[1], inverse, jnp.zeros_like, load)

        valid = self.outlet_mask(operator.partitions)
        responses = jax.lax.map(response, (identity, valid))
        # Equal pressures on all the openings of a component drive no flow. The pressure level
        # depends on that, so the sum of the responses is made exact.
        exact = operator.join(nodes, interior, pressure.at[:, 0].set(-1.0 * self.enclosed))
        is_enclosed = operator.partitions.sum(self.enclosed.sum()) > 0
        responses += (is_enclosed * valid / valid.sum())[:, None] * (exact - responses.sum(axis=0))
        resistances = jnp.diag(self.values[0])
        coupling = identity + resistances @ jax.vmap(fluxes)(responses).T
        gains = jnp.linalg.solve(coupling, resistances)

        def apply(residual: Vector) -> Vector:
            """Apply M, and subtract the outlets' responses to the fluxes of the result."""
            x = inverse(residual)
            return x - (gains @ fluxes(x)) @ responses

        return apply
