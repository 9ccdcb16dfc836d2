"""These tests compare the tables and projections of one cell with independent quadrature.

The cell is an affine image of a prism over a non-convex polygon. Its faces' integrals are summed
here, with one weight for each node, so that no test depends on the tiles of ``jaxvem.space``.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvem.arrays.linalg import orthonormaliser
from jaxvem.element import cell as element
from jaxvem.element.face import build_face
from jaxvem.element.projections import Features, LowColumns, project
from jaxvem.element.scheme import Scheme
from tests.element.reference import (
    GAUSS_POINTS,
    GAUSS_WEIGHTS,
    OUTLINE,
    basis_values,
    edge_points,
    gradient_of,
    monomial_values,
    outline_rule,
    random_polynomial,
)
from tests.flows import ROTATION, relative

SCHEMES = pytest.mark.parametrize(
    "scheme", [Scheme(2), Scheme(3), Scheme(2, projection="h1")], ids=["2", "3", "2-h1"]
)
SHEAR = np.array([[1, 0.2, 0], [0, 0.8, 0.1], [0.3, -0.2, 1.3]])
# Each matrix maps the prism, as x @ matrix. The second flattens it a hundredfold.
MATRICES = {"non-convex": SHEAR, "stretched": SHEAR @ np.diag([1, 1, 0.01]) @ ROTATION}
ORIGIN = np.array([0.4, -0.3, 0.2])

N = len(OUTLINE)
VERTICES = np.array([(x, y, z) for z in (0, 1) for x, y in OUTLINE])
# Both ends run anticlockwise from above, so the normal of the first points into the cell.
LOOPS = [[*range(N)], [*range(N, 2 * N)]]
LOOPS += [[i, (i + 1) % N, (i + 1) % N + N, i + N] for i in range(N)]
SIGNS = np.array([-1.0] + [1.0] * (N + 1))


def face_rules():
    """Return points and weights for the mean over each face of the prism."""
    points, weights = outline_rule()
    rules = [(np.insert(points, 2, z, axis=1), weights / weights.sum()) for z in (0, 1)]
    s, t = (grid.reshape(-1, 1) for grid in np.meshgrid(GAUSS_POINTS, GAUSS_POINTS))
    weights = np.outer(GAUSS_WEIGHTS, GAUSS_WEIGHTS).ravel()
    for a, b, _, d in VERTICES[np.array(LOOPS[2:])]:
        rules.append((a + s * (b - a) + t * (d - a), weights))
    return rules


@cache
def node_numbers(degree):
    """Return the cell's edge nodes, and the matrices that select each face's nodes from all."""
    on_faces = [edge_points(VERTICES[loop], degree) for loop in LOOPS]
    stacked = np.concatenate(on_faces)
    _, first, numbers = np.unique(stacked.round(9), True, True, axis=0)
    n_moments = degree * (degree - 1) // 2
    select = np.zeros((len(LOOPS), degree * N + n_moments, len(first) + n_moments * len(LOOPS)))
    for face, ids in enumerate(np.split(numbers, np.cumsum([*map(len, on_faces)])[:-1])):
        select[face, np.arange(len(ids)), ids] = 1
        moments = len(first) + n_moments * face + np.arange(n_moments)
        select[face, np.arange(-n_moments, 0), moments] = 1
    return stacked[first], select


def node_weights(degree):
    """Return unequal weights for the nodes, but the same for all the faces' moments."""
    points, select = node_numbers(degree)
    return np.r_[1 + np.arange(len(points)) % 3, np.full(select.shape[2] - len(points), 2.0)]


def build_cell(vertices, scheme):
    """Return the faces, the element's tables, and the tables that give the features."""
    n, lower, select = scheme.n_basis(), scheme.n_basis(-1), node_numbers(scheme.degree)[1]
    loops = np.array([loop + loop[:1] * (N - len(loop)) for loop in LOOPS])
    counts = np.array([*map(len, LOOPS)])
    faces = jax.vmap(lambda *face: build_face(*face, scheme))(vertices[loops], counts)
    start = vertices[loops] - vertices[0]
    fans = jnp.stack([start[:, :1] + 0 * start, start, jnp.roll(start, -1, axis=1)], axis=2)
    frame = element.cell_frame(
        vertices[0], SIGNS @ jax.vmap(element.cone_moments)(fans).swapaxes(0, 1)
    )
    low, high, means = jax.vmap(lambda f, s: element.face_integrals(f, frame, s, scheme))(
        faces, SIGNS
    )
    dofs, moments, areas = jnp.split(jnp.einsum("fan,fac->nc", select, low), [n, n + 3 * lower], 1)
    high = jnp.einsum("fan,fah,fj->njh", select, faces.projection @ high, faces.normal)

    tables, weights = element.basis_tables(frame, means.sum(0), scheme), node_weights(scheme.degree)
    basis, areas = tables.basis, areas / areas.sum()
    dofs = dofs @ basis.coefficients.T / select.sum(axis=(0, 1))[:, None]
    change = orthonormaliser(dofs.T @ (weights[:, None] * dofs))
    dofs = dofs @ change.T
    fit = element.Fit(change, None, (areas.T @ dofs)[0] if scheme.projection == "h1" else None)
    moments = moments.reshape(-1, lower) @ basis.coefficients[:lower, :lower].T
    low = jnp.hstack(LowColumns(weights[:, None] * dofs, moments.reshape(len(dofs), -1), areas))
    cell = element.cell_tables(tables, fit, jnp.ones(()), scheme)
    enhancement = element.enhancement_tables(frame, means.sum(0), basis, fit, scheme)
    return faces, frame, means.sum(0), tables, fit, cell, enhancement, low, high


compiled_build = jax.jit(build_cell, static_argnames="scheme")
compiled_project = jax.jit(project, static_argnames="scheme")


class Example:
    """This is the prism under an affine map, with a reference rule for means over it."""

    def __init__(self, scheme, matrix=SHEAR, origin=ORIGIN):
        self.scheme, self.place = scheme, lambda x: origin + x @ matrix
        results = jax.tree.map(np.asarray, compiled_build(self.place(VERTICES), scheme))
        self.faces, self.frame, self.means, self.tables, self.fit, *rest = results
        self.cell, self.enhancement, self.low, self.high = rest
        points, weights = outline_rule()
        self.volume = weights.sum() * np.linalg.det(matrix)
        self.points = self.place(np.vstack([np.insert(points, 2, z, axis=1) for z in GAUSS_POINTS]))
        self.weights = np.outer(GAUSS_WEIGHTS, weights).ravel() / weights.sum()
        self.basis = self.basis_at(self.points)

    def basis_at(self, points):
        return basis_values(self.tables.basis, points, self.scheme.degree)

    def moments(self, values):
        """Return the coefficients of the L2 projection of values at the quadrature points."""
        return np.einsum("q,q...,qa->...a", self.weights, values, self.basis)

    def values(self, coefficients):
        return np.einsum("qa,...a->q...", self.basis[:, : coefficients.shape[-1]], coefficients)

    def dofs(self, field):
        """Return the nodal and the interior DoFs of a vector field, from their definitions."""
        scheme, k = self.scheme, self.scheme.degree
        nodal = [field(self.place(node_numbers(k)[0]))]
        for index, (points, weights) in enumerate(face_rules()):
            basis, x = jax.tree.map(lambda a, i=index: a[i], self.faces.basis), self.place(points)
            tests = weights[:, None] * basis_values(basis, x, k)[:, : scheme.n_face_moments]
            nodal.append(tests.T @ field(x))
        cross = np.einsum(
            "q,qgi,qi->g", self.weights, self.values(self.tables.cross), field(self.points)
        )
        divergence = self.moments(gradient_of(field, self.points).trace(axis1=1, axis2=2))
        return np.vstack(nodal), np.r_[
            cross, np.cbrt(self.volume) * divergence[1 : scheme.n_basis(-1)]
        ]

    def project(self, nodal, interior):
        """Return the values of Π⁰ₖv, Πv and Π⁰ₖ₋₁∇v at the quadrature points."""
        features = Features(nodal.T @ self.low, np.tensordot(nodal, self.high, 2), interior)
        u = compiled_project(self.cell, self.enhancement, features, self.scheme)
        coefficients = u.velocity, u.fit @ self.fit.in_basis, u.gradient / self.frame.size
        return [self.values(np.asarray(array)) for array in coefficients]


def wave(x):
    """Return a field that is far from any polynomial of low degree."""
    return np.sin(x @ np.array([[2, -1, 3], [1, 3, -2], [-3, 2, 1]]) + [1, 2, 3])


@SCHEMES
@pytest.mark.parametrize("shape", MATRICES)
def test_the_frame_and_the_means_of_the_monomials_are_exact(scheme, shape):
    example = Example(scheme, MATRICES[shape])
    frame, weights = example.frame, example.weights
    assert frame.size**3 == pytest.approx(example.volume, rel=1e-11)
    assert relative(frame.centre, weights @ example.points) < 1e-11
    x = (example.points - frame.centre) @ frame.whitening.T
    assert relative(x.T @ (weights[:, None] * x), np.eye(3)) < 1e-10
    assert relative(example.means, weights @ monomial_values(x, 3 * scheme.degree - 1)) < 1e-10


@SCHEMES
@pytest.mark.parametrize("shape", MATRICES)
def test_the_basis_is_orthonormal_and_its_derivatives_are_exact(scheme, shape):
    example = Example(scheme, MATRICES[shape])
    assert relative(example.moments(example.basis), np.eye(scheme.n_basis())) < 1e-10
    gradients = np.cbrt(example.volume) * gradient_of(example.basis_at, example.points)
    assert relative(example.values(example.tables.gradients), gradients.swapaxes(1, 2)) < 1e-9


@pytest.mark.parametrize("shape", MATRICES)
def test_the_cross_moments_use_orthonormal_fields_normal_to_the_radius(shape):
    example = Example(Scheme(3), MATRICES[shape])
    fields, radii = example.values(example.tables.cross), example.points - example.frame.centre
    assert relative(np.einsum("q,qgi,qhi->gh", example.weights, fields, fields), np.eye(3)) < 1e-10
    assert np.abs(np.einsum("qgi,qi->qg", fields, radii)).max() < 1e-10


@SCHEMES
@pytest.mark.parametrize("shape", MATRICES)
def test_the_projections_reproduce_polynomials(scheme, shape):
    example, p = Example(scheme, MATRICES[shape]), random_polynomial(scheme.degree, 3)
    l2, fit, gradient = example.project(*example.dofs(p))
    assert relative(l2, p(example.points)) < 1e-8
    assert relative(fit, p(example.points)) < 1e-8
    assert relative(gradient, gradient_of(p, example.points)) < 1e-8


@pytest.mark.parametrize("scheme", [Scheme(2), Scheme(3)], ids=["2", "3"])
def test_the_default_fit_is_the_weighted_least_squares_fit_to_the_dofs(scheme):
    example = Example(scheme)
    units = np.eye(3 * scheme.n_basis()).reshape(-1, scheme.n_basis(), 3)
    columns = [example.dofs(lambda x, c=c: example.basis_at(x) @ c) for c in units]
    matrix = np.array([np.r_[nodal.ravel(), interior] for nodal, interior in columns]).T
    nodal, interior = example.dofs(wave)
    roots = np.sqrt(np.r_[node_weights(scheme.degree).repeat(3), example.cell.interior_weights])
    best = np.linalg.lstsq(roots[:, None] * matrix, roots * np.r_[nodal.ravel(), interior])[0]
    assert relative(example.project(nodal, interior)[1], example.basis @ best.reshape(-1, 3)) < 1e-9


def test_the_h1_fit_leaves_an_error_that_is_orthogonal_to_gradients():
    example = Example(Scheme(2, projection="h1"))
    _, fit, gradient = example.project(*example.dofs(wave))
    gradients = gradient_of(example.basis_at, example.points)
    error = gradient - np.einsum("ia,qaj->qij", example.moments(fit), gradients)
    assert np.abs(error).max() > 1e-2
    assert np.abs(np.einsum("q,qij,qaj->ia", example.weights, error, gradients)).max() < 1e-10


@SCHEMES
def test_the_l2_projection_has_the_fits_high_moments_against_cross_fields(scheme):
    """This is the definition of the enhanced space: for x ∧ q, with q of degree k - 2 or k - 1."""
    example = Example(scheme)
    l2, fit, _ = example.project(*example.dofs(wave))
    radii = example.points - example.frame.centre
    q = monomial_values(radii, scheme.degree - 1)[:, scheme.n_basis(-3) :]
    assert relative(l2, fit) > 1e-2
    assert (
        np.abs(np.einsum("q,qa,qi->ai", example.weights, q, np.cross(radii, l2 - fit))).max()
        < 1e-10
    )


@SCHEMES
def test_the_projections_are_invariant_under_rigid_motions(scheme):
    shift, first = np.array([30.0, -20, 10]), Example(scheme)
    second = Example(scheme, SHEAR @ ROTATION.T, ROTATION @ ORIGIN + shift)
    l2, fit, gradient = first.project(*first.dofs(wave))
    moved = second.project(*second.dofs(lambda x: wave((x - shift) @ ROTATION) @ ROTATION.T))
    expected = l2 @ ROTATION.T, fit @ ROTATION.T, ROTATION @ gradient @ ROTATION.T
    for found, values in zip(moved, expected, strict=True):
        assert relative(found, values) < 1e-9
