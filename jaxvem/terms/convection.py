"""This module holds the convective term of the Navier-Stokes equations."""

from jaxvem.element.terms import CellFlow, CellTerm, Coefficients, Contribution


class Convection(CellTerm):
    """The term ρ (u·∇)u, times the continuation parameter. ``cells`` holds the density."""

    is_linear: bool = False

    @property
    def varies(self) -> bool:
        return False

    def evaluate(self, flow: CellFlow) -> Contribution:
        density, lag = self.cells * flow.continuation.parameter, flow.continuation.lag
        mass_flux = density * lag(flow.velocity)
        return Contribution(
            Coefficients(mass_flux=mass_flux[:, 0]),
            mass_flux=mass_flux,
            mass_flux_gradient=density * lag(flow.gradient),
        )
