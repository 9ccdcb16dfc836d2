"""This module writes a solution's fields to VTU files, for ParaView."""

import os

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import row_indices
from jaxvem.arrays.types import AnyArray
from jaxvem.files.vtu import write_polygons, write_vtu
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.writing import vtu_grid
from jaxvem.results.evaluation import values_at
from jaxvem.results.outputs import Outputs


def write_fields(path: str | os.PathLike[str], mesh: Mesh, outputs: Outputs, degree: int) -> None:
    """Write the mesh with the velocity, the pressure and the vorticity on its cells and points.

    Cells get their mean values. Points get the velocity's DoFs. The pressure and the vorticity are
    discontinuous, so points get their averages over the adjacent cells.
    """
    polynomials = outputs.polynomials
    offsets, vertices = mesh.topology.cell_vertices
    points = np.asarray(mesh.points)
    corners = values_at(polynomials, row_indices(offsets), points[vertices], degree)

    def average(values: np.ndarray) -> np.ndarray:
        """Average values at the cells' corners over the cells around each point."""
        return np.bincount(vertices, values) / np.bincount(vertices)

    point_nodes = np.unique(mesh.topology.point_representatives, return_inverse=True)[1]
    point_data = {
        "velocity": np.asarray(outputs.nodes)[point_nodes],
        "pressure": average(np.asarray(corners.pressure)),
        "vorticity": np.column_stack([average(c) for c in _curl(np.asarray(corners.gradient)).T]),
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
    """Write the boundary faces with their ``fields``.

    A further array, "boundary", holds the index of each face's name in ``mesh.boundary_names``.
    """
    faces = mesh.topology.boundary_faces
    cell_data = {"boundary": mesh.face_labels[faces], **fields}
    loops = mesh.topology.loops.take(faces)
    write_polygons(path, np.asarray(mesh.points), loops, mesh.boundary_names, cell_data)


def _curl(gradient: Float[np.ndarray, "n 3 3"]) -> Float[np.ndarray, "n 3"]:
    """Return the curl of a field from its gradient, whose entry ``[i, j]`` is ∂uᵢ/∂xⱼ."""
    return gradient[:, [2, 0, 1], [1, 2, 0]] - gradient[:, [1, 2, 0], [2, 0, 1]]
