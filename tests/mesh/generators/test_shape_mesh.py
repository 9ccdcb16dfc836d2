import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxvem as vem
from jaxvem.mesh.generators.octree import Level, grow_octree, octree_mesh
from jaxvem.mesh.locate import locate
from jaxvem.shapes import Box, Cylinder, HalfSpace, Sphere, Surface
from tests.meshes import cells_of, named_areas


def rod(start, end, radius):
    axis = np.subtract(end, start)
    return Cylinder(start, axis, radius) & HalfSpace(start, -axis) & HalfSpace(end, axis)


def width_at(mesh, x):
    return np.cbrt(mesh.cell_volumes[locate(mesh, [x])[0]])


CUBE = (0, 0, 0), (1, 1, 1)
SHAPES = {  # the shape, its box and its volume
    "ball": (Sphere((5, 5, 5), 2), None, 32 / 3 * np.pi),
    "pipe": (Cylinder((0, 0, 0), (1, 0, 0), 0.5) & Box((0, -1, -1), (4, 1, 1)), None, np.pi),
    "rod": (rod((0.1,) * 3, (0.9,) * 3, 0.04), None, np.pi * 0.04**2 * 0.8 * 3**0.5),
    "wake": (Box((0, 0, 0), (9, 4, 4)) - Sphere((3, 2, 2), 0.5), None, 144 - np.pi / 6),
    "ellipsoid": (
        lambda x: jnp.sum((x / jnp.array([3, 2, 1])) ** 2) - 1,
        [[-4] * 3, [4] * 3],
        8 * np.pi,
    ),
}


@pytest.mark.parametrize("seed", range(5))
def test_a_random_octree_fills_its_box_with_closed_cells(seed):
    random, box = np.random.default_rng(seed), np.array([[-1, 0, 2], [2, 2, 3.0]])
    leaves = grow_octree(
        Level.covering(box, 1), lambda a: (random.random(len(a.centres)) < 0.4) & (a.counts[2] < 8)
    )
    mesh = octree_mesh(leaves)
    assert mesh.volume == approx(6) and named_areas(mesh)["ymax"] == approx(3)
    # This constructor checks that every cell is closed, and matches the faces by itself.
    rebuilt = vem.Mesh.from_cells(mesh.points, cells_of(mesh))
    assert rebuilt.topology.n_faces == mesh.topology.n_faces and len(leaves) > 2


@pytest.mark.parametrize("cells", [700, 4000])
@pytest.mark.parametrize("kind", SHAPES)
def test_the_count_and_the_volume_are_as_asked(kind, cells, caplog):
    shape, box, volume = SHAPES[kind]
    mesh = vem.mesh_shape(shape, cells, box=box)
    assert mesh.n_cells == approx(cells, rel=0.25) and mesh.volume == approx(volume, rel=3e-3)
    assert not caplog.text and mesh.topology.cell_components.max() == 0
    assert mesh.history.background.n_cells < 8 * cells  # the work follows the cells, not the box


def test_cells_are_finer_where_the_shape_is_thin_or_curved():
    wake = vem.mesh_shape(SHAPES["wake"][0], 3000)
    assert width_at(wake, (3.6, 2.01, 2.01)) < 0.6 * width_at(wake, (8, 1.1, 1.1))
    assert set(wake.boundary_names) == {"wall", "xmin", "xmax", "ymin", "ymax", "zmin", "zmax"}
    bottle = Sphere((0, 0, 0), 1) | rod((0, 0, 0), (2, 0, 0), 0.12)
    mesh = vem.mesh_shape(bottle, 3000, box=((-1.1,) * 3, (2.1, 1.1, 1.1)))
    assert width_at(mesh, (1.6, 0.01, 0.01)) < 0.3 * width_at(mesh, (-0.5, 0.01, 0.01))


def test_a_size_function_replaces_the_shapes_own():
    shape = SHAPES["wake"][0]
    graded = vem.mesh_shape(shape, 2000, size=lambda x: 10 - x[0])
    assert width_at(graded, (8.9, 1.1, 1.1)) < 0.3 * width_at(graded, (0.3, 1.1, 1.1))
    uniform = vem.mesh_shape(shape, 8000, size=1.0)
    assert np.median(uniform.cell_volumes) == approx(uniform.cell_volumes.max(), rel=0.3)
    assert (graded.n_cells, uniform.n_cells) == approx((2000, 8000), rel=0.25)


def test_a_periodic_mesh_moves_with_its_shape():
    def pores(radius):
        return ~Sphere((0.4, 0.5, 0.5), radius)

    mesh = vem.mesh_shape(pores(0.2), 500, "grain", CUBE, "xz")
    assert mesh.periodic_pairs == (("xmin", "xmax"), ("zmin", "zmax"))
    derivative = jax.grad(lambda radius: mesh.with_shapes({"grain": pores(radius)}).volume)(0.2)
    assert derivative == approx(-4 * np.pi * 0.2**2, rel=0.02)


def test_too_few_cells_are_exceeded_with_a_warning_or_refused(caplog):
    shape, box, volume = SHAPES["rod"]
    assert vem.mesh_shape(shape, 20, box=box).volume == approx(volume, rel=0.01)
    assert "more than the 20 asked for" in caplog.text
    with pytest.raises(vem.MeshError, match="too coarse"):
        vem.mesh_shape(rod((0.1,) * 3, (0.9,) * 3, 1e-3), 100, box=box)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Cylinder((0, 0, 0), (1, 0, 0), 1),), "along x is not known. Give box="),
        ((Sphere((0, 0, 0), 1), 0), "positive integer"),
        ((Sphere((0, 0, 0), 1), 100.0), "positive integer"),
        ((Sphere((0, 0, 0), 1) & Sphere((5, 0, 0), 1),), "do not overlap"),
        ((Sphere((9, 9, 9), 1), 100, "wall", CUBE), "Check its units"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(vem.MeshError, match=message):
        vem.mesh_shape(*arguments)


def test_a_real_aorta_keeps_its_volume_and_its_ends(shared):
    mesh = vem.mesh_shape(Surface(shared / "samples" / "aorta_open_ends.stl"))
    ends = [named_areas(mesh)[f"end{i}"] for i in (1, 2, 3)]
    assert [mesh.volume, *ends] == approx([12452.2, 185.58, 61.11, 59.95], rel=1e-3)
    assert mesh.n_cells == approx(5000, rel=0.25) and mesh.topology.cell_components.max() == 0
