"""This module decides whether a saved solution's mesh is the same as a case's mesh."""

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.mesh import Mesh
from jaxvem.mesh.geometry import radius
from jaxvem.mesh.names import SLIPPING_TYPES

POINT_TOLERANCE = 1e-12  # relative to the largest coordinate
RECUT_TOLERANCE = 1e-9  # likewise, for points that a search for roots finds again
MAX_SHIFT = 4  # how far a repair may move a cell's centroid, in units of the file's rounding


def same_mesh(one: Mesh, other: Mesh) -> bool:
    """Return whether two meshes have the same cells, faces, points and boundaries."""
    names, tolerance = one.boundary_names, POINT_TOLERANCE * np.abs(one.points).max()
    return (
        one.topology == other.topology
        and np.allclose(one.points, other.points, 0, tolerance)
        and _boundary_cells(one) == _boundary_cells(other)
        and all(np.array_equal(one.faces_named(n), other.faces_named(n)) for n in names)
    )


def same_up_to_rounding(one: Mesh, other: Mesh) -> bool:
    """Return whether two meshes differ only in how a file's rounded coordinates were repaired.

    The repair makes faces planar. Another release may have moved different points and split
    different faces.
    """
    rounding = max(one.warp_tolerance, other.warp_tolerance) * radius(np.asarray(one.points))
    return bool(
        rounding > 0
        and one.n_cells == other.n_cells
        and np.allclose(one.cell_centroids, other.cell_centroids, 0, MAX_SHIFT * rounding)
        and _boundary_cells(one) == _boundary_cells(other)
        and one.periodic_pairs == other.periodic_pairs
    )


def same_up_to_cutting(new: Mesh, saved: Mesh) -> bool:
    """Return whether a saved mesh is another release's cut of the same cells by the same shapes.

    The shapes are the same if they give the saved mesh its own points again.
    """
    if new.derivation is None or saved.derivation is None or not new.derivation.cuts:
        return False
    tolerance = RECUT_TOLERANCE * np.abs(saved.points).max()
    # A cut may have refined its background, which keeps the old points first.
    old, refined = saved.derivation.background, new.derivation.background
    if len(old) > len(refined) or not np.allclose(old, refined[: len(old)], 0, tolerance):
        return False
    shapes = {cut.name: cut.shape for cut in new.derivation.cuts if cut.shape is not None}
    try:
        again = saved.with_shapes(shapes)
    except MeshError:
        return False
    return bool(
        np.allclose(again.points, saved.points, 0, tolerance)
        and set(new.boundary_names) >= set(saved.boundary_names)
        and new.periodic_pairs == saved.periodic_pairs
    )


def _boundary_cells(mesh: Mesh) -> dict[str, tuple[list[int], bool]]:
    """Return the cells next to each boundary, and whether its type makes it a symmetry plane."""
    cells = mesh.topology.face_cells[:, 0]
    return {
        name: (
            np.unique(cells[mesh.faces_named(name)]).tolist(),
            mesh.boundary_types.get(name) in SLIPPING_TYPES,
        )
        for name in mesh.boundary_names
    }
