"""These tests read axisymmetric 2D meshes, which become wedges."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxvem as vem
from jaxvem.cli import main
from jaxvem.discrete.marks import faces_by_condition
from tests.fluent_files import fluent_2d, lattice
from tests.mesh_files import save
from tests.meshes import named_areas

PIPE = Path(__file__).parents[2] / "data" / "exchange" / "fluent" / "axis.msh"  # R = 1, L = 3
FLAG = b"(38 ((case-config ((rp-3d? . #f) (rp-axi? . #t)))))"


def on_axis(x, y, cells):
    return ("axis", "centre") if y == 0 else None


def test_the_command_gives_hagen_poiseuille_flow(tmp_path):
    case = shutil.copytree(PIPE.parent, tmp_path / "case") / "axis.toml"
    assert main(["run", str(case), "--json", str(tmp_path / "a.json")]) == 0
    results = json.loads((tmp_path / "a.json").read_text())
    assert results["probes"]["near_axis"]["velocity"] == pytest.approx([0.25, 0, 0], abs=2e-5)
    assert 360 * results["boundaries"]["outlet"]["flux"] == pytest.approx(np.pi / 8, rel=1e-4)
    assert 360 * results["boundaries"]["top"]["force"][0] == pytest.approx(3 * np.pi, rel=1e-4)
    assert results["reynolds"]["number"] == pytest.approx(0.125 * 2, rel=1e-4)


def test_an_inflow_has_the_round_pipes_profile_and_the_axis_may_be_named(tmp_path):
    boundary = {"inlet": vem.Inflow(np.pi / 360), "outlet": vem.Outflow(), "centre": vem.Symmetry()}
    flow = vem.Stokes(1.0, boundary | {"*": vem.NoSlip()})
    vem.solve(flow, vem.Space(vem.read_mesh(PIPE))).save(tmp_path / "a.npz")
    solution, radii = vem.load(tmp_path / "a.npz"), np.linspace(0, 1, 7)
    for x in 0, 1.7:
        speeds = solution.velocity(np.c_[x + 0 * radii, radii, 0 * radii])[:, 0]
        assert np.asarray(speeds) == pytest.approx(2 * (1 - radii**2), abs=3e-4)
    solution.mesh.write(tmp_path / "a.vtu")
    mesh = vem.read_mesh(tmp_path / "a.vtu")
    assert "centre" not in [group.name for group in faces_by_condition(flow, mesh)]
    with pytest.raises(ValueError, match=r"'centre' is the axis.*NoSlip. Leave it out"):
        faces_by_condition(vem.Stokes(1.0, {"centre": vem.NoSlip(), "*": vem.NoSlip()}), mesh)


@pytest.mark.parametrize("seed", range(6))
def test_volumes_follow_pappus_about_any_axis(tmp_path, seed):
    random = np.random.default_rng(seed)
    points, cells = lattice(np.arange(4), np.arange(4))
    points += random.uniform(-0.2, 0.2, points.shape) * np.c_[np.ones(16), points[:, 1] > 0]
    x, y = points[cells].T
    x_next, y_next = np.roll(x, -1, axis=0), np.roll(y, -1, axis=0)
    volumes = np.pi / 3 * ((x * y_next - x_next * y) * (y + y_next)).sum(axis=0)
    angle, size = [0, np.pi / 2, np.pi, *random.uniform(0, 6, 3)][seed], 10.0 ** (seed - 3)
    turn = size * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    shift = (seed > 2) * random.normal(size=2) + 1e-9 * random.normal(size=points.shape)
    data = fluent_2d([(points, cells)], on_axis, move=lambda points: (points + shift) @ turn)
    mesh = vem.read_mesh(save(tmp_path, {"a.msh": data}))
    assert 360 * mesh.cell_volumes == pytest.approx(size**3 * volumes, rel=1e-6)
    assert len(mesh.points) == 2 * 16 - 4 and mesh.boundary_types["centre"] == "axis"


def test_a_flag_or_an_element_type_makes_an_annulus(tmp_path):
    data = FLAG + fluent_2d([lattice([0, 1], [1, 2, 3])], lambda x, y, cells: None)
    nodes = "*Node\n1, 1, 0\n2, 3, 0\n3, 3, 1\n4, 1, 1\n"
    files = {"a.cas": data, "a.inp": nodes + "*Element, type=DCAX4\n1, 1, 2, 3, 4\n"}
    rows = enumerate([(1, 0), (3, 0), (3, 1), (1, 1)], 1)
    files["a.unv"] = "-1\n2411\n" + "".join(f"{i} 1 1 1\n{x} 0 {z}\n" for i, (x, z) in rows)
    files["a.unv"] += "-1\n-1\n2412\n1 84 1 1 1 4\n1 2 3 4\n-1\n"
    for name, content in files.items():
        mesh = vem.read_mesh(save(tmp_path, {name: content}))
        assert 360 * mesh.volume == pytest.approx(8 * np.pi)
        assert 360 * named_areas(mesh)[mesh.boundary_names[2]] == pytest.approx(24 * np.pi)
    planar = vem.read_mesh(save(tmp_path, {"a.cas": data.replace(b"#t", b"#f")}), thickness=1)
    assert planar.volume == pytest.approx(2)


def test_an_impossible_axis_is_refused(tmp_path):
    def bent(x, y, cells):
        return ("axis", "centre") if 0 in (x, y) else None

    for data, message in [
        (fluent_2d([lattice([0, 1, 2], [0, 1, 2])], bent), "not one straight line"),
        (FLAG + fluent_2d([lattice([0, 1], [-1, 2])], on_axis), "both sides of its axis"),
    ]:
        with pytest.raises(vem.MeshError, match=message):
            vem.read_mesh(save(tmp_path, {"a.msh": data}))
