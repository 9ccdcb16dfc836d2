"""A computed flow, and what can be asked of it."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxvem.arrays.indexing import NOWHERE, padded
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import resized, rows_of
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Mesh
from jaxvem.mesh.locate import locate, locate_traced
from jaxvem.physics.fields import Field, as_constant, as_field, check_shape, trace
from jaxvem.results import evaluation
from jaxvem.results.evaluation import Errors, Values
from jaxvem.results.outputs import Outputs
from jaxvem.results.paraview import write_boundary, write_fields
from jaxvem.results.picture import plot_slice
from jaxvem.results.saved import Saved, write_saved
from jaxvem.results.wall_picture import plot_faces
from jaxvem.runtime.errors import format_point
from jaxvem.runtime.memo import memoised
from jaxvem.solvers.report import Report
from jaxvem.space.cones import Cones
from jaxvem.tracing.checks import raise_when
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers, namespace, stop_gradient, to_host_if_concrete

_WALL_QUANTITIES = {"pressure": "pressures", "wall shear": "shears"}


@register_fields(static=("scheme",))
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of ``solve``. Inside each cell it is seen through its polynomial projections."""

    mesh: Mesh
    arrays: Outputs  # padded to the lengths of the mesh's size class
    report: Report
    scheme: Scheme

    @property
    def degree(self) -> int:
        return self.scheme.degree

    @property
    def outputs(self) -> Outputs:
        """The arrays without their padding."""
        return self.arrays.without_padding(self.mesh.topology, self.scheme)

    @property
    def dofs(self) -> Float[Array, " dofs"]:
        """The three components at each node, the interior moments, then the pressures."""
        outputs, scheme = self.outputs, self.scheme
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
        mesh, where = stop_gradient((self.mesh, points))
        cells: Int[AnyArray, " points"]
        if has_tracers((mesh.points, where)):
            cells = locate_traced(mesh, where)
        else:
            cells = locate(mesh, np.asarray(where))
        points = raise_when((cells < 0).any(), _outside, (cells, where), points)
        values = evaluation.values_at(self.arrays.polynomials, cells, points, self.degree)
        values = Values(
            *(v.reshape(x.shape[:-1] + v.shape[1:]) for v in to_host_if_concrete(values))
        )
        return values if has_tracers(values) else jax.device_put(values)

    def errors(self, velocity: Field, pressure: Field) -> Errors:
        """The errors against exact fields."""
        exact = as_field(velocity, "The velocity", (3,)), as_field(pressure, "The pressure", ())
        pieces = self.mesh.topology.cell_components.astype(np.int32)
        pieces = padded(pieces, len(self.arrays.volumes), NOWHERE)
        return evaluation.error_norms(*exact, self.arrays, self._cones, pieces, self.degree)

    def integrate(
        self, f: Callable[[Array, Array, Array, Array], ArrayLike]
    ) -> Float[Array, "..."]:
        """∫ f(x, u, grad_u, p), by a rule that is exact to degree 2k + 1."""
        function, _ = trace(f, "The integrand", (3,), (3,), (3, 3), ())
        return evaluation.integral(function, self.arrays, self._cones, self.degree)

    @property
    def _cones(self) -> Cones:
        topology, lengths = self.mesh.topology, (len(self.arrays.volumes), len(self.arrays.points))
        return memoised(
            topology, ("cones", lengths), lambda: evaluation.cones_for(topology, *lengths)
        )

    def divergence_norm(self) -> Float[Array, ""]:
        """The L2 norm of div uₕ, a polynomial in each cell that the DoFs determine."""
        return evaluation.divergence_norm(self.arrays)

    def dissipation(self) -> Float[Array, ""]:
        """∫ 2ν ε:ε + α u·u."""
        return self.arrays.dissipation

    def flux(self, name: str) -> Float[Array, ""]:
        """The volume that leaves through a boundary per unit of time."""
        return self._sum_on(name, self.arrays.fluxes)

    def force(self, name: str) -> Float[Array, "3"]:
        """The force of the fluid on a boundary, from the weak residual."""
        return self._sum_on(name, self.arrays.forces)

    def torque(self, name: str, about: ArrayLike = (0, 0, 0)) -> Float[Array, "3"]:
        """The torque of the fluid on a boundary, from the weak residual."""
        check_shape((centre := as_constant(about, "about")).shape, (3,), "about")
        faces = padded(self.mesh.topology.boundary_faces, len(self.arrays.areas), NOWHERE)
        forces, torques = to_host_if_concrete((self.arrays.forces, self._on_walls("torques")))
        arms = rows_of(self.arrays.face_centres, faces) - centre
        return self._sum_on(name, torques + namespace(arms, forces).cross(arms, forces))

    def mean_pressure(self, name: str) -> Float[Array, ""]:
        """Over the area of a boundary."""
        areas, pressures = to_host_if_concrete((self.arrays.areas, self._on_walls("pressures")))
        return self._sum_on(name, areas * pressures) / self._sum_on(name, areas)

    def wall_shear(self, name: str) -> Float[Array, "faces 3"]:
        """The mean tangential stress of the fluid on each face of ``mesh.faces_named(name)``."""
        places = np.searchsorted(self.mesh.topology.boundary_faces, self.mesh.faces_named(name))
        return jnp.asarray(rows_of(self._on_walls("shears"), places))

    def _on_walls(self, quantity: str) -> Float[Array, "faces ..."]:
        if (values := getattr(self.arrays, quantity)) is None:
            raise ValueError(
                f"This solution was saved by a release that did not keep the walls' {quantity}. "
                "Solve its flow again with initial= this solution, which takes no further step."
            )
        return values

    def _sum_on(self, name: str, by_face: Float[AnyArray, "faces ..."]) -> Float[Array, "..."]:
        """Over the boundary faces that have this name."""
        inside = np.isin(self.mesh.topology.boundary_faces, self.mesh.faces_named(name))
        return jnp.asarray(
            padded(inside.astype(np.float64), len(by_face), 0) @ to_host_if_concrete(by_face)
        )

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a polyhedral VTU file with the velocity, the pressure and the vorticity."""
        write_fields(path, self.mesh, self.outputs, self.degree)

    def write_boundary(self, path: str | os.PathLike[str]) -> None:
        """Write a VTU file of the boundary's faces, with their names, pressure and wall shear."""
        count = len(self.mesh.topology.boundary_faces)
        fields = {label: self._on_walls(name) for label, name in _WALL_QUANTITIES.items()}
        write_boundary(path, self.mesh, {label: resized(a, count) for label, a in fields.items()})

    def plot(
        self,
        path: str | os.PathLike[str],
        normal: str | None = None,
        position: float | None = None,
        window: ArrayLike | None = None,
        boundary: str | None = None,
        values: str | ArrayLike = "wall shear",
    ) -> None:
        """Draw the speed, streamlines and cell outlines on the plane ``normal`` = ``position``.

        ``normal`` is "x", "y" or "z". The default is the mid-plane that the least flow crosses.
        ``window`` is the lower and upper corner of the part to show, in the plane's coordinates.

        With the name of a ``boundary``, or "*" for all, draw that in 3D instead. It is coloured by
        its "wall shear", its "pressure", or any ``values`` for its faces.
        """
        if boundary is None:
            return plot_slice(path, self.mesh, self.outputs, self.degree, normal, position, window)
        every = self.mesh.topology.boundary_faces
        faces, label = every if boundary == "*" else self.mesh.faces_named(boundary), ""
        if isinstance(values, str):
            if values not in _WALL_QUANTITIES:
                raise ValueError(
                    f"values must be 'wall shear', 'pressure' or numbers, not {values!r}."
                )
            label, values = values.capitalize(), self._on_walls(_WALL_QUANTITIES[values])
            values = np.asarray(values)[np.searchsorted(every, faces)]
        return plot_faces(path, self.mesh, faces, np.asarray(values, dtype=float), label)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file from which ``load`` restores the solution and its mesh."""
        write_saved(path, Saved(self.mesh, self.outputs, self.report, self.scheme))

    def __repr__(self) -> str:
        state = ""
        if not has_tracers(self.report.converged):
            state = ", converged" if np.all(self.report.converged) else ", NOT converged"
        return f"Solution({self.mesh.n_cells} cells, degree {self.degree}{state})"


def _outside(facts: tuple[Int[AnyArray, " n"], Float[AnyArray, "n 3"]]) -> ValueError:
    cells, points = facts
    index = int(np.argmax(cells < 0))
    return ValueError(
        f"Point {index}, {format_point(points[index])}, is outside the mesh ({np.sum(cells < 0)} of "
        f"{len(cells)} are). Move it inside or onto the boundary."
    )
