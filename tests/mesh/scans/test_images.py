"""These tests compare the meshes of images with the connections of their voxels."""

import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

import jaxvem as vem
from jaxvem.mesh.locate import locate
from jaxvem.mesh.scans.seepage import Seepage
from jaxvem.shapes import Cylinder, Transformed, Voxels

N = 48
BOX = (0, 0, 0), (N, N, N)
X, Y, Z = np.indices((N, N, N)) + 0.5
MESHERS = {
    "cubes": lambda shape: vem.cube_mesh(7, BOX).cut(shape, "wall"),
    "voronoi": lambda shape: vem.voronoi_mesh(300, lloyd=3, box=BOX).cut(shape, "wall"),
    "mesh_shape": lambda shape: vem.mesh_shape(shape, 600, box=BOX),
}
each_mesher = pytest.mark.parametrize("mesher", MESHERS.values(), ids=MESHERS)


def ball(x, y, z, radius):
    return (X - x) ** 2 + (Y - y) ** 2 + (Z - z) ** 2 < radius**2


def components(mesh, *points):
    cells = locate(mesh, points)
    assert (cells >= 0).all()
    return mesh.topology.cell_components[cells]


def sandstone(seed, porosity=0.25):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(N, N, N)), 2.5)
    return field < np.quantile(field, porosity)


@each_mesher
def test_a_crooked_throat_of_single_voxels_keeps_two_pores_connected(mesher):
    pores = ball(11, 20, 24, 9) | ball(37, 26, 24, 9)
    pores[18:24, 20, 24] = pores[23, 20:26, 24] = pores[23:30, 25, 24] = True
    assert ndimage.label(pores)[1] == 1
    assert np.ptp(components(mesher(Voxels(pores, BOX)), (11, 20, 24), (37, 26, 24))) == 0


@each_mesher
def test_a_thin_branch_reaches_its_side(mesher):
    pores = ball(20, 24, 24, 15)
    pores[30:, 22:24, 25:27] = True
    mesh = mesher(Voxels(pores, BOX))
    outlet = mesh.topology.face_cells[mesh.faces_named("xmax"), 0]
    assert components(mesh, (20, 24, 24))[0] in mesh.topology.cell_components[outlet]


@each_mesher
@pytest.mark.parametrize("is_bypassed", [False, True])
def test_a_thin_wall_between_two_channels_stays_closed(mesher, is_bypassed):
    wall = abs(Y - 0.2 * X - 18) < 1
    pores = (abs(Y - 24) < 16) & (abs(Z - 24) < 8) & ~(wall & ((36 if is_bypassed else N) > X))
    mesh = mesher(Voxels(pores, BOX))
    pairs = mesh.cell_centroids[mesh.topology.link_cells]
    crosses = np.prod(pairs[..., 1] - 0.2 * pairs[..., 0] - 18, axis=1) < 0
    assert crosses.any() == is_bypassed and (pairs[crosses, :, 0].max(axis=1) > 26).all()


@each_mesher
@pytest.mark.parametrize("is_solid", [False, True])
def test_a_small_body_is_kept(mesher, is_solid):
    large, small = ball(14, 14, 14, 12), ball(37.3, 31.1, 38.2, 2.2)
    image = Voxels(large | small, BOX)
    mesh = mesher(~image if is_solid else image)
    faces = mesh.faces_named("wall")
    faces = faces[mesh.face_centroids[faces].min(axis=1) > 27]
    moments = mesh.face_areas[faces] * mesh.face_centroids[faces, 0] * mesh.face_normals[faces, 0]
    assert abs(moments.sum()) == approx(small.sum(), rel=0.3)


@pytest.mark.parametrize(("seed", "cells"), [(0, 2500), (1, 4000)])
def test_a_rock_gets_its_count_and_keeps_its_volume_and_large_pores(seed, cells):
    pores = sandstone(seed)
    mesh = vem.mesh_shape(Voxels(pores, BOX), cells)
    assert mesh.n_cells == approx(cells, rel=0.25) and mesh.volume == approx(pores.sum(), rel=0.07)
    largest = np.bincount(mesh.topology.cell_components, mesh.cell_volumes).max()
    assert largest == approx(np.bincount(ndimage.label(pores)[0][pores]).max(), rel=0.07)


def test_an_image_that_another_shape_hides_needs_no_cells():
    core = np.hypot(Y - 24, Z - 24) < 22
    noise = np.random.default_rng(0).random((N, N, N)) < 0.5
    shape = Voxels(core | noise, BOX) & Cylinder((0, 24, 24), (1, 0, 0), 12)
    for mesh in vem.cube_mesh(9, BOX).cut(shape, "wall"), vem.mesh_shape(shape, 300):
        assert mesh.n_cells < 400 and mesh.volume == approx(np.pi * 12**2 * N, rel=0.01)


@each_mesher
def test_an_image_that_is_far_too_fine_is_refused(mesher):
    noise = np.random.default_rng(0).random((N, N, N)) < 0.5
    with pytest.raises(vem.MeshError, match=r"too coarse .* at \(.* Use finer cells"):
        mesher(Voxels(noise, BOX))


def test_the_cells_gather_in_the_throat_that_controls_the_flow():
    radii = np.where(abs(X - 24) < 5, 4, 12)
    mesh = vem.mesh_shape(Voxels(np.hypot(Y - 24, Z - 24) < radii, BOX), 1000)
    in_throat = abs(mesh.cell_centroids[:, 0] - 24) < 5
    assert mesh.cell_volumes[in_throat].mean() < mesh.cell_volumes[~in_throat].mean() / 5


def test_lubrication_theory_gives_the_permeability_of_a_slit_of_oblong_voxels():
    pores = np.zeros((6, 14, 3), dtype=bool)
    pores[:, 1:-1] = True
    seepage = Seepage.of(pores, np.array([2.0, 1.0, 3.0]))
    assert seepage.mobility.mean() == approx(12**2 / 12, rel=0.05)
    # The unit drop in pressure is over 12 units of length. The ends' half voxels are not counted.
    assert seepage.dissipation(0).mean() == approx(
        seepage.mobility.mean() / 12**2 * 5 / 6, rel=0.01
    )
    assert not seepage.dissipation(1).any()


def test_only_sides_that_do_not_match_are_reported(caplog):
    half = sandstone(0, 0.6)[:24, :24, :24]
    vem.cube_mesh(8, periodic="xy").cut(Voxels(np.r_[half, half[::-1]]), "wall")
    assert "not periodic along y" in caplog.text and "along x" not in caplog.text
    jogged = np.hypot(Y - np.where(X < 24, 20, 28), Z - 24) < 12
    vem.mesh_shape(Voxels(jogged), 200, periodic="x")
    vem.cube_mesh(5, periodic="x").cut(Transformed(Voxels(jogged, BOX), 1 / N), "wall")
    assert caplog.text.count("not periodic along x: 42 %") == 2


def test_berea_sandstone_gets_its_count(shared):
    pores = np.load(shared / "samples" / "berea_200.npz")["im"][:96, :96, :96]
    mesh = vem.mesh_shape(Voxels(pores))
    assert mesh.n_cells == approx(5000, rel=0.25) and mesh.volume == approx(pores.mean(), rel=0.07)
