import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvem as vem
from jaxvem.element.scheme import Scheme
from jaxvem.ragged import offsets_of, owners
from jaxvem.space.batching import bucket_widths, cut_into_rows, row_width
from jaxvem.space.numbering import build_layout


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(st.lists(st.integers(1, 200), min_size=1, max_size=60).map(np.array))
def test_rows_and_buckets_hold_every_entry_once(counts):
    offsets, width = offsets_of(counts), row_width(counts)
    row_lists, slots = cut_into_rows(offsets, width)
    assert len(set(slots)) == counts.sum() >= 0.85 * len(row_lists) * width
    np.testing.assert_array_equal(row_lists[slots // width], owners(offsets))
    widths = bucket_widths(counts, 3, 0)
    assert len(widths) <= 3 and widths[-1] == counts.max()


def test_padding_wastes_under_a_fifth_on_random_voronoi_cells():
    mesh = vem.voronoi_mesh(300)
    dof_map, setup, _ = build_layout(mesh.topology, Scheme(), [np.arange(300)])
    assert setup.node_counts.sum() > 0.8 * dof_map.slot_nodes.size
