"""This module builds the coarse problem, which corrects the smooth part of the error.

It is a finite-volume Oseen problem on the mesh's own cells, with one velocity and one pressure in
each. The same geometry also serves for the last correction of the face fluxes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, scatter_add, take, take_or
from jaxvem.arrays.linalg import safe_divisor
from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.global_terms import GlobalTerm
from jaxvem.preconditioner.coarse_plan import CoarsePlan
from jaxvem.solvers import finite_volumes, multigrid
from jaxvem.solvers.finite_volumes import FiniteVolumeFaces
from jaxvem.solvers.graph_laplacian import GraphLaplacian
from jaxvem.space.operator import to_mesh_order
from jaxvem.space.tables import Geometry

# A non-convex cell's centroid can lie in the plane of one of its faces. So the distance between
# them is taken as at least this fraction of the cell's volume divided by its surface area.
MIN_DISTANCE = 0.1
# On a stretched cell, the element resists an oscillation along the cell nearly as much as one
# across it. So each face's conductance is at least this factor times the amount by which the cell's
# mean conductance exceeds that of an isotropic cell.
STRETCH_CONDUCTANCE = 2
# The element's stabilisation damps oscillatory flows in the directions that a reaction matrix R
# hardly resists. An artificial viscosity of this factor times |R| h² does the same here.
REACTION_VISCOSITY = 0.05
# The flux correction is about as small as the solve's tolerance, so it needs only a few digits to
# bring the relative divergence down to the target. Its own tolerance is the target divided by the
# solve's, clipped to the given range.
DIVERGENCE_TARGET, CORRECTION_TOLERANCES, CORRECTION_ITERATIONS = 1e-15, (1e-11, 1e-5), 5000


class CoarseGeometry(NamedTuple):
    """This holds the geometry that the finite volumes need, as replicated arrays."""

    sizes: Float[Array, " cells"]  # the cube root of each cell's volume
    centres: Float[Array, "cells 3"]
    face_vectors: Float[Array, "faces 3"]  # area times unit normal
    face_centres: Float[Array, "faces 3"]

    @classmethod
    def of(cls, geometry: Geometry) -> "CoarseGeometry":
        """Select these arrays from the geometry of a space."""
        return cls(
            geometry.size, geometry.basis.centre, geometry.face_vectors, geometry.face_centres
        )


class FluxCorrection(NamedTuple):
    """This is a change of the face fluxes that removes the divergence in each cell."""

    velocities: Float[Array, "faces 3"]  # the change of each face's mean velocity
    potential: Float[Array, " cells"]  # the pressure that would drive that change


class CoarseProblem:
    """This holds the finite-volume data that do not depend on the advecting velocity.

    The arrays are replicated. To suit single precision, lengths are divided by ``length``, the size
    of a typical cell, and matrices by ``scale``, the magnitude of a typical cell's matrix.
    """

    def __init__(self, equations: Equations, plan: CoarsePlan, geometry: CoarseGeometry) -> None:
        boundary = equations.boundary
        assert boundary is not None
        self.equations, self.plan, self.n_cells = equations, plan, len(geometry.sizes)
        # Here a wall is any boundary face that is not periodic, so openings are included.
        walls = jnp.where(boundary.marks.periodic, NOWHERE, boundary.map.faces)
        self.boundary, self.marks = boundary.map._replace(faces=walls), boundary.marks
        self.length = jnp.exp(jnp.log(geometry.sizes).mean(where=geometry.sizes > 0))
        self.scale = equations.typical_scale
        self.wall_friction = boundary.friction * self.length**2 / self.scale
        self.wall_cells = jnp.where(self.boundary.faces == NOWHERE, NOWHERE, self.boundary.cells)
        self.vectors = geometry.face_vectors / self.length**2
        self.areas = jnp.linalg.norm(self.vectors, axis=1)
        coefficients = equations.system.coefficients
        drag, viscosity = coefficients.drag, coefficients.viscosity
        resistance = jnp.zeros(self.n_cells) if drag is None else self.replicate(drag)
        if coefficients.reaction is not None:
            reaction_norm = jnp.sqrt((coefficients.reaction**2).sum(axis=(1, 2)) / 3)
            viscosity += REACTION_VISCOSITY * reaction_norm * equations.system.geometry.size**2
        self.viscosity = self.replicate(viscosity) * self.length / self.scale
        self.cells = finite_volumes.FiniteVolumeCells(
            volume=(geometry.sizes / self.length) ** 3,
            centre=(geometry.centres - geometry.centres[0]) / self.length,
            resistance=resistance * geometry.sizes**3 / self.scale,
            walls=None,  # type: ignore[arg-type]
        )
        if coefficients.resistance is not None:
            porous = self.replicate(coefficients.resistance) * geometry.sizes**3 / self.scale
            self.cells = self.cells._replace(porous=porous)
        # The half-faces are listed as two for each link between cells, and then the boundary faces.
        self.half_face_cells = jnp.concatenate([plan.pairs.ravel(), self.wall_cells])
        faces = jnp.concatenate([plan.links.faces.ravel(), self.boundary.faces])
        distances = self._centroid_distances(geometry, faces)
        # This is the sum of each cell's conductances at unit viscosity, which is 6h on a cube.
        self.total_conductance = self._sum_by_cell(take(self.areas, faces) / distances / 2)
        inner, self.wall_distances = jnp.split(distances, [plan.pairs.size])
        self.distances = inner.reshape(-1, 2)

    def _sum_by_cell(self, values: Float[Array, " half_faces"]) -> Float[Array, " cells"]:
        """Sum values over each cell's half-faces. A half-face is a face as one cell sees it."""
        return scatter_add(jnp.zeros(self.n_cells), self.half_face_cells, values)

    def _centroid_distances(
        self, geometry: CoarseGeometry, faces: Int[Array, " half_faces"]
    ) -> Float[Array, " half_faces"]:
        """Return the distance from each half-face's plane to the centroid of its cell."""
        offsets = take(geometry.face_centres, faces) - take(geometry.centres, self.half_face_cells)
        vectors, areas = take((self.vectors, self.areas), faces)
        distances = jnp.abs((offsets / self.length * vectors).sum(axis=1)) / areas
        minimum = MIN_DISTANCE * self.cells.volume / safe_divisor(self._sum_by_cell(areas))
        return jnp.maximum(distances, take(minimum, self.half_face_cells))

    def replicate(self, values: Float[Array, "local ..."]) -> Float[Array, "cells ..."]:
        """Collect sharded values on the cells into a replicated array, in the mesh's order."""
        partitions, cells = self.equations.partitions, self.equations.system.dof_map.cells
        return to_mesh_order(partitions, values, cells, self.n_cells)

    def _permeability(self, stiffness: Float[Array, " nodes"]) -> Float[Array, " faces"]:
        """Return area² / stiffness for each face, with the stiffness of its mean velocity's node.

        That is the flux which a unit jump in pressure drives through the face if no other DoF
        moves. The cells' velocities cannot represent this flux, so it is added to their continuity
        equations, where it stabilises the pressure.
        """
        partitions, faces = self.equations.partitions, self.equations.system.dof_map.node_faces
        at_faces = to_mesh_order(partitions, stiffness, faces, len(self.areas))
        return self.areas**2 / safe_divisor(at_faces)

    def _min_conductance(self) -> Float[Array, " inner"]:
        """Return a lower bound on each link's conductance, zero unless both cells are stretched."""
        # A sixth of the total is h on a cube, and is below 3h on any nearly isotropic cell.
        excess = jnp.maximum(0, self.total_conductance / 6 - 3 * jnp.cbrt(self.cells.volume))
        return take(STRETCH_CONDUCTANCE * self.viscosity * excess, self.plan.pairs).min(axis=1)

    def hierarchy(
        self,
        mass_flux: Float[Array, "local 3"],
        stiffness: Float[Array, " nodes"],
        transposed: bool,
        precision: type,
    ) -> multigrid.Hierarchy:
        """Discretise the Oseen problem, or its transpose, on every level of the multigrid.

        ``mass_flux`` is the density times the advecting velocity in each of this partition's cells.
        ``stiffness`` is the mean diagonal entry of the momentum equations at each of its nodes.
        """
        plan, boundary, marks = self.plan, self.boundary, self.marks
        mass_flux = self.replicate(mass_flux) * self.length**2 / self.scale
        permeability = self._permeability(stiffness)

        def face_coefficients(
            faces: Int[AnyArray, " n"], viscosity_over_distance: Array, advection: Array
        ) -> FiniteVolumeFaces:
            """Return these faces' coefficients, given ν / distance and the advection on each."""
            vectors, areas, stabilisation = take((self.vectors, self.areas, permeability), faces)
            fluxes = (advection * vectors).sum(axis=1)
            return FiniteVolumeFaces(
                vectors, areas * viscosity_over_distance, fluxes, stabilisation
            )

        # The two halves of a link are in series, which gives 1 / (d₁/ν₁ + d₂/ν₂).
        harmonic = 1 / (self.distances / take(self.viscosity, plan.pairs)).sum(axis=1)
        forward = face_coefficients(plan.faces, harmonic, take(mass_flux, plan.pairs).mean(axis=1))
        conductance = jnp.maximum(forward.conductance, self._min_conductance())
        forward = forward._replace(conductance=conductance)
        backward = forward._replace(vector=-forward.vector, flux=-forward.flux)
        links = jax.tree.map(lambda *both: jnp.concatenate(both), forward, backward)

        viscosity, advection = take((self.viscosity, mass_flux), boundary.cells)
        no_slip = viscosity / self.wall_distances
        # A slip wall's friction is in series with the fluid's, which gives this fraction of the
        # drag of a no-slip wall.
        fraction = self.wall_friction / (self.wall_friction + no_slip)
        walls = finite_volumes.wall_terms(
            face_coefficients(boundary.faces, no_slip, advection),
            distance=self.wall_distances,
            constrains_tangential=jnp.where(marks.constrains_tangential, 1, fraction),
            constrains_normal=jnp.asarray(marks.constrains_normal, float),
        )
        cell_walls = finite_volumes.sum_by(walls, self.wall_cells, self.n_cells)
        cells = self.cells._replace(walls=cell_walls)
        if (reaction := self.equations.system.coefficients.reaction) is not None:
            reaction = self.replicate(reaction.mT if transposed else reaction)
            volumes = cells.volume[:, None, None] * self.length**3
            cells = cells._replace(reaction=reaction * volumes / self.scale)
        periods = None if plan.periods is None else jnp.asarray(plan.periods) / self.length
        problem = finite_volumes.FiniteVolumeProblem(cells, links, periods)
        return multigrid.build_hierarchy(plan.levels, problem, marks.closed, transposed, precision)

    def flux_correction(
        self, sources: Float[Array, " local"], terms: tuple[GlobalTerm, ...], tolerance: Scalar
    ) -> FluxCorrection:
        """Return the normal velocities of least energy whose net flux from each cell is its source.

        The flux through a face is its permeability times the drop in a potential, which is zero
        beyond an opening. So the potential solves a Laplace problem on the cells' graph. The global
        ``terms`` may add a resistance to the openings, and ``tolerance`` is that of the flow solve.
        """
        plan, boundary = self.plan, self.boundary
        permeability = self._permeability(self.equations.system.scales.nodes / self.scale)
        inner = take_or(permeability, plan.faces)
        outer = take_or(permeability, boundary.faces) * self.marks.open
        for term in terms:
            outer = term.in_series(outer, self.marks, self.length**4 / self.scale)
        grounding = scatter_add(jnp.zeros(self.n_cells), self.wall_cells, outer)
        graph = GraphLaplacian(plan.pairs, inner, plan.links.extent, grounding)
        accuracy = jnp.clip(DIVERGENCE_TARGET / tolerance, *CORRECTION_TOLERANCES)
        potential = graph.solve(self.replicate(sources), accuracy, CORRECTION_ITERATIONS)
        first, second = take(potential, plan.pairs).T
        outflows = outer * take(potential, boundary.cells)
        fluxes = jnp.concatenate([inner * (first - second), outflows])
        flux = scatter_add(0 * self.areas, jnp.concatenate([plan.faces, boundary.faces]), fluxes)
        velocities = (flux / safe_divisor(self.areas * self.length) ** 2)[:, None] * self.vectors
        return FluxCorrection(velocities, potential * self.scale / self.length**4)
