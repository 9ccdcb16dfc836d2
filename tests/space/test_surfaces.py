"""These tests compare the reconstructed walls with the shapes that the meshes were made from."""

import jax
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxvem as vem
from jaxvem.shapes import Box, Cylinder, HalfSpace, Sphere
from jaxvem.space.surfaces import host_surfaces
from tests.flows import ROTATION
from tests.pipes import BOX, PIPE, RADIUS, cut_pipe, mapped_pipe


def walls_of(mesh):
    """Return each boundary face's centroid and normal, and the true normal and offset there."""
    faces = mesh.topology.boundary_faces
    centres, normals = mesh.face_centroids[faces], mesh.face_normals[faces]
    true, offsets = host_surfaces(mesh).project(centres[:, None], normals)
    return centres, normals, true[:, 0], offsets[:, 0]


def prism(sides):
    angles = 0.1 + 2 * np.pi * np.arange(sides) / sides
    shape, *others = (
        HalfSpace(0.4 * n, n) for n in np.c_[0 * angles, np.cos(angles), np.sin(angles)]
    )
    for other in others:
        shape &= other
    return vem.voronoi_mesh(200, lloyd=2, box=BOX).cut(shape, "wall")


POLYHEDRA = {
    "one cube": lambda: vem.cube_mesh(1),
    "two cubes": lambda: vem.cube_mesh((1, 1, 2)),
    "tetrahedra": lambda: vem.tetra_mesh(2, jitter=0.15),
    "periodic": lambda: vem.voronoi_mesh(50, periodic="xy"),
    "hanging nodes": lambda: vem.cube_mesh(2).refined([0]),
    "octagonal duct": lambda: prism(8),
    "twelve sides": lambda: prism(12),
    "low step": lambda: vem.voronoi_mesh(100).cut(~Box((-1, -1, -1), (0.4, 0.03, 2)), "wall"),
    "narrow chamfer": lambda: vem.voronoi_mesh(100).cut(HalfSpace((0, 0.02, 0), (-1, -1, 0)), "c"),
    "gentle ramp": lambda: vem.cube_mesh((8, 8, 1)).cut(HalfSpace((0.45, 0, 0), (0.2, -1, 0)), "r"),
}


@pytest.mark.parametrize("name", POLYHEDRA)
def test_flat_walls_stay_flat_up_to_their_edges(name):
    _, normals, true, offsets = walls_of(POLYHEDRA[name]())
    assert abs(true - normals).max() < 1e-11 and abs(offsets).max() < 1e-12


SLAB = (0, -0.5, -0.5), (0.03, 0.5, 0.5)
PIPES = {
    "random cells": lambda: vem.voronoi_mesh(400, box=BOX).cut(PIPE, "wall"),
    "three cells across": lambda: cut_pipe(60),
    "periodic": lambda: vem.voronoi_mesh(200, 3, box=BOX, periodic="x").cut(PIPE, "wall"),
    "slab": lambda: vem.cube_mesh((1, 12, 12), SLAB).cut(PIPE, "wall"),
    "tetrahedra": lambda: mapped_pipe(vem.tetra_mesh((4, 4, 4), box=BOX), jitter=0.1),
    "refined tetrahedra": lambda: mapped_pipe(vem.tetra_mesh((2, 4, 4), box=BOX), 0.1).refined(),
    "extruded": lambda: mapped_pipe(vem.cube_mesh((30, 3, 3), BOX)),
    "hanging nodes": lambda: mapped_pipe(vem.cube_mesh((3, 4, 4), BOX)).refined(np.arange(20)),
}


@pytest.mark.parametrize("name", PIPES)
def test_a_round_pipe_is_recovered_and_its_ends_stay_flat(name):
    centres, normals, true, offsets = walls_of(mesh := PIPES[name]())
    on_wall = np.isin(mesh.topology.boundary_faces, mesh.faces_named("wall"))
    radial = (centres + offsets)[on_wall] * [0, 1, 1]
    assert abs(np.linalg.norm(radial, axis=1) - RADIUS).max() < 2e-3 * RADIUS
    assert abs(true[on_wall] - radial / RADIUS).max() < 3e-3
    assert abs(true - normals)[~on_wall].max() < 1e-11


def torus(x):
    return jax.numpy.hypot(jax.numpy.hypot(x[0], x[1]) - 0.7, x[2]) - 0.27


@pytest.mark.parametrize(
    "shape", [torus, Sphere((0, 0, 0), 0.28) | Cylinder((0, 0, 0), (1, 0, 0), 0.15)]
)
def test_other_shapes_have_far_truer_normals_than_their_facets(shape):
    size = 1 if shape is torus else 0.35
    mesh = vem.voronoi_mesh(800, 5, box=((-size, -size, -0.3), (size, size, 0.3))).cut(
        shape, "wall"
    )
    centres, normals, true, _ = walls_of(mesh)
    on_wall = np.isin(mesh.topology.boundary_faces, mesh.faces_named("wall"))
    exact, areas = (
        jax.vmap(jax.grad(shape))(centres[on_wall]),
        mesh.face_areas[mesh.faces_named("wall")],
    )
    fitted, faceted = (areas @ np.linalg.norm(n[on_wall] - exact, axis=1) for n in (true, normals))
    assert fitted < 0.1 * faceted


def test_the_walls_do_not_depend_on_the_history_or_the_axes(tmp_path):
    (mesh := cut_pipe(60)).write(tmp_path / "pipe.vtu")
    turned = vem.read_mesh(tmp_path / "pipe.vtu")
    turned = turned.with_points(1e3 * (turned.points @ ROTATION.T + 5))
    (centres, _, expected, _), (moved, _, found, _) = walls_of(mesh), walls_of(turned)
    order = KDTree(moved).query(1e3 * (centres @ ROTATION.T + 5))[1]
    assert abs(found[order] - expected @ ROTATION.T).max() < 1e-8
