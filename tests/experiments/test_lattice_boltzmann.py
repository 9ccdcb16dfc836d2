import numpy as np
import pytest

from experiments.lattice_boltzmann import permeability


def test_the_reference_has_the_permeability_of_a_square_duct():
    assert permeability(np.ones((16, 4, 16), dtype=bool), 1) == pytest.approx(
        16**2 * 2 / 56.908, rel=0.01
    )
