"""Check random cuts and refinements, run the patch test on some, and measure how volumes converge.

python -m experiments.cuts [--count 500] [--solved 50]
"""

import argparse
import logging
import operator
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from experiments.warping import LIMIT, patch_test
from jaxvem.mesh.connect import build_topology
from jaxvem.mesh.locate import locate
from jaxvem.shapes import Box, Cylinder, HalfSpace, Implicit, Shape, Sphere

Random = np.random.Generator

LATTICE = 4  # every background but the Voronoi ones has a vertex at each multiple of 1 / LATTICE
BACKGROUNDS: dict[str, Callable[[int], vem.Mesh]] = {
    "cubes": lambda n: vem.cube_mesh(2 * n),
    "tetrahedra": lambda n: vem.tetra_mesh(n),
    "jittered tetrahedra": lambda n: vem.tetra_mesh(n, jitter=0.15),
    "random Voronoi": lambda n: vem.voronoi_mesh(4 * n**3),
    "CVT": lambda n: vem.voronoi_mesh(4 * n**3, lloyd=5),
}


@cache
def background(kind: str, n: int = LATTICE) -> vem.Mesh:
    return BACKGROUNDS[kind](n)


def _primitive(random: Random, aligned: bool) -> Shape:
    """Return a random sphere, cylinder, box or half-space.

    An ``aligned`` one passes through vertices, runs along faces, and touches the walls.
    """
    point, direction = random.uniform(0.25, 0.75, 3), random.normal(size=3)
    lengths = random.uniform(0.2, 0.5, 4)
    if aligned:
        point, lengths = (np.round(LATTICE * a) / LATTICE for a in (point, lengths))
        direction = random.permutation([1, *random.integers(-1, 2, 2) * random.integers(2)])
    return [
        Sphere(point, lengths[0]),
        Cylinder(point, direction, lengths[0]),
        Box(point - lengths[1:], point + lengths[0]),
        HalfSpace(point, direction),
    ][random.integers(4)]


def _combination(random: Random, aligned: bool) -> Shape:
    """Return two to four random primitives, combined by union, intersection or difference."""

    def combine(first: Shape, second: Shape) -> Shape:
        return [operator.or_, operator.and_, operator.sub][random.integers(3)](first, second)

    return reduce(combine, [_primitive(random, aligned) for _ in range(random.integers(2, 5))])


def gyroid(waves: float = 1, level: float = 0, phase: np.ndarray | float = 0) -> Shape:
    """Return the gyroid sin x cos y + sin y cos z + sin z cos x < level, with ``waves`` periods."""

    def function(x: jax.Array) -> jax.Array:
        angles = 2 * np.pi * waves * x + phase
        return jnp.sin(angles) @ jnp.roll(jnp.cos(angles), -1) - level

    return Implicit(function)


SHAPES: dict[str, Callable[[Random], Shape]] = {
    "primitive": lambda random: _primitive(random, False),
    "aligned primitive": lambda random: _primitive(random, True),
    "combination": lambda random: _combination(random, False),
    "aligned combination": lambda random: _combination(random, True),
    "gyroid": lambda r: gyroid(r.uniform(0.6, 1.4), r.uniform(-0.8, 0.8), r.uniform(0, 6, 3)),
    "aligned gyroid": lambda random: gyroid(1, phase=np.pi / 2 * random.integers(0, 4, 3)),
}


def _refine(mesh: vem.Mesh, random: Random) -> vem.Mesh:
    """Refine the twelve cells nearest to a random one, and then twelve of those again."""
    centre = mesh.cell_centroids[random.integers(mesh.n_cells)]
    for _ in range(2):
        mesh = mesh.refined(np.argsort(np.linalg.norm(mesh.cell_centroids - centre, axis=1))[:12])
    return mesh


# A mesh without its history is refined as one that was loaded from a file is.
EDITS: dict[str, Callable[[vem.Mesh, Shape, Random], vem.Mesh]] = {
    "cut": lambda mesh, shape, _: mesh.cut(shape, "wall"),
    "refined and cut": lambda mesh, shape, r: _refine(mesh, r).cut(shape, "wall"),
    "cut and refined": lambda mesh, shape, r: _refine(mesh.cut(shape, "wall"), r),
    "cut, loaded and refined": lambda mesh, shape, r: _refine(
        replace(mesh.cut(shape, "wall"), history=None), r
    ),
    "split": lambda mesh, shape, _: mesh.split(shape, "wall"),
    "split and refined": lambda mesh, shape, r: _refine(mesh.split(shape, "wall"), r),
    "refined and split": lambda mesh, shape, r: _refine(mesh, r).split(shape, "wall"),
}


def random_cut(seed: int) -> tuple[str, vem.Mesh, Shape]:
    """Return a description, a cut or split mesh and its shape, which fills 10 to 98 % of the box.

    Successive seeds cycle through every background mesh, kind of shape and sequence of edits.
    """
    random = np.random.default_rng(seed)
    base, kind = list(BACKGROUNDS)[seed % len(BACKGROUNDS)], list(SHAPES)[seed % len(SHAPES)]
    while True:
        shape = SHAPES[kind](random)
        shape = ~shape if random.integers(2) else shape
        if 0.1 < np.mean(np.asarray(shape(random.random((500, 3)))) < 0) < 0.98:
            edit = list(EDITS)[seed % len(EDITS)]
            return f"{kind} in {base}, {edit}", EDITS[edit](background(base), shape, random), shape


def faults(mesh: vem.Mesh, shape: Shape) -> list[str]:
    """Return the faults of a cut mesh, from checks that are independent of the cutting code."""
    topology = mesh.topology
    _, oriented = build_topology(mesh.points, topology.loops, topology.face_cells, mesh.n_cells)
    x = np.random.default_rng(0).random((1000, 3))
    inside = mesh.cells_named("wall") if mesh.region_names else np.arange(mesh.n_cells)
    misplaced = np.mean(np.isin(locate(mesh, x), inside) != (np.asarray(shape(x)) < 0))
    moved = mesh.with_shapes({"wall": shape})
    checks = {
        "it has a defect": (mesh.defects() >= 0).any(),
        "a face is turned inwards": (oriented.face_vertices != topology.face_vertices).any(),
        f"{misplaced:.0%} of the box is on the wrong side": misplaced > 0.05,
        "the split has changed the volume": mesh.region_names and abs(mesh.volume - 1) > 1e-12,
        "the same shape gives other points": abs(moved.points - mesh.points).max() > 1e-9,
    }
    return [fault for fault, found in checks.items() if found]


def volume_errors(kind: str, sizes: tuple[int, ...]) -> dict[str, list[float]]:
    """Return the relative errors in the volumes of four shapes, on backgrounds of these sizes."""
    ball, axes = Sphere((0.49, 0.52, 0.47), 0.4), np.eye(3)
    exact = {
        "ball": (ball, 4 / 3 * np.pi * 0.4**3),
        "half ball": (ball & HalfSpace(ball.centre, (1, 2, 3)), 2 / 3 * np.pi * 0.4**3),
        "two pipes": (
            Cylinder(ball.centre, axes[0], 0.4) & Cylinder(ball.centre, axes[1], 0.4),
            16 / 3 * 0.4**3,
        ),
        "gyroid": (gyroid(phase=np.array([0.1, 0.2, 0.3])), 0.5),
    }
    return {
        name: [abs(background(kind, n).cut(shape, "wall").volume / volume - 1) for n in sizes]
        for name, (shape, volume) in exact.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.cuts", description=__doc__)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--solved", type=int, default=50, help="how many get the patch test")
    options = parser.parse_args()
    vem.setup()
    logging.getLogger("jaxvem").setLevel(logging.ERROR)
    failed = []
    for seed in range(options.count):
        try:
            name, mesh, shape = random_cut(seed)
            found = faults(mesh, shape)
            if seed < options.solved:
                print(f"{seed}, {name}: patch test {(error := patch_test(mesh)):.1e}", flush=True)
                found += ["it fails the patch test"] * (not error < LIMIT)
        except (vem.MeshError, vem.ConvergenceError) as refusal:
            found = [str(refusal)]
        if found:
            print(f"{seed}: {'; '.join(found)}", flush=True)
            failed.append(seed)
    for kind in "cubes", "jittered tetrahedra", "CVT":
        for name, errors in volume_errors(kind, (4, 8, 16)).items():
            print(f"Volume of the {name} in {kind}:", *(f"{error:.1e}" for error in errors))
    if failed:
        sys.exit(f"{len(failed)} of {options.count} cuts failed: {failed}")


if __name__ == "__main__":
    main()
