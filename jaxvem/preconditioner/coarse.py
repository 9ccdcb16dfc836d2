"""The finite-volume problem on the cells that stands in for the smooth part of the flow."""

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

# A non-convex cell's centroid can lie in the plane of one of its faces. It counts as at least this
# share of the cell's volume over its surface away.
LEAST_DISTANCE = 0.1
# On a stretched cell, a pattern along it costs the element nearly as much as one across it. So its
# faces have at least this many times the friction by which its mean face exceeds a round cell's.
STRETCH_FRICTION = 2
# The stabilisation damps rough flows along the soft directions of a reaction matrix R. An added
# viscosity of this times |R| h² does the same here.
REACTION_VISCOSITY = 0.05
# The flux correction is as small as the solve's tolerance, so a few digits of it leave only this
# share of the fluxes. It gains as many as that takes, within these limits.
CORRECTED, CORRECTION_TOLERANCES, CORRECTION_ITERATIONS = 1e-15, (1e-11, 1e-5), 5000


class CellMeasures(NamedTuple):
    sizes: Float[Array, " cells"]
    centres: Float[Array, "cells 3"]
    face_vectors: Float[Array, "faces 3"]
    face_centres: Float[Array, "faces 3"]

    @classmethod
    def of(cls, geometry: Geometry) -> "CellMeasures":
        return cls(
            geometry.size, geometry.basis.centre, geometry.face_vectors, geometry.face_centres
        )


class FluxCorrection(NamedTuple):
    velocities: Float[Array, "faces 3"]
    potential: Float[Array, " cells"]  # the pressure that would drive them


class CoarseProblem:
    """In units of the typical cell's ``length`` and matrix ``scale``, to suit single precision."""

    def __init__(self, equations: Equations, plan: CoarsePlan, measures: CellMeasures) -> None:
        boundary = equations.boundary
        assert boundary is not None
        self.equations, self.plan, self.n_cells = equations, plan, len(measures.sizes)
        walls = jnp.where(boundary.marks.periodic, NOWHERE, boundary.map.faces)
        self.boundary, self.marks = boundary.map._replace(faces=walls), boundary.marks
        self.length = jnp.exp(jnp.log(measures.sizes).mean(where=measures.sizes > 0))
        self.scale = equations.typical_scale
        self.wall_friction = boundary.friction * self.length**2 / self.scale
        self.wall_cells = jnp.where(self.boundary.faces == NOWHERE, NOWHERE, self.boundary.cells)
        self.vectors = measures.face_vectors / self.length**2
        self.areas = jnp.linalg.norm(self.vectors, axis=1)
        coefficients = equations.system.coefficients
        drag = coefficients.drag
        resistance = jnp.zeros(self.n_cells) if drag is None else self.whole(drag)
        viscosity = coefficients.viscosity
        if coefficients.reaction is not None:
            anisotropy = jnp.sqrt((coefficients.reaction**2).sum(axis=(1, 2)) / 3)
            viscosity += REACTION_VISCOSITY * anisotropy * equations.system.geometry.size**2
        self.viscosity = self.whole(viscosity) * self.length / self.scale
        self.cells = finite_volumes.FiniteVolumeCells(
            volume=(measures.sizes / self.length) ** 3,
            centre=(measures.centres - measures.centres[0]) / self.length,
            resistance=resistance * measures.sizes**3 / self.scale,
            walls=None,  # type: ignore[arg-type]
        )
        # Both sides of each inner face, then the boundary faces.
        self.side_cells = jnp.concatenate([plan.pairs.ravel(), self.wall_cells])
        side_faces = jnp.concatenate([plan.links.faces.ravel(), self.boundary.faces])
        distances = self._distances(measures, side_faces)
        self.conductance = self._by_cell(take(self.areas, side_faces) / distances / 2)
        inner, self.wall_distances = jnp.split(distances, [plan.pairs.size])
        self.distances = inner.reshape(-1, 2)

    def _by_cell(self, by_side: Float[Array, " sides"]) -> Float[Array, " cells"]:
        return scatter_add(jnp.zeros(self.n_cells), self.side_cells, by_side)

    def _distances(
        self, measures: CellMeasures, faces: Int[Array, " sides"]
    ) -> Float[Array, " sides"]:
        """From each side's plane to the centroid of its cell."""
        offsets = take(measures.face_centres, faces) - take(measures.centres, self.side_cells)
        vectors, areas = take((self.vectors, self.areas), faces)
        normal = jnp.abs((offsets / self.length * vectors).sum(axis=1)) / areas
        least = LEAST_DISTANCE * self.cells.volume / safe_divisor(self._by_cell(areas))
        return jnp.maximum(normal, take(least, self.side_cells))

    def whole(self, values: Float[Array, "local ..."]) -> Float[Array, "cells ..."]:
        equations = self.equations
        return to_mesh_order(
            equations.partitions, values, equations.system.dof_map.cells, self.n_cells
        )

    def _permeability(self, stiffness: Float[Array, " nodes"]) -> Float[Array, " faces"]:
        """The flux that a unit jump in pressure drives through a face, by moving its mean alone.

        The cells' velocities cannot show that flux, so it is what stabilises their pressures.
        """
        partitions, faces = self.equations.partitions, self.equations.system.dof_map.node_faces
        return self.areas**2 / safe_divisor(
            to_mesh_order(partitions, stiffness, faces, len(self.areas))
        )

    def _least_friction(self) -> Float[Array, " inner"]:
        # A sixth of a cube's conductance is its size, and no round cell's is three times that.
        excess = jnp.maximum(0, self.conductance / 6 - 3 * jnp.cbrt(self.cells.volume))
        return take(STRETCH_FRICTION * self.viscosity * excess, self.plan.pairs).min(axis=1)

    def hierarchy(
        self,
        wind: Float[Array, "local 3"],
        stiffness: Float[Array, " nodes"],
        transposed: bool,
        precision: type,
    ) -> multigrid.Hierarchy:
        """Return the levels for convection by ``wind``, given the mean diagonal of each node."""
        plan, boundary, marks = self.plan, self.boundary, self.marks
        wind, permeability = (
            self.whole(wind) * self.length**2 / self.scale,
            self._permeability(stiffness),
        )

        def faces(
            index: Int[AnyArray, " n"], friction: Float[Array, " n"], wind: Array
        ) -> FiniteVolumeFaces:
            vectors, areas, stabilisation = take((self.vectors, self.areas, permeability), index)
            return FiniteVolumeFaces(
                vectors, areas * friction, (wind * vectors).sum(axis=1), stabilisation
            )

        harmonic = 1 / (self.distances / take(self.viscosity, plan.pairs)).sum(axis=1)
        forth = faces(plan.faces, harmonic, take(wind, plan.pairs).mean(axis=1))
        forth = forth._replace(conductance=jnp.maximum(forth.conductance, self._least_friction()))
        back = forth._replace(vector=-forth.vector, flux=-forth.flux)
        viscosity, wind_at_walls = take((self.viscosity, wind), boundary.cells)
        # The friction of a slip wall is in series with that of the fluid beside it.
        grip = self.wall_friction / (self.wall_friction + viscosity / self.wall_distances)
        walls = finite_volumes.wall_terms(
            faces(boundary.faces, viscosity / self.wall_distances, wind_at_walls),
            distance=self.wall_distances,
            constrains_tangential=jnp.where(marks.constrains_tangential, 1, grip),
            constrains_normal=jnp.asarray(marks.constrains_normal, float),
        )
        links = jax.tree.map(lambda *both: jnp.concatenate(both), forth, back)
        periods = None if plan.periods is None else jnp.asarray(plan.periods) / self.length
        cells = self.cells._replace(
            walls=finite_volumes.sum_by(walls, self.wall_cells, self.n_cells)
        )
        if (reaction := self.equations.system.coefficients.reaction) is not None:
            reaction = self.whole(reaction.mT if transposed else reaction)
            volumes = cells.volume[:, None, None] * self.length**3
            cells = cells._replace(reaction=reaction * volumes / self.scale)
        problem = finite_volumes.FiniteVolumeProblem(cells, links, periods)
        return multigrid.build_hierarchy(plan.levels, problem, marks.closed, transposed, precision)

    def flux_correction(
        self,
        sources: Float[Array, " local"],
        global_terms: tuple[GlobalTerm, ...],
        tolerance: Scalar,
    ) -> FluxCorrection:
        """The softest normal velocities whose net flux from each cell is its source.

        They flow down the gradient of a potential, which solves a Laplace problem on the cells.
        """
        plan, boundary = self.plan, self.boundary
        permeability = self._permeability(self.equations.system.scales.nodes / self.scale)
        inner = take_or(permeability, plan.faces)
        outer = take_or(permeability, boundary.faces) * self.marks.open
        for term in global_terms:
            outer = term.in_series(outer, self.marks, self.length**4 / self.scale)
        grounding = scatter_add(jnp.zeros(self.n_cells), self.wall_cells, outer)
        graph = GraphLaplacian(plan.pairs, inner, plan.links.extent, grounding)
        accuracy = jnp.clip(CORRECTED / tolerance, *CORRECTION_TOLERANCES)
        potential = graph.solve(self.whole(sources), accuracy, CORRECTION_ITERATIONS)
        first, second = take(potential, plan.pairs).T
        fluxes = jnp.concatenate(
            [inner * (first - second), outer * take(potential, boundary.cells)]
        )
        flux = scatter_add(0 * self.areas, jnp.concatenate([plan.faces, boundary.faces]), fluxes)
        velocities = (flux / safe_divisor(self.areas * self.length) ** 2)[:, None] * self.vectors
        return FluxCorrection(velocities, potential * self.scale / self.length**4)
