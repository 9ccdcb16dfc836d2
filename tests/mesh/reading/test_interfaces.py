"""These tests cover coupled patches, and how the condition for "*" treats each patch type."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jaxvem as vem
from jaxvem.cases.meshing import build_mesh
from jaxvem.cases.table import Table
from jaxvem.discrete.marks import faces_by_condition
from tests.fluent_files import fluent_2d, lattice
from tests.mesh_files import save
from tests.meshes import named_areas

ACMI = Path(__file__).parents[2] / "data" / "exchange" / "openfoam" / "acmi"


def conditions(mesh, default=None):
    groups = faces_by_condition(vem.Stokes(1.0, {"*": default or vem.NoSlip()}), mesh)
    return {group.name: type(group.condition) for group in groups}


def mesh_from_case(path, *named, **keys):
    return build_mesh(Table({"file": path.name, **keys}, path.with_name("case.toml")), named)


def offset_blocks(folder, **options):
    """Write two blocks that share 1.5 of their sides of length 2, with a plate in the first."""

    def zone_of(x, y, cells):
        if x == 2:
            return "interface", "left" if cells[0] < 4 else "right"
        return ("wall", "plate") if (x, y) == (1, 0.5) else None

    blocks = [lattice([0, 1, 2], [0, 1, 2]), lattice([2, 3], np.linspace(0.5, 2.5, 4))]
    return save(folder, {"a.msh": fluent_2d(blocks, zone_of, **options)})


@pytest.mark.parametrize("kind", ["cyclicACMI", "nonConformalCyclic"])
def test_openfoam_interfaces_are_joined_by_a_case_and_never_become_walls(tmp_path, kind):
    case = shutil.copytree(ACMI, tmp_path / "acmi")
    if kind == "nonConformalCyclic":  # it has no faces, and names the wall that has
        file = case / "constant/polyMesh/boundary"
        text = file.read_text().replace("7\n(", "9\n(").rstrip().removesuffix(")")
        for side in "left", "right":
            text += (
                f"{side} {{ type {kind}; originalPatch {side}_couple; nFaces 0; startFace 54; }}"
            )
        file.write_text(text + ")")
    with pytest.raises(ValueError, match=rf"'left_couple' is {kind}.*merged\(\)"):
        conditions(vem.read_mesh(case))
    mesh = mesh_from_case(case)
    assert mesh.boundary_names == ("inlet", "outlet", "walls")
    assert not mesh.topology.cell_components.any() and mesh.volume == pytest.approx(1)
    assert mesh_from_case(case, "left_couple", "right_couple").topology.cell_components.any()


def test_what_an_interface_leaves_uncovered_is_a_wall_and_baffles_stay(tmp_path):
    path = offset_blocks(tmp_path)
    with pytest.raises(ValueError, match="'left' is interface"):
        conditions(vem.read_mesh(path))
    mesh = mesh_from_case(path, thickness=1)
    areas = named_areas(mesh)
    assert [areas[name] for name in ("left", "right", "plate")] == pytest.approx([0.5, 0.5, 2])
    assert not mesh.topology.cell_components.any()
    for joined in mesh, vem.read_mesh(path).merged():
        assert conditions(joined).keys() == {"*", "back", "front"}


def test_an_interface_towards_a_solid_or_an_unread_region_is_a_wall(tmp_path):
    assert "*" in conditions(vem.read_mesh(offset_blocks(tmp_path), region="block0"))
    mesh = mesh_from_case(offset_blocks(tmp_path, solids=[1]))
    assert "*" in conditions(mesh) and mesh.topology.cell_components.any()


def test_periodic_and_curved_interfaces_are_not_taken_for_walls(tmp_path):
    def ends(x, y, cells):
        return ("interface", f"x{x:g}") if x in (0, 2) else None

    def rings(radius, angle, cells):
        return ("interface", "inner" if cells[0] < 4 else "outer") if radius == 2 else None

    def polar(points):
        return points[:, :1] * np.c_[np.cos(points[:, 1]), np.sin(points[:, 1])]

    arcs = [lattice([1, 2], np.linspace(0, 1, 5)), lattice([2, 3], np.linspace(0, 1.5, 6))]
    for data in fluent_2d([lattice([0, 2], [0, 1])], ends), fluent_2d(arcs, rings, move=polar):
        with pytest.raises(ValueError, match="is interface in the mesh file"):
            conditions(mesh_from_case(save(tmp_path, {"a.msh": data})))


def cube_with_patch_type(kind):
    mesh = vem.cube_mesh(1)
    return replace(mesh, boundary=replace(mesh.boundary, types=(("xmin", kind),)))


@pytest.mark.parametrize(
    "default", [vem.NoSlip(), vem.Slip(2.0), vem.Outflow(), vem.Velocity((0, 1, 0))], ids=repr
)
def test_the_type_of_a_patch_overrides_the_default(default):
    for kind in "empty", "wedge", "symmetry", "symmetryPlane":
        assert conditions(cube_with_patch_type(kind), default) == {
            "xmin": vem.Symmetry,
            "*": type(default),
        }
    for kind in "wall", "patch", "mappedWall", "mappedPatch":
        assert conditions(cube_with_patch_type(kind), default) == {"*": type(default)}
    remedies = {
        **dict.fromkeys(
            ["cyclic", "cyclicAMI", "cyclicSlip", "cyclicPeriodicAMI"], "with_periodic"
        ),
        **dict.fromkeys(["processor", "processorCyclic"], "reconstructParMesh"),
        "overset": "in one piece",
    }
    for kind, remedy in remedies.items():
        with pytest.raises(ValueError, match=remedy):
            conditions(cube_with_patch_type(kind), default)


@pytest.mark.parametrize("kind", ["empty", "cyclic"])
def test_a_velocity_that_is_a_function_holds_on_every_patch(kind):
    assert conditions(cube_with_patch_type(kind), vem.Velocity(lambda x: x[::-1])) == {
        "*": vem.Velocity
    }
