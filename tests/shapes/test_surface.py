import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import jaxvem as vem
from jaxvem.shapes import Box, Implicit, Surface
from tests.surfaces import ball_triangles, binary_stl, box_triangles, obj, ply, text_stl

BALL, VOLUME = ball_triangles()
BRICK = box_triangles((0.1, 0.2, 0.3), (0.9, 0.7, 0.6))
X = np.random.default_rng(0).random((400, 3))
FILES = {
    "text.stl": text_stl({"": BRICK}),
    "windows.STL": text_stl({"a": BRICK}).upper().replace(b"\n", b"\r\n").decode().encode("utf-16"),
    "binary.stl": binary_stl(BRICK),
    "repeats.stl": binary_stl(np.r_[BRICK, BRICK[:3, ::-1], BRICK[:1, [0, 0, 1]]]),
    "cracked.stl": text_stl({"": BRICK + 1e-8 * np.random.default_rng(0).random(BRICK.shape)}),
    "plain.obj": obj(BRICK),
    "windows.obj": b"\xef\xbb\xbf" + obj(BRICK).replace(b"\n", b"\r\n").replace(b" ", b"\t"),
    "text.ply": ply(BRICK, binary=False),
    "mac.ply": ply(BRICK, binary=False)
    .replace(b"1.0\n", b"1.0\ncomment \xe9\n", 1)
    .replace(b"\n", b"\r"),
    "binary.ply": ply(BRICK, binary=True),
}


def surface(folder, data, name="surface.stl"):
    (folder / name).write_bytes(data)
    return Surface(folder / name)


@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_distance(name, tmp_path):
    brick = surface(tmp_path, FILES[name], name)
    exact = Box(*brick.box)(X)
    np.testing.assert_allclose(brick.box, [[0.1, 0.2, 0.3], [0.9, 0.7, 0.6]], atol=1e-7)
    assert ((brick(X) < 0) == (exact < 0)).all()
    np.testing.assert_allclose(brick(X), exact, rtol=0.25)
    near = abs(exact) < 0.005
    assert near.any() and abs(brick(X) - exact)[near].max() < 1e-7


@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e-6, 0), (1e3, 1e6)])
def test_a_cut_by_a_surface_has_its_volume_in_any_units(scale, origin, tmp_path):
    ball = surface(tmp_path, text_stl({"ball": origin + scale * BALL}))
    mesh = vem.cube_mesh(8, origin + scale * np.array([[0, 0, 0], [1, 1, 1]])).cut(ball, "wall")
    assert mesh.volume == approx(VOLUME * scale**3, rel=2e-3, abs=0)
    assert mesh.boundary_names == ("wall",)


def test_a_surface_can_be_moved_under_differentiation(tmp_path):
    ball = surface(tmp_path, binary_stl(BALL))
    mesh = vem.cube_mesh(9).cut(ball, "wall")

    def volume(factor):
        return mesh.with_shapes({"wall": Implicit(lambda x: ball(0.5 + (x - 0.5) / factor))}).volume

    assert jax.jit(jax.grad(volume))(1.0) == approx(3 * VOLUME, rel=0.01)


def test_nested_shells_are_cavities_and_overlapping_ones_unite(tmp_path):
    shells = [ball_triangles(200, *ball)[0] for ball in [(0.5, 0.4), (0.5, 0.2), (0.85, 0.3)]]
    shape = surface(tmp_path, binary_stl(np.concatenate(shells)))
    points = np.array([0.5, 0.33, 0.7, 0.95, 0.1])[:, None] * np.ones(3)
    assert (shape(points) < 0).tolist() == [False, True, True, True, False]


def test_the_solids_of_an_stl_name_the_faces(tmp_path):
    x = BRICK[:, :, 0]
    inlet, outlet = (x == 0.1).all(axis=1), (x == 0.9).all(axis=1)
    solids = {"inlet": BRICK[inlet], "out let": BRICK[outlet], "": BRICK[~inlet & ~outlet]}
    mesh = vem.cube_mesh(15).cut(surface(tmp_path, text_stl(solids)), "wall")
    assert set(mesh.boundary_names) == {"inlet", "out let", "wall"}
    faces = mesh.faces_named("inlet")
    assert mesh.face_areas[faces] @ mesh.face_normals[faces, 0] == approx(-0.15, rel=0.15)
    assert mesh.face_centroids[faces, 0].max() < 0.15


def test_a_missing_side_is_capped_and_reported_with_its_location(tmp_path, caplog):
    brick = surface(tmp_path, text_stl({"": BRICK[~(BRICK[:, :, 0] == 0.9).all(axis=1)]}))
    assert brick.names == ("end1",) and ((brick(X) < 0) == (Box(*brick.box)(X) < 0)).all()
    assert "surface.stl: capped 1 open end: end1 of area 0.15 at (0.9, 0.45, 0.45)" in caplog.text


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.sampled_from(sorted(FILES)), st.floats(0, 1), st.integers(1, 400))
def test_a_file_with_bytes_missing_is_refused_or_still_closed(tmp_path_factory, name, at, length):
    start = int(at * len(data := FILES[name]))
    try:
        shape = surface(tmp_path_factory.mktemp("s"), data[:start] + data[start + length :], name)
    except vem.MeshError as error:
        assert name in str(error)
    else:
        assert shape((0.5, 0.45, 0.45)) < 0 < shape((0.5, 5, 0.45))


@pytest.mark.parametrize("inside", [True, False])
def test_the_flat_ends_of_a_tube_stay_sharp(inside, tmp_path, caplog):
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    frame = Rotation.from_rotvec([0.3, 0.5, 0.2])
    ring = 0.25 * np.column_stack([np.cos(angles), np.sin(angles), 1 + 0 * angles])
    hull = ConvexHull(np.r_[ring, ring * [1, 1, -1]])
    corners = (frame.apply(hull.points) + 0.5)[hull.simplices].round(5)
    ends = hull.equations[:, 2].round()
    solids = {"wall": corners[ends == 0], "inlet": corners[ends < 0], "outlet": corners[ends > 0]}
    (tmp_path / "tube.stl").write_bytes(text_stl(solids))
    tube = Surface(tmp_path / "tube.stl")
    mesh = vem.cube_mesh(8).cut(tube if inside else ~tube, "tube")
    for name in "inlet", "outlet":
        faces = mesh.faces_named(name)
        assert abs(mesh.face_normals[faces] @ frame.apply([0, 0, 1])).min() > 1 - 1e-7
        assert mesh.face_areas[faces].sum() == pytest.approx(hull.volume / 0.5, rel=5e-3)
    assert (mesh.volume if inside else 1 - mesh.volume) == pytest.approx(hull.volume, rel=5e-3)
    assert not caplog.text
