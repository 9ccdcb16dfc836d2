"""Turning a 2D mesh into one layer of 3D cells: a slab, or a wedge if it is axisymmetric."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, distinct, joined
from jaxvem.files.raw_mesh import AXIS, Loops, RawMesh
from jaxvem.mesh.connect import HostPoints, check_indices
from jaxvem.mesh.draft import without_repeats
from jaxvem.mesh.geometry import face_geometry
from jaxvem.mesh.reading.axisymmetry import meridional_points
from jaxvem.runtime.errors import MeshError

# The points of a 2D mesh lie in one plane to within this share of their spread, or their rounding.
PLANE_TOLERANCE = 1e-6
# So many wedges make up the body of revolution. Their flat outer faces change a pipe's flow by
# about (π / WEDGES)², which is less than 1e-4.
WEDGES = 360


def extruded(flat: RawMesh, thickness: float | None) -> RawMesh:
    """Turn polygons into prisms and lines into quadrilaterals, keeping their ranks and groups."""
    (polygons, cell_ranks), n_points = flat.polygons.joined(), len(flat.points)
    check_indices(polygons, cell_ranks, n_points)
    polygons, kept = without_repeats(polygons, np.arange(n_points))
    if len(kept) < len(cell_ranks):
        raise MeshError("The 2D mesh has a cell without area. Remove it.")
    normal = _normal(flat.points[distinct(polygons.values)])
    if flat.axis is not None or AXIS in flat.types.values():
        return _wedge(flat, polygons, normal, thickness)
    if thickness is None:
        typical = np.sqrt(np.median(face_geometry(flat.points, polygons).areas))
        thickness = float(f"{typical:.2g}")
    solid = _layer(flat, flat.points, flat.points + thickness * normal, "empty")
    back, front = _side_names(flat)
    solid.notices.append(
        f"extruded the 2D mesh by one layer of thickness {thickness:g}, between {back!r} and "
        f"{front!r}"
    )
    return solid


def _wedge(
    flat: RawMesh, polygons: Ragged, normal: Float[np.ndarray, "3"], thickness: float | None
) -> RawMesh:
    """Make the wedge whose middle plane is the 2D mesh.

    Its width at the radius r is 2πr / WEDGES, so that its volumes and the areas of its inlets and
    walls are exactly that share of the whole body's.
    """
    boundaries = _boundary_points(flat)
    points, radii = meridional_points(flat, polygons, normal, boundaries)
    offsets = np.pi / WEDGES * radii[:, None] * normal
    solid = _layer(flat, points - offsets, points + offsets, "wedge")
    axes = [name for name, members in boundaries.items() if not radii[members].any()]
    solid.types |= dict.fromkeys(axes, AXIS)
    solid.walls |= dict.fromkeys(axes, joined([]))
    back, front = _side_names(flat)
    solid.notices.append(
        f"revolved the axisymmetric 2D mesh into a wedge of 1/{WEDGES} of the circle, between "
        f"{back!r} and {front!r}, so inflow rates, fluxes and forces are 1/{WEDGES} of the whole "
        "body's" + "; ignored the thickness, which a wedge does not have" * (thickness is not None)
    )
    return solid


def _layer(flat: RawMesh, back: HostPoints, front: HostPoints, patch_type: str) -> RawMesh:
    """Fill the space between two copies of the points with cells. Where they meet, they are one."""
    (polygons, cell_ranks), n_points = flat.polygons.joined(), len(back)
    in_front = np.arange(n_points) + n_points * (back != front).any(axis=1)

    def swept(lines: Ragged) -> Ragged:
        ends = _ends(lines, n_points)
        return Ragged.from_table(np.hstack([ends, in_front[ends[:, ::-1]]]))

    solid = replace(flat, points=np.r_[back, front], sides=Loops(), polygons=Loops(), lines=Loops())
    solid.sides.add(polygons, cell_ranks)
    solid.sides.add(Ragged(polygons.offsets, in_front[polygons.values]), cell_ranks)
    edges = Ragged.from_table(polygons.edges())
    solid.sides.add(swept(edges), np.repeat(cell_ranks, polygons.counts))
    lines, line_ranks = flat.lines.joined()
    solid.polygons.add(swept(lines), line_ranks)
    solid.patches = {name: [swept(Ragged.join(parts))] for name, parts in flat.patches.items()}
    solid.baffles = {name: swept(facets) for name, facets in flat.baffles.items()}
    solid.point_sets = {name: np.r_[p, p + n_points] for name, p in flat.point_sets.items()}
    names, n_cells = _side_names(flat), polygons.n_rows
    solid.walls = dict(zip(names, np.arange(2 * n_cells).reshape(2, -1), strict=True))
    solid.walls |= {name: 2 * n_cells + members for name, members in flat.walls.items()}
    solid.types = flat.types | dict.fromkeys(names, patch_type)
    return solid


def _side_names(flat: RawMesh) -> list[str]:
    taken = {*flat.groups, *flat.patches, *flat.point_sets, *flat.walls}
    return [f"{name} plane" if name in taken else name for name in ("back", "front")]


def _boundary_points(flat: RawMesh) -> dict[str, Indices]:
    """Return the points of each named boundary of a 2D mesh, however the file gives it."""
    edges, (lines, line_ranks) = flat.polygons.joined()[0].edges(), flat.lines.joined()
    parts = [
        *((name, edges[members].ravel()) for name, members in flat.walls.items()),
        *((name, Ragged.join(facets).values) for name, facets in flat.patches.items()),
        *((name, flat.point_sets[name]) for name in sorted(flat.explicit_point_sets)),
        *(
            (name, lines.take(np.flatnonzero(np.isin(line_ranks, joined(ranks)))).values)
            for name, ranks in flat.groups.items()
        ),
    ]
    names = dict.fromkeys(name for name, points in parts if len(points))
    return {name: joined([points for n, points in parts if n == name]) for name in names}


def _ends(lines: Ragged, n_points: int) -> Int[np.ndarray, "lines 2"]:
    if (lines.counts != 2).any() or ((lines.values < 0) | (lines.values >= n_points)).any():
        raise MeshError("A boundary line of the 2D mesh does not join two of its points.")
    return lines.values.reshape(-1, 2)


def _normal(points: Float[np.ndarray, "points 3"]) -> Float[np.ndarray, "3"]:
    """An axis if one will do. Its largest component is positive."""
    spread = np.ptp(points, axis=0)
    offsets = points - points.mean(axis=0)
    normal = (
        np.eye(3)[spread.argmin()]
        if spread.min() == 0
        else np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
    )
    if abs(offsets @ normal).max() > PLANE_TOLERANCE * max(spread.max(), abs(points).max()):
        raise MeshError(
            "The file has no 3D cells, and is no plane 2D mesh: it is only a surface. Mesh the "
            "volume (in Gmsh, with -3 and the volume in a physical group)."
        )
    return normal * np.sign(normal[abs(normal).argmax()])
