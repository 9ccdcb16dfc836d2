"""These tests compare the virtual element space of one face with independent quadrature."""

from functools import cache

import jax
import numpy as np
import pytest

from jaxvem.element.face import build_face, face_rule, gradient_projection, h1_projection
from jaxvem.element.scheme import Scheme
from tests.element.reference import (
    OUTLINE,
    basis_values,
    edge_points,
    edge_rule,
    gradient_of,
    outline_rule,
    random_polynomial,
)
from tests.flows import ROTATION, relative

SCHEMES = pytest.mark.parametrize(
    "scheme", [Scheme(2), Scheme(3), Scheme(3, projection="h1")], ids=["2", "3", "3-h1"]
)
# Each matrix places the outline in space. The second makes a sliver of aspect ratio 1000.
AXES = {"irregular": ROTATION[:2], "sliver": np.diag([1, 1e-3]) @ ROTATION[:2]}
ORIGIN = np.array([0.4, -0.3, 0.2])


@cache
def compiled(scheme):
    def build(vertices):
        face, k = build_face(vertices, len(OUTLINE), scheme), scheme.degree
        rule = face_rule(face.corners, face.normal, 2 * k)
        return face, h1_projection(face, k), gradient_projection(face, k), rule

    return jax.jit(build)


class Example:
    """This is the outline as a face in space, with a reference rule for means over it."""

    def __init__(self, scheme, axes=AXES["irregular"], origin=ORIGIN):
        self.scheme, self.vertices = scheme, origin + OUTLINE @ axes
        loop = np.r_[self.vertices, self.vertices[[0, 0]]]  # with two vertices of padding
        results = jax.tree.map(np.asarray, compiled(scheme)(loop))
        self.face, self.h1, self.gradient, self.rule = results
        points, weights = outline_rule()
        self.points, self.weights = origin + points @ axes, weights / weights.sum()
        self.area_vector = weights.sum() * np.cross(*axes)
        self.basis = self.basis_at(self.points)

    def basis_at(self, points):
        return basis_values(self.face.basis, points, self.scheme.degree)

    def dofs(self, function):
        """Return a function's DoFs. Those of padding are huge, and must have no effect."""
        k, n_moments = self.scheme.degree, self.scheme.n_face_moments
        moments = (self.weights * function(self.points)) @ self.basis[:, :n_moments]
        return np.r_[function(edge_points(self.vertices, k)), np.full(2 * k, 1e6), moments]


@SCHEMES
@pytest.mark.parametrize("shape", AXES)
def test_the_geometry_is_exact_and_the_basis_is_orthonormal(scheme, shape):
    example = Example(scheme, AXES[shape])
    assert relative(example.face.area * example.face.normal, example.area_vector) < 1e-11
    assert np.linalg.norm(example.face.normal) == pytest.approx(1)
    gram = example.basis.T @ (example.weights[:, None] * example.basis)
    assert relative(gram, np.eye(len(gram))) < 1e-10
    assert relative(example.basis[:, 0], 1) < 1e-12


@SCHEMES
def test_both_quadrature_rules_are_exact(scheme):
    example, k = Example(scheme), scheme.degree
    face, (offsets, weights) = example.face, example.rule
    p = random_polynomial(2 * k - 1)  # times a basis function, it has the highest exact degree
    moments = (example.weights * p(example.points)) @ example.basis
    assert relative(p(face.basis.centre + face.offsets) @ face.tests, moments) < 1e-11
    p = random_polynomial(2 * k)
    integral = face.area * example.weights @ p(example.points)
    assert weights @ p(face.basis.centre + offsets) == pytest.approx(integral, rel=1e-11)


@SCHEMES
@pytest.mark.parametrize("shape", AXES)
def test_the_projections_reproduce_polynomials(scheme, shape):
    example, p = Example(scheme, AXES[shape]), random_polynomial(scheme.degree)
    dofs, basis, normal = example.dofs(p), example.basis, example.face.normal
    assert relative(basis @ (dofs @ example.face.projection), p(example.points)) < 1e-7
    assert relative(basis @ (dofs @ example.h1), p(example.points)) < 1e-7
    tangential = gradient_of(p, example.points) @ (np.eye(3) - np.outer(normal, normal))
    coefficients = np.tensordot(dofs, example.gradient, 1)
    assert relative(basis[:, : coefficients.shape[1]] @ coefficients.T, tangential) < 1e-7


@SCHEMES
def test_the_projections_of_other_functions_meet_their_definitions(scheme):
    example, k, n_moments = Example(scheme), scheme.degree, scheme.n_face_moments
    face, n_edge_nodes = example.face, k * len(OUTLINE)
    dofs = example.dofs(lambda x: np.sin(x @ [3, 4, 5]))
    l2, h1 = dofs @ face.projection, dofs @ example.h1
    assert relative(l2[:n_moments], dofs[-n_moments:]) < 1e-12

    # Π∇ has the function's mean on the edges, and a gradient that is orthogonal to the error.
    weights, at_nodes = (
        edge_rule(example.vertices, k),
        example.basis_at(edge_points(example.vertices, k)),
    )
    assert weights @ at_nodes @ h1 == pytest.approx(weights @ dofs[:n_edge_nodes], rel=1e-10)
    coefficients = np.tensordot(dofs, example.gradient, 1)
    gradient = example.basis[:, : coefficients.shape[1]] @ coefficients.T
    gradients = gradient_of(example.basis_at, example.points)
    stiffness = np.einsum("q,qaj,qbj->ab", example.weights, gradients, gradients)
    load = np.einsum("q,qaj,qj->a", example.weights, gradients, gradient)
    assert relative(stiffness @ h1, load) < 1e-10

    # The higher moments of Π⁰ are those of the fit.
    fit = h1
    if scheme.projection == "dof":
        matrix = np.r_[at_nodes, np.eye(n_moments, len(l2))]
        fit = np.linalg.lstsq(matrix, np.r_[dofs[:n_edge_nodes], dofs[-n_moments:]])[0]
        assert relative(fit, h1) > 1e-2
    assert relative(l2[n_moments:], fit[n_moments:]) < 1e-10


@SCHEMES
def test_the_projections_are_invariant_under_rigid_motions(scheme):
    shift, first = np.array([30.0, -20, 10]), Example(scheme)
    second = Example(scheme, AXES["irregular"] @ ROTATION.T, ROTATION @ ORIGIN + shift)
    before = first.dofs(lambda x: np.sin(x @ [3, 4, 5]))
    after = second.dofs(lambda x: np.sin((x - shift) @ ROTATION @ [3, 4, 5]))
    for old, new in (first.face.projection, second.face.projection), (first.h1, second.h1):
        assert relative(second.basis @ (after @ new), first.basis @ (before @ old)) < 1e-10
