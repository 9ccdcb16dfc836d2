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


@pytest.mark.parametrize(
    "keys",
    ['file = "ball.stl"\nscale = 1e-3', 'cuts.wall.surface = { file = "ball.stl", scale = 1e-3 }'],
)
def test_a_surface_alone_is_filled_with_the_cells_asked_for(keys, tmp_path):
    mesh = mesh_of(tmp_path, f"{keys}\ncells = 600")
    assert mesh.n_cells == approx(600, rel=0.25) and mesh.volume == approx(VOLUME, rel=2e-3)
    assert mesh.boundary_names == ("wall",)


def test_a_filled_shape_is_joined_cut_split_refined_and_named(tmp_path):
    keys = """
    cells = 400
    box = [[0, 0, 0], [1, 1, 1]]
    periodic = "x"
    cuts.pipe = "hypot(y - 0.5, z - 0.5) - 0.4"
    cuts.lid.half_space = { point = [0, 0, 0.5], normal = [0, 0, 1] }
    splits.filter.box = { lower = [0.3, 0, 0], upper = [0.55, 1, 1] }
    boundaries.slot = "z > 0.4999 and abs(x - 0.425) < 0.125"
    """
    coarse, mesh = (
        mesh_of(tmp_path, keys + more) for more in ("", 'refine = ["x < 0.2", "x < 0.1"]')
    )
    assert mesh.periodic_pairs == (("xmin", "xmax"),) and mesh.volume == approx(0.08 * np.pi, 1e-3)
    assert mesh.cell_volumes[mesh.cells_named("filter")].sum() == approx(0.02 * np.pi, 1e-3)
    assert mesh.face_areas[mesh.faces_named("slot")].sum() == approx(0.2, 1e-3)
    assert coarse.n_cells == approx(400, rel=0.3)  # those that are left after both cuts
    assert mesh.cell_volumes[mesh.cell_centroids[:, 0] < 0.08].max() < mesh.cell_volumes.max() / 30


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("cells = 10", "Give a file, a generator, or a shape"),
        ('cuts.a.surface = "ball.stl"\nscale = 1e-3', "mesh.scale: .* its own scale"),
        ('file = "ball.stl"\nlloyd = 3', "mesh.lloyd: Unknown key"),
        ('cuts.a = "x - 1"', "Give box="),
        (CUBES + 'refine = "x > 2"', "mesh.refine: No cell"),
        (CUBES + "refine = [1]", "mesh.refine: This must be a condition"),
    ],
)
def test_bad_keys_of_a_filled_shape_are_named(keys, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        mesh_of(tmp_path, keys)


def test_the_mesh_command_fills_a_surface(tmp_path):
    (tmp_path / "ball.stl").write_bytes(binary_stl(BALL))
    assert (
        main(["mesh", str(tmp_path / "ball.stl"), str(tmp_path / "a.vtu"), "--cells", "300"]) == 0
    )
    assert vem.read_mesh(tmp_path / "a.vtu").volume == approx(VOLUME, rel=2e-3)
