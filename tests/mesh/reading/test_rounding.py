"""Files with rounded coordinates give planar faces, and so pass the patch test."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import jaxvem as vem
from jaxvem.mesh.locate import locate
from tests.meshes import ROUNDINGS, cells_of, write_and_read

ROTATION = Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix()
SIX_DIGITS = ROUNDINGS["six digits"]


def largest_warp(mesh):
    """Return the largest distance from a face's best-fit plane, relative to the face's size."""
    worst, round_off = 0, 1e-14 * abs(mesh.points).max()
    for _, table in mesh.topology.loops.tables():
        corners = mesh.points[table] - mesh.points[table].mean(axis=1, keepdims=True)
        extents = np.linalg.svd(corners, compute_uv=False)
        worst = max(worst, ((extents[:, 2] - round_off) / extents[:, 0]).max())
    return worst


def is_planar(mesh):
    return largest_warp(mesh) < 4e-10  # by this measure, a square that the checks allow has 3e-10


@cache
def planar_mesh(kind):
    """Return a mesh with planar faces, whose opposite sides match by translations."""
    if kind == "voronoi":
        return vem.voronoi_mesh(60)
    cubes = vem.cube_mesh(5)
    x, y, z = cubes.points.T
    x, z = (x + 0.1 * np.sin(3 * y) + 0.1 * np.cos(2 * z), z) if kind == "wavy" else (x, z**4)
    return cubes.with_points(np.column_stack([x, y, z]))


@pytest.mark.parametrize("kind", ["voronoi", "wavy", "layers"])
@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("distance", [0, 3, 200])
def test_faces_become_planar_and_points_stay_within_the_rounding(
    tmp_path, kind, rounding, distance
):
    exact = planar_mesh(kind)
    points = ROUNDINGS[rounding](exact.points @ ROTATION + distance)
    mesh = write_and_read(tmp_path, exact, points)
    assert is_planar(mesh) and mesh.n_cells == exact.n_cells
    error = abs(points - exact.points @ ROTATION - distance).max()
    gaps = abs(points[:, None] - mesh.points).max(axis=2).min(axis=1)
    assert gaps.max() < 20 * error  # the shortest edges of the Voronoi cells may be collapsed
    assert_allclose(mesh.cell_volumes, exact.cell_volumes, atol=2 * error)
    again = write_and_read(tmp_path, mesh, mesh.points)
    assert again.topology.n_faces == mesh.topology.n_faces
    assert_array_equal(again.points, mesh.points)


@pytest.mark.parametrize("make", [lambda: vem.voronoi_mesh(300), lambda: vem.cube_mesh(10)])
def test_most_faces_are_not_split(tmp_path, caplog, make):
    exact = make()
    points = SIX_DIGITS(exact.points @ ROTATION)
    mesh = write_and_read(tmp_path, exact, points)
    added = [m.topology.n_faces - exact.topology.n_faces for m in (mesh, exact.triangulated())]
    assert largest_warp(mesh) < 1e-11 and added[0] < added[1] / 3
    assert abs(mesh.points - points).max() <= 2.01e-5 and "moved points by up to" in caplog.text


def test_sides_that_are_normal_to_an_axis_keep_their_planes(tmp_path):
    exact = vem.voronoi_mesh(60, box=((1, 1, 1), (2, 2, 2)))
    mesh = write_and_read(tmp_path, exact, points := SIX_DIGITS(exact.points))
    on_walls = np.isin(points, (1, 2))
    assert_array_equal(mesh.points[on_walls], points[on_walls])
    assert (mesh.points != points).any()
    assert len(mesh.topology.boundary_faces) == len(exact.topology.boundary_faces)


def test_the_rounding_is_remembered(tmp_path):
    exact = planar_mesh("voronoi")
    mesh = write_and_read(tmp_path, exact, SIX_DIGITS(exact.points))
    assert 0 < mesh.warp_tolerance < 1e-5
    assert_allclose(mesh.with_points(1e3 * mesh.points).volume, 1e9)
    assert (locate(mesh, mesh.face_centroids) >= 0).all()
    assert write_and_read(tmp_path, mesh, np.pi * mesh.points).topology == mesh.topology
    with pytest.raises(vem.MeshError, match="warped"):
        mesh.with_points(mesh.points + 1e-3 * mesh.points**2)


def test_faces_are_planarised_despite_a_tolerance_in_the_file(tmp_path):
    exact = planar_mesh("voronoi")
    mesh = write_and_read(tmp_path, exact, SIX_DIGITS(exact.points))
    assert is_planar(write_and_read(tmp_path, mesh, np.pi * SIX_DIGITS(mesh.points)))


@pytest.mark.parametrize("kind", ["voronoi", "wavy", "layers"])
@pytest.mark.parametrize("seed", range(3))
def test_periodic_sides_can_be_joined_also_after_scaling(tmp_path, kind, seed):
    exact, rotation = planar_mesh(kind), Rotation.random(random_state=seed).as_matrix()
    mesh = write_and_read(tmp_path, exact, SIX_DIGITS(exact.points @ rotation + seed))
    pairs = [(f"{axis}min", f"{axis}max") for axis in "xy"]
    joined = mesh.with_points(np.pi * mesh.points).with_joins(pairs)
    assert is_planar(joined) and list(joined.periodic_pairs) == pairs
    assert_allclose(joined.volume, np.pi**3, rtol=1e-4)


def cell_with_curved_sides(left, right, spike=0.0):
    """Return a cell whose two curved sides have two quadrilaterals each, split as named."""
    outline = [(0.2 * (y == 1), y, z) for y in (0, 1, 2) for z in (0, 1)]
    points = np.array([*outline, (0.1, 0.5, 0.5), (0.1, 1.5, 0.5)])
    splits = {
        "whole": [[0, 2, 3, 1], [2, 4, 5, 3]],
        "rising": [[0, 2, 3], [0, 3, 1], [2, 4, 5], [2, 5, 3]],
        "falling": [[0, 2, 1], [2, 3, 1], [2, 4, 3], [4, 5, 3]],
    }
    splits["fans"] = [
        [quad[i - 1], quad[i], 6 + n] for n, quad in enumerate(splits["whole"]) for i in range(4)
    ]
    rim = [0, 2, 4, 5, 3, 1]
    walls = [[rim[i - 1], rim[i], rim[i] + 8, rim[i - 1] + 8] for i in range(6)]
    points = np.r_[points, points + np.array([1, 0, 0])]
    points[[6, 14], 0] += spike
    mesh = vem.Mesh.from_cells(points, [splits[left] + np.add(splits[right], 8).tolist() + walls])
    mesh = mesh.with_boundary("left", lambda x: x[0] < 0.3)
    return mesh.with_boundary("right", lambda x: x[0] > 0.9)


@pytest.mark.parametrize("left", ["whole", "rising", "fans"])
@pytest.mark.parametrize("right", ["whole", "falling", "fans"])
def test_curved_sides_that_were_split_differently_can_be_joined(left, right):
    mesh = cell_with_curved_sides(left, right)
    joined = mesh.with_periodic("left", "right")
    assert len(joined.topology.periodic_faces) == len(mesh.faces_named("left"))
    assert_allclose(joined.volume, 2)


@pytest.mark.parametrize("sides", [("fans", "whole"), ("rising", "fans")])
def test_a_bump_on_one_side_is_not_a_subdivision(sides):
    with pytest.raises(vem.MeshError, match="do not match"):
        cell_with_curved_sides(*sides, spike=0.05).with_periodic("left", "right")


def test_blocks_can_be_merged(tmp_path):
    left = vem.cube_mesh((2, 3, 3), ((0, 0, 0), (0.5, 1, 1)))
    right = vem.cube_mesh((3, 4, 6), ((0.5, 0, 0), (1, 1, 1)))
    shifted = [[np.add(face, len(left.points)) for face in cell] for cell in cells_of(right)]
    both = vem.Mesh.from_cells(np.r_[left.points, right.points], cells_of(left) + shifted)
    mesh = write_and_read(tmp_path, both, SIX_DIGITS(both.points @ ROTATION + 5)).merged()
    assert is_planar(mesh)
    assert_allclose(mesh.face_areas[mesh.topology.boundary_faces].sum(), 6, rtol=1e-4)


@pytest.mark.parametrize(
    "path",
    [
        "inputs/reports/openfoam/snappy_times",
        "inputs/reports/cgns/bend_adf.cgns",
        "meshes/generated/polydual_foamToVTK_old.vtu",
    ],
)
def test_the_files_of_other_programs(shared, path):
    assert is_planar(vem.read_mesh(shared / path))


def test_a_quadratic_flow_is_exact_far_from_the_origin(tmp_path):
    exact = vem.voronoi_mesh(12, lloyd=1)
    mesh = write_and_read(tmp_path, exact, SIX_DIGITS(exact.points @ ROTATION + 30))

    def velocity(point):
        x, y, z = point - 30
        return jnp.array([y * y + z, x * z, x * y])

    flow = vem.Stokes(1.0, {"*": vem.Velocity(velocity)}, force=(-1, 0, 0))
    solution = vem.solve(flow, vem.Space(mesh), solver=vem.Direct())
    errors = solution.errors(velocity, lambda x: x[0])
    assert errors.velocity_h1 < 1e-9 and errors.pressure_l2 < 1e-9
