"""The boundary faces and their nodes. Host work."""

import numpy as np

from jaxvem.arrays.indexing import NOWHERE, padded
from jaxvem.arrays.ragged import Ragged, distinct
from jaxvem.compilation.tiles import Extent
from jaxvem.element.scheme import Scheme
from jaxvem.mesh.topology import Topology
from jaxvem.space.layout import BoundaryMap, Layout
from jaxvem.space.nodes import joined_nodes, padded_nodes


def boundary_map_of(topology: Topology, by_face: Ragged, scheme: Scheme, width: int) -> BoundaryMap:
    """``by_face`` lists the nodes of every face, and ``width`` is the most vertices of a face."""
    faces = topology.boundary_faces
    by_face = by_face._replace(values=joined_nodes(topology, scheme)[by_face.values])
    nodes = padded_nodes(by_face, faces, width, scheme, NOWHERE)
    ids = distinct(nodes[nodes != NOWHERE])
    places = np.where(nodes == NOWHERE, NOWHERE, np.searchsorted(ids, nodes))
    arrays = (
        array.astype(np.int32) for array in (faces, topology.face_cells[faces, 0], places, ids)
    )
    return BoundaryMap._make([*arrays, Extent(None, len(faces)), Extent(None, len(ids))])


def padded_boundary_map(layout: Layout) -> BoundaryMap:
    boundary, lengths, extent = layout.boundary_map, layout.lengths, layout.size_class.extent
    return BoundaryMap(
        faces=padded(boundary.faces, lengths.boundary_faces, NOWHERE),
        cells=padded(boundary.cells, lengths.boundary_faces, NOWHERE),
        nodes=padded(boundary.nodes, lengths.boundary_faces, NOWHERE),
        node_ids=padded(boundary.node_ids, lengths.boundary_nodes, NOWHERE),
        face_extent=extent([len(boundary.faces)], lengths.boundary_faces),
        node_extent=extent([len(boundary.node_ids)], lengths.boundary_nodes),
    )
