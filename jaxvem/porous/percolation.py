"""This module finds the pores through which fluid can cross a sample, in an image or in a mesh."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Int
from scipy import ndimage

from jaxvem.arrays.ragged import Indices, label_components
from jaxvem.mesh.mesh import Mesh

Pairs = Int[np.ndarray, "n 2"]

# Windings are counted modulo this prime. No channel crosses a box so often before it closes.
SHEETS = 101


def percolating_voxels(
    pores: Bool[np.ndarray, "x y z"], axis: int, periodic: tuple[int, ...]
) -> Bool[np.ndarray, "x y z"]:
    """Flag the pore voxels that are connected, through faces, to a path along the axis."""
    labels, count = ndimage.label(pores)
    sides = [np.moveaxis(labels.take([0, -1], i), i, -1).reshape(-1, 2) for i in range(3)]
    joins = {i: sides[i][sides[i].all(axis=1)] for i in periodic}
    return _percolates(count + 1, joins, axis, *sides[axis].T)[labels] & pores


def percolating_cells(mesh: Mesh, axis: int) -> Bool[np.ndarray, " cells"]:
    """Flag the cells of a mesh of a box that are connected to a path along the axis."""
    cells, pairs = mesh.topology.face_cells, mesh.topology.periodic_faces
    labels = label_components(mesh.n_cells, *cells[cells[:, 1] >= 0].T)
    names, owners = np.array(mesh.boundary_names), labels[cells[:, 0]]
    first_sides = names[mesh.face_labels[pairs[:, 0]]]
    joins = {i: owners[pairs[first_sides == f"{name}min"]] for i, name in enumerate("xyz")}
    outer = mesh.topology.boundary_faces
    ends = (outer[names[mesh.face_labels[outer]] == "xyz"[axis] + end] for end in ("min", "max"))
    joins = {i: links for i, links in joins.items() if len(links)}
    return _percolates(labels.max() + 1, joins, axis, *(owners[faces] for faces in ends))[labels]


def _percolates(
    count: int, joins: Mapping[int, Pairs], axis: int, inlets: Indices, outlets: Indices
) -> Bool[np.ndarray, " components"]:
    """Flag those of the ``count`` connected components within a box that lie on a path along it.

    ``joins`` holds the pairs of components that meet across each periodic axis. ``inlets`` and
    ``outlets`` are the components that touch the two ends of ``axis``. If those ends are joined,
    touching both is not enough: the path must lead from a pore to its own image in another period.
    """
    unique = {i: np.unique(pairs, axis=0) for i, pairs in joins.items()}
    links = np.concatenate([np.zeros((0, 2), dtype=np.int64), *unique.values()])
    if axis not in joins:
        groups = label_components(count, *links.T)
        return np.isin(groups, np.intersect1d(groups[inlets], groups[outlets]))
    # Lay copies of the linked components end to end, in a ring of SHEETS periods.
    steps = np.concatenate([np.full(len(pairs), i == axis) for i, pairs in unique.items()])
    linked, ends = np.unique(links, return_inverse=True)
    sheets, (first, second) = np.arange(SHEETS)[:, None], SHEETS * ends.reshape(-1, 2).T
    copies = (first + sheets).ravel(), (second + (sheets + steps) % SHEETS).ravel()
    groups = label_components(SHEETS * len(linked), *copies).reshape(-1, SHEETS)
    return np.isin(np.arange(count), linked[groups[:, 0] == groups[:, 1]])
