"""The paper's exact sequence W_h → Σ_h → V_h → Q_h."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import lsmr, norm

from jaxvem.calculus import interpolation, operators
from jaxvem.calculus.projections import Projections, projections_of
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Mesh
from jaxvem.physics.fields import Field, as_constant, as_field
from jaxvem.results.solution import Solution
from jaxvem.space.space import Space
from jaxvem.tracing.pytrees import set_fields
from jaxvem.tracing.tracers import is_traced

Dofs = Float[np.ndarray, " dofs"]

# A velocity that the nearest curl misses by more than this share is no curl.
_POTENTIAL_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class StokesComplex:
    """The scalar, potential, velocity and pressure spaces, and the sparse maps between them.

    The velocity and pressure DoFs are those of ``solution.dofs``. ``homogeneous`` keeps only the
    DoFs that are not on the boundary, and ``projection`` is that of ``Space``.
    """

    mesh: Mesh
    degree: int = 2
    reduced: bool = False
    homogeneous: bool = field(default=False, kw_only=True)
    projection: str = field(default="dof", kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, Mesh) or is_traced(self.mesh.points):
            raise TypeError("StokesComplex needs a Mesh with concrete points.")
        if self.mesh.periodic_pairs:
            raise ValueError(
                "StokesComplex has no periodic form. Give a mesh without joined sides."
            )
        set_fields(self, degree=self._scheme.degree)

    @cached_property
    def _scheme(self) -> Scheme:
        return Scheme(self.degree, bool(self.reduced), self.projection)

    @cached_property
    def space(self) -> Space:
        """The solver's space, whose velocities are V_h."""
        return Space(self.mesh, self.degree, reduced=self.reduced, projection=self.projection)

    @cached_property
    def indices(self) -> operators.Selection:
        """Where the DoFs of each space stand in the complex without boundary conditions."""
        return operators.select(self.mesh, self._scheme, self.homogeneous)

    @property
    def dimensions(self) -> tuple[int, ...]:
        """Of W_h, Σ_h, V_h and Q_h. The constants always stay in Q_h."""
        return tuple(map(len, self.indices))

    @cached_property
    def _curl(self) -> csr_array:
        return operators.curl(self.mesh, self._scheme)

    @cached_property
    def grad(self) -> csr_array:
        matrix = operators.gradient(self.mesh, self._curl.shape[1])
        return matrix[self.indices.potential][:, self.indices.scalar]

    @cached_property
    def curl(self) -> csr_array:
        return self._curl[self.indices.velocity][:, self.indices.potential]

    @cached_property
    def div(self) -> csr_array:
        return operators.divergence(self.mesh, self._scheme)[:, self.indices.velocity]

    def interpolate_scalar(self, scalar: Field) -> Dofs:
        """Into W_h: the values at the vertices."""
        traced = as_field(scalar, "The scalar", ())
        return interpolation.vertex_values(traced, self.mesh)[self.indices.scalar]

    def interpolate_potential(self, potential: Field) -> Dofs:
        """Into Σ_h. Autodiff gives the curl."""
        traced = as_field(potential, "The potential", (3,))
        curl = interpolation.velocity_dofs(interpolation.curl_of(traced), self.space)
        edges = interpolation.tangential_means(traced, self.mesh, self.degree)
        free = curl @ operators.free_components(self.mesh, self._scheme)
        return np.r_[free, edges][self.indices.potential]

    def interpolate_velocity(self, velocity: Field) -> Dofs:
        """Into V_h."""
        traced = as_field(velocity, "The velocity", (3,))
        return interpolation.velocity_dofs(traced, self.space)[self.indices.velocity]

    def interpolate_pressure(self, pressure: Field) -> Dofs:
        """Into Q_h: the L2 projection on each cell."""
        means = interpolation.cell_means(as_field(pressure, "The pressure", ()), self.space)
        return means[self.space.layout.cell_places, 0, : self._scheme.n_pressure].ravel()

    def velocity_of(self, solution: Solution) -> Dofs:
        """The DoFs in V_h of a solution on this mesh, by either scheme."""
        return self._with_boundary(solution)[self.indices.velocity]

    def _with_boundary(self, velocity: Solution | ArrayLike) -> Dofs:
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
        """The φ in Σ_h with curl φ = ``velocity`` whose edge DoFs have the least norm."""
        dofs, mesh = self._with_boundary(velocity), self.mesh
        free = dofs @ operators.free_components(mesh, self._scheme)
        edges = self.indices.potential[self.indices.potential >= len(free)]
        matrix = operators.circulation(mesh)
        # Unit rows keep a tiny face from weighing more than any other.
        scale = diags_array(1 / norm(matrix, axis=1))
        matrix = scale @ matrix[:, edges - len(free)]
        rhs = scale @ (operators.normal_means(mesh, self._scheme) @ dofs)
        result, size = np.r_[free, np.zeros(mesh.topology.n_edges)], np.abs(rhs).max()
        if size and len(edges):
            # To round-off, however ill-conditioned.
            limits = {"atol": 1e-15, "btol": 1e-15, "conlim": 0, "maxiter": 4 * len(edges) + 100}
            result[edges] = size * lsmr(matrix, rhs / size, **limits)[0]
        miss = np.abs(self._curl @ result - dofs).max()
        if not miss <= _POTENTIAL_TOLERANCE * np.abs(dofs).max():
            raise ValueError(
                f"The velocity is not a curl: the nearest misses a DoF by {miss:.1e}. It must be "
                "divergence-free, with no net flow out of a cavity"
                + (" or round a hole." if self.homogeneous else ".")
            )
        return result[self.indices.potential]

    def projections(self, velocity: Solution | ArrayLike) -> Projections:
        """The five projections of the paper's computability proposition."""
        return projections_of(self.space, self._with_boundary(velocity))

    def __repr__(self) -> str:
        return f"StokesComplex(degree {self.degree}, {' → '.join(map(str, self.dimensions))} DoFs)"
