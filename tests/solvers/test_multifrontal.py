import jax
import numpy as np
import pytest

from jaxvem.solvers import dissection, multifrontal


@pytest.mark.parametrize("seed", range(3))
def test_random_blocks_against_a_dense_solve(seed):
    random, n, depth, count, width = np.random.default_rng(seed), 40, 3, 30, 5
    members = (np.arange(count)[:, None] * n // count + random.permutation(width)) % n
    leaves = np.arange(count) * 2**depth // count
    values = random.normal(size=(count, width, width)) + 3 * np.eye(width)
    matrix = np.zeros((n, n))
    np.add.at(matrix, (members[:, :, None], members[:, None, :]), values)

    incidence = dissection.Incidence(leaves.repeat(width), members.ravel())
    levels = dissection.pivot_levels(incidence, n)
    tree, places = dissection.build_tree(incidence, levels, np.arange(n), 1, depth)
    tree, places = jax.tree.map(lambda a: a[0], tree), places.reshape(count, width)
    factors = jax.jit(multifrontal.factorise)(
        tree, multifrontal.Blocks(leaves, places, places), values
    )
    rhs, solve = random.normal(size=n), jax.jit(multifrontal.solve, static_argnums=3)
    assert matrix @ solve(tree, factors, rhs, False) == pytest.approx(rhs, abs=1e-10)
    assert matrix.T @ solve(tree, factors, rhs, True) == pytest.approx(rhs, abs=1e-10)


def test_one_pressure_of_each_connected_group_is_delayed():
    chain = np.array([[0, 1], [1, 2], [2, 3], [3, 4]])
    levels = dissection.pressure_levels(np.array([0, 0, 1, 2, 2]), chain, depth=2)
    assert levels.tolist() == [2, 0, 1, 2, 0]
