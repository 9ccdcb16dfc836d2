from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxvem as vem
from jaxvem.mesh.locate import locate
from jaxvem.mesh.names import Regions
from jaxvem.results.saved_derivation import derivation_from_arrays, derivation_to_arrays
from jaxvem.shapes import Box, Cylinder, HalfSpace, Sphere
from tests.channels import graded, tensor_mesh, uniform
from tests.meshes import folds, l_shaped_mesh, named_areas, write_and_read

MESHES = {
    "cubes": lambda: vem.cube_mesh(3),
    "tetrahedra": lambda: vem.tetra_mesh(2, jitter=0.15),
    "random Voronoi": lambda: vem.voronoi_mesh(40),
    "periodic Voronoi": lambda: vem.voronoi_mesh(40, lloyd=3, periodic="xyz"),
    "periodic cubes": lambda: vem.cube_mesh(3, periodic="xy"),
    "non-convex": lambda: l_shaped_mesh(2),
}


def ball(radius=0.35):
    return ~Sphere((0.51, 0.48, 0.5), radius)


def nearest(mesh, x, count):
    return np.argsort(np.linalg.norm(mesh.cell_centroids - x, axis=1))[:count]


def test_a_refined_lattice_is_the_finer_lattice():
    mesh, finer = vem.cube_mesh((2, 3, 1)).refined(), vem.cube_mesh((4, 6, 2))
    assert repr(mesh) == repr(finer) and mesh.cell_volumes == approx(finer.cell_volumes)


@pytest.mark.parametrize("kind", MESHES)
def test_only_the_chosen_cells_are_divided_and_names_and_joins_stay(kind):
    old = MESHES[kind]()
    old = replace(old, regions=Regions.of({"first": np.arange(5)}))
    chosen = np.random.default_rng(0).random(old.n_cells) < 0.4
    mesh = old.refined(chosen)
    fine = mesh.triangulated()  # a non-convex cell or face need not hold its centroid
    halves = fine.topology.cell_offsets[:-1]
    faces, signs = fine.topology.cell_faces[halves], fine.topology.cell_signs[halves, None]
    parents = locate(old, fine.face_centroids[faces] - 1e-8 * signs * fine.face_normals[faces])
    assert np.bincount(parents, mesh.cell_volumes) == approx(old.cell_volumes, rel=1e-12)
    assert (np.diff(parents) >= 0).all() and (np.bincount(parents) > 3).tolist() == chosen.tolist()
    assert mesh.cells_named("first").tolist() == np.flatnonzero(parents < 5).tolist()
    assert named_areas(mesh) == approx(named_areas(old)) and not len(folds(mesh))
    assert mesh.periodic_pairs == old.periodic_pairs
    sides = [mesh.faces_named(name) for pair in mesh.periodic_pairs for name in pair]
    assert sum(map(len, sides)) == mesh.topology.periodic_faces.size


@pytest.mark.parametrize("kind", ["tetrahedra", "random Voronoi"])
def test_cells_keep_their_shape_however_often_they_are_refined(kind):
    mesh = old = MESHES[kind]()
    for _ in range(10):
        mesh = mesh.refined(nearest(mesh, 0.37, 6))
    assert mesh.cell_volumes.min() < 1e-8 * old.cell_volumes.mean()
    assert mesh.aspect_ratios.max() < 3 * old.aspect_ratios.max()


def test_layers_are_halved_in_every_direction_unless_it_is_empty():
    old = tensor_mesh(uniform(2), graded(4, 1e-3), uniform(1))
    assert np.sort(old.refined().aspect_ratios) == approx(np.sort(old.aspect_ratios).repeat(8))
    flat = replace(
        old, boundary=replace(old.boundary, types=(("zmin", "empty"), ("zmax", "empty")))
    )
    assert flat.refined().n_cells == 4 * old.n_cells
    assert set(flat.refined().points[:, 2].tolist()) == {0, 1}


def test_curved_hexahedra_share_their_new_points(tmp_path):
    cubes = vem.cube_mesh(4)
    x, y, z = cubes.points.T
    old = write_and_read(tmp_path, cubes, np.c_[(2 + x) * np.cos(y), (2 + x) * np.sin(y), 2 * z])
    mesh = old.refined()
    assert mesh.topology.n_points == 9**3 and mesh.volume == approx(old.volume, rel=1e-12)


def test_new_points_of_a_cut_lie_on_its_shape_and_later_edits_are_repeated():
    mesh = old = vem.cube_mesh(5).cut(ball(), "ball")
    mesh = mesh.with_boundary("port", lambda x: (x[1] > 0.48) & (x[0] < 1e-9)).triangulated()
    mesh = mesh.with_periodic("zmin", "zmax").split(Box((0.9, 0, -1), (2, 2, 2)), "end").refined()
    exact = 1 - 4 / 3 * np.pi * 0.35**3
    assert abs(mesh.volume - exact) < abs(old.volume - exact) / 5
    corners = mesh.points[mesh.topology.loops.take(mesh.faces_named("ball")).values]
    assert np.median(abs(ball()(corners))) < 1e-12
    assert mesh.periodic_pairs == (("zmin", "zmax"),)
    assert mesh.cell_volumes[mesh.cells_named("end")].sum() == approx(0.1)
    assert named_areas(mesh)["port"] == approx(0.6)  # the old faces, not those beyond 0.48


def test_an_end_that_was_named_after_the_cut_keeps_to_its_plane():
    axis = np.array([1, 0.2, 0.1])
    pipe = Cylinder((0, 0.4, 0.4), axis, 0.3) & HalfSpace((0.8, 0.5, 0.5), axis)
    mesh = vem.voronoi_mesh(200, lloyd=3).cut(pipe, "wall")
    mesh = mesh.with_boundary("end", lambda x: abs((x - np.array([0.8, 0.5, 0.5])) @ axis) < 1e-9)
    mesh = mesh.refined().refined([0])
    is_flat = mesh.face_normals @ axis > (1 - 1e-9) * np.linalg.norm(axis)
    flat = np.intersect1d(np.flatnonzero(is_flat), mesh.topology.boundary_faces)
    assert mesh.faces_named("end").tolist() == flat.tolist()


def test_a_moved_mesh_is_refined_by_its_moved_shape_and_seeds():
    mesh = vem.voronoi_mesh(150, lloyd=3).cut(ball(), "ball")
    seeds = mesh.seeds + 1e-7
    moved = mesh.with_seeds(seeds).with_shapes({"ball": ball(0.351)})
    refined = jax.tree.map(np.array, moved).refined()
    assert refined.volume == approx(1 - 4 / 3 * np.pi * 0.351**3, rel=5e-5)
    assert abs(refined.with_seeds(seeds).points - refined.points).max() < 1e-12
    scaled = mesh.triangulated().with_points(2 * mesh.points)
    assert scaled.refined([0]).volume == approx(8 * mesh.volume, rel=1e-12)


@pytest.mark.parametrize("kind", ["cubes", "voronoi"])
@pytest.mark.parametrize("is_loaded", [False, True])
def test_shape_derivatives_of_a_refined_mesh_agree_with_differences(kind, is_loaded):
    old = vem.cube_mesh(5) if kind == "cubes" else vem.voronoi_mesh(150, lloyd=3)
    cut = old.cut(ball(), "ball")
    mesh = (replace(cut, history=None) if is_loaded else cut).refined(nearest(cut, 0.3, 3))
    assert (
        mesh.n_cells > cut.n_cells + 10 and (mesh.volume == approx(cut.volume, 1e-13)) == is_loaded
    )
    saved = derivation_from_arrays(*derivation_to_arrays(mesh.derivation), len(mesh.points))
    mesh = replace(mesh, derivation=saved)

    def measure(radius):
        moved = mesh.with_shapes({"ball": ball(radius)})
        return (moved.cell_volumes**2).sum() + moved.face_areas.mean()

    difference = (measure(0.35 + 1e-7) - measure(0.35 - 1e-7)) / 2e-7
    assert jax.grad(measure)(0.35) == approx(difference, rel=1e-5)


def test_a_refined_mesh_follows_its_seeds_under_jit():
    mesh = vem.voronoi_mesh(20, lloyd=2).refined([3, 4])
    direction = np.random.default_rng(0).normal(size=(20, 3))

    def measure(t):
        return jnp.sum(mesh.with_seeds(mesh.seeds + t * direction).cell_volumes ** 2)

    difference = (measure(1e-7) - measure(-1e-7)).item() / 2e-7
    assert float(jax.jit(jax.grad(measure))(0.0)) == approx(difference, rel=1e-5)
    with pytest.raises(vem.MeshError, match="moved too far"):
        measure(0.02)


@pytest.mark.parametrize(
    ("cells", "message"),
    [([8], "no cell 8"), ([-1], "no cell -1"), ([0.5], "float64"), ([True], "as 8 booleans")],
)
def test_wrong_cells_are_refused(cells, message):
    with pytest.raises(vem.MeshError, match=message):
        vem.cube_mesh(2).refined(cells)


def test_no_cells_and_repeated_cells():
    mesh = vem.cube_mesh(2)
    assert mesh.refined([]) is mesh and mesh.refined([1, 1]).n_cells == 15


def test_a_solution_on_a_refined_and_split_mesh_is_exact_and_is_saved(tmp_path):
    lower = HalfSpace((0.5, 0.5, 0.45), (0.1, 0.2, 1))
    mesh = vem.voronoi_mesh(8, lloyd=2).split(lower, "lower").refined([0])
    shear = vem.Velocity(lambda x: jnp.array([x[1], x[2], x[0]]))
    solution = vem.solve(vem.Stokes(1.0, {"*": shear}), vem.Space(mesh))
    solution.save(tmp_path / "a.npz")
    loaded = vem.load(tmp_path / "a.npz")
    assert np.asarray(loaded.velocity([0.2, 0.3, 0.6])) == approx([0.3, 0.6, 0.2], abs=1e-7)
    assert loaded.mesh.regions == mesh.regions
    moved = {"lower": HalfSpace((0.5, 0.5, 0.45001), (0.1, 0.2, 1))}
    assert loaded.mesh.with_shapes(moved).points == approx(mesh.with_shapes(moved).points)
