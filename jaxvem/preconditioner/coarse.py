"""The finite-volume problem on the cells that stands in for the smooth part of the flow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays import NOWHERE, AnyArray, Scalar, padded, take, take_or
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.resistances import Resistances
from jaxvem.discrete.system import BoundaryData
from jaxvem.element.forms import mean_of
from jaxvem.mesh.mesh import Mesh
from jaxvem.solvers import finite_volumes, multigrid
from jaxvem.solvers.aggregation import build_graphs, padded_graphs
from jaxvem.solvers.finite_volumes import Faces
from jaxvem.solvers.krylov import conjugate_gradients
from jaxvem.space.capacities import Capacities
from jaxvem.space.operator import to_mesh_order, to_rows
from jaxvem.space.parts import Parts
from jaxvem.space.tables import Geometry

# Two centroids count as at least this share of a cell's size apart, as in nested cells.
LEAST_SPAN = 1e-3
# A non-convex cell's centroid can lie in the plane of one of its faces. It counts as at least this
# share of the cell's volume over its surface away.
LEAST_DISTANCE = 0.1
# On a stretched cell, a pattern along it costs the element nearly as much as one across it. So its
# faces have at least this many times the friction by which its mean face exceeds a round cell's.
STRETCH_FRICTION = 2
# The flux correction is as small as the solve's tolerance, so a few digits of it leave only this
# share of the fluxes. It gains as many as that takes, within these limits.
CORRECTED, CORRECTION_TOLERANCES, CORRECTION_ITERATIONS = 1e-15, (1e-11, 1e-5), 5000
# The sizes of the coarse levels vary more from mesh to mesh than other counts do.
COARSE_ROOM = 0.1
# Cells merged across joined sides would have no proper centre, so such links count as this weak.
JOIN_STRENGTH = 1e-6


class CoarsePlan(NamedTuple):
    """How the cells are joined. Whole arrays, like everything here.

    Padding joins a spare cell to itself. What is computed for it is dropped from every sum.
    """

    levels: multigrid.Plan
    sides: Int[AnyArray, "inner 2"]  # the face that each cell sees, which differ only for twins
    pairs: Int[AnyArray, "inner 2"]
    periods: Float[AnyArray, "joins 3"] | None

    @property
    def faces(self) -> Int[AnyArray, " inner"]:
        return self.sides[:, 0]


class CellMeasures(NamedTuple):
    sizes: Float[Array, " cells"]
    centres: Float[Array, "cells 3"]
    face_vectors: Float[Array, "faces 3"]
    anchors: Float[Array, "points+faces 3"]

    @property
    def face_centres(self) -> Float[Array, "faces 3"]:
        return self.anchors[-len(self.face_vectors) :]

    @classmethod
    def of(cls, geometry: Geometry) -> "CellMeasures":
        return cls(geometry.size, geometry.basis.centre, geometry.face_vectors, geometry.anchors)


class FluxCorrection(NamedTuple):
    velocities: Float[Array, "faces 3"]
    potential: Float[Array, " cells"]  # the pressure that would drive them


def plan_coarse_problem(
    mesh: Mesh, stretched: Bool[np.ndarray, " cells"], capacities: Capacities, parts: Parts
) -> CoarsePlan:
    """Host work, on a concrete mesh."""
    topology, sides, pairs = mesh.topology, mesh.topology.links, mesh.topology.link_cells
    spans = np.linalg.norm(np.diff(mesh.cell_centroids[pairs], axis=1)[:, 0], axis=1)
    spans += LEAST_SPAN * np.cbrt(mesh.cell_volumes[pairs[:, 0]])
    strengths = np.asarray(mesh.face_areas)[sides[:, 0]] / spans
    strengths[sides[:, 0] != sides[:, 1]] *= JOIN_STRENGTH
    graphs = build_graphs(pairs, strengths, topology.cell_components, stretched)
    n_inner = capacities.length("inner faces", len(sides))

    def length(name: str, count: int) -> int:
        return capacities.length(f"coarse {name}", count, COARSE_ROOM)

    plan = CoarsePlan(
        levels=multigrid.plan_levels(
            graphs, padded_graphs(graphs, capacities.cells, n_inner, length)
        ),
        sides=padded(sides.astype(np.int32), n_inner, NOWHERE),
        pairs=padded(pairs.astype(np.int32), n_inner, capacities.cells - 1),
        periods=mesh.periods if len(topology.twins) else None,
    )
    return parts.put(plan, split=False)


class CoarseProblem:
    """In units of the typical cell's ``length`` and matrix ``scale``, to suit single precision."""

    def __init__(
        self, equations: Equations, boundary: BoundaryData, plan: CoarsePlan, measures: CellMeasures
    ) -> None:
        self.equations, self.plan, self.n_cells = equations, plan, len(measures.sizes)
        walls = jnp.where(boundary.marks.joined, NOWHERE, boundary.map.faces)
        self.boundary, self.marks = boundary.map._replace(faces=walls), boundary.marks
        self.length = jnp.exp(jnp.log(measures.sizes).mean(where=measures.sizes > 0))
        self.scale = equations.typical_scale
        self.wall_friction = boundary.friction * self.length**2 / self.scale
        self.wall_cells = jnp.where(self.boundary.faces == NOWHERE, NOWHERE, self.boundary.cells)
        self.vectors = measures.face_vectors / self.length**2
        self.areas = jnp.linalg.norm(self.vectors, axis=1)
        material, resistance = equations.system.material, jnp.zeros(self.n_cells)
        if material.drag is not None:
            resistance = self.whole(jax.vmap(mean_of)(material.drag))
        self.viscosity = (
            self.whole(jax.vmap(mean_of)(material.viscosity)) * self.length / self.scale
        )
        self.cells = finite_volumes.Cells(
            volume=(measures.sizes / self.length) ** 3,
            centre=(measures.centres - measures.centres[0]) / self.length,
            resistance=resistance * measures.sizes**3 / self.scale,
        )
        # Both sides of each inner face, then the boundary faces.
        self.side_cells = jnp.concatenate([plan.pairs.ravel(), self.wall_cells])
        side_faces = jnp.concatenate([plan.sides.ravel(), self.boundary.faces])
        distances = self._distances(measures, side_faces)
        self.conductance = self._by_cell(take(self.areas, side_faces) / distances / 2)
        inner, self.wall_distances = jnp.split(distances, [plan.pairs.size])
        self.distances = inner.reshape(-1, 2)

    def _by_cell(self, by_side: Float[Array, " sides"]) -> Float[Array, " cells"]:
        return jax.ops.segment_sum(by_side, self.side_cells, self.n_cells)

    def _distances(
        self, measures: CellMeasures, faces: Int[Array, " sides"]
    ) -> Float[Array, " sides"]:
        """From each side's plane to the centroid of its cell."""
        offsets = take(measures.face_centres, faces) - take(measures.centres, self.side_cells)
        vectors, areas = take((self.vectors, self.areas), faces)
        normal = jnp.abs((offsets / self.length * vectors).sum(axis=1)) / areas
        least = LEAST_DISTANCE * self.cells.volume / self._by_cell(areas)
        return jnp.maximum(normal, take(least, self.side_cells))

    def whole(self, values: Float[Array, "local ..."]) -> Float[Array, "cells ..."]:
        equations = self.equations
        return to_mesh_order(equations.parts, values, equations.system.dof_map.cells, self.n_cells)

    def _permeability(self, scales: Float[Array, " local"]) -> Float[Array, " faces"]:
        """The flux that a unit jump in pressure drives through a face, by moving its mean alone.

        The cells' velocities cannot show that flux, so it is what stabilises their pressures.
        """
        operator = self.equations.operator
        by_slot = to_rows(operator.dof_map, scales)[:, None] * operator.tables.diagonal
        stiffness = operator.scatter(by_slot[..., None])[:, 0]
        faces = operator.dof_map.node_faces
        return self.areas**2 / to_mesh_order(operator.parts, stiffness, faces, len(self.areas))

    def _least_friction(self) -> Float[Array, " inner"]:
        # A sixth of a cube's conductance is its size, and no round cell's is three times that.
        excess = jnp.maximum(0, self.conductance / 6 - 3 * jnp.cbrt(self.cells.volume))
        return take(STRETCH_FRICTION * self.viscosity * excess, self.plan.pairs).min(axis=1)

    def hierarchy(
        self,
        wind: Float[Array, "local 3"],
        scales: Float[Array, " local"],
        transposed: bool,
        precision: type,
    ) -> multigrid.Hierarchy:
        """With convection by ``wind``. ``scales`` are those of the stabilisation."""
        plan, boundary, marks = self.plan, self.boundary, self.marks
        wind, permeability = (
            self.whole(wind) * self.length**2 / self.scale,
            self._permeability(scales),
        )

        def faces(index: Int[AnyArray, " n"], friction: Float[Array, " n"], wind: Array) -> Faces:
            vectors, areas, stabilisation = take((self.vectors, self.areas, permeability), index)
            return Faces(vectors, areas * friction, (wind * vectors).sum(axis=1), stabilisation)

        harmonic = 1 / (self.distances / take(self.viscosity, plan.pairs)).sum(axis=1)
        forth = faces(plan.faces, harmonic, take(wind, plan.pairs).mean(axis=1))
        forth = forth._replace(friction=jnp.maximum(forth.friction, self._least_friction()))
        back = forth._replace(vector=-forth.vector, flux=-forth.flux)
        viscosity, wind_at_walls = take((self.viscosity, wind), boundary.cells)
        # The friction of a slip wall is in series with that of the fluid beside it.
        grip = self.wall_friction / (self.wall_friction + viscosity / self.wall_distances)
        walls = finite_volumes.Walls(
            faces=faces(boundary.faces, viscosity / self.wall_distances, wind_at_walls),
            cells=self.wall_cells,
            distance=self.wall_distances,
            holds_tangential=jnp.where(marks.holds_tangential, 1, grip),
            holds_normal=jnp.asarray(marks.holds_normal, float),
        )
        links = jax.tree.map(lambda *both: jnp.concatenate(both), forth, back)
        periods = None if plan.periods is None else jnp.asarray(plan.periods) / self.length
        problem = finite_volumes.Problem(self.cells, links, walls, periods)
        return multigrid.build_hierarchy(plan.levels, problem, marks.closed, transposed, precision)

    def _with_resistances(
        self, permeability: Float[Array, " faces"], outlets: Resistances | None
    ) -> Float[Array, " faces"]:
        """Of the boundary faces, each outlet's in series with its resistance."""
        if outlets is None or (marks := self.marks.resistive) is None:
            return permeability
        resistances = outlets.values[0] * self.length**4 / self.scale
        totals = jax.ops.segment_sum(permeability, marks.outlets, len(resistances))
        return permeability / (1 + take_or(resistances * totals, marks.outlets))

    def flux_correction(
        self, sources: Float[Array, " local"], outlets: Resistances | None, tolerance: Scalar
    ) -> FluxCorrection:
        """The softest normal velocities whose net flux from each cell is its source.

        They flow down the gradient of a potential, which solves a Laplace problem on the cells.
        """
        plan, boundary, (first, second) = self.plan, self.boundary, self.plan.pairs.T
        permeability = self._permeability(self.equations.scales / self.scale)
        inner = take_or(permeability, plan.faces)
        outer = self._with_resistances(
            take_or(permeability, boundary.faces) * self.marks.open, outlets
        )

        def fluxes(potential: Float[Array, " cells"]) -> tuple[Array, Array]:
            jumps = take(potential, first) - take(potential, second)
            return inner * jumps, outer * take(potential, boundary.cells)

        def outflow(potential: Float[Array, " cells"]) -> Float[Array, " cells"]:
            through, out = fluxes(potential)
            return self._by_cell(jnp.concatenate([jnp.stack([through, -through], 1).ravel(), out]))

        diagonal = self._by_cell(jnp.concatenate([jnp.repeat(inner, 2), outer]))
        diagonal = jnp.where(diagonal > 0, diagonal, jnp.inf)
        limits = jnp.clip(CORRECTED / tolerance, *CORRECTION_TOLERANCES), CORRECTION_ITERATIONS
        potential = conjugate_gradients(outflow, diagonal, self.whole(sources), *limits)
        through, out = fluxes(potential)
        flux = jnp.zeros_like(self.areas).at[plan.faces].set(through, mode="drop")
        flux = flux.at[boundary.faces].set(out, mode="drop")
        velocities = (flux / (self.areas * self.length) ** 2)[:, None] * self.vectors
        return FluxCorrection(velocities, potential * self.scale / self.length**4)
