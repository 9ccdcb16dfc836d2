import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem


@pytest.mark.parametrize("lloyd", [0, 8])
def test_cell_widths_follow_the_size_function(lloyd):
    ball = vem.shapes.Sphere((1, 0.5, 0.5), 0.2)
    box = (0, 0, 0), (3, 1, 1)
    mesh = vem.voronoi_mesh(1000, lloyd, box=box, size=lambda x: 0.15 + abs(ball(x)))
    sizes, widths = 0.15 + abs(ball(mesh.cell_centroids)), np.cbrt(mesh.cell_volumes)
    assert np.polyfit(np.log(sizes), np.log(widths), 1)[0] == pytest.approx(1, abs=0.12)
    assert mesh.n_cells == 1000 and mesh.volume == pytest.approx(3)


def test_a_size_must_be_positive():
    with pytest.raises(vem.MeshError, match=r"positive and finite .* at \(0\.\d+, "):
        vem.voronoi_mesh(50, size=lambda x: jnp.maximum(x[0] - 0.5, 0))
