"""Surfaces and images as people have them go through the command to the right mesh."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import jaxvem as vem
from jaxvem.cli import main
from jaxvem.shapes import Surface, Voxels, rays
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


def test_long_facets_take_as_few_tests_as_compact_ones(tmp_path, monkeypatch):
    def ray_hits(corners, original=rays._ray_hits):
        counts[-1] += corners.shape[-1]
        return original(corners)

    counts = []
    monkeypatch.setattr(rays, "_ray_hits", ray_hits)
    for name in "closed_tube", "long_facets":
        counts.append(0)
        mesh = cut(str(DATA / f"surfaces/{name}.stl"), 3000, tmp_path)
    assert mesh.volume == approx(1.178049, rel=1e-5) and counts[1] < 2 * counts[0]
    assert mesh.face_areas[mesh.faces_named("wall")].sum() == approx(6.283072, rel=1e-3)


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


def test_the_sandstone_has_its_porosity(shared):
    rock = Voxels(shared / "samples/berea_200.npz", scale=5.345e-6)
    assert rock.array.mean() == approx(0.1987, abs=1e-4) and rock.box[1] == approx([1.069e-3] * 3)
