"""This module plans the multigrid levels of the coarse problem. It runs on the host, in NumPy.

Each level is padded to lengths that the mesh's size class fixes, so that all the meshes of one
class share a compiled program. A length is doubled if the mesh does not fit in it.
"""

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

# This fraction of a cell's size is added to the distance between two centroids, which can coincide
# if one cell surrounds the other.
MIN_SEPARATION = 1e-3
# Cells merged across a periodic pair would have no meaningful centre, so the strength of such a
# link is multiplied by this factor.
PERIODIC_STRENGTH = 1e-6
# These are the numbers of cells on the coarsest level, whose matrix is inverted: for a size class
# of at most FEW_TILES tiles, for a larger class, and on a GPU. On a GPU, another level would cost
# more in kernel launches than a larger inverse does in arithmetic.
FEW_TILES = 10
SMALLEST_COARSEST, COARSEST, GPU_COARSEST = 96, 160, 640
# Each level is padded to this fraction of the cells of the finer one, with this many links a cell.
LEVEL_FRACTION, LINKS_PER_CELL = 1 / 5, 16
# On a GPU, each cell has a row in a table of its links. This is the table's width for general
# polyhedra and for merged cells.
NEIGHBOURS = 40


class CoarsePlan(NamedTuple):
    """This holds the cells' connectivity on each level, as padded, replicated arrays."""

    levels: multigrid.MultigridPlan
    links: Links  # one for each inner face or periodic pair of the mesh
    periods: Float[AnyArray, "joins 3"] | None  # the mesh's periodic translations, if it has any

    @property
    def faces(self) -> Int[AnyArray, " inner"]:
        """Return each link's face, or the first face of its periodic pair."""
        return self.links.faces[:, 0]

    @property
    def pairs(self) -> Int[AnyArray, "inner 2"]:
        """Return the two cells that each link joins."""
        return self.links.cells


def plan_coarse_problem(
    mesh: Mesh, stretched: Bool[np.ndarray, " cells"], links: Links, size: SizeClass
) -> CoarsePlan:
    """Merge the cells of a concrete mesh into ever coarser levels, and pad each level.

    ``stretched`` flags the cells that stay unmerged on every level, and so enlarge the coarsest.
    They are only the most stretched ones, on which multigrid fails, as ``plan._unmerged`` chooses
    them. ``links`` lists the pairs of cells that share an inner face or a periodic pair of faces.
    """
    topology, components = mesh.topology, mesh.topology.cell_components
    coarsest = SMALLEST_COARSEST if size.tiles <= FEW_TILES else COARSEST
    coarsest = GPU_COARSEST if size.partitions.tuned_for_gpu else coarsest
    # Each level merges cells in pairs ``PAIRINGS`` times, and so divides their number by up to
    # 2^PAIRINGS.
    n_levels = 1 + max(0, math.ceil(math.log2(size.cells / coarsest) / PAIRINGS))
    strengths = _link_strengths(mesh)
    graphs = build_graphs(topology.link_cells, strengths, components, stretched, coarsest, n_levels)

    # Choose the padded numbers of cells and links on each level, from the usual numbers of cells.
    usual = [max(coarsest, size.cells * LEVEL_FRACTION**i) for i in range(1, len(graphs) - 1)]
    usual.append(len(graphs[-1].components) if stretched.any() else coarsest)
    # A level lists each link twice, once in each direction.
    n_cells, n_links = [size.cells], [2 * links.extent.length]
    for count, graph in zip(usual, graphs[1:], strict=False):
        n_cells.append(size.double_to_fit(count, len(graph.components)))
        n_links.append(size.double_to_fit(LINKS_PER_CELL * n_cells[-1], len(graph.rows)))
    extents = [size.extent([len(g.rows)], n) for g, n in zip(graphs, n_links, strict=True)]
    padded = pad_graphs(graphs, links.extent.length, n_cells, extents)
    if size.partitions.tuned_for_gpu:
        # Tabulate each cell's links, except on the coarsest level, which is factorised.
        finest = size.family.half_faces if size.family in (TETRAHEDRA, HEXAHEDRA) else NEIGHBOURS
        degrees = [np.bincount(graph.rows).max(initial=0) for graph in graphs[:-1]]
        widths = [size.double_to_fit(NEIGHBOURS if i else finest, n) for i, n in enumerate(degrees)]
        padded = (*map(add_cell_links, padded, widths), padded[-1])
    n_components = size.component_length(int(components.max()) + 1)
    levels = multigrid.plan_levels(graphs, padded, coarsest, n_components)
    periods = mesh.periods if len(topology.periodic_faces) else None
    levels, periods = size.partitions.put((levels, periods), sharded=False)
    return CoarsePlan(levels, links, periods)


def _link_strengths(mesh: Mesh) -> Float[np.ndarray, " links"]:
    """Return each link's face area divided by the distance between its cells' centroids."""
    faces, pairs = mesh.topology.links, mesh.topology.link_cells
    distances = np.linalg.norm(np.diff(mesh.cell_centroids[pairs], axis=1)[:, 0], axis=1)
    distances += MIN_SEPARATION * np.cbrt(mesh.cell_volumes[pairs[:, 0]])
    strengths = np.asarray(mesh.face_areas)[faces[:, 0]] / distances
    return strengths * np.where(faces[:, 0] == faces[:, 1], 1, PERIODIC_STRENGTH)
