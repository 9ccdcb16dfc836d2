"""The finite-volume problem on the cells that stands in for the smooth part of the flow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvem.element.forms import mean_of
from jaxvem.flow.discretise import Surface
from jaxvem.flow.equations import Equations
from jaxvem.mesh import Mesh
from jaxvem.solvers import finite_volumes, multigrid
from jaxvem.solvers.aggregation import build_graphs
from jaxvem.solvers.krylov import conjugate_gradients
from jaxvem.space.batching import take
from jaxvem.space.operator import to_mesh_order, to_rows
from jaxvem.space.parts import Parts

_STRETCHED = 2  # the least friction along a stretched cell, over its mean friction


class Network(NamedTuple):
    """How the cells are joined. Whole arrays, like everything here."""

    levels: multigrid.Plan
    faces: Int[Any, " inner"]
    pairs: Int[Any, "inner 2"]


class Shape(NamedTuple):
    sizes: Float[Array, " cells"]
    centres: Float[Array, "cells 3"]
    face_vectors: Float[Array, "faces 3"]
    face_centres: Float[Array, "faces 3"]


def plan_network(mesh: Mesh, stretched: Bool[np.ndarray, " cells"], parts: Parts) -> Network:
    """Host work, on a concrete mesh."""
    topology, faces = mesh.topology, np.flatnonzero(mesh.topology.face_cells[:, 1] >= 0)
    pairs = topology.face_cells[faces]
    spans = np.linalg.norm(np.diff(mesh.cell_centroids[pairs], axis=1)[:, 0], axis=1)
    spans += 1e-3 * np.cbrt(mesh.cell_volumes[pairs[:, 0]])
    graphs = build_graphs(
        pairs, np.asarray(mesh.face_areas)[faces] / spans, topology.cell_components, stretched
    )
    network = Network(multigrid.plan_levels(graphs), faces.astype(np.int32), pairs.astype(np.int32))
    return parts.put(network, split=False)


class CellProblem:
    """In units of the typical cell and its matrix, so that single precision holds it."""

    def __init__(
        self,
        equations: Equations,
        surface: Surface,
        network: Network,
        shape: Shape,
        precision: type,
    ) -> None:
        self.equations, self.n_cells, skin = equations, len(shape.sizes), surface.skin
        self.precision = precision
        self.network, self.skin, self.walls = network, skin, surface.walls
        material, scale = equations.system.material, equations.typical_scale
        viscosity, resistance = self.whole(jax.vmap(mean_of)(material.viscosity)), 0 * shape.sizes
        if material.resistance is not None:
            resistance = self.whole(jax.vmap(mean_of)(material.resistance))
        self.length = length = jnp.exp(jnp.log(shape.sizes).mean())
        self.scale, self.vectors = scale, shape.face_vectors / length**2
        sizes, centres = shape.sizes / length, (shape.centres - shape.centres[0]) / length
        self.cells = finite_volumes.Cells(sizes**3, centres, resistance * shape.sizes**3 / scale)
        self.viscosity = viscosity * length / scale
        self.areas = jnp.linalg.norm(self.vectors, axis=1)

        def distances(faces: Array, cells: Array) -> Array:
            offsets = (take(shape.face_centres, faces) - take(shape.centres, cells)) / length
            normal = jnp.abs((offsets * take(self.vectors, faces)).sum(axis=-1)) / take(
                self.areas, faces
            )
            # A non-convex cell's centroid can lie in the plane of one of its faces.
            return jnp.maximum(normal, 0.1 * take(sizes, cells) ** 3 / take(surfaces, cells))

        self.sides = jnp.concatenate([network.pairs.ravel(), skin.cells])
        side_faces = jnp.concatenate([jnp.repeat(network.faces, 2), skin.faces])
        surfaces = jax.ops.segment_sum(take(self.areas, side_faces), self.sides, len(sizes))
        reach = distances(side_faces, self.sides)
        self.conductance = jax.ops.segment_sum(
            take(self.areas, side_faces) / reach / 2, self.sides, len(sizes)
        )
        inner, self.wall_distances = jnp.split(reach, [network.pairs.size])
        self.distances = inner.reshape(-1, 2)

    def whole(self, values: Float[Array, "local ..."]) -> Float[Array, "cells ..."]:
        operator = self.equations.operator
        return to_mesh_order(operator.parts, values, operator.links.cells, self.n_cells)

    def _stiffness(self, scales: Float[Array, " local"]) -> Float[Array, " faces"]:
        """The diagonal of the element's operator at the mean of each face."""
        operator = self.equations.operator
        by_slot = to_rows(operator.links, scales)[:, None] * operator.tables.diagonal
        nodes = operator.scatter(by_slot[..., None])[:, 0]
        return to_mesh_order(operator.parts, nodes, operator.links.node_faces, len(self.areas))

    def hierarchy(
        self, wind: Float[Array, "local 3"], scales: Float[Array, " local"], transposed: bool
    ) -> multigrid.Hierarchy:
        """With convection by ``wind``. ``scales`` are those of the stabilisation."""
        network, skin, viscosity = self.network, self.skin, self.viscosity
        velocity, stiffness = (
            self.whole(wind) * self.length**2 / self.scale,
            self._stiffness(scales),
        )
        # A pressure jump drives flow through a face that the cell velocities cannot show.
        leaks = self.areas**2 / stiffness

        def faces(index: Array, friction: Array, velocity: Array) -> finite_volumes.Faces:
            vectors, areas, leak = take((self.vectors, self.areas, leaks), index)
            return finite_volumes.Faces(
                vectors, areas * friction, (velocity * vectors).sum(axis=1), leak
            )

        harmonic = 1 / (self.distances / take(viscosity, network.pairs)).sum(axis=1)
        links = faces(network.faces, harmonic, take(velocity, network.pairs).mean(axis=1))
        walls = faces(
            skin.faces,
            take(viscosity, skin.cells) / self.wall_distances,
            take(velocity, skin.cells),
        )
        # On a stretched cell, a pattern along it costs the element as much as one across it.
        excess = (
            _STRETCHED
            * viscosity
            * jnp.maximum(0, self.conductance / 6 - 3 * jnp.cbrt(self.cells.volume))
        )
        links = links._replace(
            friction=jnp.maximum(links.friction, take(excess, network.pairs).min(axis=1))
        )
        back = links._replace(vector=-links.vector, flux=-links.flux)
        problem = finite_volumes.Problem(
            self.cells,
            jax.tree.map(lambda *both: jnp.concatenate(both), links, back),
            finite_volumes.Walls(
                walls, skin.cells, self.wall_distances, *self.walls.holds.T.astype(float)
            ),
        )
        return multigrid.build_hierarchy(
            network.levels, problem, self.walls.closed, transposed, self.precision
        )

    def flux_correction(self, sources: Float[Array, " local"]) -> Float[Array, "faces 3"]:
        """The softest normal velocities whose net flux from each cell is its source."""
        sources, stiffness = (
            self.whole(sources),
            self._stiffness(self.equations.scales / self.scale),
        )
        network, skin, (first, second) = self.network, self.skin, self.network.pairs.T
        inner, outer = (take(self.areas**2 / stiffness, f) for f in (network.faces, skin.faces))
        outer *= ~self.walls.holds[:, 1]

        def fluxes(potential: Array) -> tuple[Array, Array]:
            jumps = take(potential, first) - take(potential, second)
            return inner * jumps, outer * take(potential, skin.cells)

        def by_cell(of_pairs: Array, of_walls: Array) -> Array:
            terms = jnp.concatenate([of_pairs.ravel(), of_walls])
            return jax.ops.segment_sum(terms, self.sides, len(sources))

        def outflow(potential: Array) -> Array:
            through, out = fluxes(potential)
            return by_cell(jnp.stack([through, -through], axis=1), out)

        diagonal = by_cell(jnp.repeat(inner, 2), outer)
        diagonal = jnp.where(diagonal > 0, diagonal, jnp.inf)
        through, out = fluxes(conjugate_gradients(outflow, diagonal, sources, 1e-5, 5000))
        flux = jnp.zeros_like(self.areas).at[network.faces].set(through).at[skin.faces].set(out)
        return (flux / (self.areas * self.length) ** 2)[:, None] * self.vectors
