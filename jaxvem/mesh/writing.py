"""This module converts a mesh's cells and names into the plain arrays of a VTU file."""

import numpy as np

from jaxvem.files import vtu
from jaxvem.mesh.geometry import Points
from jaxvem.mesh.names import JOINED_TO, Boundary, Regions
from jaxvem.mesh.topology import Topology


def vtu_grid(
    points: Points, topology: Topology, boundary: Boundary, regions: Regions, warp_tolerance: float
) -> vtu.Grid:
    """Return the VTU grid of a mesh, in which each cell lists its own faces, pointing outwards.

    A periodic join is recorded as the type of patch of its first boundary.
    """
    labels = boundary.labels[topology.cell_faces]
    names, joins = boundary.names, np.unique(boundary.labels[topology.periodic_faces], axis=0)
    return vtu.Grid(
        points=np.asarray(points),
        cell_points=topology.cell_vertices,
        half_faces=topology.loops.take(topology.cell_faces).reverse(topology.cell_signs < 0),
        cell_offsets=topology.cell_offsets,
        boundaries={name: np.flatnonzero(labels == i) for i, name in enumerate(names)},
        types=dict(boundary.types) | {names[a]: JOINED_TO + names[b] for a, b in joins},
        regions=regions.as_dict(),
        warp_tolerance=warp_tolerance,
    )
