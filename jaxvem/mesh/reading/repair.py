"""From what a file holds to a valid mesh: collapsed corners, warped faces and boundary names."""

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files.raw_mesh import RawMesh
from jaxvem.mesh import Mesh
from jaxvem.mesh.checks import check_coordinates, place, warped_faces
from jaxvem.mesh.connect import HostPoints, check_indices, connect, first_equal, match_sides
from jaxvem.mesh.geometry import dot, face_geometry, radius, row_maxima
from jaxvem.mesh.locate import locate
from jaxvem.mesh.reading.rounding import rounding_errors
from jaxvem.mesh.reading.warped import split_warped_faces
from jaxvem.mesh.topology import Boundary
from jaxvem.ragged import Indices, Ragged, components, distinct, owners, successors

MAX_FACE_VERTICES = 256
MAX_CELL_FACES = 4096
# However coarse the rounding, a face this warped, relative to its cell's largest, is split.
MAX_WARP = 1e-3


def build_mesh(raw: RawMesh) -> tuple[Mesh, list[str]]:
    """The mesh, and a phrase for each change that its user should know of."""
    sides = Ragged.join(raw.sides)
    if not sides.n_rows:
        raise MeshError(
            "The file has no 3D cells: it is empty, 2D or only a surface. Mesh the volume (in "
            "Gmsh, with -3 and the volume in a physical group)."
        )
    check_coordinates(raw.points)
    ranks = np.concatenate(raw.ranks)
    cells = np.searchsorted(distinct(ranks), ranks)
    check_indices(sides, cells, len(raw.points))
    if sides.counts.max() > MAX_FACE_VERTICES or np.bincount(cells).max() > MAX_CELL_FACES:
        raise MeshError(
            f"The mesh has up to {sides.counts.max()} vertices in a face and "
            f"{np.bincount(cells).max()} faces in a cell; the limits are {MAX_FACE_VERTICES} and "
            f"{MAX_CELL_FACES}."
        )
    errors = np.zeros_like(raw.points)
    used = np.bincount(sides.values, minlength=len(raw.points)) > 0
    errors[used] = rounding_errors(raw.points[used], raw.single_precision)
    try:
        return _build(raw, sides, cells, errors, np.arange(len(raw.points)))
    except MeshError as error:
        # Rounding can reverse an edge shorter than itself, or leave it no length at all.
        start, end = _edges(sides)
        chords = raw.points[start] - raw.points[end]
        slack = 4 * np.linalg.norm(errors, axis=1)
        short = (np.sqrt(dot(chords, chords)) <= slack[start] + slack[end]) & (start != end)
        if not short.any():
            raise
        cluster = components(len(raw.points), start[short], end[short])
        _, leaders = np.unique(cluster, return_index=True)
        try:
            mesh, notices = _build(raw, sides, cells, errors, leaders[cluster])
        except MeshError:
            raise error from None
        merged = len(cluster) - len(leaders)
        return mesh, [f"merged {merged} points that rounding had made too close", *notices]


def _build(
    raw: RawMesh, sides: Ragged, cells: Indices, errors: np.ndarray, alias: Indices
) -> tuple[Mesh, list[str]]:
    points, notices, n_cells = raw.points, list(raw.notices), int(cells.max()) + 1
    wall_labels = np.full(sides.n_rows, -1)
    for label, members in enumerate(raw.walls.values()):
        wall_labels[members] = label
    sides, kept = _polygons(sides, alias)
    if not len(kept):
        raise MeshError("Every cell has zero volume: no face has three different points.")
    wall_labels = wall_labels[kept]
    walls = np.flatnonzero(wall_labels >= 0)
    loops, face_cells, face_of_side = match_sides(points, sides, cells[kept], walls)
    if raw.walls:
        names, labels = tuple(raw.walls), np.full(loops.n_rows, -1)
        labels[face_of_side[walls]] = wall_labels[walls]
    else:
        names, labels = _name_faces(raw, loops, face_cells[:, 1] < 0, alias, notices)

    warped, excused = _warps(raw, loops, face_cells, errors)
    if warped.any():
        notices.append(f"split {warped.sum()} warped faces of {len(warped)} into triangles")
        points, loops, parents = split_warped_faces(points, loops, warped, face_cells)
        face_cells, labels = face_cells[parents], labels[parents]
    points, topology = connect(points, loops, face_cells, n_cells)
    # The margin lets the mesh be stretched a little without failing its own check.
    tolerance = float(excused / radius(points))
    tolerance = raw.warp_tolerance if tolerance <= raw.warp_tolerance else 2 * tolerance
    mesh = Mesh(points.copy(), topology, Boundary.of(topology, names, labels), tolerance)
    return mesh.checked(), notices + _cracks(mesh)


def _cracks(mesh: Mesh) -> list[str]:
    """Report boundary faces with a cell right behind them: valid, but seldom intended."""
    faces = mesh.topology.boundary_faces
    blur = 8 * mesh.warp_tolerance * radius(mesh.points)
    faces = faces[np.sqrt(mesh.face_areas[faces]) > 4 * blur]  # smaller ones have no sure normal
    centres = np.asarray(mesh.face_centroids)[faces]
    gaps = 1e-4 * np.sqrt(mesh.face_areas[faces]) + blur
    behind = locate(mesh, centres + gaps[:, None] * mesh.face_normals[faces])
    touching = (behind >= 0) & (behind != mesh.topology.face_cells[faces, 0])
    if not touching.any():
        return []
    return [
        f"{touching.sum()} boundary faces, one at {place(centres[touching][0])}, touch another "
        "cell without being joined to it (a baffle, duplicate points or hanging nodes), so no "
        "fluid passes between those cells"
    ]


def _edges(loops: Ragged) -> tuple[Indices, Indices]:
    filled = distinct(loops.offsets)
    return loops.values, loops.values[successors(filled)]


def _polygons(loops: Ragged, alias: Indices) -> tuple[Ragged, Indices]:
    """Drop repeated corners, as in a wedge stored as a hexahedron, and the faces that vanish."""
    loops = Ragged(loops.offsets, alias[loops.values])
    start, end = _edges(loops)
    loops = loops.keep(start != end)
    kept = np.flatnonzero(loops.counts >= 3)
    return (loops if len(kept) == loops.n_rows else loops.take(kept)), kept


def _warps(
    raw: RawMesh, loops: Ragged, face_cells: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, float]:
    """The faces to split, and the largest warp that rounding excuses among the others."""
    points: HostPoints = raw.points
    faces = face_geometry(points, loops)
    suspect = np.asarray(warped_faces(faces, 0.0)) & (loops.counts > 3)
    if not suspect.any():
        return suspect, 0.0
    across = dot(errors[loops.values], np.abs(faces.normals)[owners(loops.offsets)])
    largest = np.zeros(face_cells.max() + 2)
    np.maximum.at(largest, face_cells, faces.sizes[:, None])
    largest[-1] = np.inf
    # A vertex and the plane both move, and the plane tilts too.
    allowance = np.minimum(
        4 * row_maxima(across, loops.offsets), MAX_WARP * largest[face_cells].min(axis=1)
    )
    inherited = raw.warp_tolerance * radius(points[distinct(loops.values)])
    warped = suspect & np.asarray(warped_faces(faces, np.maximum(allowance, inherited)))
    return warped, float(faces.warps[suspect & ~warped].max(initial=0))


def _name_faces(
    raw: RawMesh, loops: Ragged, on_boundary: np.ndarray, alias: Indices, notices: list[str]
) -> tuple[tuple[str, ...], Indices]:
    """Match the file's named polygons and point sets with boundary faces."""
    faces = np.flatnonzero(on_boundary)
    boundary = loops.take(faces)
    groups: dict[str, Indices] = {}
    patches = []
    for name, parts in raw.patches.items():
        patch = Ragged.join(parts)
        if ((patch.values < 0) | (patch.values >= len(alias))).any():
            raise MeshError(f"Boundary {name!r} uses a point that is out of range.")
        patches.append(_polygons(patch, alias)[0])
    equal = first_equal(Ragged.join([boundary, *patches]))
    ends = np.cumsum([len(faces), *(patch.n_rows for patch in patches)])
    for name, start, end in zip(raw.patches, ends[:-1], ends[1:], strict=True):
        matches = equal[start:end]
        groups[name] = faces[distinct(matches[matches < len(faces)])]
    for name, members in raw.point_sets.items():
        if ((members < 0) | (members >= len(alias))).any():
            raise MeshError(f"Node set {name!r} has a node that is out of range.")
        outside = ~np.isin(boundary.values, alias[members])
        groups[name] = faces[~row_maxima(outside, boundary.offsets)]

    labels, overlap = np.full(loops.n_rows, -1), False
    for label, members in sorted(enumerate(groups.values()), key=lambda item: -len(item[1])):
        overlap |= bool((labels[members] >= 0).any())
        labels[members] = label
    if overlap:
        notices.append("gave faces that are in several groups the name of the smallest")
    if unused := [name for name, members in groups.items() if not len(members)]:
        listed = ", ".join(map(repr, unused[:3]))
        more = f" and {len(unused) - 3} more" if len(unused) > 3 else ""
        notices.append(f"ignored groups without a boundary face ({listed}{more})")
    return tuple(groups), labels
