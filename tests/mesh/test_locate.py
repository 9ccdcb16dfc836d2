import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from jaxvem.mesh import cube_mesh, voronoi_mesh
from jaxvem.mesh.locate import locate, locate_traced
from tests.meshes import voxel_mesh

# A U-shaped cell, whose centroid lies in its neighbour, and a void.
LABELS = np.array([[0, 0, 0], [0, 1, 0], [0, -1, 0], [2, 2, 2]])[..., None]


def test_voronoi_cells_contain_the_points_nearest_to_their_seeds():
    mesh, x = voronoi_mesh(200), np.random.default_rng(0).random((5000, 3))
    assert_array_equal(locate(mesh, x), cdist(x, mesh.seeds).argmin(axis=1))


@pytest.mark.parametrize("find", [locate, jax.jit(locate_traced)])
def test_non_convex_cells_voids_and_walls(find):
    mesh, rng = voxel_mesh(LABELS), np.random.default_rng(0)
    x = rng.uniform(-0.1, 1.1, (600, 3))
    x[:200, 2] = rng.integers(2, size=200)  # in the planes of the non-convex faces
    voxels = np.floor(x * LABELS.shape).astype(int).clip(0, np.array(LABELS.shape) - 1)
    expected = np.where(((x >= 0) & (x <= 1)).all(axis=1), LABELS[tuple(voxels.T)], -1)
    assert_array_equal(find(mesh, x), expected)
    assert (find(mesh, np.r_[mesh.points, mesh.points[mesh.topology.edges].mean(1)]) >= 0).all()
    assert (find(mesh, np.array([[np.nan, 0, 0], [0.1, 0.1, 1 + 1e-8]])) == -1).all()


def test_graded_and_stretched_cells():
    mesh, x = cube_mesh(8), np.random.default_rng(0).uniform(0.05, 1, (2000, 3))
    powers, scales = np.array([5, 1, 3]), np.array([1, 1e3, 1])
    graded = mesh.with_points(mesh.points**powers * scales)
    expected = np.floor(8 * x).astype(int) @ [64, 8, 1]
    clear = (abs(8 * x - np.rint(8 * x)) > 1e-2).all(axis=1)
    assert_array_equal(locate(graded, x**powers * scales)[clear], expected[clear])


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1, 1e3)])
def test_vertices_and_face_centroids_are_inside_in_any_units(scale, shift):
    mesh = voronoi_mesh(40, box=((shift,) * 3, (shift + scale,) * 3))
    assert (locate(mesh, mesh.points) >= 0).all()
    cells = locate(mesh, mesh.face_centroids)
    assert ((cells[:, None] == mesh.topology.face_cells).any(axis=1) & (cells >= 0)).all()
