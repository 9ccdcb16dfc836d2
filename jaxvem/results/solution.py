"""A computed flow, and what can be asked of it."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxvem.arrays import AnyArray
from jaxvem.element.scheme import Scheme
from jaxvem.errors import place
from jaxvem.memo import remembered
from jaxvem.mesh import Mesh
from jaxvem.mesh.locate import locate, locate_traced
from jaxvem.physics.fields import Field, as_constant, as_field, trace
from jaxvem.results import evaluation
from jaxvem.results.evaluation import Errors, Values
from jaxvem.results.outputs import Outputs
from jaxvem.results.paraview import write_fields
from jaxvem.results.picture import plot_slice
from jaxvem.results.saved import Saved, read_saved, write_saved
from jaxvem.solvers.report import Report
from jaxvem.space.cones import Cones, cones_of
from jaxvem.tracing import (
    frozen,
    has_tracers,
    on_host_if_known,
    raise_when,
    register_fields,
    require_float64,
)


@register_fields(static=("scheme",))
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of ``solve``. Inside each cell it is seen through its polynomial projections."""

    mesh: Mesh
    outputs: Outputs
    report: Report
    scheme: Scheme

    @property
    def degree(self) -> int:
        return self.scheme.degree

    @property
    def dofs(self) -> Float[Array, " dofs"]:
        """The three components at each node, the interior moments, then the pressures."""
        outputs, scheme = on_host_if_known(self.outputs), self.scheme
        interior = outputs.interior[:, : scheme.n_interior]
        pressure = outputs.polynomials.pressure[:, : scheme.n_pressure]
        pieces = [outputs.nodes.ravel(), interior.ravel(), pressure.ravel()]
        return jnp.concatenate(pieces) if has_tracers(pieces) else jnp.asarray(np.hstack(pieces))

    def velocity(self, x: ArrayLike) -> Float[Array, "*points 3"]:
        """At one point or an array of them. A point outside the mesh is an error."""
        return self._values(x).velocity

    def velocity_gradient(self, x: ArrayLike) -> Float[Array, "*points 3 3"]:
        """``[..., i, j]`` is ∂uᵢ/∂xⱼ."""
        return self._values(x).gradient

    def pressure(self, x: ArrayLike) -> Float[Array, "*points"]:
        return self._values(x).pressure

    def _values(self, x: ArrayLike) -> Values:
        x = as_constant(x, "The point")
        if x.shape[-1:] != (3,):
            raise ValueError(f"Give one point or an (n, 3) array, not the shape {x.shape}.")
        points = x.reshape(-1, 3)
        mesh, where = frozen((self.mesh, points))
        cells: Int[AnyArray, " points"]
        if has_tracers((mesh.points, where)):
            cells = locate_traced(mesh, where)
        else:
            cells = locate(mesh, np.asarray(where))
        points = raise_when((cells < 0).any(), _outside, (cells, where), points)
        values = evaluation.values_at(self.outputs.polynomials, cells, points, self.degree)
        return Values(*(value.reshape(x.shape[:-1] + value.shape[1:]) for value in values))

    def errors(self, velocity: Field, pressure: Field) -> Errors:
        """The errors against exact fields."""
        exact = as_field(velocity, "The velocity", (3,)), as_field(pressure, "The pressure", ())
        pieces = self.mesh.topology.cell_components
        return evaluation.error_norms(*exact, self.outputs, self._cones, pieces, self.degree)

    def integrate(
        self, f: Callable[[Array, Array, Array, Array], ArrayLike]
    ) -> Float[Array, "..."]:
        """∫ f(x, u, grad_u, p), by a rule that is exact to degree 2k + 1."""
        function, _ = trace(f, "The integrand", (3,), (3,), (3, 3), ())
        return evaluation.integral(function, self.outputs, self._cones, self.degree)

    @property
    def _cones(self) -> Cones:
        topology = self.mesh.topology
        cells = np.arange(topology.n_cells)
        return remembered(topology, "cones", lambda: cones_of(topology, cells, topology.n_points))

    def divergence_norm(self) -> Float[Array, ""]:
        """The L2 norm of div uₕ, a polynomial in each cell that the DoFs determine."""
        return evaluation.divergence_norm(self.outputs)

    def dissipation(self) -> Float[Array, ""]:
        """∫ 2ν ε:ε + α u·u."""
        return self.outputs.dissipation

    def flux(self, name: str) -> Float[Array, ""]:
        """The volume that leaves through a boundary per unit of time."""
        return self._sum_on(name, self.outputs.fluxes)

    def force(self, name: str) -> Float[Array, "3"]:
        """The force of the fluid on a boundary, from the weak residual."""
        return self._sum_on(name, self.outputs.forces)

    def _sum_on(self, name: str, by_face: Float[Array, "faces ..."]) -> Float[Array, "..."]:
        """Over the boundary faces that have this name."""
        inside = np.isin(self.mesh.topology.boundary_faces, self.mesh.faces_named(name))
        return jnp.asarray(inside.astype(np.float64) @ on_host_if_known(by_face))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a polyhedral VTU file with the velocity, the pressure and the vorticity."""
        write_fields(path, self.mesh, self.outputs, self.degree)

    def plot(
        self,
        path: str | os.PathLike[str],
        normal: str | None = None,
        position: float | None = None,
        window: ArrayLike | None = None,
    ) -> None:
        """Draw the speed, streamlines and cell outlines on the plane ``normal`` = ``position``.

        ``normal`` is "x", "y" or "z". The default is the mid-plane that the least flow crosses.
        ``window`` is the lower and upper corner of the part to show, in the plane's coordinates.
        """
        plot_slice(path, self.mesh, self.outputs, self.degree, normal, position, window)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file from which ``load`` restores the solution and its mesh."""
        write_saved(path, Saved(self.mesh, self.outputs, self.report, self.scheme))

    def __repr__(self) -> str:
        state = ""
        if not has_tracers(self.report.converged):
            state = ", converged" if np.all(self.report.converged) else ", NOT converged"
        return f"Solution({self.mesh.n_cells} cells, degree {self.degree}{state})"


def load(path: str | os.PathLike[str]) -> Solution:
    """The solution that ``solution.save`` wrote, with its mesh. It can start another solve."""
    require_float64()
    return Solution(*read_saved(path))


def _outside(facts: tuple[Int[AnyArray, " n"], Float[AnyArray, "n 3"]]) -> ValueError:
    cells, points = facts
    index = int(np.argmax(cells < 0))
    return ValueError(
        f"Point {index}, {place(points[index])}, is outside the mesh ({np.sum(cells < 0)} of "
        f"{len(cells)} are). Move it inside or onto the boundary."
    )
