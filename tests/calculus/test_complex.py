from functools import cache
from math import comb

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from tests.flows import PROBES, mesh_of, relative, space_of
from tests.manufactured import example_1, example_3
from tests.meshes import l_shaped_mesh, ring_mesh, voxel_mesh

SMALL_MESHES = {
    "cubes": lambda: vem.cube_mesh(2),
    "tetrahedra": lambda: vem.tetra_mesh(1, jitter=0.15),
    "cvt": lambda: vem.voronoi_mesh(4, lloyd=20),
    "random": lambda: vem.voronoi_mesh(4),
    "non-convex": l_shaped_mesh,
}


@cache
def small_mesh(name):
    return SMALL_MESHES[name]()


def rank_defects(complex_):
    """Return dim ker − dim im at each of the four spaces, for the operators from and to it."""
    ranks = []
    for operator in complex_.grad, complex_.curl, complex_.div:
        rows = operator.toarray()
        scales = abs(rows).max(axis=1, keepdims=True, initial=0)
        ranks.append(np.linalg.matrix_rank(rows / np.where(scales, scales, 1)) if rows.size else 0)
    return tuple(np.subtract(complex_.dimensions, np.add([0, *ranks], [*ranks, 0])))


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.parametrize("name", SMALL_MESHES)
def test_dimensions_and_exactness(name, k, reduced):
    mesh = small_mesh(name)
    complex_, topology = vem.StokesComplex(mesh, k, reduced), mesh.topology
    vertices, edges, faces, cells = (
        getattr(topology, f"n_{kind}") for kind in ("points", "edges", "faces", "cells")
    )
    on_face, low, pressures = comb(k, 2), comb(k + 1, 3), comb(k + 2, 3)
    eliminated = reduced * (pressures - 1) * cells
    assert complex_.dimensions == (
        vertices,
        3 * vertices
        + (3 * k - 2) * edges
        + (3 * on_face - 1) * faces
        + (3 * low - pressures + 1) * cells,
        3 * (vertices + (k - 1) * edges + on_face * faces + low * cells) - eliminated,
        pressures * cells - eliminated,
    )
    for second, first in (complex_.curl, complex_.grad), (complex_.div, complex_.curl):
        assert abs(second @ first).max() < 1e-14 * (abs(second) @ abs(first)).max()
    assert rank_defects(complex_) == (1, 0, 0, 0)
    assert rank_defects(vem.StokesComplex(mesh, k, reduced, homogeneous=True)) == (0, 0, 0, 1)


def hollow_cube():
    labels = np.repeat([0, 1, 2], 9).reshape(3, 3, 3)
    labels[1] = [[1, 1, 1], [1, -1, 3], [4, 4, 3]]
    return voxel_mesh(labels)


def test_the_rank_defects_are_the_betti_numbers():
    assert rank_defects(vem.StokesComplex(ring_mesh())) == (1, 1, 0, 0)
    assert rank_defects(vem.StokesComplex(ring_mesh(), homogeneous=True)) == (0, 0, 1, 1)
    assert rank_defects(vem.StokesComplex(hollow_cube())) == (1, 0, 1, 0)


def test_interpolation_commutes():
    spaces = vem.StokesComplex(mesh_of("non-convex"), 3, True)

    def field(x):  # not a polynomial, so it lies in none of the spaces
        return jnp.sin(0.3 * x - 0.2 * jnp.roll(x, 1)) * jnp.exp(0.4 * jnp.roll(x, 2))

    def curl(x):  # the sum of eⱼ × ∂ⱼ field
        return jnp.cross(np.eye(3), jax.jacfwd(field)(x).T).sum(axis=0)

    gradient = spaces.interpolate_potential(lambda x: jax.jacfwd(field)(x)[0])
    divergence = spaces.interpolate_pressure(lambda x: jax.jacfwd(field)(x).trace())
    for found, expected in [
        (spaces.grad @ spaces.interpolate_scalar(lambda x: field(x)[0]), gradient),
        (spaces.curl @ spaces.interpolate_potential(field), spaces.interpolate_velocity(curl)),
        (spaces.div @ spaces.interpolate_velocity(field), divergence),
    ]:
        assert relative(found, expected) < 1e-11


def test_the_velocity_dofs_match_the_solver_and_give_the_five_projections():
    (flow, velocity, _), mesh = example_3(3), mesh_of("non-convex")
    complex_ = vem.StokesComplex(mesh, 3, reduced=True)
    solution = vem.solve(flow, space_of("non-convex", 3), solver=vem.Direct())
    assert relative(complex_.interpolate_velocity(velocity), complex_.velocity_of(solution)) < 1e-11

    found, exact = complex_.projections(solution), jax.vmap(velocity)
    for piecewise in found.cell_h1, found.cell_l2:
        assert relative(piecewise(7, PROBES), exact(PROBES)) < 1e-9
    assert relative(found.cell_gradient(7, PROBES), jax.vmap(jax.jacfwd(velocity))(PROBES)) < 1e-9
    faces, corners = mesh.topology.corner_faces, mesh.points[mesh.topology.face_vertices]
    for piecewise in found.face_h1, found.face_l2:
        assert relative(piecewise(faces, corners), exact(corners)) < 1e-10

    # For a field that is not a polynomial, the H1 projection preserves the mean of the gradient,
    # and differs from the L2 projection.
    dofs = np.random.default_rng(0).normal(size=complex_.dimensions[2])
    found = complex_.projections(dofs)
    points, weights = np.polynomial.legendre.leggauss(3)
    grid = np.stack(np.meshgrid(*[points] * 3), axis=-1).reshape(-1, 3) / 8
    weights = np.einsum("i,j,k->ijk", *[weights / 2] * 3).ravel()
    cube = int(np.argmin(mesh.cell_volumes))
    mean = jax.jacfwd(lambda x: weights @ found.cell_h1(cube, x + grid))(mesh.cell_centroids[cube])
    assert relative(mean, found.cell_gradient.coefficients[cube, ..., 0]) < 1e-10
    assert relative(found.cell_h1.coefficients, found.cell_l2.coefficients) > 1e-3
    with pytest.raises(IndexError, match="from 0 to 31"):
        found.cell_l2(32, PROBES)


@pytest.mark.parametrize("reduced", [False, True])
def test_the_curl_of_the_potential_is_the_computed_velocity(reduced):
    solution = vem.solve(example_1().flow, space_of("voronoi"))
    complex_ = vem.StokesComplex(solution.mesh, reduced=reduced)
    velocity = complex_.velocity_of(solution)
    assert relative(complex_.curl @ complex_.potential(solution), velocity) < 1e-9
    with pytest.raises(ValueError, match="not a curl"):
        complex_.potential(velocity + np.sin(np.arange(len(velocity))))
    with pytest.raises(ValueError, match="not zero on the boundary"):
        vem.StokesComplex(solution.mesh, homogeneous=True).potential(solution)
    with pytest.raises(ValueError, match="needs the mesh and the degree"):
        vem.StokesComplex(solution.mesh, 3).potential(solution)


def test_an_enclosed_flow_has_a_potential_that_vanishes_on_the_boundary():
    flow = vem.Stokes(1.0, {"*": vem.NoSlip()}, lambda x: jnp.array([x[2], 0, 0]))
    solution = vem.solve(flow, space_of("voronoi"))
    complex_ = vem.StokesComplex(solution.mesh, homogeneous=True)
    potential = complex_.potential(solution)
    assert relative(complex_.curl @ potential, complex_.velocity_of(solution)) < 1e-9
