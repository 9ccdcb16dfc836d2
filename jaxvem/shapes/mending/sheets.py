"""This module finds sheets: parts of a surface that have no thickness, and so bound no volume."""

import numpy as np

from jaxvem.arrays.ragged import Indices, concat_indices
from jaxvem.errors import MeshError, format_point
from jaxvem.shapes.mending.caps import End
from jaxvem.shapes.mending.triangulation import Triangulation, counted, smallest_of_each
from jaxvem.shapes.triangles import dot, norm

# A flap is a sheet of at most FLAP_TRIANGLES, with under FLAP_AREA times the surface's area.
FLAP_TRIANGLES, FLAP_AREA = 4, 1e-3
# A shell is a flat sheet if one cap has more than this fraction of its area. One half is the most.
MAX_CAP_FRACTION = 0.49


def drop_flaps(surface: Triangulation, notices: list[str]) -> Triangulation:
    """Drop the stray triangles that scans and remeshing leave on a surface or near it."""
    patches = surface.patches
    is_flap = np.bincount(patches) <= FLAP_TRIANGLES
    is_flap &= np.bincount(patches, surface.areas) < FLAP_AREA * surface.areas.sum()
    is_flap &= np.bincount(np.repeat(patches, 3), surface.valences == 1) > 0
    if not len(stray := np.flatnonzero(is_flap[patches])):
        return surface
    place = format_point(surface.centroids(stray[:1])[0])
    notices.append(f"dropped {counted(len(stray), 'stray triangle')}, as at {place}")
    return surface.keep(~is_flap[patches])


def refuse_attached_sheets(surface: Triangulation) -> None:
    """Raise an error if three triangles meet at an edge, and name the sheet among them.

    The surface runs on across such an edge, so the sheet is the triangle least opposed by another.
    """
    sides = surface.odd_sides[surface.valences[surface.odd_sides] > 1]
    if not len(sides):
        return
    sides = sides[np.argsort(surface.edges[sides])]
    edges, conormals = surface.edges[sides], surface.conormals(sides)
    sums = np.column_stack([np.bincount(edges, column) for column in conormals.T])[edges]
    joints = sides[smallest_of_each(edges, -dot(conormals, sums))]
    votes = np.bincount(surface.patches[joints // 3], norm(surface.tangents(joints)))
    is_sheet = surface.patches == votes.argmax()
    if (np.bincount(edges, is_sheet[sides // 3]) > 1).any():  # it is joined on to the wall's patch
        is_sheet &= np.isin(np.arange(len(is_sheet)), joints // 3)
    raise _sheet_error(surface, np.flatnonzero(is_sheet), "inside or on")


def refuse_loose_sheets(surface: Triangulation, ends: list[End]) -> None:
    """Raise an error if a shell that was capped is flat, or has an end inside another shell."""
    if not ends:
        return
    shells, walls = surface.shells, concat_indices([end.wall for end in ends])
    owners = np.repeat(np.arange(len(ends)), [len(end.wall) for end in ends])
    is_buried = np.zeros(len(walls), dtype=bool)
    if shells.any():
        rows, around = surface.caster.enclosing_shells(surface.centroids(walls))
        is_other = around != shells[walls[rows]]
        is_buried = np.bincount(rows, is_other, len(walls)) % 2 == 1
    buried, areas = np.bincount(owners, is_buried), np.bincount(shells, surface.areas)
    is_wall = surface.labels < len(surface.names) - len(ends)
    for end, n_buried in zip(ends, buried, strict=True):
        shell, is_inside = shells[end.wall[0]], 2 * n_buried > len(end.wall)
        if is_inside or end.area > MAX_CAP_FRACTION * areas[shell]:
            sheet = np.flatnonzero((shells == shell) & is_wall)
            raise _sheet_error(surface, sheet, "inside" if is_inside else "apart from the rest of")


def _sheet_error(surface: Triangulation, sheet: Indices, where: str) -> MeshError:
    """Return the error that names these triangles as a sheet.

    ``where`` relates the sheet to the surface in the message, as "inside" does.
    """
    names = [repr(name) for i in np.unique(surface.labels[sheet]) if (name := surface.names[i])]
    subject = " with ".join(names) or f"A part of {counted(len(sheet), 'triangle')}"
    corners = surface.points[surface.triangles[sheet]].reshape(-1, 3)
    place = "" if len(sheet) == len(surface.triangles) else f" {where} the surface"
    return MeshError(
        f"{subject} is a sheet{place}, between {format_point(corners.min(axis=0))} and "
        f"{format_point(corners.max(axis=0))}, with the area {surface.areas[sheet].sum():.5g}. "
        "It bounds no volume, so it cannot cut a mesh. Remove it, or give it a thickness."
    )
