import csv
import gzip
import re
import sys

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import netcdf_file

from jaxvem.errors import MeshError
from jaxvem.mesh import read_mesh
from tests import mesh_files as sample
from tests.mesh_files import ENCODINGS, TEXT_FORMATS, save
from tests.meshes import named_areas

# These override the manifest where it lists groups without a boundary face, or gives numbers.
NAMES = {
    "abaqus/abaqus_tet.inp": {"NS1"},
    "exodus/blockcylinder-50.exo": {f"{s}Boundary" for s in ("Outer", "Inner", "Top", "Bottom")},
    "exodus/polyhedra_nfaced.exo": set(),
    "gmsh/cuubat.msh": set(),
}


def assert_is_sample(mesh, inlet):
    assert_allclose(mesh.cell_volumes, sample.VOLUMES)
    assert_allclose(mesh.cell_centroids[1], [5 / 3, 1 / 3, 1 / 2])
    assert named_areas(mesh) == ({inlet: 1, "boundary": 9} if inlet else {"boundary": 10})
    if inlet:
        assert_allclose(mesh.face_centroids[mesh.faces_named(inlet)], [[0, 0.5, 0.5]])


def test_every_mesh_in_the_manifest(shared, tmp_path):
    with open(shared / "meshes" / "MANIFEST.tsv") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert rows
    for row in rows:
        mesh = read_mesh(shared / "meshes" / row["path"])
        tolerance = 1e-2 if "warped_faces" in row["notes"] else 1e-6
        assert mesh.n_cells == int(row["cells"]), row["path"]
        assert mesh.volume == pytest.approx(float(row["total_volume"]), rel=tolerance), row["path"]
        listed = {re.sub(r"\(.*", "", name) for name in row["boundary_names"].split(",")}
        expected = NAMES.get(row["path"], listed - {"-", "boundary", "axis"})  # axis has no faces
        assert set(mesh.boundary_names) - {"boundary"} == expected, row["path"]
        if mesh.n_cells < 5000:
            mesh.write(tmp_path / "copy.vtu")
            copy = read_mesh(tmp_path / "copy.vtu")
            assert named_areas(copy) == pytest.approx(named_areas(mesh)), row["path"]
            assert copy.topology.n_faces == mesh.topology.n_faces, row["path"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("kind", TEXT_FORMATS)
def test_text_formats_in_any_encoding(tmp_path, caplog, kind, encoding):
    files, inlet = TEXT_FORMATS[kind]
    rename = {"crlf": str.upper, "gzip": "{}.gz".format}.get(encoding, str)
    path = save(tmp_path / "mes données", files, ENCODINGS[encoding], rename)
    assert_is_sample(read_mesh(path), inlet)
    assert [record for record in caplog.records if "with the regions" not in record.message] == []


@pytest.mark.parametrize("order", "<>")
def test_binary_gmsh(tmp_path, order):
    assert_is_sample(read_mesh(save(tmp_path, {"a.msh": sample.gmsh_4(order)})), sample.NAME)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {"compression": None}),
        ("a.vtu", {"compression": "lzma"}),
        ("a.vtk", {"file_format": "vtk42"}),
        ("a.vtk", {"binary": False}),
        ("a.msh", {"file_format": "gmsh22"}),
        ("a.meshb", {}),
        ("a.inp", {}),
    ],
)
def test_files_that_meshio_writes(tmp_path, name, options):
    cells = [("hexahedron", [sample.HEXAHEDRON]), ("wedge", sample.WEDGES)]
    meshio.write(tmp_path / name, meshio.Mesh(sample.POINTS, cells), **options)
    assert_is_sample(read_mesh(tmp_path / name), None)


def write_exodus(file):
    def put(name, values, kind="i"):
        values = np.asarray(values)
        dimensions = [f"{name}_{axis}" for axis in range(values.ndim)]
        for dimension, size in zip(dimensions, values.shape, strict=True):
            file.createDimension(dimension, size)
        variable = file.createVariable(name, kind, dimensions)
        variable[:] = values
        return variable

    with file:
        put("coord", sample.POINTS.T, "d")
        put("eb_prop1", [1, 2])
        put("connect1", np.add([sample.HEXAHEDRON], 1)).elem_type = "HEX8"
        put("connect2", np.add(sample.WEDGES, 1)).elem_type = "wedge"
        put("ss_prop1", [7])
        put("elem_ss1", [1])
        put("side_ss1", [4])


def test_exodus(tmp_path):
    write_exodus(netcdf_file(tmp_path / "a.exo", "w"))
    assert_is_sample(read_mesh(tmp_path / "a.exo"), "#7")
    data = (tmp_path / "a.exo").read_bytes()
    for size in range(1, len(data), 23):
        with pytest.raises(MeshError, match=r"truncated|not an Exodus"):
            read_mesh(save(tmp_path, {"b.exo": data[:size]}))


def test_exodus_in_netcdf4(tmp_path):
    write_exodus(pytest.importorskip("netCDF4").Dataset(tmp_path / "a.exo", "w"))
    assert_is_sample(read_mesh(tmp_path / "a.exo"), "#7")


def test_a_missing_library_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(MeshError, match=r"jaxvem.formats.*pip install netCDF4"):
        read_mesh(save(tmp_path, {"a.exo": b"\x89HDF\r\n\x1a\n"}))


def test_tetgen_with_face_markers(tmp_path):
    files = {
        "a.1.ele": "1 4 1\n1 1 2 3 4 -5.5\n",
        "a.1.node": "4 3 0 1\n1 0 0 0 1\n2 2 0 0 1\n3 0 3 0 1\n4 0 0 1 1 # apex\n",
        "a.1.face": "2 1\n1 1 2 3 4\n2 1 2 4 0\n",
    }
    mesh = read_mesh(save(tmp_path, files))
    assert mesh.volume == pytest.approx(1) and named_areas(mesh)["#4"] == pytest.approx(3)


@pytest.mark.parametrize("rename", [str.lower, str.upper, str.title])
def test_gzipped_tetgen_files_in_any_letter_case(tmp_path, rename):
    files = {
        "a.ele.gz": "1 4 0\n1 1 2 3 4\n",
        "a.node.gz": "4 3 0 0\n1 0 0 0\n2 2 0 0\n3 0 3 0\n4 0 0 1\n",
    }
    path = save(tmp_path, files, lambda text: gzip.compress(text.encode()), rename)
    assert read_mesh(path).volume == pytest.approx(1)


@pytest.mark.parametrize(
    "cards",
    [
        "*NSET, NSET=in\n1, 4,\n5, 8\n",
        "*ELEMENT, type=CPS4, ELSET=Surface1\n9, 1, 4, 8, 5\n*ELSET, ELSET=in\n9,\n",
    ],
)
def test_abaqus_boundaries_from_sets(tmp_path, cards):
    text = sample.ABAQUS.partition("*Surface")[0] + cards
    assert_is_sample(read_mesh(save(tmp_path, {"a.inp": text})), "in")


def test_openfoam_case_folder_and_baffle(tmp_path, caplog):
    (tmp_path / "constant").mkdir()
    faces = [*sample.FACES[1:], sample.FACES[0], (sample.FACES[0][0][::-1], 2)]
    save(tmp_path / "constant" / "polyMesh", sample.openfoam(faces, [2]))
    mesh = read_mesh(tmp_path)
    assert "2 boundary faces, one at (1, 0.5, 0.5), touch another cell" in caplog.text
    mesh.write(tmp_path / "a.vtu")
    for copy in (mesh, read_mesh(tmp_path / "a.vtu")):
        assert copy.topology.cell_components.tolist() == [0, 1, 1]
        assert named_areas(copy) == {"entrée": 1, "boundary": 11}
