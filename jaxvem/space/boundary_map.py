"""This module lists the boundary faces and their nodes. It runs on the host, in NumPy."""

import numpy as np

from jaxvem.arrays.indexing import NOWHERE, pad_rows
from jaxvem.arrays.ragged import Ragged, sorted_unique
from jaxvem.compilation.tiles import Extent
from jaxvem.element.scheme import Scheme
from jaxvem.mesh.topology import Topology
from jaxvem.space.layout import BoundaryMap, Layout
from jaxvem.space.nodes import merged_nodes, padded_nodes


def number_boundary(topology: Topology, by_face: Ragged, scheme: Scheme, width: int) -> BoundaryMap:
    """Number the boundary nodes, and list those of each boundary face.

    ``by_face`` lists the nodes of every face, and each face is padded to ``width`` vertices.
    """
    faces = topology.boundary_faces
    by_face = by_face._replace(values=merged_nodes(topology, scheme)[by_face.values])
    nodes = padded_nodes(by_face, faces, width, scheme, NOWHERE)
    ids = sorted_unique(nodes[nodes != NOWHERE])
    positions = np.where(nodes == NOWHERE, NOWHERE, np.searchsorted(ids, nodes))
    arrays = [a.astype(np.int32) for a in (faces, topology.face_cells[faces, 0], positions, ids)]
    return BoundaryMap._make([*arrays, Extent(None, len(faces)), Extent(None, len(ids))])


def padded_boundary_map(layout: Layout) -> BoundaryMap:
    """Return the layout's boundary map, padded to the lengths of its size class."""
    boundary, lengths, extent = layout.boundary_map, layout.lengths, layout.size_class.extent
    return BoundaryMap(
        faces=pad_rows(boundary.faces, lengths.boundary_faces, NOWHERE),
        cells=pad_rows(boundary.cells, lengths.boundary_faces, NOWHERE),
        nodes=pad_rows(boundary.nodes, lengths.boundary_faces, NOWHERE),
        node_ids=pad_rows(boundary.node_ids, lengths.boundary_nodes, NOWHERE),
        face_extent=extent([len(boundary.faces)], lengths.boundary_faces),
        node_extent=extent([len(boundary.node_ids)], lengths.boundary_nodes),
    )
