"""This module computes the load of a body force, less what a hydrostatic pressure balances.

The solver's unknown is the pressure less the hydrostatic one, H. In each cell H is the force's
potential φ plus a constant. These constants make H as continuous as possible, and
``pressure_level`` adds one more to match the openings. A gradient force or a constant pressure thus
leaves no residual, and does not affect the tolerance, the iterations or the round-off of the
velocity.

A link joins two cells, through an inner face or through a periodic pair of faces.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import NOWHERE, scatter_sum, take, take_or
from jaxvem.arrays.linalg import safe_divisor
from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.compilation.caching import cached_jit
from jaxvem.compilation.tiles import resize_rows
from jaxvem.discrete.force_splitting import SplitForce, split_force
from jaxvem.discrete.sampling import field_moments
from jaxvem.element.projections import project
from jaxvem.element.scheme import Scheme
from jaxvem.physics.fields import Field, as_field
from jaxvem.physics.flows import Flow
from jaxvem.physics.terms import TermContext
from jaxvem.runtime.memo import memo_get, memo_set
from jaxvem.solvers.graph_laplacian import GraphLaplacian
from jaxvem.space.face_projections import FaceProjections, face_projections, normal_loads
from jaxvem.space.layout import BoundaryMap, DofMap, Links
from jaxvem.space.operator import Nodes, Operator, to_mesh_order
from jaxvem.space.partitions import Partitions
from jaxvem.space.space import Space
from jaxvem.space.tables import Geometry
from jaxvem.space.tile import Slots, Tables, Tile
from jaxvem.tracing.tracers import has_tracers

# These limit the conjugate gradient solve for the cells' constants. Its error is a gradient force
# too, which the flow solver then balances.
TOLERANCE, MAX_ITERATIONS = 1e-14, 20_000
# This is the relative error of H. Loads that are all smaller are dropped, or the solver would spend
# iterations on a flow that only round-off drives.
HYDROSTATIC_ERROR = 1e-12
MAX_CACHED_BYTES = 1e9  # face projections that take more memory are recomputed for each load

UniformForce = Float[Array, "3"]


class CellLoad(NamedTuple):
    """This class holds a body force's load, less what H balances. It is sharded."""

    nodes: Nodes  # without the terms on the boundary faces
    interior: Float[Array, "cells moments"]
    pressure: Float[Array, "cells lower"]  # Π⁰ₖ₋₁H
    mean_force: Float[Array, "cells 3"]
    finite: Bool[Array, " cells"]  # whether the force is finite in the cell


class BodyLoad(NamedTuple):
    """This class holds a body force's load in the cells, and H on the boundary."""

    cells: CellLoad
    hydrostatic: Float[Array, "faces n"]  # H in the basis of each boundary face; replicated


class _Sampled(NamedTuple):
    """This class holds the sharded samples of a force. A uniform force has none."""

    force: SplitForce | None
    projections: FaceProjections | None


def total_body_load(flow: Flow, space: Space) -> BodyLoad | None:
    """Return the sum of the loads of the flow's force, and of its terms' forces at rest."""
    context = TermContext(space.mesh, flow.density, flow.convective)
    forces = [] if flow.force is None else [(flow.force, None)]
    at_rest = [term.force_at_rest(context) for term in flow.terms]
    loads = [body_load(*force, space) for force in (*forces, *at_rest) if force is not None]

    def add(first: Array, second: Array) -> Array:
        """Sum two loads' arrays. Their flags, ``finite``, must both be true."""
        return first & second if first.dtype == bool else first + second

    return reduce(partial(jax.tree.map, add), loads) if loads else None


def body_load(force: Field, factors: Float[np.ndarray, " cells"] | None, space: Space) -> BodyLoad:
    """Return the load of a body force, and the hydrostatic pressure that was taken out of it.

    ``factors`` multiply the force in each cell. Such a force jumps between cells, as does one that
    is given for each cell, so it has no potential there and takes the load (f, Π⁰ₖv).
    """
    n_cells = space.mesh.n_cells
    if not callable(force) and force.ndim == 2:
        if len(force) != n_cells:
            raise ValueError(
                f"The force must be one vector, or one for each of the {n_cells} cells, but its "
                f"shape is {force.shape}."
            )
        return _projected_body_load(None, resize_rows(force, space.lengths.cells), space)
    field = as_field(force, "The force", (3,))
    if factors is None and field.is_uniform:
        return _assemble_load(_Sampled(None, None), field(jnp.zeros(3)), space)
    if factors is not None or space.load == "projected":
        by_cell = None if factors is None else resize_rows(factors[:, None], space.lengths.cells)
        moments = field_moments(force, "The force", (3,), space.degree, space)
        return _projected_body_load(moments, by_cell, space)
    projections = _cached_projections(space)
    arrays = space.cones, space.dof_map.cells, projections.whitenings, space.geometry
    parts = split_force(field, *arrays, space.scheme, space.partitions)
    return _assemble_load(_Sampled(parts, projections), None, space)


def _projected_body_load(
    moments: Float[Array, "cells 3 n"] | None,
    factors: Float[AnyArray, "cells m"] | None,
    space: Space,
) -> BodyLoad:
    """Return the load (f, Π⁰ₖv), where f is the product of these moments and factors.

    The moments are sharded, and None stands for the constant 1. The factors are in mesh order.
    """
    n, lower = space.scheme.n_basis(), space.scheme.n_basis(-1)
    product = np.eye(n)[0] if moments is None else moments
    if factors is not None:
        product = take_or(factors, space.dof_map.cells)[..., None] * product
    force = SplitForce(product, 0 * product[:, 0, :lower], None, product[..., 0])  # type: ignore[arg-type]
    return _assemble_load(_Sampled(force, None), None, space)


def _cached_projections(space: Space) -> FaceProjections:
    """Return the faces' projections. They are cached, unless they are too large or are traced."""
    projections = memo_get(space, FaceProjections, None)
    if projections is None:
        plan = space.plan
        indices = plan.inner_faces, plan.setup, space.dof_map.slot_nodes
        replicated = space.geometry, space.boundary_map.faces
        projections = face_projections(*indices, replicated, space.scheme, space.partitions)
        if not has_tracers(projections) and projections.coefficients.nbytes < MAX_CACHED_BYTES:
            memo_set(space, FaceProjections, projections)
    return projections


def _assemble_load(sampled: _Sampled, uniform: UniformForce | None, space: Space) -> BodyLoad:
    """Assemble the load of a force that is either sampled, or the vector ``uniform``."""
    sharded = sampled, space.tables, space.dof_map
    replicated = uniform, space.geometry, space.boundary_map, space.links
    return _assemble_on_partitions(sharded, replicated, space.scheme, space.partitions)


_Sharded = tuple[_Sampled, Tables, DofMap]
_Replicated = tuple[UniformForce | None, Geometry, BoundaryMap, Links]


@cached_jit("scheme", "partitions")
def _assemble_on_partitions(
    sharded: _Sharded, replicated: _Replicated, scheme: Scheme, partitions: Partitions
) -> BodyLoad:
    """Compute the load with H = φ on each partition, and then add the cells' constants to H."""

    def kernel(sharded: _Sharded, replicated: _Replicated) -> tuple[CellLoad, Array]:
        """Assemble one partition's load, from a sampled or a uniform force."""
        (sampled, tables, dof_map), (uniform, geometry, boundary, links) = sharded, replicated
        operator = Operator(tables, dof_map, scheme, partitions)
        if uniform is None:
            load = _sampled_load(operator, sampled, geometry, boundary)
        else:
            load = _uniform_load(operator, uniform, geometry, boundary, links)
        return _minimise_jumps(operator, load, geometry, boundary, links)

    return BodyLoad(*partitions.run(kernel, *lax.optimization_barrier((sharded, replicated))))


def projected_load(
    operator: Operator, force: Float[Array, "cells 3 n"] | None
) -> tuple[Nodes, Float[Array, "cells moments"]]:
    """Return (f, Π⁰ₖv) for the nodes and for every interior moment, or zeros if f is None.

    ``force`` holds the coefficients of f in each cell's orthonormal basis. The load is then the
    transpose of the map from the DoFs to Π⁰ₖv, applied to them and weighted by the volumes.
    """
    tables, dof_map = operator.tables, operator.dof_map
    nodes = jnp.zeros((len(dof_map.nodes), 3))
    interior = jnp.zeros((len(dof_map.cells), 3 * operator.scheme.n_basis(-2)))
    if force is None:
        return nodes, interior

    def on_tile(tile: Tile, slots: Slots, interior: Array) -> tuple[None, Array]:
        """Return the velocity's projection Π⁰ₖv in each cell of a tile."""
        features = tile.features(slots, interior, high=True)
        u = tile.map_cells(project, tile.tables.cell, tile.tables.enhancement, features)
        return None, u.velocity

    def velocity(nodes: Nodes, interior: Float[Array, "cells moments"]) -> Array:
        """Map the DoFs to Π⁰ₖv in every cell. This is the map that is transposed."""
        return operator.over_tiles(on_tile, operator.at_slots(nodes), interior)[1]

    return jax.linear_transpose(velocity, nodes, interior)(force * tables.size[:, None, None] ** 3)


def _sampled_load(
    operator: Operator, sampled: _Sampled, geometry: Geometry, boundary: BoundaryMap
) -> BodyLoad:
    """Return the load (g, Π⁰ₖv) + ∫ φ v·n over the inner faces, with H = φ."""
    force, faces = sampled.force, geometry.boundary
    assert force is not None
    nodes, interior = projected_load(operator, force.remainder)
    on_faces = jnp.zeros(faces.gram.shape[:2])
    if force.face_integrals is not None and sampled.projections is not None:
        integrals, vectors = force.face_integrals, geometry.face_vectors
        on_boundary = operator.partitions.sum(take_or(integrals, boundary.faces))
        on_faces = (faces.basis.coefficients * on_boundary[:, None]).sum(axis=2)
        on_faces /= safe_divisor(faces.area)[:, None]
        nodes += normal_loads(operator, integrals, vectors, sampled.projections)
    finite = jnp.isfinite(force.remainder.sum(axis=(1, 2)) + force.potential.sum(axis=1))
    return BodyLoad(CellLoad(nodes, interior, force.potential, force.mean, finite), on_faces)


def _face_offsets(geometry: Geometry, links: Links) -> Float[Array, "links 2 3"]:
    """Return the offset of each link's face from the centres of its two cells."""
    return take_or(geometry.face_centres, links.faces) - take_or(geometry.basis.centre, links.cells)


def _link_loads(
    operator: Operator, pressures: Float[Array, " links"], geometry: Geometry, links: Links
) -> Nodes:
    """Return the load ∫ q v·n of a constant q on each link's face."""
    by_face = scatter_sum(pressures, links.faces[:, 0], len(geometry.face_vectors))
    return take_or(by_face[:, None] * geometry.face_vectors, operator.dof_map.node_faces)


def _uniform_load(
    operator: Operator, force: UniformForce, geometry: Geometry, boundary: BoundaryMap, links: Links
) -> BodyLoad:
    """Return what ``_sampled_load`` would for a uniform force f, whose φ is f·(x - c)."""
    tables, faces = operator.tables, geometry.boundary
    potentials = _face_offsets(geometry, links) @ force
    nodes = _link_loads(operator, potentials[:, 0] - potentials[:, 1], geometry, links)
    # φ is linear in the whitened coordinates, whose monomials 1 to 3 are projected on the basis.
    gradient = tables.size[:, None] * (force @ tables.enhancement.unwhitening)
    linear = tables.enhancement.product_moments[:, 1:4, : operator.scheme.n_basis(-1)]
    shifts = faces.basis.centre - take_or(geometry.basis.centre, boundary.cells)
    on_faces = (faces.tests * ((faces.offsets + shifts[:, None]) @ force)[..., None]).sum(axis=1)
    means = jnp.broadcast_to(force, gradient.shape)
    pressure = (gradient[..., None] * linear).sum(axis=1)
    interior, finite = projected_load(operator, None)[1], jnp.isfinite(means).all(axis=1)
    return BodyLoad(CellLoad(nodes, interior, pressure, means, finite), on_faces)


def _minimise_jumps(
    operator: Operator, body: BodyLoad, geometry: Geometry, boundary: BoundaryMap, links: Links
) -> tuple[CellLoad, Float[Array, "faces n"]]:
    """Add to H a constant in each cell, chosen to leave the least load on the inner faces.

    The constants minimise Σ (area / distance) (q + H₁ - H₂)² over the faces between two cells,
    where q is the load on the face's mean normal velocity, divided by its area. That is a Laplace
    problem on the cells' adjacency graph.
    """
    (load, on_faces), dof_map, vectors = body, operator.dof_map, geometry.face_vectors
    normal = (load.nodes * take_or(vectors, dof_map.node_faces)).sum(axis=1)
    by_face = to_mesh_order(operator.partitions, normal, dof_map.node_faces, len(vectors))
    valid, faces = links.faces[:, 0] != NOWHERE, links.faces[:, 0]
    squares = jnp.where(valid, (take(vectors, faces) ** 2).sum(axis=1), 1)
    offsets = lax.stop_gradient(_face_offsets(geometry, links))
    distances = jnp.linalg.norm(offsets, axis=2).sum(axis=1)
    weights = valid * jnp.sqrt(lax.stop_gradient(squares)) / safe_divisor(distances)
    constants = _least_squares(take_or(by_face, faces) / squares, weights, links)
    first, second = take(constants, links.cells).T
    nodes = load.nodes + _link_loads(operator, first - second, geometry, links)
    error = HYDROSTATIC_ERROR * (abs(constants).max() + abs(on_faces).max())
    nodes, interior = _without_round_off(operator, nodes, load.interior, error)
    pressure = load.pressure.at[:, 0].add(take_or(constants, dof_map.cells))
    on_faces = on_faces.at[:, 0].add(take_or(constants, boundary.cells))
    return load._replace(nodes=nodes, interior=interior, pressure=pressure), on_faces


def _without_round_off(
    operator: Operator, nodes: Nodes, interior: Float[Array, "cells moments"], error: Scalar
) -> tuple[Nodes, Float[Array, "cells moments"]]:
    """Set the loads to zero if none exceeds what a pressure of the size ``error`` would exert."""
    limits = error * operator.tables.size**2
    at_nodes, _ = operator.over_tiles(
        lambda tile, limit: ((tile.tables.weights > 0) * tile.rows.spread(limit)[:, None], None),
        lax.stop_gradient(limits),
        columns=1,
    )
    within = (abs(nodes) <= at_nodes[:, None]).all() & (abs(interior) <= limits[:, None]).all()
    negligible = operator.partitions.sum(1 - within) == 0
    return zero_if(nodes, negligible), zero_if(interior, negligible)


def zero_if(values: Array, negligible: Bool[Array, ""]) -> Array:
    """Set the values to zero if they are negligible, but keep their derivatives.

    It serves to remove a load that is only the round-off left by a balanced pressure. A change in
    the data can still upset that balance, so the load's derivative must remain.
    """
    return values - negligible * lax.stop_gradient(values)


def _least_squares(
    jumps: Float[Array, " links"], weights: Float[Array, " links"], links: Links
) -> Float[Array, " cells"]:
    """Return the cell values H that minimise Σ weight (jump + H₁ - H₂)² over the links.

    One cell of each connected component is grounded, which makes the solution unique.
    """
    graph = GraphLaplacian(links.cells, weights, links.extent, jnp.zeros(len(links.roots)))
    graph = graph._replace(grounding=safe_divisor(graph.diagonal()) * links.roots)
    sources = -graph.divergence(weights * jumps)
    return lax.custom_linear_solve(
        graph.times, sources, lambda _, b: graph.solve(b, TOLERANCE, MAX_ITERATIONS), symmetric=True
    )
