import numpy as np
import pytest
from pytest import approx

import jaxvem as vem
from jaxvem.cases.case import read_case
from jaxvem.cli import main
from tests.surfaces import ball_triangles, binary_stl

REST = """
physics = { equations = "stokes", viscosity = 1 }
boundary = { "*" = { type = "no-slip" } }
"""
CUBES = 'generator = "cubes"\nn = 10\n'
BALL, VOLUME = ball_triangles()


def mesh_of(folder, keys, rest=REST):
    (folder / "ball.stl").write_bytes(binary_stl(1000 * BALL))
    np.save(folder / "image.npy", 1 + (np.indices((10, 10, 10))[0] >= 3))
    (folder / "case.toml").write_text(f"{rest}[mesh]\n{keys}")
    return read_case(folder / "case.toml").mesh


@pytest.mark.parametrize(
    ("shape", "volume"),
    [
        ('"hypot(y - 0.5, z - 0.5) - 0.4"', 0.16 * np.pi),
        ("{ outside.sphere = { centre = [0.5, 0.5, 0.5], radius = 0.3 } }", 1 - 0.036 * np.pi),
        ('{ union = ["x - 0.25", { box = { lower = [0, 0, 0], upper = [1, 0.5, 1] } }] }', 0.625),
        ('{ surface = { file = "ball.stl", scale = 1e-3 } }', VOLUME),
        ('{ voxels = { file = "image.npy", label = 2, box = [[0, 0, 0], [2, 1, 1]] } }', 1.4),
    ],
)
def test_each_kind_of_shape_cuts_its_volume(shape, volume, tmp_path):
    mesh = mesh_of(tmp_path, f"{CUBES}cuts.wall = {shape}")
    assert mesh.volume == approx(volume, rel=2e-3) and "wall" in mesh.boundary_names


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("cuts.a.spere = {}", "mesh.cuts.a.spere: Unknown key. Did you mean 'sphere'"),
        ("cuts.a.sphere = { centre = [0, 0, 0], radius = 0 }", "a.sphere: .* positive number"),
        ('cuts.a.union = ["x", 3]', r"union\.2: This must be a formula"),
        ('cuts.a.surface = "none.stl"', "none.stl: No such file"),
        ('cuts.a.voxels = { file = "ball.stl", box = [] }', "no .npy array"),
        ('cuts.a = "x + 1"', "mesh.cuts.a: Nothing of the mesh"),
        ('periodic = "w"', "mesh.periodic: .* as in 'xz'"),
        ('periodic = [["xmin", "ymin"]]', "do not match by a translation"),
    ],
)
def test_bad_shapes_and_joins_name_their_key(keys, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        mesh_of(tmp_path, CUBES + keys)


def test_no_output_may_replace_a_shape(tmp_path):
    with pytest.raises(ValueError, match=r"output\.json"):
        rest = REST + 'output.json = "ball.stl"\n'
        mesh_of(tmp_path, CUBES + 'cuts.a.surface = "ball.stl"', rest)


def test_cyclic_patches_are_joined_unless_they_have_conditions(tmp_path):
    cubes = vem.cube_mesh(2)
    types = tuple((name, "cyclic") for name in ("xmin", "xmax", "zmin", "zmax"))
    boundary = vem.mesh.names.Boundary(cubes.boundary_names, cubes.face_labels, types)
    vem.Mesh(cubes.points, cubes.topology, boundary).write(tmp_path / "mesh.vtu")
    assert mesh_of(tmp_path, 'file = "mesh.vtu"').periodic_pairs == (
        ("xmin", "xmax"),
        ("zmin", "zmax"),
    )
    rest = REST.replace('"*"', 'xmin.type = "outflow", xmax.type = "outflow", "*"')
    assert mesh_of(tmp_path, 'file = "mesh.vtu"', rest).periodic_pairs == (("zmin", "zmax"),)


def test_the_mesh_command_grades_joins_and_cuts(tmp_path):
    flags = ["--cells", "200", "--size", "1 + y", "--periodic", "x", "--join", "zmin", "zmax"]
    cuts = [
        "--cut",
        "top",
        "y - 0.9",
        "--cut",
        "floor",
        "{half_space={point=[0,0.2,0],normal=[0,-1,0]}}",
    ]
    assert main(["mesh", "voronoi", str(tmp_path / "mesh.vtu"), *flags, *cuts]) == 0
    mesh = vem.read_mesh(tmp_path / "mesh.vtu")
    assert mesh.volume == approx(0.7) and len(mesh.periodic_pairs) == 2
