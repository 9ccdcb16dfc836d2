"""The numbering of the nodes: vertices, then edge points, then face moments.

On a periodic mesh, each cell still sees its own nodes. ``joined_nodes`` then makes the twins one.
"""

import numpy as np
from jaxtyping import Int

from jaxvem.arrays.ragged import Indices, Ragged, leaders, mirrored, offsets_of, spans
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Topology
from jaxvem.runtime.memo import memoised


def first_face_node(topology: Topology, scheme: Scheme) -> int:
    return topology.n_points + (scheme.degree - 1) * topology.n_edges


def _count_unjoined(topology: Topology, scheme: Scheme) -> int:
    return first_face_node(topology, scheme) + scheme.n_face_moments * topology.n_faces


def count_nodes(topology: Topology, scheme: Scheme) -> int:
    if len(topology.twins):
        return int(joined_nodes(topology, scheme).max()) + 1
    return _count_unjoined(topology, scheme)


def joined_nodes(topology: Topology, scheme: Scheme) -> Indices:
    """The number of each node among those that are distinct."""

    def numbers() -> Indices:
        lists, moments = face_nodes(topology, scheme), scheme.n_face_moments
        first, second = (lists.take(faces) for faces in topology.twins.T)
        on_edges = (
            np.arange(len(first.values)) < np.repeat(first.offsets[1:], first.counts) - moments
        )
        offsets, images = second.keep(on_edges)
        second.values[on_edges] = images[mirrored(offsets)]
        lowest = leaders(_count_unjoined(topology, scheme), first.values, second.values)
        return np.unique(lowest, return_inverse=True)[1]

    if not len(topology.twins):
        return np.arange(_count_unjoined(topology, scheme))
    return memoised(topology, ("joined nodes", scheme.degree), numbers)


def count_dofs(topology: Topology, scheme: Scheme) -> int:
    per_cell = scheme.n_interior + scheme.n_pressure
    return 3 * count_nodes(topology, scheme) + per_cell * topology.n_cells


def face_nodes(topology: Topology, scheme: Scheme) -> Ragged:
    """The nodes of each face in the element's order. An edge's run from its lower vertex."""
    k, moments = scheme.degree, scheme.n_face_moments
    vertices, counts = topology.face_vertices, np.diff(topology.face_offsets)
    steps = np.arange(k - 1)
    forward = (vertices < vertices[topology.next_corners])[:, None]
    along = topology.n_points + (k - 1) * topology.face_edges[:, None]
    offsets = offsets_of(k * counts + moments)
    nodes = np.empty(offsets[-1], dtype=np.int64)
    on_edges = np.column_stack([vertices, along + np.where(forward, steps, steps[::-1])])
    nodes[spans(offsets[:-1], k * counts)] = on_edges.ravel()
    inside = (offsets[1:, None] + np.arange(-moments, 0)).ravel()
    nodes[inside] = first_face_node(topology, scheme) + np.arange(len(inside))
    return Ragged(offsets, nodes)


def padded_loops(
    topology: Topology, faces: Indices, width: int
) -> tuple[Int[np.ndarray, "faces width"], Indices]:
    """The vertices of these faces, padded with the first, and their counts."""
    starts, counts = topology.face_offsets[faces], np.diff(topology.face_offsets)[faces]
    index = np.arange(width) * (np.arange(width) < counts[:, None])
    return topology.face_vertices[starts[:, None] + index], counts


def padded_nodes(
    lists: Ragged, rows: Indices, width: int, scheme: Scheme, fill: int
) -> Int[np.ndarray, "rows nodes"]:
    """Lists in the order of ``face_nodes``, for faces padded to ``width``. Row -1 is all fill."""
    on_edges, moments = scheme.degree * width, scheme.n_face_moments
    starts, ends = lists.offsets[rows, None], lists.offsets[rows + 1, None] - moments
    index = np.hstack([starts + np.arange(on_edges), ends + np.arange(moments)])
    real = ((index < ends) | (np.arange(on_edges + moments) >= on_edges)) & (rows[:, None] >= 0)
    return np.where(real, lists.values.take(index, mode="clip"), fill)
