import jax
import numpy as np
import pytest
from pytest import approx

import jaxvem as vem
from jaxvem.shapes import Box, HalfSpace, Sphere
from tests.meshes import named_areas

MESHES = {
    "cubes": lambda: vem.cube_mesh(8),
    "tetrahedra": lambda: vem.tetra_mesh(8, jitter=0.1),
    "periodic Voronoi": lambda: vem.voronoi_mesh(300, lloyd=3, periodic="xy"),
}


def volume(mesh, region):
    return mesh.cell_volumes[mesh.cells_named(region)].sum()


@pytest.mark.parametrize("kind", MESHES)
def test_a_split_keeps_the_domain_and_gives_each_region_its_volume(kind, caplog):
    old = MESHES[kind]()
    mesh = old.split(Sphere((0.5, 0.48, 0.55), 0.35), "ball")
    mesh = mesh.split(HalfSpace((0, 0, 0.55), (0, 0, 1)), "lower")
    assert mesh.volume == approx(1, rel=1e-12) and named_areas(mesh) == approx(named_areas(old))
    assert volume(mesh, "ball") == approx(4 / 3 * np.pi * 0.35**3, rel=5e-3)
    assert volume(mesh, "lower") == approx(0.55, rel=1e-6)
    assert mesh.periodic_pairs == old.periodic_pairs and not caplog.text


@pytest.mark.parametrize("height", [0.43, 0.5])  # through cells, and along faces
def test_an_interface_follows_its_shape(height):
    def block(top):
        return Box((-1, -1, -1), (2, 2, top))

    mesh = vem.cube_mesh(4).split(block(height), "solid")

    def solid(top):
        return volume(mesh.with_shapes({"solid": block(top)}), "solid")

    assert solid(height + 0.005) == approx(height + 0.005) and jax.grad(solid)(height) == approx(1)


def test_a_second_split_joins_the_region_and_a_sliver_leaves_no_hole(caplog):
    mesh = vem.cube_mesh(4).split(HalfSpace((0.3, 0, 0), (1, 0, 0)), "solid")
    mesh = mesh.split(HalfSpace((0.9, 0, 0), (-1, 0, 0)), "solid")
    assert volume(mesh, "solid") == approx(0.4)
    film = vem.cube_mesh(4).split(HalfSpace((1 - 1e-5, 0, 0), (1, 0, 0)), "most")
    assert film.volume == approx(1, rel=1e-12) and "gives the other side" in caplog.text
    with pytest.raises(ValueError, match="region's name"):
        mesh.split(Sphere((0, 0, 0), 1), "")
