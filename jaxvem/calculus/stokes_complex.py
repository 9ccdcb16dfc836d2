"""This module defines ``StokesComplex``, the paper's exact sequence W_h → Σ_h → V_h → Q_h."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import lsmr, norm

from jaxvem.calculus import interpolation, operators
from jaxvem.calculus.projections import Projections, compute_projections
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Mesh
from jaxvem.physics.fields import Field, as_constant, as_field
from jaxvem.results.solution import Solution
from jaxvem.space.space import Space
from jaxvem.tracing.pytrees import set_fields
from jaxvem.tracing.tracers import is_traced

Dofs = Float[np.ndarray, " dofs"]

# A velocity is not a curl if it differs from the nearest one by this fraction of its largest DoF.
_POTENTIAL_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class StokesComplex:
    """This is the discrete Stokes complex: four spaces, and the sparse maps between them.

    The scalars W_h, the vector potentials Σ_h, the velocities V_h and the pressures Q_h are linked
    by ``grad``, ``curl`` and ``div``. The velocity and pressure DoFs are those of
    ``Solution.dofs``, and docs/complex.md lists them all.

    Args:
        mesh: The mesh. It must be neither periodic nor traced.
        degree: The polynomial degree k ≥ 2 of the velocity.
        reduced: Whether to leave out the divergence moments, and all but each cell's mean pressure.
        homogeneous: Whether to keep only the DoFs that are not on the boundary.
        projection: "dof" or "h1", as for ``Space``.

    Example:
        >>> spaces = StokesComplex(cube_mesh(3))
        >>> assert abs(spaces.div @ spaces.curl).max() < 1e-12
    """

    mesh: Mesh
    degree: int = 2
    reduced: bool = False
    homogeneous: bool = field(default=False, kw_only=True)
    projection: str = field(default="dof", kw_only=True)

    def __post_init__(self) -> None:
        """Check the mesh, and check the degree and the projection by building the scheme."""
        if not isinstance(self.mesh, Mesh) or is_traced(self.mesh.points):
            raise TypeError("StokesComplex needs a Mesh with concrete points.")
        if self.mesh.periodic_pairs:
            raise ValueError("StokesComplex has no periodic form. Give a non-periodic mesh.")
        set_fields(self, degree=self._scheme.degree)

    @cached_property
    def _scheme(self) -> Scheme:
        """Return the element that the complex's arguments choose."""
        return Scheme(self.degree, bool(self.reduced), self.projection)

    @cached_property
    def space(self) -> Space:
        """Return the solver's ``Space``, whose velocities are V_h."""
        return Space(self.mesh, self.degree, reduced=self.reduced, projection=self.projection)

    @cached_property
    def indices(self) -> operators.Selection:
        """Return the index of each DoF in the complex without boundary conditions.

        The result has the arrays ``scalar``, ``potential``, ``velocity`` and ``pressure``.
        """
        return operators.select(self.mesh, self._scheme, self.homogeneous)

    @property
    def dimensions(self) -> tuple[int, ...]:
        """Return the dimensions of W_h, Σ_h, V_h and Q_h. Q_h always includes the constants."""
        return tuple(map(len, self.indices))

    @cached_property
    def _curl(self) -> csr_array:
        """Return the matrix of the curl without boundary conditions."""
        return operators.curl(self.mesh, self._scheme)

    @cached_property
    def grad(self) -> csr_array:
        """Return the gradient from W_h to Σ_h, as a SciPy sparse matrix."""
        matrix = operators.gradient(self.mesh, self._curl.shape[1])
        return matrix[self.indices.potential][:, self.indices.scalar]

    @cached_property
    def curl(self) -> csr_array:
        """Return the curl from Σ_h to V_h, as a SciPy sparse matrix."""
        return self._curl[self.indices.velocity][:, self.indices.potential]

    @cached_property
    def div(self) -> csr_array:
        """Return the divergence from V_h to Q_h, as a SciPy sparse matrix."""
        return operators.divergence(self.mesh, self._scheme)[:, self.indices.velocity]

    def interpolate_scalar(self, scalar: Field) -> Dofs:
        """Interpolate a scalar field into W_h.

        Args:
            scalar: A constant, or a function of one point written with ``jax.numpy``.

        Returns:
            Its DoFs, which are its values at the vertices.
        """
        traced = as_field(scalar, "The scalar", ())
        return interpolation.vertex_values(traced, self.mesh)[self.indices.scalar]

    def interpolate_potential(self, potential: Field) -> Dofs:
        """Interpolate a vector potential φ into Σ_h.

        Args:
            potential: A constant vector, or a function of one point written with ``jax.numpy``. Its
                curl comes from automatic differentiation.

        Returns:
            Its DoFs. First come the DoFs of curl φ in V_h, except those that follow from the rest:
            the divergence moments, which vanish, and the normal component of each face's mean,
            which Stokes's theorem gives. Then comes the mean of φ·t on each edge with tangent t.
        """
        traced = as_field(potential, "The potential", (3,))
        curl = interpolation.velocity_dofs(interpolation.curl_field(traced), self.space)
        edges = interpolation.tangential_means(traced, self.mesh, self.degree)
        free = curl @ operators.free_components(self.mesh, self._scheme)
        return np.r_[free, edges][self.indices.potential]

    def interpolate_velocity(self, velocity: Field) -> Dofs:
        """Interpolate a velocity field into V_h.

        Args:
            velocity: A constant vector, or a function of one point written with ``jax.numpy``. Its
                divergence comes from automatic differentiation.

        Returns:
            Its DoFs: three at each node, and then the interior moments of each cell.
        """
        traced = as_field(velocity, "The velocity", (3,))
        return interpolation.velocity_dofs(traced, self.space)[self.indices.velocity]

    def interpolate_pressure(self, pressure: Field) -> Dofs:
        """Interpolate a pressure field into Q_h.

        Args:
            pressure: A constant, or a function of one point written with ``jax.numpy``.

        Returns:
            Its DoFs, which are the coefficients of its L2 projection on each cell.
        """
        means = interpolation.cell_means(as_field(pressure, "The pressure", ()), self.space)
        return means[self.space.layout.cell_indices, 0, : self._scheme.n_pressure].ravel()

    def velocity_of(self, solution: Solution) -> Dofs:
        """Extract a solution's velocity as an element of V_h.

        Args:
            solution: A solution with this mesh and degree, from the reduced or the full scheme. For
                a homogeneous complex, it must vanish on the boundary.

        Returns:
            The velocity's DoFs.
        """
        return self._all_velocity_dofs(solution)[self.indices.velocity]

    def _all_velocity_dofs(self, velocity: Solution | ArrayLike) -> Dofs:
        """Validate a velocity, and return its DoFs in the complex without boundary conditions."""
        dofs, inside = np.zeros(self._curl.shape[0]), self.indices.velocity
        if not isinstance(velocity, Solution):
            values = as_constant(velocity, "The velocity")
            if values.shape != inside.shape:
                raise ValueError(f"V_h has {len(inside)} DoFs, not the shape {values.shape}.")
            dofs[inside] = values
            return dofs
        mesh = velocity.mesh
        same = mesh.topology == self.mesh.topology and np.array_equal(mesh.points, self.mesh.points)
        if velocity.degree != self.degree or not same:
            raise ValueError(f"{velocity!r} needs the mesh and the degree of {self!r}.")
        dofs = np.asarray(replace(velocity, scheme=self._scheme).dofs)[: len(dofs)]
        if np.delete(dofs, inside).any():
            raise ValueError(f"{velocity!r} is not zero on the boundary. Leave out homogeneous=.")
        return dofs

    def potential(self, velocity: Solution | ArrayLike) -> Dofs:
        """Find a vector potential of a divergence-free velocity.

        Args:
            velocity: A ``Solution`` with this mesh and degree, or a vector of DoFs in V_h.

        Returns:
            The DoFs of the φ in Σ_h with curl φ = velocity whose edge DoFs have the least norm.

        Raises:
            ValueError: If the velocity is not the curl of any potential.
        """
        dofs, mesh = self._all_velocity_dofs(velocity), self.mesh
        # ``free`` holds the DoFs that φ copies from its curl: all but the divergence moments and
        # the faces' mean normal components. The edge DoFs solve circulation = normal flux.
        free = dofs @ operators.free_components(mesh, self._scheme)
        edges = self.indices.potential[self.indices.potential >= len(free)]
        matrix = operators.circulation(mesh)
        # Normalise the rows, or a tiny face would outweigh the others.
        scale = diags_array(1 / norm(matrix, axis=1))
        matrix = scale @ matrix[:, edges - len(free)]
        rhs = scale @ (operators.normal_means(mesh, self._scheme) @ dofs)
        result, size = np.r_[free, np.zeros(mesh.topology.n_edges)], np.abs(rhs).max()
        if size and len(edges):
            # Iterate to round-off, however ill-conditioned the matrix is.
            limits = {"atol": 1e-15, "btol": 1e-15, "conlim": 0, "maxiter": 4 * len(edges) + 100}
            result[edges] = size * lsmr(matrix, rhs / size, **limits)[0]
        gap = np.abs(self._curl @ result - dofs).max()
        if not gap <= _POTENTIAL_TOLERANCE * np.abs(dofs).max():
            raise ValueError(
                f"The velocity is not a curl: the nearest curl differs by {gap:.1e} in a DoF. It "
                "must be divergence-free, with no net flow out of a cavity"
                + (" or around a hole." if self.homogeneous else ".")
            )
        return result[self.indices.potential]

    def projections(self, velocity: Solution | ArrayLike) -> Projections:
        """Compute the five polynomial projections that a velocity's DoFs determine.

        Args:
            velocity: A ``Solution`` with this mesh and degree, or a vector of DoFs in V_h.

        Returns:
            A named tuple of the piecewise polynomials ``face_h1``, ``face_l2``, ``cell_h1``,
            ``cell_gradient`` and ``cell_l2``. Each is called with an index and a point.

        Example:
            >>> spaces.projections(solution).cell_l2(7, [0.5, 0.5, 0.5])
        """
        return compute_projections(self.space, self._all_velocity_dofs(velocity))

    def __repr__(self) -> str:
        return f"StokesComplex(degree {self.degree}, {' → '.join(map(str, self.dimensions))} DoFs)"
