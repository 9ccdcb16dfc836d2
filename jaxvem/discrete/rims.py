"""The classification of openings by the walls at their rims. Host work."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import Indices, components, grouped

Flags = Bool[np.ndarray, " faces"]
Nodes = Int[np.ndarray, "faces nodes"]
Normals = Float[np.ndarray, "faces 3"]

FLAT = 0.99  # the least length of the mean of a flat opening's normals


def square_to_facets(nodes: Nodes, normals: Normals, openings: Flags, curved: Flags) -> Flags:
    """Flag the openings that a curved slip wall meets at a right angle, but for its facets.

    The tilt of the facets turns the flow a little in or out at the rim. The do-nothing condition
    would read that as a duct that widens, and drive the flow by it: ``outlets.py`` has the remedy.
    """
    square = np.zeros_like(openings)
    for faces in connected_faces(nodes, np.flatnonzero(openings)):
        axis, rim = normals[faces].mean(axis=0), np.setdiff1d(nodes[faces], NOWHERE)
        walls = curved & np.isin(nodes, rim).any(axis=1)
        if walls.any() and np.linalg.norm(axis) > FLAT:
            tilt = np.sqrt(np.mean((normals[walls] @ axis) ** 2))
            square[faces] = tilt < _faceting(nodes[walls], normals[walls])
    return square


def duct_ends(nodes: Nodes, openings: Flags, walls: Flags, moving: Flags) -> Flags:
    """Flag the openings that touch a wall and no given velocity.

    Fluid enters those along the normal. The others are a far field, where it may be oblique.
    """
    ends = np.zeros_like(openings)
    for faces in connected_faces(nodes, np.flatnonzero(openings)):
        touching = np.isin(nodes, np.setdiff1d(nodes[faces], NOWHERE)).any(axis=1)
        ends[faces] = (touching & walls).any() and not (touching & moving).any()
    return ends


def connected_faces(nodes: Nodes, faces: Indices) -> list[Indices]:
    """Group some boundary faces into the components that their nodes connect."""
    if not len(faces):
        return []
    rows, columns = np.nonzero(nodes[faces] != NOWHERE)
    own = nodes[faces][rows, columns]
    pieces = components(len(faces) + own.max(initial=0) + 1, rows, len(faces) + own)
    return [faces[group] for _, group in grouped(pieces[: len(faces)])]


def _faceting(nodes: Nodes, normals: Normals) -> float:
    """The usual angle between a face and the mean of those at one of its nodes, at the most."""
    numbers = np.unique(nodes, return_inverse=True)[1].reshape(nodes.shape)
    sums = np.zeros((numbers.size, 3))
    np.add.at(sums, numbers, normals[:, None])
    means = sums[numbers] / np.linalg.norm(sums[numbers], axis=2, keepdims=True).clip(1e-100)
    angles = np.linalg.norm(means - normals[:, None], axis=2) * (nodes != NOWHERE)
    return float(np.median(angles.max(axis=1)))
