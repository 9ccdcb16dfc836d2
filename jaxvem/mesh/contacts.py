"""This module finds cells that touch or overlap without being joined, which is seldom intended."""

import numpy as np

from jaxvem.errors import format_point
from jaxvem.mesh.geometry import radius
from jaxvem.mesh.locate import MeshLike, contains, locate

# A probe is placed off a face by PROBE_DISTANCE times its size, plus an allowance of WARP_FACTOR
# times the mesh's allowed warp.
PROBE_DISTANCE, WARP_FACTOR = 1e-4, 8
# A face narrower than this many times that allowance for warp has no reliable normal.
MIN_FACE_SIZE = 4


def contact_notices(mesh: MeshLike, after_merging: bool = False) -> list[str]:
    """Return warnings about the boundary faces that touch another cell or lie inside one.

    A probe just outside each boundary face is located in the mesh. ``after_merging`` changes the
    remedy that is suggested.
    """
    faces = mesh.topology.boundary_faces
    allowance = WARP_FACTOR * mesh.warp_tolerance * radius(mesh.points)
    faces = faces[np.sqrt(mesh.face_areas[faces]) > MIN_FACE_SIZE * allowance]
    centres = np.asarray(mesh.face_centroids)[faces]
    distances = PROBE_DISTANCE * np.sqrt(mesh.face_areas[faces]) + allowance
    steps = distances[:, None] * mesh.face_normals[faces]
    neighbours = locate(mesh, centres + steps)
    found = np.flatnonzero((neighbours >= 0) & (neighbours != mesh.topology.face_cells[faces, 0]))
    if not len(found):
        return []
    # A cell that only touches the face does not also contain a probe on the face's inner side.
    places = centres[found]
    overlaps = contains(mesh, neighbours[found], places - steps[found])
    notices = []
    remedy = "mesh.merged() or mesh.merge in a case file joins them, as does Coherence in Gmsh"
    if after_merging:
        remedy = "only faces in one plane can be joined, but a larger tolerance may help"
    if overlaps.any():
        notices.append(
            f"{overlaps.sum()} boundary faces, one at {format_point(places[overlaps][0])}, lie "
            "inside other cells, so one piece of the mesh overlaps another; cut or fragment the "
            "volumes before meshing them"
        )
    if not overlaps.all():
        notices.append(
            f"{(~overlaps).sum()} boundary faces, one at {format_point(places[~overlaps][0])}, "
            "touch another cell without being joined to it (a baffle, duplicate points or hanging "
            f"nodes), so no fluid passes between those cells; {remedy}"
        )
    return notices
