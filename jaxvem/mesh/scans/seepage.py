"""This module estimates where the pressure falls in the pores of an image, by lubrication theory.

In a straight channel, Stokes flow is u = −w ∇p, where −Δw = 1 and w vanishes on the walls. Using
that w in any pore gives div(w ∇p) = 0. These two scalar problems cost a small part of a Stokes
solve, and their pressure finds the throats that control the flow.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, cg, splu

from jaxvem.mesh.scans.graph import Mask, VoxelGraph

Values = Float[np.ndarray, " nodes"]

# These relative residuals suffice, since the cells' widths go as a low power of the results.
MOBILITY_TOLERANCE, PRESSURE_TOLERANCE, MAX_ITERATIONS = 1e-2, 1e-5, 300
# The coarse problem has about this many unknowns or fewer, which keeps its factorisation cheap.
COARSE_UNKNOWNS, MIN_BLOCK = 8000, 4


class Seepage(NamedTuple):
    """This tuple holds the pores of an image, and what the flows along all axes share."""

    pores: Mask
    spacing: Float[np.ndarray, "3"]
    graph: VoxelGraph
    mobility: Values  # w, which is about the square of the pore's radius

    @classmethod
    def of(cls, pores: Mask, spacing: Float[np.ndarray, "3"]) -> "Seepage":
        """Solve for the mobility. The image's own sides are taken to be open."""
        graph, spacing = VoxelGraph.of(pores), spacing / spacing.min()
        weights = spacing[graph.axes] ** -2.0
        on_sides = (graph.voxels == 0) * 1 + (graph.voxels == np.array(pores.shape) - 1)
        walls = np.maximum((2 - on_sides) @ spacing**-2.0 - graph.sums(weights), 0)
        # A wall is half a voxel away. The last term gives an image without walls a solution.
        matrix = _laplacian(graph, weights, 2 * walls + (spacing @ pores.shape) ** -2.0)
        mobility = _solve(graph, matrix, np.ones(graph.n_nodes), MOBILITY_TOLERANCE)
        return cls(pores, spacing, graph, np.maximum(mobility, 1 / matrix.diagonal()))

    def dissipation(self, axis: int) -> Values:
        """Return w |∇p|² in each voxel, for a unit drop in pressure across the image."""
        graph, mobility = self.graph, self.mobility
        inlet, outlet = (graph.voxels[:, axis] == end for end in (0, self.pores.shape[axis] - 1))
        flowing = _connects(graph, inlet, outlet)
        if not flowing.any():
            return np.zeros(graph.n_nodes)
        harmonic = 2 / (1 / mobility[graph.first] + 1 / mobility[graph.second])
        conductances, to_ends = harmonic / self.spacing[graph.axes] ** 2, 2 * mobility
        to_ends /= self.spacing[axis] ** 2
        # The other pores are held at zero, so that the matrix is regular.
        matrix = _laplacian(graph, conductances, to_ends * (1.0 * inlet + outlet + ~flowing))
        pressure = _solve(graph, matrix, to_ends * inlet * flowing, PRESSURE_TOLERANCE)
        return graph.sums(conductances * (pressure[graph.first] - pressure[graph.second]) ** 2) / 2


def _connects(
    graph: VoxelGraph, inlet: Bool[np.ndarray, " nodes"], outlet: Bool[np.ndarray, " nodes"]
) -> Bool[np.ndarray, " nodes"]:
    """Flag the nodes that are connected to both the inlet and the outlet."""
    labels = graph.components(np.ones(len(graph.first), dtype=bool))
    return np.isin(labels, np.intersect1d(labels[inlet], labels[outlet]))


def _laplacian(
    graph: VoxelGraph, weights: Float[np.ndarray, " links"], diagonal: Values
) -> csr_array:
    """Return the graph's weighted Laplacian, with a diagonal added."""
    return diags_array(graph.sums(weights) + diagonal) - graph.matrix(weights)


def _solve(graph: VoxelGraph, matrix: csr_array, load: Values, tolerance: float) -> Values:
    """Solve by conjugate gradients, with Jacobi's method and a coarse problem as preconditioner.

    The coarse problem has one unknown for each connected piece of the pores in a block of voxels.
    """
    blocks = graph.voxels // max(MIN_BLOCK, round(np.cbrt(graph.n_nodes / COARSE_UNKNOWNS)))
    blocks = np.ravel_multi_index(blocks.T, blocks.max(axis=0) + 1)
    pieces = graph.components(blocks[graph.first] == blocks[graph.second])
    spread = csr_array((np.ones(len(pieces)), pieces, np.arange(len(pieces) + 1)))
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    coarse, diagonal = splu((spread.T @ matrix @ spread).tocsc(), **options), matrix.diagonal()
    inverse = LinearOperator(
        matrix.shape, lambda r: r / diagonal + coarse.solve(np.bincount(pieces, r))[pieces]
    )
    return cg(matrix, load, M=inverse, rtol=tolerance, maxiter=MAX_ITERATIONS)[0]
