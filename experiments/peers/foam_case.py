"""This module writes and runs an OpenFOAM case, and reads its fields, with Debian's openfoam."""

import os
import re
import resource
import subprocess
from pathlib import Path

import numpy as np
from jaxtyping import Float

import jaxvem as vem

VELOCITY_UNITS, PRESSURE_UNITS = "dimensions [0 1 -1 0 0 0 0];", "dimensions [0 2 -2 0 0 0 0];"


def write(path: Path, kind: str, text: str) -> None:
    """Write an ASCII OpenFOAM file, with a header for the class ``kind``."""
    path.parent.mkdir(parents=True, exist_ok=True)
    header = f"FoamFile {{version 2.0; format ascii; class {kind}; object {path.name};}}"
    path.write_text(f"{header}\n{text}\n")


def run(case: Path, *command: object) -> float:
    """Run a command in the case's folder, and return its processor time in seconds."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
    words = [str(word) for word in command]
    subprocess.run(words, cwd=case, env=environment, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def times_written(case: Path) -> list[Path]:
    """Return the case's time folders in order, without the initial one."""
    return sorted(case.glob("[0-9]*"), key=lambda path: float(path.name))[1:]


def read_vectors(path: Path, count: int) -> Float[np.ndarray, "count 3"]:
    """Read the first ``count`` vectors of an ASCII file."""
    rows = re.findall(r"^\((\S+) (\S+) (\S+)\)$", path.read_text(), re.MULTILINE)
    return np.array(rows[:count], float)


def read_scalars(path: Path) -> Float[np.ndarray, " cells"]:
    """Read the internal values of an ASCII scalar field."""
    return np.array(path.read_text().partition("(\n")[2].partition(")")[0].split(), float)


def _format_list(rows: list[str]) -> str:
    """Format the rows as an OpenFOAM list."""
    return "\n".join([str(len(rows)), "(", *rows, ")"])


def write_mesh(case: Path, mesh: vem.Mesh, types: dict[str, str]) -> None:
    """Write a polyMesh that keeps the cells' numbers. ``types`` has each boundary's patch type."""
    cells, folder = mesh.topology.face_cells, case / "constant/polyMesh"
    inner = np.flatnonzero(cells[:, 1] >= 0)
    pairs = np.sort(cells[inner], axis=1)  # the lower cell is the owner, which orders the faces
    order = np.lexsort(pairs.T[::-1])
    faces, patches = inner[order], []
    for name, kind in types.items():
        named = mesh.faces_named(name)
        patches.append(f"{name} {{type {kind}; nFaces {len(named)}; startFace {len(faces)};}}")
        faces = np.r_[faces, named]
    owners = np.r_[pairs[order, 0], cells[faces[len(inner) :], 0]]
    loops = np.split(mesh.topology.face_vertices, mesh.topology.face_offsets[1:-1])
    outward = [
        loops[f][:: 1 if cells[f, 0] == c else -1] for f, c in zip(faces, owners, strict=True)
    ]
    for name, kind, rows in [
        ("points", "vectorField", [f"({x} {y} {z})" for x, y, z in np.asarray(mesh.points)]),
        ("faces", "faceList", [f"{len(loop)}({' '.join(map(str, loop))})" for loop in outward]),
        ("owner", "labelList", list(map(str, owners))),
        ("neighbour", "labelList", list(map(str, pairs[order, 1]))),
        ("boundary", "polyBoundaryMesh", patches),
    ]:
        write(folder / name, kind, _format_list(rows))


def fixed_velocities(values: Float[np.ndarray, "faces 3"]) -> str:
    """Return a fixedValue boundary condition with one velocity for each face."""
    rows = [f"({u} {v} {w})" for u, v, w in np.asarray(values)]
    return f"{{type fixedValue; value nonuniform List<vector> {_format_list(rows)};}}"
