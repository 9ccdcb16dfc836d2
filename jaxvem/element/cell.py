"""This module computes the tables of one cell, from which all its projections follow.

The tables are dimensionless: lengths are in units of the cell's size h = |P|^(1/3). Below, m is a
function of the cell's orthonormal basis, and φ is the shape function of a node. The interior DoFs
are the means of v·g, for an orthonormal basis g of x ∧ Pₖ₋₃ (the paper's D⁴), and then the means of
h m div v for m ≠ 1 (its D⁵).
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
    """A frame gives the coordinates of a cell's monomials, in which even a sliver is isotropic."""

    centre: Float[Array, "3"]  # the centroid
    whitening: Float[Array, "3 3"]  # makes the covariance of x over the cell the identity
    size: Float[Array, ""]  # the cube root of the volume


class Cell(NamedTuple):
    """A cell holds the tables that the viscous form needs.

    The fit Πv is expressed in the basis that ``Fit`` describes.
    """

    derivatives: Float[Array, "3 lower lowest"]  # the means of (∂ⱼmₐ) m_b
    low_projection: Float[Array, "interior interior"]  # gives Π⁰ₖ₋₂v from D⁴ and the means of v·∇m
    interior_dofs: Float[Array, "interior 3 n"]  # the interior DoFs of the fit's basis
    woodbury_inverse: Float[Array, "interior interior"] | None  # see ``_interior_correction``
    h1_fit: Float[Array, "n features"] | None  # gives Π∇v from Π⁰ₖ₋₁∇v and the boundary mean
    stabiliser: Float[Array, "n n"] | None  # that of ``Fit``
    interior_weights: Float[Array, " interior"]  # the stabilisation's sᵢ for the interior DoFs


class Enhancement(NamedTuple):
    """An enhancement holds the further tables that Π⁰ₖ and the convective form need."""

    fit_moments: Float[Array, "n n"]  # the means of the fit's basis times each monomial
    whitening: Float[Array, "3 3"]  # that of ``Frame``, times the size
    unwhitening: Float[Array, "3 3"]  # the inverse of ``whitening``
    coefficients: Float[Array, "n n"]  # the orthonormal basis, in monomials
    high_moments: Float[Array, "high lower"]  # the means of m times monomials of degree k, k + 1
    # The means of m times the monomials up to degree 2k - 1.
    product_moments: Float[Array, "products n"]
    stretch: Float[Array, ""]  # the cell's ``Stretch.stiffness``, which is 1 if it is isotropic


def cone_moments(triangles: Float[Array, "cones 3 3"]) -> Float[Array, "4 4"]:
    """Return ∫ (1, x) ⊗ (1, x) over the signed tetrahedra from the origin to these triangles.

    Summed over a cell's faces, they give its volume, centroid and covariance to ``cell_frame``.
    """
    volumes = (triangles[:, 0] * jnp.cross(triangles[:, 1], triangles[:, 2])).sum(axis=1) / 6
    totals = triangles[:, 0] + triangles[:, 1] + triangles[:, 2]
    # Over a tetrahedron, ∫ x ⊗ x is V / 20 times Σ c ⊗ c, for c its corners and their sum.
    corners = jnp.concatenate([triangles, totals[:, None]], axis=1)
    second = (corners * volumes[:, None, None] / 20).reshape(-1, 3).T @ corners.reshape(-1, 3)
    first = volumes[None] @ totals / 4
    return jnp.block([[volumes.sum(), first], [first.T, second]])


def cell_frame(origin: Float[Array, "3"], moments: Float[Array, "4 4"]) -> Frame:
    """Return a cell's frame, given the sum of its ``cone_moments`` about ``origin``."""
    means = moments / moments[0, 0]
    inertia = means[1:, 1:] - jnp.outer(means[0, 1:], means[0, 1:])
    return Frame(origin + means[0, 1:], orthonormaliser(inertia), jnp.cbrt(moments[0, 0]))


@cache
def _factor_pairs(first: int, second: int) -> Int[np.ndarray, " monomials"]:
    """For each monomial, return a flat index into ``products`` of two factors that give it."""
    return np.unique(products(first, second), return_index=True)[1]


def face_integrals(
    face: Face, frame: Frame, sign: Float[Array, ""], scheme: Scheme
) -> tuple[Float[Array, "nodes columns"], Float[Array, "n high"], Float[Array, " moments"]]:
    """Return one face's contributions to the tables of a cell, in the cell's monomials p.

    ``sign`` is +1 if the face's normal points out of the cell, and -1 otherwise.

    Returns:
        Three arrays. The first has a row for each node of the face: the node's DoF of each p, then
        ∫ φ nⱼ p for p up to degree k - 1, and then ∫ φ if the fit is Π∇. The second has a row for
        each basis function of the face: its integrals against the p of degree k and k + 1, times
        ``sign``. The third is the face's term in the cell's means of all p up to degree 3k - 1.
    """
    k, n, lower = scheme.degree, scheme.n_basis(), scheme.n_basis(-1)
    shift, normal = face.basis.centre - frame.centre, face.normal
    # A monomial of degree 3k - 1 is the product of two of about half that degree.
    degree_a, degree_b = 3 * k // 2, (3 * k - 1) // 2
    values = monomials((face.offsets + shift) @ frame.whitening.T, degree_a)
    tests = sign * face.area * face.tests

    # By Euler's theorem, a monomial p of degree d has ∫ p = Σ over the faces ∫ p x·n / (3 + d).
    on_face = (values * tests[:, :1]).T @ values[:, : scheme.n_basis(degree_b - k)]
    means = on_face.ravel()[_factor_pairs(degree_a, degree_b)] / (3 + degrees(3 * k - 1))
    means *= (shift @ normal) / frame.size**3

    # Integrate the cell's monomials against the face's basis. Π⁰φ then gives ∫ φ nⱼ m.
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
    """Return orthonormal test fields for D⁴, which span x ∧ Pₖ₋₃, in the cell's basis.

    ``gram`` holds the means over the cell of the products of its monomials, and ``degree`` is k.
    """
    whitened = cross_fields(degree - 2)
    n = whitened.shape[2]
    if not len(whitened):
        return jnp.zeros(whitened.shape)
    fields = jnp.einsum("di,gda->gia", basis.whitening, whitened)
    fields = (fields @ (gram[:n, :n] @ basis.coefficients[:n, :n].T)).reshape(len(whitened), -1)
    return (orthonormaliser(fields @ fields.T) @ fields).reshape(whitened.shape)


class BasisTables(NamedTuple):
    """These are the tables of a cell that depend only on its polynomials, and not on its nodes."""

    basis: Basis
    gradients: Float[Array, "3 n lower"]  # the means of (∂ⱼmₐ) m_b
    cross: Float[Array, "cross 3 lowest"]  # the test fields of D⁴
    low_projection: Float[Array, "interior interior"]  # as in ``Cell``
    # The matrix Q of ``node_block``. It is not the function ``stabilisation.node_energy``.
    node_energy: Float[Array, "features features"]
    interior_energy: Float[Array, " interior"]  # the stabilisation's dᵢ for the interior DoFs


def basis_tables(frame: Frame, means: Float[Array, " moments"], scheme: Scheme) -> BasisTables:
    """Build a cell's orthonormal basis and its tables, from the ``means`` of its monomials."""
    k, lower, lowest = scheme.degree, scheme.n_basis(-1), scheme.n_basis(-2)
    gram = means[products(k, k)]
    basis = Basis(frame.centre, frame.whitening, orthonormaliser(gram))
    gradients = basis.gradients(gram, k) * frame.size
    derivatives = gradients[:, :lower, :lowest]
    cross = cross_basis(basis, gram, k)
    tests = jnp.concatenate([cross, derivatives[:, 1:].transpose(1, 0, 2)])
    low_projection = jnp.linalg.inv(tests.reshape(3 * lowest, -1))

    energies = _consistency_diagonal(derivatives, low_projection, scheme)
    return BasisTables(basis, gradients, cross, low_projection, *energies)


def _consistency_diagonal(
    derivatives: Float[Array, "3 lower lowest"],
    low_projection: Float[Array, "interior interior"],
    scheme: Scheme,
) -> tuple[Float[Array, "features features"], Float[Array, " interior"]]:
    """Return what gives the diagonal of the consistency matrix ∫ Π⁰ₖ₋₁ε(u) : Π⁰ₖ₋₁ε(v).

    The two arrays are the fields of ``Cell`` with those names. The first result is the matrix Q of
    ``node_block``, and the second is the diagonal at the interior DoFs.
    """
    lower, n_cross = scheme.n_basis(-1), scheme.n_cross_moments
    # Each interior moment causes a strain through the volume term of Π⁰ₖ₋₁∇.
    by_component = low_projection.reshape(3, scheme.n_basis(-2), -1)
    strain = jnp.einsum("jab,ibg->ijag", derivatives, by_component)
    strain = (strain + strain.swapaxes(0, 1)) / 2
    energy = jnp.einsum("ijag,ijah->gh", strain, strain)
    # A node contributes through the boundary term, and also through the volume term, because
    # Π⁰ₖ₋₂v depends on the moments of v·n. Squaring that sum gives a mixed and a pure part.
    mixed = jnp.pad(strain[..., n_cross:], ((0, 0),) * 3 + ((1, 0),))
    mixed = mixed.transpose(1, 2, 0, 3).reshape(3 * lower, -1)
    pure = jnp.kron(np.eye(3), jnp.pad(energy[n_cross:, n_cross:], (1, 0)))
    # Averaging over each degree makes the weights independent of the choice of basis.
    same_group = scheme.interior_groups[:, None] == scheme.interior_groups
    interior_energy = jnp.asarray(same_group / same_group.sum(axis=1)) @ jnp.diagonal(energy)
    return pure - 2 * mixed.T + np.eye(3 * lower) / 2, interior_energy


def node_block(
    moments: Float[Array, "3 lower"], images: Float[Array, "3 lower"], squares: Float[Array, "3 3"]
) -> Float[Array, "3 3"]:
    """Return a node's 3 × 3 diagonal block of the consistency matrix.

    It is (M Yᵀ + Y Mᵀ + tr(M Mᵀ) I) / 2. ``moments`` is M, which holds the node's ∫ φ nⱼ m, and
    ``squares`` is M Mᵀ. ``images`` is Y, with vec(Y) = Q vec(M) for the cell's matrix Q, which is
    ``BasisTables.node_energy``.

    The smoother's Jacobi blocks and the weights of the paper's stabilisations come from these.
    """
    pairs, trace = moments @ images.T, 3 * mean_diagonal(squares)
    return (pairs + pairs.T + trace * np.eye(3)) / 2


class Fit(NamedTuple):
    """This is the basis of the fit Πv. Its nodal DoFs are orthonormal under the fit's weights."""

    in_basis: Float[Array, "n n"]  # each function's coefficients in the cell's orthonormal basis
    # Σ sᵢ dofᵢ dofᵢᵀ over the nodes, or None for a weighted fit.
    stabiliser: Float[Array, "n n"] | None
    boundary_means: Float[Array, " n"] | None  # the means over the cell's boundary, for Π∇ only


def cell_tables(
    polynomials: BasisTables, fit: Fit, floor: Float[Array, ""], scheme: Scheme
) -> Cell:
    """Build the tables of the viscous form. ``floor`` is the minimum stabilisation weight."""
    lower, lowest, gradients = scheme.n_basis(-1), scheme.n_basis(-2), polynomials.gradients
    cross = jnp.pad(polynomials.cross, ((0, 0), (0, 0), (0, scheme.n_basis() - lowest)))
    dofs = jnp.concatenate([cross, gradients[:, :, 1:].transpose(2, 0, 1)]) @ fit.in_basis.T
    woodbury_inverse = h1_fit = None
    weights = dof_weights(polynomials.interior_energy, floor, scheme)
    if fit.boundary_means is None:
        fit_weights = weights if scheme.weighted_fit else jnp.ones_like(weights)
        dofs, woodbury_inverse = _interior_correction(dofs, fit_weights, fit, scheme.n_bubbles)
    else:
        h1_fit = _h1_fit(gradients, fit.in_basis, fit.boundary_means)
    return Cell(
        derivatives=gradients[:, :lower, :lowest],
        low_projection=polynomials.low_projection,
        interior_dofs=dofs,
        woodbury_inverse=woodbury_inverse,
        h1_fit=h1_fit,
        stabiliser=fit.stabiliser,
        interior_weights=weights,
    )


def _interior_correction(
    dofs: Float[Array, "interior 3 n"], weights: Float[Array, " interior"], fit: Fit, n_bubbles: int
) -> tuple[Float[Array, "rows 3 n"], Float[Array, "rows rows"]]:
    """Prepare to update the least-squares fit to the nodes into the fit to all the DoFs.

    The update, by Woodbury's identity, adds the interior ``dofs`` with their ``weights`` to the
    normal equations. It also removes the low moments that regularised the fit to the nodes, on
    which a bubble function vanishes. Those rows therefore have the weight -1.

    Returns:
        Both kinds of row as one matrix W, and (weights⁻¹ + W Wᵀ)⁻¹.
    """
    regularisers = jnp.einsum("ij,ab->ibja", np.eye(3), fit.in_basis[:, :n_bubbles])
    inverse_weights = jnp.concatenate([1 / weights, -np.ones(3 * n_bubbles)])
    rows = jnp.concatenate([dofs, regularisers.reshape(3 * n_bubbles, *dofs.shape[1:])])
    flat = rows.reshape(len(rows), -1)
    return rows, jnp.linalg.inv(jnp.diag(inverse_weights) + flat @ flat.T)


def _h1_fit(
    table: Float[Array, "3 n lower"], in_basis: Float[Array, "n n"], means: Float[Array, " n"]
) -> Float[Array, "n features"]:
    """Return the matrix that gives Π∇v from Π⁰ₖ₋₁∇v and the mean of v over the boundary.

    ``table`` holds the means of (∂ⱼmₐ) m_b, and ``in_basis`` holds the fit's basis in terms of the
    m. Let the rows of G be the gradients of the fit's non-constant functions. Their coefficients in
    Π∇v are then (G Gᵀ)⁻¹ G Π⁰ₖ₋₁∇v. The constant gives Π∇v the boundary mean of v, and ``means``
    holds the boundary means of the fit's basis.
    """
    gradients = (in_basis @ table.transpose(1, 0, 2).reshape(len(in_basis), -1))[1:]
    inverse_factor = orthonormaliser(gradients @ gradients.T)
    non_constant = jnp.pad(inverse_factor.T @ inverse_factor @ gradients, ((0, 0), (0, 1)))
    constant = (np.eye(non_constant.shape[1])[-1] - means[1:] @ non_constant) / means[0]
    return jnp.concatenate([constant[None], non_constant])


def enhancement_tables(
    frame: Frame, means: Float[Array, " moments"], basis: Basis, fit: Fit, scheme: Scheme
) -> Enhancement:
    """Build the tables of Π⁰ₖ and the convective form, from the ``means`` of the monomials."""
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
