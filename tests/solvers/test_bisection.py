import numpy as np
import pytest
from scipy.sparse import block_diag, csr_array, diags_array, kronsum

from jaxvem.solvers.bisection import partition_graph


def grid(*lengths, strengths=(1, 1, 1)):
    """Return the graph of a box of cells, with a weight for the edges along each axis."""
    graph = csr_array((1, 1))
    for n, strength in zip(lengths, strengths, strict=False):
        graph = kronsum(graph, diags_array([np.full(n - 1, float(strength))] * 2, offsets=[-1, 1]))
    return csr_array(graph)


def cut(graph, labels):
    edges = graph.tocoo()
    return edges.data[labels[edges.row] != labels[edges.col]].sum() / 2


def test_the_leading_bit_of_a_label_cuts_a_long_box_across():
    graph = grid(24, 6, 6)
    labels = partition_graph(graph, np.ones(864, int), 8)
    assert cut(graph, labels // 4) == 36 and cut(graph, labels // 2) <= 1.1 * 3 * 36
    assert np.array_equal(labels, partition_graph(graph, np.ones(864, int), 8))


def test_cuts_avoid_heavy_edges():
    graph = grid(30, 4, strengths=(1000, 1))
    assert cut(graph, partition_graph(graph, np.ones(120, int), 2)) == 30


@pytest.mark.parametrize("count", [1, 2, 3, 7, 16])
def test_parts_have_nearly_equal_weights(count):
    weights = np.random.default_rng(0).integers(1, 9, 1000)
    totals = np.bincount(partition_graph(grid(10, 10, 10), weights, count), weights)
    assert totals == pytest.approx(np.full(count, weights.sum() / count), rel=0.05)


def test_connected_components_of_equal_weight_are_not_cut():
    graph = block_diag([grid(5, 5, 2)] * 4, "csr")
    assert cut(graph, partition_graph(graph, np.ones(200, int), 4)) == 0


@pytest.mark.parametrize(("n", "count"), [(1, 4), (3, 8), (8, 8), (100, 4)])
def test_graphs_without_edges_or_with_few_vertices(n, count):
    labels = partition_graph(csr_array((n, n)), np.ones(n, int), count)
    assert labels.max() < count and np.bincount(labels).max() == -(-n // count)
