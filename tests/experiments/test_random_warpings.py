import pytest

import jaxvem as vem
from experiments.warping import KINDS, warped_mesh
from tests.meshes import folds


@pytest.mark.parametrize("kind", KINDS)
def test_random_warpings_fold_no_cell_or_name_one(kind):
    valid = 0
    for seed in range(10):
        try:
            valid += folds(warped_mesh(kind, seed)) == []
        except vem.MeshError as error:
            assert "Cell " in str(error)
    assert valid >= 6
