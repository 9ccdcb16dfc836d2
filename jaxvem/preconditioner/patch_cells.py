"""This module divides cells into overlapping patches, on the host, for a concrete mesh."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array

from jaxvem.arrays.ragged import Indices, row_indices
from jaxvem.mesh import Mesh, Topology
from jaxvem.solvers.bisection import partition_graph

# ``partition_graph`` rounds edge weights up to integers, so they are scaled to this maximum.
_MAX_EDGE_WEIGHT = 1000


class Patches(NamedTuple):
    """This lists the cells of each patch, in sparse matrices of patches by cells.

    A patch solves for the unknowns of the cells in its *core*. Its *rim* consists of the other
    chosen cells that share a vertex with the core.
    """

    cores: csr_array
    members: csr_array  # the cells of the core and the rim
    # Patches of one colour can be solved at once, since no core meets another's members.
    colours: Indices


def _vertex_incidence(topology: Topology) -> csr_array:
    """Return the incidence matrix of cells by vertices, in which periodic images are one vertex."""
    offsets, points = topology.cell_vertices
    vertices = topology.point_representatives[points]
    return csr_array((np.ones(len(points), dtype=np.int32), vertices, offsets))


def with_neighbours(
    topology: Topology, cells: Bool[np.ndarray, " cells"]
) -> Bool[np.ndarray, " cells"]:
    """Flag these cells and all those that share a vertex with one of them.

    Those are all the cells that contribute to the Jacobian at the flagged cells' nodes.
    """
    incidence = _vertex_incidence(topology)
    return incidence @ (cells @ incidence) > 0


def face_graph(topology: Topology, weights: Float[np.ndarray, " faces"]) -> csr_array:
    """Return the cells' adjacency matrix. An entry sums the weights of the faces between two.

    It is partitioned to divide the cells into patches, and to order each patch's factorisation.
    """
    pairs = topology.link_cells
    distinct = pairs[:, 0] != pairs[:, 1]  # A periodic pair can link a cell to itself.
    entries = weights[topology.links[distinct, 0]], tuple(pairs[distinct].T)
    links = csr_array(entries, (topology.n_cells,) * 2)
    return links + links.T


def overlapping_patches(mesh: Mesh, chosen: Bool[np.ndarray, " cells"], count: int) -> Patches:
    """Divide the chosen cells into at most ``count`` overlapping patches, and colour them.

    The cuts pass through narrow faces, so that a stack of flat cells stays in one patch. Each part
    then grows by one layer of cells to form a core, and by a second layer, which is the rim.
    """
    cells, incidence = np.flatnonzero(chosen), _vertex_incidence(mesh.topology)
    graph = face_graph(mesh.topology, np.asarray(mesh.face_areas))[cells][:, cells]
    # Weight each edge by its area relative to the largest among the edges of its two cells.
    rows, largest = row_indices(graph.indptr), np.zeros(len(cells))
    np.maximum.at(largest, rows, graph.data)
    graph.data *= _MAX_EDGE_WEIGHT / np.maximum(largest[rows], largest[graph.indices])
    labels = partition_graph(graph, mesh.topology.cell_vertices.counts[cells], count)
    labels = np.unique(labels, return_inverse=True)[1]  # Skip any empty part.
    parts = csr_array((np.ones(len(cells)), (labels, cells)), (labels.max() + 1, mesh.n_cells))

    def add_layer(sets: csr_array) -> csr_array:
        """Add to each row's cells the chosen cells that share a vertex with them."""
        larger = (sets @ incidence @ incidence.T).multiply(chosen).astype(bool).tocsr()
        larger.eliminate_zeros()
        return larger.sorted_indices()

    cores = add_layer(parts)
    members = add_layer(cores)
    return Patches(cores, members, _colour_graph((cores @ members.T).tocsr()))


def _colour_graph(conflicts: csr_array) -> Indices:
    """Colour the patches so that any two with an entry in ``conflicts`` differ in colour.

    A greedy pass fixes the number of colours. A second pass balances them, by giving each patch the
    least used colour that none of its neighbours has.
    """
    colours = np.full(conflicts.shape[0], -1)
    neighbours = np.split(conflicts.indices, conflicts.indptr[1:-1])
    for patch, others in enumerate(neighbours):
        colours[patch] = np.setdiff1d(np.arange(len(others) + 1), colours[others])[0]
    counts = np.bincount(colours)
    for patch, others in enumerate(neighbours):
        counts[colours[patch]] -= 1
        allowed = np.setdiff1d(np.arange(len(counts)), colours[others[others != patch]])
        colours[patch] = allowed[counts[allowed].argmin()]
        counts[colours[patch]] += 1
    return colours
