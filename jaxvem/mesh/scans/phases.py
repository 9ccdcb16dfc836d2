"""This module finds the bodies, branches and throats of an image that a cut would lose.

A *phase* is the inside or the outside of the image's shape. Each of its voxels is assigned to the
nearest vertex of the mesh that it can reach within the phase. Where the voxels of two unconnected
groups of vertices meet, the cut would sever a connection.

Sizes are counted in blocks of one typical cell's width, so that a branch is large if it passes
through many cells, however thin it is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree

from jaxvem.arrays.ragged import Indices, concat_indices, label_components, sorted_unique
from jaxvem.mesh.scans.graph import Mask, VoxelGraph
from jaxvem.mesh.scans.overlay import Vertices

Labels = Int[np.ndarray, "x y z"]
Sizes = Float[np.ndarray, " n"]

SPECK = 8  # a body of at most this many voxels may be dropped
MIN_VERTICES = 8  # those that any other body must contain, so that it keeps most of its volume
# A piece of a body is large if it passes through this many cells, or is the first fraction of the
# body, or the second of the whole phase.
LARGE, BODY_FRACTION, PHASE_FRACTION = 24, 0.25, 0.02
# An opening in a side of the box is kept if it has this fraction of its body's area on that side.
OPENING_FRACTION = 0.01
# A cut misses the voxels beyond this many cell widths from the nearest vertex that they can reach.
REACH = 1.25


class Phase(NamedTuple):
    """This tuple holds what is known about one phase of an image before any refinement.

    The *cores* are the regions in which a cube as wide as the coarsest cell can slide. The vertices
    connect those on any mesh, so only the voxels outside them, and their rims, are in the graph.
    """

    bodies: Labels  # the connected component of each voxel, or 0
    body_counts: Indices  # the number of voxels in each body
    cores: Labels  # the core of each voxel, or 0
    core_sizes: Sizes
    graph: VoxelGraph
    costs: csr_array  # the cost of each link, which is lower where the phase is wide
    sizes: Sizes  # that of each node of the graph, in units of a large piece

    @classmethod
    def of(cls, mask: Mask, typical: Float[np.ndarray, "3"], coarsest: np.ndarray) -> "Phase":
        """Analyse a phase, given the typical and the coarsest cell's widths in voxels."""
        bodies, cube = ndimage.label(mask)[0], 2 * np.ceil(coarsest / 2).astype(int) + 1
        cores = ndimage.label(ndimage.minimum_filter(mask, cube))[0]
        cores = ndimage.maximum_filter(cores, cube)
        graph = VoxelGraph.of(mask & ndimage.maximum_filter(mask & (cores == 0), 3))
        fill = ndimage.uniform_filter(mask, 3, np.float32)[*graph.voxels.T]
        costs = graph.matrix((fill[graph.first] + fill[graph.second]).astype(float) ** -3)
        sizes, counts = _block_shares(mask, typical), np.bincount(bodies.ravel())
        totals = np.bincount(bodies.ravel(), sizes.ravel())
        sizes /= np.minimum(LARGE, BODY_FRACTION * totals).clip(1).astype(np.float32)[bodies]
        sizes = sizes.clip(1 / max(PHASE_FRACTION * counts[1:].sum(), SPECK))
        sizes *= mask & (counts > SPECK)[bodies]
        core_sizes = np.append(0, np.bincount(cores.ravel(), sizes.ravel())[1:])
        node_sizes = sizes[*graph.voxels.T] * (cores[*graph.voxels.T] == 0)
        return cls(bodies, counts, cores, core_sizes, graph, costs, node_sizes)

    def nodes(self, voxels: Int[np.ndarray, "n 3"]) -> Indices:
        """Return the node of each of the voxels, which must be in the graph."""
        keys = (np.ravel_multi_index(v.T, self.cores.shape) for v in (self.graph.voxels, voxels))
        return np.searchsorted(next(keys), next(keys))


def _block_shares(mask: Mask, widths: Float[np.ndarray, "3"]) -> Float[np.ndarray, "x y z"]:
    """Share a size of 1 among the true voxels in each block of these widths."""
    counts, blocks = mask, []
    for axis, width in enumerate(widths):
        blocks.append((np.arange(mask.shape[axis]) / max(width, 1)).astype(int))
        starts = np.unique(blocks[axis], return_index=True)[1]
        counts = np.add.reduceat(counts, starts, axis, np.float32)
    return mask / np.maximum(counts, 1)[np.ix_(*blocks)]


class Coverage(NamedTuple):
    """A coverage assigns each node of a phase's graph to a connected group of vertices."""

    phase: Phase
    vertices: Vertices
    groups: Indices  # that of each vertex
    sizes: Sizes  # that of each group, with the voxels assigned to it
    owners: Indices  # the group of each node, or -1 if its body has no vertex
    costs: Sizes  # that of each node's path to its vertex
    parents: Indices  # the next node on that path, or a negative number
    distances: Sizes  # from each node to its vertex, in the widths of that vertex's cells

    @classmethod
    def of(cls, phase: Phase, vertices: Vertices, spacing: Float[np.ndarray, "3"]) -> "Coverage":
        """Group the vertices by their edges and cores, and find the paths from them."""
        graph, n = phase.graph, len(vertices.points)
        cores, node_cores = phase.cores[*vertices.voxels.T], phase.cores[*graph.voxels.T]
        in_core, thin = np.flatnonzero(cores), np.flatnonzero(cores == 0)
        links = np.r_[vertices.edges, np.c_[in_core, n + cores[in_core]]]
        groups = label_components(n + len(phase.core_sizes), *links.T)
        # The last entries serve the nodes that no path reaches.
        owners = np.append(np.where(node_cores > 0, groups[n + node_cores], -1), -1)
        widths = np.full(len(owners), vertices.widths.max(initial=0))
        seeds = phase.nodes(vertices.voxels[thin])
        owners[seeds], widths[seeds] = groups[thin], vertices.widths[thin]
        costs, parents, sources = dijkstra(
            phase.costs, True, np.flatnonzero(owners >= 0), return_predecessors=True, min_only=True
        )
        sources = sources.clip(-1)
        offsets = np.linalg.norm((graph.voxels - graph.voxels[sources]) * spacing, axis=1)
        offsets -= spacing.max()  # the vertex may be this much nearer than its voxel's centre
        distances = np.divide(offsets, widths[sources], offsets + np.inf, where=sources >= 0)
        owners = owners[sources]
        sizes = np.bincount(np.r_[owners, groups[n:]] + 1, np.r_[phase.sizes, phase.core_sizes])
        sizes = np.pad(sizes[1:], (0, groups.max() + 2 - len(sizes)))
        return cls(phase, vertices, groups[:n], sizes, owners, costs, parents, distances)

    def lost_bodies(self) -> Indices:
        """Return the nodes of the bodies that contain too few vertices."""
        phase = self.phase
        hits = np.bincount(phase.bodies[*self.vertices.voxels.T], minlength=len(phase.body_counts))
        is_lost = (hits < MIN_VERTICES) & (phase.body_counts > SPECK)
        return np.flatnonzero(is_lost[phase.bodies[*phase.graph.voxels.T]])

    def lost_branches(self) -> Indices:
        """Return the nodes of the large pieces that pass between the vertices."""
        graph, is_far = self.phase.graph, self.distances > REACH
        pieces = graph.components(is_far[graph.first] & is_far[graph.second])
        return np.flatnonzero(is_far & (np.bincount(pieces, self.phase.sizes) >= 1)[pieces])

    def missed_nodes(self) -> Indices:
        """Return the nodes that are over a cell's width from their vertices, the furthest first."""
        nodes = np.flatnonzero((self.distances > 1) & (self.phase.sizes > 0))  # no specks
        return nodes[np.argsort(-self.distances[nodes])]

    def severed_paths(self, keeps_openings: bool) -> Indices:
        """Return the nodes of the cheapest paths that would connect the large pieces of each body.

        If it ``keeps_openings``, the paths lead to each notable opening in the box's sides too.
        """
        graph, sizes, ends = self.phase.graph, self.sizes.copy(), []
        for groups, nodes in self._openings() if keeps_openings else ():
            sizes[groups] = np.inf
            ends.append(nodes)
        links = np.flatnonzero(self.owners[graph.first] != self.owners[graph.second])
        bridges = np.c_[graph.first[links], graph.second[links]]
        bridges = bridges[np.argsort(self.costs[bridges].sum(axis=1))]
        tree = _spanning_tree(self.owners[bridges], len(sizes))
        ends.append(bridges[tree[_joins_large_groups(self.owners[bridges[tree]], sizes)]].ravel())
        paths = [concat_indices(ends)]
        while len(parents := self.parents[paths[-1]]):
            paths.append(parents[parents >= 0])
        return sorted_unique(concat_indices(paths))

    def _openings(self) -> Iterator[tuple[Indices, Indices]]:
        """Yield, for each side of the box, how its notable openings are reached.

        These are the group of vertices nearest to each opening, and a node of each opening that has
        no vertex in it.
        """
        phase, vertices = self.phase, self.vertices
        for end, axis in np.ndindex(2, 3):
            bodies = phase.bodies.take(-end, axis)
            openings, count = ndimage.label(bodies)
            areas, body = np.bincount(openings.ravel()), np.zeros(count + 1, dtype=int)
            body[openings] = bodies
            is_notable = areas >= OPENING_FRACTION * np.bincount(bodies.ravel())[body]
            is_notable &= (phase.body_counts[body] > SPECK) & (body > 0)
            rows = np.flatnonzero(vertices.on_sides[end, :, axis])
            rows = rows[np.argsort(-self.sizes[self.groups[rows]])]
            labels = openings[*np.delete(vertices.voxels[rows], axis, 1).T]
            reached, first = np.unique(labels, return_index=True)
            groups = self.groups[rows[first[is_notable[reached]]]]
            is_notable[reached] = False
            on_side = phase.graph.voxels[:, axis] == end * (phase.bodies.shape[axis] - 1)
            nodes = np.flatnonzero(on_side & (self.owners >= 0))
            nodes = nodes[np.argsort(self.costs[nodes])]
            labels = openings[*np.delete(phase.graph.voxels[nodes], axis, 1).T]
            missed, first = np.unique(labels, return_index=True)
            nodes = nodes[first[is_notable[missed]]]
            yield np.r_[groups, self.owners[nodes]], nodes


def _spanning_tree(pairs: Int[np.ndarray, "n 2"], count: int) -> Indices:
    """Return the rows of the minimum spanning forest of edges that are listed by rising cost."""
    rows = np.unique(np.sort(pairs) @ [count, 1], return_index=True)[1]
    ranks = coo_array((rows + 1.0, np.sort(pairs[rows]).T.astype(np.int32)), (count, count))
    return minimum_spanning_tree(ranks).data.astype(np.int64) - 1


def _joins_large_groups(edges: Int[np.ndarray, "n 2"], sizes: Sizes) -> Bool[np.ndarray, " n"]:
    """Flag the edges of a forest that have a total size of at least 1 on each side.

    Small leaves are merged into their neighbours, until none is left.
    """
    kept, sizes = np.ones(len(edges), dtype=bool), sizes.copy()
    while True:
        is_leaf = (np.bincount(edges[kept].ravel(), minlength=len(sizes)) == 1) & (sizes < 1)
        rows, columns = np.nonzero(is_leaf[edges] & kept[:, None])
        if not len(rows):
            return kept
        np.add.at(sizes, edges[rows, 1 - columns], sizes[edges[rows, columns]])
        kept[rows] = False
