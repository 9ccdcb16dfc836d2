"""The levels of the coarse problem, at the lengths of a mesh's size class. Host work."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.types import AnyArray
from jaxvem.mesh.mesh import Mesh
from jaxvem.solvers import multigrid
from jaxvem.solvers.aggregation import PAIRINGS, add_cell_links, build_graphs, pad_graphs
from jaxvem.space.layout import Links
from jaxvem.space.size_classes import HEXAHEDRA, TETRAHEDRA, SizeClass

# Two centroids count as at least this share of a cell's size apart, as in nested cells.
LEAST_SPAN = 1e-3
# Cells merged across joined sides would have no proper centre, so such links count as this weak.
JOIN_STRENGTH = 1e-6
# The cells of the coarsest level, whose matrix is inverted: in a class of few tiles, in the others,
# and on a GPU. There a level costs more in launches than a larger inverse does in arithmetic.
FEW_TILES = 10
SMALLEST_COARSEST, COARSEST, GPU_COARSEST = 96, 160, 640
# Each level has room for this share of the cells of the one before, with this many links each.
LEVEL_SHARE, LINKS_PER_CELL = 1 / 5, 16
# On a GPU, each polyhedron and each merged cell has room for this many links of its own.
NEIGHBOURS = 40


class CoarsePlan(NamedTuple):
    """How the cells are joined, as whole arrays. What is computed for padding is dropped."""

    levels: multigrid.MultigridPlan
    links: Links
    periods: Float[AnyArray, "joins 3"] | None

    @property
    def faces(self) -> Int[AnyArray, " inner"]:
        return self.links.faces[:, 0]

    @property
    def pairs(self) -> Int[AnyArray, "inner 2"]:
        return self.links.cells


def plan_coarse_problem(
    mesh: Mesh, stretched: Bool[np.ndarray, " cells"], links: Links, size: SizeClass
) -> CoarsePlan:
    """Plan on a concrete mesh. The ``stretched`` cells stay unmerged."""
    topology, coarsest = mesh.topology, SMALLEST_COARSEST if size.tiles <= FEW_TILES else COARSEST
    coarsest = GPU_COARSEST if size.partitions.tuned_for_gpu else coarsest
    n_levels = 1 + max(0, math.ceil(math.log2(size.cells / coarsest) / PAIRINGS))
    pieces = topology.cell_components
    graphs = build_graphs(
        topology.link_cells, _strengths(mesh), pieces, stretched, coarsest, n_levels
    )
    usual = [max(coarsest, size.cells * LEVEL_SHARE**level) for level in range(1, len(graphs) - 1)]
    usual.append(len(graphs[-1].components) if stretched.any() else coarsest)
    cells, lengths = [size.cells], [2 * links.extent.length]
    for room, graph in zip(usual, graphs[1:], strict=False):
        cells.append(size.double_to_fit(room, len(graph.components)))
        lengths.append(size.double_to_fit(LINKS_PER_CELL * cells[-1], len(graph.rows)))
    extents = [size.extent([len(g.rows)], n) for g, n in zip(graphs, lengths, strict=True)]
    padded = pad_graphs(graphs, links.extent.length, cells, extents)
    if size.partitions.tuned_for_gpu:  # the coarsest level is factorised, and so needs no table
        first = size.family.half_faces if size.family in (TETRAHEDRA, HEXAHEDRA) else NEIGHBOURS
        widths = [
            size.double_to_fit(
                NEIGHBOURS if level else first, np.bincount(graph.rows).max(initial=0)
            )
            for level, graph in enumerate(graphs[:-1])
        ]
        padded = (*map(add_cell_links, padded, widths), padded[-1])
    levels = multigrid.plan_levels(
        graphs, padded, coarsest, size.component_length(int(pieces.max()) + 1)
    )
    levels, periods = size.partitions.put(
        (levels, mesh.periods if len(topology.periodic_faces) else None), False
    )
    return CoarsePlan(levels, links, periods)


def _strengths(mesh: Mesh) -> Float[np.ndarray, " links"]:
    """Return each link's area over the distance between its cells."""
    sides, pairs = mesh.topology.links, mesh.topology.link_cells
    spans = np.linalg.norm(np.diff(mesh.cell_centroids[pairs], axis=1)[:, 0], axis=1)
    spans += LEAST_SPAN * np.cbrt(mesh.cell_volumes[pairs[:, 0]])
    strengths = np.asarray(mesh.face_areas)[sides[:, 0]] / spans
    return strengths * np.where(sides[:, 0] == sides[:, 1], 1, JOIN_STRENGTH)
