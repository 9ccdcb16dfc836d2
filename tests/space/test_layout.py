import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvem as vem
from jaxvem.arrays.indexing import NOWHERE
from jaxvem.element.scheme import Scheme
from jaxvem.space.numbering import build_numbering
from jaxvem.space.packing import tile_starts
from jaxvem.space.partitions import Partitions


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 30)), min_size=1, max_size=60))
def test_tiles_hold_every_cell_once_and_have_no_room_for_the_next(cells):
    sizes, capacity = np.array(cells).T, (20, 50)
    starts = tile_starts(sizes, capacity)
    assert starts[0] == 0 and starts[-1] == len(cells) and (np.diff(starts) > 0).all()
    totals = np.add.reduceat(sizes, starts[:-1], axis=1).T
    assert (totals <= capacity).all()
    assert (totals[:-1] + sizes.T[starts[1:-1]] > capacity).any(axis=1).all()


def test_padding_wastes_under_a_fifth_on_random_voronoi_cells():
    topology = vem.voronoi_mesh(2000).topology
    *_, layout = build_numbering(topology, Scheme(), Partitions(), [np.arange(2000)])
    used = (layout.slot_node_ids != NOWHERE).reshape(layout.size_class.tiles, -1)
    assert used[used.any(axis=1)].mean() > 0.8
