import numpy as np
import pytest

import jaxvem as vem
from tests.fluent_files import fluent_2d, lattice
from tests.mesh_files import save
from tests.meshes import named_areas

GRID = lattice(np.arange(5), np.arange(4))


def read(folder, data):
    return vem.read_mesh(save(folder, {"a.msh": data}), thickness=1)


@pytest.mark.parametrize("before", [b"", b"\n"])
@pytest.mark.parametrize("after", [b"", b"\n", b"\r\n"])
def test_line_ends_around_binary_numbers(tmp_path, before, after):
    """The plate's first number is 10, whose first byte is also a line feed."""

    def zone_of(x, y, cells):
        return ("wall", "plate") if (x, y) == (2, 1.5) else None

    mesh = read(tmp_path, data := fluent_2d([GRID], zone_of, line_ends=(before, after)))
    assert b"\n(" + before + b"\n\0\0\0" in data
    assert named_areas(mesh) == {"back": 12, "front": 12, "walls": 14, "plate": 2}


@pytest.mark.parametrize("seed", range(5))
def test_walls_inside_a_2d_mesh_stay_walls(tmp_path, seed):
    random, chosen = np.random.default_rng(seed), []

    def zone_of(x, y, cells):
        if len(cells) == 2 and random.random() < 0.4:
            chosen.append((x, y))
            return "wall", "plates"

    points, cells = GRID
    turned = np.array([np.roll(c[:: random.choice([1, -1])], random.integers(4)) for c in cells])
    mesh = read(tmp_path, fluent_2d([(points, random.permutation(turned))], zone_of))
    centres = mesh.face_centroids[mesh.faces_named("plates"), :2]
    assert sorted(map(tuple, centres.round(9))) == sorted(2 * chosen)


def test_fans_stay_open_and_a_named_type_overrides_the_code(tmp_path, caplog):
    zones = {0: ("symmetry", "left"), 2: ("fan", "blower"), 4: ("symmetry", "right")}
    data = fluent_2d([GRID], lambda x, y, cells: zones.get(x))
    mesh = read(tmp_path, data.replace(b"symmetry right", b"wall right"))
    assert not mesh.topology.cell_components.any() and "('blower')" in caplog.text
    assert mesh.boundary_types == {"back": "empty", "front": "empty", "left": "symmetry"}


@pytest.mark.parametrize("faces", [b"3ea 2)(1 2 1 2 2 3 2 0))", b"3 0)(0 1 0 0 2 0))"])
def test_intersections_and_faces_without_nodes_add_nothing(tmp_path, faces):
    data = fluent_2d([GRID], lambda x, y, cells: None) + b"(13 (63 20 21 " + faces
    assert named_areas(read(tmp_path, data)) == {"back": 12, "front": 12, "walls": 14}


def test_binary_sections_that_hold_no_mesh_are_skipped(tmp_path):
    start = b"(0 grid written by a mesher\n nodes: (10 (id start end type) (x y z ...))\n)\n"
    start += b"(4 (60 0 0 1 2 4 4 4 8 4 8 4))(2120 (((\1\0)\nEnd of Binary Section 2120)\n"
    data = fluent_2d([GRID], lambda x, y, cells: None, line_ends=(b"", b"\n"))
    for cells in b"(2012 (2 1 c 1 3))", b"(2012 (2 1 c 1 3)\nEnd of Binary Section 2012)":
        assert read(tmp_path, start + cells + data.replace(b"(12 (2 1 c 1 3))", b"")).n_cells == 12
