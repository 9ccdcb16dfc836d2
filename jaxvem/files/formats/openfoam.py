"""This module chooses a mesh in an OpenFOAM case, and reads it with its patches and zones."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, sorted_unique
from jaxvem.errors import MAX_LISTED, MeshError, format_list
from jaxvem.files.formats.openfoam_file import FoamFile, Patch
from jaxvem.files.raw_mesh import RawMesh, ReadOptions, checked_take
from jaxvem.files.source import error_context, find_file, load

FILES = ("points", "faces", "owner", "neighbour", "boundary")
T = TypeVar("T")


def read(path: Path, request: ReadOptions) -> RawMesh:
    """Read a mesh from a case, a polyMesh folder or its parent, or a file in one of these."""
    start = path if path.is_dir() else path.parent
    mesh_folder = next((f for f in (start / "polyMesh", start) if _find(f, "faces")), None)
    if mesh_folder is None:
        return _read_case(start, request)
    if request.time is not None:
        raise MeshError("This is the folder of one mesh. To choose a time, give that of the case.")
    return _read_mesh([mesh_folder])


def _find(folder: Path, name: str) -> Path | None:
    """Return the named file in a folder, which may be gzipped, or None if it is missing."""
    return find_file(folder, name, name + ".gz") if folder.is_dir() else None


def _parse_time(name: str) -> float | None:
    """Return the time that a folder's name denotes, -∞ for "constant", or else None."""
    try:
        time = float(name)
    except ValueError:
        return -math.inf if name == "constant" else None
    return time if math.isfinite(time) else None


def _time_folders(case: Path, wanted: float | str | None) -> list[Path]:
    """Return the time folders up to the wanted time, latest first and ending with ``constant``."""
    times = {f: t for f in case.iterdir() if f.is_dir() and (t := _parse_time(f.name)) is not None}
    ordered = sorted(times, key=times.__getitem__, reverse=True)
    if wanted is None:
        return ordered
    if (limit := _parse_time(str(wanted))) is None or limit not in times.values():
        known = format_list((folder.name for folder in reversed(ordered)), MAX_LISTED)
        raise MeshError(f"The case has no time {wanted!r}. Its times are {known or 'none'}.")
    return [folder for folder in ordered if times[folder] <= limit]


def _read_case(case: Path, request: ReadOptions) -> RawMesh:
    """Read the latest mesh up to the requested time.

    If exactly one region is requested and the case has a separate mesh for it, that mesh is read.
    """
    times = _time_folders(case, request.time)
    regions = sorted({f.parents[1].name for time in times for f in time.glob("*/polyMesh/faces*")})
    wanted = request.regions
    region = wanted[0] if len(wanted) == 1 and wanted[0] in regions else ""
    candidates = (time / region / "polyMesh" for time in times)
    folders = [folder for folder in candidates if _find(folder, "points") or _find(folder, "faces")]
    if not any(_find(folder, "faces") for folder in folders):
        raise MeshError(_no_mesh_message(case, regions))
    raw = _read_mesh(folders)
    if region:
        raw.groups = {name: cells for name, cells in raw.groups.items() if name != region}
        raw.add_group(region, sorted_unique(raw.half_faces.concatenate()[1]))
    elif others := [name for name in regions if name not in raw.groups]:
        raw.ignore("the meshes of regions, which region= reads", others)
    latest = folders[0].relative_to(case)
    if request.time is None and latest.parts[0] != "constant":
        raw.notices.append(f"read {latest.as_posix()}, the latest mesh; time= picks another")
    _compare_with_processors(raw, case)
    return raw


def _no_mesh_message(case: Path, regions: list[str]) -> str:
    """Return the error message for a case in which no mesh was found."""
    if regions:
        return (
            f"The case has a mesh for each of the regions {', '.join(map(repr, regions))}. Give "
            "one as region=, or as mesh.region in a case file."
        )
    if any(case.glob("processor*")):
        return "The case is decomposed. Reconstruct it with reconstructParMesh."
    return (
        "There is no OpenFOAM mesh (constant/polyMesh/faces) in this folder. Run blockMesh first, "
        "or give the path of a mesh file."
    )


def _compare_with_processors(raw: RawMesh, case: Path) -> None:
    """Add a notice if the processor folders hold a mesh with a different number of cells.

    A mesher that ran in parallel leaves only its background mesh in the case itself.
    """
    counts = []
    for processor in case.glob("processor[0-9]*"):
        owners = (_find(time / "polyMesh", "owner") for time in _time_folders(processor, None))
        if owner := next(filter(None, owners), None):
            # The note in the file's header gives the number of cells.
            counts += re.findall(rb"nCells: ?(\d+)", load(owner)[:4096])
    total, n_cells = sum(map(int, counts)), int(raw.half_faces.concatenate()[1].max(initial=-1)) + 1
    if counts and total != n_cells:
        raw.notices.append(
            f"the processor folders hold another mesh, of {total} cells and not {n_cells}; to read "
            "that one, run reconstructParMesh"
        )


def _read_mesh(folders: list[Path]) -> RawMesh:
    """Read a mesh from polyMesh folders that are ordered latest first.

    A moving mesh writes only its points, so each file comes from the first folder that has it,
    going back no further than the first that has faces.
    """
    with_faces = next(i for i, folder in enumerate(folders) if _find(folder, "faces"))

    def read_file(name: str, parse: Callable[[FoamFile], T], default: T | None = None) -> T:
        """Parse the latest file of this name. Without a ``default``, the file is required."""
        found = filter(None, (_find(folder, name) for folder in folders[: with_faces + 1]))
        with error_context(name):
            if (file := next(found, None)) is not None:
                return parse(FoamFile(load(file)))
            if default is None:
                raise MeshError(f"The file is missing from {folders[with_faces]}.")
            return default

    raw, faces = RawMesh(read_file("points", FoamFile.points)), read_file("faces", FoamFile.faces)
    owner = read_file("owner", lambda file: file.labels(faces.n_rows))
    neighbour = read_file("neighbour", lambda file: file.labels(faces.n_rows))
    neighbour = _check_face_cells(faces, owner, neighbour)
    patches = read_file("boundary", FoamFile.patches)
    _check_patches(patches, len(neighbour), faces.n_rows)
    retained = _add_patches(raw, patches, faces.n_rows)
    owned = faces if len(retained) == faces.n_rows else faces.take(retained)
    raw.half_faces.add(owned, owner[retained])
    raw.half_faces.add(faces.take(np.arange(len(neighbour))), neighbour)
    empty: dict[str, Indices] = {}
    cell_zones = read_file("cellZones", lambda file: file.zones(b"cellLabels", faces.n_rows), empty)
    face_zones = read_file("faceZones", lambda file: file.zones(b"faceLabels", faces.n_rows), empty)
    for name, cells in cell_zones.items():
        if ((cells < 0) | (cells > max(owner.max(initial=0), neighbour.max(initial=0)))).any():
            raise MeshError(f"cellZones: {name!r} has a cell that is out of range.")
        raw.add_group(name, cells)
    for name, zone in face_zones.items():
        raw.add_patch(name, checked_take(faces, zone, "face"))
    return raw


def _check_face_cells(faces: Ragged, owner: Indices, neighbour: Indices) -> Indices:
    """Check each face's owner and neighbour, and return the neighbours of the internal faces."""
    neighbour = neighbour[: len(np.trim_zeros(neighbour + 1, "b"))]  # old versions pad with -1
    if len(owner) != faces.n_rows or len(neighbour) > len(owner):
        raise MeshError(
            f"There are {faces.n_rows} faces, but {len(owner)} owners and {len(neighbour)} "
            "neighbours. The files are not from the same mesh."
        )
    cells = np.r_[owner, neighbour]
    if ((cells < 0) | (cells >= len(owner))).any() or not np.bincount(cells).all():
        raise MeshError("A cell index in owner or neighbour is out of range.")
    return neighbour


def _add_patches(raw: RawMesh, patches: list[Patch], n_faces: int) -> Indices:
    """Record the boundaries and their types, and return the indices of the faces to keep.

    The nonOverlapPatch of a cyclicACMI patch duplicates its faces, and is dropped.
    """
    duplicates = [patch.base for patch in patches if patch.type == "cyclicACMI" and patch.n_faces]
    keep = np.ones(n_faces, dtype=bool)
    for name, _, first, count, _ in patches:
        keep[first : first + count] = name not in duplicates
    new_index = np.cumsum(keep) - 1
    for name, kind, first, count, _ in patches:
        if name not in duplicates:
            members = new_index[first : first + count]
            raw.walls[name] = np.r_[raw.walls.get(name, concat_indices([])), members]
            raw.types[name] = kind
    kinds = {patch.name: patch.type for patch in patches}
    for name, kind, _, _, base in patches:
        if kind in ("cyclicACMI", "nonConformalCyclic"):
            # Where its partner does not cover it, it acts as its base patch, usually a wall. Any
            # other type of base is appended, so that the uncovered part is not taken for a wall.
            uncovered = "" if kinds.get(base, "wall") in ("wall", "patch") else f" or {kinds[base]}"
            raw.types[name if kind == "cyclicACMI" else base] = kind + uncovered
    raw.ignore("patches that only repeat the faces of cyclicACMI ones", duplicates)
    return np.flatnonzero(keep)


def _check_patches(patches: list[Patch], position: int, n_faces: int) -> None:
    """Check that the patches cover the faces from ``position`` to the last, in order."""
    for name, _, first, count, _ in patches:
        if first != position or first + count > n_faces:
            raise MeshError(
                f"boundary: patch {name!r} has {count} faces from {first}, but should start at "
                f"{position} and end by {n_faces}."
            )
        position += count
    if position != n_faces:
        raise MeshError(f"boundary: the file is truncated; no patch has face {position}.")
