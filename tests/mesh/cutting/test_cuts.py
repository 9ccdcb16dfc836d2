from functools import cache, reduce
from operator import or_

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxvem as vem
from jaxvem.shapes import Box, Cylinder, HalfSpace, Sphere, Voxels

BALL = Sphere((0.5, 0.5, 0.5), 0.3)
MESHES = {
    "cubes": lambda: vem.cube_mesh(10),
    "tetrahedra": lambda: vem.tetra_mesh(10),
    "voronoi": lambda: vem.voronoi_mesh(500, lloyd=3),
}


@cache
def background(kind):
    return MESHES[kind]()


def area(mesh, name):
    return mesh.face_areas[mesh.faces_named(name)].sum()


@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize(
    ("shape", "volume", "wall"),
    [
        (HalfSpace((0.4, 0, 0), (1, 0, 0)), 0.4, 1),  # along faces
        (HalfSpace((1, 0, 0), (1, 1, 1)), 1 / 6, 3**0.5 / 2),  # through vertices
        (HalfSpace((0.4 + 1e-5, 0, 0), (-1, 0, 0)), 0.6 - 1e-5, 1),  # leaving slivers
        (~Box((0.23, 0.2, 0.31), (0.67, 0.8, 0.77)), 1 - 0.12144, 1.4848),
        (~Box((0.51, 0.13, 0), (0.52, 0.87, 0.5)), 1 - 0.0037, 0.7574),  # thinner than a cell
        (Box((0, 0, 0), (0.65, 0.35, 1)) | Box((0, 0, 0), (0.35, 0.65, 1)), 0.3325, 1.3),
    ],
)
def test_planes_and_their_edges_are_exact(kind, shape, volume, wall):
    mesh = background(kind).cut(shape, "wall")
    assert mesh.volume == approx(volume, rel=1e-12)
    assert area(mesh, "wall") == approx(wall, rel=1e-12)


def test_the_volume_of_a_ball_converges_at_fourth_order():
    errors = [vem.cube_mesh(n).cut(BALL, "wall").volume / (0.036 * np.pi) - 1 for n in (7, 14, 28)]
    assert abs(errors[2]) < 1e-5 and abs(errors[0]) > 100 * abs(errors[2])


def test_small_fragments_are_merged_and_old_names_and_regions_are_preserved(caplog):
    old = background("voronoi")
    left = np.flatnonzero(old.cell_centroids[:, 0] < 0.5)
    regions = vem.mesh.names.Regions.of({"left": left})
    mesh = vem.Mesh(old.points, old.topology, old.boundary, regions=regions)
    mesh = mesh.cut(Cylinder((0, 0.5, 0.5), (1, 0, 0), 0.4), "wall")
    assert mesh.boundary_names == ("xmin", "xmax", "wall") and not caplog.text
    assert area(mesh, "xmin") == approx(0.16 * np.pi, rel=5e-4)
    assert np.quantile(mesh.cell_volumes, 0.02) > 0.2 * old.cell_volumes.min()
    assert mesh.cell_volumes[mesh.cells_named("left")].sum() == approx(mesh.volume / 2, rel=0.1)


def pipe(radius):
    return Cylinder((0, 0.51, 0.48), (1, 0, 0), radius)


@pytest.mark.parametrize("kind", MESHES)
def test_round_ends_have_their_areas(kind):
    old, disc = background(kind), np.pi * 0.3**2
    assert area(old.cut(~pipe(0.3), "rod"), "xmin") == approx(1 - disc, abs=2e-3 * disc)
    for x in 0.4, 0.437:  # along faces, and through cells
        lid = HalfSpace((x, 0, 0), (1, 0, 0))
        assert area(old.cut(lid, "lid").cut(pipe(0.3), "wall"), "lid") == approx(disc, rel=2e-3)
        mesh = old.cut(lid & pipe(0.3), "wall")
        assert mesh.face_areas[abs(mesh.face_centroids[:, 0] - x) < 1e-12].sum() == approx(
            disc, rel=2e-3
        )


def test_periodic_round_ends_stay_joined_and_follow_the_shape(caplog):
    mesh = vem.voronoi_mesh(150, lloyd=3, periodic="x").cut(pipe(0.3), "wall")

    def end(radius):
        moved = mesh.with_shapes({"wall": pipe(radius)})
        return moved.face_areas[mesh.faces_named("xmax")].sum()

    assert not caplog.text and end(0.301) == approx(np.pi * 0.301**2, rel=1e-3)
    for derivative in jax.grad(end), jax.jit(jax.grad(end)):
        assert derivative(0.3) == approx((end(0.3 + 1e-7) - end(0.3 - 1e-7)) / 2e-7, rel=1e-5)
    assert derivative(0.3) == approx(0.6 * np.pi, rel=0.01)


def test_a_packing_of_spheres_is_cut_in_few_stages():
    centres = (np.indices((3, 3, 3)).reshape(3, -1).T + 0.5) / 3
    mesh = vem.cube_mesh(20).cut(~reduce(or_, (Sphere(c, 0.15) for c in centres)), "grains")
    assert mesh.volume == approx(1 - 27 * 4 / 3 * np.pi * 0.15**3, rel=5e-4)
    assert len(mesh.derivation.steps) < 20


def test_a_cut_by_voxels_has_their_volume():
    centres = (np.moveaxis(np.indices((48, 48, 48)), 0, -1) + 0.5) / 48
    mask = BALL(centres) > 0
    mesh = background("voronoi").cut(Voxels(mask, ((0, 0, 0), (1, 1, 1))), "rock")
    assert mesh.volume == approx(mask.mean(), rel=2e-3) and area(mesh, "xmin") == approx(1)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (~BALL | Sphere((0.5, 0.5, 0.5), 0.2), "1 component from .* 1 are sealed pockets"),
        (Sphere((0.5, 0.5, 0.5), 9), "passes through no cell"),
    ],
)
def test_pockets_and_a_shape_that_misses_the_mesh_are_reported(shape, message, caplog):
    background("cubes").cut(shape, "wall")
    assert len(caplog.records) == 1
    with pytest.raises(AssertionError, match=message):
        raise AssertionError(caplog.text)


@pytest.mark.parametrize("kind", MESHES)
def test_moving_a_shape_gives_the_right_volume_and_derivatives(kind):
    fixed = background(kind).cut(HalfSpace((0.9, 0, 0), (1, 0, 0.01)), "lid")
    mesh = fixed.cut(~BALL, "ball")

    def hole(radius):
        return fixed.volume - mesh.with_shapes({"ball": ~Sphere(BALL.centre, radius)}).volume

    assert hole(0.302) == approx(4 / 3 * np.pi * 0.302**3, rel=0.02)
    value, derivative = jax.jit(jax.value_and_grad(hole))(0.3)
    assert value == approx(hole(0.3), rel=1e-12) and derivative == approx(0.36 * np.pi, rel=0.03)
    assert derivative == approx((hole(0.3 + 1e-7) - hole(0.3 - 1e-7)) / 2e-7, rel=1e-5)


def test_a_wall_along_old_faces_still_has_a_derivative():
    mesh = background("cubes").cut(HalfSpace((0.4, 0, 0), (1, 0, 0)), "wall")

    def volume(x):
        return mesh.with_shapes({"wall": HalfSpace(jnp.array([x, 0, 0]), (1, 0, 0))}).volume

    assert jax.jit(jax.grad(volume))(0.4) == approx(1) and volume(0.405) == approx(0.405)
    with pytest.raises(vem.MeshError, match="too far"):
        volume(0.45)


def test_a_shape_that_moves_too_far_fails_as_seeds_do():
    mesh = background("voronoi").cut(~BALL, "ball")

    def defects(radius):
        return mesh.with_shapes({"ball": ~Sphere(BALL.centre, radius)}).defects()

    with pytest.raises(vem.MeshError, match=r"too far for this mesh's topology at cell \d+ near"):
        defects(0.35)
    found = jax.jit(jax.vmap(defects))(jnp.array([0.302, 0.35]))
    assert (found[0] == -1).all() and "too far" in mesh.describe_defects(found[1])


def test_the_seeds_of_a_cut_mesh_still_move():
    mesh = vem.voronoi_mesh(60, lloyd=10).cut(HalfSpace((0.5, 0.5, 0.5), (1, 1, 0)), "wall")
    moved = mesh.with_seeds(mesh.seeds + 1e-6)
    assert moved.volume == approx(0.5, rel=1e-12) and abs(moved.points - mesh.points).max() > 1e-7


def test_bad_cuts_and_moves_are_refused():
    cubes = vem.cube_mesh(4)
    mesh = cubes.cut(~BALL, "ball").cut(HalfSpace((0.9, 0, 0), (1, 0, 0)), "lid")
    for call, message in [
        (lambda: cubes.cut(Sphere((9, 9, 9), 1), "wall"), "Nothing of the mesh"),
        (lambda: cubes.cut(lambda x: jnp.sqrt(x[0] - 0.4) - 0.3, "wall"), r"nan at \(0, 0, 0\)"),
        (lambda: cubes.cut(lambda x: x - 0.5, "wall"), "one number"),
        (lambda: cubes.cut(lambda x: np.sin(x[0]), "wall"), "jax.numpy"),
        (lambda: cubes.cut(BALL, "*"), "boundary name"),
        (
            lambda: jax.grad(lambda r: cubes.cut(Sphere((0, 0, 0), r), "a").volume)(0.6),
            "with_shapes",
        ),
        (lambda: cubes.with_shapes({"ball": BALL}), "has no shapes"),
        (lambda: mesh.with_shapes({"bal": BALL}), "Did you mean 'ball'"),
        (lambda: mesh.with_shapes({"ball": BALL | BALL}), "same kinds of shapes"),
        (lambda: mesh.with_shapes({"ball": ~BALL}).with_shapes({}), "does not hold the shape"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
