"""This module samples users' fields into arrays, on the cells and on the boundary faces.

The kernels are small, because each new function recompiles them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, pad_rows, replace_padding, take
from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.caching import cached_jit
from jaxvem.compilation.tiles import Extent, Gather, Scatter, over_tiles
from jaxvem.element.face import Face, edge_nodes, face_rule
from jaxvem.element.scheme import Scheme
from jaxvem.physics.fields import Field, TracedField, as_field
from jaxvem.polynomials.monomials import monomials
from jaxvem.space.cones import Cones, integrate_cells
from jaxvem.space.partitions import Partitions
from jaxvem.space.space import Space
from jaxvem.space.tables import Geometry
from jaxvem.tracing.derivatives import with_forward_jacobian

# The quadrature on a face is exact for data whose degree exceeds the velocity's by this much.
EXTRA_DEGREE = 3
FLOATS_PER_NODE = 400  # a rough count of a face's scratch space, which only sets a tile's size

AtFaceNodes = Float[Array, "faces nodes 3"]  # a vector at each node of each boundary face


class FaceData(NamedTuple):
    """This class holds what the boundary conditions prescribe on each boundary face."""

    values: AtFaceNodes  # a velocity's DoFs, or a load
    flux_remainder: Float[AnyArray, "faces n"]  # the moments of u·n that its DoFs miss
    pressures: Float[AnyArray, " faces"]  # a constant pressure, which the load leaves out


class FaceList(NamedTuple):
    """A face list holds some of the boundary faces, padded to the length of the whole boundary."""

    faces: Int[AnyArray, " faces"]
    extent: Extent

    def sample(self, kernel: Callable[[Face], Any], boundary: Face) -> Any:
        """Return a kernel's results on these faces, and zeros on the other boundary faces."""
        tiles = self.extent.tiles(FLOATS_PER_NODE * boundary.projection.shape[1])
        faces = Gather(boundary, replace_padding(self.faces))
        into = Scatter(len(boundary.area), self.faces)
        return over_tiles(jax.vmap(kernel), tiles, faces, into=into)


def face_list(faces: Indices, space: Space) -> FaceList:
    """Pad these indices of boundary faces, so that all such lists share one compiled kernel."""
    layout = space.layout
    extent = layout.size_class.extent([len(faces)], layout.lengths.boundary_faces)
    return FaceList(pad_rows(faces.astype(np.int32), extent.length, NOWHERE), extent)


@cached_jit("degree", "pairs", "exactness", "partitions")
def cell_moments(
    field: TracedField,
    cones: Cones,
    cells: Int[AnyArray, " cells"],
    geometry: Geometry,
    degree: int,
    pairs: bool,
    exactness: int,
    partitions: Partitions,
) -> Float[Array, "cells m n"]:
    """Return the mean over each cell of a field times each basis function up to ``degree``.

    With ``pairs``, the field is a scalar, and multiplies each product of two basis functions. The
    quadrature is exact for polynomials up to the degree ``exactness``.
    """

    def kernel(
        sharded: tuple[Cones, Array], replicated: tuple[TracedField, Geometry]
    ) -> tuple[Array, None]:
        """Integrate against monomials on one partition, and convert to the cells' bases."""
        (cones, cells), (field, geometry) = sharded, replicated
        basis, sizes = take((geometry.basis, geometry.size), replace_padding(cells))

        @jax.named_scope("[load]")
        def integrand(data: tuple[Array, Array], offsets: Array, weights: Array) -> Array:
            """Return the quadrature sum of the field times each monomial, or each pair of them."""
            centre, whitening = data
            values = jax.lax.optimization_barrier(field.at(centre + offsets).T * weights)
            tests = monomials(offsets @ whitening.T, degree)
            if not pairs:
                return values @ tests
            return (tests * values[:, None]).T @ tests

        data = basis.centre, basis.whitening
        sums = integrate_cells(integrand, cones, geometry.anchors, basis.centre, data, exactness)
        coefficients = basis.coefficients[:, : sums.shape[2], : sums.shape[2]]
        means = sums @ coefficients.swapaxes(1, 2) / sizes[:, None, None] ** 3
        return coefficients @ means if pairs else means, None

    @with_forward_jacobian
    def on_partitions(arguments: tuple[tuple, tuple[TracedField, Geometry]]) -> Array:
        """Run the kernel on every partition. The decorator needs all inputs as one argument."""
        return partitions.run(kernel, *arguments)[0]

    return on_partitions((jax.lax.optimization_barrier((cones, cells)), (field, geometry)))


def field_moments(
    field: Field, name: str, shape: tuple[int, ...], degree: int, space: Space
) -> Float[Array, "cells m n"]:
    """Return the ``cell_moments`` of a user's field, which errors call by ``name``.

    A vector is tested with each basis function, and a scalar with each product of two.

    The cell terms hold a viscosity or a resistance that depends on position in this form. For a
    force or an initial velocity, the moments are the coefficients of its L2 projection.
    """
    arrays = as_field(field, name, shape), space.cones, space.dof_map.cells, space.geometry
    return cell_moments(*arrays, degree, not shape, 2 * space.degree + 1, space.partitions)


def face_moments(
    values: Callable[[Array], Array], face: Face, degree: int, exactness: int
) -> Float[Array, "n ..."]:
    """Return the mean over a face of ``values(offsets)`` times each of its basis functions."""
    offsets, weights = face_rule(face.corners, face.normal, exactness)
    tests = face.basis.values(offsets, degree) * (weights / face.area)[:, None]
    return jnp.tensordot(tests, values(offsets), (0, 0))


@cached_jit("scheme")
def add_velocities(
    data: FaceData, field: TracedField, boundary: Face, faces: FaceList, scheme: Scheme
) -> FaceData:
    """Add the DoFs of a prescribed velocity on these faces to the data."""
    k = scheme.degree

    def kernel(face: Face) -> FaceData:
        """Return one face's DoFs, and the moments of the normal velocity that they miss."""

        def values(offsets: Array) -> Array:
            """Return the prescribed velocity at these offsets from the face's centre."""
            return field.at(face.basis.centre + offsets)

        moments = face_moments(values, face, k, 2 * k + EXTRA_DEGREE)
        on_edges = values(edge_nodes(face.corners, k))
        dofs = jnp.concatenate([on_edges, moments[: scheme.n_face_moments]])
        return FaceData(dofs, (moments - face.projection.T @ dofs) @ face.normal, jnp.zeros(()))

    return jax.tree.map(jnp.add, data, faces.sample(kernel, boundary))


@cached_jit("scheme")
def add_loads(
    data: FaceData, field: TracedField, boundary: Face, faces: FaceList, scheme: Scheme
) -> FaceData:
    """Add ∫ t·v at the nodes of these faces, for a traction t, or for a pressure as t = -p n.

    The pressure at one point of each face is stored separately, so that a large constant leaves
    no round-off in the loads. The quadrature is the same as for the force's potential, so that a
    hydrostatic pressure cancels that potential exactly.
    """
    k = scheme.degree

    def kernel(face: Face) -> FaceData:
        """Return one face's nodal loads, apart from a constant pressure that is kept separate."""
        offsets, weights = face_rule(face.corners, face.normal, scheme.load_exactness)
        values = field.at(face.basis.centre + offsets)
        # A scalar field is a pressure, and a vector field is a traction. ``level`` is the constant
        # pressure that is kept separate.
        if values.ndim == 1:
            level, tractions = values[0], (values[0] - values)[:, None] * face.normal
        else:
            level = -values[0] @ face.normal
            tractions = values + level * face.normal
        moments = (face.basis.values(offsets, k) * weights[:, None]).T @ tractions
        return FaceData(face.projection @ moments, jnp.zeros(len(moments)), level)

    return jax.tree.map(jnp.add, data, faces.sample(kernel, boundary))


@cached_jit("scheme")
def boundary_viscosities(
    field: TracedField, boundary: Face, faces: FaceList, scheme: Scheme
) -> Float[Array, "faces nodes lower"]:
    """Return ∫ ν φ m, for each node's function φ and each basis function m of degree k - 1.

    The result becomes ``Outlet.weighted_tests``. The do-nothing term, ∫ ν (∇uᵀ n)·v, needs it when
    the viscosity ν, which is ``field``, depends on position and so cannot be taken out of the
    integral. ``faces`` lists the faces with that condition, and the result is zero on the others.
    """
    k = scheme.degree

    def kernel(face: Face) -> Array:
        """Return ∫ ν φ m on one do-nothing face, from the moments of ν m and Π⁰ₖφ."""

        def values(offsets: Array) -> Array:
            """Return ν m at these offsets from the face's centre, for each basis function m."""
            viscosities = field.at(face.basis.centre + offsets)
            return viscosities[:, None] * face.basis.values(offsets, k - 1)

        return face.area * face.projection @ face_moments(values, face, k, 2 * k + EXTRA_DEGREE)

    return faces.sample(kernel, boundary)
