"""Compute the permeability of a voxel image along each axis.

python permeability.py [IMAGE] [--periodic] [--cells N] [--quick]

The image is any file that `shapes.Voxels` reads, and is true in the pores. The flow is driven
between two pressures, or with --periodic by a force in a periodic box, which gives a whole tensor.
"""

import argparse

import numpy as np
from scipy.ndimage import gaussian_filter

import jaxvem as vem

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("image", nargs="?", help="without one, random periodic grains are generated")
parser.add_argument("--periodic", action="store_true", help="join the opposite sides")
parser.add_argument("--cells", type=int, help="the default depends on how fine the pores are")
parser.add_argument("--quick", action="store_true", help="solve on a coarse mesh")
arguments = parser.parse_args()
vem.setup()

if arguments.image:
    image = vem.shapes.Voxels(arguments.image)
else:  # random grains that are elongated along x, at a porosity of 0.7
    noise = np.random.default_rng(0).normal(size=(96, 96, 96))
    field = gaussian_filter(noise, np.array([9, 6, 6]) * (1 + arguments.quick), mode="wrap")
    image = vem.shapes.Voxels(field < np.quantile(field, 0.7))
periodic = "xyz" if arguments.periodic or not arguments.image else ""
cells = arguments.cells
if arguments.quick and not cells:  # one cell for every 40 faces between the pores and the solid
    cells = max(sum(np.diff(image.array > 0.5, axis=i).sum() for i in range(3)) // 40, 150)

tensor, solution = np.zeros((3, 3)), None
for column, axis in enumerate("xyz"):
    result = vem.permeability(image, axis, cells, periodic)
    print(result, flush=True)
    # Sealed sides stop any flow across the axis, so they give only the tensor's diagonal.
    tensor[:, column] = result.mean_velocity if periodic else result.value * np.eye(3)[column]
    solution = result.solution or solution

side = np.ptp(image.box, axis=0).max()
tensor /= side**2
print(f"In units of the longest side, {side:g}, squared:\n{tensor}")
if solution is not None:
    solution.plot("pores.png", normal="x")
