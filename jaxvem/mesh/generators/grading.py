"""Seeds whose Voronoi cells have a width in proportion to a field."""

from collections.abc import Callable
from itertools import product

import numpy as np
from jaxtyping import Float

from jaxvem.mesh.seeds import Box
from jaxvem.runtime.errors import MeshError, format_point
from jaxvem.shapes.functions import batched
from jaxvem.tracing.tracers import is_traced

Points = Float[np.ndarray, "n 3"]
Size = Callable[[Points], Float[np.ndarray, " n"]]

# Boxes are halved until none expects more than this many seeds, but at most this often.
MOST_SEEDS, MOST_HALVINGS = 1, 16
# The variance of a round cell along any axis, over its width squared: a truncated octahedron's.
CELL_VARIANCE = 0.0785
# In a centroidal mesh, the width goes as this power of the weight's inverse (Gersho).
WEIGHT_POWER = 5
# Where the size jumps, a seed moves at most this share of its cell's width beyond the centroid.
MOST_PULL = 0.25

_CORNERS = np.array(list(product((0, 1), repeat=3)))


def checked_size(size: object) -> Size | None:
    """None for a constant, which is no grading."""
    if not callable(size):
        if size is None or (isinstance(size, int | float | np.number) and 0 < size < np.inf):
            return None
        raise MeshError(f"size must be a positive function of one point, not {size!r:.80}.")
    at_points = batched(size, "size")

    def values(x: Points) -> Float[np.ndarray, " n"]:
        if is_traced(found := at_points(x)):
            raise MeshError("voronoi_mesh needs a concrete size. Trace mesh.with_seeds instead.")
        if len(bad := np.flatnonzero(~((found > 0) & (found < np.inf)))):
            raise MeshError(
                f"size must be positive and finite all over the box, but is {found[bad[0]]:.3g} "
                f"at {format_point(x[bad[0]])}. Add a least size, as in 0.1 + abs(shape(x))."
            )
        return np.asarray(found)

    return values


def graded_fractions(count: int, size: Size, box: Box, rng: np.random.Generator) -> Points:
    """Random seeds, as fractions of the box, with a density of size⁻³.

    They are spread evenly along the leaves of an octree, which resolves narrow regions too.
    """
    extent = box[1] - box[0]
    counts = np.ceil(extent * np.cbrt(count / extent.prod()) / 2).astype(int)
    lower = np.indices(counts).reshape(3, -1).T / counts
    widths, chosen = np.tile(1 / counts, (len(lower), 1)), np.ones(len(lower), dtype=bool)
    for _ in range(MOST_HALVINGS):
        copies = np.where(chosen, 8, 1)
        lower, widths, halved = (a.repeat(copies, axis=0) for a in (lower, widths, chosen))
        widths[halved] /= 2
        lower[halved] += widths[halved] * np.tile(_CORNERS, (chosen.sum(), 1))
        sizes = size(box[0] + (lower + widths / 2) * extent)
        weights = widths.prod(axis=1) * (sizes.min() / sizes) ** 3
        expected = count * weights / weights.sum()
        if not (chosen := expected > MOST_SEEDS).any():
            break
    leaves = np.searchsorted(expected.cumsum(), np.arange(count) + rng.random(count))
    leaves = leaves.clip(max=len(lower) - 1)
    return lower[leaves] + rng.random((count, 3)) * widths[leaves]


def weighted_centroids(centroids: Points, volumes: np.ndarray, size: Size, box: Box) -> Points:
    """To first order in the gradient of the weight, which keeps the grading in Lloyd's steps."""
    widths = np.cbrt(volumes)[:, None]
    # Differences over half a width, or as far as the walls allow.
    steps = np.minimum(widths / 4, np.minimum(centroids - box[0], box[1] - centroids))
    ratios = [size(centroids + steps * axis) / size(centroids - steps * axis) for axis in np.eye(3)]
    gradients = -WEIGHT_POWER * np.log(np.column_stack(ratios)) / (2 * steps)
    most = np.minimum(MOST_PULL * widths, steps / 1.01)
    return centroids + np.clip(CELL_VARIANCE * widths**2 * gradients, -most, most)
