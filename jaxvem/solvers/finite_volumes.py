"""This module discretises the Oseen equations by collocated finite volumes, for multigrid.

Each cell has a velocity and a pressure. Convection is upwinded, and the pressure is stabilised by
Rhie–Chow interpolation: a jump in pressure drives some flow through the face between two cells.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import scatter_sum, take, take_or
from jaxvem.arrays.linalg import inverse_3x3, safe_divisor
from jaxvem.arrays.types import AnyArray, Vector
from jaxvem.compilation.tiles import Gather, Scatter, over_tiles
from jaxvem.solvers.aggregation import Graph

# This is the damping factor of the Jacobi relaxation.
DAMPING = 0.9
# A piecewise constant correction overshoots if the coarse conductances are rescaled exactly by the
# distances between the new centres. So that rescaling is multiplied by this factor.
CONDUCTANCE_FACTOR = 1.3
# Merging lowers a link's conductance as its length grows, but not below this fraction, since the
# centres of oddly shaped cells are unreliable.
MIN_RESCALING = 0.05
FLOATS_PER_LINK = 16  # a rough count of scratch space, which only sets the size of a tile

T = TypeVar("T")
Values = Float[Array, "*cells 4"]  # the velocity, then the pressure


class Walls(NamedTuple):
    """This holds the boundary's terms in a cell's equations, for one face or summed over a cell."""

    drag: Float[Array, "cells 3 3"]  # the viscous drag on the constrained velocity components
    conductance: Float[Array, " cells"]  # ν times area over distance
    normal: Float[Array, "cells 3"]  # the unit normal times the conductance
    viscous_area: Float[Array, " cells"]  # ν times area: the conductance times the distance
    inflow: Float[Array, " cells"]  # the inward flux of the advecting velocity
    opening: Float[Array, "cells 3"]  # area times normal, where the normal velocity is free
    pressure_stabilisation: Float[Array, " cells"]  # the flux per unit pressure through openings


class FiniteVolumeCells(NamedTuple):
    """This holds the geometry and the coefficients of each cell."""

    volume: Float[Array, " cells"]
    centre: Float[Array, "cells 3"]
    resistance: Float[Array, " cells"]  # the drag coefficient α times the volume
    walls: Walls
    # The matrix by which an anisotropic drag or a Coriolis force differs from α, times the volume.
    reaction: Float[Array, "cells 3 3"] | None = None
    # The part of the resistance that is not inertia, and so may jump from one cell to the next.
    porous: Float[Array, " cells"] | None = None


class FiniteVolumeFaces(NamedTuple):
    """This holds the geometry and the coefficients of each face, or link between cells."""

    vector: Float[Array, "faces 3"]  # area times outward normal
    conductance: Float[Array, " faces"]  # ν times area over distance
    flux: Float[Array, " faces"]  # the flux of the advecting velocity
    pressure_stabilisation: Float[Array, " faces"]  # the flux per unit jump in pressure


class FiniteVolumeProblem(NamedTuple):
    """This holds the data of the Oseen problem on one level."""

    cells: FiniteVolumeCells
    links: FiniteVolumeFaces  # the interior faces, each once in each direction
    periods: Float[Array, "periods 3"] | None = None  # the translation of each periodic pair


class Coupling(NamedTuple):
    """This is the 4 × 4 block by which the neighbour across a link enters a cell's equations.

    With a = ``velocity``, g = ``gradient`` and c = ``pressure``, it is [[a I, g], [-gᵀ, c]].
    A ``bias`` b multiplies g by 1 + b, and gᵀ by 1 - b.
    """

    velocity: Float[Array, "*links 1"]
    gradient: Float[Array, "*links 3"]
    pressure: Float[Array, "*links 1"]
    bias: Float[Array, "*links 1"] | None = None

    def times(self, neighbour: Values) -> Values:
        """Multiply the block by the neighbour's velocity and pressure."""
        u, p = neighbour[..., :3], neighbour[..., 3:]
        outflow = sum(self.gradient[..., i, None] * u[..., i, None] for i in range(3))
        pushing = p
        if self.bias is not None:
            pushing, outflow = (1 + self.bias) * p, (1 - self.bias) * outflow
        momentum = self.velocity * u + self.gradient * pushing
        return jnp.concatenate([momentum, self.pressure * p - outflow], axis=-1)


class Matrix(NamedTuple):
    """This is the sparse matrix of one level, in 4 × 4 blocks, with its relaxation."""

    graph: Graph
    # These two are in the order of the graph's links, or of its ``cell_links`` if it has them.
    couplings: Coupling
    columns: Int[AnyArray, " links"]
    diagonal: Float[Array, "cells 4 4"]
    # These damped inverse diagonals relax first the velocities and then the pressures.
    relaxation: Float[Array, "2 cells 4"]
    # With a reaction, the factor that turns that relaxation into one by the velocity's 3 × 3 block.
    block_factor: Float[Array, "cells 4 4"] | None = None

    def relax(self, residual: Values, phase: Int[Array, ""] | int) -> Values:
        """Return the Jacobi correction of the velocities if ``phase`` is even, or the pressures."""
        if self.block_factor is not None:
            residual = (self.block_factor * residual[:, None]).sum(axis=2)
        return self.relaxation[phase % 2] * residual

    def times(self, x: Float[Array, "cells 4"]) -> Float[Array, "cells 4"]:
        """Return the matrix-vector product."""
        local = jnp.asarray(sum(self.diagonal[:, :, i] * x[:, i, None] for i in range(4)))
        if self.graph.cell_links is not None:
            # This is the ELLPACK format. A GPU fuses it with the relaxation around it, provided
            # that the tables are flat: XLA would transpose them if they had two axes.
            terms = self.couplings.times(take(x, self.columns))
            return local + terms.reshape(len(x), -1, 4).sum(axis=1)
        graph, tiles = self.graph, self.graph.extent.tiles(FLOATS_PER_LINK)
        inputs = self.couplings, Gather(x, self.columns)
        return local + over_tiles(Coupling.times, tiles, *inputs, into=Scatter(len(x), graph.rows))


def sum_by(values: T, index: Int[AnyArray, " items"], count: int) -> T:
    """Sum each array's rows by ``index`` into ``count`` rows, dropping indices out of range.

    All the arrays of the pytree share one scatter.
    """
    leaves, structure = jax.tree.flatten(values)
    widths = [int(np.prod(leaf.shape[1:])) for leaf in leaves]
    terms = jnp.hstack([a.reshape(len(a), n) for a, n in zip(leaves, widths, strict=True)])
    sums = scatter_sum(terms, index, count)
    parts = zip(jnp.split(sums, np.cumsum(widths)[:-1], axis=1), leaves, strict=True)
    return jax.tree.unflatten(structure, [a.reshape(count, *like.shape[1:]) for a, like in parts])


def _link_lengths(graph: Graph, cells: FiniteVolumeCells, periods: Array | None) -> Vector:
    """Return the distance between the centres of the two cells of each link."""
    offsets = take(cells.centre, graph.columns) - take(cells.centre, graph.rows)
    if periods is not None:  # measure to the nearest periodic image
        for period in periods:
            offsets -= jnp.round(offsets @ period / (period @ period))[:, None] * period
    return jnp.linalg.norm(offsets, axis=1)


def merge_faces(problem: FiniteVolumeProblem, graph: Graph) -> FiniteVolumeProblem:
    """Sum the problem's links into those of the graph, which has one for each pair of cells."""
    return problem._replace(links=sum_by(problem.links, graph.link_parents, len(graph.rows)))


def coarsen(problem: FiniteVolumeProblem, finer: Graph, graph: Graph) -> FiniteVolumeProblem:
    """Return the problem on the merged cells of ``graph``, given that on the ``finer`` graph.

    Conductances are rescaled by the distances between the new centres, before they are summed.
    """
    (fine, links, periods), count = problem, len(graph.components)
    weighted = fine._replace(centre=fine.volume[:, None] * fine.centre, walls=None)  # type: ignore[arg-type]
    totals = sum_by(weighted, graph.parents, count)
    centres = totals.centre / safe_divisor(totals.volume)[:, None]
    walls = _rescale_walls(fine.walls, fine.centre - take(centres, graph.parents))
    cells = totals._replace(centre=centres, walls=sum_by(walls, graph.parents, count))
    lengths = take(_link_lengths(graph, cells, periods), graph.link_parents)
    # The 1e-30 avoids a division by zero at links of padding, which have no length.
    ratio = CONDUCTANCE_FACTOR * _link_lengths(finer, fine, periods) / (lengths + 1e-30)
    links = links._replace(conductance=links.conductance * jnp.clip(ratio, MIN_RESCALING, 1))
    return merge_faces(FiniteVolumeProblem(cells, links, periods), graph)


def _rescale_walls(walls: Walls, shifts: Float[Array, "cells 3"]) -> Walls:
    """Rescale each cell's wall terms to its parent's centre, where shifts = centre - parent's.

    If the distance d to the wall grows by δ, the conductance falls by the factor d / (d + δ).
    """
    # Both d and δ appear multiplied by the conductance, which cancels in the factor.
    extra_distance = jnp.maximum(0, (shifts * walls.normal).sum(axis=1))
    factor = walls.viscous_area / safe_divisor(walls.viscous_area + extra_distance)
    drag, normal = factor[:, None, None] * walls.drag, factor[:, None] * walls.normal
    return walls._replace(drag=drag, conductance=factor * walls.conductance, normal=normal)


def wall_terms(
    faces: FiniteVolumeFaces,
    distance: Float[Array, " faces"],
    constrains_tangential: Float[Array, " faces"],
    constrains_normal: Float[Array, " faces"],
) -> Walls:
    """Return the terms of each boundary face, at ``distance`` from the centre of its cell.

    The last two arguments weight the constraints on the velocity, from 0 for a free component to 1
    for a prescribed one. With those weights t and s, the conductance c and the normal n, the drag
    is c (t (I - n nᵀ) + s n nᵀ).
    """
    normal = faces.vector / jnp.linalg.norm(faces.vector, axis=1)[:, None]
    is_open = 1 - constrains_normal
    normal_excess = (constrains_normal - constrains_tangential) * faces.conductance
    drag = (constrains_tangential * faces.conductance)[:, None, None] * np.eye(3)
    return Walls(
        drag=drag + (normal_excess[:, None] * normal)[:, :, None] * normal[:, None],
        conductance=faces.conductance,
        normal=faces.conductance[:, None] * normal,
        viscous_area=faces.conductance * distance,
        inflow=jnp.maximum(-faces.flux, 0),
        opening=is_open[:, None] * faces.vector,
        pressure_stabilisation=is_open * faces.pressure_stabilisation,
    )


def _bias(cells: FiniteVolumeCells, graph: Graph, mobility: Vector) -> Vector:
    """Return each link's bias b, from -1 to 1, towards its cell if that has the greater drag.

    The velocity on the face has the weight (1 + b) / 2 on that cell, and the pressure has it on the
    other. With equal weights, the free fluid beside a porous zone would feel half of the pressure's
    drop in the zone's first cell, and its own velocity would carry fluid into the zone.
    """
    assert cells.porous is not None
    per_volume = jnp.stack([cells.porous, 1 / mobility], 1) / safe_divisor(cells.volume)[:, None]
    own, other = take(per_volume, graph.rows), take(per_volume, graph.columns)
    return (own - other)[:, 0] / safe_divisor((own + other)[:, 1])


def discretise(problem: FiniteVolumeProblem, graph: Graph, transposed: bool) -> Matrix:
    """Assemble the matrix of one level, or its transpose, and its relaxation.

    A link of conductance c and flux F has the effective conductance c' = √(c² + F² / 4). Its
    convection-diffusion coefficient, c' - F / 2, is added to the cell's momentum diagonal and
    subtracted in the neighbour's column. On merged cells, the pressure stabilisation is at least
    that of Rhie and Chow.

    Rhie and Chow's is |a|² times the mean ``mobility`` of the link's two cells, where a is its area
    vector. A cell's mobility is the inverse of the sum of its resistance and its conductances.
    """
    (cells, links, _), count, walls = problem, len(graph.components), problem.cells.walls
    conductance = jnp.sqrt(links.conductance**2 + links.flux**2 / 4)  # a smooth form of upwinding
    transport = conductance - links.flux / 2  # the convection-diffusion coefficient
    terms = transport, links.vector / 2, conductance
    cell_transport, vectors, cell_conductance = sum_by(terms, graph.rows, count)
    isotropic = walls.inflow + cell_transport + cells.resistance
    velocity = walls.drag + isotropic[:, None, None] * np.eye(3)
    gradient = -vectors - walls.opening

    mobility = 1 / safe_divisor(cell_conductance + walls.conductance + cells.resistance)
    own, other, bias = take(mobility, graph.rows), take(mobility, graph.columns), None
    if cells.porous is not None:
        bias = _bias(cells, graph, mobility)[:, None]
        gradient -= sum_by(bias * links.vector / 2, graph.rows, count)
        own, other = (1 + bias[:, 0]) * own, (1 - bias[:, 0]) * other
    mean_mobility = (own + other) / 2
    rhie_chow = (links.vector**2).sum(axis=1) * mean_mobility
    by_link = jnp.maximum(links.pressure_stabilisation, graph.merged * rhie_chow)
    by_cell, rhie_chow = sum_by((by_link, rhie_chow), graph.rows, count)
    by_cell += walls.pressure_stabilisation
    blocks = [[velocity, gradient[:, :, None]], [gradient[:, None], -by_cell[:, None, None]]]

    # The pressure is relaxed with an estimate of the diagonal of its Schur complement.
    stiffness = jnp.maximum(jnp.abs(velocity).sum(axis=2), 1 / mobility[:, None])
    schur = by_cell + rhie_chow / 4 + (gradient**2 / stiffness).sum(axis=1)
    factor = None
    if cells.reaction is not None:  # point relaxation would diverge on a skew matrix
        blocks[0][0] += cells.reaction
        factor = inverse_3x3(cells.reaction / stiffness[:, None] + np.eye(3))
        factor = jnp.pad(factor, ((0, 0), (0, 1), (0, 1))).at[:, 3, 3].set(1)
    relax_u = jnp.pad(1 / stiffness, ((0, 0), (0, 1)))
    relax_p = jnp.pad(jnp.where(by_cell > 0, -1 / schur, 0)[:, None], ((0, 0), (3, 0)))
    off_diagonal = -(conductance + links.flux / 2) if transposed else -transport
    couplings = Coupling(off_diagonal[:, None], links.vector / 2, by_link[:, None], bias)
    entries = couplings, graph.columns
    if graph.cell_links is not None:
        entries = jax.tree.map(partial(take_or, index=graph.cell_links.ravel()), entries)
    diagonal, relaxation = jnp.block(blocks), DAMPING * jnp.stack([relax_u, relax_p])
    return Matrix(graph, *entries, diagonal, relaxation, factor)
