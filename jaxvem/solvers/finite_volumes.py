"""A finite-volume Oseen problem, with a velocity and a pressure in each cell.

Convection is upwinded. Velocity and pressure share their points, so the pressure is stabilised as
Rhie and Chow do: a jump in pressure drives some flow through the face between two cells.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays import NOWHERE, AnyArray, added_at, take, take_or, take_unchecked
from jaxvem.solvers.aggregation import Graph

# Damping of the relaxation, which is Jacobi's.
DAMPING = 0.9
# A piecewise constant correction overshoots on a faithful coarse level, so stiffen it a little.
STIFFENING = 1.3
# Merging lowers a link's friction as its length grows, but not below this share, since the centres
# of oddly shaped cells say little.
LEAST_FRICTION = 0.05

T = TypeVar("T")
Values = Float[Array, "*cells 4"]  # the velocity, then the pressure


class Cells(NamedTuple):
    volume: Float[Array, " cells"]
    centre: Float[Array, "cells 3"]
    resistance: Float[Array, " cells"]  # α times the volume


class Faces(NamedTuple):
    vector: Float[Array, "faces 3"]  # area times outward normal
    friction: Float[Array, " faces"]  # ν times area over distance
    flux: Float[Array, " faces"]  # of the wind
    pressure_stabilisation: Float[Array, " faces"]  # flux for each unit of jump in pressure


class Walls(NamedTuple):
    faces: Faces
    cells: Int[AnyArray, " faces"]
    distance: Float[Array, " faces"]  # from the cell's centre
    holds_tangential: Float[Array, " faces"]  # 1 where that velocity is given, and else 0
    holds_normal: Float[Array, " faces"]


class Problem(NamedTuple):
    cells: Cells
    links: Faces  # between cells, once from each side
    walls: Walls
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
    couplings: Coupling
    diagonal: Float[Array, "cells 4 4"]
    # The damped inverse of a diagonal, to relax the velocities and then the pressures.
    relaxation: Float[Array, "2 cells 4"]

    def times(self, x: Float[Array, "cells 4"]) -> Float[Array, "cells 4"]:
        own = jnp.asarray(sum(self.diagonal[:, :, i] * x[:, i, None] for i in range(4)))
        terms = self.couplings.times(take_unchecked(x, self.graph.columns))
        return added_at(own, self.graph.rows, terms)


def sum_by(values: T, index: Int[AnyArray, " items"], count: int) -> T:
    """Add up each array's rows by their index, in one scatter. Those out of range are dropped."""
    leaves, structure = jax.tree.flatten(values)
    widths = [int(np.prod(leaf.shape[1:])) for leaf in leaves]
    terms = jnp.hstack([a.reshape(len(a), n) for a, n in zip(leaves, widths, strict=True)])
    sums = added_at(jnp.zeros((count, terms.shape[1]), terms.dtype), index, terms)
    parts = zip(jnp.split(sums, np.cumsum(widths)[:-1], axis=1), leaves, strict=True)
    return jax.tree.unflatten(structure, [a.reshape(count, *like.shape[1:]) for a, like in parts])


def _or_one(sums: Float[Array, " cells"]) -> Float[Array, " cells"]:
    """To divide by. A cell of padding has only zeros."""
    return jnp.where(sums > 0, sums, 1)


def _link_lengths(graph: Graph, cells: Cells, periods: Array | None) -> Float[Array, " links"]:
    offsets = take_unchecked(cells.centre, graph.columns) - take_unchecked(cells.centre, graph.rows)
    if periods is not None:  # to the nearest image
        for period in periods:
            offsets -= jnp.round(offsets @ period / (period @ period))[:, None] * period
    return jnp.linalg.norm(offsets, axis=1)


def on_graph(problem: Problem, graph: Graph) -> Problem:
    """With the faces between each two cells merged into one link."""
    return problem._replace(links=sum_by(problem.links, graph.link_parents, len(graph.rows)))


def coarsened(problem: Problem, finer: Graph, graph: Graph) -> Problem:
    """The problem on the merged cells of the next graph."""
    fine, links, walls, periods = problem
    totals = sum_by(
        fine._replace(centre=fine.volume[:, None] * fine.centre), graph.parents, len(graph.pieces)
    )
    cells = totals._replace(centre=totals.centre / _or_one(totals.volume)[:, None])
    if len(graph.rows):
        lengths = take(_link_lengths(graph, cells, periods), graph.link_parents)
        ratio = STIFFENING * _link_lengths(finer, fine, periods) / (lengths + 1e-30)
        links = links._replace(friction=links.friction * jnp.clip(ratio, LEAST_FRICTION, 1))

    vector, parents = walls.faces.vector, take_or(graph.parents, walls.cells, NOWHERE)
    shift = take(fine.centre, walls.cells) - take(cells.centre, parents)
    inwards = (shift * vector).sum(axis=1) / jnp.linalg.norm(vector, axis=1)
    distance = walls.distance + jnp.maximum(0, inwards)
    faces = walls.faces._replace(friction=walls.faces.friction * walls.distance / distance)
    walls = walls._replace(faces=faces, cells=parents, distance=distance)
    return on_graph(Problem(cells, links, walls, periods), graph)


class _Diagonal(NamedTuple):
    """What a face adds to its own cell's equations."""

    velocity: Float[Array, "faces 3 3"] | Float[Array, " faces"]
    gradient: Float[Array, "faces 3"]
    friction: Float[Array, " faces"]


def _wall_terms(walls: Walls) -> tuple[_Diagonal, Float[Array, " faces"]]:
    """The terms of each boundary face, and its stabilisation of the pressure."""
    faces, is_open = walls.faces, 1 - walls.holds_normal
    normal = faces.vector / jnp.linalg.norm(faces.vector, axis=1, keepdims=True)
    isotropic = walls.holds_tangential * faces.friction + jnp.maximum(-faces.flux, 0)
    across = (walls.holds_normal - walls.holds_tangential) * faces.friction
    velocity = isotropic[:, None, None] * jnp.eye(3)
    velocity += across[:, None, None] * normal[:, :, None] * normal[:, None]
    terms = _Diagonal(velocity, is_open[:, None] * faces.vector, faces.friction)
    return terms, is_open * faces.pressure_stabilisation


def discretise(problem: Problem, graph: Graph, merged: bool, transposed: bool) -> Matrix:
    """On ``merged`` cells, the stabilisation of the pressure is at least Rhie and Chow's."""
    (cells, links, walls, _), count = problem, len(graph.pieces)
    friction = jnp.hypot(links.friction, links.flux / 2)  # a smooth form of upwinding
    drag = friction - links.flux / 2
    inner = sum_by(_Diagonal(drag, links.vector / 2, friction), graph.rows, count)
    outer, at_walls = sum_by(_wall_terms(walls), walls.cells, count)
    velocity = outer.velocity + (inner.velocity + cells.resistance)[:, None, None] * jnp.eye(3)
    gradient = -inner.gradient - outer.gradient

    mobility = 1 / _or_one(inner.friction + outer.friction + cells.resistance)
    mean_mobility = (
        take_unchecked(mobility, graph.rows) + take_unchecked(mobility, graph.columns)
    ) / 2
    rhie_chow = (links.vector**2).sum(axis=1) * mean_mobility
    by_link = links.pressure_stabilisation
    by_link = jnp.maximum(by_link, rhie_chow) if merged else by_link
    by_cell, rhie_chow = sum_by((by_link, rhie_chow), graph.rows, count)
    by_cell += at_walls
    diagonal = jnp.block(
        [[velocity, gradient[:, :, None]], [gradient[:, None], -by_cell[:, None, None]]]
    )

    stiffness = jnp.maximum(jnp.abs(velocity).sum(axis=2), 1 / mobility[:, None])
    schur = by_cell + rhie_chow / 4 + (gradient**2 / stiffness).sum(axis=1)
    of_velocity = jnp.pad(1 / stiffness, ((0, 0), (0, 1)))
    of_pressure = jnp.pad(jnp.where(by_cell > 0, -1 / schur, 0)[:, None], ((0, 0), (3, 0)))
    off_diagonal = -(friction + links.flux / 2) if transposed else -drag
    couplings = Coupling(off_diagonal[:, None], links.vector / 2, by_link[:, None])
    return Matrix(graph, couplings, diagonal, DAMPING * jnp.stack([of_velocity, of_pressure]))
