"""Each inner face's own polynomial projection, which the cells' tables hold only in sums."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, scatter_add, take, take_or
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.kept import kept_jit
from jaxvem.compilation.tiles import BLOCKS, At, Into, over_tiles
from jaxvem.element.face import build_face
from jaxvem.element.scheme import Scheme
from jaxvem.space.layout import InnerFaces, SetupIndices
from jaxvem.space.operator import Nodes, Operator
from jaxvem.space.parts import Parts
from jaxvem.space.tables import FLOATS_PER_SIDE_NODE, Geometry, vertex_slots, wide_slots

FLOATS_PER_NODE = 20  # a rough count of scratch space for a load, which only sets a tile's size


class FaceProjections(NamedTuple):
    """The projections on each part's inner faces, as split arrays."""

    whitenings: Float[Array, "mesh_faces 2 3"]  # for the monomials, by the mesh's face numbers
    coefficients: Float[Array, "faces nodes n"]  # of each node's function, in those monomials
    nodes: Int[Array, "faces nodes"]
    faces: InnerFaces


@kept_jit("scheme", "parts")
def face_projections(
    inner: InnerFaces,
    setup: SetupIndices,
    slot_nodes: Int[AnyArray, "rows width"],
    whole: tuple[Geometry, Int[AnyArray, " boundary_faces"]],
    scheme: Scheme,
    parts: Parts,
) -> FaceProjections:
    def on_part(
        split: tuple[InnerFaces, SetupIndices, AnyArray], whole: tuple[Geometry, AnyArray]
    ) -> tuple[FaceProjections, None]:
        (inner, setup, slot_nodes), (geometry, boundary_faces) = split, whole
        slots = wide_slots(take(setup.sides.slots, inner.sides))
        slots = jnp.where(slots == NOWHERE, NOWHERE, slots + inner.slots[:, None])
        nodes = take_or(slot_nodes.ravel(), slots, NOWHERE)
        nodes = jnp.where(inner.faces[:, None] == NOWHERE, NOWHERE, nodes)

        def kernel(vertices: Array, counts: Array) -> tuple[Array, Array]:
            face = jax.vmap(partial(build_face, scheme=scheme))(vertices, counts)
            return face.basis.whitening, face.projection @ face.basis.coefficients

        whitenings, coefficients = over_tiles(
            kernel,
            inner.extent.tiles(FLOATS_PER_SIDE_NODE * slots.shape[1]),
            At(geometry.points, take(setup.slot_points.ravel(), vertex_slots(slots, scheme))),
            take(setup.sides.counts, inner.sides),
            into=(Into(len(geometry.face_vectors), inner.faces), BLOCKS),
        )
        outer = scatter_add(0 * whitenings, boundary_faces, geometry.boundary.basis.whitening)
        # A periodic face is both, and keeps the monomials that its coefficients are for.
        whitenings = jnp.where((whitenings != 0).any(axis=(1, 2), keepdims=True), whitenings, outer)
        return FaceProjections(whitenings, coefficients, nodes, inner), None

    indices = jax.lax.optimization_barrier((inner, setup, slot_nodes))
    return parts.run(on_part, indices, whole)[0]


def normal_loads(
    operator: Operator,
    integrals: Float[Array, "mesh_faces n"],
    vectors: Float[Array, "mesh_faces 3"],
    projections: FaceProjections,
) -> Nodes:
    """Return ∫ q v·n over the inner faces, given the integrals of q against their monomials."""

    def kernel(coefficients: Array, of_face: tuple[Array, Array]) -> Array:
        moments, vector = of_face
        square = (vector**2).sum(axis=1, keepdims=True)
        normal = vector / jnp.sqrt(jnp.where(square > 0, square, 1))
        return (coefficients * moments[:, None]).sum(axis=2)[..., None] * normal[:, None]

    inner = projections.faces
    loads = over_tiles(
        kernel,
        inner.extent.tiles(FLOATS_PER_NODE * projections.nodes.shape[1]),
        projections.coefficients,
        At((integrals, vectors), inner.faces),
        into=Into(operator.n_local_nodes, projections.nodes),
    )
    return operator.to_owners(loads)
