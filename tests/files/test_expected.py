"""These tests check every row of the two EXPECTED.tsv tables in ../shared/inputs."""

import csv
import re
import shutil
import stat

import numpy as np
import pytest

import jaxvem as vem
from jaxvem.cases.case import read_case
from jaxvem.cli import main
from jaxvem.discrete.marks import faces_by_condition
from tests.flows import approx

DUCT, NUMBERED = "inlet:14 outlet:14 walls:56", "#1:14 #2:14 #3:56"
BALL = 308, 1.92525, "inlet:16 outlet:16 walls:176+ ball:64+"  # + where warped faces are split
PIPE = 707, 1.5295764, "inlet:41 outlet:41 wall:288"
# For each report: the arguments, the cells, the volume, the names, and the expected warning.
REPORTS = {
    "openfoam/snappy_times.toml": ({}, *BALL, "read 2/polyMesh"),
    "gmsh/fluid_and_solid.toml": (
        {},
        112,
        2,
        "block:4",
        "20 of the 24 of 'block'.*'solid'.*'fluid'",
    ),
    "openfoam/regions": ({"region": "fluid"}, 88, 1.904, "walls:38 fluid_to_solid:20", ""),
    "exodus/fluid_and_solid.gen": ({"region": 1}, 150, 0.6, "inlet:30 symmetry:115", "'wall' lost"),
    "openfoam/empty_sides.toml": ({}, 24, 0.2, "inlet:4 outlet:4 walls:12 frontAndBack:48", ""),
    "openfoam/cyclic_ends.toml": ({}, 24, 0.2, "left:4 right:4 walls:12 frontAndBack:48", ""),
    "gmsh/slip_pipe.toml": ({}, *PIPE, ""),
    "gmsh/save_all_22.msh": ({}, 90, 2, "boundary:84", "SaveAll.*4.1.*'inlet', 'outlet', 'walls'"),
    "gmsh/covered_group.msh": ({}, 90, 2, "walls:42 lid:14", "'skin' lost 84.*'walls' lost 14"),
    "gmsh/body_not_cut.msh": ({}, 67, 2.064, "", "one piece of the mesh overlaps.*fragment"),
    "gmsh/boxes_not_merged.msh": ({}, 48, 2, "boundary:8", r"merged\(\).*Coherence"),
    "gmsh/channel_2d.msh": ({"thickness": 3}, 38, 6, "inlet:3 walls:10 front:38 back:38", "2D"),
    "gmsh/square_2d.msh": ({"thickness": 0.5}, 184, 0.5, "left:8 right:8 top:8", "2D"),
    "simvascular/mesh-complete": ({}, *PIPE, ""),
    "vtk/gmsh_duct.vtk": ({}, 90, 2, NUMBERED, ""),
    "vtk/foam/snapow_0.vtm": ({}, *BALL, ""),
    "fluent/ball_polyhedra.msh": ({}, *BALL, ""),
    "fluent/two_zones.msh": ({}, 18, 2, "x0:2 x2:2 y01:2 y12:2 z01:2 z12:2", "'part-cubo1'"),
    "fluent/wedge_cylinder.cas": ({}, 84, 1.78429e-05, "inlet:12 outlet:12 wall:42", ""),
    "fluent/cube_5tets.cas": ({}, 5, 999.9949, "L1:12", ""),
    "su2/cylinder.su2": ({}, 315, 1.41307082e-05, "x_plus:105 outer:45 inner:45 per_2:21", ""),
    "cgns/bend_adf.cgns": ({}, 1288, 2.99911, "INLET:35 SYMMETRY:210 WALL1:101+ WALL2:249", ""),
    "cgns/bump_ngon.cgns": ({}, 460, 8.43504, "wall:46 top:46 amont:20 matchA:230 matchB:230", ""),
    "xdmf/mesh.xdmf": ({}, 90, 2, NUMBERED, "facets.xdmf"),
    "xdmf/blockcylinder-50.xmf": ({}, 56, 6.70096192, "", ""),
    "med/checkerboard.med": ({}, 36, 1, "Left:10 Right:10 Top:10 Bottom:10 Front:10 Back:10", ""),
    "med/room.med": ({}, 2484, 60, "Murs:714 Fenetre:16 Radiateur_sous_fenetre:16", ""),
    "unv/duct.unv": ({}, 90, 2, DUCT, ""),
    "vtk/folded_by_splitting.vtu": ({}, 1, 0.36218, "", ""),
}
REFUSED = {"stl/cube.stl": "only a surface. Mesh", "openfoam/collated": "decomposed.*Reconstruct"}


@pytest.fixture
def inputs(shared, tmp_path, monkeypatch):
    """Return a writable copy of the inputs, because a case writes its outputs in its own folder."""
    copy = shutil.copytree(shared / "inputs", tmp_path / "inputs")
    for path in [copy, *copy.rglob("*")]:
        path.chmod(path.stat().st_mode | stat.S_IWUSR)
    monkeypatch.chdir(copy)
    return copy


def expected_rows(folder):
    with open(folder / "EXPECTED.tsv") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def check(mesh, cells, volume, names):
    assert (mesh.n_cells, mesh.volume) == (int(cells), pytest.approx(float(volume), rel=2e-5))
    for name, count, split in re.findall(r"([^ ,:]+):(\d+)(\+?)", names):
        found = len(mesh.faces_named(name))
        assert found >= int(count) if split else found == int(count), name


def test_the_formats(inputs, capsys, caplog):
    before = (inputs / "formats/case_json_over_mesh/duct.inp").read_bytes()
    for row in expected_rows(inputs / "formats"):
        path = f"formats/{row['path']}"
        if not row["refusal"]:
            check(mesh := vem.read_mesh(path), row["cells"], row["volume"], row["boundaries"])
            assert len(mesh.boundary_names) == row["boundaries"].count(":"), path
            continue
        if path.endswith(".toml"):
            over_mesh = ["--json", path.replace("case.toml", "duct.inp")] if "json" in path else []
            assert main(["run", path, *over_mesh]) == 2
            message = capsys.readouterr().err
            assert message.count("\n") == 1, path
        else:
            with pytest.raises(ValueError) as caught:
                (vem.load if path.endswith(".npz") else vem.read_mesh)(path)
            message = str(caught.value)
        assert all(word in message.replace(path, "") for word in row["refusal"].split()), message
    assert (inputs / "formats/case_json_over_mesh/duct.inp").read_bytes() == before
    assert "read 2/polyMesh" in caplog.text and "turn off Mesh.SaveAll" in caplog.text
    fluid = vem.read_mesh("formats/openfoam_regions", "fluid")
    check(fluid, 2, 2, "inlet:1,outlet:1,walls:6,fluid_to_solid:2")
    for time, cells in ("constant", 27), (1, 26):
        assert vem.read_mesh("formats/openfoam_later_time", time=time).n_cells == cells


def test_the_reports(inputs, caplog):
    assert {row["path"] for row in expected_rows(inputs / "reports")} == {*REPORTS, *REFUSED}
    for name, (arguments, *expected, warning) in REPORTS.items():
        path = inputs / "reports" / name
        if name.endswith(".toml"):
            path = path.with_suffix(".msh" if name.startswith("gmsh") else "")
        caplog.clear()
        check(vem.read_mesh(path, **arguments), *expected)
        assert re.search(warning, caplog.text), name
    for name, message in REFUSED.items():
        with pytest.raises(vem.MeshError, match=message):
            vem.read_mesh(f"reports/{name}")
    merged = vem.read_mesh("reports/gmsh/boxes_not_merged.msh").merged()
    check(merged, 48, 2, "inlet:4 outlet:4 walls:32")
    assert len(merged.boundary_names) == 3 and not merged.topology.cell_components.any()


def test_problems_with_a_case_are_explained(inputs, capsys, caplog):
    assert main(["run", "reports/openfoam/snappy_times.toml"]) == 2
    assert re.search("probes.in_ball: .* outside the mesh", capsys.readouterr().err)
    read_case(inputs / "reports/gmsh/slip_pipe.toml")
    assert "'wall' is curved, but Symmetry is for planes" in caplog.text
    assert main(["info", "reports/openfoam/regions"]) == 0
    assert re.search(r"walls +38 .* patch\n(?s:.*)solid +24 ", capsys.readouterr().out)


def test_cyclic_patches_become_periodic_in_a_case_and_never_walls(inputs):
    case = read_case(inputs / "reports/openfoam/cyclic_ends.toml")
    assert vem.solve(case.flow, vem.Space(case.mesh)).flux("right") == approx(0.1)
    with pytest.raises(ValueError, match=r"'left' is cyclic.*with_periodic.*'left', 'right'"):
        faces_by_condition(case.flow, vem.read_mesh("reports/openfoam/cyclic_ends"))


def test_an_empty_patch_slips(inputs, caplog):
    case = read_case(inputs / "reports/openfoam/empty_sides.toml")
    assert vem.solve(case.flow, vem.Space(case.mesh)).flux("outlet") == approx(0.1)
    assert caplog.text.count("'frontAndBack' is of the type 'empty'") == 1


def test_a_curved_wall_slips(inputs):
    path = inputs / "reports/gmsh/slip_pipe.toml"
    path.write_text(path.read_text().replace('"symmetry"', '"slip"'))
    case, no_slip_force = read_case(path), 60.9
    solution = vem.solve(case.flow, vem.Space(case.mesh))
    assert solution.velocity([1.5, 0, 0])[0] == approx(1, rel=2e-3)
    assert solution.flux("outlet") == approx(np.pi / 4, rel=2e-3)  # the polygon has 4 % less
    assert abs(solution.force("wall")[0]) < 0.02 * no_slip_force


def test_the_latest_mesh_includes_the_obstacle(inputs):
    path = inputs / "reports/openfoam/snappy_times.toml"
    path.write_text(path.read_text().partition("[probes]")[0])
    case = read_case(path)
    solution = vem.solve(case.flow, vem.Space(case.mesh))
    # The table's values are for a stiffer stabilisation, which shows on so few cells.
    assert solution.force("inlet")[0] == approx(-145.4, rel=0.03)
    assert solution.force("ball")[0] == approx(45.1, rel=0.03)


def test_solving_in_the_fluid_region_alone(inputs):
    path = inputs / "reports/gmsh/fluid_and_solid.toml"
    text = path.read_text().replace("[physics]", 'region = "fluid"\n[physics]')
    path.write_text(text.partition("[probes]")[0])
    case = read_case(path)
    check(case.mesh, 88, 1.904, "inlet:4 outlet:4 walls:38 block:20")
    same_cells = vem.read_mesh("reports/openfoam/regions", "fluid")
    flow = vem.Stokes(1, {"inlet": vem.Outflow(24), "outlet": vem.Outflow(), "*": vem.NoSlip()})
    one, other = vem.solve(case.flow, vem.Space(case.mesh)), vem.solve(flow, vem.Space(same_cells))
    assert one.flux("outlet") == approx(other.flux("outlet"), rel=1e-6)
    assert one.force("block")[0] == approx(other.force("fluid_to_solid")[0], rel=1e-6)
    # On so few cells the stabilisation shows. The table's values are for a stiffer one, and those
    # at degree 4 are 0.164 and 9.4.
    assert 0.1145 < one.flux("outlet") < 0.164 and 9.4 < one.force("block")[0] < 10.68
