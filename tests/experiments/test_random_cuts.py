import pytest

from experiments import cuts
from experiments.warping import LIMIT, patch_test


@pytest.mark.parametrize("seed", range(30))  # each kind of shape on each background
def test_random_cuts_pass_the_mesh_checks(seed):
    _, mesh, shape = cuts.random_cut(seed)
    assert cuts.faults(mesh, shape) == []


def test_a_random_cut_passes_the_patch_test():
    assert patch_test(cuts.random_cut(3)[1]) < LIMIT
