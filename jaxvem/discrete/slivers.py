"""This module lets the flow follow a curved slip wall, and not its facets.

The velocity is tangential to the true wall, so fluid crosses a facet, into the gap between the two.
It leaves the gap through the *slivers* between the facet's edges and their images on the wall. With
d for the offset from a point to the wall, a facet therefore passes the flux ∮ (d × u)·dx around its
edges. Each edge cancels between its two faces, so the wall as a whole passes nothing.

The unknowns meet the conditions node by node. ``Slivers.apply`` adds the normal velocity that gives
each facet its flux, and the cells see the result. A sliver at the wall's rim belongs to the opening
there, so the unknowns of an opening, and its flux, include it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.sparse import coo_array, csr_array, diags_array

from jaxvem.arrays.indexing import NOWHERE, take_or
from jaxvem.arrays.linalg import inverse_3x3, matvec_3x3, safe_divisor
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import BLOCKS, Gather, Scatter, over_tiles
from jaxvem.discrete.face_terms import FaceIndices
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.element.face import Face, edge_nodes, edge_weights
from jaxvem.element.scheme import Scheme
from jaxvem.element.surface import Surface
from jaxvem.polynomials.basis import Basis
from jaxvem.space.layout import BoundaryMap
from jaxvem.space.operator import Nodes, Operator

# Where the normals at a node agree, this penalty keeps its offset from sliding along the wall.
SLIDING_PENALTY = 1e-3
# A slip wall is half way back to its facets where the gap to the true wall is this many standard
# deviations of the cell in that direction, which is about three fifths of its thickness.
WIDEST_GAP = 2
FLOATS_PER_NODE = 100  # a rough count of scratch space, which only sets the size of a tile


def resolved_surfaces(
    faces: Face, surfaces: Surface, bases: Basis, boundary: BoundaryMap
) -> Surface:
    """Withdraw the trust in a surface where its gap is wider than the cell, given the cells' bases.

    The thin cells of a boundary layer cannot carry the flow of such a gap, and follow their facets.
    """

    def trust(face: Face, surface: Surface, whitening: Float[Array, "3 3"]) -> Float[Array, ""]:
        """Reduce one face's trust by the mean square of its gap, in the cell's own coordinates."""
        points = (face.centroid + jnp.concatenate([face.centroid[None], face.corners])) / 2
        offsets = surface.project(face.basis.centre + points, face.normal)[1]
        weights = (np.arange(len(points)) <= face.n_corners) / (1 + face.n_corners.astype(float))
        square = weights @ ((offsets @ whitening.T) ** 2).sum(axis=1)
        return jnp.asarray(surface.trust) / (1 + (square / WIDEST_GAP**2) ** 4)

    tiles = boundary.face_extent.tiles(FLOATS_PER_NODE * boundary.nodes.shape[1])
    inputs = faces, surfaces, Gather(bases.whitening, boundary.cells)
    return surfaces._replace(trust=over_tiles(jax.vmap(trust), tiles, *inputs))


def true_walls(
    faces: Face, surfaces: Surface, boundary: BoundaryMap, marks: BoundaryMarks, scheme: Scheme
) -> tuple[Float[Array, "faces nodes 3"], Float[Array, "boundary_nodes 3"]]:
    """Return the true normal at each face's nodes, and the offset from each node to the wall.

    Only a ``Slip`` wall is curved, and only its nodes have an offset. On a crease, that leads to
    where the surfaces on both sides meet.
    """

    def on_face(face: Face, surface: Surface, flags: tuple[Array, Array]) -> tuple[Array, tuple]:
        """Return a face's normals, and what it adds to the normal equations of the offsets."""
        (is_curved, is_periodic), moments = flags, np.zeros((scheme.n_face_moments, 3))
        points = jnp.concatenate([edge_nodes(face.corners, scheme.degree), moments + face.centroid])
        normals, offsets = surface.project(points + face.basis.centre, face.normal)
        sums = normals[:, :, None] * normals[:, None], offsets, 0 * offsets[:, 0] + is_curved
        sums = jax.tree.map(lambda term: term * ~is_periodic, sums)
        return jnp.where(is_curved, normals, face.normal), sums

    tiles = boundary.face_extent.tiles(FLOATS_PER_NODE * boundary.nodes.shape[1])
    inputs = marks.smooth_wall, marks.periodic
    at_nodes = Scatter(len(boundary.node_ids), boundary.nodes)
    normals, (outer, offsets, curved) = over_tiles(
        jax.vmap(on_face), tiles, faces, surfaces, inputs, into=(BLOCKS, at_nodes)
    )
    counts = jnp.trace(outer, axis1=1, axis2=2)[:, None, None]
    matrices = outer + SLIDING_PENALTY * (safe_divisor(counts) * np.eye(3) - outer)
    return normals, matvec_3x3(inverse_3x3(matrices), offsets) * (curved > 0)[:, None]


class SliverTables(NamedTuple):
    """This class holds the tables of the slivers around one face, or around each.

    A face's *defect* is the flux that it should pass, less that of its unknowns. On a slender face
    that would be a large velocity, so the defects are pooled at the vertices and shared by area.
    There are two pools, so that no flux moves between walls and openings.
    """

    defect: Float[Array, "*faces nodes 3"]  # the defect's derivative by each DoF
    deposits: Float[Array, "*faces nodes 2"]  # the fraction of it that each vertex's pools get
    shares: Float[Array, "*faces nodes 2"]  # the normal velocity for a unit in each of those pools
    normal: Float[Array, "*faces 3"]
    # From degree 3, the higher moments of u·n vanish for the true normal n. This is their
    # derivative by each DoF, and the direction in which they are removed.
    moments: Float[Array, "*faces higher nodes 3"]
    true_normal: Float[Array, "*faces 3"]

    @classmethod
    def of(
        cls,
        face: Face,
        surface: Surface,
        flags: tuple[Bool[Array, ""], Bool[Array, ""]],
        offsets: Float[Array, "nodes 3"],
        scheme: Scheme,
    ) -> "SliverTables":
        """Tabulate a face. The flags say whether it slips, and whether it is part of a ``Slip``.

        ``shares`` is left for ``Slivers.of`` to fill in, and meanwhile holds the face's area.
        """
        (slips, is_curved), k, n = flags, scheme.degree, scheme.n_face_moments
        edges = edge_weights(jnp.roll(face.corners, -1, axis=0) - face.corners, face.n_corners, k)
        own = np.eye(n, 1) * (slips * face.area * face.normal)
        defect = jnp.concatenate([jnp.cross(edges, offsets[:-n]), -own])
        index = np.arange(len(defect))
        vertices = (index % k == 0) & (index // k < face.n_corners)
        deposits = jnp.outer(vertices / face.n_corners.astype(float), jnp.stack([slips, ~slips]))
        points = face.basis.centre + jnp.concatenate([face.centroid[None], face.offsets])
        normals = is_curved * surface.project(points, face.normal)[0]
        values = face.basis.values(face.offsets, k) @ face.projection.T
        moments = jnp.einsum("pm,pn,pi->mni", face.tests[:, 1:n], values, normals[1:])
        return cls(defect, deposits, face.area * deposits, face.normal, moments, normals[0])


class Slivers(NamedTuple):
    """This sharded class holds the faces that touch a curved slip wall, and their tables."""

    indices: FaceIndices
    tables: SliverTables

    @classmethod
    def of(
        cls,
        indices: FaceIndices,
        by_face: tuple[Face, Surface, tuple[AnyArray, AnyArray]],
        offsets: Gather,
        operator: Operator,
    ) -> "Slivers":
        """Tabulate the faces, given the arguments of ``SliverTables.of`` for the whole boundary."""
        kernel = partial(SliverTables.of, scheme=operator.scheme)
        tables = indices.tabulate(kernel, by_face, offsets).tables
        into = Scatter(operator.n_local_nodes, indices.nodes)
        areas = over_tiles(lambda shares: shares, indices.tiles, tables.shares, into=into)
        areas = Gather(operator.with_ghosts(operator.to_owners(areas)), indices.nodes)
        shares = over_tiles(lambda a, b: a / safe_divisor(b), indices.tiles, tables.deposits, areas)
        return cls(indices, tables._replace(shares=shares))

    def apply(self, nodes: Nodes, operator: Operator) -> Nodes:
        """Return the velocity that the cells see, given that which meets the conditions."""

        def deposit(tables: SliverTables, dofs: Array) -> Float[Array, "nodes 2"]:
            """Divide a face's defect among its vertices."""
            return (tables.defect * dofs).sum() * tables.deposits

        def correct(tables: SliverTables, data: tuple[Array, Array]) -> Float[Array, "moments 3"]:
            """Return the change in a face's moments, given its DoFs and the pools at its nodes."""
            mean = (tables.shares * data[1]).sum() * tables.normal
            higher = -(tables.moments * data[0]).sum(axis=(1, 2))[:, None] * tables.true_normal
            return jnp.concatenate([mean[None], higher])

        index, tiles, local = self.indices.nodes, self.indices.tiles, operator.with_ghosts(nodes)
        into = Scatter(len(local), index)
        pools = over_tiles(jax.vmap(deposit), tiles, self.tables, Gather(local, index), into=into)
        data = Gather((local, operator.with_ghosts(operator.to_owners(pools))), index)
        into = Scatter(len(local), index[:, operator.scheme.face_mean_index :])
        changes = over_tiles(jax.vmap(correct), tiles, self.tables, data, into=into)
        return nodes + operator.to_owners(changes)

    def complete(
        self, lift: Nodes, chosen: Bool[AnyArray, " boundary_faces"], operator: Operator
    ) -> Nodes:
        """Add the flux of the slivers at their rim to the chosen faces' prescribed velocities.

        The cells then see those velocities as they were given, and the flux is the true section's.
        """
        flags = take_or(jnp.asarray(chosen, float), self.indices.faces)[:, None, None]
        tables = self.tables._replace(
            shares=flags * self.tables.shares, moments=0 * self.tables.moments
        )
        return 2 * lift - self._replace(tables=tables).apply(lift, operator)

    def transpose(self, forces: Nodes, operator: Operator) -> Nodes:
        """Turn the forces on the velocity that the cells see into those on the unknowns."""
        return jax.linear_transpose(lambda nodes: self.apply(nodes, operator), forces)(forces)[0]

    def matrix(self, size: int) -> csr_array:
        """Return ``apply`` as a sparse matrix, for vectors of this size on one device."""
        is_real = np.asarray(self.indices.faces) != NOWHERE
        nodes, tables = jax.tree.map(
            lambda a: np.asarray(a)[is_real], (self.indices.nodes, self.tables)
        )
        n_faces, n_higher = tables.moments.shape[:2]

        def by_face(values: np.ndarray, nodes: np.ndarray = nodes) -> csr_array:
            """Return the matrix with a row for each face, and these values at its nodes."""
            face, node, entry = np.nonzero((nodes != NOWHERE)[..., None] & (values != 0))
            columns = 3 * nodes[face, node] + entry
            return coo_array((values[face, node, entry], (face, columns)), (n_faces, size)).tocsr()

        velocities = by_face(tables.shares) @ by_face(tables.deposits).T @ by_face(tables.defect)
        moments = nodes[:, -n_higher - 1 :, None]
        matrix = (
            diags_array(np.ones(size))
            + by_face(tables.normal[:, None], moments[:, 0]).T @ velocities
        )
        for m in range(n_higher):
            directions = by_face(tables.true_normal[:, None], moments[:, m + 1])
            matrix -= directions.T @ by_face(tables.moments[:, m])
        return csr_array(matrix)
