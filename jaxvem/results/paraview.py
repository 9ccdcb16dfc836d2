"""A solution's fields for ParaView."""

import os

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import owners
from jaxvem.arrays.types import AnyArray
from jaxvem.files.vtu import write_polygons, write_vtu
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.writing import vtu_grid
from jaxvem.results.evaluation import values_at
from jaxvem.results.outputs import Outputs


def write_fields(path: str | os.PathLike[str], mesh: Mesh, outputs: Outputs, degree: int) -> None:
    """Cells carry their means.

    Points carry the velocity's DoFs, and their cells' average of the pressure and the vorticity,
    which are discontinuous.
    """
    polynomials = outputs.polynomials
    offsets, vertices = mesh.topology.cell_vertices
    points = np.asarray(mesh.points)
    corners = values_at(polynomials, owners(offsets), points[vertices], degree)

    def averaged(values: np.ndarray) -> np.ndarray:
        return np.bincount(vertices, values) / np.bincount(vertices)

    point_nodes = np.unique(mesh.topology.point_leaders, return_inverse=True)[1]
    point_data = {
        "velocity": np.asarray(outputs.nodes)[point_nodes],
        "pressure": averaged(np.asarray(corners.pressure)),
        "vorticity": np.column_stack([averaged(c) for c in _curl(np.asarray(corners.gradient)).T]),
    }
    cell_data = {
        "velocity": np.asarray(polynomials.velocity)[..., 0],
        "pressure": np.asarray(polynomials.pressure)[..., 0],
        "vorticity": _curl(np.asarray(polynomials.gradient)[..., 0]),
    }
    grid = vtu_grid(points, mesh.topology, mesh.boundary, mesh.regions, mesh.warp_tolerance)
    write_vtu(path, grid, point_data, cell_data)


def write_boundary(
    path: str | os.PathLike[str], mesh: Mesh, fields: dict[str, Float[AnyArray, "faces ..."]]
) -> None:
    """With each face's number among the names, in the array "boundary"."""
    faces = mesh.topology.boundary_faces
    cell_data = {"boundary": mesh.face_labels[faces], **fields}
    loops = mesh.topology.loops.take(faces)
    write_polygons(path, np.asarray(mesh.points), loops, mesh.boundary_names, cell_data)


def _curl(gradient: Float[np.ndarray, "n 3 3"]) -> Float[np.ndarray, "n 3"]:
    return gradient[:, [2, 0, 1], [1, 2, 0]] - gradient[:, [1, 2, 0], [2, 0, 1]]
