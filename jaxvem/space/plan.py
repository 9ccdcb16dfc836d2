"""This module builds the indices that a space derives from a topology, and caches them on it."""

from dataclasses import dataclass

import numpy as np

from jaxvem.arrays.indexing import NOWHERE, pad_rows
from jaxvem.compilation.caching import evict_kernels_if_needed
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Mesh, Topology
from jaxvem.runtime.memo import memoise
from jaxvem.space.boundary_map import padded_boundary_map
from jaxvem.space.cones import Cones
from jaxvem.space.layout import BoundaryMap, DofMap, InnerFaces, Layout, Links, SetupIndices
from jaxvem.space.numbering import build_numbering
from jaxvem.space.partitioning import partition
from jaxvem.space.partitions import Partitions


@dataclass(frozen=True, eq=False)
class SpacePlan:
    """A plan holds a space's indices: all on the devices, except for the layout."""

    dof_map: DofMap
    setup: SetupIndices
    cones: Cones
    inner_faces: InnerFaces
    boundary_map: BoundaryMap
    links: Links
    layout: Layout


def cached_plan(mesh: Mesh, scheme: Scheme, partitions: Partitions) -> SpacePlan:
    """Return the plan for a mesh, building it only once for each topology, degree and devices.

    Building a plan also evicts jaxvem's compiled kernels, if memory mappings are running short.
    """
    topology = mesh.topology

    def build() -> SpacePlan:
        """Partition and number the mesh, and copy the indices to the devices."""
        evict_kernels_if_needed()
        members = partition(topology, np.asarray(mesh.concrete.cell_centroids), partitions.count)
        numbering = build_numbering(topology, Scheme(scheme.degree), partitions, members)
        sharded, layout = partitions.put(numbering[:-1], sharded=True), numbering.layout
        replicated = padded_boundary_map(layout), _build_links(topology, layout)
        return SpacePlan(*sharded, *partitions.put(replicated, sharded=False), layout)

    return memoise(topology, (scheme.degree, partitions), build)


def _build_links(topology: Topology, layout: Layout) -> Links:
    """Return the adjacency graph of the cells, padded to the size class."""
    size, count = layout.size_class, len(topology.links)
    length = size.length("links", count, replicated=True)
    roots = np.arange(size.cells) >= topology.n_cells
    roots[np.unique(topology.cell_components, return_index=True)[1]] = True
    arrays = topology.links, topology.link_cells
    faces, cells = (pad_rows(array.astype(np.int32), length, NOWHERE) for array in arrays)
    return Links(faces, cells, roots, size.extent([count], length))
