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
from jaxvem.solvers.krylov import fgmres

_SWEEPS = 3
_DAMPING = 0.9
_CYCLES = 2
# A piecewise constant correction overshoots on a faithful coarse level, so stiffen it a little.
_STIFFENING = 1.3

Values = Float[Array, "cells 4"]


class Cells(NamedTuple):
    volume: Float[Array, " cells"]
    centre: Float[Array, "cells 3"]
    resistance: Float[Array, " cells"]  # α times the volume


class Faces(NamedTuple):
    vector: Float[Array, "faces 3"]  # area times outward normal
    friction: Float[Array, " faces"]  # ν times area over distance
    flux: Float[Array, " faces"]
    leak: Float[Array, " faces"]  # flux per jump in pressure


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
    levels: list[Level] = []
    spans = None
    for graph in graphs:
        if levels:
            cells, walls = _merged(graph, cells, walls)
        finer, offsets = spans, _at(cells.centre, graph.columns) - _at(cells.centre, graph.rows)
        spans, friction = jnp.linalg.norm(offsets, axis=1), links.friction
        if finer is not None and len(spans):
            ratio = finer / (spans.at[graph.link_parents].get(mode="clip") + 1e-30)
            friction *= jnp.clip(_STIFFENING * ratio, 0.05, 1)
        terms = jnp.column_stack([links.vector, friction, links.flux, links.leak])
        sums = _sum(terms, graph.link_parents, len(spans))
        links = Faces(sums[:, :3], *sums[:, 3:].T)
        levels.append(_discretise(graph, cells, links, walls, bool(levels), transposed))
    return Hierarchy(tuple(levels), _invert(levels[-1], cells.volume, closed))


def _merged(graph: Graph, cells: Cells, walls: Walls) -> tuple[Cells, Walls]:
    terms = jnp.column_stack([cells.volume, cells.resistance, cells.volume[:, None] * cells.centre])
    sums = _sum(terms, graph.parents, len(graph.pieces))
    merged = Cells(sums[:, 0], sums[:, 2:] / sums[:, :1], sums[:, 1])
    vector, parents = walls.faces.vector, _at(graph.parents, walls.cells)
    shift = ((_at(cells.centre, walls.cells) - _at(merged.centre, parents)) * vector).sum(axis=1)
    distance = walls.distance + jnp.maximum(0, shift / jnp.linalg.norm(vector, axis=1))
    faces = walls.faces._replace(friction=walls.faces.friction * walls.distance / distance)
    return merged, Walls(faces, parents, distance, walls.holds)


def _discretise(
    graph: Graph, cells: Cells, links: Faces, walls: Walls, merged: bool, transposed: bool
) -> Level:
    count, (tangential, normal), wall = len(graph.pieces), walls.holds.T, walls.faces
    friction = jnp.hypot(links.friction, links.flux / 2)
    drag = friction - links.flux / 2
    by_link = _sum(jnp.column_stack([links.vector / 2, drag, friction]), graph.rows, count)
    areas = (wall.vector**2).sum(axis=1)
    outer = wall.vector[:, :, None] * wall.vector[:, None] / areas[:, None, None]
    held = (tangential * wall.friction + jnp.maximum(-wall.flux, 0))[:, None, None] * jnp.eye(3)
    held += ((normal - tangential) * wall.friction)[:, None, None] * outer
    open_part = (1 - normal)[:, None] * jnp.column_stack([wall.vector, wall.leak])
    by_wall = _sum(
        jnp.column_stack([open_part, wall.friction, held.reshape(-1, 9)]), walls.cells, count
    )
    velocity = by_wall[:, 5:].reshape(-1, 3, 3) + (by_link[:, 3] + cells.resistance)[
        :, None, None
    ] * jnp.eye(3)
    gradient = -by_link[:, :3] - by_wall[:, :3]

    mobility = 1 / (by_link[:, 4] + by_wall[:, 4] + cells.resistance)
    yielding = (
        (links.vector**2).sum(axis=1)
        * (_at(mobility, graph.rows) + _at(mobility, graph.columns))
        / 2
    )
    leak = jnp.maximum(links.leak, yielding) if merged else links.leak
    leaks, yielding = _sum(jnp.column_stack([leak, yielding]), graph.rows, count).T
    leaks += by_wall[:, 3]
    blocks = jnp.block(
        [[velocity, gradient[:, :, None]], [gradient[:, None], -leaks[:, None, None]]]
    )

    stiffness = jnp.maximum(jnp.abs(velocity).sum(axis=2), 1 / mobility[:, None])
    schur = leaks + yielding / 4 + (gradient**2 / stiffness).sum(axis=1)
    of_pressure = jnp.where(leaks > 0, -1 / schur, 0)[:, None]
    relaxation = jnp.stack(
        [jnp.pad(1 / stiffness, ((0, 0), (0, 1))), jnp.pad(of_pressure, ((0, 0), (3, 0)))]
    )
    off_diagonal = -(friction + links.flux / 2) if transposed else -drag
    couplings = jnp.column_stack([off_diagonal, links.vector / 2, leak])
    return Level(graph, couplings, blocks, _DAMPING * relaxation)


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
    return (
        jnp.asarray(own)
        .at[level.graph.rows]
        .add(terms, mode="promise_in_bounds", indices_are_sorted=True)
    )


def _cycle(hierarchy: Hierarchy, rhs: Values, depth: int) -> Values:
    """Smoothing round one coarse correction on the first level, and round two below it."""
    level, *coarser = hierarchy.levels[depth:]
    if not coarser:
        return (hierarchy.inverse @ rhs.ravel()).reshape(rhs.shape)
    graph, period = coarser[0].graph, 2 * _SWEEPS + 1

    def correct(residual: Values, _: Array) -> Values:
        restricted = _sum(residual, graph.parents, len(graph.pieces))
        return _at(_cycle(hierarchy, restricted, depth + 1), graph.parents)

    def relax(residual: Values, stage: Array) -> Values:
        return level.relaxation[stage % 2] * residual

    # One loop for all stages compiles the level's operator once.
    def step(i: Array, x: Values) -> Values:
        stage = i % period
        return x + lax.cond(stage == period - 1, correct, relax, rhs - _apply(level, x), stage)

    return lax.fori_loop(1, (3 if depth else 2) * period - 1, step, level.relaxation[0] * rhs)


def solve(hierarchy: Hierarchy, rhs: Values) -> Values:
    """An approximate solution. A few Krylov steps guard against a cycle that overshoots."""
    if len(hierarchy.levels) == 1:
        return _cycle(hierarchy, rhs, 0)
    level = hierarchy.levels[0]
    weights = jnp.sqrt(jnp.abs(level.relaxation.sum(axis=0)))
    weights = jnp.where(weights > 0, weights, 1)
    return fgmres(
        lambda x: (weights * _apply(level, x.reshape(rhs.shape))).ravel(),
        lambda residual: _cycle(hierarchy, residual.reshape(rhs.shape) / weights, 0).ravel(),
        (weights * rhs).ravel(),
        0.0,
        _CYCLES,
        _CYCLES,
    ).solution.reshape(rhs.shape)
