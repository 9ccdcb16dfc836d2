"""This module computes an image's permeability by the lattice-Boltzmann method, as a reference.

The scheme is the linear D3Q19 one with two relaxation times and the magic parameter 3/16, whose
walls lie midway between the voxels' centres. The image is mirrored at its inlet and its outlet.
"""

from itertools import product

import numpy as np

from jaxvem.porous.percolation import percolating_voxels

# In this order, reversing the list reverses each velocity.
VELOCITIES = np.array([c for c in product((-1, 0, 1), repeat=3) if abs(np.array(c)).sum() < 3])
WEIGHTS = np.choose(abs(VELOCITIES).sum(axis=1), [1 / 3, 1 / 18, 1 / 36])
MIRRORED = (VELOCITIES[:, None] * [-1, 1, 1] == VELOCITIES).all(axis=2).argmax(axis=1)
VISCOSITY, MAGIC = 0.04, 3 / 16
STEPS, TOLERANCE = 600, 1e-3  # the run ends once so many steps change the result this little


def _collision() -> np.ndarray:
    """Return the matrix that multiplies a row of populations in a collision."""
    identity = np.eye(len(WEIGHTS))
    even, odd = (identity + identity[::-1]) / 2, (identity - identity[::-1]) / 2
    excess = identity - WEIGHTS * (1 + 3 * VELOCITIES @ VELOCITIES.T)
    times = 3 * VISCOSITY + 0.5, MAGIC / (3 * VISCOSITY) + 0.5
    return (identity - excess @ (even / times[0] + odd / times[1])).astype(np.float32)


def permeability(image: np.ndarray, axis: int) -> float:
    """Return the permeability in voxels squared, between two pressures and with sealed sides."""
    pores = np.moveaxis(percolating_voxels(image, axis, ()), axis, 0)
    voxels, nodes = np.argwhere(pores), np.full(pores.shape, -1, dtype=np.int32)
    nodes[pores], count = np.arange(len(voxels)), len(WEIGHTS)
    nodes = np.pad(
        np.pad(nodes, [(1, 1), (0, 0), (0, 0)], "edge"),
        [(0, 0), (1, 1), (1, 1)],
        constant_values=-1,
    )
    upstream = np.column_stack([nodes[*(voxels + 1 - c).T] for c in VELOCITIES])
    planes, directions = voxels[:, :1] - VELOCITIES[:, 0], np.arange(count)
    is_image = (upstream >= 0) & ((planes < 0) | (planes == len(pores)))
    sources = count * upstream + np.where(is_image, MIRRORED, directions)
    bounced = count * np.arange(len(voxels))[:, None] + directions[::-1]
    sources, images = np.where(upstream < 0, bounced, sources), np.flatnonzero(is_image)
    # The density is 1/2 at the inlet and -1/2 at the outlet, and its departure is odd about both.
    twice_ends = (WEIGHTS * VELOCITIES[:, 0])[images % count]
    populations = (WEIGHTS * (0.5 - (voxels[:, :1] + 0.5) / len(pores))).astype(np.float32)
    collision, last = _collision(), np.inf
    while True:
        for _ in range(STEPS):
            streamed = populations.take(sources)
            streamed.flat[images] = twice_ends - streamed.flat[images]
            populations = streamed @ collision
        mean_velocity = populations.sum(axis=0, dtype=float) @ VELOCITIES[:, 0] / pores.size
        value = VISCOSITY * mean_velocity * 3 * len(pores)
        if abs(value - last) <= TOLERANCE * value:
            return float(value)
        last = value
