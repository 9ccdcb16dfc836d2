"""This module classifies openings by the walls at their rims. It runs on the host, in NumPy.

An opening is a connected set of boundary faces on which no velocity is constrained.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import Indices, group_by_key, label_components

Flags = Bool[np.ndarray, " faces"]
Nodes = Int[np.ndarray, "faces nodes"]
Normals = Float[np.ndarray, "faces 3"]

FLAT = 0.99  # the least length of the mean of a flat opening's normals


def perpendicular_openings(nodes: Nodes, normals: Normals, openings: Flags, curved: Flags) -> Flags:
    """Flag the flat openings that meet a curved slip wall at a right angle, up to its faceting.

    The tilt of the facets turns the flow a little in or out at the rim. The do-nothing condition
    would treat that as a duct that widens, and produce a spurious thrust. ``outlets`` avoids this
    on the flagged faces.
    """
    perpendicular = np.zeros_like(openings)
    for faces in connected_faces(nodes, np.flatnonzero(openings)):
        axis, rim = normals[faces].mean(axis=0), np.setdiff1d(nodes[faces], NOWHERE)
        walls = curved & np.isin(nodes, rim).any(axis=1)
        if walls.any() and np.linalg.norm(axis) > FLAT:
            tilt = np.sqrt(np.mean((normals[walls] @ axis) ** 2))
            perpendicular[faces] = tilt < _facet_angle(nodes[walls], normals[walls])
    return perpendicular


def duct_ends(nodes: Nodes, openings: Flags, walls: Flags, has_velocity: Flags) -> Flags:
    """Flag the openings that touch a wall, but no face with a prescribed velocity.

    Fluid enters those along the normal. The others are a far field, where it may enter obliquely.
    The backflow term chooses its upstream velocity accordingly.
    """
    ends = np.zeros_like(openings)
    for faces in connected_faces(nodes, np.flatnonzero(openings)):
        touching = np.isin(nodes, np.setdiff1d(nodes[faces], NOWHERE)).any(axis=1)
        ends[faces] = (touching & walls).any() and not (touching & has_velocity).any()
    return ends


def connected_faces(nodes: Nodes, faces: Indices) -> list[Indices]:
    """Group some boundary faces into the components that their nodes connect."""
    if not len(faces):
        return []
    rows, columns = np.nonzero(nodes[faces] != NOWHERE)
    # The graph links each face to its nodes, which are numbered after the faces.
    face_nodes = len(faces) + nodes[faces][rows, columns]
    labels = label_components(face_nodes.max(initial=len(faces)) + 1, rows, face_nodes)
    return [faces[group] for _, group in group_by_key(labels[: len(faces)])]


def _facet_angle(nodes: Nodes, normals: Normals) -> float:
    """Return the typical angle between facets and the smooth surface that they approximate.

    For each face, take the largest angle between its normal and the mean normal at one of its
    nodes. The result is the median of those angles.
    """
    numbers = np.unique(nodes, return_inverse=True)[1].reshape(nodes.shape)
    sums = np.zeros((numbers.size, 3))
    np.add.at(sums, numbers, normals[:, None])
    means = sums[numbers] / np.linalg.norm(sums[numbers], axis=2, keepdims=True).clip(1e-100)
    angles = np.linalg.norm(means - normals[:, None], axis=2) * (nodes != NOWHERE)
    return float(np.median(angles.max(axis=1)))
