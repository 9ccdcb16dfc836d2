"""A finite-volume Oseen problem, with a velocity and a pressure in each cell.

Convection is upwinded. Velocity and pressure share their points, so the pressure is stabilised as
Rhie and Chow do: a jump in pressure drives some flow through the face between two cells.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import scatter_add, take, take_or
from jaxvem.arrays.linalg import nonzero
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import At, Into, over_tiles
from jaxvem.solvers.aggregation import Graph

# Damping of the relaxation, which is Jacobi's.
DAMPING = 0.9
# A piecewise constant correction overshoots on a faithful coarse level, so stiffen it a little.
STIFFENING = 1.3
# Merging lowers a link's friction as its length grows, but not below this share, since the centres
# of oddly shaped cells say little.
LEAST_FRICTION = 0.05
FLOATS_PER_LINK = 16  # a rough count of scratch space, which only sets the size of a tile

T = TypeVar("T")
Values = Float[Array, "*cells 4"]  # the velocity, then the pressure


class Walls(NamedTuple):
    """What boundary faces add to a cell's equations, for one face or summed over a cell's."""

    drag: Float[Array, "cells 3 3"]  # on the components of the velocity that are held
    friction: Float[Array, " cells"]  # ν times area over distance
    normal: Float[Array, "cells 3"]  # times the friction
    moment: Float[Array, " cells"]  # the friction times the distance
    inflow: Float[Array, " cells"]  # of the wind
    opening: Float[Array, "cells 3"]  # area times normal, where the normal velocity is free
    pressure_stabilisation: Float[Array, " cells"]  # there


class FiniteVolumeCells(NamedTuple):
    volume: Float[Array, " cells"]
    centre: Float[Array, "cells 3"]
    resistance: Float[Array, " cells"]  # α times the volume
    walls: Walls


class FiniteVolumeFaces(NamedTuple):
    vector: Float[Array, "faces 3"]  # area times outward normal
    friction: Float[Array, " faces"]  # ν times area over distance
    flux: Float[Array, " faces"]  # of the wind
    pressure_stabilisation: Float[Array, " faces"]  # flux for each unit of jump in pressure


class FiniteVolumeProblem(NamedTuple):
    cells: FiniteVolumeCells
    links: FiniteVolumeFaces  # between cells, once from each side
    periods: Float[Array, "joins 3"] | None = None  # the translations between joined sides


class Coupling(NamedTuple):
    """How the neighbour across a link enters a cell's equations."""

    velocity: Float[Array, "*links 1"]
    gradient: Float[Array, "*links 3"]
    pressure: Float[Array, "*links 1"]

    def times(self, neighbour: Values) -> Values:
        u, p = neighbour[..., :3], neighbour[..., 3:]
        outflow = sum(self.gradient[..., i, None] * u[..., i, None] for i in range(3))
        momentum = self.velocity * u + self.gradient * p
        return jnp.concatenate([momentum, self.pressure * p - outflow], axis=-1)


class Matrix(NamedTuple):
    graph: Graph
    # These two are in the order of the graph's links, or of its ``cell_links`` if it has them.
    couplings: Coupling
    columns: Int[AnyArray, " links"]
    diagonal: Float[Array, "cells 4 4"]
    # The damped inverse of a diagonal, to relax the velocities and then the pressures.
    relaxation: Float[Array, "2 cells 4"]

    def times(self, x: Float[Array, "cells 4"]) -> Float[Array, "cells 4"]:
        own = jnp.asarray(sum(self.diagonal[:, :, i] * x[:, i, None] for i in range(4)))
        if self.graph.cell_links is not None:
            # This is the ELLPACK format. A GPU makes one kernel of it and of the relaxation round
            # it, provided that the tables are flat: XLA would transpose them if they had two axes.
            terms = self.couplings.times(take(x, self.columns))
            return own + terms.reshape(len(x), -1, 4).sum(axis=1)
        graph, tiles = self.graph, self.graph.extent.tiles(FLOATS_PER_LINK)
        inputs = self.couplings, At(x, self.columns)
        return own + over_tiles(Coupling.times, tiles, *inputs, into=Into(len(x), graph.rows))


def sum_by(values: T, index: Int[AnyArray, " items"], count: int) -> T:
    """Add up each array's rows by their index, in one scatter. Those out of range are dropped."""
    leaves, structure = jax.tree.flatten(values)
    widths = [int(np.prod(leaf.shape[1:])) for leaf in leaves]
    terms = jnp.hstack([a.reshape(len(a), n) for a, n in zip(leaves, widths, strict=True)])
    sums = scatter_add(jnp.zeros((count, terms.shape[1]), terms.dtype), index, terms)
    parts = zip(jnp.split(sums, np.cumsum(widths)[:-1], axis=1), leaves, strict=True)
    return jax.tree.unflatten(structure, [a.reshape(count, *like.shape[1:]) for a, like in parts])


def _link_lengths(
    graph: Graph, cells: FiniteVolumeCells, periods: Array | None
) -> Float[Array, " links"]:
    offsets = take(cells.centre, graph.columns) - take(cells.centre, graph.rows)
    if periods is not None:  # to the nearest image
        for period in periods:
            offsets -= jnp.round(offsets @ period / (period @ period))[:, None] * period
    return jnp.linalg.norm(offsets, axis=1)


def on_graph(problem: FiniteVolumeProblem, graph: Graph) -> FiniteVolumeProblem:
    """With the faces between each two cells merged into one link."""
    return problem._replace(links=sum_by(problem.links, graph.link_parents, len(graph.rows)))


def coarsened(problem: FiniteVolumeProblem, finer: Graph, graph: Graph) -> FiniteVolumeProblem:
    """Return the problem on the merged cells of the next graph."""
    (fine, links, periods), count = problem, len(graph.pieces)
    weighted = fine._replace(centre=fine.volume[:, None] * fine.centre, walls=None)  # type: ignore[arg-type]
    totals = sum_by(weighted, graph.parents, count)
    centres = totals.centre / nonzero(totals.volume)[:, None]
    walls = _moved_away(fine.walls, fine.centre - take(centres, graph.parents))
    cells = totals._replace(centre=centres, walls=sum_by(walls, graph.parents, count))
    lengths = take(_link_lengths(graph, cells, periods), graph.link_parents)
    ratio = STIFFENING * _link_lengths(finer, fine, periods) / (lengths + 1e-30)
    links = links._replace(friction=links.friction * jnp.clip(ratio, LEAST_FRICTION, 1))
    return on_graph(FiniteVolumeProblem(cells, links, periods), graph)


def _moved_away(walls: Walls, shifts: Float[Array, "cells 3"]) -> Walls:
    """Weaken the walls of each cell, whose centre lies at this shift from its parent's."""
    further = jnp.maximum(0, (shifts * walls.normal).sum(axis=1))
    share = walls.moment / nonzero(walls.moment + further)
    return walls._replace(
        drag=share[:, None, None] * walls.drag,
        friction=share * walls.friction,
        normal=share[:, None] * walls.normal,
    )


def wall_terms(
    faces: FiniteVolumeFaces,
    distance: Float[Array, " faces"],
    holds_tangential: Float[Array, " faces"],
    holds_normal: Float[Array, " faces"],
) -> Walls:
    """Return each boundary face's terms. A component that is given is held with the weight 1."""
    normal, is_open = (
        faces.vector / jnp.linalg.norm(faces.vector, axis=1)[:, None],
        1 - holds_normal,
    )
    across = ((holds_normal - holds_tangential) * faces.friction)[:, None] * normal
    drag = (holds_tangential * faces.friction)[:, None, None] * np.eye(3)
    return Walls(
        drag=drag + across[:, :, None] * normal[:, None],
        friction=faces.friction,
        normal=faces.friction[:, None] * normal,
        moment=faces.friction * distance,
        inflow=jnp.maximum(-faces.flux, 0),
        opening=is_open[:, None] * faces.vector,
        pressure_stabilisation=is_open * faces.pressure_stabilisation,
    )


def discretise(problem: FiniteVolumeProblem, graph: Graph, transposed: bool) -> Matrix:
    """On merged cells, the stabilisation of the pressure is at least Rhie and Chow's."""
    (cells, links, _), count, walls = problem, len(graph.pieces), problem.cells.walls
    friction = jnp.sqrt(links.friction**2 + links.flux**2 / 4)  # a smooth form of upwinding
    drag = friction - links.flux / 2
    own_drag, vectors, own_friction = sum_by((drag, links.vector / 2, friction), graph.rows, count)
    velocity = walls.drag + (walls.inflow + own_drag + cells.resistance)[:, None, None] * np.eye(3)
    gradient = -vectors - walls.opening

    mobility = 1 / nonzero(own_friction + walls.friction + cells.resistance)
    mean_mobility = (take(mobility, graph.rows) + take(mobility, graph.columns)) / 2
    rhie_chow = (links.vector**2).sum(axis=1) * mean_mobility
    by_link = jnp.maximum(links.pressure_stabilisation, graph.merged * rhie_chow)
    by_cell, rhie_chow = sum_by((by_link, rhie_chow), graph.rows, count)
    by_cell += walls.pressure_stabilisation
    diagonal = jnp.block(
        [[velocity, gradient[:, :, None]], [gradient[:, None], -by_cell[:, None, None]]]
    )

    stiffness = jnp.maximum(jnp.abs(velocity).sum(axis=2), 1 / mobility[:, None])
    schur = by_cell + rhie_chow / 4 + (gradient**2 / stiffness).sum(axis=1)
    of_velocity = jnp.pad(1 / stiffness, ((0, 0), (0, 1)))
    of_pressure = jnp.pad(jnp.where(by_cell > 0, -1 / schur, 0)[:, None], ((0, 0), (3, 0)))
    off_diagonal = -(friction + links.flux / 2) if transposed else -drag
    couplings = Coupling(off_diagonal[:, None], links.vector / 2, by_link[:, None])
    entries = couplings, graph.columns
    if graph.cell_links is not None:
        entries = jax.tree.map(partial(take_or, index=graph.cell_links.ravel()), entries)
    return Matrix(graph, *entries, diagonal, DAMPING * jnp.stack([of_velocity, of_pressure]))
