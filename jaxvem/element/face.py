"""The scalar virtual space of one planar face (the paper's B̂ₖ).

A face is a loop of vertices, padded by repeating the first. Its nodes are, edge by edge, the first
vertex and the k - 1 Gauss-Lobatto points, and then the moments up to degree k - 2.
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
    corners: Float[Array, "vertices 3"]  # offsets from the vertex mean, ``basis.centre``
    n_corners: Int[AnyArray, ""]  # before the padding
    normal: Float[Array, "3"]
    area: Float[Array, ""]
    basis: Basis
    gram: Float[Array, "n n"]
    offsets: Float[Array, "points 3"]  # of a rule for polynomials up to degree 3k - 1
    tests: Float[Array, "points n"]  # its weights for the mean, times each basis function
    projection: Float[Array, "nodes n"]  # Π⁰ₖ₊₁, which has degree k in the enhanced space


def face_rule(
    corners: Float[Array, "vertices 3"], normal: Float[Array, "3"], degree: int
) -> tuple[Float[Array, "points 3"], Float[Array, " points"]]:
    """Offsets and weights for any function. Signed areas make it exact on a non-convex face."""
    points, weights = simplex_rule(2, degree)
    following = jnp.roll(corners, -1, axis=0)
    areas = (jnp.cross(corners, following) * normal).sum(axis=1) / 2
    offsets = points[:, 1, None] * corners[:, None] + points[:, 2, None] * following[:, None]
    return offsets.reshape(-1, 3), (areas[:, None] * weights).ravel()


def edge_nodes(corners: Float[Array, "vertices 3"], degree: int) -> Float[Array, "nodes 3"]:
    edges = jnp.roll(corners, -1, axis=0) - corners
    return (corners[:, None] + lobatto_rule(degree)[0][:-1, None] * edges[:, None]).reshape(-1, 3)


def build_face(
    vertices: Float[Array, "vertices 3"], count: Int[AnyArray, ""], scheme: Scheme
) -> Face:
    k, real = scheme.degree, (jnp.arange(len(vertices)) < count)[:, None]
    centre = vertices[0] + (vertices - vertices[0]).sum(axis=0) / count
    corners = vertices - centre
    vector = jnp.cross(corners, jnp.roll(corners, -1, axis=0)).sum(axis=0) / 2
    area = jnp.linalg.norm(vector)
    normal = vector / area
    whitening, unwhitening = _whitening(corners * real, normal, count)

    points, weights = polygon_rule(corners @ whitening.T, 3 * k - 1)
    values = monomials(points, k)
    weighted = values * weights[:, None]
    gram = weighted.T @ values
    basis = Basis(centre, whitening, orthonormaliser(gram))
    rule = (
        points[:, :1] * unwhitening[0] + points[:, 1:] * unwhitening[1],
        weighted @ basis.coefficients.T,
    )

    n_moments = scheme.n_face_moments
    face = Face(corners, count, normal, area, basis, gram, *rule, projection=gram)
    dofs = basis_dofs(face, scheme)
    if scheme.projection == "h1":
        fit = h1_projection(face, k)
    else:  # least squares
        root = orthonormaliser(dofs.T @ dofs)
        fit = dofs @ (root.T @ root)
    # The enhanced space: the low moments are DoFs, and the higher ones are those of the fit.
    moments = np.eye(len(dofs), n_moments, k=n_moments - len(dofs))
    return face._replace(projection=jnp.concatenate([moments, fit[:, n_moments:]], axis=1))


def basis_dofs(face: Face, scheme: Scheme) -> Float[Array, "nodes n"]:
    """The DoFs of each of its basis functions, which are zero at padding."""
    k, real = scheme.degree, jnp.arange(len(face.corners)) < face.n_corners
    on_edges = face.basis.values(edge_nodes(face.corners, k), k) * jnp.repeat(real, k)[:, None]
    return jnp.concatenate([on_edges, np.eye(scheme.n_face_moments, len(face.gram))])


def _whitening(
    corners: Float[Array, "vertices 3"], normal: Float[Array, "3"], count: Int[AnyArray, ""]
) -> tuple[Float[Array, "2 3"], Float[Array, "2 3"]]:
    """The maps from an offset to coordinates of unit size, and back."""
    # One power iteration from a generic start aligns the frame with a sliver, and has no ties.
    start = np.sin(1.0 + np.arange(len(corners)) ** 2) @ corners
    first = jnp.cross(normal, (corners @ start) @ corners)
    first /= jnp.linalg.norm(first)
    second = jnp.cross(first, normal)
    across, along = corners @ first, corners @ second
    slope = (across @ along) / (along @ along)
    across -= slope * along
    scales = jnp.sqrt(2 * count / jnp.stack([along @ along, across @ across]))[:, None]
    axes = jnp.stack([second, first - slope * second])
    return axes * scales, jnp.stack([second + slope * first, first]) / scales


def _edge_weights(
    per_edge: Float[Array, "vertices m"], count: Int[AnyArray, ""], degree: int
) -> Float[Array, "nodes m"]:
    """Gauss-Lobatto weights on the edge nodes, for a density that is constant on each edge."""
    index, weights = jnp.arange(len(per_edge)), lobatto_rule(degree)[1]
    previous = per_edge[(index - 1) % count] * (index < count)[:, None]
    spread = (per_edge[:, None] * weights[:-1, None]).at[:, 0].add(previous * weights[-1])
    return spread.reshape(-1, per_edge.shape[1])


def gradient_projection(face: Face, degree: int) -> Float[Array, "nodes 3 lower"]:
    """Π⁰ₖ₋₁ of the tangential gradient, by parts."""
    conormals = jnp.cross(jnp.roll(face.corners, -1, axis=0) - face.corners, face.normal)
    weights = _edge_weights(conormals / face.area, face.n_corners, degree)
    values = face.basis.values(edge_nodes(face.corners, degree), degree - 1)
    inside = face.basis.gradients(face.gram, degree)
    inside = inside[:, : values.shape[1], : dimension(degree - 2, 2)]
    return jnp.concatenate([weights[:, :, None] * values[:, None], -inside.transpose(2, 0, 1)])


def h1_projection(face: Face, degree: int) -> Float[Array, "nodes n"]:
    """Π∇ₖ, which keeps the mean over the edges."""
    gradients = face.basis.gradients(face.gram, degree)[:, 1:]
    root = orthonormaliser(jnp.einsum("jab,jcb->ac", gradients, gradients))
    fit = jnp.einsum("njb,jab->na", gradient_projection(face, degree), gradients) @ (root.T @ root)
    edges = jnp.roll(face.corners, -1, axis=0) - face.corners
    real = (jnp.arange(len(edges)) < face.n_corners)[:, None]
    lengths = real * jnp.linalg.norm(jnp.where(real, edges, 1), axis=1, keepdims=True)
    weights = _edge_weights(lengths / lengths.sum(), face.n_corners, degree)[:, 0]
    means = weights @ face.basis.values(edge_nodes(face.corners, degree), degree)[:, 1:]
    constant = jnp.pad(weights, (0, len(fit) - len(weights))) - fit @ means
    return jnp.concatenate([constant[:, None], fit], axis=1)
