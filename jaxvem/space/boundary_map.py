"""The boundary faces and their nodes. Host work."""

import numpy as np

from jaxvem.arrays import NOWHERE, padded
from jaxvem.element.scheme import Scheme
from jaxvem.mesh.topology import Topology
from jaxvem.ragged import Ragged, distinct
from jaxvem.space.capacities import Capacities
from jaxvem.space.layout import BoundaryMap, Lengths
from jaxvem.space.nodes import joined_nodes, padded_loops, padded_nodes


def boundary_map_of(
    topology: Topology, by_face: Ragged, scheme: Scheme, capacities: Capacities
) -> BoundaryMap:
    """``by_face`` lists the nodes of every face."""
    faces = topology.boundary_faces
    width = capacities.vertices("boundary width", int(np.diff(topology.face_offsets)[faces].max()))
    vertices, counts = padded_loops(topology, faces, width)
    by_face = by_face._replace(values=joined_nodes(topology, scheme)[by_face.values])
    nodes = padded_nodes(by_face, faces, width, scheme, NOWHERE)
    ids = distinct(nodes[nodes != NOWHERE])
    places = np.where(nodes == NOWHERE, NOWHERE, np.searchsorted(ids, nodes))
    boundary = BoundaryMap(faces, topology.face_cells[faces, 0], vertices, counts, places, ids)
    return BoundaryMap(*(array.astype(np.int32) for array in boundary))


def padded_boundary_map(boundary: BoundaryMap, lengths: Lengths) -> BoundaryMap:
    n_faces = lengths.boundary_faces
    return BoundaryMap(
        faces=padded(boundary.faces, n_faces, NOWHERE),
        cells=padded(boundary.cells, n_faces),
        vertices=padded(boundary.vertices, n_faces),
        counts=padded(boundary.counts, n_faces),
        nodes=padded(boundary.nodes, n_faces, NOWHERE),
        node_ids=padded(boundary.node_ids, lengths.boundary_nodes, NOWHERE),
    )
