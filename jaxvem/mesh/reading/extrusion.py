"""This module turns a 2D mesh into one layer of 3D cells: a slab, or a wedge if axisymmetric."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, sorted_unique
from jaxvem.errors import MeshError
from jaxvem.files.raw_mesh import AXIS, Loops, RawMesh
from jaxvem.mesh.connect import check_indices
from jaxvem.mesh.draft import renumber_loops
from jaxvem.mesh.geometry import HostPoints, face_geometry
from jaxvem.mesh.reading.axisymmetry import meridional_points

# The points of a 2D mesh lie in one plane to this fraction of their extent or largest coordinate.
PLANE_TOLERANCE = 1e-6
# This many wedges make up the body of revolution. Their flat outer faces change a pipe's flow by
# about (π / WEDGES)², which is less than 1e-4.
WEDGES = 360


def extrude(planar: RawMesh, thickness: float | None) -> RawMesh:
    """Turn polygons into prisms and lines into quadrilaterals, keeping their IDs and groups.

    The default thickness is the square root of the median cell area, to two digits. An axisymmetric
    mesh is revolved into a wedge instead.
    """
    (polygons, cell_ids), n_points = planar.polygons.concatenate(), len(planar.points)
    check_indices(polygons, cell_ids, n_points)
    polygons, valid = renumber_loops(polygons, np.arange(n_points))
    if len(valid) < len(cell_ids):
        raise MeshError("The 2D mesh has a cell without area. Remove it.")
    normal = _plane_normal(planar.points[sorted_unique(polygons.values)])
    if planar.axis is not None or AXIS in planar.types.values():
        return _revolve(planar, polygons, normal, thickness)
    if thickness is None:
        typical = np.sqrt(np.median(face_geometry(planar.points, polygons).areas))
        thickness = float(f"{typical:.2g}")
    solid = _build_layer(planar, planar.points, planar.points + thickness * normal, "empty")
    back, front = _plane_names(planar)
    solid.notices.append(
        f"extruded the 2D mesh by one layer of thickness {thickness:g}, between {back!r} and "
        f"{front!r}"
    )
    return solid


def _revolve(
    planar: RawMesh, polygons: Ragged, normal: Float[np.ndarray, "3"], thickness: float | None
) -> RawMesh:
    """Build the wedge whose mid-plane is the axisymmetric 2D mesh.

    Its width at the radius r is 2πr / WEDGES, so that its volumes, and the areas of its inlets and
    walls, are exactly 1 / WEDGES of the whole body's. ``thickness`` is only reported as ignored.
    """
    boundaries = _boundary_points(planar)
    points, radii = meridional_points(planar, polygons, normal, boundaries)
    offsets = np.pi / WEDGES * radii[:, None] * normal
    solid = _build_layer(planar, points - offsets, points + offsets, "wedge")
    axes = [name for name, members in boundaries.items() if not radii[members].any()]
    solid.types |= dict.fromkeys(axes, AXIS)
    # An axis sweeps out no area, so it keeps its name and type but has no faces.
    solid.walls |= dict.fromkeys(axes, concat_indices([]))
    back, front = _plane_names(planar)
    solid.notices.append(
        f"revolved the axisymmetric 2D mesh into a wedge of 1/{WEDGES} of the circle, between "
        f"{back!r} and {front!r}, so inflow rates, fluxes and forces are 1/{WEDGES} of the whole "
        "body's" + "; ignored the thickness, which a wedge does not have" * (thickness is not None)
    )
    return solid


def _build_layer(planar: RawMesh, back: HostPoints, front: HostPoints, patch_type: str) -> RawMesh:
    """Fill the space between a back and a front copy of the 2D mesh's points with prisms.

    Where the copies coincide, as on an axis, only the back one is used. The back and front planes
    become boundaries of the type ``patch_type``.
    """
    (polygons, cell_ids), n_points = planar.polygons.concatenate(), len(back)
    front_index = np.arange(n_points) + n_points * (back != front).any(axis=1)

    def sweep(lines: Ragged) -> Ragged:
        """Return the quadrilateral that each line sweeps out from the back to the front."""
        ends = _line_endpoints(lines, n_points)
        return Ragged.from_table(np.hstack([ends, front_index[ends[:, ::-1]]]))

    # The half-faces are those at the back, then those at the front, and then the lateral ones.
    points = np.r_[back, front]
    solid = replace(planar, points=points, half_faces=Loops(), polygons=Loops(), lines=Loops())
    solid.half_faces.add(polygons, cell_ids)
    solid.half_faces.add(Ragged(polygons.offsets, front_index[polygons.values]), cell_ids)
    edges = Ragged.from_table(polygons.edges())
    solid.half_faces.add(sweep(edges), np.repeat(cell_ids, polygons.counts))
    lines, line_ids = planar.lines.concatenate()
    solid.polygons.add(sweep(lines), line_ids)
    solid.patches = {name: [sweep(Ragged.join(parts))] for name, parts in planar.patches.items()}
    solid.baffles = {name: sweep(facets) for name, facets in planar.baffles.items()}
    solid.point_sets = {name: np.r_[p, p + n_points] for name, p in planar.point_sets.items()}
    names, n_cells = _plane_names(planar), polygons.n_rows
    solid.walls = dict(zip(names, np.arange(2 * n_cells).reshape(2, -1), strict=True))
    solid.walls |= {name: 2 * n_cells + members for name, members in planar.walls.items()}
    solid.types = planar.types | dict.fromkeys(names, patch_type)
    return solid


def _plane_names(planar: RawMesh) -> list[str]:
    """Return the names of the back and front planes, avoiding those that the file already uses."""
    taken = {*planar.groups, *planar.patches, *planar.point_sets, *planar.walls}
    return [f"{name} plane" if name in taken else name for name in ("back", "front")]


def _boundary_points(planar: RawMesh) -> dict[str, Indices]:
    """Return the points of each named boundary of a 2D mesh, however the file gives it."""
    edges, (lines, line_ids) = planar.polygons.concatenate()[0].edges(), planar.lines.concatenate()
    parts = [(name, edges[members].ravel()) for name, members in planar.walls.items()]
    parts += [(name, Ragged.join(facets).values) for name, facets in planar.patches.items()]
    parts += [(name, planar.point_sets[name]) for name in sorted(planar.explicit_point_sets)]
    for name, ids in planar.groups.items():
        parts.append((name, lines.select(np.isin(line_ids, concat_indices(ids))).values))
    names = dict.fromkeys(name for name, points in parts if len(points))
    return {name: concat_indices([points for n, points in parts if n == name]) for name in names}


def _line_endpoints(lines: Ragged, n_points: int) -> Int[np.ndarray, "lines 2"]:
    """Return the two points of each line, after checking that they exist."""
    if (lines.counts != 2).any() or ((lines.values < 0) | (lines.values >= n_points)).any():
        raise MeshError("A boundary line of the 2D mesh does not join two of its points.")
    return lines.values.reshape(-1, 2)


def _plane_normal(points: Float[np.ndarray, "points 3"]) -> Float[np.ndarray, "3"]:
    """Return the unit normal of the points' plane, or raise a ``MeshError`` if they have none.

    It is exactly a coordinate axis if possible, and its largest component is positive.
    """
    spread = np.ptp(points, axis=0)
    offsets = points - points.mean(axis=0)
    normal = np.eye(3)[spread.argmin()]
    if spread.min() != 0:
        normal = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
    if abs(offsets @ normal).max() > PLANE_TOLERANCE * max(spread.max(), abs(points).max()):
        raise MeshError(
            "The file has no 3D cells, and is not a planar 2D mesh: it is only a surface. Mesh "
            "the volume (in Gmsh, with -3 and the volume in a physical group)."
        )
    return normal * np.sign(normal[abs(normal).argmax()])
