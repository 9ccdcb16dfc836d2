"""Which cells form the patches. Host work, on a concrete mesh."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array

from jaxvem.arrays.ragged import Indices, row_indices
from jaxvem.mesh import Mesh, Topology
from jaxvem.solvers.bisection import partition_graph

# METIS takes integer weights. This is the strongest link's, with 1 for the weakest.
_STRONGEST_LINK = 1000


class Patches(NamedTuple):
    """Each matrix has a row for each patch, and an entry for each of its cells."""

    cores: csr_array  # the cells whose unknowns it solves for
    members: csr_array  # those, and the rim of other chosen cells that touch them
    colours: Indices  # no core has a cell among the members of another patch of its colour


def cell_points(topology: Topology) -> csr_array:
    offsets, points = topology.cell_vertices
    return csr_array(
        (np.ones(len(points), dtype=np.int32), topology.point_representatives[points], offsets)
    )


def with_neighbours(
    topology: Topology, cells: Bool[np.ndarray, " cells"]
) -> Bool[np.ndarray, " cells"]:
    points = cell_points(topology)
    return points @ (cells @ points) > 0


def face_graph(topology: Topology, weights: Float[np.ndarray, " faces"]) -> csr_array:
    """The cells, linked by the sum of the weights of the faces between them."""
    pairs = topology.link_cells
    apart = pairs[:, 0] != pairs[:, 1]
    entries = weights[topology.links[apart, 0]], tuple(pairs[apart].T)
    links = csr_array(entries, (topology.n_cells,) * 2)
    return links + links.T


def overlapping_patches(mesh: Mesh, chosen: Bool[np.ndarray, " cells"], count: int) -> Patches:
    """Cut the chosen cells into ``count`` patches that overlap.

    The cuts pass through narrow faces, so that a stack of flat cells stays in one patch.
    """
    cells = np.flatnonzero(chosen)
    graph = face_graph(mesh.topology, np.asarray(mesh.face_areas))[cells][:, cells]
    rows, largest = row_indices(graph.indptr), np.zeros(len(cells))
    np.maximum.at(largest, rows, graph.data)
    graph.data *= _STRONGEST_LINK / np.maximum(largest[rows], largest[graph.indices])
    labels = partition_graph(graph, mesh.topology.cell_vertices.counts[cells], count)
    labels = np.unique(labels, return_inverse=True)[1]
    cores = csr_array((np.ones(len(cells)), (labels, cells)), (labels.max() + 1, mesh.n_cells))

    points = cell_points(mesh.topology)

    def grown(sets: csr_array) -> csr_array:
        larger = (sets @ points @ points.T).multiply(chosen).astype(bool).tocsr()
        larger.eliminate_zeros()
        return larger.sorted_indices()

    cores = grown(cores)
    members = grown(cores)
    return Patches(cores, members, _colours((cores @ members.T).tocsr()))


def _colours(conflicts: csr_array) -> Indices:
    """Greedily, and then with the least used of those colours, so that they are equally large."""
    colours = np.full(conflicts.shape[0], -1)
    neighbours = np.split(conflicts.indices, conflicts.indptr[1:-1])
    for patch, others in enumerate(neighbours):
        colours[patch] = np.setdiff1d(np.arange(len(others) + 1), colours[others])[0]
    sizes = np.bincount(colours)
    for patch, others in enumerate(neighbours):
        sizes[colours[patch]] -= 1
        allowed = np.setdiff1d(np.arange(len(sizes)), colours[others[others != patch]])
        colours[patch] = allowed[sizes[allowed].argmin()]
        sizes[colours[patch]] += 1
    return colours
