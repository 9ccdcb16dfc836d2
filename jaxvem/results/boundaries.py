"""This module selects, sums and averages the values on the faces of one named boundary.

The arrays follow ``topology.boundary_faces``, and may be padded to any length.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import resize_rows
from jaxvem.mesh import Mesh
from jaxvem.tracing.tracers import to_host_if_concrete


def boundary_rows(mesh: Mesh, name: str) -> Indices:
    """Return the positions of a boundary's faces among all the boundary faces."""
    return np.searchsorted(mesh.topology.boundary_faces, mesh.faces_named(name))


def boundary_sum(
    mesh: Mesh, name: str, values: Float[AnyArray, "faces ..."]
) -> Float[Array, "..."]:
    """Sum an array over the faces of the boundary that has this name."""
    weights = np.bincount(boundary_rows(mesh, name), minlength=len(values)).astype(np.float64)
    return jnp.asarray(weights @ to_host_if_concrete(values))


def boundary_mean(
    mesh: Mesh, name: str, values: Float[AnyArray, " faces"], areas: Float[AnyArray, " faces"]
) -> Float[Array, ""]:
    """Average an array over the area of the boundary that has this name."""
    values, areas = to_host_if_concrete((values, resize_rows(areas, len(values))))
    return boundary_sum(mesh, name, areas * values) / boundary_sum(mesh, name, areas)
