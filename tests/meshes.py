"""This module builds small meshes for tests, with non-convex cells and holes."""

from dataclasses import replace

import numpy as np

from jaxvem.mesh import Mesh, read_mesh
from jaxvem.mesh.folds import folded_cells
from jaxvem.mesh.generators.structured import SIDES

CUBE_POINTS = np.array(
    [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)], float
)
CUBE_FACES = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]


def voxel_mesh(labels):
    """Fill the unit cube with voxels and merge those with one label into a cell; -1 is void.

    Coplanar squares between the same two cells merge into one face, which keeps every lattice
    point on its rim. The cube's sides are named xmin ... zmax, and other walls "boundary".
    """
    labels = np.asarray(labels)
    padded = np.pad(labels, 1, constant_values=-1)
    shape = np.array(labels.shape) + 1
    patches = {}
    for voxel in np.ndindex(*shape):
        for axis in range(3):
            normal, u, v = np.roll(np.eye(3, dtype=int), -axis, axis=0)
            pair = padded[tuple(voxel - normal + 1)], padded[tuple(np.add(voxel, 1))]
            if pair[0] != pair[1]:
                square = np.add(voxel, [0 * u, u, u + v, v])
                loop = np.ravel_multi_index(square.T, shape).tolist()
                patches.setdefault((axis, voxel[axis], *pair), []).append(loop)
    cells = [[] for _ in range(labels.max() + 1)]
    for (_, _, *pair), squares in patches.items():
        for cell in pair:
            if cell >= 0:
                cells[cell] += _outline(squares)
    mesh = Mesh.from_cells(np.array(list(np.ndindex(*shape))) / labels.shape, cells)
    for side, name in enumerate(SIDES):
        centroids = mesh.face_centroids[mesh.topology.boundary_faces]
        if (centroids[:, side // 2] == side % 2).any():
            mesh = mesh.with_boundary(name, lambda x, side=side: x[side // 2] == side % 2)
    return mesh


def _outline(squares):
    """Return the rim of the squares as one loop, or the squares themselves if it is not simple."""
    edges = {(a, b) for loop in squares for a, b in zip(loop, loop[1:] + loop[:1], strict=True)}
    rim = [(a, b) for a, b in edges if (b, a) not in edges]
    following = dict(rim)
    if len(following) < len(rim):
        return squares
    loop = [min(following)]
    while following[loop[-1]] != loop[0]:
        loop.append(following[loop[-1]])
    return [loop] if len(loop) == len(rim) else squares


def l_shaped_mesh(n=1):
    """Fill the unit cube with n³ blocks, each of two L-shaped prisms and their notch cubes."""
    block = np.array([[[0, 2], [0, 3]], [[0, 2], [1, 2]]])
    first = 4 * np.arange(n**3).reshape(n, n, n)
    return voxel_mesh(np.kron(first, np.ones((2, 2, 2), int)) + np.tile(block, (n, n, n)))


def ring_mesh(layers=2):
    """Return the unit cube with a square hole along z, of volume 8/9, in layers of three cells."""
    layer = np.array([[0, 0, 0], [0, -1, 1], [2, 2, 1]])[..., None]
    return voxel_mesh(np.where(layer < 0, -1, layer + 3 * np.arange(layers)))


def cells_of(mesh):
    """Return the nested lists that ``Mesh.from_cells`` takes, with every face pointing outwards."""
    topology = mesh.topology
    loops = np.split(topology.face_vertices, topology.face_offsets[1:-1])
    pairs = zip(topology.cell_faces, topology.cell_signs, strict=True)
    faces = [loops[face][::sign].tolist() for face, sign in pairs]
    return [faces[slice(*topology.cell_offsets[c : c + 2])] for c in range(mesh.n_cells)]


def named_areas(mesh):
    """Return the area of each boundary, by its name."""
    return {name: mesh.face_areas[mesh.faces_named(name)].sum() for name in mesh.boundary_names}


ROUNDINGS = {
    "single": lambda x: x.astype(np.float32).astype(float),
    "six digits": lambda x: np.char.mod("%.6g", x).astype(float),
    "six decimals": lambda x: np.char.mod("%.6f", x).astype(float),
}


def write_and_read(folder, mesh, points):
    """Write the mesh's cells with other points to a file, and read the mesh back."""
    replace(mesh, points=points).write(folder / "a.vtu")
    return read_mesh(folder / "a.vtu")


def folds(mesh):
    """Return the cells whose surface intersects itself."""
    topology = mesh.triangulated().topology
    triangles = topology.face_vertices.reshape(-1, 3)[topology.cell_faces]
    cells = np.repeat(np.arange(mesh.n_cells), np.diff(topology.cell_offsets))
    return folded_cells(np.asarray(mesh.points), triangles, cells).tolist()
