"""Surfaces and images as people have them go through the command to the right mesh."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import jaxvem as vem
from experiments.surfaces import SHAPES, write_tube
from jaxvem.cli import main
from jaxvem.shapes import Surface, Voxels, nearest, rays
from tests.surfaces import measure

DATA = Path(__file__).parents[1] / "data/geometry"
# The tube is a prism of length 3 on a regular 24-gon of radius 1/2.
END, WALL = 3 * np.sin(np.pi / 12), 72 * np.sin(np.pi / 24)
NAMES = "inlet", "outlet", "wall"
PARTS = '{surface=["parts/inlet.stl","parts/outlet.stl","parts/wall.stl"]}'


def cut(shape, cells, folder):
    flags = ["--cells", str(cells), "--lloyd", "5", "--cut", "wall", shape]
    assert main(["mesh", "voronoi", str(folder / "out.vtu"), *flags]) == 0
    return vem.read_mesh(folder / "out.vtu")


@pytest.mark.parametrize(
    ("shape", "names", "notice"),
    [
        ("closed_tube.stl", NAMES, ""),
        ("unlike_rims.stl", NAMES, "stitched 118 open edges"),
        ("t_junction.stl", NAMES, "stitched 3 open edges"),
        ("open_tube.stl", ("end1", "end2", "wall"), "capped 2 open ends"),
        (PARTS, NAMES, ""),
        ("groups.obj", NAMES, ""),
        ("tube.vtp", ("#1", "#2", "#3"), ""),
        ("tube.stl.gz", NAMES, ""),
    ],
)
def test_every_form_of_a_tube_is_cut_alike(shape, names, notice, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(DATA / "surfaces")
    mesh = cut(shape, 3000, tmp_path)
    assert set(mesh.boundary_names) == set(names) and mesh.volume == approx(3 * END, rel=1e-4)
    areas = [mesh.face_areas[mesh.faces_named(name)].sum() for name in names]
    assert areas == approx([END, END, WALL], rel=2e-3)
    assert mesh.face_centroids[mesh.faces_named(names[0]), 0] == approx(0, abs=1e-9)
    errors = caplog.text
    assert notice in errors and bool(notice) == bool(errors)
    volume, exact = measure(Surface(sorted(Path("parts").iterdir()) if shape == PARTS else shape))
    assert [volume, *sorted(exact.values())] == approx([3 * END, END, END, WALL], rel=1e-6)


def test_a_sheet_inside_is_refused_by_name():
    with pytest.raises(vem.MeshError, match=r"baffle.stl: 'lance' is a sheet inside.* 1\.5663"):
        Surface(DATA / "surfaces/inner_baffle.stl")


@pytest.fixture
def tests_of_triangles(monkeypatch):
    """Return a list whose last entry counts the tests of a point or a ray against a triangle."""

    def count(module, name):
        original = getattr(module, name)

        def counting(*arguments):
            counts[-1] += arguments[0].shape[-1]
            return original(*arguments)

        monkeypatch.setattr(module, name, counting)

    counts = []
    count(rays, "_ray_hits")
    count(nearest, "_displacements")
    return counts


def test_long_facets_take_about_as_few_tests_as_compact_ones(tmp_path, tests_of_triangles):
    for name in "closed_tube", "long_facets":
        tests_of_triangles.append(0)
        mesh = cut(str(DATA / f"surfaces/{name}.stl"), 3000, tmp_path)
    assert tests_of_triangles[1] < 2 * tests_of_triangles[0]
    assert mesh.volume == approx(1.178049, rel=1e-5)
    assert mesh.face_areas[mesh.faces_named("wall")].sum() == approx(6.283072, rel=2e-3)


@pytest.mark.parametrize("kind", SHAPES)
def test_ten_times_the_triangles_take_under_twice_the_tests(kind, tmp_path, tests_of_triangles):
    for count in 5000, 50_000:
        write_tube(SHAPES[kind](count), tmp_path / "tube.stl")
        tests_of_triangles.append(0)
        tube = Surface(tmp_path / "tube.stl")
        mesh = vem.cube_mesh(12, tube.box + np.array([[-0.03], [0.02]])).cut(tube, "wall")
        assert mesh.volume == approx(measure(tube)[0], rel=1e-3)
    assert tests_of_triangles[1] < 2 * tests_of_triangles[0]


def test_the_square_duct_has_its_drag(tmp_path):
    for suffix in ".stl", ".toml":
        case = shutil.copy(DATA / f"surfaces/square_duct{suffix}", tmp_path)
    with open(case, "a") as file:
        file.write('[output]\nsolution = "duct.npz"\n')
    assert main(["run", case]) == 0
    mesh = (solution := vem.load(tmp_path / "duct.npz")).mesh
    inlet = mesh.face_areas[mesh.faces_named("inlet")].sum()
    assert [inlet, mesh.volume] == approx([1, 4], rel=1e-6)
    found = solution.force("wall")[0], solution.mean_pressure("inlet")
    assert found == approx([113.82] * 2, rel=5e-3)  # from the Fourier series


@pytest.mark.parametrize(
    "shape",
    [
        '{voxels={file="bore.npy",box=[[0,0,0],[12,10,8]]}}',
        '{voxels={file="bore.tif",box=[[0,0,0],[12,10,8]]}}',
        '{voxels={file="bore.mhd",box=[[0,0,0],[12,10,8]]}}',
        '{voxels={file="bore.raw",shape=[24,20,16],dtype="uint8",scale=0.5,label=255}}',
        "bore.mhd",
    ],
)
def test_every_form_of_an_image_is_cut_alike(shape, tmp_path, monkeypatch):
    monkeypatch.chdir(DATA / "images")
    mesh = cut(shape, 1000, tmp_path)
    assert mesh.volume == approx(336, rel=5e-3) and {"xmin", "xmax"} < set(mesh.boundary_names)


@pytest.mark.parametrize("name", ["bore.tif", "bore.mhd"])
def test_the_images_hold_the_same_voxels(name):
    voxels = Voxels(DATA / "images" / name).array
    assert voxels.sum() == 2688 and np.array_equal(voxels, np.load(DATA / "images/bore.npy"))


def test_no_output_may_replace_the_data_of_a_header(tmp_path):
    shutil.copy(DATA / "images/bore.raw", data := tmp_path / "data.vtu")
    header = (DATA / "images/bore.mhd").read_text().replace("bore.raw", data.name)
    (path := tmp_path / "bore.mhd").write_text(header)
    assert main(["mesh", "cubes", str(data), "--n", "6", "--cut", "wall", str(path)]) == 2
    assert data.stat().st_size == 7680


def test_the_aorta_is_capped_by_falling_area(shared):
    aorta = Surface(shared / "samples/aorta_open_ends.stl", scale=1e-3)
    volume, areas = measure(aorta)
    assert aorta.names == ("end1", "end2", "end3") and volume == approx(12452.2e-9, rel=1e-5)
    expected = {"": 4037.3e-6, "end1": 185.58e-6, "end2": 61.11e-6, "end3": 59.95e-6}
    assert areas == approx(expected, rel=1e-4)


def test_a_cut_by_the_aorta_has_its_volume_and_ends(shared):
    aorta = Surface(shared / "samples/aorta_open_ends.stl")
    mesh = vem.voronoi_mesh(5000, lloyd=1, box=aorta.box + np.array([[-1], [1]])).cut(aorta, "wall")
    ends = [mesh.face_areas[mesh.faces_named(name)].sum() for name in aorta.names]
    assert [mesh.volume, *ends] == approx([12452.2, 185.58, 61.11, 59.95], rel=2e-3)


def test_the_sandstone_has_its_porosity(shared):
    rock = Voxels(shared / "samples/berea_200.npz", scale=5.345e-6)
    assert rock.array.mean() == approx(0.1987, abs=1e-4) and rock.box[1] == approx([1.069e-3] * 3)
