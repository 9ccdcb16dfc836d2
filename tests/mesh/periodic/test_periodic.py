import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import jaxvem as vem
from jaxvem.mesh.connect import build_topology
from jaxvem.shapes import Cylinder, Sphere, Voxels


def area(mesh, name):
    return mesh.face_areas[mesh.faces_named(name)].sum()


def assert_joined(mesh, axes):
    """Assert that each cell is closed, and that each face of a side has its periodic image."""
    build_topology(mesh.points, mesh.topology.loops, mesh.topology.face_cells, mesh.n_cells)
    assert mesh.periodic_pairs == tuple((f"{axis}min", f"{axis}max") for axis in axes)
    sides = [mesh.faces_named(name) for pair in mesh.periodic_pairs for name in pair]
    assert sorted(mesh.topology.periodic_faces.ravel()) == sorted(np.concatenate(sides))
    shifts = np.diff(mesh.points[mesh.topology.periodic_points], axis=1)[:, 0]
    np.testing.assert_allclose(np.sort(shifts), np.tile([0, 0, 1], (len(shifts), 1)), atol=1e-11)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.integers(1, 60), st.integers(0, 1000), st.sampled_from(["x", "yz", "xyz"]))
def test_non_matching_sides_are_refined_until_they_match(count, seed, axes):
    mesh = vem.voronoi_mesh(count, seed=seed, periodic=axes)
    assert_joined(mesh, axes)
    assert mesh.n_cells == count and mesh.volume == approx(1)
    assert area(mesh, f"{axes[0]}max") == approx(1)


def test_a_read_mesh_with_rounded_points_is_joined_exactly(tmp_path):
    tetrahedra = vem.tetra_mesh(3, jitter=0.15)
    rounded = tetrahedra.with_points(tetrahedra.points.astype(np.float32))
    mesh = rounded.with_periodic("xmin", "xmax").with_periodic("ymin", "ymax")
    assert_joined(mesh, "xy")
    assert_joined(mesh.triangulated(), "xy")
    mesh.write(tmp_path / "mesh.vtu")
    again = vem.read_mesh(tmp_path / "mesh.vtu")
    assert_joined(again, "xy")
    assert again.boundary_types == {} and len(again.topology.periodic_faces) == len(
        mesh.topology.periodic_faces
    )


@pytest.mark.parametrize("voronoi", [False, True])
def test_cuts_keep_the_sides_joined(voronoi, caplog):
    mesh = vem.voronoi_mesh(300, 3, periodic="xyz") if voronoi else vem.cube_mesh(7, periodic="xyz")
    solid = Sphere((0, 0.5, 0.5), 0.3) | Sphere((1, 0.5, 0.5), 0.3)
    cut = mesh.cut(~(solid | Cylinder((0.5, 0.3, 0), (0, 0, 1), 0.2)), "solid")
    assert_joined(cut, "xyz")
    assert area(cut, "xmin") == approx(1 - 0.09 * np.pi, rel=0.02) and "differs" not in caplog.text
    assert (abs(cut.face_centroids[cut.faces_named("solid"), 0] - 0.5) < 0.5).all()
    with pytest.raises(vem.MeshError, match="no longer matches"):
        moved = Sphere((0, 0.5, 0.5), 0.3) | Sphere((1, 0.5, 0.5), 0.3001)
        cut.with_shapes({"solid": ~(moved | Cylinder((0.5, 0.3, 0), (0, 0, 1), 0.2))})


def test_a_non_periodic_shape_turns_the_opposite_faces_into_walls(caplog):
    mesh = vem.cube_mesh(8, periodic="x").cut(~Sphere((0, 0.5, 0.5), 0.3), "ball")
    assert_joined(mesh, "x")
    assert "differs between the joined sides 'xmin' and 'xmax'" in caplog.text
    assert area(mesh, "ball") == approx(0.27 * np.pi, rel=0.05)


def test_a_periodic_surface_along_a_joined_side_is_a_wall_without_a_warning(caplog):
    pores = np.ones((8, 8, 8), dtype=bool)
    pores[:4, 1:7, 1:7] = False
    mesh = vem.cube_mesh(8, periodic="xyz").cut(vem.shapes.Voxels(pores), "solid")
    assert_joined(mesh, "xyz")
    assert (mesh.face_centroids[mesh.faces_named("solid"), 0] > 1 - 1e-12).sum() >= 16
    assert "differs" not in caplog.text


def test_a_voxel_image_continues_across_periodic_sides(caplog):
    x, y, z = 2 * np.pi * (np.indices((24, 24, 24)) + 0.5) / 24 + 0.4
    pores = np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x) > 0
    mesh = vem.voronoi_mesh(600, 3, periodic="xyz").cut(Voxels(pores), "rock")
    assert_joined(mesh, "xyz")
    assert mesh.volume == approx(pores.mean(), rel=0.01) and "differs" not in caplog.text


def test_bad_joins_are_refused():
    cubes, joined = vem.cube_mesh(2), vem.cube_mesh(2, periodic="x")
    skewed = joined.points + 0.1 * (joined.points[:, :1] * joined.points[:, 1:2]) * [0, 1, 0]
    for call, message in [
        (lambda: cubes.with_periodic("xmin", "ymax"), "do not match by a translation"),
        (lambda: cubes.with_periodic("xmin", "xmin"), "two different boundaries"),
        (lambda: joined.with_periodic("xmax", "xmin"), "not joined yet"),
        (lambda: vem.cube_mesh(2, periodic="xw"), "as in 'xz'"),
        (lambda: joined.with_points(skewed), "no longer matches"),
        (lambda: joined.with_boundary("xmin", lambda x: x[1] == 0), "joined side"),
        (lambda: joined.merged(), "Merge first"),
        (lambda: vem.StokesComplex(joined), "no periodic form"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
