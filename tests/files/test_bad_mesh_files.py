import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxvem.errors import MeshError
from jaxvem.mesh import read_mesh, voronoi_mesh
from tests import mesh_files as sample
from tests.mesh_files import TEXT_FORMATS, save

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)
SURFACE = sample.VTK.replace("9 12 13 13", "9 7 7 7")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.msh", " \n", "empty"),
        ("a.msh", sample.GMSH_2[:200], r"line \d+: the file is truncated"),
        ("a.msh", sample.GMSH_2.replace("2 1 0 0", "2 1,0 0 0"), "line 11: .* found '1,0'"),
        ("a.msh", sample.GMSH_2.replace("\n12\n", "\n999999999999\n"), "limit"),
        ("a.msh", sample.GMSH_2.replace("\n12\n", "\n99999999\n"), "limit|truncated"),
        ("a.msh", sample.GMSH_2.replace("12 2 1 1", "13 2 1 1"), "node 12, which is out of range"),
        ("a.msh", sample.GMSH_2.replace("2.2 0", "4 0"), "version 4 is not supported"),
        ("a.msh", sample.GMSH_2.encode("cp1252"), "Save the file as UTF-8"),
        ("a.msh", sample.GMSH_2.encode("utf-16")[:-1], "truncated or damaged: .utf-16"),
        ("a.msh.gz", b"\x1f\x8b\x08\x00", "truncated"),
        ("a.mhs", "x", "known volume mesh format"),
        ("a.vtuu", "x", r"Did you mean '\.vtu'"),
        ("a.vtk", SURFACE, "no 3D cells"),
        ("a.vtk", sample.VTK.replace("UNSTRUCTURED_GRID", "POLYDATA"), "POLYDATA"),
        ("a.vtk", sample.VTK.replace("8 0 1", "8 99 1"), "Cell 0 uses point 99"),
        ("a.vtk", sample.VTK.replace("float\n0", "float\nnan"), "Point 0 is .*nan"),
        ("a.vtu", sample.VTU[:300], r"truncated.*line \d"),
        ("a.vtu", sample.VTU.replace('Points="12"', 'Points="9999999999"'), "limit"),
        ("a.vtu", sample.VTU.replace("<VTKFile", "<!DOCTYPE a><VTKFile"), "DOCTYPE"),
        ("a.mesh", sample.MEDIT.replace("Vertices 12", "Vertices 12000000"), "truncated"),
        ("a.inp", "*Node\n1, 0, 0\n", "no 2D ones"),
        ("a.inp", sample.ABAQUS + "*Include, input=b.inp\n", r"line 26: \*INCLUDE"),
        ("a.ele", "1 4 0\n", r"a\.node must be in the same folder"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_the_message_names_the_file_and_the_fault(tmp_path, name, content, message):
    path = save(tmp_path, {name: content})
    with pytest.raises(MeshError, match=message) as caught:
        read_mesh(path)
    assert str(caught.value).startswith(f"{path}: ") and "\n" not in str(caught.value)


def test_missing_files(tmp_path):
    save(tmp_path, {"pipe.msh": sample.GMSH_2})
    with pytest.raises(MeshError, match=r"Did you mean 'pipe\.msh'"):
        read_mesh(tmp_path / "pip.msh")
    with pytest.raises(MeshError, match="no OpenFOAM mesh"):
        read_mesh(tmp_path)


def corrupt(data, draw):
    """Truncate the data at a random position, or replace a few bytes there."""
    at = draw(st.integers(0, len(data) - 1))
    words = [b"", b"-1", b"0", b"7", b" ", b"\n", b"99999999", b"1e300", b"nan", b"\xff", b")"]
    if draw(st.booleans()):
        return data[:at] + draw(st.sampled_from(words)) + data[at + draw(st.integers(0, 3)) :]
    return data[:at]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [*TEXT_FORMATS, "binary gmsh"])
def test_damaged_files_give_a_valid_mesh_or_a_mesh_error(tmp_path, kind):
    texts = TEXT_FORMATS.get(kind, [{}])[0]
    files = {name: text.encode() for name, text in texts.items()} or {"a.msh": sample.gmsh_4("<")}

    @quick
    @given(st.sampled_from(list(files)), st.data())
    def check(name, data):
        path = save(tmp_path, files | {name: corrupt(files[name], data.draw)})
        try:
            mesh = read_mesh(path)
        except MeshError as error:
            assert str(error).startswith(str(path))
        else:
            assert mesh.cell_volumes.min() > 0

    check()


def test_damage_to_our_own_files_never_changes_the_mesh(tmp_path):
    mesh = voronoi_mesh(5)
    mesh.write(tmp_path / "a.vtu")
    original = (tmp_path / "a.vtu").read_bytes()

    @settings(quick, max_examples=200)
    @given(st.data())
    def check(data):
        try:
            copy = read_mesh(save(tmp_path, {"b.vtu": corrupt(original, data.draw)}))
        except MeshError as error:
            assert "b.vtu" in str(error)
        else:
            assert_array_equal(copy.points, mesh.points)
            assert copy.cell_volumes == pytest.approx(mesh.cell_volumes)

    check()
