import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from jaxvem.mesh import Mesh, cube_mesh, tetra_mesh, voronoi_mesh
from jaxvem.shapes import Sphere
from tests.lowering import compilations
from tests.meshes import cells_of, l_shaped_mesh, named_areas, ring_mesh

quick = settings(max_examples=20, derandomize=True, deadline=None, database=None)
BUILDERS = [
    lambda: cube_mesh((2, 3, 1)),
    lambda: tetra_mesh(2, jitter=0.15),
    lambda: voronoi_mesh(20),
    l_shaped_mesh,
    ring_mesh,
]


@pytest.mark.parametrize("build", BUILDERS)
def test_topology_tables_agree(build):
    mesh = build()
    t = mesh.topology
    for f in range(t.n_faces):
        span = slice(*t.face_offsets[f : f + 2])
        loop = t.face_vertices[span]
        assert_array_equal(t.edges[t.face_edges[span]], np.sort(np.c_[loop, np.roll(loop, -1)]))
    for c in range(t.n_cells):
        span = slice(*t.cell_offsets[c : c + 2])
        faces, signs = t.cell_faces[span], t.cell_signs[span]
        assert (t.face_cells[faces, (1 - signs) // 2] == c).all()
        assert_allclose(signs * mesh.face_areas[faces] @ mesh.face_normals[faces], 0, atol=1e-14)
    holes = build is ring_mesh
    assert t.n_points - t.n_edges + t.n_faces - t.n_cells == 1 - holes
    assert_array_equal(np.unique(t.face_vertices), np.arange(t.n_points))
    assert_array_equal(np.flatnonzero(mesh.face_labels >= 0), t.boundary_faces)
    assert_allclose(mesh.volume, 8 / 9 if holes else 1)


def test_convex_cells_match_their_hulls():
    mesh = voronoi_mesh(15, seed=3)
    for c, faces in enumerate(cells_of(mesh)):
        corners = mesh.points[np.unique(np.concatenate(faces))]
        assert_allclose(mesh.cell_volumes[c], ConvexHull(corners).volume)
        assert_allclose(mesh.cell_diameters[c], pdist(corners).max())


def test_non_convex_cell_has_the_measures_of_its_three_cubes():
    mesh = l_shaped_mesh()
    assert_allclose(mesh.cell_volumes, [3 / 8, 1 / 8, 3 / 8, 1 / 8])
    assert_allclose(mesh.cell_centroids[0], [5 / 12, 5 / 12, 1 / 4])
    floor = mesh.faces_named("zmin")
    face = floor[mesh.face_areas[floor].argmax()]
    assert_allclose(mesh.face_centroids[face], [5 / 12, 5 / 12, 0])
    assert_allclose(mesh.face_normals[face], [0, 0, -1])


@quick
@given(st.integers(0, 999), st.sampled_from(BUILDERS), st.sampled_from([1e-6, 1, 1e6]))
def test_numbering_orientation_and_units_do_not_matter(seed, build, scale):
    rng, mesh = np.random.default_rng(seed), build()
    renumber = rng.permutation(len(mesh.points))
    cells = [
        [np.roll(renumber[face], rng.integers(9))[:: rng.choice([-1, 1])] for face in cell]
        for cell in cells_of(mesh)
    ]
    rotation, shift = Rotation.from_rotvec(rng.normal(size=3)).as_matrix(), 1e3 * rng.normal(size=3)
    moved = Mesh.from_cells(scale * (mesh.points[renumber.argsort()] @ rotation + shift), cells)
    assert_allclose(moved.cell_volumes / scale**3, mesh.cell_volumes, rtol=1e-9)
    assert_allclose(
        moved.cell_centroids / scale - shift, mesh.cell_centroids @ rotation, atol=1e-10
    )


@quick
@given(st.integers(0, 999), st.integers(5, 12))
def test_triangles_tile_star_shaped_faces_with_collinear_vertices(seed, n):
    rng = np.random.default_rng(seed)
    z = rng.uniform(0.2, 1, n) * np.exp(2j * np.pi * np.arange(n) / n)
    area = (z.conj() * np.roll(z, -1)).imag.sum() / 2
    z, n = np.c_[z, (z + np.roll(z, -1)) / 2].ravel(), 2 * n
    points = [(w.real, w.imag, height) for height in (0, 1) for w in z]
    walls = [[i, (i + 1) % n, (i + 1) % n + n, i + n] for i in range(n)]
    mesh = Mesh.from_cells(points, [[range(n), range(n, 2 * n), *walls]]).triangulated()
    floor = mesh.face_centroids[:, 2] == 0
    assert floor.sum() == n - 2 and mesh.face_areas.min() > 1e-6
    assert_allclose(mesh.face_normals[floor, 2], -1)
    assert_allclose([mesh.face_areas[floor].sum(), mesh.volume], area)


def test_triangulated_keeps_names_and_can_be_local():
    mesh = l_shaped_mesh()
    assert named_areas(mesh.triangulated()) == pytest.approx(named_areas(mesh))
    local = mesh.triangulated(lambda x: x[2] > 0.99)
    counts = np.diff(local.topology.face_offsets)
    assert set(counts[local.faces_named("zmax")]) == {3}
    assert set(counts[local.faces_named("zmin")]) == {4, 8}


def all_measures(mesh):
    cell_measures = mesh.cell_volumes, mesh.cell_centroids, mesh.cell_diameters
    return mesh.volume, *cell_measures, mesh.face_areas, mesh.face_normals, mesh.face_centroids


@pytest.mark.parametrize("build", [*BUILDERS, lambda: voronoi_mesh(300)])
def test_traced_measures_match_numpy_and_its_finite_differences(build):
    mesh, random = build(), np.random.default_rng(0)
    start = mesh.points @ (np.eye(3) + 0.1 * random.normal(size=(3, 3)))  # without equal chords
    motion = mesh.points @ random.normal(size=(3, 3))

    def measures(points):
        return all_measures(mesh.with_points(points))

    traced = jax.jvp(measures, (start,), (motion,))
    on_host = (measures(start + step * motion) for step in (0, 1e-6, -1e-6))
    for value, gradient, here, ahead, behind in zip(*traced, *on_host, strict=True):
        assert_allclose(value, here, atol=1e-10)
        assert_allclose(gradient, (ahead - behind) / 2e-6, atol=1e-4)


def test_the_gradient_of_the_volume_of_a_new_cut_compiles_nothing():
    uncut = voronoi_mesh(200, lloyd=5)

    def derivative(radius):
        mesh = uncut.cut(Sphere((0.5, 0.5, 0.5), radius), "ball")
        return jax.grad(lambda r: mesh.with_shapes({"ball": Sphere((0.5,) * 3, r)}).volume)(radius)

    derivative(0.3)
    with compilations() as names:
        found = derivative(0.4)
    assert names == [] and found == pytest.approx(4 * np.pi * 0.4**2, rel=0.02)


def test_traced_geometry_and_its_derivative():
    mesh = l_shaped_mesh()
    matrix = np.eye(3) + 0.2 * np.random.default_rng(0).normal(size=(3, 3))

    def measures(matrix, mesh):
        moved = mesh.with_points(mesh.points @ matrix)
        return moved.volume, (moved.cell_centroids, moved.cell_diameters)

    (_, traced), gradient = jax.jit(jax.value_and_grad(measures, has_aux=True))(matrix, mesh)
    assert_allclose(gradient, np.linalg.det(matrix) * np.linalg.inv(matrix).T)
    assert_allclose(traced[0], mesh.cell_centroids @ matrix)
    assert_allclose(traced[1], measures(matrix, mesh)[1][1])


def test_equal_meshes_share_a_compilation():
    traces = []

    @jax.jit
    def total(mesh):
        traces.append(mesh.n_cells)
        return mesh.points.sum()

    for mesh in (cube_mesh(2), cube_mesh(2, box=((0, 0, 0), (2, 2, 2))), cube_mesh((1, 2, 4))):
        total(mesh)
    assert len(traces) == 2
    assert len(jax.tree.leaves(cube_mesh(1))) == 1 and len(jax.tree.leaves(voronoi_mesh(2))) == 2


def test_with_boundary():
    mesh = voronoi_mesh(12)
    named = mesh.with_boundary("lid", lambda x: jnp.isclose(x[2], 1))
    assert named.topology is mesh.topology and named.seeds is mesh.seeds
    assert named.boundary_names == ("xmin", "xmax", "ymin", "ymax", "zmin", "lid")
    assert_array_equal(named.faces_named("lid"), mesh.faces_named("zmax"))
    assert named_areas(named.with_boundary("lid", lambda x: x[0] == 0))["lid"] == pytest.approx(2)
    with pytest.raises(ValueError, match=r"Did you mean 'lid'.*'xmin'"):
        named.faces_named("Lidd")
    with pytest.raises(ValueError, match="No boundary face"):
        mesh.with_boundary("far", lambda x: x[0] > 2)
    with pytest.raises(ValueError, match="one boolean"):
        mesh.with_boundary("vector", lambda x: x > 0)


def test_meshes_are_float64_without_the_jax_setting():
    script = (
        "from jaxvem.mesh import cube_mesh;"
        "m = cube_mesh(1, ((1, 0, 0), (1 + 1e-9, 1, 1))).with_boundary('a', lambda x: x[0] > 1);"
        "print(m.points.dtype, m.cell_volumes.dtype, len(m.faces_named('a')))"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("float64 float64 5\n", "")
