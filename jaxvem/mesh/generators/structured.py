"""This module generates structured meshes of a box, from hexahedra or tetrahedra."""

import math
from dataclasses import replace
from itertools import permutations

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxvem.errors import MeshError
from jaxvem.files import standard_cells
from jaxvem.files.standard_cells import CUBE_CORNERS, lattice_corners
from jaxvem.mesh.generators.memory import check_memory, lattice_bytes
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import Boundary
from jaxvem.mesh.seeds import Box

UNIT_BOX = ((0.0, 0.0, 0.0), (1.0, 1.0, 1.0))
SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


def cube_mesh(n: int | tuple[int, int, int], box: ArrayLike = UNIT_BOX, periodic: str = "") -> Mesh:
    """Build a uniform mesh of a box from hexahedra.

    Args:
        n: The number of cells along every axis, or the three numbers ``(nx, ny, nz)``.
        box: The corners ``(lower, upper)`` of the box.
        periodic: The axes along which opposite sides are joined, such as "xz".

    Returns:
        A mesh whose sides are named "xmin", "xmax", "ymin", "ymax", "zmin" and "zmax". In the
        numbering of its cells, z varies fastest.

    Example:
        >>> cube_mesh((4, 2, 2), box=((0, 0, 0), (2, 1, 1))).n_cells
        16
    """
    pairs = periodic_sides(periodic)
    points, index = _build_lattice(n, as_box(box))
    cells = lattice_corners(index, CUBE_CORNERS)
    return _build_box_mesh(points, standard_cells.HEXAHEDRON.faces, cells).with_joins(pairs)


def periodic_sides(axes: str) -> list[tuple[str, str]]:
    """Return the names of the opposite sides along each axis in a string such as "xz"."""
    if not isinstance(axes, str) or set(axes) - set("xyz") or len(set(axes)) < len(axes):
        raise MeshError(f"periodic must name each axis at most once, as in 'xz', not {axes!r}.")
    return [(f"{axis}min", f"{axis}max") for axis in sorted(axes)]


def tetra_mesh(
    n: int | tuple[int, int, int], jitter: float = 0.0, seed: int = 0, box: ArrayLike = UNIT_BOX
) -> Mesh:
    """Build a mesh of a box with six tetrahedra in each cell of ``cube_mesh(n, box)``.

    Args:
        n: The number of cubes along every axis, or the three numbers ``(nx, ny, nz)``.
        jitter: The largest random change of each coordinate of each point, as a fraction of the
            spacing, from 0 to below 0.5. Points stay on their walls. A jitter of 0.15 keeps the
            cells well shaped.
        seed: The seed of the random number generator.
        box: The corners ``(lower, upper)`` of the box.

    Returns:
        A mesh whose sides are named as those of ``cube_mesh`` are.

    Example:
        >>> tetra_mesh(2, jitter=0.15).n_cells
        48
    """
    bounds = as_box(box)
    if not 0 <= jitter < 0.5:
        raise MeshError(f"jitter is a fraction of the spacing from 0 to below 0.5, not {jitter}.")
    points, index = _build_lattice(n, bounds, tetrahedra=True)
    # Kuhn's tetrahedra: one for each path along three edges, from a corner to the opposite one.
    paths = [np.cumsum([(0, 0, 0), *steps], axis=0) for steps in permutations(np.eye(3, dtype=int))]
    cells = lattice_corners(index, np.concatenate(paths)).reshape(-1, 4)
    mesh = _build_box_mesh(points, standard_cells.TETRAHEDRON.faces, cells)
    if jitter == 0:
        return mesh
    spacing = (bounds[1] - bounds[0]) / (np.array(index.shape) - 1)
    shift = np.random.default_rng(seed).uniform(-jitter, jitter, points.shape) * spacing
    try:
        return mesh.with_points(points + shift * ((points > bounds[0]) & (points < bounds[1])))
    except MeshError as error:
        raise MeshError(f"jitter={jitter} inverts a tetrahedron; use less. {error}") from None


def as_box(box: ArrayLike) -> Box:
    """Validate the corners ``(lower, upper)`` of a box, and return them as a (2, 3) array."""
    try:
        bounds = np.array(box, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        bounds = np.zeros(0)
    if bounds.shape != (2, 3) or not (np.isfinite(bounds).all() and (bounds[0] < bounds[1]).all()):
        raise MeshError(
            f"box must be (lower, upper): two finite 3D points with lower < upper, not {box!r:.80}."
        )
    return bounds


def _build_lattice(
    n: int | tuple[int, int, int], box: Box, tetrahedra: bool = False
) -> tuple[Float[np.ndarray, "points 3"], Int[np.ndarray, "x y z"]]:
    """Return the points of a lattice with n cubes along each axis, and a 3D array of their indices.

    First check that its mesh, of cubes or of ``tetrahedra``, would fit in memory.
    """
    counts = np.asarray(n)
    if counts.shape not in ((), (3,)) or counts.dtype.kind not in "iu" or (counts < 1).any():
        raise MeshError(f"n must be a positive integer or three of them, not {n!r}.")
    sizes = np.broadcast_to(counts, 3).tolist()  # Python's integers cannot overflow
    check_memory(math.prod(sizes) * (6 if tetrahedra else 1), lattice_bytes(sizes, tetrahedra))
    shape = [size + 1 for size in sizes]
    axes = [np.linspace(lower, upper, size) for lower, upper, size in zip(*box, shape, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    return points, np.arange(len(points)).reshape(shape)


def _build_box_mesh(
    points: np.ndarray, shape: standard_cells.FaceCorners, cells: np.ndarray
) -> Mesh:
    """Build a mesh of cells of one standard shape, and name its sides by their outward normals."""
    cell_offsets = np.arange(len(cells) + 1) * len(shape)
    mesh = Mesh.from_ragged(points, *standard_cells.half_faces_of(shape, cells), cell_offsets)
    normals = np.asarray(mesh.face_normals)
    # The index into SIDES is 2 * axis, plus 1 if the normal points in the positive direction.
    labels = 2 * abs(normals).argmax(axis=1) + (normals.sum(axis=1) > 0)
    return replace(mesh, boundary=Boundary.of(mesh.topology, SIDES, labels))
