"""These tests read files whose walls, types, interfaces or units are easily lost."""

from pathlib import Path

import numpy as np
import pytest

import jaxvem as vem
from jaxvem.cases.meshing import build_mesh
from jaxvem.cases.table import Table
from jaxvem.cli import main

DATA = Path(__file__).parents[1] / "data" / "exchange"
CHANNEL = 24, 3, 1, {"inlet": 4, "outlet": 4, "top": 6, "bottom": 6}, {}
# Each entry has the cells, the volume, the components, each boundary's faces, and the types.
EXPECTED = {
    "fluent/line_end.msh": CHANNEL,
    "fluent/line_end_control.msh": CHANNEL,
    "fluent/nodeless_faces.msh": CHANNEL,
    "openfoam/acmi": (
        *(10, 1, 2, {"inlet": 2, "outlet": 3, "walls": 28, "left_couple": 2, "right_couple": 3}),
        {"left_couple": "cyclicACMI", "right_couple": "cyclicACMI"},
    ),
    "specs/fambc_symmetry.cgns": (8, 1, 1, {"sym": 4, "boundary": 20}, {"sym": "symmetry"}),
    "specs/two_zones_same_bc_name.cgns": (
        *(16, 2, 1, {"inlet": 4, "outlet": 4, "wall": 4, "sym": 4, "boundary": 24}),
        {"sym": "symmetry"},
    ),
    "specs/wall_between_zones.cgns": (16, 2, 1, {"plate_a": 2, "plate_b": 2, "boundary": 40}, {}),
    "specs/baffle_2d.msh": (2, 2, 2, {"walls": 6, "side_a": 1, "side_a-shadow": 1}, {}),
    "specs/axisymmetric_pipe.msh": (
        *(2, 2 * np.pi / 360, 1, {"pipe": 2, "in": 1, "out": 1}),
        {"centreline": "axis"},
    ),
    "specs/millimetres.unv": (1, 1000, 1, {"boundary": 6}, {}),
    "specs/millimetres.cgns": (8, 1000, 1, {"boundary": 24}, {}),
}


def read(name):
    return vem.read_mesh(DATA / name, thickness=1 if name.endswith(".msh") else None)


@pytest.mark.parametrize("name", EXPECTED)
def test_cells_names_and_types(name, caplog):
    mesh, (cells, volume, components, counts, types) = read(name), EXPECTED[name]
    assert (mesh.n_cells, mesh.volume) == (cells, pytest.approx(volume))
    assert mesh.topology.cell_components.max() + 1 == components
    names = set(mesh.boundary_names) - {"back", "front"}
    assert {name: len(mesh.faces_named(name)) for name in names} == counts
    declared = {n: kind for n, kind in mesh.boundary_types.items() if n not in ("back", "front")}
    assert {n: kind for n, kind in declared.items() if kind not in ("patch", "wall")} == types
    assert "ignored groups" not in caplog.text


@pytest.mark.parametrize(
    ("name", "boundary", "centre", "normal"),
    [
        ("two_zones_same_bc_name.cgns", "inlet", (0, 0.5, 0.5), (-1, 0, 0)),
        ("two_zones_same_bc_name.cgns", "outlet", (2, 0.5, 0.5), (1, 0, 0)),
        ("two_zones_same_bc_name.cgns", "wall", (0.5, 0, 0.5), (0, -1, 0)),
        ("two_zones_same_bc_name.cgns", "sym", (1.5, 0, 0.5), (0, -1, 0)),
        ("wall_between_zones.cgns", "plate_a", (1, 0.25, 0.5), (1, 0, 0)),
        ("wall_between_zones.cgns", "plate_b", (1, 0.25, 0.5), (-1, 0, 0)),
        ("baffle_2d.msh", "side_a", (1, 0.5, 0.5), (1, 0, 0)),
        ("baffle_2d.msh", "side_a-shadow", (1, 0.5, 0.5), (-1, 0, 0)),
    ],
)
def test_each_name_is_on_its_own_side(name, boundary, centre, normal):
    mesh = read(f"specs/{name}")
    faces = mesh.faces_named(boundary)
    assert mesh.face_centroids[faces].mean(axis=0) == pytest.approx(centre)
    assert mesh.face_normals[faces].mean(axis=0) == pytest.approx(normal)


@pytest.mark.parametrize("name", ["millimetres.unv", "millimetres.cgns"])
def test_a_declared_unit_is_reported_unless_the_scale_converts_it(name, caplog, capsys):
    def notice(**scale):
        caplog.clear()
        mesh = build_mesh(Table({"file": name, **scale}, DATA / "specs" / "case.toml"))
        assert np.ptp(mesh.points) == pytest.approx(10 * scale.get("scale", 1))
        return caplog.text

    assert "in millimetres, and were not converted; for metres, give scale = 0.001" in notice()
    assert notice(scale=0.001) == ""
    assert "the scale 0.1 gives centimetres" in notice(scale=0.1)
    assert main(["info", str(DATA / "specs" / name)]) == 0
    assert "declares its lengths in millimetres" in capsys.readouterr().out


@pytest.mark.parametrize(("factor", "unit"), [("39.3701", "inches"), ("1.0D0", ""), ("5", "0.2 m")])
def test_other_units_in_a_universal_file(tmp_path, caplog, factor, unit):
    text = (DATA / "specs/millimetres.unv").read_text()
    (tmp_path / "a.unv").write_text(text.replace("1.00000000000000000D+03", factor, 1))
    vem.read_mesh(tmp_path / "a.unv")
    assert unit in caplog.text and bool(unit) == bool(caplog.text)
