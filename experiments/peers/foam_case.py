"""Writing an OpenFOAM case, running it, and reading its fields. It needs Debian's openfoam."""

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
    path.parent.mkdir(parents=True, exist_ok=True)
    header = f"FoamFile {{version 2.0; format ascii; class {kind}; object {path.name};}}"
    path.write_text(f"{header}\n{text}\n")


def run(case: Path, *command: object) -> float:
    """Its processor time."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
    words = [str(word) for word in command]
    subprocess.run(words, cwd=case, env=environment, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def times_written(case: Path) -> list[Path]:
    """The folders after the start, in order."""
    return sorted(case.glob("[0-9]*"), key=lambda path: float(path.name))[1:]


def vectors(path: Path, count: int) -> Float[np.ndarray, "count 3"]:
    rows = re.findall(r"^\((\S+) (\S+) (\S+)\)$", path.read_text(), re.MULTILINE)
    return np.array(rows[:count], float)


def scalars(path: Path) -> Float[np.ndarray, " cells"]:
    return np.array(path.read_text().partition("(\n")[2].partition(")")[0].split(), float)


def _listed(rows: list[str]) -> str:
    return "\n".join([str(len(rows)), "(", *rows, ")"])


def write_mesh(case: Path, mesh: vem.Mesh, types: dict[str, str]) -> None:
    """``types`` has each boundary's type of patch. The cells keep their numbers."""
    cells, folder = mesh.topology.face_cells, case / "constant/polyMesh"
    inner = np.flatnonzero(cells[:, 1] >= 0)
    pairs = np.sort(cells[inner], axis=1)  # the owner is the lower, and faces are in its order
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
        write(folder / name, kind, _listed(rows))


def given_velocities(values: Float[np.ndarray, "faces 3"]) -> str:
    rows = [f"({u} {v} {w})" for u, v, w in np.asarray(values)]
    return f"{{type fixedValue; value nonuniform List<vector> {_listed(rows)};}}"
