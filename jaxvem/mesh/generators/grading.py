"""This module places seeds so that their Voronoi cells' widths follow a size function."""

from collections.abc import Callable
from itertools import product

import numpy as np
from jaxtyping import Float

from jaxvem.errors import MeshError, format_point
from jaxvem.mesh.seeds import Box
from jaxvem.shapes.functions import trace_point_function
from jaxvem.tracing.tracers import is_traced

Points = Float[np.ndarray, "n 3"]
Size = Callable[[Points], Float[np.ndarray, " n"]]

# The octree is refined until no leaf expects more than MAX_SEEDS_PER_LEAF, or down to MAX_DEPTH.
MAX_SEEDS_PER_LEAF, MAX_DEPTH = 1, 16
# The variance along any axis of a truncated octahedron of unit volume, the typical centroidal cell.
CELL_VARIANCE = 0.0785
# In a centroidal Voronoi mesh with the weight ρ, the cells' width goes as ρ^(-1/5) (Gersho).
WEIGHT_POWER = 5
# Where the size jumps, a seed moves at most this fraction of its cell's width beyond the centroid.
MAX_SHIFT = 0.25

_CORNERS = np.array(list(product((0, 1), repeat=3)))


def vectorise_size(size: object) -> Size | None:
    """Turn the user's size function into one that takes many points and validates its values.

    Return None if the size is None or a constant, since the mesh is then not graded.
    """
    if not callable(size):
        if size is None or (isinstance(size, int | float | np.number) and 0 < size < np.inf):
            return None
        raise MeshError(f"size must be a positive function of one point, not {size!r:.80}.")
    at_points = trace_point_function(size, "size")

    def evaluate(x: Points) -> Float[np.ndarray, " n"]:
        """Return the size at each point, or raise MeshError unless it is positive and finite."""
        if is_traced(sizes := at_points(x)):
            raise MeshError("voronoi_mesh needs a concrete size. Trace mesh.with_seeds instead.")
        if len(bad := np.flatnonzero(~((sizes > 0) & (sizes < np.inf)))):
            raise MeshError(
                f"size must be positive and finite throughout the box, but is {sizes[bad[0]]:.3g} "
                f"at {format_point(x[bad[0]])}. Add a minimum size, as in 0.1 + abs(shape(x))."
            )
        return np.asarray(sizes)

    return evaluate


def sample_graded_seeds(count: int, size: Size, box: Box, rng: np.random.Generator) -> Points:
    """Draw random seeds with a density proportional to size⁻³, as fractions of the box's sides.

    The density is taken to be constant in each leaf of an adaptive octree, which resolves narrow
    regions too.
    """
    extent = box[1] - box[0]
    # Start from boxes two mean spacings wide, which the first pass halves to about one seed each.
    counts = np.ceil(extent * np.cbrt(count / extent.prod()) / 2).astype(int)
    lower = np.indices(counts).reshape(3, -1).T / counts
    widths, refine = np.tile(1 / counts, (len(lower), 1)), np.ones(len(lower), dtype=bool)
    for _ in range(MAX_DEPTH):
        copies = np.where(refine, 8, 1)
        lower, widths, is_child = (a.repeat(copies, axis=0) for a in (lower, widths, refine))
        widths[is_child] /= 2
        lower[is_child] += widths[is_child] * np.tile(_CORNERS, (refine.sum(), 1))
        sizes = size(box[0] + (lower + widths / 2) * extent)
        weights = widths.prod(axis=1) * (sizes.min() / sizes) ** 3
        expected = count * weights / weights.sum()
        if not (refine := expected > MAX_SEEDS_PER_LEAF).any():
            break
    # Stratified sampling: seed i is drawn from the interval (i, i + 1) of the cumulative count.
    leaves = np.searchsorted(expected.cumsum(), np.arange(count) + rng.random(count))
    leaves = leaves.clip(max=len(lower) - 1)
    return lower[leaves] + rng.random((count, 3)) * widths[leaves]


def weighted_centroids(centroids: Points, volumes: np.ndarray, size: Size, box: Box) -> Points:
    """Approximate the cells' centroids under the weight ρ = size⁻⁵, to first order in its gradient.

    A centroid moves by σ² ∇ log ρ, where σ² is the cell's variance along an axis. With these
    centroids, Lloyd's algorithm preserves the grading.
    """
    widths = np.cbrt(volumes)[:, None]
    # Take central differences of log(size) over half a width, or as far as the walls allow.
    steps = np.minimum(widths / 4, np.minimum(centroids - box[0], box[1] - centroids))
    ratios = [size(centroids + steps * axis) / size(centroids - steps * axis) for axis in np.eye(3)]
    gradients = -WEIGHT_POWER * np.log(np.column_stack(ratios)) / (2 * steps)
    # A shift of slightly less than the step keeps the seed strictly inside the box.
    limit = np.minimum(MAX_SHIFT * widths, steps / 1.01)
    return centroids + np.clip(CELL_VARIANCE * widths**2 * gradients, -limit, limit)
