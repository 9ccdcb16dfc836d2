"""A 2D mesh as one layer of prisms."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxvem.errors import MeshError
from jaxvem.files.raw_mesh import Loops, RawMesh
from jaxvem.mesh.connect import check_indices
from jaxvem.mesh.draft import without_repeats
from jaxvem.mesh.geometry import face_geometry
from jaxvem.ragged import Ragged, distinct

# The points of a 2D mesh lie in one plane to within this share of their spread, or their rounding.
PLANE_TOLERANCE = 1e-6
SIDE_NAMES = ("front", "back")


def extruded(flat: RawMesh, thickness: float | None) -> RawMesh:
    """Polygons become prisms and lines quadrilaterals. All keep their ranks and groups."""
    (polygons, cell_ranks), n_points = flat.polygons.joined(), len(flat.points)
    check_indices(polygons, cell_ranks, n_points)
    polygons, kept = without_repeats(polygons, np.arange(n_points))
    if len(kept) < len(cell_ranks):
        raise MeshError("The 2D mesh has a cell without area. Remove it.")
    normal = _normal(flat.points[distinct(polygons.values)])
    if thickness is None:
        typical = np.sqrt(np.median(face_geometry(flat.points, polygons).areas))
        thickness = float(f"{typical:.2g}")

    def walls(edges: Int[np.ndarray, "edges 2"]) -> Ragged:
        return Ragged.from_table(np.hstack([edges, edges[:, ::-1] + n_points]))

    points, fronts = (
        np.r_[flat.points, flat.points + thickness * normal],
        Ragged(polygons.offsets, polygons.values + n_points),
    )
    solid = replace(flat, points=points, sides=Loops(), polygons=Loops(), lines=Loops(), patches={})
    for sides, side_ranks in (polygons, cell_ranks), (fronts, cell_ranks):
        solid.sides.add(sides, side_ranks)
    solid.sides.add(walls(polygons.edges()), np.repeat(cell_ranks, polygons.counts))
    lines, line_ranks = flat.lines.joined()
    solid.polygons.add(walls(_ends(lines, n_points)), line_ranks)
    for name, parts in flat.patches.items():
        solid.add_patch(name, walls(_ends(Ragged.join(parts), n_points)))
    solid.point_sets = {name: np.r_[p, p + n_points] for name, p in flat.point_sets.items()}
    taken = {*flat.groups, *flat.patches, *flat.point_sets}
    front, back = (f"{name} plane" if name in taken else name for name in SIDE_NAMES)
    solid.walls = {back: np.arange(len(kept)), front: len(kept) + np.arange(len(kept))}
    solid.types = flat.types | dict.fromkeys((front, back), "empty")
    solid.notices.append(
        f"extruded the 2D mesh by one layer of thickness {thickness:g}, between {back!r} and "
        f"{front!r}"
    )
    return solid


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
