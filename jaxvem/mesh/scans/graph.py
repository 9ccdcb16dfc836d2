"""This module turns chosen voxels of an image into a graph."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array, csr_array

from jaxvem.arrays.ragged import Indices, label_components

Mask = Bool[np.ndarray, "x y z"]


class VoxelGraph(NamedTuple):
    """This graph has a node for each chosen voxel, and links those that share a face."""

    voxels: Int[np.ndarray, "nodes 3"]  # the indices of each node's voxel, in the array's order
    first: Indices  # the two ends of each link
    second: Indices
    axes: Indices  # the axis that each link runs along

    @classmethod
    def of(cls, chosen: Mask) -> "VoxelGraph":
        """Build the graph of the true voxels."""
        voxels, nodes = np.argwhere(chosen), np.full(chosen.shape, -1, dtype=np.int32)
        nodes[chosen] = np.arange(len(voxels))
        first, second = [], []
        for axis in range(3):
            slices = np.moveaxis(nodes, axis, 0)
            linked = (slices[:-1] >= 0) & (slices[1:] >= 0)
            first.append(slices[:-1][linked])
            second.append(slices[1:][linked])
        axes = np.repeat(np.arange(3, dtype=np.int8), [len(ends) for ends in first])
        return cls(voxels, np.concatenate(first), np.concatenate(second), axes)

    @property
    def n_nodes(self) -> int:
        """Return the number of nodes."""
        return len(self.voxels)

    def matrix(self, weights: Float[np.ndarray, " links"]) -> csr_array:
        """Return the symmetric matrix that has each link's weight between its two ends."""
        upper = coo_array((weights, (self.first, self.second)), (self.n_nodes,) * 2).tocsr()
        return upper + upper.T

    def sums(self, values: Float[np.ndarray, " links"]) -> Float[np.ndarray, " nodes"]:
        """Return the sum of the values over each node's links."""
        count = self.n_nodes
        return np.bincount(self.first, values, count) + np.bincount(self.second, values, count)

    def components(self, links: Bool[np.ndarray, " links"]) -> Indices:
        """Label the nodes by their connected component, using only the flagged links."""
        return label_components(self.n_nodes, self.first[links], self.second[links])
