"""All that a space derives from the topology, kept for as long as that lives."""

from dataclasses import dataclass

import numpy as np

from jaxvem.arrays.indexing import NOWHERE, padded
from jaxvem.compilation.kept import make_room_for_kernels
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Mesh, Topology
from jaxvem.runtime.memo import memoised
from jaxvem.space.boundary_map import padded_boundary_map
from jaxvem.space.cones import Cones
from jaxvem.space.layout import BoundaryMap, DofMap, InnerFaces, Layout, Links, SetupIndices
from jaxvem.space.numbering import build_numbering
from jaxvem.space.partition import partition
from jaxvem.space.parts import Parts


@dataclass(frozen=True, eq=False)
class SpacePlan:
    """The indices on the devices, and those on the host."""

    dof_map: DofMap
    setup: SetupIndices
    cones: Cones
    inner_faces: InnerFaces
    boundary_map: BoundaryMap
    links: Links
    layout: Layout


def plan_for(mesh: Mesh, scheme: Scheme, parts: Parts) -> SpacePlan:
    topology = mesh.topology

    def build() -> SpacePlan:
        make_room_for_kernels()
        members = partition(topology, np.asarray(mesh.concrete.cell_centroids), parts.count)
        numbering = build_numbering(topology, Scheme(scheme.degree), parts, members)
        split, layout = numbering[:-1], numbering.layout
        whole = padded_boundary_map(layout), _links_of(topology, layout)
        return SpacePlan(*parts.put(split, split=True), *parts.put(whole, split=False), layout)

    return memoised(topology, (scheme.degree, parts), build)


def _links_of(topology: Topology, layout: Layout) -> Links:
    size, count = layout.size_class, len(topology.links)
    length, roots = (
        size.length("links", count, whole=True),
        np.arange(size.cells) >= topology.n_cells,
    )
    roots[np.unique(topology.cell_components, return_index=True)[1]] = True
    sides, cells = (
        padded(a.astype(np.int32), length, NOWHERE) for a in (topology.links, topology.link_cells)
    )
    return Links(sides, cells, roots, size.extent([count], length))
