"""This module holds the convective term of the Navier-Stokes equations."""

from jaxvem.element.terms import CellFlow, CellTerm, Coefficients, Contribution


class Convection(CellTerm):
    """This is the term ρ (u·∇)u, times the continuation parameter. ``cells`` holds ρ."""

    is_linear: bool = False

    @property
    def coefficients_vary(self) -> bool:
        """Return false, since this nonlinear term's only coefficient is the mass flux."""
        return False

    def evaluate(self, flow: CellFlow) -> Contribution:
        """Return the mass flux m = λ ρ u and its gradient, which Picard's method holds fixed."""
        density, lag = self.cells * flow.continuation.parameter, flow.continuation.lag
        mass_flux = density * lag(flow.velocity)
        return Contribution(
            Coefficients(mass_flux=mass_flux[:, 0]),
            mass_flux=mass_flux,
            mass_flux_gradient=density * lag(flow.gradient),
        )
