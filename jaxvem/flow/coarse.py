"""The finite-volume problem on the cells that stands in for the smooth part of the flow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.flow.walls import Walls
from jaxvem.solvers import multigrid
from jaxvem.solvers.aggregation import Graph, build_graphs
from jaxvem.solvers.krylov import conjugate_gradients
from jaxvem.space.batching import take
from jaxvem.space.layout import Skin
from jaxvem.space.plan import remembered, sketch
from jaxvem.space.space import Space


class Network(NamedTuple):
    """How the cells are joined. Whole arrays, like everything here."""

    graphs: tuple[Graph, ...]
    faces: Int[Any, " inner"]
    pairs: Int[Any, "inner 2"]


class Shape(NamedTuple):
    sizes: Float[Array, " cells"]
    centres: Float[Array, "cells 3"]
    face_vectors: Float[Array, "faces 3"]
    face_centres: Float[Array, "faces 3"]


def network_of(space: Space) -> Network:
    topology = space.mesh.topology

    def build() -> Network:
        shape, faces = sketch(space.mesh), np.flatnonzero(topology.face_cells[:, 1] >= 0)
        pairs = topology.face_cells[faces]
        spans = np.linalg.norm(np.diff(shape.cell_centroids[pairs], axis=1)[:, 0], axis=1)
        spans += 1e-3 * np.cbrt(shape.cell_volumes[pairs[:, 0]])
        graphs = build_graphs(pairs, shape.face_areas[faces] / spans, topology.cell_components)
        network = Network(graphs, faces.astype(np.int32), pairs.astype(np.int32))
        return space.parts.put(network, split=False)

    return remembered(topology, ("network", space.parts), build)


class CellProblem:
    """In units of the typical cell and its matrix, so that single precision holds it."""

    def __init__(
        self,
        network: Network,
        shape: Shape,
        skin: Skin,
        walls: Walls,
        viscosity: Float[Array, " cells"],
        resistance: Float[Array, " cells"],
        scale: Float[Array, ""],
    ) -> None:
        self.network, self.skin, self.walls = network, skin, walls
        self.length = length = jnp.exp(jnp.log(shape.sizes).mean())
        self.scale, self.vectors = scale, shape.face_vectors / length**2
        sizes, centres = shape.sizes / length, (shape.centres - shape.centres[0]) / length
        self.cells = multigrid.Cells(sizes**3, centres, resistance * shape.sizes**3 / scale)
        self.viscosity = viscosity * length / scale
        self.areas = jnp.linalg.norm(self.vectors, axis=1)

        def distances(faces: Array, cells: Array) -> Array:
            offsets = (take(shape.face_centres, faces) - take(shape.centres, cells)) / length
            normal = jnp.abs((offsets * take(self.vectors, faces)).sum(axis=-1)) / take(self.areas, faces)
            # A non-convex cell's centroid can lie in the plane of one of its faces.
            return jnp.maximum(normal, 0.1 * take(sizes, cells) ** 3 / take(surfaces, cells))

        self.sides = jnp.concatenate([network.pairs.ravel(), skin.cells])
        side_faces = jnp.concatenate([jnp.repeat(network.faces, 2), skin.faces])
        surfaces = jax.ops.segment_sum(take(self.areas, side_faces), self.sides, len(sizes))
        inner, self.wall_distances = jnp.split(distances(side_faces, self.sides), [network.pairs.size])
        self.distances = inner.reshape(-1, 2)

    def hierarchy(
        self, velocity: Float[Array, "cells 3"] | None, extra: Float[Array, " cells"], transposed: bool
    ) -> multigrid.Hierarchy:
        """With convection by ``velocity``, and ``extra`` viscosity."""
        network, skin = self.network, self.skin
        viscosity = self.viscosity + extra * self.length / self.scale
        if velocity is None:
            velocity = jnp.zeros_like(self.cells.centre)
        velocity *= self.length**2 / self.scale
        vectors = take(self.vectors, network.faces)
        friction = take(self.areas, network.faces) / (self.distances / take(viscosity, network.pairs)).sum(axis=1)
        flux = (take(velocity, network.pairs).mean(axis=1) * vectors).sum(axis=1)
        links = multigrid.Faces(
            jnp.concatenate([vectors, -vectors]), jnp.tile(friction, 2), jnp.concatenate([flux, -flux])
        )
        vectors = take(self.vectors, skin.faces)
        friction = take(self.areas, skin.faces) * take(viscosity, skin.cells) / self.wall_distances
        faces = multigrid.Faces(vectors, friction, (take(velocity, skin.cells) * vectors).sum(axis=1))
        walls = multigrid.Walls(faces, skin.cells, self.wall_distances, self.walls.holds.astype(float))
        return multigrid.build_hierarchy(network.graphs, self.cells, links, walls, self.walls.closed, transposed)

    def draining(self, sources: Float[Array, " cells"]) -> Float[Array, "faces 3"]:
        """Small normal velocities on the faces, whose net flux out of each cell is its source."""
        network, skin, (first, second) = self.network, self.skin, self.network.pairs.T
        mobility = 1 / (self.viscosity + self.cells.resistance / jnp.cbrt(self.cells.volume) / 6)
        inner = take(self.areas, network.faces) * (self.distances * take(mobility, network.pairs)).sum(axis=1)
        outer = take(self.areas, skin.faces) * self.wall_distances * take(mobility, skin.cells)
        outer *= ~self.walls.holds[:, 1]

        def fluxes(potential: Array) -> tuple[Array, Array]:
            return inner * (take(potential, first) - take(potential, second)), outer * take(potential, skin.cells)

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
