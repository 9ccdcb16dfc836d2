"""Check that the Stokes complex is exact, and that interpolation commutes with its operators.

python -m experiments.complex
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

import jaxvem as vem
from experiments.examples import FAMILIES, family_mesh


def _rank(matrix: csr_array) -> int:
    """Return the rank. Rows that share no column with another are counted without an SVD."""
    pattern = abs(matrix)
    _, labels = connected_components(pattern @ pattern.T)
    sizes = np.bincount(labels)[labels]
    coupled = matrix[sizes > 1]
    coupled = coupled[:, abs(coupled).sum(axis=0) > 0].toarray()
    alone = int((pattern[sizes == 1].sum(axis=1) > 0).sum())
    if not coupled.size:
        return alone
    return alone + int(np.linalg.matrix_rank(coupled / abs(coupled).max(axis=1, keepdims=True)))


def rank_defects(complex_: vem.StokesComplex) -> tuple[int, ...]:
    """Return dim ker − dim im at each of the four spaces, for the operators from and to it."""
    ranks = [0, *map(_rank, (complex_.grad, complex_.curl, complex_.div)), 0]
    return tuple(n - ranks[i] - ranks[i + 1] for i, n in enumerate(complex_.dimensions))


def commutation_errors(complex_: vem.StokesComplex) -> list[float]:
    """Return the relative errors of grad, curl and div of interpolated non-polynomial fields."""

    def scalar(x: jax.Array) -> jax.Array:
        return jnp.sin(0.3 * x[0] - 0.2 * x[1]) * jnp.exp(0.4 * x[2])

    def field(x: jax.Array) -> jax.Array:
        return jnp.array([scalar(x), scalar(x[::-1]), x[0] * scalar(-x)])

    def curl(x: jax.Array) -> jax.Array:
        d = jax.jacfwd(field)(x)
        return jnp.array([d[2, 1] - d[1, 2], d[0, 2] - d[2, 0], d[1, 0] - d[0, 1]])

    c = complex_
    pairs = [
        (c.grad @ c.interpolate_scalar(scalar), c.interpolate_potential(jax.grad(scalar))),
        (c.curl @ c.interpolate_potential(field), c.interpolate_velocity(curl)),
        (
            c.div @ c.interpolate_velocity(field),
            c.interpolate_pressure(lambda x: jnp.trace(jax.jacfwd(field)(x))),
        ),
    ]
    return [abs(left - right).max() / abs(right).max() for left, right in pairs]


if __name__ == "__main__":
    vem.setup()
    meshes = {family: family_mesh(family, 48 if "tetra" in family else 27) for family in FAMILIES}
    notch = vem.shapes.Box((0.5, 0.5, -1), (2, 2, 2))  # leaves the middle cubes as L-shaped prisms
    meshes["non-convex"] = vem.cube_mesh(3).cut(~notch, "notch")
    for name, degree, reduced in itertools.product(meshes, (2, 3, 4), (False, True)):
        complex_ = vem.StokesComplex(meshes[name], degree, reduced)
        errors = ", ".join(f"{error:.0e}" for error in commutation_errors(complex_))
        scheme, defects = "reduced" if reduced else "full", rank_defects(complex_)
        print(
            f"{name}, k = {degree}, {scheme}: defects {defects}, commutes to {errors}", flush=True
        )
