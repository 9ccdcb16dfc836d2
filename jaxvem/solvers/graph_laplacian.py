"""This module solves with a weighted Laplacian on the graph of the cells."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import scatter_add
from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.compilation.tiles import Extent, Gather, Scatter, over_tiles
from jaxvem.solvers.krylov import conjugate_gradients

FLOATS_PER_LINK = 8  # a rough count of scratch space, which only sets the size of a tile
GPU_STEPS = 32  # the steps between convergence tests, each of which waits for the host

ByCell = Float[Array, " cells"]


class GraphLaplacian(NamedTuple):
    """This is the operator (L x)ᵢ = Σⱼ wᵢⱼ (xᵢ - xⱼ) + gᵢ xᵢ, where g is the ``grounding``."""

    pairs: Int[AnyArray, "links 2"]
    weights: Float[Array, " links"]
    extent: Extent
    grounding: ByCell

    def divergence(self, fluxes: Float[Array, " links"]) -> ByCell:
        """Return each cell's net outflow, for fluxes from the first cell of each pair."""
        return scatter_add(0 * self.grounding, self.pairs, jnp.stack([fluxes, -fluxes], axis=1))

    def diagonal(self) -> ByCell:
        """Return the diagonal entries, Σⱼ wᵢⱼ + gᵢ."""
        return scatter_add(self.grounding, self.pairs, jnp.stack([self.weights] * 2, axis=1))

    def times(self, x: ByCell) -> ByCell:
        """Return the product L x."""
        return self.grounding * x + over_tiles(
            lambda weights, ends: weights[:, None] * (ends - ends[:, ::-1]),
            self.extent.tiles(FLOATS_PER_LINK),
            self.weights,
            Gather(x, self.pairs),
            into=Scatter(len(x), self.pairs),
        )

    def solve(self, sources: ByCell, tolerance: Scalar | float, max_iterations: int) -> ByCell:
        """Solve L x = sources by conjugate gradients, to a relative tolerance."""
        # An extent has no count on a GPU.
        diagonal, steps = self.diagonal(), GPU_STEPS if self.extent.count is None else 1
        # An infinite diagonal keeps x at zero in a cell with no equation, such as padding.
        diagonal = jnp.where(diagonal > 0, diagonal, jnp.inf)
        return conjugate_gradients(self.times, diagonal, sources, tolerance, max_iterations, steps)
