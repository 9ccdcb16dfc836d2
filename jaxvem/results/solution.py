"""This module defines ``Solution``, a computed flow, and the quantities derived from it."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxvem.arrays.indexing import NOWHERE, pad_rows
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import resize_rows, take_rows
from jaxvem.element.scheme import Scheme
from jaxvem.errors import format_point
from jaxvem.mesh import Mesh
from jaxvem.mesh.locate import locate, locate_traced
from jaxvem.physics.fields import Field, as_constant, as_field, check_shape, trace
from jaxvem.results import evaluation
from jaxvem.results.boundaries import boundary_mean, boundary_rows, boundary_sum
from jaxvem.results.evaluation import Errors, Values
from jaxvem.results.outputs import Outputs
from jaxvem.results.paraview import write_boundary, write_fields
from jaxvem.results.picture import plot_slice
from jaxvem.results.saved import Saved, write_saved
from jaxvem.results.wall_picture import plot_faces
from jaxvem.runtime.memo import memoise
from jaxvem.solvers.report import Report
from jaxvem.space.cones import Cones
from jaxvem.tracing.checks import raise_when
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers, namespace, stop_gradient, to_host_if_concrete

# The name that users give each quantity on the walls, and its field in ``Outputs``.
_WALL_QUANTITIES = {"pressure": "pressures", "wall shear": "shears"}

Outside = Literal["raise", "nan"]


@register_fields(static=("scheme",))
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A solution is the result of ``solve``: a discrete velocity and pressure on a mesh.

    A virtual element function cannot be evaluated inside a cell, so values come from each cell's
    polynomial projections: Π⁰ₖu for the velocity and Π⁰ₖ₋₁∇u for its gradient. Those, and the
    pressure, are discontinuous between cells.

    Attributes:
        mesh: The mesh of the flow.
        arrays: The computed arrays, padded to the lengths of the mesh's size class.
        report: Whether the solve converged, and how many iterations it took.
        scheme: The choice of element.

    Example:
        >>> solution = solve(flow, Space(mesh))
        >>> solution.velocity([0.5, 0.5, 0.5])
        >>> drag = solution.force("cylinder")[0]
    """

    mesh: Mesh
    arrays: Outputs
    report: Report
    scheme: Scheme

    @property
    def degree(self) -> int:
        """Return the polynomial degree k of the velocity."""
        return self.scheme.degree

    @property
    def outputs(self) -> Outputs:
        """Return the computed arrays without their padding."""
        return self.arrays.without_padding(self.mesh.topology, self.scheme)

    @property
    def dofs(self) -> Float[Array, " dofs"]:
        """Return the vector of DoFs, in the order that ``assemble`` uses.

        It holds the three velocity components at each node, then each cell's interior moments, and
        then each cell's pressures.
        """
        outputs, scheme = self.outputs, self.scheme
        interior = outputs.interior[:, : scheme.n_interior]
        pressure = outputs.polynomials.pressure[:, : scheme.n_pressure]
        blocks = [outputs.nodes.ravel(), interior.ravel(), pressure.ravel()]
        return jnp.concatenate(blocks) if has_tracers(blocks) else jnp.asarray(np.hstack(blocks))

    def velocity(self, x: ArrayLike, outside: Outside = "raise") -> Float[Array, "*points 3"]:
        """Evaluate the velocity.

        Args:
            x: One point, of shape (3,), or an array of points with the coordinates last.
            outside: What a point outside the mesh gives: "raise" for an error, or "nan".

        Returns:
            The velocity at each point, with the same shape as ``x``.
        """
        return self._evaluate(x, outside).velocity

    def velocity_gradient(
        self, x: ArrayLike, outside: Outside = "raise"
    ) -> Float[Array, "*points 3 3"]:
        """Evaluate the gradient of the velocity.

        Args:
            x: One point, of shape (3,), or an array of points with the coordinates last.
            outside: What a point outside the mesh gives: "raise" for an error, or "nan".

        Returns:
            A 3 × 3 matrix for each point, whose entry ``[..., i, j]`` is ∂uᵢ/∂xⱼ.
        """
        return self._evaluate(x, outside).gradient

    def pressure(self, x: ArrayLike, outside: Outside = "raise") -> Float[Array, "*points"]:
        """Evaluate the pressure, including its hydrostatic part.

        Args:
            x: One point, of shape (3,), or an array of points with the coordinates last.
            outside: What a point outside the mesh gives: "raise" for an error, or "nan".

        Returns:
            One value for each point.
        """
        return self._evaluate(x, outside).pressure

    def _evaluate(self, x: ArrayLike, outside: Outside) -> Values:
        """Locate the cell of each point, and evaluate its polynomials there."""
        if outside not in ("raise", "nan"):
            raise ValueError(f"outside must be 'raise' or 'nan', not {outside!r}.")
        if outside == "raise":
            x = as_constant(x, "The point")
        else:  # a point that is itself NaN, such as a particle that has left, is outside too
            x = (jnp if has_tracers(x) else np).asarray(x, dtype=np.float64)
        if x.shape[-1:] != (3,):
            raise ValueError(f"Give one point or an (n, 3) array, not the shape {x.shape}.")
        points = x.reshape(-1, 3)
        mesh, where = stop_gradient((self.mesh, points))
        cells: Int[AnyArray, " points"]
        if has_tracers((mesh.points, where)):
            cells = locate_traced(mesh, where)
        else:
            cells = locate(mesh, np.asarray(where))
        if outside == "raise":
            points = raise_when((cells < 0).any(), _outside_error, (cells, where), points)
        evaluate = evaluation.values_at if outside == "raise" else evaluation.values_or_nan
        values = to_host_if_concrete(evaluate(self.arrays.polynomials, cells, points, self.degree))
        values = Values(*(v.reshape(x.shape[:-1] + v.shape[1:]) for v in values))
        return values if has_tracers(values) else jax.device_put(values)

    def errors(self, velocity: Field, pressure: Field) -> Errors:
        """Measure the errors against an exact solution.

        Args:
            velocity: The exact velocity, as a constant or a function of one point. Its gradient
                comes from automatic differentiation.
            pressure: The exact pressure, likewise. In a connected component with no opening, it is
                compared up to a constant.

        Returns:
            A named tuple of the absolute errors ``velocity_h1`` (in the H1 seminorm),
            ``velocity_l2`` and ``pressure_l2``.
        """
        exact = as_field(velocity, "The velocity", (3,)), as_field(pressure, "The pressure", ())
        components = self.mesh.topology.cell_components.astype(np.int32)
        components = pad_rows(components, len(self.arrays.volumes), NOWHERE)
        return evaluation.error_norms(*exact, self.arrays, self._cones, components, self.degree)

    def integrate(
        self, f: Callable[[Array, Array, Array, Array], ArrayLike]
    ) -> Float[Array, "..."]:
        """Integrate a function of the flow over the mesh, by a rule exact to degree 2k + 1.

        Args:
            f: A function ``f(x, u, grad_u, p)`` of one point and the values there, written with
                ``jax.numpy``. It may return a number or an array.

        Returns:
            The integral, with the shape of the result of ``f``.

        Example:
            >>> kinetic_energy = solution.integrate(lambda x, u, grad_u, p: u @ u / 2)
        """
        function, _ = trace(f, "The integrand", (3,), (3,), (3, 3), ())
        return evaluation.integral(function, self.arrays, self._cones, self.degree)

    @property
    def _cones(self) -> Cones:
        """Return the tetrahedra into which the cells are split for quadrature.

        Each is called a cone, and joins a cell's centroid to a triangle of one of its faces. They
        depend only on the topology and the padded lengths, so all solutions on a mesh share them.
        """
        topology, lengths = self.mesh.topology, (len(self.arrays.volumes), len(self.arrays.points))
        key = "cones", lengths
        return memoise(topology, key, lambda: evaluation.mesh_cones(topology, *lengths))

    def divergence_norm(self) -> Float[Array, ""]:
        """Measure how far the velocity is from divergence-free.

        Returns:
            The L2 norm of div uₕ. It involves no approximation, since the divergence is a
            polynomial in each cell that the DoFs determine.
        """
        return evaluation.divergence_norm(self.arrays)

    def dissipation(self) -> Float[Array, ""]:
        """Return the rate at which viscosity and resistance dissipate energy.

        Returns:
            ∫ 2ν ε(u):ε(u) + α u·u over the mesh, where α is the Brinkman resistance.
        """
        return self.arrays.dissipation

    def flux(self, name: str) -> Float[Array, ""]:
        """Compute the volume flux through a boundary.

        Args:
            name: The name of the boundary.

        Returns:
            ∫ u·n over the boundary, which is positive for flow out of the domain.
        """
        return boundary_sum(self.mesh, name, self.arrays.fluxes)

    def force(self, name: str) -> Float[Array, "3"]:
        """Compute the force of the fluid on a boundary, from the residual of the weak form.

        Args:
            name: The name of the boundary.

        Returns:
            The three components of the force, from both the pressure and the viscous stress.
        """
        return boundary_sum(self.mesh, name, self.arrays.forces)

    def torque(self, name: str, about: ArrayLike = (0, 0, 0)) -> Float[Array, "3"]:
        """Compute the torque of the fluid on a boundary, from the residual of the weak form.

        Args:
            name: The name of the boundary.
            about: The point about which the torque is taken.

        Returns:
            The three components of the torque.
        """
        check_shape((centre := as_constant(about, "about")).shape, (3,), "about")
        faces = pad_rows(self.mesh.topology.boundary_faces, len(self.arrays.areas), NOWHERE)
        forces, torques = to_host_if_concrete((self.arrays.forces, self._wall_array("torques")))
        arms = take_rows(self.arrays.face_centres, faces) - centre
        return boundary_sum(self.mesh, name, torques + namespace(arms, forces).cross(arms, forces))

    def mean_pressure(self, name: str) -> Float[Array, ""]:
        """Average the pressure over a boundary.

        Args:
            name: The name of the boundary.

        Returns:
            ∫ p over the boundary, divided by its area.
        """
        return boundary_mean(self.mesh, name, self._wall_array("pressures"), self.arrays.areas)

    def wall_shear(self, name: str) -> Float[Array, "faces 3"]:
        """Compute the shear stress of the fluid on each face of a boundary.

        Args:
            name: The name of the boundary.

        Returns:
            The mean tangential traction, as a vector, on each face of ``mesh.faces_named(name)``.
            On a curved boundary, it is that of the smooth wall which the faces stand for.
        """
        return jnp.asarray(take_rows(self._wall_array("shears"), boundary_rows(self.mesh, name)))

    def _wall_array(self, quantity: str) -> Float[Array, "faces ..."]:
        """Return the "torques", "pressures" or "shears" on all the boundary faces, with padding.

        ``quantity`` names that field of ``Outputs``. A solution that release 0.1 saved has none of
        the three, and raises an error.
        """
        if (values := getattr(self.arrays, quantity)) is None:
            raise ValueError(
                f"This solution was saved by a release that did not keep the walls' {quantity}. "
                "Solve its flow again with initial= this solution, which takes no further step."
            )
        return values

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the velocity, the pressure and the vorticity for ParaView.

        The file has polyhedral cells, with mean values on the cells and values on the points.

        Args:
            path: The file to write, with the extension ``.vtu``.
        """
        write_fields(path, self.mesh, self.outputs, self.degree)

    def write_boundary(self, path: str | os.PathLike[str]) -> None:
        """Write the boundary faces for ParaView, with their names, pressure and wall shear.

        Args:
            path: The file to write, with the extension ``.vtu``.
        """
        count = len(self.mesh.topology.boundary_faces)
        fields = {label: self._wall_array(name) for label, name in _WALL_QUANTITIES.items()}
        write_boundary(
            path, self.mesh, {label: resize_rows(a, count) for label, a in fields.items()}
        )

    def plot(
        self,
        path: str | os.PathLike[str],
        normal: str | None = None,
        position: float | None = None,
        window: ArrayLike | None = None,
        boundary: str | None = None,
        values: str | ArrayLike = "wall shear",
        limits: ArrayLike | None = None,
    ) -> None:
        """Draw a plane slice through the flow, or a boundary in 3D, into an image file.

        A slice shows the speed, the streamlines and the outlines of the cells.

        Args:
            path: The file to write: a PNG, SVG, PDF or JPEG, according to its extension.
            normal: The axis normal to the slice: "x", "y" or "z". The default is the axis with the
                least flow along it.
            position: The slice's coordinate along ``normal``, which must then be given. The default
                is that of the mesh's centroid.
            window: The lower and upper corners of the region to show, in the plane's two
                coordinates. The default is the whole slice.
            boundary: The name of a boundary, or "*" for all of them, to draw instead of a slice.
            values: What to colour the ``boundary`` by: "wall shear", "pressure", or an array with a
                number or a vector for each of its faces.
            limits: The lower and the upper end of the colour scale of the ``boundary``. The default
                leaves out 0.5 % of the area at each end. Where values lie beyond an end, the colour
                bar has an arrow there, and gives the extreme value.

        Example:
            >>> solution.plot("slice.png", normal="z", position=0.5)
            >>> solution.plot("wall.png", boundary="wall", values="pressure")
        """
        if boundary is None:
            if limits is not None:
                raise ValueError("limits sets the colours of a boundary. Give boundary= too.")
            return plot_slice(path, self.mesh, self.outputs, self.degree, normal, position, window)
        all_faces = self.mesh.topology.boundary_faces
        faces, label = all_faces if boundary == "*" else self.mesh.faces_named(boundary), ""
        if isinstance(values, str):
            if values not in _WALL_QUANTITIES:
                names = ", ".join(map(repr, _WALL_QUANTITIES))
                raise ValueError(f"values must be {names} or numbers, not {values!r}.")
            label, values = values.capitalize(), self._wall_array(_WALL_QUANTITIES[values])
            values = np.asarray(values)[np.searchsorted(all_faces, faces)]
        return plot_faces(path, self.mesh, faces, np.asarray(values, dtype=float), label, limits)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file from which ``load`` restores the solution and its mesh.

        Args:
            path: The file to write, which is a NumPy archive. No extension is added to its name.
        """
        write_saved(path, Saved(self.mesh, self.outputs, self.report, self.scheme))

    def __repr__(self) -> str:
        state = ""
        if not has_tracers(self.report.converged):
            state = ", converged" if np.all(self.report.converged) else ", NOT converged"
        return f"Solution({self.mesh.n_cells} cells, degree {self.degree}{state})"


def _outside_error(located: tuple[Int[AnyArray, " n"], Float[AnyArray, "n 3"]]) -> ValueError:
    """Return the error for the first point that lies in no cell, given the cells and points."""
    cells, points = located
    index = int(np.argmax(cells < 0))
    return ValueError(
        f"Point {index}, {format_point(points[index])}, is outside the mesh ({np.sum(cells < 0)} "
        f"of {len(cells)} are). Move it inside or onto the boundary."
    )
