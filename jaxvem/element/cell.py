"""The tables of one cell, from which every projection follows.

All are dimensionless: lengths are in units of the cell's size |P|^(1/3). The interior DoFs are the
means of v·g for an orthonormal basis g of x ∧ Pₖ₋₃ (D⁴), then of m div v for m ≠ 1 (D⁵).
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.linalg import inverse_3x3, mean_diagonal, orthonormaliser
from jaxvem.element.face import Face, edge_nodes
from jaxvem.element.scheme import Scheme
from jaxvem.element.stabilisation import cell_stretch, dof_weights
from jaxvem.polynomials.basis import Basis
from jaxvem.polynomials.monomials import cross_fields, degrees, monomials, products


class Frame(NamedTuple):
    """The coordinates of a cell's monomials, in which even a sliver is round."""

    centre: Float[Array, "3"]
    whitening: Float[Array, "3 3"]  # makes the inertia tensor the identity
    size: Float[Array, ""]


class Cell(NamedTuple):
    """What the viscous form needs. The fit is held in the basis that ``Fit`` describes."""

    derivatives: Float[Array, "3 lower lowest"]  # mean of ∂ⱼmₐ m_b, degrees k - 1 and k - 2
    low_projection: Float[Array, "interior interior"]  # Π⁰ₖ₋₂ from D⁴ and the means of v·∇m
    interior_dofs: Float[Array, "interior 3 n"]  # of the fit
    misfit: Float[Array, "interior interior"] | None  # see ``_interior_correction``
    h1_fit: Float[Array, "n features"] | None  # Π∇ from Π⁰ₖ₋₁∇v and the boundary mean
    stabiliser: Float[Array, "n n"] | None  # of the fit, over the nodes, unless it is weighted
    interior_weights: Float[Array, " interior"]


class Enhancement(NamedTuple):
    """What Π⁰ₖ and the convective form need besides."""

    fit_moments: Float[Array, "n n"]  # means of the fit times each monomial
    whitening: Float[Array, "3 3"]
    unwhitening: Float[Array, "3 3"]  # its inverse
    coefficients: Float[Array, "n n"]
    high_moments: Float[Array, "high lower"]  # means of monomials of degree k, k + 1 times m
    product_moments: Float[Array, "products n"]  # means of monomials up to degree 2k - 1 times m
    stretch: Float[Array, ""]  # ``Stretch.stiffness``


def cone_moments(triangles: Float[Array, "cones 3 3"]) -> Float[Array, "4 4"]:
    """∫ (1, x) ⊗ (1, x) over the signed cones from the origin."""
    volumes = (triangles[:, 0] * jnp.cross(triangles[:, 1], triangles[:, 2])).sum(axis=1) / 6
    totals = triangles[:, 0] + triangles[:, 1] + triangles[:, 2]
    # Over a tetrahedron, ∫ x ⊗ x is V / 20 times Σ c ⊗ c, for c its corners and their sum.
    corners = jnp.concatenate([triangles, totals[:, None]], axis=1)
    second = (corners * volumes[:, None, None] / 20).reshape(-1, 3).T @ corners.reshape(-1, 3)
    first = volumes[None] @ totals / 4
    return jnp.block([[volumes.sum(), first], [first.T, second]])


def cell_frame(origin: Float[Array, "3"], moments: Float[Array, "4 4"]) -> Frame:
    means = moments / moments[0, 0]
    inertia = means[1:, 1:] - jnp.outer(means[0, 1:], means[0, 1:])
    return Frame(origin + means[0, 1:], orthonormaliser(inertia), jnp.cbrt(moments[0, 0]))


@cache
def _factor_pairs(first: int, second: int) -> Int[np.ndarray, " monomials"]:
    """For each monomial, one entry of the table of products that gives it."""
    return np.unique(products(first, second), return_index=True)[1]


def side_integrals(
    face: Face, frame: Frame, sign: Float[Array, ""], scheme: Scheme
) -> tuple[Float[Array, "nodes columns"], Float[Array, "n high"], Float[Array, " moments"]]:
    """One face's share of its cell's tables, in monomials.

    For each node: the DoFs of the monomials and the boundary moments ∫ φ nⱼ m up to degree k - 1
    (and ∫ φ, for Π∇). For each of the face's basis functions: its integrals against those of
    degree k and k + 1. For the cell: means up to degree 3k - 1.
    """
    k, n, lower = scheme.degree, scheme.n_basis(), scheme.n_basis(-1)
    shift, normal = face.basis.centre - frame.centre, face.normal
    # A monomial of degree 3k - 1 is the product of two of about half that degree.
    first, second = 3 * k // 2, (3 * k - 1) // 2
    values = monomials((face.offsets + shift) @ frame.whitening.T, first)
    tests = sign * face.area * face.tests

    # Euler's theorem takes the integral of a homogeneous polynomial to the faces.
    on_face = (values * tests[:, :1]).T @ values[:, : scheme.n_basis(second - k)]
    means = on_face.ravel()[_factor_pairs(first, second)] / (3 + degrees(3 * k - 1))
    means *= (shift @ normal) / frame.size**3

    # The face's moments of each of the cell's monomials, and from them ∫ φ nⱼ m for each node.
    traces = tests.T @ values[:, : scheme.n_basis(1)]
    boundary = (face.projection @ traces[:, :lower])[:, None] * (normal / frame.size**2)[:, None]
    on_edges = monomials((edge_nodes(face.corners, k) + shift) @ frame.whitening.T, k)
    dofs = jnp.concatenate([on_edges, traces[: scheme.n_face_moments, :n] * (sign / face.area)])
    columns = [dofs, boundary.reshape(len(dofs), -1)]
    if scheme.projection == "h1":
        columns.append(face.projection[:, :1] * face.area)
    return jnp.concatenate(columns, axis=1), traces[:, lower:] / frame.size**2, means


def cross_basis(
    basis: Basis, gram: Float[Array, "n n"], degree: int
) -> Float[Array, "cross 3 lowest"]:
    """The test fields of D⁴, in the orthonormal basis."""
    local = cross_fields(degree - 2)
    n = local.shape[2]
    if not len(local):
        return jnp.zeros(local.shape)
    fields = jnp.einsum("di,gda->gia", basis.whitening, local)
    fields = (fields @ (gram[:n, :n] @ basis.coefficients[:n, :n].T)).reshape(len(local), -1)
    return (orthonormaliser(fields @ fields.T) @ fields).reshape(local.shape)


class Polynomials(NamedTuple):
    """The part of a cell's tables that needs no nodes."""

    basis: Basis
    gradients: Float[Array, "3 n lower"]
    cross: Float[Array, "cross 3 lowest"]
    low_projection: Float[Array, "interior interior"]
    node_energy: Float[Array, "features features"]  # see ``node_block``
    interior_energy: Float[Array, " interior"]


def cell_polynomials(frame: Frame, means: Float[Array, " moments"], scheme: Scheme) -> Polynomials:
    k, lower, lowest = scheme.degree, scheme.n_basis(-1), scheme.n_basis(-2)
    gram = means[products(k, k)]
    basis = Basis(frame.centre, frame.whitening, orthonormaliser(gram))
    gradients = basis.gradients(gram, k) * frame.size
    derivatives = gradients[:, :lower, :lowest]
    cross = cross_basis(basis, gram, k)
    tests = jnp.concatenate([cross, derivatives[:, 1:].transpose(1, 0, 2)])
    low_projection = jnp.linalg.inv(tests.reshape(3 * lowest, -1))

    energies = _consistency_diagonal(derivatives, low_projection, scheme)
    return Polynomials(basis, gradients, cross, low_projection, *energies)


def _consistency_diagonal(
    derivatives: Float[Array, "3 lower lowest"],
    low_projection: Float[Array, "interior interior"],
    scheme: Scheme,
) -> tuple[Float[Array, "features features"], Float[Array, " interior"]]:
    """The ε:ε energy of one DoF: for a node as a form in its boundary moments, and for the rest."""
    lower, n_cross = scheme.n_basis(-1), scheme.n_cross_moments
    # The strain that each interior moment gives, through the volume term of Π⁰ₖ₋₁∇.
    by_component = low_projection.reshape(3, scheme.n_basis(-2), -1)
    strain = jnp.einsum("jab,ibg->ijag", derivatives, by_component)
    strain = (strain + strain.swapaxes(0, 1)) / 2
    energy = jnp.einsum("ijag,ijah->gh", strain, strain)
    # A node enters by its boundary term, and through its flux by the volume term too.
    mixed = jnp.pad(strain[..., n_cross:], ((0, 0),) * 3 + ((1, 0),))
    mixed = mixed.transpose(1, 2, 0, 3).reshape(3 * lower, -1)
    pure = jnp.kron(np.eye(3), jnp.pad(energy[n_cross:, n_cross:], (1, 0)))
    # Averaging over each degree makes the weights independent of the choice of basis.
    same = scheme.interior_groups[:, None] == scheme.interior_groups
    interior_energy = jnp.asarray(same / same.sum(axis=1)) @ jnp.diagonal(energy)
    return pure - 2 * mixed.T + np.eye(3 * lower) / 2, interior_energy


def node_block(
    moments: Float[Array, "3 lower"], images: Float[Array, "3 lower"], squares: Float[Array, "3 3"]
) -> Float[Array, "3 3"]:
    """A node's block of the ε:ε consistency matrix.

    ``images`` is ``node_energy @ moments``, and ``squares`` is ``moments @ moments.T``.
    """
    pairs, trace = moments @ images.T, 3 * mean_diagonal(squares)
    return (pairs + pairs.T + trace * np.eye(3)) / 2


class Fit(NamedTuple):
    """The basis of the fit, whose DoFs at the nodes are orthonormal under the fit's weights."""

    in_basis: Float[Array, "n n"]  # in the cell's orthonormal basis
    stabiliser: Float[Array, "n n"] | None  # Σ sᵢ dofᵢ dofᵢᵀ over the nodes
    boundary_means: Float[Array, " n"] | None  # only for Π∇


def cell_tables(
    polynomials: Polynomials, fit: Fit, floor: Float[Array, ""], scheme: Scheme
) -> Cell:
    """``floor`` is the least weight of a DoF in the stabilisation."""
    lower, lowest, gradients = scheme.n_basis(-1), scheme.n_basis(-2), polynomials.gradients
    cross = jnp.pad(polynomials.cross, ((0, 0), (0, 0), (0, scheme.n_basis() - lowest)))
    dofs = jnp.concatenate([cross, gradients[:, :, 1:].transpose(2, 0, 1)]) @ fit.in_basis.T
    misfit = h1_fit = None
    weights = dof_weights(polynomials.interior_energy, floor, scheme)
    if fit.boundary_means is None:
        in_fit = weights if scheme.weighted_fit else jnp.ones_like(weights)
        dofs, misfit = _interior_correction(dofs, in_fit, fit, scheme.n_bubbles)
    else:
        h1_fit = _h1_fit(gradients, fit.in_basis, fit.boundary_means)
    return Cell(
        derivatives=gradients[:, :lower, :lowest],
        low_projection=polynomials.low_projection,
        interior_dofs=dofs,
        misfit=misfit,
        h1_fit=h1_fit,
        stabiliser=fit.stabiliser,
        interior_weights=weights,
    )


def _interior_correction(
    dofs: Float[Array, "interior 3 n"], weights: Float[Array, " interior"], fit: Fit, n_bubbles: int
) -> tuple[Float[Array, "rows 3 n"], Float[Array, "rows rows"]]:
    """Woodbury's identity turns the least-squares fit to the nodes into that to all the DoFs.

    It adds the interior DoFs to the Gram matrix. It also takes out again the low moments that stood
    in for them while the nodes were fitted alone, since the nodes cannot see a bubble.
    Gives both kinds of rows as W, and (weights⁻¹ + W Wᵀ)⁻¹.
    """
    stand_ins = jnp.einsum("ij,ab->ibja", np.eye(3), fit.in_basis[:, :n_bubbles])
    compliances = jnp.concatenate([1 / weights, -np.ones(3 * n_bubbles)])
    rows = jnp.concatenate([dofs, stand_ins.reshape(3 * n_bubbles, *dofs.shape[1:])])
    flat = rows.reshape(len(rows), -1)
    return rows, jnp.linalg.inv(jnp.diag(compliances) + flat @ flat.T)


def _h1_fit(
    gradients: Float[Array, "3 n lower"], in_basis: Float[Array, "n n"], means: Float[Array, " n"]
) -> Float[Array, "n features"]:
    """The gradient fixes all of Π∇ but its constant, which the boundary ``means`` then fix."""
    slopes = (in_basis @ gradients.transpose(1, 0, 2).reshape(len(in_basis), -1))[1:]
    root = orthonormaliser(slopes @ slopes.T)
    varying = jnp.pad(root.T @ root @ slopes, ((0, 0), (0, 1)))
    constant = (np.eye(varying.shape[1])[-1] - means[1:] @ varying) / means[0]
    return jnp.concatenate([constant[None], varying])


def enhancement_tables(
    frame: Frame, means: Float[Array, " moments"], basis: Basis, fit: Fit, scheme: Scheme
) -> Enhancement:
    """``means`` are those of the monomials over the cell."""
    k, n, lower = scheme.degree, scheme.n_basis(), scheme.n_basis(-1)
    product_moments = means[products(2 * k - 1, k)] @ basis.coefficients.T
    whitening = frame.whitening * frame.size
    return Enhancement(
        fit_moments=fit.in_basis @ product_moments[:n].T,
        whitening=whitening,
        unwhitening=inverse_3x3(whitening),
        coefficients=basis.coefficients,
        high_moments=product_moments[lower : scheme.n_basis(1), :lower],
        product_moments=product_moments,
        stretch=cell_stretch(frame.whitening).stiffness,
    )
