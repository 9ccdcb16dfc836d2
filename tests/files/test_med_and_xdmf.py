import shutil
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest

import jaxvem as vem
from tests.mesh_files import save
from tests.meshes import named_areas

MED = Path(__file__).parents[1] / "data" / "formats" / "mixed.med"


@contextmanager
def edited_med(folder):
    with h5py.File(shutil.copy(MED, folder / "a.med"), "r+") as file:
        mesh = file["ENS_MAA/untitled"]
        yield mesh, mesh[min(mesh)]


def unit_names(*words):
    return np.bytes_("".join(word.ljust(16) for word in words))


def test_med_units_may_differ_by_axis(tmp_path, caplog):
    with edited_med(tmp_path) as (mesh, _):
        mesh.attrs["UNI"] = unit_names("mm", "cm", "mm")
    assert vem.read_mesh(tmp_path / "a.med").points.max(axis=0) == pytest.approx([3, 10, 1])
    assert "lengths are in millimetres" in caplog.text


@pytest.mark.parametrize("angle", ["rad", "degrees"])
@pytest.mark.parametrize("system", [1, 2])
def test_med_cylindrical_and_spherical_coordinates(tmp_path, system, angle):
    with edited_med(tmp_path) as (mesh, step):
        x, y, z = points = step["NOE/COO"][()].reshape(3, -1) + 1
        radius, factor = np.hypot(x, y), 1 if angle == "rad" else 180 / np.pi
        columns, words = [radius, factor * np.arctan2(y, x), z], ("m", angle, "m")
        if system == 2:
            columns = [np.hypot(radius, z), factor * np.arctan2(radius, z), columns[1]]
            words = "m", angle, angle
        step["NOE/COO"][:] = np.ravel(columns)
        mesh.attrs["REP"], mesh.attrs["UNI"] = system, unit_names(*words)
    assert vem.read_mesh(tmp_path / "a.med").points == pytest.approx(points.T)


def test_med_faces_stored_apart_from_the_cells_keep_their_groups(tmp_path):
    with edited_med(tmp_path) as (_, step):
        step.move("MAI/QU4", "FAC/QU4")
    assert named_areas(vem.read_mesh(tmp_path / "a.med")) == named_areas(vem.read_mesh(MED))


def test_med_equivalences_are_reported_and_a_partition_is_rejected(tmp_path, caplog):
    with edited_med(tmp_path) as (mesh, _):
        mesh.file.create_group("EQS/untitled/ends")
    vem.read_mesh(tmp_path / "a.med")
    assert "ignored equivalences, so periodic sides must be joined by name ('ends')" in caplog.text
    with edited_med(tmp_path) as (mesh, _):
        mesh.file.create_group("JNT/untitled/to part 2")
    with pytest.raises(vem.MeshError, match="one part of a partitioned mesh"):
        vem.read_mesh(tmp_path / "a.med")


def read_xdmf(folder, topology, cells, geometry="", more="", grids=""):
    """Write and read a file whose points are the unit cube's corners, with z varying fastest."""
    points = " ".join(map(str, np.indices((2, 2, 2)).reshape(3, -1).T.ravel()))
    text = f"""<Xdmf><Domain><Grid Name="mesh">
        <Topology {topology} NumberOfElements="1"><DataItem>{cells}</DataItem></Topology>
        <Geometry {geometry}><DataItem>{points}</DataItem></Geometry>{more}
        </Grid>{grids}</Domain></Xdmf>"""
    return vem.read_mesh(save(folder, {"a.xdmf": text}))


@pytest.mark.parametrize(
    ("topology", "cells"),
    [
        ('Type="Mixed" BaseOffset="1"', "9 1 2 4 3 5 6 8 7"),
        ('Type="Hexahedron" BaseOffset="1" Order="0 1 3 2 4 5 7 6"', "1 2 3 4 5 6 7 8"),
    ],
)
def test_xdmf_offsets_order_origin_and_unit(tmp_path, caplog, topology, cells):
    mesh = read_xdmf(tmp_path, topology, cells, 'Units="mm" Origin="5 0 0"')
    assert (mesh.volume, mesh.topology.n_faces) == (pytest.approx(1), 6)
    assert mesh.cell_centroids[0] == pytest.approx([5.5, 0.5, 0.5]) and "millimetres" in caplog.text


def test_xdmf_sets_and_named_grids(tmp_path, caplog):
    sets = "".join(
        f'<Set Name="{name}" SetType="{kind}"><DataItem>{members}</DataItem></Set>'
        for name, kind, members in [
            ("water", "Cell", 0),
            ("in", "Node", "0 1 2 3"),
            ("f", "Face", 0),
        ]
    )
    cube = 'Type="Hexahedron"', "0 1 3 2 4 5 7 6"
    mesh = read_xdmf(tmp_path, *cube, more=sets)
    assert named_areas(mesh) == {"in": 1, "boundary": 5} and mesh.region_names == ("water",)
    assert "ignored sets of faces or edges ('f')" in caplog.text
    face = '<Topology Type="Quadrilateral"><DataItem Dimensions="1 4">4 5 7 6</DataItem></Topology>'
    mesh = read_xdmf(tmp_path, *cube, grids=f'<Grid Name="out">{face}</Grid>')
    assert named_areas(mesh) == {"out": 1, "boundary": 5}
