"""Compare the permeabilities of crops of a scan with a lattice-Boltzmann method's, as a table.

python -m experiments.porous berea_200.npz [--whole] [--cells N ...] [--no-reference]
"""

import argparse
import resource
import time

import numpy as np

import jaxvem as vem
from experiments import lattice_boltzmann

WIDTH = 96
CROPS = {(0, 0, 0): "xyz", (104, 104, 104): "xz", (0, 104, 52): "xz"}  # first voxels, and axes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", help="a file of 200³ voxels or more, true in the pores")
    parser.add_argument("--whole", action="store_true", help="solve on all of it, along x")
    parser.add_argument("--cells", type=int, nargs="+", default=[None])
    parser.add_argument("--no-reference", action="store_true")
    arguments = parser.parse_args()
    vem.setup()
    image = np.asarray(vem.shapes.Voxels(arguments.image).array)
    print("| Crop | Axis | Reference | Cells | Permeability | Processor seconds | Peak GB |")
    print("|---|---|---|---|---|---|---|")
    for corner, axes in ({None: "x"} if arguments.whole else CROPS).items():
        pores = image[*(slice(i, i + WIDTH) for i in corner)] if corner else image
        for axis in axes:
            reference = np.nan
            if not arguments.no_reference:
                reference = lattice_boltzmann.permeability(pores, "xyz".index(axis))
            for cells in arguments.cells:
                start = time.process_time()
                result = vem.permeability(pores, axis, cells)
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
                print(
                    f"| {corner} | {axis} | {reference:.5f} | {result.solution.mesh.n_cells} | "
                    f"{result.value:.5f} | {time.process_time() - start:.0f} | {peak:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
