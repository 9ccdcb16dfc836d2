"""Measure how the count, the time and the memory of ``mesh_shape`` follow the cells asked for.

python -m experiments.mesh_shapes [SURFACE ...]
"""

import logging
import sys
import time
import tracemalloc
from importlib.resources import files

import numpy as np

import jaxvem as vem
from experiments.cuts import gyroid
from experiments.vessels import tree
from jaxvem.shapes import Box, Shape, Sphere, Surface

COUNTS = 5000, 50_000
BALL = Sphere((0, 0, 0), 1)


def measure(shape: Shape, cells: int, box: np.ndarray | None) -> np.ndarray:
    """Return the count of cells, the processor time and the peak of the memory in megabytes."""
    start = time.process_time()
    count = vem.mesh_shape(shape, cells, box=box).n_cells
    seconds = time.process_time() - start
    tracemalloc.start()  # this slows the meshing, so it has a run of its own
    vem.mesh_shape(shape, cells, box=box)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([count, seconds, peak / 1e6])


def main() -> None:
    vem.setup()
    logging.getLogger("jaxvem").setLevel(logging.ERROR)
    cube = np.array([[-1.0] * 3, [1.0] * 3])
    cases = {
        "ball": (BALL, None),
        "ball in a box of 1,000 times its own": (BALL, 10.4 * cube),
        "around a ball": (Box(*10 * cube) - BALL, None),
        "gyroid": (gyroid(), cube),
        "tree": (tree(), None),
        "artery": (Surface(str(files("jaxvem") / "cases/examples/artery.stl")), None),
    } | {path: (Surface(path), None) for path in sys.argv[1:]}
    for name, (shape, box) in cases.items():
        vem.mesh_shape(shape, COUNTS[0], box=box)  # compile a function, and index a surface
        few, many = (measure(shape, cells, box) for cells in COUNTS)
        print(
            f"{name}: cells, s, MB {few.round(2)}, {many.round(2)}; ratios {(many / few).round(1)}"
        )


if __name__ == "__main__":
    main()
