"""This module assembles the sparse gradient, curl and divergence of W_h → Σ_h → V_h → Q_h.

The DoFs of a potential φ in Σ_h are first the *free* DoFs of curl φ, in the order of V_h, and then
the mean of φ·t on each edge. Two kinds of DoF of a curl are not free. Its divergence moments
vanish, and Stokes's theorem gives the normal component of its mean on each face.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import block_diag, coo_array, csr_array, eye_array, hstack, kron

from jaxvem.arrays.ragged import Indices, row_indices, sorted_unique
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Mesh
from jaxvem.space.nodes import count_nodes, face_nodes, first_face_node


class Selection(NamedTuple):
    """A selection lists some of the DoFs of each space, by their indices.

    Attributes:
        scalar: The indices in W_h.
        potential: The indices in Σ_h.
        velocity: The indices in V_h.
        pressure: The indices in Q_h.
    """

    scalar: Indices
    potential: Indices
    velocity: Indices
    pressure: Indices


def edge_vectors(mesh: Mesh) -> Float[np.ndarray, "edges 3"]:
    """Return the vector from the first vertex of each edge to its second."""
    return np.diff(np.asarray(mesh.points)[mesh.topology.edges], axis=1)[:, 0]


def _sparse(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, *shape: int) -> csr_array:
    """Build a sparse matrix from triplets, which are broadcast against each other."""
    values, rows, columns = (a.ravel() for a in np.broadcast_arrays(values, rows, columns))
    return coo_array((values, (rows, columns)), shape).tocsr()


def _face_means(mesh: Mesh, scheme: Scheme) -> np.ndarray:
    """Return the indices in V_h of the three components of each face's mean."""
    faces = np.arange(mesh.topology.n_faces)
    nodes = first_face_node(mesh.topology, scheme) + scheme.n_face_moments * faces
    return 3 * nodes[:, None] + np.arange(3)


def _count_velocity(mesh: Mesh, scheme: Scheme) -> int:
    """Return the dimension of V_h: three DoFs at each node, and the cells' interior ones."""
    return 3 * count_nodes(mesh.topology, scheme) + scheme.n_interior * mesh.n_cells


def free_components(mesh: Mesh, scheme: Scheme) -> csr_array:
    """Return the matrix, with orthonormal columns, that embeds the free DoFs of a curl in V_h."""
    topology, means = mesh.topology, _face_means(mesh, scheme)
    first = edge_vectors(mesh)[topology.face_edges[topology.face_offsets[:-1]]]
    normals = np.asarray(mesh.face_normals)
    second = np.cross(normals, first)
    second /= np.linalg.norm(second, axis=1, keepdims=True)
    tangents = np.stack([np.cross(second, normals), second], axis=2)
    # A face's mean gets two tangent vectors as columns, and every other nodal DoF is copied.
    size = 3 * count_nodes(topology, scheme)
    others = np.delete(np.arange(size), means.ravel())
    nodes = _sparse(tangents, means[:, :, None], means[:, None, :2], size, size)
    nodes += _sparse(np.ones(1), others, others, size, size)
    cells = kron(eye_array(mesh.n_cells), np.eye(scheme.n_interior, scheme.n_cross_moments))
    return csr_array(block_diag([nodes[:, np.delete(np.arange(size), means[:, 2])], cells]))


def normal_means(mesh: Mesh, scheme: Scheme) -> csr_array:
    """Return the matrix that takes the DoFs of V_h to the mean of v·n on each face."""
    faces, shape = np.arange(mesh.topology.n_faces)[:, None], _count_velocity(mesh, scheme)
    normals = np.asarray(mesh.face_normals)
    return _sparse(normals, faces, _face_means(mesh, scheme), len(faces), shape)


def circulation(mesh: Mesh) -> csr_array:
    """Return the matrix from the means of φ·t on the edges to those of (curl φ)·n on the faces.

    It is Stokes's theorem: |f| mean((curl φ)·n) = Σ ± |e| mean(φ·t), over the edges e of face f.
    """
    topology = mesh.topology
    vertices, faces, edges = topology.face_vertices, topology.corner_faces, topology.face_edges
    signs = np.sign(vertices[topology.next_corners] - vertices)
    values = signs * np.linalg.norm(edge_vectors(mesh), axis=1)[edges] / mesh.face_areas[faces]
    return _sparse(values, faces, edges, topology.n_faces, topology.n_edges)


def curl(mesh: Mesh, scheme: Scheme) -> csr_array:
    """Return the matrix of the curl, from Σ_h to V_h."""
    normal_part = normal_means(mesh, scheme).T @ circulation(mesh)
    return csr_array(hstack([free_components(mesh, scheme), normal_part]))


def gradient(mesh: Mesh, n_potential: int) -> csr_array:
    """Return the matrix of the gradient, from W_h to the ``n_potential`` DoFs of Σ_h.

    A gradient has no curl, so only its edge DoFs (w₂ - w₁) / |e| are nonzero. They come last.
    """
    topology, lengths = mesh.topology, np.linalg.norm(edge_vectors(mesh), axis=1)
    rows = n_potential + np.arange(-topology.n_edges, 0)[:, None]
    return _sparse([-1, 1] / lengths[:, None], rows, topology.edges, n_potential, topology.n_points)


def divergence(mesh: Mesh, scheme: Scheme) -> csr_array:
    """Return the matrix of the divergence, from V_h to Q_h.

    A cell's mean divergence is its net outward flux over its volume.
    """
    topology, volumes = mesh.topology, np.asarray(mesh.cell_volumes)
    cells, faces = row_indices(topology.cell_offsets), topology.cell_faces
    n_pressure, n_velocity = scheme.n_pressure * mesh.n_cells, _count_velocity(mesh, scheme)
    outflow = topology.cell_signs * mesh.face_areas[faces] / volumes[cells]
    means = _sparse(outflow, scheme.n_pressure * cells, faces, n_pressure, topology.n_faces)
    cells, moments = np.arange(mesh.n_cells)[:, None], np.arange(1, scheme.n_pressure)
    # The higher moments of the divergence are DoFs themselves, up to the factor of the cell's size.
    # The interior DoFs come last in V_h, and in each cell the divergence moments follow the
    # ``n_cross_moments`` moments against x ∧ Pₖ₋₃.
    columns = n_velocity + scheme.n_interior * (cells - mesh.n_cells) + scheme.n_cross_moments - 1
    rows, factors = scheme.n_pressure * cells + moments, 1 / np.cbrt(volumes)[:, None]
    rest = _sparse(factors, rows, columns + moments, n_pressure, n_velocity)
    return means @ normal_means(mesh, scheme) + rest


def select(mesh: Mesh, scheme: Scheme, homogeneous: bool) -> Selection:
    """Select every DoF, or if ``homogeneous`` only those that are not on the boundary."""
    topology = mesh.topology
    # These are the faces whose DoFs are left out: the whole boundary, or none.
    faces = topology.boundary_faces[: None if homogeneous else 0]
    nodes = sorted_unique(face_nodes(topology, scheme).take(faces).values)
    constrained = np.zeros(_count_velocity(mesh, scheme))
    constrained[3 * nodes[:, None] + np.arange(3)] = 1
    edges = np.zeros(topology.n_edges)
    edges[topology.face_edges[np.isin(topology.corner_faces, faces)]] = 1
    return Selection(
        np.setdiff1d(np.arange(topology.n_points), nodes),
        np.flatnonzero(np.r_[constrained @ abs(free_components(mesh, scheme)), edges] == 0),
        np.flatnonzero(constrained == 0),
        np.arange(scheme.n_pressure * mesh.n_cells),
    )
