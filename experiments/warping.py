"""Run the patch test on random warpings of small meshes, and on mesh files.

    python -m experiments.warping [--count 200] [FILE ...]

Each mesh must reproduce a quadratic flow, or be refused with an error that names a cell.
"""

import argparse
import re
import sys
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from jaxvem.files.raw_mesh import RawMesh
from jaxvem.mesh.reading.repair import build_mesh

# The patch test passes if the relative error of the velocity gradient is below this limit.
LIMIT = 1e-6
# Linux allows a process 65,530 memory maps, and the kernels of some twenty meshes use them up.
MAX_TOPOLOGIES = 10
KINDS: dict[str, Callable[[], vem.Mesh]] = {
    "hexahedra": lambda: vem.cube_mesh(2),
    "layers": lambda: vem.cube_mesh((2, 2, 2), box=((0, 0, 0), (1, 1, 0.04))),
    "polyhedra": lambda: vem.voronoi_mesh(5, lloyd=10),
}


@cache
def _original(kind: str) -> vem.Mesh:
    return KINDS[kind]()


def warped_mesh(kind: str, seed: int) -> vem.Mesh:
    """Return a randomly warped mesh, repaired as ``read_mesh`` would repair it.

    Every point moves by a fraction of its shortest edge. The mesh is also bent as a whole, which
    warps a thin cell by more than its thickness.
    """
    mesh, random = _original(kind), np.random.default_rng(seed)
    topology, points = mesh.topology, np.array(mesh.points)
    lengths = np.linalg.norm(np.diff(points[topology.edges], axis=1), axis=2)
    shortest = np.full(len(points), np.inf)
    np.minimum.at(shortest, topology.edges, lengths)
    points += random.uniform(0.05, 0.4) * shortest[:, None] * random.uniform(-1, 1, points.shape)
    points[:, 2] += random.uniform(-0.6, 0.6) * points[:, 0] * points[:, 1]
    raw, half_faces = RawMesh(points), topology.loops.take(topology.cell_faces)
    raw.add_polyhedra(half_faces, np.diff(topology.cell_offsets), np.arange(mesh.n_cells))
    return build_mesh(raw)[0]


def patch_test(mesh: vem.Mesh) -> float:
    """Return the relative H1 error for a quadratic flow with a linear pressure."""
    centre, size = mesh.points.mean(axis=0), np.ptp(mesh.points, axis=0).max(keepdims=True)

    def velocity(point: jax.Array) -> jax.Array:
        x, y, z = (point - centre) / size
        return jnp.array([y * y + x * z + y, z * z - x + y * z, x * x - z * z + x * y])

    def pressure(point: jax.Array) -> jax.Array:
        return ((point - centre) / size**2).sum()

    force = (1 - np.array([2, 2, 0])) / size**2
    flow = vem.Stokes(1.0, {"*": vem.Velocity(velocity)}, force)
    solution = vem.solve(flow, vem.Space(mesh), tolerance=1e-12)
    return float(solution.errors(velocity, pressure).velocity_h1 * size[0] / np.sqrt(mesh.volume))


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.warping", description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--count", type=int, default=200, help="the number of random warpings")
    arguments = parser.parse_args()
    vem.setup()
    meshes = {file: partial(vem.read_mesh, file) for file in arguments.files}
    for seed in range(arguments.count):
        kind = list(KINDS)[seed % len(KINDS)]
        meshes[f"{kind} {seed}"] = partial(warped_mesh, kind, seed)
    failed, compiled = [], set()
    for name, make in meshes.items():
        if len(compiled) > MAX_TOPOLOGIES:
            jax.clear_caches()
            compiled.clear()
        try:
            mesh = make()
            compiled.add(hash(mesh.topology))
            error = patch_test(mesh)
            outcome, passed = f"error {error:.1e}", error < LIMIT
        except (vem.MeshError, vem.ConvergenceError) as refusal:
            outcome, passed = str(refusal), bool(re.search(r"[Cc]ell \d+", str(refusal)))
        print(f"{name}: {outcome}", flush=True)
        failed += [] if passed else [name]
    if failed:
        sys.exit(f"The patch test failed on {', '.join(failed)}.")


if __name__ == "__main__":
    main()
