"""This module splits a body force, in each cell, into a gradient and a rotational remainder.

On a cell with centre c, Poincaré's formulas give f = ∇φ + g, with r = x - c and

    φ(x) = ∫₀¹ f(c + t r)·r dt,    g(x) = ∫₀¹ t (curl f)(c + t r) × r dt.

The pressure-robust load is (g, Π⁰ₖv) + ∫ φ v·n - (φ, div v), where the middle term is over the
cell's faces. The user's function is sampled here, and ``hydrostatics`` assembles the load.

A cell is integrated as a union of cones, each with its apex at c and a triangle of a face as its
base. A ray runs from c to a quadrature point of a base. A cell's cones are stored in groups of
``CONES_PER_ROW``, and the kernel integrates over one group at a time.
"""

from functools import cache, partial, reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.special import roots_jacobi

from jaxvem.arrays.indexing import NOWHERE, replace_padding, take
from jaxvem.arrays.linalg import sum_of_products
from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.compilation.caching import cached_jit
from jaxvem.compilation.tiles import Gather, Scatter, over_tiles
from jaxvem.discrete.line_integrals import Rays, ray_integrals
from jaxvem.element.scheme import Scheme
from jaxvem.physics.fields import TracedField
from jaxvem.polynomials.basis import Basis
from jaxvem.polynomials.monomials import degrees, derivatives, dimension, monomials_on_first_axis
from jaxvem.polynomials.quadrature import simplex_rule
from jaxvem.space.cones import CONES_PER_ROW, Cones
from jaxvem.space.partitions import Partitions
from jaxvem.space.tables import Geometry
from jaxvem.tracing.derivatives import with_forward_jacobian

FLOATS_PER_RAY = 1000  # a rough count of scratch space, which only sets the size of a tile

Corners = Float[Array, "corner 3 cones"]  # the vertices of the cones' bases


class SplitForce(NamedTuple):
    """This class holds the projections of a force's potential and remainder. It is sharded."""

    remainder: Float[Array, "cells 3 n"]  # Π⁰ₖg
    potential: Float[Array, "cells lower"]  # Π⁰ₖ₋₁φ
    # This is ∫ φ m over each face of the mesh, for its monomials m, summed over this partition's
    # cells with the sign of their outward normals.
    face_integrals: Float[Array, "faces face_n"] | None
    mean: Float[Array, "cells 3"]  # the mean of f


class _CellSums(NamedTuple):
    """This class holds integrals over one cell, against its monomials m."""

    from_curl: Float[Array, "3 n"]  # ∫ g m
    by_parts: Float[Array, "3 n"]  # ∫ f m, less ∫ φ m n over the faces
    potential: Float[Array, " n"]  # ∫ φ m
    force: Float[Array, "3"]  # ∫ f
    irregular: Float[Array, ""]  # the number of rays on which the curl cannot be sampled


@cached_jit("scheme", "partitions")
def split_force(
    force: TracedField,
    cones: Cones,
    cells: Int[AnyArray, " cells"],
    face_whitenings: Float[Array, "faces 2 3"],
    geometry: Geometry,
    scheme: Scheme,
    partitions: Partitions,
) -> SplitForce:
    """Split a force in every cell. This is the only kernel that a new force function recompiles."""

    @with_forward_jacobian
    def on_partitions(arguments: tuple[tuple, tuple[TracedField, Geometry]]) -> SplitForce:
        """Split the force on every partition. The decorator needs all inputs as one argument."""
        return partitions.run(partial(_split_on_partition, scheme=scheme), *arguments)[0]

    indices = lax.optimization_barrier((cones, cells))
    return on_partitions(((*indices, face_whitenings), (force, geometry)))


@jax.named_scope("[load]")
def _split_on_partition(
    sharded: tuple[Cones, Array, Array], replicated: tuple[TracedField, Geometry], scheme: Scheme
) -> tuple[SplitForce, None]:
    """Integrate the force over the cones of one partition, and project the sums in each cell."""
    (cones, cells, face_whitenings), (force, geometry) = sharded, replicated
    k, n_faces = scheme.degree, len(geometry.face_vectors)
    basis, sizes = take((geometry.basis, geometry.size), replace_padding(cells))
    at_centres = lax.stop_gradient(force.by_component(basis.centre.T))
    typical = jnp.where(jnp.isfinite(at_centres), abs(at_centres), 0).max()
    # The first corner of a base is its face's centre, and these follow the points in ``anchors``.
    faces = cones.triangles[..., 0] - len(geometry.points)
    faces = jnp.where((faces >= 0) & (faces < n_faces), faces, NOWHERE)

    def kernel(
        triangles: Array, cell_basis: Basis, frames: tuple[Array, Array]
    ) -> tuple[Array, _CellSums]:
        """Return what one group of cones adds to the sums of their faces and of their cell."""
        corners = lax.optimization_barrier((triangles - cell_basis.centre).transpose(1, 2, 0))
        sums, potentials = _cone_sums(force, corners, cell_basis, typical, scheme)
        return _face_sums(potentials, corners, *frames, scheme), sums

    n_rays = CONES_PER_ROW * len(simplex_rule(2, scheme.load_exactness)[1])
    on_faces, sums = over_tiles(
        jax.vmap(kernel),
        cones.extent.tiles(n_rays * FLOATS_PER_RAY),
        Gather(geometry.anchors, cones.sampled_triangles),
        Gather(basis, replace_padding(cones.cells)),
        Gather((face_whitenings, geometry.face_vectors), faces),
        into=(Scatter(n_faces, faces), Scatter(len(cells), cones.cells)),
    )
    remainder, potential, mean = jax.vmap(partial(_project_sums, degree=k))(sums, basis, sizes)
    return SplitForce(remainder, potential, on_faces, mean), None


def _area_vectors(corners: Corners) -> Float[Array, "3 cones"]:
    """Return the area times the unit normal of each cone's base."""
    return jnp.cross(corners[1] - corners[0], corners[2] - corners[0], axis=0) / 2


@cache
def _radial_rule(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return Gauss-Jacobi points s in (0, 1) on a ray, and two sets of weights for each monomial.

    At the fraction τ of a ray, a monomial of degree d is τᵈ times its value at the ray's end, and
    the volume element has the factor τ². With T = (curl f) × r, the first weights give ∫ τᵈ⁺² g dτ
    = ∫ s (1 - sᵈ⁺²) T ds / (d + 2) from T(s). The second give ∫ sᵈ⁺² f ds from f(s).
    """
    roots, weights = roots_jacobi(degree + 1, 0, 1)
    points, d = (1 + roots[:, None]) / 2, degrees(degree)
    weights = weights[:, None] / weights.sum() / 2
    return points[:, 0], weights * (1 - points ** (d + 2)) / (d + 2), weights * points ** (d + 1)


def _cone_sums(
    force: TracedField, corners: Corners, basis: Basis, typical: Scalar, scheme: Scheme
) -> tuple[_CellSums, Float[Array, "points cones"]]:
    """Integrate over some cones of one cell, and also return φ at their bases' quadrature points.

    ``corners`` are relative to the cell's centre. ``typical`` is a typical magnitude of the force,
    which sets the tolerance of the line integrals.
    """
    points, weights = simplex_rule(2, scheme.load_exactness)
    # For each ray, ``ends`` is the vector r, and ``areas`` is its quadrature weight times the area
    # vector of its base. So ∫ F over the cones is Σ (areas·r) ∫₀¹ τ² F(c + τ r) dτ over the rays.
    ends = sum_of_products(corners[:, :, None], points.T[..., None]).reshape(3, -1)
    areas = (_area_vectors(corners)[:, None] * weights[:, None]).reshape(3, -1)
    ends, areas = lax.optimization_barrier((ends, areas))
    rays, radii = Rays(basis.centre, ends), _radial_rule(scheme.degree)[0]
    values, curls = lax.optimization_barrier(force.with_curl(rays.at(radii[:, None])))
    finite = jnp.isfinite(reduce(add, curls.reshape(-1, len(ends.T))))
    curl_terms = jnp.cross(jnp.where(finite, curls, 0), ends[:, None], axis=0)
    # These are the least 1-norms of f and of (curl f) × r over the samples on each ray.
    size, rotational = (
        reduce(jnp.minimum, reduce(add, abs(lax.stop_gradient(a)))) for a in (values, curl_terms)
    )
    potentials, irregular = ray_integrals(force, rays, jnp.maximum(typical, size), rotational)

    # All the integrands are stacked, so that one matrix product tests them with the monomials.
    volumes = sum_of_products(areas, ends)
    inside = [*curl_terms, *values, sum_of_products(values, ends)]
    on_faces = [*(potentials * areas), potentials * volumes, 1.0 * (irregular | ~finite)]
    terms = jnp.concatenate([*(term * volumes for term in inside), jnp.stack(on_faces)])
    whitened = sum_of_products(ends, basis.whitening.T[..., None])
    tests = monomials_on_first_axis(whitened, scheme.degree)
    sums = lax.optimization_barrier(terms) @ tests.T
    by_radius = sums[: -len(on_faces)].reshape(len(inside), len(radii), -1).swapaxes(0, 1)
    on_cell = _radial_sums(by_radius, sums[-len(on_faces) :], scheme.degree)
    return on_cell, potentials.reshape(len(weights), -1)


def _radial_sums(
    inside: Float[Array, "radii 7 n"], on_faces: Float[Array, "5 n"], degree: int
) -> _CellSums:
    """Integrate along the rays, given the sums over the rays against each monomial.

    ``inside`` holds the sums of T = (curl f) × r, f and f·r at each radial point. ``on_faces``
    holds those of φ n, φ and the flags of irregular rays, at the rays' ends.
    """
    radii, curl_weights, force_weights = _radial_rule(degree)
    moments = sum_of_products(inside[:, 3:6], force_weights)
    # By parts, ∫ τᵈ⁺² φ dτ = (φ(1) - ∫ sᵈ⁺³ f·r ds) / (d + 3).
    potential = on_faces[3] - sum_of_products(inside[:, 6], force_weights * radii[:, None])
    return _CellSums(
        from_curl=sum_of_products(inside[:, :3], curl_weights),
        by_parts=moments - on_faces[:3],
        potential=potential / (degrees(degree) + 3),
        force=moments[:, 0],
        irregular=on_faces[4, 0],
    )


def _face_sums(
    potentials: Float[Array, "points cones"],
    corners: Corners,
    whitenings: Float[Array, "cones 2 3"],
    face_vectors: Float[Array, "cones 3"],
    scheme: Scheme,
) -> Float[Array, "cones face_n"]:
    """Integrate φ times a face's monomials over the base of each cone, with the cone's sign.

    ``potentials`` holds φ at the bases' quadrature points. For each cone's face, ``face_vectors``
    is its area times its normal, and ``whitenings`` maps an offset from its centre to the
    coordinates of its monomials. The sign is positive where that normal points out of the cell.
    """
    points, weights = simplex_rule(2, scheme.load_exactness)
    squares = sum_of_products(face_vectors.T, face_vectors.T)
    areas = sum_of_products(_area_vectors(corners), face_vectors.T)
    areas /= jnp.sqrt(jnp.where(squares > 0, squares, 1))
    edges = [sum_of_products(corner - corners[0], whitenings.T)[:, None] for corner in corners[1:]]
    local = lax.optimization_barrier(sum_of_products(edges, points.T[1:, :, None]))
    tests = monomials_on_first_axis(local, scheme.degree)
    return (areas * sum_of_products(tests.swapaxes(0, 1), potentials * weights[:, None])).T


def _project_sums(
    sums: _CellSums, basis: Basis, size: Float[Array, ""], degree: int
) -> tuple[Float[Array, "3 n"], Float[Array, " lower"], Float[Array, "3"]]:
    """Return the projections of g and φ on one cell, and the force's mean.

    The curl gives g = 0 exactly for a gradient. Where it is concentrated in a layer, or autodiff
    cannot give it, g = f - ∇φ is integrated by parts, which leaves the quadrature's error.
    """
    lower = dimension(degree - 1)
    gradient = basis.whitening.T @ (derivatives(degree) @ sums.potential[:lower])
    remainder = jnp.where(sums.irregular > 0, sums.by_parts + gradient, sums.from_curl)
    coefficients = basis.coefficients / size**3
    potential = coefficients[:lower, :lower] @ sums.potential[:lower]
    return remainder @ coefficients.T, potential, sums.force / size**3
