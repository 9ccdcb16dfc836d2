"""These tests merge octrees, and blocks that were meshed separately, into one mesh."""

from itertools import product

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxvem as vem
from tests.meshes import CUBE_FACES, CUBE_POINTS, cells_of, l_shaped_mesh, named_areas


def side_by_side(*meshes):
    """Return one mesh with the cells of all these meshes, which share no points."""
    firsts = np.cumsum([0, *(len(mesh.points) for mesh in meshes)])
    cells = [
        [np.add(face, first) for face in cell]
        for mesh, first in zip(meshes, firsts, strict=False)
        for cell in cells_of(mesh)
    ]
    return vem.Mesh.from_cells(np.concatenate([mesh.points for mesh in meshes]), cells)


def octree(seed, splits):
    """Return a random octree, with separate points for each cube and no 2:1 balance."""
    random, cubes = np.random.default_rng(seed), [(np.zeros(3), 1.0)]
    for _ in range(splits):
        corner, size = cubes.pop(random.integers(len(cubes)))
        cubes += [(corner + np.array(at) * size / 2, size / 2) for at in product((0, 1), repeat=3)]
    points = np.concatenate([corner + size * CUBE_POINTS for corner, size in cubes])
    return vem.Mesh.from_cells(points, [np.add(CUBE_FACES, 8 * i) for i in range(len(cubes))])


def block(random, lower, upper):
    """Return a mesh of a random kind that fills this box."""
    box, seed = (lower, upper), int(random.integers(1000))
    return [
        lambda: vem.cube_mesh(tuple(random.integers(1, 4, 3)), box),
        lambda: vem.tetra_mesh(2, 0.15, seed, box),
        lambda: vem.voronoi_mesh(8, 1, seed, box),
        lambda: (m := l_shaped_mesh()).with_points(lower + m.points * np.subtract(upper, lower)),
    ][random.integers(4)]()


def assert_joined(apart, area, caplog, tolerance=1e-9):
    mesh = apart.merged()
    assert not mesh.topology.cell_components.any() and "touch" not in caplog.text
    assert mesh.cell_volumes == pytest.approx(apart.cell_volumes, rel=tolerance)
    assert sum(named_areas(mesh).values()) == pytest.approx(area, rel=tolerance)
    assert mesh.merged() is mesh
    return mesh


@pytest.mark.parametrize("seed", range(8))
def test_random_octrees(seed, caplog):
    assert_joined(octree(seed, 6), 6, caplog)


@pytest.mark.parametrize("seed", range(24))
def test_random_blocks_that_overlap_wholly_or_partly_in_any_orientation(seed, caplog):
    random = np.random.default_rng(seed)
    rectangles = [((0, 0), (1, 1)), ((0.3, 0.2), (0.6, 0.7)), ((0.45, -0.2), (1.3, 0.8))]
    lower, upper = rectangles[seed % 3]
    left = block(random, (0, 0, 0), (1, 1, 1))
    apart = side_by_side(left, block(random, (1, *lower), (2, *upper)))
    width, height = np.subtract(upper, lower)
    contact = np.prod(np.minimum(upper, 1) - np.maximum(lower, 0))
    area = 6 + 2 * (width * height + width + height - contact)
    rotation = Rotation.random(random_state=seed).as_matrix() if seed % 2 else np.eye(3)
    assert_joined(apart.with_points(apart.points @ rotation), area, caplog)


def test_rounded_coordinates_and_an_explicit_tolerance(caplog):
    thirds, sevenths = vem.cube_mesh(3), vem.cube_mesh((1, 7, 6), ((1, 0, 0), (2, 1, 1)))
    apart = side_by_side(thirds, sevenths)
    rounded = np.char.mod("%.6g", apart.points + np.pi).astype(float)
    assert_joined(apart.with_points(rounded), 10, caplog, tolerance=1e-4)
    gapped = side_by_side(thirds, sevenths.with_points(sevenths.points + np.array([1e-3, 0, 0])))
    assert gapped.merged() is gapped and not gapped.merged(2e-3).topology.cell_components.any()
    with pytest.raises(vem.MeshError, match="would collapse cells"):
        gapped.merged(0.3)


def test_a_warped_face_that_was_split_both_ways(caplog):
    points = np.r_[CUBE_POINTS, CUBE_POINTS + np.array([0, 0, 1])]
    points[[6, 10], 2] += 0.2
    below = [[4, 5, 6], [4, 6, 7], CUBE_FACES[0], *CUBE_FACES[2:]]
    above = [np.add(face, 8) for face in ([0, 1, 3], [1, 2, 3], *CUBE_FACES[1:])]
    mesh = vem.Mesh.from_cells(points, [below, above]).merged()
    assert mesh.volume == pytest.approx(2) and len(mesh.topology.boundary_faces) == 10


def test_names_and_the_patch_test():
    tree = octree(0, 2)
    apart = side_by_side(tree, vem.tetra_mesh(1, box=((1, 0.1, 0.2), (1.5, 0.8, 0.9))))
    mesh = apart.with_boundary("right", lambda x: abs(x[0] - 1) < 1e-9).merged()
    assert named_areas(mesh)["right"] == pytest.approx(1 - 0.49)

    def velocity(x):  # quadratic and divergence-free, with the Laplacian (2, 2, 2)
        return jnp.roll(x, 1) ** 2 + x * (jnp.roll(x, 1) - jnp.roll(x, 2)) + jnp.roll(x, 2)

    flow = vem.Stokes(1.0, {"*": vem.Velocity(velocity)}, force=(-1, -1, -1))  # p = x + y + z
    solution = vem.solve(flow, vem.Space(mesh), tolerance=1e-12)
    assert solution.errors(velocity, jnp.sum).velocity_h1 < 5e-10
