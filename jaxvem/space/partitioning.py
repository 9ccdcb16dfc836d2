"""This module partitions the cells among the devices."""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxvem.arrays.ragged import Indices
from jaxvem.mesh import Topology


def partition(
    topology: Topology, centroids: Float[np.ndarray, "cells 3"], count: int
) -> list[Indices]:
    """Split the cells into ``count`` compact partitions whose sizes differ by at most one.

    Each is in reverse Cuthill-McKee order, so that neighbouring cells are close in memory.
    """
    if count > topology.n_cells:
        raise ValueError(f"{topology.n_cells} cells cannot be shared among {count} devices.")
    pairs = topology.face_cells[topology.face_cells[:, 1] >= 0].astype(np.int32)
    graph = csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(topology.n_cells,) * 2)
    order = reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
    return _bisect(order.astype(np.int64), centroids, count)


def _bisect(cells: Indices, centroids: Float[np.ndarray, "cells 3"], count: int) -> list[Indices]:
    """Split the cells by recursive coordinate bisection, keeping their order in each half."""
    if count == 1:
        return [cells]
    points = centroids[cells]
    ranked = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    halves = np.split(ranked, [len(cells) * (count // 2) // count])
    first, second = (cells[np.sort(half)] for half in halves)
    return _bisect(first, centroids, count // 2) + _bisect(second, centroids, count - count // 2)
