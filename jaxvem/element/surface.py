"""This module fits a smooth surface to points of a faceted wall, in NumPy or under a trace.

In coordinates (x, y, z) with z along the mean normal, the surface is

    z = a cubic in (x, y) + (a x + b y + c z) z.

The last three terms make every quadric exact, such as a cylinder or a sphere, however far the
points reach around it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.types import AnyArray
from jaxvem.polynomials.monomials import derivatives, exponents, graded_index
from jaxvem.tracing.tracers import namespace

# The exponents of the explicit terms, then of the implicit ones, and last of z itself.
_POWERS = np.r_[
    np.pad(exponents(3, 2), ((0, 0), (0, 1))), [[1, 0, 1], [0, 1, 1], [0, 0, 2], [0, 0, 1]]
]
_TERMS, _EXPLICIT = graded_index(_POWERS), 10
# These penalties on the explicit terms decide those that too few rows of points leave open. The
# binomial factors make them independent of the choice of x and y.
_RIDGE = np.r_[0, 1e-5, 1e-5, 1e-5 / np.array([1, 2, 1]), 1e-2 / np.array([1, 3, 3, 1])]
# The implicit terms could follow a kink or noise by a pair of planes, which has no normal where
# they cross. So they are penalised by this fraction of the explicit fit's mean square residual.
IMPLICIT_RIDGE = 0.03
# On a quadric, a² + b² + c² is below the mean of z². Those terms are halved at this multiple of it.
IMPLICIT_LIMIT = 5
COLLINEAR = 1e-12  # the least variance across a row of points, relative to that along it
ROUND_OFF = 1e-14  # a mean of z² that is as good as zero
# A fit is half trusted if its residual is this fraction of the stencil's width.
ROUGH = 0.1


class Surface(NamedTuple):
    """A surface is the zero set of a cubic in the coordinates ``axes @ (x - origin)``."""

    origin: Float[AnyArray, "*faces 3"]
    axes: Float[AnyArray, "*faces 3 3"]
    coefficients: Float[AnyArray, "*faces 20"]
    trust: Float[AnyArray, "*faces"]  # 1 for a good fit, and near 0 on a wall that is not resolved
    bending: Float[AnyArray, "*faces"]  # the points' mean of z², which is 0 on a plane

    def project(
        self, points: Float[AnyArray, "*faces n 3"], normal: Float[AnyArray, "*faces 3"]
    ) -> tuple[Float[AnyArray, "*faces n 3"], Float[AnyArray, "*faces n 3"]]:
        """Return the unit normals at some points of a face, and their offsets to the surface.

        Where the fit is not trusted, they are the face's own ``normal`` and zero.
        """
        xp, trust = namespace(points, normal, *self), self.trust[..., None, None]
        values = _monomials((points - self.origin[..., None, :]) @ self.axes.mT)
        slopes = xp.einsum("...a,jab->...bj", self.coefficients, derivatives(3)) @ self.axes
        gradients = values[..., : slopes.shape[-2]] @ slopes
        normals = gradients / (lengths := _lengths(gradients))
        offsets = -trust * (values @ self.coefficients[..., None]) / lengths * normals
        normals = trust * normals + (1 - trust) * normal[..., None, :]
        return normals / _lengths(normals), offsets


def _lengths(vectors: Float[AnyArray, "*batch 3"]) -> Float[AnyArray, "*batch 1"]:
    """Return the length of each vector, or 1 for the zeros of padding."""
    squares = (vectors**2).sum(axis=-1, keepdims=True)
    return namespace(vectors).sqrt(squares + (squares == 0))


def _monomials(x: Float[AnyArray, "*batch 3"]) -> Float[AnyArray, "*batch 20"]:
    """Evaluate the monomials up to degree 3."""
    powers = namespace(x).stack([0 * x + 1, x, x * x, x * x * x], axis=-1)
    first, second, third = (powers[..., axis, column] for axis, column in enumerate(exponents(3).T))
    return first * second * third


def fit_surface(
    points: Float[AnyArray, "faces stencil 3"],
    vectors: Float[AnyArray, "faces stencil 3"],
    both_weights: Float[AnyArray, "faces 2 stencil"],
) -> Surface:
    """Fit a surface to each row of points, by weighted least squares.

    ``vectors`` holds the outward vector area of the faces around each point. Of the two sets of
    weights, which sum to 1, the first is the fit's and the second defines its coordinates.
    """
    xp, (weights, spread) = namespace(points, vectors, both_weights), both_weights.swapaxes(0, 1)
    origin = (spread[..., None] * points).sum(axis=1)
    offsets = points - origin[:, None]
    axes = _axes(offsets, (spread[..., None] * vectors).sum(axis=1), spread)
    values = _monomials(offsets @ axes.mT)[..., _TERMS]
    gram, n = (values * weights[..., None]).mT @ values, _EXPLICIT
    # Eliminate the explicit terms. The last entry of the Schur complement is their fit's residual.
    fits = xp.linalg.solve(gram[:, :n, :n] + np.diag(_RIDGE), gram[:, :n, n:])
    schur = gram[:, n:, n:] - gram[:, n:, :n] @ fits
    ridge = (IMPLICIT_RIDGE * abs(schur[:, 3:, 3:]) + ROUND_OFF) * np.eye(3)
    implicit = xp.linalg.solve(schur[:, :3, :3] + ridge, -schur[:, :3, 3:])
    ratio = (implicit**2).sum(axis=1, keepdims=True) / (gram[:, -1:, -1:] + ROUND_OFF)
    implicit = implicit / (1 + (ratio / IMPLICIT_LIMIT) ** 4)
    implicit = xp.concatenate([implicit, 0 * implicit[:, :1] + 1], axis=1)
    terms = xp.concatenate([-fits @ implicit, implicit], axis=1)
    squares = (terms.mT @ gram @ terms)[:, 0, 0]
    coefficients = terms[..., 0] @ np.eye(len(exponents(3)))[_TERMS]
    return Surface(origin, axes, coefficients, 1 / (1 + (squares / ROUGH**2) ** 4), gram[:, -1, -1])


def _axes(
    offsets: Float[AnyArray, "faces stencil 3"],
    normal: Float[AnyArray, "faces 3"],
    weights: Float[AnyArray, "faces stencil"],
) -> Float[AnyArray, "faces 3 3"]:
    """Return the rows that give x, y and z. The points' covariance in x and y is the identity.

    The unit of z is about the points' width in their narrowest direction along the wall.
    """
    xp = namespace(offsets, normal, weights)
    covariance = (offsets * weights[..., None]).mT @ offsets
    covariance += COLLINEAR * xp.trace(covariance, axis1=1, axis2=2)[:, None, None] * np.eye(3)

    def inner(a: AnyArray, b: AnyArray) -> AnyArray:
        """Return the covariance of the coordinates along two directions."""
        return (a[:, None] @ covariance @ b[..., None])[:, 0]

    normal = normal / xp.linalg.norm(normal, axis=1, keepdims=True)
    first = xp.cross(normal, (abs(normal).argmin(axis=1)[:, None] == np.arange(3)) * 1.0)
    first = first / xp.sqrt(inner(first, first))
    second = xp.cross(normal, first)
    second = second - inner(second, first) * first
    second = second / xp.sqrt(inner(second, second))
    scale = xp.sqrt((first**2 + second**2).sum(axis=1, keepdims=True))
    return xp.stack([first, second, scale * normal], axis=1)
