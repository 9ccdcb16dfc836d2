"""A loop over tiles gives what the same kernel gives on whole arrays, under any transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.compilation.tiles import (
    BLOCKS,
    SUM,
    Broadcast,
    Gather,
    Scatter,
    Tiles,
    over_tiles,
    take_rows,
)
from tests.lowering import compilations

RANDOM = np.random.default_rng(0)
USED, INDEX = 8, RANDOM.integers(5, size=(12, 2)).astype(np.int32)
INDEX[3, 1] = NOWHERE
ARGUMENTS = RANDOM.normal(size=5), RANDOM.normal(size=12), np.array(0.7)


def kernel(gathered, own, shared):
    values = jnp.sin(gathered * shared) * own[:, None] ** 2
    return values, values.sum(axis=1), (values**2).sum()


def tiled(nodes, by_item, shared):
    inputs = Gather(nodes, INDEX), by_item, Broadcast(shared)
    tiles = Tiles(total=3, size=4, count=np.int32(USED))
    return over_tiles(kernel, tiles, *inputs, into=(Scatter(5, INDEX), BLOCKS, SUM))


def whole(nodes, by_item, shared):
    gathered = jnp.asarray(nodes).at[INDEX[:USED]].get(mode="fill", fill_value=0)
    values, by_row, total = kernel(gathered, by_item[:USED], shared)
    return jnp.zeros(5).at[INDEX[:USED]].add(values), jnp.pad(by_row, (0, 12 - USED)), total


TRANSFORMATIONS = {
    "value": lambda f: f,
    "forward": lambda f: jax.jacfwd(f, (0, 1, 2)),
    "reverse": lambda f: jax.jacrev(f, (0, 1, 2)),
    "second": lambda f: jax.hessian(f, 2),
    "batch": lambda f: lambda a, b, c: jax.vmap(f, (1, None, 0))(jnp.c_[a, a**2], b, jnp.r_[c, 2]),
}


@pytest.mark.parametrize("outer", [jax.jit, lambda f: f], ids=["traced", "on the host"])
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_tiles_agree_with_whole_arrays(name, outer):
    found = outer(TRANSFORMATIONS[name](tiled))(*ARGUMENTS)
    expected = jax.jit(TRANSFORMATIONS[name](whole))(*ARGUMENTS)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-13), found, expected)


def test_rows_and_their_derivative_compile_nothing_for_a_new_length():
    def pulled_back(count):
        index = np.r_[np.arange(count)[::-1], 0, NOWHERE]
        values, pull_back = jax.vjp(lambda x: take_rows(x, index), np.arange(count, dtype=float))
        assert_allclose(values, np.r_[np.arange(count)[::-1], 0, 0])
        assert_allclose(pull_back(np.ones(count + 2))[0], np.r_[2, np.ones(count - 1)])

    pulled_back(7)
    with compilations() as names:
        pulled_back(20_000)
    assert names == []
