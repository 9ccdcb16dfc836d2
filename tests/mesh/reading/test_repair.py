import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxvem.arrays.ragged import Ragged
from jaxvem.mesh import cube_mesh, read_mesh, voronoi_mesh
from jaxvem.mesh.warped import split_warped_faces
from tests import mesh_files as sample
from tests.meshes import ROUNDINGS, named_areas, write_and_read


@pytest.mark.parametrize("shift", [0.25, 1e-4, np.pi * 1e-8])
def test_warps_that_rounding_does_not_explain_are_split(tmp_path, caplog, shift):
    cubes = cube_mesh(2)
    points = cubes.points.copy()
    points[13, 2] += shift
    mesh = write_and_read(tmp_path, cubes, points)
    assert [record.getMessage() for record in caplog.records] == [
        f"{tmp_path / 'a.vtu'}: split 4 warped faces of 36 into triangles."
    ]
    assert (mesh.n_cells, mesh.topology.n_faces, mesh.warp_tolerance) == (8, 40, 0)
    assert_allclose(mesh.volume, 1)
    assert named_areas(mesh) == named_areas(cubes)


def test_edges_that_rounding_collapses_are_merged(tmp_path, caplog):
    seeds = cube_mesh(3).cell_centroids + 1e-8 * np.random.default_rng(0).normal(size=(27, 3))
    exact = voronoi_mesh(seeds)
    mesh = write_and_read(tmp_path, exact, ROUNDINGS["six digits"](exact.points))
    shortest = [
        np.linalg.norm(np.diff(m.points[m.topology.edges], axis=1), axis=2).min()
        for m in (exact, mesh)
    ]
    assert shortest[0] < 1e-7 and shortest[1] > 1e-4 and "merged" in caplog.text
    assert_allclose(mesh.cell_volumes, 1 / 27, rtol=1e-5)


def test_warped_faces_that_share_two_edges_get_no_common_diagonal():
    points = np.array([(0, 0, 0), (1, 0.5, 0.5), (2, 0, 0), (1, -3, 0), (1, 0, -3)], dtype=float)
    loops = Ragged.from_table(np.array([[0, 1, 2, 3], [2, 1, 0, 4]]))
    outside = np.full((2, 2), -1)
    _, pieces, parents = split_warped_faces(points, loops, np.ones(2, dtype=bool), outside)
    triangles = pieces.values.reshape(-1, 3).tolist()
    edges = [frozenset((t[i], t[i - 1])) for t in triangles for i in range(3)]
    assert max(map(edges.count, edges)) == 2 and set(parents) == {0, 1}


def test_wedges_stored_as_hexahedra(tmp_path):
    rows = [sample.HEXAHEDRON, *(np.array(w)[[0, 1, 2, 2, 3, 4, 5, 5]] for w in sample.WEDGES)]
    text = sample.ABAQUS.partition("*Element")[0] + "*Element, type=C3D8\n"
    mesh = read_mesh(sample.save(tmp_path, {"a.inp": text + sample.numbered(rows, 1, ",")}))
    assert_allclose(mesh.cell_volumes, sample.VOLUMES)
    assert mesh.topology.n_faces == len(sample.FACES)
