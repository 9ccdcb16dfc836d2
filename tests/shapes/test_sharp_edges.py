"""These tests check that cuts by surfaces keep their edges, corners and names."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxvem as vem
from jaxvem.shapes import Box, Sphere, Surface, Transformed
from jaxvem.shapes.level_set import LevelSet
from tests.flows import approx, relative
from tests.surfaces import circle, fan_triangles, measure, text_stl, tube_triangles

EXACT = 1e-4  # The files are rounded to seven digits, and the target is 1e-3.


def random_part(seed):
    """Return the named triangles and the volume of a prism with a chamfer, a step and a hole.

    The section is star-shaped about the hole, so that each end is a ring of quadrilaterals.
    """
    random = np.random.default_rng(seed)
    (width, height), (a, b, c, d) = random.uniform(0.6, 1, 2), random.uniform(0.1, 0.5, 4)
    corners = [(-1, -1), (1 - a, -1), (1, b - 1), (1, 1 - c), (1 - d, 1 - c), (1 - d, 1), (-1, 1)]
    outer = np.column_stack([np.array(corners) * (width, height), np.zeros(7)])
    inner, length = random.uniform(0.15, 0.7) * outer, np.array([0, 0, random.uniform(0.2, 2)])
    walls = tube_triangles(outer, outer + length)
    solids = {
        "inlet": tube_triangles(inner, outer),
        "outlet": tube_triangles(inner + length, outer + length),
        "hole": tube_triangles(inner, inner + length),
        "chamfer": walls[[1, 8]],
        "wall": np.delete(walls, [1, 8], axis=0),
    }
    volume = area_of(solids["inlet"]) * length[2]
    turn, shift = Rotation.random(random_state=seed).as_matrix(), random.normal(size=3)
    return {name: triangles @ turn.T + shift for name, triangles in solids.items()}, volume


def area_of(triangles):
    return np.linalg.norm(np.cross(*np.diff(triangles, axis=1).swapaxes(0, 1)), axis=1).sum() / 2


def surface_of(solids, folder):
    (folder / "part.stl").write_bytes(text_stl({n: t.round(6) for n, t in solids.items()}))
    return Surface(folder / "part.stl")


def around(surface):
    return surface.box + np.array([[-0.03], [0.02]])


def check_areas(mesh, solids, tolerance):
    found = {name: mesh.face_areas[mesh.faces_named(name)].sum() for name in solids}
    assert found == approx({name: area_of(own) for name, own in solids.items()}, rel=tolerance)


@pytest.mark.parametrize("seed", range(50))
def test_a_polyhedral_part_has_its_volume_and_areas(seed, tmp_path, caplog):
    solids, volume = random_part(seed)
    part = surface_of(solids, tmp_path)
    backgrounds = (
        lambda: vem.voronoi_mesh(30 + 10 * seed, seed=seed, box=around(part)),
        lambda: vem.cube_mesh(2 + seed // 6, around(part)),
        lambda: vem.tetra_mesh(2 + seed // 12, box=around(part)),
    )
    background = backgrounds[seed % 3]()
    inside, outside = (background.cut(shape, "part") for shape in (part, ~part))
    assert [inside.volume, background.volume - outside.volume] == approx([volume] * 2, rel=EXACT)
    assert set(inside.boundary_names) == set(solids) and not caplog.text
    check_areas(inside, solids, EXACT)
    check_areas(outside, solids, EXACT)


def test_a_curved_bore_meets_flat_ends_and_combines_with_other_shapes(tmp_path):
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    square = circle(64) / np.maximum(abs(np.cos(angles)), abs(np.sin(angles)))[:, None]
    bore, up = circle(64, 0.6), np.array([0, 0, 1.0])
    solids = {
        "bore": tube_triangles(bore, bore + up),
        "sides": tube_triangles(square, square + up),
        "ends": np.r_[tube_triangles(bore, square), tube_triangles(bore + up, square + up)],
    }
    turn = Rotation.from_rotvec([0.4, -0.2, 0.9]).as_matrix()
    block = surface_of({name: own @ turn.T for name, own in solids.items()}, tmp_path)
    background, volume = vem.cube_mesh(16, around(block)), area_of(solids["ends"]) / 2
    mesh = background.cut(block, "block")
    assert mesh.volume == approx(volume, rel=2e-3)
    check_areas(mesh, {"sides": solids["sides"]}, EXACT)
    check_areas(mesh, {"ends": solids["ends"]}, 1e-3)
    # The fans of triangles on a curved wall have a little more area than the wall itself.
    check_areas(mesh, {"bore": solids["bore"]}, 0.02)
    notched = background.cut(block - Sphere(turn @ (1, 1, 1), 0.5), "notch")
    assert mesh.volume - notched.volume == approx(np.pi * 0.5**3 / 6, rel=0.03)


def test_names_that_meet_in_a_plane_or_on_a_curved_wall_keep_their_areas(tmp_path):
    rings = [circle(48, z=z) for z in (0, 0.8, 2)]
    port = circle(48, 0.4, z=2)
    solids = {
        "bottom": fan_triangles(rings[0]),
        "lower": tube_triangles(*rings[:2]),
        "upper": tube_triangles(*rings[1:]),
        "lid": tube_triangles(rings[2], port),
        "port": fan_triangles(port),
    }
    can = surface_of(solids, tmp_path)
    mesh = vem.voronoi_mesh(1500, lloyd=3, box=around(can)).cut(can, "can")
    check_areas(mesh, {"port": solids["port"]}, EXACT)
    heights = mesh.face_centroids[:, 2]
    assert heights[mesh.faces_named("lower")].max() < 0.8 < heights[mesh.faces_named("upper")].min()
    lower, upper = (mesh.face_areas[mesh.faces_named(name)].sum() for name in ("lower", "upper"))
    assert lower / upper == approx(0.8 / 1.2, rel=1e-3)


def jagged_horn(folder):
    """Return a flared tube with flat ends, whose triangles at the rims face every which way."""
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    rings = [circle(40, 0.6 + 0.2 * z**2, z) for z in np.linspace(0, 1, 9)]
    rings[-1][:, :2] *= 1 + 0.02 * np.cos(10 * angles)[:, None]
    ends = {"inlet": fan_triangles(rings[0]), "outlet": fan_triangles(rings[-1])}
    return surface_of({**ends, "wall": tube_triangles(*rings)}, folder)


def test_a_sheet_is_continuous_beyond_its_rim_and_has_its_gradient(tmp_path):
    sheet = LevelSet(jagged_horn(tmp_path), np.zeros((0, 3))).parts[-2]
    x = circle(4000, 0.805, 1.008, phase=0.123)
    assert abs(np.diff(sheet.on_host(x))).max() < 0.5 * np.linalg.norm(x[1] - x[0])
    steps = 1e-8 * np.random.default_rng(0).normal(size=x.shape)
    differences = (sheet.on_host(x + steps) - sheet.on_host(x - steps)) / 2
    assert abs((sheet.tangent_planes(x)[1] * steps).sum(axis=1) - differences).max() < 1e-13


@pytest.mark.parametrize("is_curved", [False, True])
def test_the_shape_derivative_of_a_surface_agrees_with_differences(is_curved, tmp_path):
    part = jagged_horn(tmp_path) if is_curved else surface_of(random_part(3)[0], tmp_path)
    mesh = vem.voronoi_mesh(800 if is_curved else 60, lloyd=2, box=around(part)).cut(part, "part")
    random = np.random.default_rng(0)
    strain, weights = np.eye(3) + random.normal(size=(3, 3)) / 3, random.normal(size=mesh.n_cells)

    def measures(t):
        moved = mesh.with_shapes({"part": Transformed(part, np.eye(3) + t * strain, (t, 0, -t))})
        outlet = moved.face_areas[mesh.faces_named("outlet")].sum()
        return jnp.stack([moved.volume, outlet, moved.cell_volumes @ weights])

    derivatives = jax.jvp(measures, (0.0,), (1.0,))[1]
    np.testing.assert_allclose(derivatives, (measures(1e-7) - measures(-1e-7)) / 2e-7, rtol=1e-5)
    assert derivatives[0] == approx(mesh.volume * strain.trace(), rel=5e-3 if is_curved else EXACT)


def test_a_transformed_surface_keeps_its_edges_and_names(tmp_path):
    (solids, volume), shift = random_part(5), np.array([3.0, 0, -1])
    matrix = np.array([[0, 2, 0.3], [0.5, 0, 0], [0.1, 0.2, 1]])  # which also reflects
    part = Transformed(surface_of(solids, tmp_path), matrix, shift)
    mesh = vem.mesh_shape(part, 200)
    assert mesh.volume == approx(volume * abs(np.linalg.det(matrix)), rel=EXACT)
    check_areas(mesh, {name: own @ matrix.T for name, own in solids.items()}, EXACT)
    horn = jagged_horn(tmp_path)
    mesh = vem.mesh_shape(Transformed(horn, matrix, shift), 600)
    assert mesh.volume == approx(measure(horn)[0] * abs(np.linalg.det(matrix)), rel=2e-3)


def test_a_transformed_box_is_exact_and_a_singular_matrix_is_refused():
    turn = Rotation.from_rotvec([0.3, 0.5, 0.2]).as_matrix()
    box = Transformed(Box((-1, -1, -1), (1, 1, 1)), turn / 4, (0.5, 0.5, 0.5))
    assert vem.cube_mesh(5).cut(~box, "box").volume == approx(7 / 8, rel=1e-12)
    for matrix in 0, np.ones((3, 3)), (1, 2, 3):
        with pytest.raises(ValueError, match="invertible 3 × 3 matrix"):
            Transformed(box, matrix)


def test_a_linear_flow_is_exact_and_the_cut_follows_its_seeds(tmp_path):
    part = surface_of(random_part(3)[0], tmp_path)
    mesh = vem.voronoi_mesh(40, lloyd=2, box=around(part)).cut(part, "part")
    matrix = np.array([[1.0, 2, 0], [0, -3, 1], [4, 0, 2]])
    flow = vem.Stokes(1.0, {"*": vem.Velocity(lambda x: matrix @ x)})
    assert vem.solve(flow, vem.Space(mesh)).errors(lambda x: matrix @ x, lambda x: 0.0)[0] < 1e-7

    def spread(seeds):
        return (mesh.with_seeds(seeds).cell_volumes ** 2).sum()

    step = 1e-7 * np.random.default_rng(0).normal(size=mesh.seeds.shape)
    difference = (spread(mesh.seeds + step) - spread(mesh.seeds - step)) / 2
    assert relative((jax.grad(spread)(mesh.seeds) * step).sum(), difference) < 1e-5
