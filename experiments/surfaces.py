"""Measure how the time and the memory to load a surface, and to cut by it, grow with its triangles.

python -m experiments.surfaces [--triangles 10000 100000 1000000] [--cells 3000]
"""

import argparse
import logging
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

import jaxvem as vem
from jaxvem.files.surfaces import STL_TRIANGLE
from jaxvem.shapes import Surface

Rings = Float[np.ndarray, "rings around 3"]

TURN = Rotation.from_rotvec([0.3, 0.5, 0.2]).as_matrix()
REPEATS = 3


def vessel(count: int) -> Rings:
    """Return the rings of a bent tube with a bulge, for about ``count`` compact triangles."""
    around = round((count / 4) ** 0.5)
    s, angles = np.ogrid[0 : 1 : 1j * (2 * around + 1), 0 : 2 * np.pi : 1j * (around + 1)]
    radii = 0.25 + 0.1 * np.sin(np.pi * s) ** 2
    section = 1.2 + radii * np.cos(angles), radii * np.sin(angles)
    return np.dstack([section[0] * np.cos(2 * s), section[0] * np.sin(2 * s), section[1]])[:, :-1]


def pipe(count: int) -> Rings:
    """Return the two rings of a straight pipe, whose ``count`` triangles run its whole length."""
    angles = np.linspace(0, 2 * np.pi, count // 2, endpoint=False)
    return np.array([np.c_[np.cos(angles), np.sin(angles), z + 0 * angles] for z in (0, 4)])


SHAPES: dict[str, Callable[[int], Rings]] = {"compact": vessel, "long and thin": pipe}


def write_tube(rings: Rings, path: Path) -> None:
    """Write the open tube through these rings as a binary STL, turned away from the axes."""
    here = rings @ TURN
    ahead = np.roll(here, -1, axis=1)
    corners = np.stack([here[:-1], ahead[:-1], ahead[1:], here[:-1], ahead[1:], here[1:]], axis=2)
    rows = np.zeros(corners.size // 9, STL_TRIANGLE)
    rows["corners"] = corners.reshape(-1, 3, 3)
    path.write_bytes(bytes(80) + len(rows).to_bytes(4, "little") + rows.tobytes())


def costs(path: Path, cells: int) -> Float[np.ndarray, "3"]:
    """Return the processor seconds to load a surface and to cut by it, and their peak megabytes."""
    box = Surface(path).box
    background = vem.voronoi_mesh(cells, lloyd=2, box=box + [[-0.02], [0.02]] * np.ptp(box, axis=0))

    def run() -> np.ndarray:
        start, surface, loaded = time.process_time(), Surface(path), time.process_time()
        background.cut(surface, "wall")
        return np.diff([start, loaded, time.process_time()])

    seconds = np.min([run() for _ in range(REPEATS)], axis=0)
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.append(seconds, peak / 1e6)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.surfaces", description=__doc__)
    parser.add_argument("--triangles", type=int, nargs="+", default=[10**4, 10**5, 10**6])
    parser.add_argument("--cells", type=int, default=3000, help="in the surface's bounding box")
    options = parser.parse_args()
    logging.getLogger("jaxvem").setLevel(logging.ERROR)
    report = partial(print, sep=" | ", flush=True)
    report("Triangles", "Count", "Loading, s", "Cutting, s", "Peak, MB")
    with tempfile.TemporaryDirectory() as folder:
        for name, rings in SHAPES.items():
            for count in options.triangles:
                write_tube(rings(count), path := Path(folder) / "tube.stl")
                report(name, f"{count:,}", *(f"{x:.3g}" for x in costs(path, options.cells)))


if __name__ == "__main__":
    main()
