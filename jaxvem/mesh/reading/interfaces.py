"""This module handles the patches that a file couples, such as the sides of a sliding interface."""

import logging
from collections.abc import Collection

import numpy as np

from jaxvem.arrays.ragged import Indices, concat_indices
from jaxvem.errors import MAX_LISTED, format_list
from jaxvem.mesh.draft import Draft, finish_draft
from jaxvem.mesh.locate import locate
from jaxvem.mesh.merging import merge_cells, merge_tolerance
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import JOINED_TYPES, OVERLAPPING_TYPES

# A cell within this fraction of a face's size lies against the face. Where the two sides of a
# curved interface have different facets, they leave gaps of about an eighth of a facet's angle.
PROBE_DISTANCE = 0.1
# The facets of two periodic patches may differ, so their areas may differ by this fraction.
AREA_TOLERANCE = 0.02
# Two patches are coplanar if their offset along the normal is below this fraction of their size.
COPLANAR = 1e-4


def merge_interfaces(mesh: Mesh, excluded: Collection[str]) -> Mesh:
    """Merge the coupled patches where they touch, except for those named in ``excluded``.

    Unlike ``Mesh.merged``, this opens no baffle. A periodic mesh is returned unchanged.

    A patch is coupled if its type is one that fluid passes through, as listed in ``JOINED_TYPES``.
    """
    coupled = [name for name, kind in mesh.boundary_types.items() if kind.startswith(JOINED_TYPES)]
    names = [name for name in coupled if name not in excluded]
    faces = concat_indices([mesh.faces_named(name) for name in names])
    if not len(faces) or mesh.periodic_pairs:
        return mesh
    draft = Draft.of(np.asarray(mesh.points), mesh.topology, mesh.boundary, mesh.warp_tolerance)
    depths = mesh.cell_volumes[draft.face_cells[faces, 0]] / mesh.face_areas[faces]
    tolerance = merge_tolerance(None, draft, float(depths.min()))
    # Merging skips a face with two cells, so hide each other boundary face by repeating its cell.
    face_cells, others = draft.face_cells.copy(), np.setdiff1d(mesh.topology.boundary_faces, faces)
    face_cells[others, 1] = face_cells[others, 0]
    draft = merge_cells(draft._replace(face_cells=face_cells), tolerance)
    draft.face_cells[np.equal(*draft.face_cells.T), 1] = -1
    if (draft.face_cells[:, 1] >= 0).sum() == (mesh.topology.face_cells[:, 1] >= 0).sum():
        return mesh
    logging.getLogger("jaxvem").warning(
        "Joined the coupled patches %s where they touch, so fluid does pass between their cells.",
        format_list(map(repr, names), MAX_LISTED),
    )
    return Mesh(*finish_draft(draft, []), regions=mesh.regions).checked()


def is_coupled(name: str, mesh: Mesh) -> bool:
    """Return whether fluid passes through the named patch, which has one of the coupled types.

    Some types are walls wherever their partner does not cover them. Only those walls remain once
    the mesh is merged, or when the partner is in a region that was not read.
    """
    patch_type = mesh.boundary_types[name]
    if patch_type not in OVERLAPPING_TYPES:
        return True
    names = [other for other, kind in mesh.boundary_types.items() if kind == patch_type]
    faces, partners = mesh.faces_named(name), [mesh.faces_named(n) for n in names if n != name]
    touches = _touches(mesh.concrete, faces, concat_indices([faces, *partners]))
    return touches or any(_is_periodic_image(mesh.concrete, faces, other) for other in partners)


def _touches(mesh: Mesh, faces: Indices, others: Indices) -> bool:
    """Return whether any of the ``faces`` lies against a cell that has one of the ``others``."""
    steps = PROBE_DISTANCE * np.sqrt(mesh.face_areas[faces])[:, None] * mesh.face_normals[faces]
    beyond, cells = locate(mesh, mesh.face_centroids[faces] + steps), mesh.topology.face_cells[:, 0]
    return bool((np.isin(beyond, cells[others]) & (beyond != cells[faces])).any())


def _is_periodic_image(mesh: Mesh, first: Indices, second: Indices) -> bool:
    """Return whether two patches may be periodic images of each other, judging by their areas.

    Coplanar patches with opposite normals are not: they are what one interface leaves uncovered.
    """
    areas = [np.asarray(mesh.face_areas)[faces] for faces in (first, second)]
    if not np.isclose(areas[0].sum(), areas[1].sum(), rtol=AREA_TOLERANCE, atol=0):
        return False
    centres, normals = (
        [np.average(values[f], 0, a) for f, a in zip((first, second), areas, strict=True)]
        for values in (np.asarray(mesh.face_centroids), np.asarray(mesh.face_normals))
    )
    offset = abs((centres[1] - centres[0]) @ normals[0]) / np.sqrt(areas[0].sum())
    return bool(offset > COPLANAR or normals[0] @ normals[1] > COPLANAR - 1)
