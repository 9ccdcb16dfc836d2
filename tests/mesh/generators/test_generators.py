import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from jaxvem.errors import MeshError
from jaxvem.mesh import cube_mesh, tetra_mesh, voronoi_mesh

GENERATORS = [
    lambda box: cube_mesh((3, 1, 2), box=box),
    lambda box: tetra_mesh(3, jitter=0.15, box=box),
    lambda box: voronoi_mesh(1, box=box),
    lambda box: voronoi_mesh(60, box=box),
    lambda box: voronoi_mesh(30, lloyd=3, box=box),
]
BOXES = [((-1, 0, 2), (3, 0.1, 3)), ((0, 0, 0), (1e-6,) * 3), ((1e3,) * 3, (1001,) * 3)]


@pytest.mark.parametrize("generate", GENERATORS)
@pytest.mark.parametrize("box", BOXES)
def test_generators_fill_the_box_and_name_its_sides(generate, box):
    mesh, sizes = generate(box), np.subtract(box[1], box[0])
    assert_allclose(mesh.volume, sizes.prod(), rtol=1e-11)
    assert mesh.boundary_names == ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
    for i, name in enumerate(mesh.boundary_names):
        faces, (axis, side) = mesh.faces_named(name), divmod(i, 2)
        assert (mesh.points[mesh.topology.loops.take(faces).values, axis] == box[side][axis]).all()
        assert_allclose(mesh.face_normals[faces, axis], 2 * side - 1)
        assert_allclose(mesh.face_areas[faces].sum(), sizes.prod() / sizes[axis])


@pytest.mark.parametrize("spread", [1, 0.05])
def test_every_vertex_is_nearest_to_the_seeds_of_its_cells(spread):
    seeds = spread * np.random.default_rng(1).uniform(0.01, 0.99, (300, 3))
    mesh = voronoi_mesh(seeds)
    assert_array_equal(mesh.seeds, seeds)
    distances = cdist(mesh.points, seeds)
    offsets, vertices = mesh.topology.cell_vertices
    own = distances[vertices, np.repeat(np.arange(300), np.diff(offsets))]
    assert_allclose(own, distances.min(axis=1)[vertices], atol=1e-14, rtol=0)


def test_a_lloyd_step_moves_seeds_to_centroids():
    assert_allclose(voronoi_mesh(80, lloyd=1).seeds, voronoi_mesh(80).cell_centroids, atol=1e-6)
    assert_allclose(
        voronoi_mesh(80, lloyd=4).seeds, voronoi_mesh(80, lloyd=3).cell_centroids, atol=1e-6
    )


@pytest.mark.parametrize("jitter", [0, 1e-13, 1e-11, 1e-9, 1e-6])
@pytest.mark.parametrize("shifts", [[0], [-1 / 12, 1 / 12]])
def test_seeds_on_exact_and_perturbed_lattices(shifts, jitter):
    seeds = np.concatenate([cube_mesh(3).cell_centroids + shift for shift in shifts])
    mesh = voronoi_mesh(seeds + jitter * np.random.default_rng(0).normal(size=seeds.shape))
    centre = np.linalg.norm(seeds - 0.5, axis=1).argmin()
    assert_allclose([mesh.volume, mesh.cell_volumes[centre] * len(seeds)], 1, rtol=1e-4)


def test_with_seeds_agrees_with_a_new_mesh_and_has_its_derivative():
    mesh = voronoi_mesh(12, lloyd=2)
    step = 1e-6 * np.random.default_rng(0).normal(size=(12, 3))
    near = mesh.with_seeds(mesh.seeds + step)
    after, before = voronoi_mesh(mesh.seeds + step), voronoi_mesh(mesh.seeds - step)
    assert near.topology is mesh.topology
    assert_allclose(near.cell_centroids, after.cell_centroids, atol=1e-14)
    volumes = jax.jit(lambda seeds: mesh.with_seeds(seeds).cell_volumes)
    _, change = jax.jvp(volumes, (mesh.seeds,), (step,))
    assert_allclose(change, (after.cell_volumes - before.cell_volumes) / 2, rtol=1e-6)
    assert mesh.with_points(mesh.points).seeds is None
    assert_allclose(mesh.triangulated().with_seeds(near.seeds).points, near.points)


def test_seeds_have_moved_too_far_exactly_when_the_topology_changes():
    def vertices(mesh):
        return sorted(map(tuple, mesh.diagram.generators.tolist()))

    mesh, rng, outcomes = voronoi_mesh(10, lloyd=2), np.random.default_rng(0), set()
    defects = jax.jit(lambda seeds: mesh.with_seeds(seeds).defects())
    for size in np.geomspace(1e-4, 3e-2, 25):
        seeds = mesh.seeds + size * rng.normal(size=(10, 3))
        same = vertices(voronoi_mesh(seeds)) == vertices(mesh)
        outcomes.add(same)
        assert (defects(seeds) == -1).all() == same == (defects(seeds)[2] == -1)
        if not same:
            with pytest.raises(MeshError, match=r"moved too far .* cell \d"):
                mesh.with_seeds(seeds)
    assert outcomes == {True, False}
    assert defects(mesh.seeds + 2)[2] == 0


def test_lattice_seeds_cannot_be_moved():
    mesh = voronoi_mesh(cube_mesh(2).cell_centroids)
    assert mesh.topology.n_points == 27
    with pytest.raises(MeshError, match="degenerate"):
        jax.jit(mesh.with_seeds)(mesh.seeds)
