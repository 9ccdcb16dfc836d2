"""This module reconstructs the smooth surface that a mesh's boundary faces stand for.

It uses only the mesh, so it serves cut, moved and loaded meshes alike. Concrete points are fitted
on the host, which needs no compilation.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxvem.arrays.indexing import NOWHERE, pad_rows, scatter_sum
from jaxvem.arrays.ragged import row_indices, row_positions
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.caching import cached_jit
from jaxvem.compilation.tiles import Extent, Gather, over_tiles
from jaxvem.element.face import Face
from jaxvem.element.surface import Surface, fit_surface
from jaxvem.mesh import Mesh
from jaxvem.mesh.geometry import face_geometry
from jaxvem.runtime.memo import memoise
from jaxvem.space.creases import Boundary, smooth_boundary, sum_rows
from jaxvem.space.stencils import Stencils, choose_stencils
from jaxvem.tracing.tracers import is_traced, stop_gradient

FITS_PER_BATCH = 4096  # this bounds the host's scratch space
FLOATS_PER_FIT = 4000  # a rough count of scratch space, which only sets the size of a tile


class SmoothWalls(NamedTuple):
    """This class holds the true wall near each boundary face. The arrays are replicated."""

    surfaces: Surface
    # The faces at a vertex share a number, unless a crease parts them. It indexes this array, flat.
    sectors: Int[AnyArray, "faces vertices"]


def _plan(mesh: Mesh) -> tuple[Boundary, Stencils]:
    """Return the smooth parts of a concrete mesh's boundary, and their stencils."""

    def build() -> tuple[Boundary, Stencils]:
        """Find the creases, and choose the stencils between them."""
        boundary = smooth_boundary(np.asarray(mesh.points), mesh.topology)
        return boundary, choose_stencils(boundary)

    return memoise(mesh, "stencils", build)


def host_surfaces(mesh: Mesh) -> Surface:
    """Return the surface near each boundary face of a concrete mesh, as NumPy arrays."""

    def build() -> Surface:
        """Fit a surface to each facet's stencil, and give it to the facet's faces."""
        (boundary, (sectors, members, weights)), points = _plan(mesh), np.asarray(mesh.points)
        faces, corners = face_geometry(points, boundary.loops), points[boundary.loops.values]
        vectors = (faces.areas[:, None] * faces.normals)[row_indices(boundary.loops.offsets)]
        vectors = sum_rows(np.asarray(vectors), np.asarray(sectors), len(sectors))
        batches = np.array_split(np.arange(len(members)), -(-len(members) // FITS_PER_BATCH))
        fits = [fit_surface(corners[members[b]], vectors[members[b]], weights[b]) for b in batches]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[boundary.facets], *fits)

    return memoise(mesh, "surfaces", build)


def reconstruct_walls(mesh: Mesh, faces: Face, extent: Extent) -> SmoothWalls:
    """Return the smooth walls of the mesh's boundary ``faces``, padded as they are.

    Under ``jit``, the creases are those of the mesh that this one was moved from.
    """
    length, width = faces.corners.shape[:2]
    concrete = stop_gradient(mesh).concrete if is_traced(mesh.points) else mesh
    boundary, (sectors, members, weights) = _plan(concrete)
    # This renumbers the corners as the entries of an array with a row for each face.
    owners = row_indices(boundary.loops.offsets)
    places = (owners * width + row_positions(owners)).astype(np.int32)
    padded = np.full((length, width), NOWHERE, np.int32)
    padded.ravel()[places] = places[sectors]
    if not is_traced(mesh.points):
        surfaces = jax.tree.map(lambda array: pad_rows(array, length, 0), host_surfaces(mesh))
        return SmoothWalls(surfaces, padded)
    by_face = (pad_rows(array[boundary.facets], length) for array in (places[members], weights))
    return SmoothWalls(_traced_surfaces(faces, Stencils(padded, *by_face), extent), padded)


@cached_jit()
def _traced_surfaces(faces: Face, stencils: Stencils, extent: Extent) -> Surface:
    """Fit a surface to the stencil of each face."""
    # Under an outer jit the indices are constants, which XLA would spend long folding.
    sectors, members, weights = jax.lax.optimization_barrier(stencils)
    corners = faces.corners + faces.basis.centre[:, None]
    vectors = 0 * corners + (faces.area[:, None] * faces.normal)[:, None]
    at_sectors = corners.reshape(-1, 3), scatter_sum(vectors, sectors, sectors.size)
    tiles = extent.tiles(FLOATS_PER_FIT)
    inputs = (*(Gather(array, members) for array in at_sectors), weights)
    return over_tiles(fit_surface, tiles, *inputs)
