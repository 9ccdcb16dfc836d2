"""This module numbers the nodes globally: vertices first, then edge points, then face moments.

On a periodic mesh, the two faces of a pair first get nodes of their own. ``merged_nodes`` then
identifies them.
"""

import numpy as np
from jaxtyping import Int

from jaxvem.arrays import ragged
from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Topology
from jaxvem.runtime.memo import memoise


def first_face_node(topology: Topology, scheme: Scheme) -> int:
    """Return the number of the first face moment, before periodic nodes are identified."""
    return topology.n_points + (scheme.degree - 1) * topology.n_edges


def _count_unmerged(topology: Topology, scheme: Scheme) -> int:
    """Return the number of nodes before periodic images are identified."""
    return first_face_node(topology, scheme) + scheme.n_face_moments * topology.n_faces


def count_nodes(topology: Topology, scheme: Scheme) -> int:
    """Return the number of distinct nodes, with periodic images counted once."""
    if len(topology.periodic_faces):
        return int(merged_nodes(topology, scheme).max()) + 1
    return _count_unmerged(topology, scheme)


def merged_nodes(topology: Topology, scheme: Scheme) -> Indices:
    """Map each node to its number among the distinct nodes, which periodic images share."""
    count = _count_unmerged(topology, scheme)

    def renumber() -> Indices:
        """Join the matching nodes of each periodic pair, and number the resulting groups."""
        lists, moments = face_nodes(topology, scheme), scheme.n_face_moments
        first, second = (lists.take(faces) for faces in topology.periodic_faces.T)
        # The two loops of a pair run in opposite directions. Mirror the second's edge nodes so
        # that they line up with the first's. The moments, which come last, already do.
        ends = np.repeat(first.offsets[1:], first.counts)
        on_edges = np.arange(len(first.values)) < ends - moments
        offsets, images = second.keep(on_edges)
        second.values[on_edges] = images[ragged.loop_reversal(offsets)]
        lowest = ragged.component_roots(count, first.values, second.values)
        return np.unique(lowest, return_inverse=True)[1]

    if not len(topology.periodic_faces):
        return np.arange(count)
    return memoise(topology, ("joined nodes", scheme.degree), renumber)


def count_dofs(topology: Topology, scheme: Scheme) -> int:
    """Return the number of velocity and pressure unknowns, including those on the boundary."""
    per_cell = scheme.n_interior + scheme.n_pressure
    return 3 * count_nodes(topology, scheme) + per_cell * topology.n_cells


def face_nodes(topology: Topology, scheme: Scheme) -> Ragged:
    """List the nodes of each face, in the order that ``element.face`` defines.

    The points on an edge are numbered from its lower-numbered vertex, so a face that runs along the
    edge the other way lists them in reverse.
    """
    k, moments = scheme.degree, scheme.n_face_moments
    vertices, counts = topology.face_vertices, np.diff(topology.face_offsets)
    steps = np.arange(k - 1)
    forward = (vertices < vertices[topology.next_corners])[:, None]
    edge_starts = topology.n_points + (k - 1) * topology.face_edges[:, None]
    offsets = ragged.offsets_of(k * counts + moments)
    nodes = np.empty(offsets[-1], dtype=np.int64)
    on_edges = np.column_stack([vertices, edge_starts + np.where(forward, steps, steps[::-1])])
    nodes[ragged.concat_ranges(offsets[:-1], k * counts)] = on_edges.ravel()
    moment_entries = (offsets[1:, None] + np.arange(-moments, 0)).ravel()
    nodes[moment_entries] = first_face_node(topology, scheme) + np.arange(len(moment_entries))
    return Ragged(offsets, nodes)


def padded_loops(topology: Topology, faces: Indices | slice) -> tuple[np.ndarray, Indices]:
    """Return these faces' vertices, each row padded with its first, and how many each face has."""
    starts, counts = topology.face_offsets[:-1][faces], topology.loops.counts[faces]
    index = np.arange(counts.max()) * (np.arange(counts.max()) < counts[:, None])
    return topology.face_vertices[starts[:, None] + index], counts


def padded_nodes(
    lists: Ragged, rows: Indices, width: int, scheme: Scheme, fill: int
) -> Int[np.ndarray, "rows nodes"]:
    """Return some ``rows`` of lists in the order of ``face_nodes``, as a rectangular table.

    The edge nodes are padded with ``fill`` to those of ``width`` vertices, and the moments follow.
    The row -1 gives only ``fill``.
    """
    on_edges, moments = scheme.degree * width, scheme.n_face_moments
    starts, ends = lists.offsets[rows, None], lists.offsets[rows + 1, None] - moments
    index = np.hstack([starts + np.arange(on_edges), ends + np.arange(moments)])
    real = ((index < ends) | (np.arange(on_edges + moments) >= on_edges)) & (rows[:, None] >= 0)
    return np.where(real, lists.values.take(index, mode="clip"), fill)
