"""This module detects swirl on an axisymmetric wedge, whose planar sides would suppress it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import pad_rows
from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.mesh.mesh import Mesh
from jaxvem.space.layout import Layout

# An azimuthal component below this fraction of the largest value comes from rounded coordinates.
SWIRL_TOLERANCE = 1e-4
SWIRL_MESSAGE = (
    "The data swirl about the axis in {}, but the sides of this axisymmetric wedge are planes of "
    "symmetry, which cannot carry swirl. Remove the azimuthal component of the velocities, "
    "tractions and force, or use a mesh of the whole revolution."
)


def azimuthal_directions(
    marks: BoundaryMarks, mesh: Mesh, layout: Layout
) -> Float[AnyArray, "cells 3"] | None:
    """Return the normal of the wedge's mid-plane in each cell that touches both of its sides.

    The other cells get zero, and the result is None if the mesh has no sides of the type "wedge"
    with a slip condition. This runs on the host, in NumPy.
    """
    mesh, boundary = mesh.concrete, layout.boundary_map
    labels = [i for i, n in enumerate(mesh.boundary_names) if mesh.boundary_types.get(n) == "wedge"]
    sides = np.isin(np.asarray(mesh.face_labels)[boundary.faces], labels) & marks.slipping
    if not sides.any():
        return None
    normals, cells = np.asarray(mesh.face_normals)[boundary.faces[sides]], boundary.cells[sides]
    # The two sides' normals are nearly opposite, and their principal axis is the mid-plane's
    # normal.
    direction = np.linalg.eigh(normals.T @ normals)[1][:, -1]
    front, back = (np.bincount(cells, s * normals @ direction > 0, mesh.n_cells) for s in (1, -1))
    return pad_rows((front * back > 0)[:, None] * direction, layout.lengths.cells, 0)


def has_swirl(
    vectors: Float[Array, "cells 3"], directions: Float[AnyArray, "cells 3"]
) -> Bool[Array, " cells"]:
    """Flag the cells whose vector has a component along the azimuthal direction."""
    largest = jnp.linalg.norm(vectors, axis=1).max()
    return abs((vectors * directions).sum(axis=1)) > SWIRL_TOLERANCE * largest
