"""This module words the warnings about what a cut has lost or disconnected.

Each public function returns a list with one phrase for the warning, or an empty list.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.errors import format_point
from jaxvem.mesh.locate import MeshLike

Points = Float[np.ndarray, "n 3"]

DISCONNECTS = "it disconnects"  # the start of the warning about connected components


def report_distortion(x: Points) -> list[str]:
    """Warn if narrow features are kept but poorly resolved, given points on them."""
    if not len(x):
        return []
    return [f"features under two cells wide may lose some of their volume, {_advise(x)}"]


def report_crevices(x: Points) -> list[str]:
    """Warn if the cut has rounded off crevices over more than a cell, given points within them."""
    if not len(x):
        return []
    return [f"the shape tapers to less than the cells' width, and loses its tip, {_advise(x)}"]


def _advise(x: Points) -> str:
    """Return a phrase with one of these points, and the advice to refine the mesh around them."""
    box = f"between {format_point(x.min(axis=0))} and {format_point(x.max(axis=0))}"
    return (
        f"as at {format_point(x[len(x) // 2])} (refine the mesh {box if len(x) > 1 else 'there'})"
    )


def report_disconnected_components(
    mesh: MeshLike, n_before: int, labels: Indices, new_walls: Bool[np.ndarray, " faces"]
) -> list[str]:
    """Warn if the cut mesh has more connected components than the ``n_before`` of its background.

    A component is a sealed pocket if its boundary has only periodic faces and ``new_walls`` of one
    name. ``labels`` numbers the names of the faces.
    """
    topology, component = mesh.topology, mesh.topology.cell_components
    volumes = np.bincount(component, np.asarray(mesh.cell_volumes))
    if len(volumes) <= n_before:
        return []
    faces = np.setdiff1d(topology.boundary_faces, topology.periodic_faces)
    owners = component[topology.face_cells[faces, 0]]
    n_names = Ragged.from_pairs(owners, labels[faces], len(volumes)).counts
    minor = np.argsort(-volumes)[1:]  # all but the largest component, by decreasing volume
    sealed = np.setdiff1d(minor, np.r_[owners[~new_walls[faces]], np.flatnonzero(n_names > 1)])
    centroid = mesh.cell_centroids[np.flatnonzero(component == minor[0])[0]]
    pockets = f", of which {len(sealed)} are sealed pockets that touch no other boundary"
    return [
        f"{DISCONNECTS} {len(minor)} component{'s' * (len(minor) > 1)} from the largest, with "
        f"{100 * volumes[minor].sum() / volumes.sum():.2g} % of the volume"
        f"{pockets * bool(len(sealed))} (the largest of those "
        f"disconnected is at {format_point(centroid)}; all are kept)"
    ]


def report_dropped_fragments(locations: Points, splits: bool) -> list[str]:
    """Warn of the fragments that a cut has dropped, or that a split has put on the wrong side."""
    if not len(locations):
        return []
    count = f"{len(locations)} cell fragment{'s' * (len(locations) > 1)}"
    return [
        f"it {f'gives the other side {count}' if splits else f'drops {count}'} too small or too "
        f"distorted to form a cell, as near {format_point(locations[0])}"
    ]
