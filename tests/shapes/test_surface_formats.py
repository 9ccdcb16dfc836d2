"""The names and faces of OBJ and VTP files are read as their programs write them."""

import gzip
import shutil
from pathlib import Path

import pytest
from pytest import approx
from vtkmodules import vtkFiltersCore, vtkIOXML

import jaxvem as vem
from jaxvem.shapes import Surface
from tests.surfaces import measure

DATA = Path(__file__).parents[1] / "data/geometry/surfaces"
MODEL = """<?xml version="1.0" encoding="UTF-8" ?>
<format version="1.0" />
<model type="PolyData"><timestep id="0"><model_element type="PolyData"><faces>
<face id="3" name="wall_aorta" type="wall" /><face id="1" name="inflow" type="cap" />
</faces></model_element></timestep></model>"""


@pytest.mark.parametrize("keyword", ["g", "o"])
def test_an_obj_may_have_concave_faces_and_relative_indices(keyword, tmp_path):
    outline = [(2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)]
    lines = ["g default", *(f"v {x} {y} 0 0.5 0.5 0.5" for x, y in outline)]
    lines += [f"{keyword} floor", "f -6 -5 -4 \\", "-3 -2 -1 # concave"]
    lines += [*(f"  v\t{x} {y} 3" for x, y in outline), "vn 0 0 1", f"{keyword} side wall"]
    lines += [f"f {i + 1}//1 {(i + 1) % 6 + 1}//1 {(i + 1) % 6 + 7} {i + 7}" for i in range(6)]
    lines += [f"{keyword} floor", "usemtl red", "f 7 8 9 10 11 12"]
    (path := tmp_path / "room.OBJ.gz").write_bytes(gzip.compress("\r\n".join(lines).encode()))
    volume, areas = measure(Surface(path))
    assert volume == approx(9) and areas == approx({"floor": 6, "side wall": 24})


@pytest.mark.parametrize("strips", [False, True])
@pytest.mark.parametrize(("mode", "encoded"), [(0, True), (1, True), (2, True), (2, False)])
def test_a_vtp_from_vtk_takes_its_names_from_the_model_file(mode, encoded, strips, tmp_path):
    source = vtkIOXML.vtkXMLPolyDataReader(file_name=str(DATA / "tube.vtp"))
    source.Update()
    data = vtkFiltersCore.vtkStripper()(source.GetOutput()) if strips else source.GetOutput()
    writer = vtkIOXML.vtkXMLPolyDataWriter(file_name=str(tmp_path / "a.vtp"), data_mode=mode)
    writer.SetEncodeAppendedData(encoded)
    writer.SetInputData(data)
    writer.Write()
    (tmp_path / "a.mdl").write_text(MODEL)
    volume, areas = measure(Surface(tmp_path / "a.vtp"))
    named = {"inflow": 0.776457, "#2": 0.776457, "wall_aorta": 9.397886}
    assert volume == approx(2.329371) and areas == approx({"": 10.9508} if strips else named)


def test_a_list_may_mix_formats_and_its_errors_name_the_file(tmp_path):
    (tmp_path / "in.let.STL.gz").write_bytes(gzip.compress((DATA / "parts/inlet.stl").read_bytes()))
    paths = [tmp_path / "in.let.STL.gz", str(DATA / "parts/wall.stl")]
    assert Surface(paths).names == ("in.let", "wall", "end1")
    (tmp_path / "cut.stl.gz").write_bytes((DATA / "tube.stl.gz").read_bytes()[:900])
    shutil.copy(DATA / "groups.obj", tmp_path / "bad.vtp")
    for name in "cut.stl.gz", "bad.vtp", "none.obj":
        with pytest.raises(vem.MeshError, match=name):
            Surface([*paths, tmp_path / name])
    with pytest.raises(ValueError, match="at least one file"):
        Surface([])
