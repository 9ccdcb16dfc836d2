"""The splitting of a body force, in each cell, into a gradient and a rotational remainder.

On a cell with centre c, Poincaré's formulas give f = ∇φ + g, with r = x - c and

    φ(x) = ∫₀¹ f(c + t r)·r dt,    g(x) = ∫₀¹ t (curl f)(c + t r) × r dt.

The pressure-robust load is (g, Π⁰ₖv) + ∫ φ v·n - (φ, div v), where the middle term is over the
cell's faces. This module samples the user's function for it, and ``hydrostatics`` assembles it.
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

from jaxvem.arrays.indexing import NOWHERE, take, without_padding
from jaxvem.arrays.linalg import sum_of_products
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.kept import kept_jit
from jaxvem.compilation.tiles import At, Into, over_tiles
from jaxvem.discrete.line_integrals import Rays, ray_integrals
from jaxvem.element.scheme import Scheme
from jaxvem.physics.fields import Traced
from jaxvem.polynomials.basis import Basis
from jaxvem.polynomials.monomials import degrees, derivatives, dimension, monomials_on_first_axis
from jaxvem.polynomials.quadrature import simplex_rule
from jaxvem.space.cones import CONES_PER_ROW, Cones
from jaxvem.space.partitions import Partitions
from jaxvem.space.tables import Geometry
from jaxvem.tracing.derivatives import forward_for_few

FLOATS_PER_RAY = 1000  # a rough count of scratch space, which only sets the size of a tile


class SplitForce(NamedTuple):
    """The moments of a force's two parts, as split arrays."""

    remainder: Float[Array, "cells 3 n"]  # Π⁰ₖg
    potential: Float[Array, "cells lower"]  # Π⁰ₖ₋₁φ
    # ∫ φ m over each face of the mesh, for its monomials m, summed over this part's cells with the
    # sign of their outward normals.
    face_integrals: Float[Array, "faces face_n"] | None
    mean: Float[Array, "cells 3"]  # of the whole force


class _CellSums(NamedTuple):
    """Integrals over a cell, against its monomials m."""

    from_curl: Float[Array, "3 n"]  # ∫ g m
    by_parts: Float[Array, "3 n"]  # ∫ f m, less ∫ φ m n over the faces
    potential: Float[Array, " n"]
    force: Float[Array, "3"]
    irregular: Float[Array, ""]  # the number of rays on which the curl cannot be sampled


@kept_jit("scheme", "partitions")
def split_force(
    force: Traced,
    cones: Cones,
    cells: Int[AnyArray, " cells"],
    face_whitenings: Float[Array, "faces 2 3"],
    geometry: Geometry,
    scheme: Scheme,
    partitions: Partitions,
) -> SplitForce:
    """Sample a force. This is the only kernel that a new force function recompiles."""

    def kernel(split: tuple, whole: tuple[Traced, Geometry]) -> tuple[SplitForce, None]:
        cones, cells, whitenings = split
        return _split_on_part(*whole, cones, cells, whitenings, scheme), None

    @forward_for_few
    def on_parts(arguments: tuple[tuple, tuple[Traced, Geometry]]) -> SplitForce:
        return partitions.run(kernel, *arguments)[0]

    indices = lax.optimization_barrier((cones, cells))
    return on_parts(((*indices, face_whitenings), (force, geometry)))


@jax.named_scope("[load]")
def _split_on_part(
    force: Traced,
    geometry: Geometry,
    cones: Cones,
    cells: Int[Array, " cells"],
    face_whitenings: Float[Array, "faces 2 3"],
    scheme: Scheme,
) -> SplitForce:
    k, n_faces = scheme.degree, len(geometry.face_vectors)
    basis, sizes = take((geometry.basis, geometry.size), without_padding(cells))
    at_centres = lax.stop_gradient(force.by_component(basis.centre.T))
    typical = jnp.where(jnp.isfinite(at_centres), abs(at_centres), 0).max()
    faces = cones.triangles[..., 0] - len(geometry.points)
    faces = jnp.where((faces >= 0) & (faces < n_faces), faces, NOWHERE)

    def kernel(
        triangles: Array, own: Basis, frames: tuple[Array, Array]
    ) -> tuple[Array, _CellSums]:
        corners = lax.optimization_barrier((triangles - own.centre).transpose(1, 2, 0))
        sums, potentials = _cone_sums(force, corners, own, typical, scheme)
        return _face_sums(potentials, corners, *frames, scheme), sums

    n_rays = CONES_PER_ROW * len(simplex_rule(2, scheme.load_exactness)[1])
    on_faces, sums = over_tiles(
        jax.vmap(kernel),
        cones.extent.tiles(n_rays * FLOATS_PER_RAY),
        At(geometry.anchors, cones.sampled_triangles),
        At(basis, without_padding(cones.cells)),
        At((face_whitenings, geometry.face_vectors), faces),
        into=(Into(n_faces, faces), Into(len(cells), cones.cells)),
    )
    remainder, potential, mean = jax.vmap(partial(_in_basis, degree=k))(sums, basis, sizes)
    return SplitForce(remainder, potential, on_faces, mean)


def _area_vectors(corners: Float[Array, "corner 3 cones"]) -> Float[Array, "3 cones"]:
    return jnp.cross(corners[1] - corners[0], corners[2] - corners[0], axis=0) / 2


@cache
def _radial_rule(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return points s on a ray, and the weights of T(s) and of f(s) for each cell monomial.

    A monomial of degree d is τᵈ times its value at the ray's end. With T = (curl f) × r,
    ∫ τᵈ⁺² g dτ = ∫ s (1 - sᵈ⁺²) T ds / (d + 2). The second weights give ∫ sᵈ⁺² f ds.
    """
    roots, weights = roots_jacobi(degree + 1, 0, 1)
    points, d = (1 + roots[:, None]) / 2, degrees(degree)
    weights = weights[:, None] / weights.sum() / 2
    return points[:, 0], weights * (1 - points ** (d + 2)) / (d + 2), weights * points ** (d + 1)


def _cone_sums(
    force: Traced,
    corners: Float[Array, "corner 3 cones"],
    basis: Basis,
    typical: Float[Array, ""],
    scheme: Scheme,
) -> tuple[_CellSums, Float[Array, "points cones"]]:
    """Integrate over some cones of one cell, and return φ at the points of their bases too."""
    points, weights = simplex_rule(2, scheme.load_exactness)
    ends = sum_of_products(corners[:, :, None], points.T[..., None]).reshape(3, -1)
    areas = (_area_vectors(corners)[:, None] * weights[:, None]).reshape(3, -1)
    ends, areas = lax.optimization_barrier((ends, areas))
    rays, radii = Rays(basis.centre, ends), _radial_rule(scheme.degree)[0]
    values, curls = lax.optimization_barrier(force.with_curl(rays.at(radii[:, None])))
    finite = jnp.isfinite(reduce(add, curls.reshape(-1, len(ends.T))))
    twists = jnp.cross(jnp.where(finite, curls, 0), ends[:, None], axis=0)
    size, rotational = (
        reduce(jnp.minimum, reduce(add, abs(lax.stop_gradient(a)))) for a in (values, twists)
    )
    potentials, irregular = ray_integrals(force, rays, jnp.maximum(typical, size), rotational)

    volumes = sum_of_products(areas, ends)
    inside = [*twists, *values, sum_of_products(values, ends)]
    on_faces = [*(potentials * areas), potentials * volumes, 1.0 * (irregular | ~finite)]
    terms = jnp.concatenate([*(term * volumes for term in inside), jnp.stack(on_faces)])
    tests = monomials_on_first_axis(
        sum_of_products(ends, basis.whitening.T[..., None]), scheme.degree
    )
    sums = lax.optimization_barrier(terms) @ tests.T
    by_radius = sums[: -len(on_faces)].reshape(len(inside), len(radii), -1).swapaxes(0, 1)
    on_cell = _radial_sums(by_radius, sums[-len(on_faces) :], scheme.degree)
    return on_cell, potentials.reshape(len(weights), -1)


def _radial_sums(
    inside: Float[Array, "radii 7 n"], on_faces: Float[Array, "5 n"], degree: int
) -> _CellSums:
    """Integrate along the rays, given the sums over their ends against each monomial.

    ``inside`` has those of T, f and f·r, and ``on_faces`` those of φ n, of φ and of the flags.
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
    corners: Float[Array, "corner 3 cones"],
    whitenings: Float[Array, "cones 2 3"],
    face_vectors: Float[Array, "cones 3"],
    scheme: Scheme,
) -> Float[Array, "cones face_n"]:
    """Integrate φ times a face's monomials over the base of each cone, with the cone's sign."""
    points, weights = simplex_rule(2, scheme.load_exactness)
    squares = sum_of_products(face_vectors.T, face_vectors.T)
    areas = sum_of_products(_area_vectors(corners), face_vectors.T)
    areas /= jnp.sqrt(jnp.where(squares > 0, squares, 1))
    sides = [sum_of_products(corner - corners[0], whitenings.T)[:, None] for corner in corners[1:]]
    local = lax.optimization_barrier(sum_of_products(sides, points.T[1:, :, None]))
    tests = monomials_on_first_axis(local, scheme.degree)
    return (areas * sum_of_products(tests.swapaxes(0, 1), potentials * weights[:, None])).T


def _in_basis(
    sums: _CellSums, basis: Basis, size: Float[Array, ""], degree: int
) -> tuple[Float[Array, "3 n"], Float[Array, " lower"], Float[Array, "3"]]:
    """Return the projections of g and φ on one cell, and the force's mean.

    The curl gives g = 0 exactly for a gradient. Where it is concentrated in a layer, or autodiff
    cannot give it, g = f - ∇φ is integrated by parts, which leaves the quadrature's error.
    """
    lower = dimension(degree - 1)
    slopes = basis.whitening.T @ (derivatives(degree) @ sums.potential[:lower])
    remainder = jnp.where(sums.irregular > 0, sums.by_parts + slopes, sums.from_curl)
    coefficients = basis.coefficients / size**3
    potential = coefficients[:lower, :lower] @ sums.potential[:lower]
    return remainder @ coefficients.T, potential, sums.force / size**3
