"""Multigrid for a finite-volume Oseen problem with a velocity and a pressure in each cell.

It is the coarse problem of the preconditioner. Every level is discretised afresh on merged cells,
so all have the same small stencil, and upwinding keeps each of them stable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvem.solvers.aggregation import Graph

import os
T = lambda k, d: float(os.environ.get(k, d))

Values = Float[Array, "cells 4"]


class Cells(NamedTuple):
    volume: Float[Array, " cells"]
    centre: Float[Array, "cells 3"]
    resistance: Float[Array, " cells"]  # α times the volume


class Faces(NamedTuple):
    vector: Float[Array, "faces 3"]  # area times outward normal
    friction: Float[Array, " faces"]  # ν times area over distance
    flux: Float[Array, " faces"]


class Walls(NamedTuple):
    faces: Faces
    cells: Int[Array, " faces"]
    distance: Float[Array, " faces"]  # from the cell's centre
    holds: Float[Array, "faces 2"]  # 1 where the tangential, and the normal, velocity is given


class Level(NamedTuple):
    graph: Graph
    couplings: Float[Array, "links 5"]  # velocity, gradient, pressure
    blocks: Float[Array, "cells 4 4"]
    relaxation: Float[Array, "2 cells 4"]  # for the velocity's half of a sweep, then the pressure's


class Hierarchy(NamedTuple):
    levels: tuple[Level, ...]
    inverse: Float[Array, "unknowns unknowns"]


def _sum(values: Array, index: Int[Array, " _"], count: int) -> Array:
    return jnp.zeros((count, *values.shape[1:]), values.dtype).at[index].add(values, mode="drop")


def _at(values: Array, index: Int[Array, " _"]) -> Array:
    return values.at[index].get(mode="promise_in_bounds")


def build_hierarchy(
    graphs: tuple[Graph, ...],
    cells: Cells,
    links: Faces,
    walls: Walls,
    closed: Bool[Array, " pieces"],
    transposed: bool,
) -> Hierarchy:
    """``links`` are those finer than the first graph. Inputs should be of order one."""
    levels, spans = [], None
    for graph in graphs:
        count, n_links = len(graph.pieces), len(graph.rows)
        weighted = jnp.column_stack([cells.volume, cells.resistance, cells.volume[:, None] * cells.centre])
        sums, finer = _sum(weighted, graph.parents, count), cells.centre
        cells = Cells(sums[:, 0], sums[:, 2:] / sums[:, :1], sums[:, 1])
        coarse_spans = _at(cells.centre, graph.columns) - _at(cells.centre, graph.rows)
        friction = links.friction
        if spans is not None and n_links:
            # The friction that gives a linear velocity the same shear across the longer span.
            span = coarse_spans.at[graph.link_parents].get(mode="clip")
            ratio = jnp.abs((spans * span).sum(axis=1)) / ((span * span).sum(axis=1) + 1e-30)
            friction *= jnp.clip(ratio, 0.05, 1)
        sums = _sum(jnp.column_stack([links.vector, friction, links.flux]), graph.link_parents, n_links)
        links, spans = Faces(sums[:, :3], sums[:, 3], sums[:, 4]), coarse_spans

        vector, parents = walls.faces.vector, _at(graph.parents, walls.cells)
        shift = ((_at(finer, walls.cells) - _at(cells.centre, parents)) * vector).sum(axis=1)
        distance = walls.distance + jnp.maximum(0, shift / jnp.linalg.norm(vector, axis=1))
        faces = walls.faces._replace(friction=walls.faces.friction * walls.distance / distance)
        walls = Walls(faces, parents, distance, walls.holds)
        levels.append(_discretise(graph, cells, links, walls, transposed))
    return Hierarchy(tuple(levels), _invert(levels[-1], cells.volume, closed))


def _discretise(graph: Graph, cells: Cells, links: Faces, walls: Walls, transposed: bool) -> Level:
    count = len(graph.pieces)
    friction = jnp.hypot(links.friction, T("UP", 0.5) * links.flux)
    drag = friction - links.flux / 2
    vector, (tangential, normal) = walls.faces.vector, walls.holds.T
    areas = (vector * vector).sum(axis=1)
    outer = vector[:, :, None] * vector[:, None] / areas[:, None, None]
    inflow = jnp.maximum(-walls.faces.flux, 0)
    held = (tangential * walls.faces.friction + inflow)[:, None, None] * jnp.eye(3)
    held += ((normal - tangential) * walls.faces.friction)[:, None, None] * outer
    open_vector = (1 - normal)[:, None] * vector
    by_link = _sum(jnp.column_stack([links.vector / 2, drag, friction]), graph.rows, count)
    by_wall = jnp.column_stack([open_vector, walls.faces.friction, held.reshape(-1, 9)])
    by_wall = _sum(by_wall, walls.cells, count)
    velocity = by_wall[:, 4:].reshape(-1, 3, 3) + (by_link[:, 3] + cells.resistance)[:, None, None] * jnp.eye(3)
    gradient = -by_link[:, :3] - by_wall[:, :3]

    # A pressure jump drives flow through a face that the cell velocities cannot show.
    mobility = T("GL", 1) / (by_link[:, 4] + by_wall[:, 3] + cells.resistance)
    leak = (links.vector**2).sum(axis=1) * (_at(mobility, graph.rows) + _at(mobility, graph.columns)) / 2
    leaks = _sum(leak, graph.rows, count) + 2 * mobility * _sum((1 - normal) * areas, walls.cells, count)
    blocks = jnp.block([[velocity, gradient[:, :, None]], [gradient[:, None], -leaks[:, None, None]]])

    stiffness = jnp.maximum(jnp.abs(velocity).sum(axis=2), by_link[:, 4:])
    schur = leaks * (1 + T("SS", 0.25) / T("GL", 1)) + (gradient**2 / stiffness).sum(axis=1)
    relaxation = jnp.stack([
        jnp.pad(T("WU", 0.9) / stiffness, ((0, 0), (0, 1))),
        jnp.pad(jnp.where(leaks > 0, -T("WP", 0.9) / schur, 0)[:, None], ((0, 0), (3, 0))),
    ])
    off_diagonal = -(friction + links.flux / 2) if transposed else -drag
    return Level(graph, jnp.column_stack([off_diagonal, links.vector / 2, leak]), blocks, relaxation)


def _invert(level: Level, volume: Float[Array, " cells"], closed: Bool[Array, " pieces"]) -> Array:
    graph, count = level.graph, len(volume)
    blocks = jax.vmap(jax.jacfwd(_couple, argnums=1), (0, None))(level.couplings, jnp.zeros(4))
    matrix = jnp.zeros((count, count, 4, 4)).at[graph.rows, graph.columns].set(blocks)
    matrix += jnp.eye(count)[:, :, None, None] * level.blocks
    # The pressure of a closed piece is fixed by its mean.
    same = (graph.pieces[:, None] == graph.pieces) & closed[graph.pieces]
    share = volume / (same @ volume + ~closed[graph.pieces])
    weight = same @ -level.blocks[:, 3, 3]
    pin = same * jnp.outer(share * jnp.where(weight > 0, weight, 1), share)
    matrix = matrix.at[:, :, 3, 3].add(-pin)
    return jnp.linalg.inv(matrix.swapaxes(1, 2).reshape(4 * count, -1))


def _couple(couplings: Float[Array, "*links 5"], x: Float[Array, "*links 4"]) -> Array:
    drag, vector, leak = couplings[..., :1], couplings[..., 1:4], couplings[..., 4:]
    u, p = x[..., :3], x[..., 3:]
    outflow = sum(vector[..., i, None] * u[..., i, None] for i in range(3))
    return jnp.concatenate([drag * u + vector * p, leak * p - outflow], axis=-1)


def _apply(level: Level, x: Values) -> Values:
    own = sum(level.blocks[:, :, i] * x[:, i, None] for i in range(4))
    terms = _couple(level.couplings, _at(x, level.graph.columns))
    return jnp.asarray(own).at[level.graph.rows].add(terms, mode="promise_in_bounds", indices_are_sorted=True)


def cycle(hierarchy: Hierarchy, rhs: Values, visits: int = int(T("V0", 2)), depth: int = 0) -> Values:
    """An approximate solution: ``visits`` coarse corrections, with smoothing round each."""
    level, *coarser = hierarchy.levels[depth:]
    if not coarser:
        return (hierarchy.inverse @ rhs.ravel()).reshape(rhs.shape)
    graph, period = coarser[0].graph, 2 * int(T("SW", 2)) + 1

    def correct(residual: Values, _: Array) -> Values:
        restricted = _sum(residual, graph.parents, len(graph.pieces))
        return T("CD", 1) * _at(cycle(hierarchy, restricted, int(T("V1", 2)), depth + 1), graph.parents)

    def relax(residual: Values, stage: Array) -> Values:
        return level.relaxation[stage % 2] * residual

    # One loop for all stages compiles the level's operator once.
    def step(i: Array, x: Values) -> Values:
        stage = i % period
        return x + lax.cond(stage == period - 1, correct, relax, rhs - _apply(level, x), stage)

    return lax.fori_loop(1, (visits + 1) * period - 1, step, level.relaxation[0] * rhs)
