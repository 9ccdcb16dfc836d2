from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxvem as vem
from jaxvem.shapes import Box, Cylinder, HalfSpace, Sphere, Surface
from tests.meshes import named_areas
from tests.surfaces import circle, fan_triangles, text_stl, tube_triangles

MESHES = {"cubes": lambda: vem.cube_mesh(6), "voronoi": lambda: vem.voronoi_mesh(200, lloyd=10)}


@cache
def background(kind):
    return MESHES[kind]()


def n_components(mesh):
    return mesh.topology.cell_components.max() + 1


def tube(path, radius, offsets=(0,)):
    """Write tubes along the diagonal of the unit cube, each with a wall, an inlet and an outlet."""
    frame = np.array([[1, -1, 0] / np.sqrt(2), [1, 1, -2] / np.sqrt(6), [1, 1, 1] / np.sqrt(3)])
    rings = [circle(24, radius, z) @ frame for z in np.linspace(0, 1, 20)]
    solids = {"wall": tube_triangles(*rings), "inlet": fan_triangles(rings[0])}
    solids["outlet"] = fan_triangles(rings[-1])
    copies = {n: np.concatenate([np.add(t, [x, 0, 0]) for x in offsets]) for n, t in solids.items()}
    path.write_bytes(text_stl(copies))
    return Surface(path)


@pytest.mark.parametrize("kind", MESHES)
def test_balls_smaller_than_the_cells_keep_their_volume(kind, caplog):
    random = np.random.default_rng(0)
    for _ in range(24):
        radius, centre = random.uniform(0.04, 0.16), random.uniform(0.3, 0.7, 3)
        mesh = background(kind).cut(~Sphere(centre, radius), "ball")
        assert 1 - mesh.volume == approx(4 / 3 * np.pi * radius**3, rel=0.05)
    speck = background(kind).cut(~Sphere(centre, 1e-3), "ball")
    assert 1 - speck.volume == approx(4 / 3 * np.pi * 1e-9, rel=0.05) and not caplog.text


@pytest.mark.parametrize("radius", [0.035, 0.045, 0.055])
def test_a_slender_oblique_tube_is_not_severed(radius, tmp_path):
    shape = tube(tmp_path / "tube.stl", radius)
    old = vem.voronoi_mesh(600, lloyd=5, box=shape.box + np.array([[-0.01], [0.01]]))
    mesh, section = old.cut(shape, "tube"), 12 * np.sin(np.pi / 12) * radius**2
    assert n_components(mesh) == 1 and mesh.volume == approx(section, rel=0.01)
    assert [named_areas(mesh)[end] for end in ("inlet", "outlet")] == approx(
        [section] * 2, rel=0.01
    )


def test_two_open_pipes_are_not_called_sealed_pockets(tmp_path, caplog):
    shape = tube(tmp_path / "two.stl", 0.1, (0, 0.6))
    mesh = vem.cube_mesh((20, 12, 12), shape.box + np.array([[-0.013], [0.01]])).cut(shape, "v")
    assert n_components(mesh) == 2
    assert "disconnects 1 component" in caplog.text and "sealed" not in caplog.text


@pytest.mark.parametrize("kind", MESHES)
def test_a_pin_that_is_shorter_and_thinner_than_the_cells_is_kept(kind):
    pin = Cylinder((0.43, 0.41, 0), (0, 0, 1), 0.02) & Box((0, 0, 0.52), (1, 1, 0.55))
    mesh = background(kind).cut(~pin, "pin")
    assert 1 - mesh.volume == approx(np.pi * 0.02**2 * 0.03, rel=0.1)


def test_a_small_body_of_planes_is_not_dropped(caplog):
    shape = HalfSpace((0.2, 0, 0), (1, 0, 0)) | Box((0.6, 0.6, 0.6), (0.61, 0.61, 0.61))
    assert background("cubes").cut(shape, "wall").volume == approx(0.2 + 1e-6, rel=1e-9)
    assert "drops" not in caplog.text


def curved_wall(thickness):
    return lambda x: thickness / 2 - abs(x[0] - 0.53 - 0.1 * x[1] ** 2)


def test_a_thin_wall_stays_closed_or_is_refused():
    mesh = background("cubes").cut(curved_wall(0.06), "wall")
    assert n_components(mesh) == 2 and mesh.volume == approx(0.94, rel=1e-4)
    with pytest.raises(
        vem.MeshError, match=r"only 0.00\d+ across at \(0.[56].*finer cells between"
    ):
        background("cubes").cut(curved_wall(0.005), "wall")


@pytest.mark.parametrize(("kind", "radius"), [("cubes", 0.308), ("voronoi", 0.315)])
def test_the_facets_of_two_parts_do_not_open_the_wall_between_them(kind, radius):
    inner, outer = (Cylinder((0.5, 0.51, 0), (0, 0, 1), r) for r in (0.3, radius))
    mesh = background(kind).cut(inner | ~outer, "wall")
    assert n_components(mesh) == 2
    assert 1 - mesh.volume == approx(np.pi * (radius**2 - 0.3**2), rel=0.05)


@pytest.mark.parametrize("gap", [-0.02, 0, 0.003])
def test_the_crevice_between_two_balls_costs_few_cells(gap):
    centres = np.array([[0.26 - gap, 0.47, 0.52], [0.74, 0.47, 0.52]])
    old = vem.cube_mesh(12)
    one_function = old.cut(lambda x: 0.24 - jnp.linalg.norm(x - centres, axis=1).min(), "balls")
    two_parts = old.cut(~Sphere(centres[0], 0.24) & ~Sphere(centres[1], 0.24), "balls")
    for mesh in one_function, two_parts:
        assert mesh.n_cells < 1.1 * old.n_cells
        assert 1 - mesh.volume == approx(8 / 3 * np.pi * 0.24**3, rel=0.015)


def test_a_thin_feature_of_a_second_cut_refines_beneath_the_first():
    mesh = background("voronoi").cut(pipe := Cylinder((0, 0.5, 0.5), (1, 0, 0), 0.4), "wall")
    probe = Cylinder((0.5, 0.5, 0), (0, 0, 1), 0.03)
    volume, mesh = np.pi * 0.4**2 - np.pi * 0.03**2 * 0.8, mesh.cut(~probe, "probe")
    assert mesh.volume == approx(volume, rel=5e-4) and "probe" in mesh.boundary_names
    corners = mesh.points[mesh.topology.loops.take(mesh.faces_named("wall")).values]
    assert np.median(abs(pipe(corners[abs(corners[:, 0] - 0.5) < 0.05]))) < 1e-3


def test_a_small_patch_keeps_its_name(tmp_path):
    """The patches have such long borders that faces take the name of the nearest triangle."""
    rings = [circle(240, 0.4, z) + np.array([0.5, 0.5, 0]) for z in (-0.1, 0.5, 0.53, 1.1)]
    middle = tube_triangles(*rings[1:3])
    is_port = np.linalg.norm(middle.mean(axis=1) - (0.9, 0.5, 0.515), axis=1) < 0.02
    solids = {"lower": tube_triangles(*rings[:2]), "upper": tube_triangles(*rings[2:])}
    solids |= {"ring": middle[~is_port], "port": middle[is_port]}
    (tmp_path / "a.stl").write_bytes(text_stl(solids))
    mesh = vem.cube_mesh(4).cut(Surface(tmp_path / "a.stl"), "wall")
    assert set(mesh.boundary_names) == {*solids, "zmin", "zmax"}
