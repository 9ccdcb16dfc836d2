"""The finite-volume problem on the cells that stands in for the smooth part of the flow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.flow.walls import Walls
from jaxvem.mesh import Mesh
from jaxvem.solvers import multigrid
from jaxvem.solvers.aggregation import Graph, build_graphs
from jaxvem.solvers.krylov import conjugate_gradients
from jaxvem.space.batching import take
from jaxvem.space.layout import Skin
from jaxvem.space.plan import remembered, sketch
from jaxvem.space.space import Space

_STRETCHED = 2  # the least friction along a stretched cell, over its mean friction


class Network(NamedTuple):
    """How the cells are joined. Whole arrays, like everything here."""

    graphs: tuple[Graph, ...]
    faces: Int[Any, " inner"]
    pairs: Int[Any, "inner 2"]
    cycles: Int[Any, ""]  # of the multigrid, in each application


class Shape(NamedTuple):
    sizes: Float[Array, " cells"]
    centres: Float[Array, "cells 3"]
    face_vectors: Float[Array, "faces 3"]
    face_centres: Float[Array, "faces 3"]


def is_stretched(mesh: Mesh) -> bool:
    """Whether more than a few cells are about ten times longer than they are thick."""
    shape, topology = sketch(mesh), mesh.topology
    areas = shape.face_areas[topology.cell_faces]
    squares = np.add.reduceat(areas**2, topology.cell_offsets[:-1])
    return bool(np.mean(squares > 30 * shape.cell_volumes ** (4 / 3)) > 0.01)


def network_of(space: Space) -> Network:
    topology = space.mesh.topology

    def build() -> Network:
        shape, faces = sketch(space.mesh), np.flatnonzero(topology.face_cells[:, 1] >= 0)
        pairs = topology.face_cells[faces]
        spans = np.linalg.norm(np.diff(shape.cell_centroids[pairs], axis=1)[:, 0], axis=1)
        spans += 1e-3 * np.cbrt(shape.cell_volumes[pairs[:, 0]])
        # Stretched cells merge along one direction, which must not coarsen too fast.
        pairings, cycles = (2, 6) if is_stretched(shape) else (3, 2)
        strengths = shape.face_areas[faces] / spans
        graphs = build_graphs(pairs, strengths, topology.cell_components, pairings)
        network = Network(graphs, faces.astype(np.int32), pairs.astype(np.int32), np.array(cycles))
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

    def hierarchy(
        self, velocity: Float[Array, "cells 3"], stiffness: Float[Array, " faces"], transposed: bool
    ) -> multigrid.Hierarchy:
        """With convection by ``velocity``. ``stiffness`` is the diagonal at each face's mean."""
        network, skin, viscosity = self.network, self.skin, self.viscosity
        velocity *= self.length**2 / self.scale
        # A pressure jump drives flow through a face that the cell velocities cannot show.
        leaks = self.areas**2 / stiffness

        def faces(index: Array, friction: Array, velocity: Array) -> multigrid.Faces:
            vectors, areas, leak = take((self.vectors, self.areas, leaks), index)
            return multigrid.Faces(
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
        return multigrid.build_hierarchy(
            network.graphs,
            self.cells,
            jax.tree.map(lambda *both: jnp.concatenate(both), links, back),
            multigrid.Walls(walls, skin.cells, self.wall_distances, self.walls.holds.astype(float)),
            self.walls.closed,
            transposed,
        )

    def draining(
        self, sources: Float[Array, " cells"], stiffness: Float[Array, " faces"]
    ) -> Float[Array, "faces 3"]:
        """The softest normal velocities whose net flux from each cell is its source."""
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
