"""What saves memory on a large mesh, and time in the smoother, changes no product."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvem as vem
from jaxvem.space import memory
from jaxvem.space.capacities import Capacities
from jaxvem.space.node_slots import plan_node_slots, sums_at_nodes
from jaxvem.space.operator import Operator
from jaxvem.space.subset import plan_subset, subset_tables
from tests.flows import MESHES, cavity, relative, space_of


@pytest.fixture(scope="module")
def spaces():
    by_slot = space_of("voronoi")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "LARGE_TABLE", 0)
        by_face = vem.Space(MESHES["voronoi"]())
    assert by_slot.dof_map.faces is None and by_face.dof_map.faces is not None
    return by_slot, by_face


def test_tables_by_face_give_the_same_features_and_forces(spaces):
    nodes = np.random.default_rng(0).normal(size=(len(spaces[0].dof_map.nodes), 3))

    @jax.jit
    def products(space):
        operator = Operator(space.tables, space.dof_map, space.scheme, space.parts)
        slots, size = operator.gather(jnp.asarray(nodes)), space.tables.size
        features = operator.features(slots, jnp.zeros((len(size), 0)), high=True)
        return features.high, operator.scatter(operator.expand(features, size, slots))

    for expected, found in zip(*map(products, spaces), strict=True):
        assert relative(found, expected) < 1e-13


def test_a_subset_has_each_cells_own_share(spaces):
    subset = plan_subset(spaces[0].layout, np.arange(20) % 3 == 0)
    expected, found = (jax.jit(subset_tables)(s.tables, s.dof_map, subset).high for s in spaces)
    assert relative(found, expected) < 1e-13


def test_the_matrix_and_the_flow_are_the_same(spaces):
    expected, found = (vem.solve(cavity(0.05), space) for space in spaces)
    assert relative(found.dofs, expected.dofs) < 1e-9
    expected, found = (vem.assemble(cavity(1.0, vem.Stokes), space)[0] for space in spaces)
    assert abs(found - expected).max() < 1e-12 * abs(expected).max()


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 2**31), st.integers(1, 40))
def test_a_node_fetches_the_sum_of_its_slots(seed, n_nodes):
    random, rows, width = np.random.default_rng(seed), 12, 5
    slots = np.flatnonzero(random.random(rows * width) < 0.9)
    nodes = random.integers(n_nodes, size=len(slots))
    index = plan_node_slots([nodes], [slots], n_nodes, width, Capacities(10**6))
    values, expected = random.normal(size=(rows, width, 3)), np.zeros((n_nodes, 3))
    np.add.at(expected, nodes, values.reshape(-1, 3)[slots])
    np.testing.assert_allclose(jax.jit(sums_at_nodes)(values.mT, index), expected, atol=1e-13)
