"""These tests read regions, patch types and 2D meshes, and check that writing preserves them."""

import re

import numpy as np
import pytest

import jaxvem as vem
from jaxvem.cli import main
from jaxvem.discrete.marks import faces_by_condition
from tests import mesh_files as sample
from tests.mesh_files import save
from tests.meshes import named_areas

ZONES = "FoamFile { format ascii; }\n2(cube { type cellZone; cellLabels List<label> 1{0}; }\n"
ZONES += "wedges { cellLabels 2(1 2); })"


def foam_case(folder, inlet_type="patch"):
    files = sample.openfoam() | {"cellZones": ZONES}
    files["boundary"] = files["boundary"].replace("entrée {", f"entrée {{ type {inlet_type};")
    (folder / "constant").mkdir(parents=True)
    save(folder / "constant" / "polyMesh", files)
    return folder


def test_a_region_keeps_its_cells_and_names_the_exposed_faces(tmp_path, caplog):
    whole = vem.read_mesh(foam_case(tmp_path))
    assert "regions 'cube' (1), 'wedges' (2)" in caplog.text
    assert whole.cells_named("wedges").tolist() == [1, 2]
    part = vem.read_mesh(tmp_path, region="wedges")
    assert named_areas(part) == {"boundary": 5, "cube": 1} and part.region_names == ("wedges",)
    assert vem.read_mesh(tmp_path, region=["cube", "wedges"]).topology == whole.topology
    with pytest.raises(vem.MeshError, match="Did you mean 'wedges'"):
        vem.read_mesh(tmp_path, region="wedge")


def test_a_moving_mesh_takes_its_points_from_the_requested_time(tmp_path, caplog):
    foam_case(tmp_path)
    for time, factor in ("0.5", 2), ("10", 3):
        (tmp_path / time).mkdir()
        points = "".join(f"({sample.row(factor * x)})" for x in sample.POINTS)
        save(tmp_path / time / "polyMesh", {"points": f"FoamFile {{ format ascii; }}({points})"})
    volumes = [vem.read_mesh(tmp_path, time=t).volume for t in (None, 0.5, "constant")]
    assert volumes == pytest.approx([54, 16, 2]) and "read 10/polyMesh" in caplog.text
    with pytest.raises(vem.MeshError, match=r"no time 3.*constant, 0\.5, 10"):
        vem.read_mesh(tmp_path, time=3)


def test_arguments_that_do_not_apply_are_refused(tmp_path):
    path = save(tmp_path, {"a.msh": sample.GMSH_2})
    for arguments in {"time": 1}, {"thickness": 1}, {"thickness": -1}, {"region": []}:
        with pytest.raises(ValueError, match=next(iter(arguments))):
            vem.read_mesh(path, **arguments)


@pytest.mark.parametrize("kind", ["empty", "symmetry", "symmetryPlane", "wedge", "cyclicAMI"])
def test_default_no_slip_never_silently_covers_a_special_patch(tmp_path, caplog, kind):
    vem.read_mesh(foam_case(tmp_path, kind)).write(tmp_path / "a.vtu")
    mesh = vem.read_mesh(tmp_path / "a.vtu").with_boundary("left", lambda x: x[0] < 1e-9)
    assert mesh.region_names == ("cube", "wedges")

    def condition(boundary):
        groups = faces_by_condition(vem.Stokes(1, boundary), mesh)
        return next(type(group.condition) for group in groups if group.name == "left")

    assert condition({"left": vem.NoSlip(), "*": vem.NoSlip()}) is vem.NoSlip
    if kind == "cyclicAMI":
        with pytest.raises(ValueError, match="'left' is cyclicAMI"):
            condition({"*": vem.NoSlip()})
    else:
        assert condition({"*": vem.NoSlip()}) is vem.Symmetry and "gets Symmetry" in caplog.text
        assert "curved" not in caplog.text


def test_a_2d_mesh_gives_plane_poiseuille_flow_and_is_saved_intact(tmp_path):
    points = [(x / 3, y / 3) for x in range(4) for y in range(4)]
    cells = [np.add([0, 4, 5, 1], 4 * i + j) for i in range(3) for j in range(3)]
    text = f"*Node\n{sample.numbered(points, 0, ',').replace('0.333333', str(1 / 3))}"
    text += f"*Element, type=CPE4, elset=water\n{sample.numbered(cells, 1, ',')}"
    text += "*Surface, name=in\n1, S4\n2, S4\n3, S4\n*Surface, name=out\n7, S2\n8, S2\n9, S2\n"
    mesh = vem.read_mesh(save(tmp_path, {"a.inp": text}), thickness=0.5)
    flow = vem.Stokes(1.0, {"in": vem.Outflow(12.0), "out": vem.Outflow(), "*": vem.NoSlip()})
    vem.solve(flow, vem.Space(mesh)).save(tmp_path / "a.npz")
    loaded = vem.load(tmp_path / "a.npz")
    assert loaded.flux("out") == pytest.approx(0.5) and loaded.mesh.regions == mesh.regions
    assert loaded.mesh.boundary_types == {"back": "empty", "front": "empty"}


def test_the_command_takes_regions_and_replaces_no_input(tmp_path, capsys):
    case = str(foam_case(tmp_path / "case", "wedge"))
    assert main(["info", case, "--region", "cube", "--time", "constant", "--merge"]) == 0
    assert re.search(r"entrée +1 +1  wedge\n(?s:.*)Region.*\ncube +1 +1\n", capsys.readouterr().out)
    vem.cube_mesh(1).write(tmp_path / "part.vtu")
    blocks = save(tmp_path, {"a.vtm": '<VTKFile><DataSet name="a" file="part.vtu"/></VTKFile>'})
    assert main(["mesh", str(blocks), str(tmp_path / "part.vtu")]) == 2
    text = 'mesh.file = "case"\nphysics = {equations = "stokes", viscosity = 1}\n'
    text += 'boundary."*".type = "no-slip"\noutput.solution = "case/constant/polyMesh/owner"\n'
    assert main(["run", str(save(tmp_path, {"a.toml": text}))]) == 2
    assert capsys.readouterr().err.count("would replace an input") == 2
