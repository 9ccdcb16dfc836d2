"""This module computes the L2 projection on each inner face, for the pressure-robust load.

The cells' tables hold these projections only as sums over each cell's faces.

A face's *whitening* maps an offset from its centre to the coordinates of its monomials.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, scatter_add, take, take_or
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.caching import cached_jit
from jaxvem.compilation.tiles import BLOCKS, Gather, Scatter, over_tiles
from jaxvem.element.face import build_face
from jaxvem.element.scheme import Scheme
from jaxvem.space.layout import InnerFaces, SetupIndices
from jaxvem.space.operator import Nodes, Operator
from jaxvem.space.partitions import Partitions
from jaxvem.space.tables import FLOATS_PER_FACE_NODE, Geometry, vertex_slots, widen_slots

FLOATS_PER_NODE = 20  # a rough count of a load's scratch space, which only sets a tile's size


class FaceProjections(NamedTuple):
    """These are the projections on each partition's inner faces, as sharded arrays."""

    whitenings: Float[Array, "mesh_faces 2 3"]  # each face's ``Basis.whitening``, in mesh order
    coefficients: Float[Array, "faces nodes n"]  # Π⁰ₖφ of each node, in the face's monomials
    nodes: Int[Array, "faces nodes"]  # the partition's local number of each node
    faces: InnerFaces


@cached_jit("scheme", "partitions")
def face_projections(
    inner: InnerFaces,
    setup: SetupIndices,
    slot_nodes: Int[AnyArray, "rows width"],
    replicated: tuple[Geometry, Int[AnyArray, " boundary_faces"]],
    scheme: Scheme,
    partitions: Partitions,
) -> FaceProjections:
    """Compute the projection Π⁰ₖφ of every shape function φ on every inner face."""

    def on_partition(
        sharded: tuple[InnerFaces, SetupIndices, AnyArray], replicated: tuple[Geometry, AnyArray]
    ) -> tuple[FaceProjections, None]:
        """Compute the projections on one partition's faces. There is no replicated result."""
        (inner, setup, slot_nodes), (geometry, boundary_faces) = sharded, replicated
        # Find each face's slots within its tile, then within the partition, and so its nodes.
        slots = widen_slots(take(setup.half_faces.slots, inner.half_faces))
        slots = jnp.where(slots == NOWHERE, NOWHERE, slots + inner.first_slots[:, None])
        nodes = take_or(slot_nodes.ravel(), slots, NOWHERE)
        nodes = jnp.where(inner.faces[:, None] == NOWHERE, NOWHERE, nodes)

        def kernel(vertices: Array, counts: Array) -> tuple[Array, Array]:
            """Return each face's whitening, and its Π⁰ₖφ in monomials."""
            face = jax.vmap(partial(build_face, scheme=scheme))(vertices, counts)
            return face.basis.whitening, face.projection @ face.basis.coefficients

        whitenings, coefficients = over_tiles(
            kernel,
            inner.extent.tiles(FLOATS_PER_FACE_NODE * slots.shape[1]),
            Gather(geometry.points, take(setup.slot_points.ravel(), vertex_slots(slots, scheme))),
            take(setup.half_faces.counts, inner.half_faces),
            into=(Scatter(len(geometry.face_vectors), inner.faces), BLOCKS),
        )
        outer = scatter_add(0 * whitenings, boundary_faces, geometry.boundary.basis.whitening)
        # A periodic face is both inner and outer. It keeps the whitening of its coefficients.
        whitenings = jnp.where((whitenings != 0).any(axis=(1, 2), keepdims=True), whitenings, outer)
        return FaceProjections(whitenings, coefficients, nodes, inner), None

    indices = jax.lax.optimization_barrier((inner, setup, slot_nodes))
    return partitions.run(on_partition, indices, replicated)[0]


def normal_loads(
    operator: Operator,
    integrals: Float[Array, "mesh_faces n"],
    vectors: Float[Array, "mesh_faces 3"],
    projections: FaceProjections,
) -> Nodes:
    """Return the load ∫ q v·n over the inner faces, at the nodes.

    ``integrals`` holds the integrals of q against each face's monomials, and ``vectors`` holds each
    face's area times its normal.
    """

    def kernel(coefficients: Array, face_data: tuple[Array, Array]) -> Array:
        """Return n ∫ q Π⁰ₖφ for each node of each face. Padding faces give zero."""
        moments, vector = face_data
        square = (vector**2).sum(axis=1, keepdims=True)
        normal = vector / jnp.sqrt(jnp.where(square > 0, square, 1))
        return (coefficients * moments[:, None]).sum(axis=2)[..., None] * normal[:, None]

    inner = projections.faces
    loads = over_tiles(
        kernel,
        inner.extent.tiles(FLOATS_PER_NODE * projections.nodes.shape[1]),
        projections.coefficients,
        Gather((integrals, vectors), inner.faces),
        into=Scatter(operator.n_local_nodes, projections.nodes),
    )
    return operator.to_owners(loads)
