"""Finding cells that touch or overlap without being joined: valid, but seldom intended."""

import numpy as np

from jaxvem.mesh.geometry import radius
from jaxvem.mesh.locate import Cells, contains, locate
from jaxvem.runtime.errors import format_point

# A point this share of a face's size behind it, or this many times its warp, is clear of it.
GAP, WARP_GAPS = 1e-4, 8
# A face that is smaller than this many gaps has no sure normal.
LEAST_FACE = 4


def contact_notices(mesh: Cells, after_merging: bool = False) -> list[str]:
    faces = mesh.topology.boundary_faces
    blur = WARP_GAPS * mesh.warp_tolerance * radius(mesh.points)
    faces = faces[np.sqrt(mesh.face_areas[faces]) > LEAST_FACE * blur]
    centres = np.asarray(mesh.face_centroids)[faces]
    steps = (GAP * np.sqrt(mesh.face_areas[faces]) + blur)[:, None] * mesh.face_normals[faces]
    behind = locate(mesh, centres + steps)
    found = np.flatnonzero((behind >= 0) & (behind != mesh.topology.face_cells[faces, 0]))
    if not len(found):
        return []
    # A cell that only touches the face does not reach in front of it.
    overlaps = contains(mesh, behind[found], (centres - steps)[found])
    notices, cure = (
        [],
        "mesh.merged() or mesh.merge in a case file joins them, as does Coherence in Gmsh",
    )
    if after_merging:
        cure = "only faces in one plane can be joined, but a larger tolerance may help"
    if overlaps.any():
        notices.append(
            f"{overlaps.sum()} boundary faces, one at {format_point(centres[found[overlaps][0]])}, lie "
            "inside other cells, so one piece of the mesh overlaps another; cut or fragment the "
            "volumes before meshing them"
        )
    if not overlaps.all():
        notices.append(
            f"{(~overlaps).sum()} boundary faces, one at {format_point(centres[found[~overlaps][0]])}, "
            "touch another cell without being joined to it (a baffle, duplicate points or hanging "
            f"nodes), so no fluid passes between those cells; {cure}"
        )
    return notices
