import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxvem.files.atomic import atomic_write
from jaxvem.files.vtu import write_vtu
from jaxvem.mesh import cube_mesh, read_mesh, voronoi_mesh
from jaxvem.mesh.writing import vtu_grid
from tests.mesh_files import VTU
from tests.meshes import cells_of, named_areas, ring_mesh

AWKWARD = "é <in> & \"out\"\t'1'"


def grid_of(mesh):
    return vtu_grid(mesh.points, mesh.topology, mesh.boundary, mesh.regions, mesh.warp_tolerance)


def read_with_vtk(path):
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def write_with_vtk(path, grid, *settings):
    writer = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    for setting in settings:
        getattr(writer, setting)()
    writer.Write()
    return path


def test_round_trip_keeps_cells_points_and_names(tmp_path):
    mesh = ring_mesh().with_boundary(AWKWARD, lambda x: x[2] == 1)
    mesh.write(tmp_path / "a.VTU")
    copy = read_mesh(tmp_path / "a.VTU")
    assert_array_equal(copy.points, mesh.points)
    assert_allclose(copy.cell_centroids, mesh.cell_centroids)
    assert copy.boundary_names == mesh.boundary_names
    assert named_areas(copy) == pytest.approx(named_areas(mesh))


def test_vtk_reads_the_cells_and_fields(tmp_path):
    mesh = voronoi_mesh(9)
    point_data, cell_data = {AWKWARD: 2 * mesh.points}, {"volume": mesh.cell_volumes}
    write_vtu(tmp_path / "a.vtu", grid_of(mesh), point_data, cell_data)
    grid = read_with_vtk(tmp_path / "a.vtu")
    assert grid.GetNumberOfCells() == 9
    assert_array_equal(grid.GetPointData().GetArray(AWKWARD), 2 * mesh.points)
    assert_array_equal(grid.GetCellData().GetArray("volume"), mesh.cell_volumes)
    for c, faces in enumerate(cells_of(mesh)):
        cell = grid.GetCell(c)
        assert cell.GetNumberOfFaces() == len(faces)
        for f, loop in enumerate(faces):
            face = cell.GetFace(f)
            assert [face.GetPointId(i) for i in range(face.GetNumberOfPoints())] == loop


@pytest.mark.parametrize(
    "settings",
    [
        ["SetDataModeToAscii"],
        ["SetDataModeToBinary", "SetCompressorTypeToNone", "SetByteOrderToBigEndian"],
        ["SetDataModeToAppended", "SetCompressorTypeToNone"],
        ["SetDataModeToAppended", "EncodeAppendedDataOff", "SetHeaderTypeToUInt64"],
        ["SetDataModeToAppended", "SetCompressorTypeToLZMA"],
    ],
)
def test_names_survive_being_saved_by_vtk(tmp_path, settings):
    mesh = voronoi_mesh(9)
    mesh.write(tmp_path / "a.vtu")
    grid = read_with_vtk(tmp_path / "a.vtu")
    copy = read_mesh(write_with_vtk(tmp_path / "b.vtu", grid, *settings))
    assert_allclose(copy.cell_volumes, mesh.cell_volumes)
    assert named_areas(copy) == pytest.approx(named_areas(mesh))


def test_names_are_not_misplaced_on_cells_that_vtk_changed(tmp_path, caplog):
    cube_mesh(2).write(tmp_path / "a.vtu")
    extract = pytest.importorskip("vtkmodules.vtkFiltersCore").vtkExtractCells()
    extract.SetInputData(read_with_vtk(tmp_path / "a.vtu"))
    extract.AddCellRange(4, 7)
    extract.Update()
    half = read_mesh(write_with_vtk(tmp_path / "b.vtu", extract.GetOutput()))
    assert named_areas(half) == {"boundary": 4} and "ignored the boundary names" in caplog.text


def test_bad_requests_write_nothing(tmp_path):
    mesh = cube_mesh(1)
    with pytest.raises(ValueError, match=r"Use the extension \.vtu"):
        mesh.write(tmp_path / "a.msh")
    with pytest.raises(ValueError, match="'p' needs 1 rows"):
        write_vtu(tmp_path / "a.vtu", grid_of(mesh), cell_data={"p": np.zeros(8)})
    with pytest.raises(FileNotFoundError, match="does not exist"):
        mesh.write(tmp_path / "missing" / "a.vtu")
    assert not list(tmp_path.iterdir())


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.txt"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]
    with atomic_write(path) as file:
        file.write(b"new")
    assert path.read_bytes() == b"new" and list(tmp_path.iterdir()) == [path]


def test_the_marker_minus_one_names_no_group(tmp_path):
    (tmp_path / "a.vtu").write_text(VTU.replace("7 1 1 1", "-1 -1 1 1"))
    mesh = read_mesh(tmp_path / "a.vtu")
    assert mesh.boundary_names == ("boundary",) and mesh.regions.names == ("#1",)
