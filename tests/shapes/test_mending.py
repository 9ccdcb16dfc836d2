"""Damaged prisms and balls are mended to their exact volumes and areas, in any position."""

import numpy as np
import pytest
from pytest import approx
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import jaxvem as vem
from jaxvem.shapes import Surface
from tests.surfaces import (
    ball_triangles,
    box_triangles,
    circle,
    fan_triangles,
    measure,
    text_stl,
    tube_triangles,
)

UP = np.array([0, 0, 1.0])
SEEDS = pytest.mark.parametrize("seed", range(12))


@pytest.fixture
def load(tmp_path):
    """Return a function that shuffles, flips and turns named solids, and reads them as an STL."""

    def load(solids, seed=0):
        rng, moved = np.random.default_rng(seed), {}
        turn, shift = Rotation.random(rng=rng).as_matrix(), rng.normal(size=3)
        for name, corners in (solids if isinstance(solids, dict) else {"": solids}).items():
            corners = rng.permutation(corners) @ turn + shift
            flips = rng.random((len(corners), 1, 1)) < 0.5
            moved[name] = np.where(flips, corners[:, ::-1], corners).astype(np.float32)
        (tmp_path / "part.stl").write_bytes(text_stl(moved))
        return Surface(tmp_path / "part.stl")

    return load


def prism(ring, height=3.0, layers=3):
    return tube_triangles(*(ring + z * UP for z in np.linspace(0, height, layers + 1)))


def area_of(ring):
    return abs(np.cross(ring, np.roll(ring, -1, axis=0)).sum(axis=0)[2]) / 2


def outlines(rng):
    """Return outlines that are not star-shaped, one of them with many collinear points."""
    angles = np.linspace(0, rng.uniform(5, 14), 60)
    arm = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    radii = (0.5 + 0.1 * angles)[:, None]
    corners = np.array([[0, 0], [3, 0], [3, 2], [2.9, 2], [2.9, 0.1], [1, 0.2], [1, 2], [0, 2]])
    steps = np.linspace(corners, np.roll(corners, -1, axis=0), 5, endpoint=False, axis=1)
    flat = [corners, steps.reshape(-1, 2)]
    spiral = np.r_[arm * radii, (arm * (radii + rng.uniform(0.1, 0.5)))[::2][::-1]]
    return [spiral, circle(40, rng.uniform(0.2, 1, 40)), *(np.c_[x, 0 * x[:, 0]] for x in flat)]


@SEEDS
def test_non_convex_ends_are_capped_exactly(seed, load):
    for ring in outlines(np.random.default_rng(seed)):
        volume, areas = measure(load(tube_triangles(ring, ring + UP, 0.9 * ring + 9 * UP), seed))
        area = area_of(ring)
        assert [areas["end1"], areas["end2"]] == approx([area, 0.81 * area], rel=1e-4)
        assert volume == approx(area * (1 + 8 * 2.71 / 3), rel=0.01) and len(areas) == 3


@SEEDS
def test_warped_ends_are_capped(seed, load):
    for ring in circle(50), outlines(np.random.default_rng(seed))[3]:
        bent = ring + 0.03 * np.sin(2 * ring[:, :1] + seed) * ring[:, 1:2] * UP
        volume, areas = measure(load(prism(bent), seed))
        assert [areas["end1"], areas["end2"]] == approx([area_of(ring)] * 2, rel=0.02)
        assert volume == approx(3 * area_of(ring), rel=5e-3)


@SEEDS
def test_an_end_that_was_opened_by_deleting_triangles_is_capped(seed, load):
    rings = [circle(40, 1, z, seed % 3 * z / 2) for z in np.linspace(0, 3, 21)]
    wall = tube_triangles(*rings)
    volume, areas = measure(load(wall[wall.mean(axis=1) @ [0.03 * seed, 0, 1] < 2.5], seed))
    assert volume == approx(2.5 * np.pi, rel=0.025) and set(areas) == {"", "end1", "end2"}
    assert areas["end1"] < 1.2 * np.pi * np.hypot(1, 0.03 * seed)


def test_holes_beside_an_end_are_not_part_of_it(load):
    wall = tube_triangles(*(circle(40, 1, z) for z in (0, 0.005, 0.01, 1)))
    areas = measure(load(np.delete(wall, range(40, 78, 3), 0)))[1]
    assert areas == approx(measure(load(wall))[1])


@SEEDS
@pytest.mark.parametrize("radius", [0.3, 0.97])
def test_nested_rims_are_one_annular_end(radius, seed, load):
    outer, inner = circle(24), circle(17 + seed, radius) + np.array([0.5 * (0.97 - radius), 0, 0])
    volume, areas = measure(load({"pipe": prism(outer), "rod": prism(inner)}, seed))
    area = area_of(outer) - area_of(inner)
    assert list(areas) == ["pipe", "rod", "end1", "end2"] and volume == approx(3 * area, rel=1e-4)
    assert [areas["end1"], areas["end2"]] == approx([area, area], rel=1e-4)


def test_a_bundle_of_tubes_with_a_core_has_an_end_for_each_passage(load):
    rings = [circle(30), *(circle(12, 0.3) + np.array([x, 0, 0]) for x in (-0.5, 0.5))]
    rings.append(circle(12, 0.1) + np.array([0.5, 0, 0]))
    volume, areas = measure(load(np.concatenate([prism(ring) for ring in rings])))
    shell, core = area_of(rings[0]) - 2 * area_of(rings[1]), area_of(rings[3])
    assert list(areas.values())[1:] == approx([shell, shell, core, core], rel=1e-4)
    assert volume == approx(3 * (shell + core), rel=1e-4)


@pytest.mark.parametrize("width", [0.1, 1e-3])
@pytest.mark.parametrize("count", [4, 40])
def test_a_narrow_channel_is_not_stitched_shut(width, count, load):
    ring = circle(count, phase=np.pi / 4) * [1, width, 1]
    volume, areas = measure(load(prism(ring)))
    assert volume == approx(3 * area_of(ring), rel=1e-3) and len(areas) == 3


@SEEDS
def test_accidental_holes_are_wall_but_a_smaller_tube_is_an_end(seed, load, caplog):
    rng, (ball, volume) = np.random.default_rng(seed), ball_triangles(3000, (5, 0, 0), 2)
    centres = ball.mean(axis=1)
    missing = rng.random(len(ball)) < 0.02
    missing |= np.linalg.norm(centres - rng.choice(centres), axis=1) < 0.3
    shape = load(np.r_[ball[~missing], prism(circle(8, 0.02), 1)], seed)
    assert shape.names == ("end1", "end2") and "holes as part of the wall" in caplog.text
    assert measure(shape)[0] == approx(volume, rel=1e-3)
    assert measure(shape)[1]["end1"] == approx(area_of(circle(8, 0.02)), rel=1e-3)


@pytest.mark.parametrize(("name", "rows"), [("in", [3]), ("wall", [5]), ("wall", [5, 29])])
def test_missing_facets_return_to_their_patch(name, rows, load):
    ring = circle(24)
    solids = {"in": fan_triangles(ring), "out": fan_triangles(ring + 3 * UP)}
    solids["wall"] = prism(ring, layers=1)
    expected = measure(load(solids))[1]
    assert measure(load(solids | {name: np.delete(solids[name], rows, 0)}))[1] == approx(expected)


def test_a_small_round_port_in_a_flat_wall_is_an_end(load):
    port, rim = circle(16, 0.02), circle(16)
    tank = np.r_[tube_triangles(port, rim), prism(rim), fan_triangles(rim + 3 * UP)]
    assert measure(load(tank))[1]["end1"] == approx(area_of(port), rel=1e-4)


@pytest.mark.parametrize("seed", range(40))
def test_caps_faceted_unlike_the_wall_are_fitted_to_it(seed, load):
    rng = np.random.default_rng(seed)
    counts, phases = np.exp(rng.uniform(2.1, 5.5, 3)).astype(int), rng.random(3) * (seed % 2)
    wall, low, high = (circle(n, phase=phase) for n, phase in zip(counts, phases, strict=True))
    solids = {"in": fan_triangles(low), "out": fan_triangles(high + 3 * UP), "wall": prism(wall)}
    volume, areas = measure(load(solids, seed))
    assert list(areas) == ["in", "out", "wall"] and volume == approx(3 * area_of(wall), rel=2e-3)
    assert [areas["in"], areas["out"]] == approx([area_of(wall)] * 2, rel=2e-3)


@SEEDS
@pytest.mark.parametrize("gap", [0, 1e-4])
def test_faces_meshed_separately_are_stitched(gap, seed, load):
    rng, solids = np.random.default_rng(seed), {}
    for axis, side in np.ndindex(3, 2):
        u, v = (np.linspace(0, 1, rng.integers(2, 14)) for _ in range(2))
        grid = np.roll(np.stack(np.broadcast_arrays(side, u[:, None], v), axis=-1), axis, axis=-1)
        a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
        corners = np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3, 3)
        solids[f"{'xyz'[axis]}{side}"] = corners + rng.uniform(-gap, gap, 3)
    volume, areas = measure(load(solids, seed))
    assert areas == approx(dict.fromkeys(solids, 1), rel=1e-3) and volume == approx(1, rel=1e-3)


@pytest.mark.parametrize("noise", [1e-6, 1e-4])
def test_triangles_that_share_no_vertex_are_joined(noise, load):
    ball, volume = ball_triangles(300)
    shape = load(ball + np.random.default_rng(0).uniform(-noise, noise, ball.shape))
    assert not shape.names and measure(shape)[0] == approx(volume, rel=1e-3)


def test_cavities_face_inwards_and_touching_solids_unite(load):
    (outer, large), (inner, small) = ball_triangles(radius=0.4), ball_triangles(radius=0.2)
    assert measure(load(np.r_[outer, inner]))[0] == approx(large - small, rel=1e-5)
    box = box_triangles((0, 0, 0), (1, 1, 1))
    for other in box * [-1, 1, 1], box[..., [0, 2, 1]] * [-1, -1, 1] + [0, 1, 0]:
        volume, areas = measure(load(np.r_[box, other]))
        assert (volume, areas[""]) == approx((2, 10), rel=1e-5)
    assert measure(load(np.r_[box, box + np.array([1, 1, 0])]))[0] == approx(2, rel=1e-5)


def test_stray_triangles_are_dropped(load, caplog):
    ball, volume = ball_triangles()
    fin = np.array([ball[0, 0], ball[0, 1], ball[0, 0] + 0.02])
    assert measure(load(np.r_[ball, [fin, fin + 1]]))[0] == approx(volume, rel=1e-5)
    assert "dropped 2 stray triangles" in caplog.text


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize(
    "sheet",
    [
        fan_triangles(circle(24, z=1)),
        tube_triangles(circle(24, z=1), circle(24, 0.5, z=1)),
        fan_triangles(circle(24, 0.5, z=1)),
        prism(circle(12, 0.5, z=1), 1),
        fan_triangles(circle(24, 0.5, z=7)),
    ],
    ids=["partition", "orifice", "loose disc", "loose tube", "outside"],
)
def test_any_sheet_is_refused_by_name(sheet, is_open, load):
    ring = circle(24)
    caps = [] if is_open else [fan_triangles(ring), fan_triangles(ring + 3 * UP)]
    with pytest.raises(vem.MeshError, match=r"part.stl: 'vane' is a sheet"):
        load({"wall": np.concatenate([prism(ring), *caps]), "vane": sheet})


def test_a_large_hole_that_is_not_planar_is_refused(load):
    ball = ball_triangles(centre=0)[0]
    with pytest.raises(vem.MeshError, match=r"open edges around .* far from planar"):
        load(ball[(ball.mean(axis=1)[:, :2] < 0).any(axis=1)])


def test_the_names_of_ends_avoid_those_of_the_file(load):
    shape = load({"end1": fan_triangles(circle(9)), "wall": prism(circle(9))})
    assert shape.names == ("end1", "wall", "end2")


@pytest.mark.parametrize("count", [200, 20_000])
def test_the_distance_to_slivers_is_exact(count, tmp_path):
    rng, turn = np.random.default_rng(0), Rotation.from_rotvec([0.3, 0.5, 0.2]).as_matrix()
    (tmp_path / "a.stl").write_bytes(text_stl({"": prism(circle(count), 3, 1) @ turn}))
    angles, radii = rng.uniform(0, 2 * np.pi, 3000), rng.uniform(0, 1.03, 3000) ** 0.3
    x = np.c_[radii * np.cos(angles), radii * np.sin(angles), rng.uniform(0, 3, 3000)]
    half = np.pi / count
    exact = radii * np.cos(angles % (2 * half) - half) - np.cos(half)
    exact = np.maximum(exact, abs(x[:, 2] - 1.5) - 1.5)
    found, near = Surface(tmp_path / "a.stl")(x @ turn), (exact < 0) & (exact > -0.02)
    assert found == approx(exact, rel=0.2) and near.sum() > 100
    assert found[near] == approx(exact[near], abs=1e-10)


@SEEDS
def test_holes_among_irregular_triangles_are_filled(seed, load):
    rng = np.random.default_rng(seed)
    hull = ConvexHull(Rotation.random(3000, rng=rng).apply(UP))
    shape = load(hull.points[hull.simplices][rng.random(len(hull.simplices)) > 0.03], seed)
    assert not shape.names and measure(shape)[0] == approx(hull.volume, rel=1e-4)
