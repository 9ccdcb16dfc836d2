"""What has been compiled for one mesh serves every other mesh of its size class."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.compilation import caching
from jaxvem.shapes import Cylinder, HalfSpace, Sphere, Voxels
from jaxvem.space import size_classes
from tests.flows import USERS_CLASSES, approx, cavity, relative
from tests.lowering import compilations


@pytest.fixture(autouse=True)
def _no_kernel_is_dropped(monkeypatch):
    """Make room before each test, since the library would otherwise do so in the middle of it."""
    if caching.is_near_mapping_limit():
        jax.clear_caches()
    monkeypatch.setattr(caching, "MAX_MAPPING_FRACTION", 1.0)


def use_the_users_classes(monkeypatch):
    for name, value in USERS_CLASSES.items():
        monkeypatch.setattr(size_classes, name, value)


def random_job(cells, seed):
    """Return a cut mesh and its conditions, with names and numbers of boundaries of its own."""
    random, mesh = np.random.default_rng(seed), vem.voronoi_mesh(cells, lloyd=1, seed=seed)
    centre, radius = random.uniform(0.45, 0.55, 3), random.uniform(0.25, 0.35)
    shape = [
        ~Sphere(centre, radius),
        ~Cylinder(centre, (0, 0.1, 1), radius),
        HalfSpace(centre + radius, (0.1, 1, 0.5)),
        lambda x: x[1] - 0.8 - 0.1 * jnp.sin(4 * x[0] + radius),
    ][seed % 4]
    mesh, ends = mesh.cut(shape, f"body {seed}"), {"xmin": vem.Velocity((1, 0, 0))}
    if seed % 3:
        mesh = mesh.with_boundary(f"drain {seed}", lambda x: (x[0] > 1 - 1e-9) & (x[1] < 0.4))
        ends[f"drain {seed}"] = vem.Outflow(0.1)
    walls = dict.fromkeys(["zmin", "ymin", f"body {seed}"][: seed % 4], vem.NoSlip())
    return mesh, ends | walls | {"xmax": vem.Outflow(), "*": vem.NoSlip()}


def test_twenty_jobs_compile_newtons_loop_at_most_three_times(monkeypatch):
    use_the_users_classes(monkeypatch)
    with compilations() as names:
        for seed, cells in enumerate([*np.geomspace(100, 1200, 19).astype(int), 16_000]):
            mesh, boundary = random_job(int(cells), seed)
            solution = vem.solve(vem.Stokes(1.0, boundary), vem.Space(mesh), tolerance=0.3)
            assert solution.flux("xmin") < 0 < solution.flux("xmax")
    assert 2 <= sum("jaxvem_advance" in name for name in names) <= 3
    assert sum("tables" in name for name in names) <= 1


def test_another_mesh_compiles_nothing_and_its_padding_changes_nothing(monkeypatch, capsys):
    def inlet(x):
        return jnp.array([x[1] * (1 - x[1]), 0, 0])

    sides = {"xmin": vem.Velocity(inlet), "xmax": vem.Outflow(), "zmin": vem.Symmetry()}
    flow = vem.NavierStokes(0.1, {**sides, "*": vem.NoSlip()}, force=lambda x: x[::-1])

    def run(cells, seed):
        mesh = vem.voronoi_mesh(cells, lloyd=10, seed=seed)
        solution = vem.solve(flow, vem.Space(mesh), progress=bool(seed))
        probe, errors = solution.velocity([0.4, 0.5, 0.6]), solution.errors(inlet, 0.0)
        return np.r_[solution.force("ymin"), solution.flux("xmax"), probe, errors]

    run(100, 0)
    with compilations() as names:
        tight = run(45, 1)
    assert names == [] and "Newton step 2" in capsys.readouterr().err
    use_the_users_classes(monkeypatch)
    assert run(45, 1) == pytest.approx(tight, rel=1e-7)


def test_a_run_on_another_mesh_compiles_nothing():
    def run(cells):
        space = vem.Space(vem.voronoi_mesh(cells, lloyd=5))
        return vem.evolve(cavity(0.1), space, [0, 0.1, 0.2], observe=lambda s, t: s.force("zmax"))

    run(40)
    with compilations() as names:
        assert run(70).report.converged
    assert names == []


def test_a_gradient_on_a_fresh_cut_compiles_nothing():
    uncut = vem.voronoi_mesh(90, lloyd=10)

    def ball(radius):
        return lambda x: radius - jnp.linalg.norm(x - 0.5)

    def drag(radius, mesh):
        space = vem.Space(mesh.with_shapes({"ball": ball(radius)}))
        return vem.solve(cavity(1.0, vem.Stokes), space).force("ball")[0]

    jax.grad(drag)(0.41, uncut.cut(ball(0.41), "ball"))
    with compilations() as names:
        mesh = uncut.cut(ball(0.36), "ball")
        gradient = jax.grad(drag)(0.36, mesh)
    assert names == []
    assert gradient == approx((drag(0.36 + 1e-5, mesh) - drag(0.36 - 1e-5, mesh)) / 2e-5, rel=1e-4)


SHAPES = {
    "a pack": lambda r: ~(Sphere((0.3, 0.3, 0.3), r) | Sphere((0.72, 0.7, 0.7), 0.9 * r)),
    "an edge": lambda r: Cylinder((0.5, 0.5, 0), (0, 0, 1), 2 * r) & (lambda x: x[0] - 3 * r),
    "an image": lambda r: Voxels(r * np.random.default_rng(0).uniform(0.1, 4, (2, 2, 2))),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_cut_that_moves_by_tiles_has_the_hosts_points_and_their_derivative(name):
    shape, uncut = SHAPES[name], vem.voronoi_mesh(200, lloyd=5)
    mesh = (uncut.with_periodic("zmin", "zmax") if name == "an edge" else uncut).cut(
        shape(0.2), "s"
    )
    motion = np.random.default_rng(1).normal(size=(200, 3))

    def points(change):
        moved = mesh.with_seeds(mesh.seeds + change * motion / 100) if name == "an edge" else mesh
        return moved.with_shapes({"s": shape(0.2 + change)}).points

    found, tangents = jax.jvp(points, (1e-6,), (1.0,))
    assert relative(found, points(1e-6)) < 1e-12
    assert relative(tangents, (points(1.1e-6) - points(0.9e-6)) / 2e-7) < 1e-5
