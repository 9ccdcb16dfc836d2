"""This module moves points within their rounding errors, so that warped faces become planar.

A polygon of n vertices is planar if their heights h above its plane are an affine function of their
positions in it. That gives n - 3 constraints Q h = 0, where the rows of Q are orthonormal and
annihilate affine functions. The displacement of least norm that meets them, in units of the
rounding errors, is found by Gauss-Newton steps with LSQR.

The constraints are nearly dependent, so LSQR alone would need ever more iterations on larger
meshes. A slow step therefore drops the constraints of the faces with the largest residuals. That
bounds the condition number, and the caller splits those faces into triangles.
"""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import lsqr

from jaxvem.arrays.ragged import Ragged, concat_indices, offsets_of, row_indices
from jaxvem.mesh.checks import warped_faces
from jaxvem.mesh.geometry import FaceFlags, FaceGeometry, HostPoints, dot, face_geometry, row_maxima

# A coordinate moves by at most MAX_MOVE times its point's largest rounding error, and by at most
# EDGE_FRACTION of the shortest edge at that point.
MAX_MOVE, EDGE_FRACTION = 4, 0.1
# The limits on Gauss-Newton steps and on LSQR iterations in each. Hexahedra and Voronoi cells need
# about ten steps, whatever the size of the mesh.
MAX_STEPS, ITERATIONS = 16, 40
# A step is slow if it leaves more than SLOW_CONVERGENCE times the residual. DROPPED_FRACTION of the
# faces is then dropped.
SLOW_CONVERGENCE, DROPPED_FRACTION = 0.05, 0.025
# The warp to reach, as a fraction of the face's size. It is well below what the checks allow.
TARGET_WARP = 1e-12


def planarise(
    points: HostPoints, errors: HostPoints, loops: Ragged, rounded: FaceFlags, planar: FaceFlags
) -> HostPoints:
    """Return nearby points on which most of the rounded faces are planar to round-off.

    Args:
        points: The rounded coordinates.
        errors: The rounding error of each coordinate.
        loops: All the faces of the mesh.
        rounded: The faces to make planar. Only their points and their neighbours' points move.
        planar: The faces to keep planar. Those that are normal to an axis keep their plane exactly.
    """
    face, corners = row_indices(loops.offsets), points[loops.values]
    aligned = row_maxima(corners, loops.offsets) == -row_maxima(-corners, loops.offsets)
    constrained = (rounded | planar) & (loops.counts > 3) & ~aligned.any(axis=1)
    movable = np.zeros(len(points), dtype=bool)

    def affected_faces() -> FaceFlags:
        """Flag the constrained faces that have a movable point."""
        return constrained & row_maxima(movable[loops.values], loops.offsets)

    movable[loops.values[rounded[face]]] = True
    movable[loops.values[affected_faces()[face]]] = True
    # Each coordinate's move is measured in its own unit, and a unit of zero holds it fixed.
    limits = EDGE_FRACTION / MAX_MOVE * _shortest_edges(points, loops) * movable
    units = np.minimum(errors.max(axis=1), limits)[:, None]
    units = units * (points != 0)  # a zero may mark an axis or a wall
    corner, axis = np.nonzero(aligned[face])
    units[loops.values[corner], axis] = 0
    return _gauss_newton(points, units, loops.take(np.flatnonzero(affected_faces())))


def _shortest_edges(points: HostPoints, loops: Ragged) -> Float[np.ndarray, " points"]:
    """Return the length of the shortest edge at each point, or zero for an unused point."""
    edges = loops.edges()
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    shortest = np.full(len(points), np.inf)
    np.minimum.at(shortest, edges.ravel(), np.repeat(lengths, 2))
    return np.nan_to_num(shortest, posinf=0)


def _gauss_newton(points: HostPoints, units: HostPoints, loops: Ragged) -> HostPoints:
    """Return points on which most loops are planar, by Gauss-Newton steps.

    Each coordinate moves by at most ``MAX_MOVE`` times its entry of ``units``.
    """
    constraints = _Constraints(points, units, loops)
    active, moves = np.ones(loops.n_rows, dtype=bool), np.zeros_like(points)
    residuals = constraints.residuals(points, constraints.faces)
    for _ in range(MAX_STEPS):
        rows = np.flatnonzero(active[row_indices(constraints.offsets)])
        step = lsqr(constraints.jacobian[rows], -residuals[rows], iter_lim=ITERATIONS)[0]
        moves = (moves + step.reshape(-1, 3)).clip(-MAX_MOVE, MAX_MOVE)
        moved = points + units * moves
        faces = face_geometry(moved, loops)
        warped = active & warped_faces(faces, 0.0, TARGET_WARP)
        before, residuals = residuals, constraints.residuals(moved, faces)
        slow = np.linalg.norm(residuals[rows]) > SLOW_CONVERGENCE * np.linalg.norm(before[rows])
        # Stop once no face is warped, or after a slow step, no more than it would drop.
        if warped.mean() <= slow * DROPPED_FRACTION:
            break
        if slow:
            worst = warped * row_maxima(abs(residuals), constraints.offsets)
            active &= worst <= np.quantile(worst, 1 - DROPPED_FRACTION)
    return moved


class _Constraints:
    """This class holds the constraints Q h = 0, scaled so that each Jacobian row has norm 1."""

    def __init__(self, points: HostPoints, units: HostPoints, loops: Ragged) -> None:
        """Linearise the constraints about ``points``, for moves measured in ``units``."""
        self.loops, self.faces = loops, face_geometry(points, loops)
        self.offsets = offsets_of(loops.counts - 3)  # the start of each face's constraints
        # The derivative of each corner's height with respect to the three moves of its point.
        gradient = self.faces.normals[row_indices(loops.offsets)] * units[loops.values]
        columns = (3 * loops.values[:, None] + np.arange(3)).ravel()
        row_starts = 3 * np.arange(len(gradient) + 1)
        heights = csr_array((gradient.ravel(), columns, row_starts), (len(gradient), points.size))
        basis = _non_affine_basis(points, loops, self.faces)
        norms = np.sqrt(basis.power(2) @ dot(gradient, gradient))
        self.basis = diags_array(1 / np.where(norms > 0, norms, np.inf)) @ basis
        self.jacobian = self.basis @ heights

    def residuals(self, points: HostPoints, faces: FaceGeometry) -> Float[np.ndarray, " rows"]:
        """Return the scaled Q h, with the heights taken above the planes of ``faces``."""
        face = row_indices(self.loops.offsets)
        offsets = points[self.loops.values] - faces.origins[face]
        return self.basis @ dot(offsets, faces.normals[face])


def _non_affine_basis(points: HostPoints, loops: Ragged, faces: FaceGeometry) -> csr_array:
    """Return the block-diagonal matrix Q, with a column for each corner of each face.

    A face's block is the orthogonal complement of the functions 1, x and y in its plane, from a
    complete QR factorisation.
    """
    offsets, values, rows, columns = offsets_of(loops.counts - 3), [], [], []
    for chosen, corners in Ragged(loops.offsets, np.arange(len(loops.values))).tables():
        spokes = points[loops.values[corners]] - faces.origins[chosen, None]
        first = np.cross(faces.normals[chosen], spokes[:, 1])
        second = np.cross(faces.normals[chosen], first)
        affine = np.ones(corners.shape), dot(spokes, first[:, None]), dot(spokes, second[:, None])
        block = np.linalg.qr(np.stack(affine, axis=-1), mode="complete")[0][:, :, 3:]
        row = offsets[chosen, None, None] + np.arange(block.shape[2])
        values.append(block.ravel())
        rows.append(np.broadcast_to(row, block.shape).ravel())
        columns.append(np.broadcast_to(corners[..., None], block.shape).ravel())
    return csr_array((np.concatenate(values), (concat_indices(rows), concat_indices(columns))))
