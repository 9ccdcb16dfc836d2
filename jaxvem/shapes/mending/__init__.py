"""This package mends the triangles of a file into a closed surface that faces outwards.

It welds vertices, stitches seams, refuses sheets, fills holes, caps open ends and then orients the
triangles. It runs on the host, in NumPy.
"""

from jaxvem.files.surfaces import Triangles
from jaxvem.shapes.mending.caps import close_rims
from jaxvem.shapes.mending.orientation import ClosedSurface, orient
from jaxvem.shapes.mending.seams import stitch
from jaxvem.shapes.mending.sheets import drop_flaps, refuse_attached_sheets, refuse_loose_sheets
from jaxvem.shapes.mending.welding import weld

__all__ = ["ClosedSurface", "mend"]


def mend(triangles: Triangles) -> tuple[ClosedSurface, list[str]]:
    """Mend a surface, or raise a ``MeshError`` that says where it cannot be mended.

    Args:
        triangles: The unconnected triangles of a file, which may face either way.

    Returns:
        The closed surface, and a phrase for each kind of repair that it needed.
    """
    notices: list[str] = []
    surface = weld(triangles, notices)
    if len(surface.odd_sides):
        surface = drop_flaps(stitch(surface, notices), notices)
        refuse_attached_sheets(surface)
        surface, ends = close_rims(surface, notices)
        refuse_loose_sheets(surface, ends)
    return orient(surface, notices), notices
