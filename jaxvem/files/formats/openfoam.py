"""An OpenFOAM case: which of its meshes is meant, and that mesh's patches and zones."""

import contextlib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from jaxvem.arrays.ragged import Indices, Ragged, distinct, joined
from jaxvem.files.formats.openfoam_file import FoamFile, Patch
from jaxvem.files.raw_mesh import RawMesh, Request, checked_take
from jaxvem.files.source import load, sibling, within
from jaxvem.runtime.errors import MOST_LISTED, MeshError, listing

FILES = ("points", "faces", "owner", "neighbour", "boundary")
T = TypeVar("T")


def read(path: Path, request: Request) -> RawMesh:
    """``path`` is the case or a file in it, or else the folder of one of its meshes."""
    start = path if path.is_dir() else path.parent
    own = next((f for f in (start / "polyMesh", start) if _file(f, "faces")), None)
    if own is None:
        return _read_case(start, request)
    if request.time is not None:
        raise MeshError("This is the folder of one mesh. To choose a time, give that of the case.")
    return _read_mesh([own])


def _file(folder: Path, name: str) -> Path | None:
    return sibling(folder, name, name + ".gz") if folder.is_dir() else None


def _time_of(name: str) -> float | None:
    with contextlib.suppress(ValueError):
        return (
            -math.inf if name == "constant" else float(name) if math.isfinite(float(name)) else None
        )
    return None


def _times(case: Path, wanted: float | str | None) -> list[Path]:
    """The time folders up to the one that is wanted, latest first, and then ``constant``."""
    times = {
        f: time for f in case.iterdir() if f.is_dir() and (time := _time_of(f.name)) is not None
    }
    ordered = sorted(times, key=times.__getitem__, reverse=True)
    if wanted is None:
        return ordered
    if (limit := _time_of(str(wanted))) is None or limit not in times.values():
        known = listing((folder.name for folder in reversed(ordered)), MOST_LISTED)
        raise MeshError(f"The case has no time {wanted!r}. Its times are {known or 'none'}.")
    return [folder for folder in ordered if times[folder] <= limit]


def _read_case(case: Path, request: Request) -> RawMesh:
    times = _times(case, request.time)
    regions = sorted({f.parents[1].name for time in times for f in time.glob("*/polyMesh/faces*")})
    region = (
        request.regions[0] if len(request.regions) == 1 and request.regions[0] in regions else ""
    )
    folders = [
        f for time in times if _file(f := time / region / "polyMesh", "points") or _file(f, "faces")
    ]
    if not any(_file(folder, "faces") for folder in folders):
        raise MeshError(_why_no_mesh(case, regions))
    raw = _read_mesh(folders)
    if region:
        raw.groups = {name: cells for name, cells in raw.groups.items() if name != region}
        raw.add_group(region, distinct(raw.sides.joined()[1]))
    elif others := [name for name in regions if name not in raw.groups]:
        raw.ignore("the meshes of regions, which region= reads", others)
    if request.time is None and folders[0].relative_to(case).parts[0] != "constant":
        raw.notices.append(
            f"read {folders[0].relative_to(case).as_posix()}, the latest mesh; time= picks another"
        )
    _compare_with_processors(raw, case)
    return raw


def _why_no_mesh(case: Path, regions: list[str]) -> str:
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
    """A mesher that ran in parallel leaves only its background mesh in the case itself."""
    counts = []
    for processor in case.glob("processor[0-9]*"):
        owners_ = (_file(time / "polyMesh", "owner") for time in _times(processor, None))
        if owner := next(filter(None, owners_), None):
            counts += re.findall(rb"nCells: ?(\d+)", load(owner)[:4096])
    total, own = sum(map(int, counts)), int(raw.sides.joined()[1].max(initial=-1)) + 1
    if counts and total != own:
        raw.notices.append(
            f"the processor folders hold another mesh, of {total} cells and not {own}; to read "
            "that one, run reconstructParMesh"
        )


def _read_mesh(folders: list[Path]) -> RawMesh:
    """Each file comes from the first folder that has it, since a moving mesh writes only points."""
    with_faces = next(i for i, folder in enumerate(folders) if _file(folder, "faces"))

    def part(name: str, parse: Callable[[FoamFile], T], default: T | None = None) -> T:
        found = filter(None, (_file(folder, name) for folder in folders[: with_faces + 1]))
        with within(name):
            if (file := next(found, None)) is not None:
                return parse(FoamFile(load(file)))
            if default is None:
                raise MeshError(f"The file is missing from {folders[with_faces]}.")
            return default

    raw, faces = RawMesh(part("points", FoamFile.points)), part("faces", FoamFile.faces)
    owner, neighbour = (
        part(n, lambda file: file.labels(faces.n_rows)) for n in ("owner", "neighbour")
    )
    neighbour, patches = _checked_cells(faces, owner, neighbour), part("boundary", FoamFile.patches)
    _check_patches(patches, len(neighbour), faces.n_rows)
    kept = _add_patches(raw, patches, faces.n_rows)
    raw.sides.add(faces if len(kept) == faces.n_rows else faces.take(kept), owner[kept])
    raw.sides.add(faces.take(np.arange(len(neighbour))), neighbour)
    no_zones: dict[str, Indices] = {}
    cell_zones = part("cellZones", lambda file: file.zones(b"cellLabels", faces.n_rows), no_zones)
    face_zones = part("faceZones", lambda file: file.zones(b"faceLabels", faces.n_rows), no_zones)
    for name, cells in cell_zones.items():
        if ((cells < 0) | (cells > max(owner.max(initial=0), neighbour.max(initial=0)))).any():
            raise MeshError(f"cellZones: {name!r} has a cell that is out of range.")
        raw.add_group(name, cells)
    for name, zone in face_zones.items():
        raw.add_patch(name, checked_take(faces, zone, "face"))
    return raw


def _checked_cells(faces: Ragged, owner: Indices, neighbour: Indices) -> Indices:
    """Check the cells of each face, and return the neighbours of just the inner faces."""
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
    """Record the boundaries and their types, and return the faces without cyclicACMI's repeats."""
    repeats = [patch.base for patch in patches if patch.type == "cyclicACMI" and patch.n_faces]
    kept = np.ones(n_faces, dtype=bool)
    for name, _, first, count, _ in patches:
        kept[first : first + count] = name not in repeats
    places = np.cumsum(kept) - 1
    for name, kind, first, count, _ in patches:
        if name not in repeats:
            raw.walls[name] = np.r_[raw.walls.get(name, joined([])), places[first : first + count]]
            raw.types[name] = kind
    kinds = {patch.name: patch.type for patch in patches}
    for name, kind, _, _, base in patches:
        if kind in ("cyclicACMI", "nonConformalCyclic"):
            # Where its partner leaves it uncovered, it is what its base is. Few are not walls.
            uncovered = "" if kinds.get(base, "wall") in ("wall", "patch") else f" or {kinds[base]}"
            raw.types[name if kind == "cyclicACMI" else base] = kind + uncovered
    raw.ignore("patches that only repeat the faces of cyclicACMI ones", repeats)
    return np.flatnonzero(kept)


def _check_patches(patches: list[Patch], position: int, n_faces: int) -> None:
    for name, _, first, count, _ in patches:
        if first != position or first + count > n_faces:
            raise MeshError(
                f"boundary: patch {name!r} has {count} faces from {first}, but should start at "
                f"{position} and end by {n_faces}."
            )
        position += count
    if position != n_faces:
        raise MeshError(f"boundary: the file is truncated; no patch has face {position}.")
