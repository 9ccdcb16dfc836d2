"""The pressure that balances the data by itself, which is taken out before the solve.

The solver's unknown is the pressure less this hydrostatic one, H. In each cell H is the force's
potential φ plus a constant. The constants make H as continuous as they can, and another
matches it to the openings. A gradient force or a level of pressure thus leaves no residual, and
has no say in the tolerance, the iterations or the round-off of the velocity.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import NOWHERE, scatter_add, take, take_or
from jaxvem.arrays.linalg import nonzero
from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.compilation.kept import kept_jit
from jaxvem.compilation.tiles import resized
from jaxvem.discrete.force import SplitForce, split_force
from jaxvem.discrete.sampling import field_moments
from jaxvem.element.projections import project
from jaxvem.element.scheme import Scheme
from jaxvem.physics.fields import Field, as_field
from jaxvem.physics.flows import Flow
from jaxvem.physics.terms import TermContext
from jaxvem.runtime.memo import recalled, remember
from jaxvem.solvers.graph_laplacian import GraphLaplacian
from jaxvem.space.face_projections import FaceProjections, face_projections, normal_loads
from jaxvem.space.layout import BoundaryMap, DofMap, Links
from jaxvem.space.operator import Nodes, Operator, to_mesh_order
from jaxvem.space.partitions import Partitions
from jaxvem.space.space import Space
from jaxvem.space.tables import Geometry
from jaxvem.space.tile import Slots, Tables, Tile
from jaxvem.tracing.tracers import has_tracers

# The limits of the conjugate gradients that join the cells' potentials. What they leave is a
# gradient too, which the solver then balances.
TOLERANCE, MOST_ITERATIONS = 1e-14, 20_000
# The relative error of H. Loads that are all smaller than that are dropped, or the solver would
# spend iterations on the flow that round-off drives.
HEAD_ERROR = 1e-12
KEPT_BYTES = 1e9  # of the faces' projections, beyond which they are computed for each load


class CellLoad(NamedTuple):
    """The body force's load, less what H balances, as split arrays."""

    nodes: Nodes  # without the terms on the boundary faces
    interior: Float[Array, "cells moments"]
    pressure: Float[Array, "cells lower"]  # Π⁰ₖ₋₁H
    mean_force: Float[Array, "cells 3"]
    finite: Bool[Array, " cells"]


class BodyLoad(NamedTuple):
    cells: CellLoad
    heads: Float[Array, "faces n"]  # H in the basis of each boundary face; a whole array


class _Sampled(NamedTuple):
    """The split arrays of a force. A uniform force has none."""

    force: SplitForce | None
    projections: FaceProjections | None


def total_body_load(flow: Flow, space: Space) -> BodyLoad | None:
    """Return the sum of the loads of the flow's force, and of its terms' forces at rest."""
    context = TermContext(space.mesh, flow.density, flow.convective)
    forces = [(flow.force, None)] * (flow.force is not None) + [t.load(context) for t in flow.terms]
    loads = [body_load(*force, space) for force in forces if force is not None]

    def add(first: Array, second: Array) -> Array:
        return first & second if first.dtype == bool else first + second

    return reduce(partial(jax.tree.map, add), loads) if loads else None


def body_load(force: Field, factors: Float[np.ndarray, " cells"] | None, space: Space) -> BodyLoad:
    """Return the load of a body force, and the hydrostatic pressure that was taken out of it.

    ``factors`` multiply the force in each cell. Such a force jumps between cells, as does one that
    is given for each cell, so it has no potential there and takes the load (f, Π⁰ₖv).
    """
    scheme, n_cells = space.scheme, space.mesh.n_cells
    if not callable(force) and force.ndim == 2:
        if len(force) != n_cells:
            raise ValueError(
                f"The force must be one vector, or one for each of the {n_cells} cells, but its "
                f"shape is {force.shape}."
            )
        return _projected(None, resized(force, space.lengths.cells), space)
    field = as_field(force, "The force", (3,))
    if factors is None and field.is_uniform:
        return _assembled(_Sampled(None, None), field(jnp.zeros(3)), space)
    if factors is not None or space.load == "projected":
        by_cell = None if factors is None else resized(factors[:, None], space.lengths.cells)
        return _projected(
            field_moments(force, "The force", (3,), space.degree, space), by_cell, space
        )
    projections = _projections_of(space)
    arrays = space.cones, space.dof_map.cells, projections.whitenings, space.geometry
    return _assembled(
        _Sampled(split_force(field, *arrays, scheme, space.partitions), projections), None, space
    )


def _projected(
    moments: Float[Array, "cells 3 n"] | None,
    factors: Float[AnyArray, "cells m"] | None,
    space: Space,
) -> BodyLoad:
    """Return the load (f, Π⁰ₖv), where f is the product of these moments and factors.

    The moments are sharded, and None stands for the constant 1. The factors are in mesh order.
    """
    n, lower = space.scheme.n_basis(), space.scheme.n_basis(-1)
    found = np.eye(n)[0] if moments is None else moments
    if factors is not None:
        found = take_or(factors, space.dof_map.cells)[..., None] * found
    force = SplitForce(found, 0 * found[:, 0, :lower], None, found[..., 0])  # type: ignore[arg-type]
    return _assembled(_Sampled(force, None), None, space)


def _projections_of(space: Space) -> FaceProjections:
    """Return the faces' projections. A space keeps them, unless it is large or they are traced."""
    projections = recalled(space, FaceProjections, None)
    if projections is None:
        plan = space.plan
        indices = plan.inner_faces, plan.setup, space.dof_map.slot_nodes
        whole = space.geometry, space.boundary_map.faces
        projections = face_projections(*indices, whole, space.scheme, space.partitions)
        if not has_tracers(projections) and projections.coefficients.nbytes < KEPT_BYTES:
            remember(space, FaceProjections, projections)
    return projections


def _assembled(sampled: _Sampled, uniform: Float[Array, "3"] | None, space: Space) -> BodyLoad:
    split = sampled, space.tables, space.dof_map
    whole = uniform, space.geometry, space.boundary_map, space.links
    return BodyLoad(*_assemble(split, whole, space.scheme, space.partitions))


_Split = tuple[_Sampled, Tables, DofMap]
_Whole = tuple[Float[Array, "3"] | None, Geometry, BoundaryMap, Links]


@kept_jit("scheme", "partitions")
def _assemble(
    split: _Split, whole: _Whole, scheme: Scheme, partitions: Partitions
) -> tuple[CellLoad, Float[Array, "faces n"]]:
    def kernel(split: _Split, whole: _Whole) -> tuple[CellLoad, Float[Array, "faces n"]]:
        (sampled, tables, dof_map), uniform, mesh = split, whole[0], whole[1:]
        operator = Operator(tables, dof_map, scheme, partitions)
        if uniform is None:
            load, heads = _sampled_load(operator, sampled, *mesh)
        else:
            load, heads = _uniform_load(operator, uniform, *mesh)
        return _joined(operator, load, heads, *mesh)

    return partitions.run(kernel, *lax.optimization_barrier((split, whole)))


def projected_load(
    operator: Operator, force: Float[Array, "cells 3 n"] | None
) -> tuple[Nodes, Float[Array, "cells moments"]]:
    """Return (f, Π⁰ₖv) for the nodes and for every interior moment."""
    tables, dof_map = operator.tables, operator.dof_map
    nodes = jnp.zeros((len(dof_map.nodes), 3))
    interior = jnp.zeros((len(dof_map.cells), 3 * operator.scheme.n_basis(-2)))
    if force is None:
        return nodes, interior

    def on_tile(tile: Tile, slots: Slots, interior: Array) -> tuple[None, Array]:
        features = tile.features(slots, interior, high=True)
        u = tile.map_cells(project, tile.tables.cell, tile.tables.enhancement, features)
        return None, u.velocity

    def velocity(nodes: Nodes, interior: Float[Array, "cells moments"]) -> Array:
        return operator.over_tiles(on_tile, operator.at_slots(nodes), interior)[1]

    return jax.linear_transpose(velocity, nodes, interior)(force * tables.size[:, None, None] ** 3)


def _sampled_load(
    operator: Operator,
    sampled: _Sampled,
    geometry: Geometry,
    boundary: BoundaryMap,
    links: Links,
) -> tuple[CellLoad, Float[Array, "faces n"]]:
    """Assemble (g, Π⁰ₖv) + ∫ φ v·n over the inner faces, and give φ on the boundary."""
    force, faces = sampled.force, geometry.boundary
    assert force is not None
    nodes, interior = projected_load(operator, force.remainder)
    heads = jnp.zeros(faces.gram.shape[:2])
    if force.face_integrals is not None and sampled.projections is not None:
        integrals, vectors = force.face_integrals, geometry.face_vectors
        on_boundary = operator.partitions.sum(take_or(integrals, boundary.faces))
        heads = (faces.basis.coefficients * on_boundary[:, None]).sum(axis=2)
        heads /= nonzero(faces.area)[:, None]
        nodes += normal_loads(operator, integrals, vectors, sampled.projections)
    finite = jnp.isfinite(force.remainder.sum(axis=(1, 2)) + force.potential.sum(axis=1))
    return CellLoad(nodes, interior, force.potential, force.mean, finite), heads


def _arms(geometry: Geometry, links: Links) -> Float[Array, "links 2 3"]:
    """Return the offset of each link's face from the centres of its two cells."""
    return take_or(geometry.face_centres, links.faces) - take_or(geometry.basis.centre, links.cells)


def _pushes(
    operator: Operator, pressures: Float[Array, " links"], geometry: Geometry, links: Links
) -> Nodes:
    """Return the load ∫ q v·n of a constant q on each link's face."""
    by_face = scatter_add(jnp.zeros(len(geometry.face_vectors)), links.faces[:, 0], pressures)
    return take_or(by_face[:, None] * geometry.face_vectors, operator.dof_map.node_faces)


def _uniform_load(
    operator: Operator,
    force: Float[Array, "3"],
    geometry: Geometry,
    boundary: BoundaryMap,
    links: Links,
) -> tuple[CellLoad, Float[Array, "faces n"]]:
    """Give what ``_sampled_load`` would for a uniform force, whose φ is f·(x - c)."""
    tables, faces = operator.tables, geometry.boundary
    potentials = _arms(geometry, links) @ force
    nodes = _pushes(operator, potentials[:, 0] - potentials[:, 1], geometry, links)
    slopes = tables.size[:, None] * (force @ tables.enhancement.unwhitening)
    linear = tables.enhancement.product_moments[:, 1:4, : operator.scheme.n_basis(-1)]
    shifts = faces.basis.centre - take_or(geometry.basis.centre, boundary.cells)
    heads = (faces.tests * ((faces.offsets + shifts[:, None]) @ force)[..., None]).sum(axis=1)
    means = jnp.broadcast_to(force, slopes.shape)
    return CellLoad(
        nodes=nodes,
        interior=projected_load(operator, None)[1],
        pressure=(slopes[..., None] * linear).sum(axis=1),
        mean_force=means,
        finite=jnp.isfinite(means).all(axis=1),
    ), heads


def _joined(
    operator: Operator,
    load: CellLoad,
    heads: Float[Array, "faces n"],
    geometry: Geometry,
    boundary: BoundaryMap,
    links: Links,
) -> tuple[CellLoad, Float[Array, "faces n"]]:
    """Add to H the constants that leave the least load on the fluxes between the cells.

    They minimise Σ (area / distance) (push + H₁ - H₂)², where a push is the load on a face's mean
    normal velocity over the face's area. That is a Laplace problem on the graph of the cells.
    """
    dof_map, vectors = operator.dof_map, geometry.face_vectors
    normal_loads = (load.nodes * take_or(vectors, dof_map.node_faces)).sum(axis=1)
    by_face = to_mesh_order(operator.partitions, normal_loads, dof_map.node_faces, len(vectors))
    real, faces = links.faces[:, 0] != NOWHERE, links.faces[:, 0]
    squares = jnp.where(real, (take(vectors, faces) ** 2).sum(axis=1), 1)
    distances = jnp.linalg.norm(lax.stop_gradient(_arms(geometry, links)), axis=2).sum(axis=1)
    weights = real * jnp.sqrt(lax.stop_gradient(squares)) / nonzero(distances)
    constants = _least_squares(take_or(by_face, faces) / squares, weights, links)
    first, second = take(constants, links.cells).T
    nodes = load.nodes + _pushes(operator, first - second, geometry, links)
    error = HEAD_ERROR * (abs(constants).max() + abs(heads).max())
    nodes, interior = _without_round_off(operator, nodes, load.interior, error)
    return load._replace(
        nodes=nodes,
        interior=interior,
        pressure=load.pressure.at[:, 0].add(take_or(constants, dof_map.cells)),
    ), heads.at[:, 0].add(take_or(constants, boundary.cells))


def _without_round_off(
    operator: Operator, nodes: Nodes, interior: Float[Array, "cells moments"], error: Scalar
) -> tuple[Nodes, Float[Array, "cells moments"]]:
    """Zero the loads if none exceeds what this error in the pressure would give."""
    limits = error * operator.tables.size**2
    at_nodes, _ = operator.over_tiles(
        lambda tile, own: ((tile.tables.weights > 0) * tile.rows.spread(own)[:, None], None),
        lax.stop_gradient(limits),
        columns=1,
    )
    within = (abs(nodes) <= at_nodes[:, None]).all() & (abs(interior) <= limits[:, None]).all()
    negligible = operator.partitions.sum(1 - within) == 0
    return zeroed(nodes, negligible), zeroed(interior, negligible)


def zeroed(values: Array, negligible: Bool[Array, ""]) -> Array:
    """Set the values to zero if they are negligible, but keep their derivatives."""
    return values - negligible * lax.stop_gradient(values)


def _least_squares(
    pushes: Float[Array, " links"], weights: Float[Array, " links"], links: Links
) -> Float[Array, " cells"]:
    graph = GraphLaplacian(links.cells, weights, links.extent, jnp.zeros(len(links.roots)))
    graph = graph._replace(grounding=nonzero(graph.diagonal()) * links.roots)
    sources = -graph.divergence(weights * pushes)
    return lax.custom_linear_solve(
        graph.times,
        sources,
        lambda _, b: graph.solve(b, TOLERANCE, MOST_ITERATIONS),
        symmetric=True,
    )
