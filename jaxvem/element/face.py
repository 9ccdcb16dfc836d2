"""This module builds the scalar virtual element space of one planar face (the paper's B̂ₖ).

A face is a loop of vertices, padded by repeating the first. Its nodes are, for each edge in turn,
the edge's first vertex and its k - 1 interior Gauss-Lobatto points, followed by the moments up to
degree k - 2. The shape function φᵢ has the DoF 1 at node i and 0 at all others. A projection is
stored as a matrix whose row i holds the projection of φᵢ, in the face's orthonormal basis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.linalg import orthonormaliser
from jaxvem.arrays.types import AnyArray
from jaxvem.element.scheme import Scheme
from jaxvem.polynomials.basis import Basis
from jaxvem.polynomials.monomials import dimension, monomials
from jaxvem.polynomials.polygon import polygon_rule
from jaxvem.polynomials.quadrature import lobatto_rule, simplex_rule


class Face(NamedTuple):
    """A face holds its geometry, its basis, a quadrature rule and its L2 projection."""

    corners: Float[Array, "vertices 3"]  # the vertices, relative to their mean ``basis.centre``
    n_corners: Int[AnyArray, ""]  # the number of vertices, without the padding
    normal: Float[Array, "3"]  # the unit normal, by the right-hand rule
    area: Float[Array, ""]
    basis: Basis
    gram: Float[Array, "n n"]  # the means of the products of the monomials
    # The quadrature points, relative to ``basis.centre``, for polynomials up to degree 3k - 1.
    offsets: Float[Array, "points 3"]
    # The basis functions as test functions: their values at the quadrature points, times the
    # weights. For a polynomial f, ``tests.T @ f(offsets)`` is the mean over the face of f times
    # each basis function. The first function is 1, so the first column holds the weights.
    tests: Float[Array, "points n"]
    projection: Float[Array, "nodes n"]  # Π⁰ₖ₊₁, which has degree k in the enhanced space

    @property
    def centroid(self) -> Float[Array, "3"]:
        """Return the centroid of one face, relative to ``basis.centre``."""
        return self.tests[:, 0] @ self.offsets


def face_rule(
    corners: Float[Array, "vertices 3"], normal: Float[Array, "3"], degree: int
) -> tuple[Float[Array, "points 3"], Float[Array, " points"]]:
    """Return the points, relative to the centre, and the weights of a rule for ∫ f over a face.

    It sums over the fan of triangles from the centre, so it suits any function, unlike the rule in
    ``Face``. The triangles have signed areas, which makes it exact on a non-convex face too.
    """
    points, weights = simplex_rule(2, degree)
    following = jnp.roll(corners, -1, axis=0)
    areas = (jnp.cross(corners, following) * normal).sum(axis=1) / 2
    offsets = points[:, 1, None] * corners[:, None] + points[:, 2, None] * following[:, None]
    return offsets.reshape(-1, 3), (areas[:, None] * weights).ravel()


def edge_nodes(corners: Float[Array, "vertices 3"], degree: int) -> Float[Array, "nodes 3"]:
    """Return the positions of the vertices and the edges' Gauss-Lobatto points, in node order."""
    edges = jnp.roll(corners, -1, axis=0) - corners
    return (corners[:, None] + lobatto_rule(degree)[0][:-1, None] * edges[:, None]).reshape(-1, 3)


def build_face(
    vertices: Float[Array, "vertices 3"], count: Int[AnyArray, ""], scheme: Scheme
) -> Face:
    """Build the space of the face whose loop is the first ``count`` of the ``vertices``."""
    k, valid = scheme.degree, (jnp.arange(len(vertices)) < count)[:, None]
    centre = vertices[0] + (vertices - vertices[0]).sum(axis=0) / count
    corners = vertices - centre
    area_vector = jnp.cross(corners, jnp.roll(corners, -1, axis=0)).sum(axis=0) / 2
    area = jnp.linalg.norm(area_vector)
    normal = area_vector / area
    whitening, unwhitening = _whitening_maps(corners * valid, normal, count)

    points, weights = polygon_rule(corners @ whitening.T, 3 * k - 1)
    values = monomials(points, k)
    weighted = values * weights[:, None]
    gram = weighted.T @ values
    basis = Basis(centre, whitening, orthonormaliser(gram))
    offsets = points[:, :1] * unwhitening[0] + points[:, 1:] * unwhitening[1]
    tests = weighted @ basis.coefficients.T

    n_moments = scheme.n_face_moments
    # The projection is a placeholder until the end, since the functions below need a ``Face``.
    face = Face(corners, count, normal, area, basis, gram, offsets, tests, projection=gram)
    dofs = basis_dofs(face, scheme)
    if scheme.projection == "h1":
        fit = h1_projection(face, k)
    else:  # the least-squares fit to the DoFs
        inverse_factor = orthonormaliser(dofs.T @ dofs)
        fit = dofs @ (inverse_factor.T @ inverse_factor)
    # In the enhanced space, the moments up to degree k - 2 are DoFs and the rest are the fit's.
    moments = np.eye(len(dofs), n_moments, k=n_moments - len(dofs))
    return face._replace(projection=jnp.concatenate([moments, fit[:, n_moments:]], axis=1))


def basis_dofs(face: Face, scheme: Scheme) -> Float[Array, "nodes n"]:
    """Return the DoFs of each basis polynomial, as a column. The rows of padding are zero.

    The matrix turns a polynomial's coefficients into its DoFs, so that a function can be compared
    with its projection, as a stabilisation does.
    """
    k, valid = scheme.degree, jnp.arange(len(face.corners)) < face.n_corners
    on_edges = face.basis.values(edge_nodes(face.corners, k), k) * jnp.repeat(valid, k)[:, None]
    return jnp.concatenate([on_edges, np.eye(scheme.n_face_moments, len(face.gram))])


def _whitening_maps(
    corners: Float[Array, "vertices 3"], normal: Float[Array, "3"], count: Int[AnyArray, ""]
) -> tuple[Float[Array, "2 3"], Float[Array, "2 3"]]:
    """Return the map from an offset to planar coordinates of order one, and its inverse."""
    # One step of power iteration, from a generic start, finds a sliver's long axis. Unlike an
    # eigendecomposition, it stays differentiable where two principal axes are equally long.
    start = np.sin(1.0 + np.arange(len(corners)) ** 2) @ corners
    first = jnp.cross(normal, (corners @ start) @ corners)
    first /= jnp.linalg.norm(first)
    second = jnp.cross(first, normal)
    across, along = corners @ first, corners @ second
    # Gram-Schmidt makes the two coordinates of the corners uncorrelated.
    slope = (across @ along) / (along @ along)
    across -= slope * along
    # Each coordinate is scaled to a mean square of 2 over the corners.
    scales = jnp.sqrt(2 * count / jnp.stack([along @ along, across @ across]))[:, None]
    axes = jnp.stack([second, first - slope * second])
    return axes * scales, jnp.stack([second + slope * first, first]) / scales


def edge_weights(
    per_edge: Float[Array, "vertices m"], count: Int[AnyArray, ""], degree: int
) -> Float[Array, "nodes m"]:
    """Return weights w on the edge nodes with Σ wᵢ f(xᵢ) = Σₑ per_edge[e] (mean of f on edge e).

    They come from the Gauss-Lobatto rule, and are exact for f up to degree 2k - 1.
    """
    index, weights = jnp.arange(len(per_edge)), lobatto_rule(degree)[1]
    # A vertex also gets the last Lobatto weight of the edge that ends there.
    previous = per_edge[(index - 1) % count] * (index < count)[:, None]
    at_nodes = (per_edge[:, None] * weights[:-1, None]).at[:, 0].add(previous * weights[-1])
    return at_nodes.reshape(-1, per_edge.shape[1])


def gradient_projection(face: Face, degree: int) -> Float[Array, "nodes 3 lower"]:
    """Return Π⁰ₖ₋₁ of the tangential gradient of each shape function.

    Integration by parts gives ∫ ∂ⱼφ m = ∮ φ m nⱼ - ∫ φ ∂ⱼm, where n is the outward normal of the
    edges in the face's plane. The first term needs only the edge nodes, and the second the moments.

    The H1 projection, the do-nothing term and the profile of an inlet are built on it.
    """
    conormals = jnp.cross(jnp.roll(face.corners, -1, axis=0) - face.corners, face.normal)
    weights = edge_weights(conormals / face.area, face.n_corners, degree)
    values = face.basis.values(edge_nodes(face.corners, degree), degree - 1)
    derivatives = face.basis.gradients(face.gram, degree)
    derivatives = derivatives[:, : values.shape[1], : dimension(degree - 2, 2)]
    return jnp.concatenate([weights[:, :, None] * values[:, None], -derivatives.transpose(2, 0, 1)])


def h1_projection(face: Face, degree: int) -> Float[Array, "nodes n"]:
    """Return the H1 projection Π∇ₖ of each shape function.

    It is defined by ∫ ∇(φ - Π∇φ)·∇m = 0 for all m up to degree k, and by ∮ (φ - Π∇φ) = 0.

    Let the rows of G be the gradients of the non-constant basis functions. Their coefficients are
    then (G Gᵀ)⁻¹ G Π⁰ₖ₋₁∇φ, and the second condition gives the constant.
    """
    gradients = face.basis.gradients(face.gram, degree)[:, 1:]
    inverse_factor = orthonormaliser(jnp.einsum("jab,jcb->ac", gradients, gradients))
    rhs = jnp.einsum("njb,jab->na", gradient_projection(face, degree), gradients)
    fit = rhs @ (inverse_factor.T @ inverse_factor)
    edges = jnp.roll(face.corners, -1, axis=0) - face.corners
    valid = (jnp.arange(len(edges)) < face.n_corners)[:, None]
    lengths = valid * jnp.linalg.norm(jnp.where(valid, edges, 1), axis=1, keepdims=True)
    weights = edge_weights(lengths / lengths.sum(), face.n_corners, degree)[:, 0]
    means = weights @ face.basis.values(edge_nodes(face.corners, degree), degree)[:, 1:]
    constant = jnp.pad(weights, (0, len(fit) - len(weights))) - fit @ means
    return jnp.concatenate([constant[:, None], fit], axis=1)
