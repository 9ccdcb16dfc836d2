import jax
import numpy as np
import pytest

from jaxvem.errors import MeshError
from jaxvem.mesh import Mesh, cube_mesh, tetra_mesh, voronoi_mesh
from tests.meshes import CUBE_FACES, CUBE_POINTS, cells_of


def with_entry(points, index, to):
    points = np.array(points)
    points[index] = to
    return points


SECOND_CUBE = [[vertex + 8 for vertex in face] for face in CUBE_FACES]
HINGED = [[{8: 2, 12: 6}.get(vertex, vertex) for vertex in face] for face in SECOND_CUBE]
BOW_TIE = with_entry(CUBE_POINTS, [2, 3, 6, 7], [(0, 2, 0), (3, 2, 0), (0, 2, 1), (3, 2, 1)])


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (CUBE_POINTS, [CUBE_FACES[1:]], r"Cell 0 is open: its edge from \("),
        (
            np.r_[CUBE_POINTS, np.add(CUBE_POINTS, (1, 1, 0))],
            [CUBE_FACES + HINGED],
            "4 of its faces",
        ),
        (CUBE_POINTS, [CUBE_FACES] * 3, r"non-manifold.*\[0, 1, 2\]"),
        (CUBE_POINTS, [CUBE_FACES] * 2, "inverted"),
        (np.r_[CUBE_POINTS, CUBE_POINTS + 2], [CUBE_FACES + SECOND_CUBE], "several parts"),
        (CUBE_POINTS * [1, 1, 0], [CUBE_FACES], "Cell 0 .* zero volume"),
        (BOW_TIE, [CUBE_FACES], "Cell 0 .*self-crossing"),
        (with_entry(CUBE_POINTS, 6, (1, 1, 1 + 1e-7)), [CUBE_FACES], "Face 1 of cell 0 .* warped"),
        (1e-6 * with_entry(CUBE_POINTS, 6, (1, 1, 1 + 1e-7)), [CUBE_FACES], "warped"),
        (1e3 + with_entry(CUBE_POINTS, 6, (1, 1, 1 + 1e-7)), [CUBE_FACES], "warped"),
        (with_entry(CUBE_POINTS, 5, np.nan), [CUBE_FACES], "Point 5 is .*nan"),
        (CUBE_POINTS[:7], [CUBE_FACES], "point 7, which is out of range"),
        (CUBE_POINTS[:, :2], [CUBE_FACES], r"shape \(n, 3\)"),
        (CUBE_POINTS, [[[0, 1], *CUBE_FACES]], "face with 2 vertices"),
        (CUBE_POINTS, [[[0, 1, 2, 1], *CUBE_FACES]], "visits point 1 twice"),
        (CUBE_POINTS, [[[0.5, 1, 2]]], "integers"),
        (CUBE_POINTS, CUBE_FACES, "list of faces"),
        (CUBE_POINTS, [CUBE_FACES, []], "Cell 1 .* 0 faces"),
        (CUBE_POINTS, [], "no cells"),
    ],
)
def test_from_cells_names_the_fault(points, cells, message):
    with pytest.raises(MeshError, match=message):
        Mesh.from_cells(points, cells)


def test_tangled_cells_are_refused():
    mesh = tetra_mesh(2)
    points = with_entry(mesh.points, 13, (0.95, 0.1, 0.3))
    with pytest.raises(MeshError, match=r"Cell \d+ near .* inverted"):
        Mesh.from_cells(points, cells_of(mesh))
    with pytest.raises(MeshError, match=r"Cell \d+ near .* inverted"):
        mesh.with_points(points)


def test_unused_points_are_dropped_and_components_are_labelled():
    mesh = Mesh.from_cells(
        np.r_[CUBE_POINTS, CUBE_POINTS + 2, [[9, 9, 9]]], [SECOND_CUBE, CUBE_FACES]
    )
    assert len(mesh.points) == 16 and mesh.cell_centroids[:, 0].tolist() == [2.5, 0.5]
    assert mesh.topology.cell_components.tolist() == [0, 1]


def test_traced_defects_give_the_same_messages_as_the_errors():
    mesh = cube_mesh(2)
    defects = jax.jit(lambda points: mesh.with_points(points).defects())
    assert defects(mesh.points).dtype == np.int32
    assert mesh.describe_defects(defects(2 * mesh.points)) is None
    for points, word in [
        (with_entry(mesh.points, 26, 1.1), "of cell 7 .* warped"),
        (mesh.points * [-1, 1, 1], "Cell 0 .* inverted"),
        (with_entry(mesh.points, 26, np.nan), "(?i)nan"),
    ]:
        with pytest.raises(MeshError, match=word):
            mesh.with_points(points)
        with pytest.raises(MeshError, match=word):
            raise MeshError(mesh.describe_defects(defects(points)))
    assert "callback" not in str(jax.make_jaxpr(defects)(mesh.points))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cube_mesh(0), "positive integer"),
        (lambda: cube_mesh((2, 2)), "positive integer"),
        (lambda: cube_mesh(2, box=((0, 0, 0), (1, 0, 1))), "lower < upper"),
        (lambda: tetra_mesh(4, jitter=0.49), "jitter=0.49 inverts"),
        (lambda: voronoi_mesh(0), "positive integer"),
        (lambda: voronoi_mesh(5, lloyd=-1), "lloyd"),
        (lambda: voronoi_mesh([[0.5] * 3, [0.2] * 3, [0.5] * 3]), "Seeds 0 and 2 are duplicates"),
        (lambda: voronoi_mesh([[0.5] * 3, [0.5, 0.5, 1]]), "Seed 1 .* on its wall"),
        (lambda: voronoi_mesh([[0.5, np.nan, 0.5]]), "Seed 0 is .*nan"),
        (lambda: cube_mesh(1).with_points(np.zeros((3, 3))), r"shape \(8, 3\)"),
        (lambda: cube_mesh(1).with_seeds([[0.5] * 3]), "no seeds"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(MeshError, match=message):
        call()
