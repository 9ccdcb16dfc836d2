"""Compute the permeability tensor of a periodic voxel image, on successively finer meshes.

python permeability.py [IMAGE.npy] [--quick]

The image is a 3D array of booleans, true in the pores. Lengths are in units of its longest side.
"""

import sys

import numpy as np
from scipy.ndimage import gaussian_filter

import jaxvem as vem

vem.setup()
quick, files = "--quick" in sys.argv, [word for word in sys.argv if word.endswith(".npy")]

if files:
    image = np.load(files[0])
else:  # random grains that are elongated along x, at a porosity of 0.7
    noise = np.random.default_rng(0).normal(size=(96, 96, 96))
    field = gaussian_filter(noise, np.array([9, 6, 6]) * (2 if quick else 1), mode="wrap")
    image = field < np.quantile(field, 0.7)
sides = np.array(image.shape) / max(image.shape)
pores = vem.shapes.Voxels(image, box=((0, 0, 0), sides))


def permeability(mesh):
    """Return the tensor K, and the solution for the force along z.

    At unit viscosity, a unit force along axis j drives the mean velocity K[:, j].
    """
    space, columns = vem.Space(mesh), []
    for force in np.eye(3):
        solution = vem.solve(vem.Stokes(1.0, {"*": vem.NoSlip()}, force), space, tolerance=1e-6)
        columns.append(solution.integrate(lambda x, u, grad_u, p: u) / sides.prod())
    return np.transpose(columns), solution


last = None
for n in (5,) if quick else (19, 28, 42):
    counts = np.ceil(n * sides).astype(int)
    mesh = vem.cube_mesh(counts, ((0, 0, 0), sides), periodic="xyz").cut(pores, "grains")
    tensor, solution = permeability(mesh)
    print(f"{mesh.n_cells} cells, porosity {mesh.volume / sides.prod():.4f}\n{tensor}", flush=True)
    if last is not None:
        print(f"Change from the last mesh: {abs(tensor - last).max() / tensor.max():.2%}")
    last = tensor

solution.plot("pores.png", normal="x")
