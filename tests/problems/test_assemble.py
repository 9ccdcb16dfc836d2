"""These tests check the matrix and the right-hand side that ``assemble`` returns."""

import jax
import numpy as np
from scipy.sparse.linalg import spsolve

import jaxvem as vem
from tests.flows import relative, space_of
from tests.manufactured import example_1, example_2


def test_assembled_system_gives_the_stokes_solution():
    flow, space = example_1().flow, space_of("cubes")
    matrix, rhs = vem.assemble(flow, space)
    assert matrix.shape == (space.n_dofs, space.n_dofs)
    assert abs(matrix - matrix.T).max() < 1e-12 * abs(matrix).max()
    assert relative(spsolve(matrix.tocsc(), rhs), vem.solve(flow, space).dofs) < 1e-8


def test_jacobian_matches_finite_differences():
    space, slow = space_of("cubes"), example_2().flow
    flow = vem.NavierStokes(0.01, slow.boundary, slow.force)
    base = vem.solve(slow, space)
    other = vem.solve(vem.NavierStokes(0.2, slow.boundary, slow.force), space)

    def along(t):
        return jax.tree.map(lambda a, b: a + t * (b - a) if a.dtype == float else a, base, other)

    step = 1e-4
    difference = (
        vem.assemble(flow, space, along(-step))[1] - vem.assemble(flow, space, along(step))[1]
    )
    product = vem.assemble(flow, space, base)[0] @ np.asarray(other.dofs - base.dofs)
    momentum = slice(-space.mesh.n_cells)
    assert relative(difference[momentum] / (2 * step), product[momentum]) < 1e-7
