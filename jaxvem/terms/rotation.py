"""This module holds the term for a mesh, or a region of one, that rotates steadily."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.types import AnyArray
from jaxvem.element.terms import CellFlow, CellTerm, Coefficients, Contribution
from jaxvem.errors import format_point
from jaxvem.physics.fields import as_constant
from jaxvem.physics.terms import Term, TermContext
from jaxvem.tracing.pytrees import register_fields, set_fields
from jaxvem.tracing.tracers import has_tracers, stop_gradient

PARALLEL = 1e-6  # the sine of the largest angle between two vectors that count as parallel


@register_fields(static=("region",))
@dataclass(frozen=True, eq=False, repr=False)
class Rotation(Term):
    """Use a rotating frame of reference, in the whole mesh or in a region (the MRF method).

    It adds ρ ω × u - ρ ((ω × r)·∇)u to the momentum equation, where r = x - centre. Velocities stay
    absolute, so a wall that turns with the frame needs ``Velocity(lambda x: jnp.cross(ω, r))``.

    Args:
        omega: The angular velocity ω, as a vector along the axis, in radians per unit of time.
        centre: A point on the axis.
        region: The name of the region of the mesh that turns. By default the whole mesh does.
            Where it meets the rest of the fluid, its surface should be one of revolution.
    """

    omega: Float[AnyArray, "3"]
    centre: Float[AnyArray, "3"] = (0.0, 0.0, 0.0)  # type: ignore[assignment]
    region: str | None = None

    def __post_init__(self) -> None:
        for name, example in ("omega", "(0, 0, 10) for 10 rad/s about z"), ("centre", "(0, 0, 0)"):
            value = getattr(self, name)
            vector = None if callable(value) else as_constant(value, f"A Rotation's {name}")
            if vector is None or vector.shape != (3,):
                raise ValueError(f"A Rotation's {name} must be three numbers, such as {example}.")
            set_fields(self, **{name: vector})

    def discretise(self, context: TermContext) -> CellTerm:
        """Return the cell term, after checking that any periodicity is along the axis.

        Args:
            context: The mesh, the density, and whether the flow has convection.

        Returns:
            The ``CellTerm``, with its ``cells`` in the mesh's order.
        """
        indicator = context.indicator(self.region)
        self._check_periodicity(context, indicator)
        kind = RotatingFrameWithConvection if context.convective else RotatingFrame
        return kind(indicator, _Frame(context.density, self.omega, self.centre))

    def _check_periodicity(self, context: TermContext, indicator: np.ndarray) -> None:
        """Raise an error where ω × r differs between the two faces of a periodic pair.

        Only the pairs at cells with a nonzero ``indicator`` are checked, and none if the value of ω
        is unknown, as under ``jit``.
        """
        if has_tracers(omega := stop_gradient(self.omega)):
            return
        topology = context.mesh.topology
        in_region = indicator[topology.face_cells[topology.periodic_faces, 0]].any(axis=1)
        pairs = topology.periodic_faces[in_region]
        shifts = np.diff(context.mesh.concrete.face_centroids[pairs], axis=1)[:, 0]
        limits = PARALLEL * np.linalg.norm(omega) * np.linalg.norm(shifts, axis=1)
        if (oblique := np.linalg.norm(np.cross(omega, shifts), axis=1) > limits).any():
            raise ValueError(
                f"The mesh is periodic by {format_point(shifts[oblique][0])}, across the axis of "
                "the Rotation, and an absolute velocity cannot be. Solve for the relative velocity "
                "instead, with BodyForce(lambda at: -2 * density * jnp.cross(omega, at.u))."
            )


class _Frame(NamedTuple):
    """This class holds the fluid's density, and the frame's angular velocity and centre."""

    density: Float[AnyArray, ""]
    omega: Float[AnyArray, "3"]
    centre: Float[AnyArray, "3"]


class RotatingFrame(CellTerm):
    """This is the cell term of a ``Rotation``, times the continuation parameter.

    ``cells`` is 1 in the region that turns and 0 elsewhere, and ``shared`` is a ``_Frame``.
    """

    dissipates = False
    error = "A Rotation's omega or centre is NaN or infinite in {}."

    @property
    def coefficients_vary(self) -> bool:
        """Return true, since the term's coefficients grow with the continuation parameter."""
        return True

    def _density(self, flow: CellFlow) -> Float[Array, ""]:
        """Return the density times the continuation parameter, or zero outside the region."""
        return self.cells * flow.continuation.parameter * self.shared.density

    def _spin(self, flow: CellFlow) -> Float[Array, "3 3"]:
        """Return the matrix that maps v to ρ ω × v."""
        return self._density(flow) * jnp.cross(np.eye(3), self.shared.omega)

    def mesh_velocity(self, flow: CellFlow, offsets: Float[Array, "points 3"]) -> Array:
        """Return the frame's velocity ω × r at these offsets from the cell's centre."""
        arms = flow.geometry.centre - self.shared.centre + offsets
        return (self.cells * jnp.cross(self.shared.omega, arms)).astype(offsets.dtype)

    def evaluate(self, flow: CellFlow) -> Contribution:
        """Return the force ρ ω × u, and the mass flux m = -ρ ω × r with its gradient."""
        tables, spin, n = flow.tables, self._spin(flow), flow.velocity.shape[1]
        # The offset from the centre is a combination of the three monomials of degree 1.
        offset = flow.geometry.size * tables.unwhitening @ tables.product_moments[1:4, :n]
        arm = offset + (flow.geometry.centre - self.shared.centre)[:, None] * np.eye(n)[0]
        mass_flux = -spin @ arm
        # This is |ω|, kept just above zero so that it has a derivative there.
        rate = jnp.sqrt((self.shared.omega**2).sum() + np.finfo(float).tiny)
        return Contribution(
            Coefficients(resistance=self._density(flow) * rate, mass_flux=mass_flux[:, 0]),
            force=spin @ flow.velocity,
            mass_flux=mass_flux,
            mass_flux_gradient=-spin[:, :, None] * (np.arange(flow.gradient.shape[2]) == 0),
        )

    def is_invalid(self, flow: CellFlow) -> Bool[Array, ""]:
        """Return whether the angular velocity or the centre is not finite."""
        return ~jnp.isfinite(self.shared.omega + self.shared.centre).all()


class RotatingFrameWithConvection(RotatingFrame):
    """This is the cell term of a ``Rotation`` in a Navier-Stokes flow.

    Where the fluid turns with the frame, half of the Coriolis force 2ρ ω × v is the part ρ (v·∇)u
    of the convective term's derivative. Picard's linearisation would drop that half, and the
    preconditioner would not know of it. So both are given ρ W v, where W is the skew part of ∇u.
    """

    def _vorticity(self, flow: CellFlow) -> Float[Array, "3 3"]:
        """Return ρ W, where W is the skew part of the cell's mean ∇u. It has no derivative."""
        gradient = jax.lax.stop_gradient(flow.gradient[:, :, 0])
        return self._density(flow) * (gradient - gradient.T) / 2

    def evaluate(self, flow: CellFlow) -> Contribution:
        """Add a force of value zero, whose derivative is ρ W v in Picard's linearisation."""
        contribution = super().evaluate(flow)
        dropped = flow.velocity - flow.continuation.lag(flow.velocity)  # its value is zero
        return contribution._replace(force=contribution.force + self._vorticity(flow) @ dropped)

    def linearise(self, flow: CellFlow) -> Coefficients:
        """Add Newton's fraction of ρ W to the reaction. ``evaluate`` supplies the rest."""
        coefficients = super().linearise(flow)
        newton = flow.continuation.newton_fraction * self._vorticity(flow)
        return coefficients._replace(reaction=coefficients.reaction + newton)
