"""A solution's fields for ParaView."""

import os
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxvem.flow.evaluation import values_at
from jaxvem.flow.solution import Solution
from jaxvem.io.vtu import write_vtu
from jaxvem.mesh.ragged import owners


def write_solution(path: str | os.PathLike[str], solution: Solution) -> None:
    """Cells carry their means. Points carry the velocity's DoFs, and their cells' average of the
    pressure and the vorticity, which are discontinuous."""
    if Path(path).suffix.lower() != ".vtu":
        raise ValueError(f"Cannot write {path}: use the extension .vtu, or save() for a restart.")
    mesh, polynomials = solution.mesh, solution.outputs.polynomials
    offsets, vertices = mesh.topology.cell_vertices
    points = np.asarray(mesh.points)
    corners = values_at(polynomials, owners(offsets), points[vertices], solution.degree)

    def averaged(values: np.ndarray) -> np.ndarray:
        return np.bincount(vertices, values) / np.bincount(vertices)

    point_data = {
        "velocity": np.asarray(solution.outputs.nodes)[: len(points)],
        "pressure": averaged(np.asarray(corners.pressure)),
        "vorticity": np.column_stack([averaged(c) for c in _curl(np.asarray(corners.gradient)).T]),
    }
    cell_data = {
        "velocity": np.asarray(polynomials.velocity)[..., 0],
        "pressure": np.asarray(polynomials.pressure)[..., 0],
        "vorticity": _curl(np.asarray(polynomials.gradient)[..., 0]),
    }
    write_vtu(path, mesh, point_data, cell_data)


def _curl(gradient: Float[np.ndarray, "n 3 3"]) -> Float[np.ndarray, "n 3"]:
    return gradient[:, [2, 0, 1], [1, 2, 0]] - gradient[:, [1, 2, 0], [2, 0, 1]]
