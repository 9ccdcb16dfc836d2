"""The data that the boundary conditions give, as values at the nodes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvem.arrays.indexing import NOWHERE, scatter_add, sum_by_label, take_or, without_padding
from jaxvem.arrays.linalg import nonzero
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import At, Into, over_tiles
from jaxvem.discrete.inflow import plan_inlet, unit_inflow
from jaxvem.discrete.marks import BoundaryMarks, NamedFaces
from jaxvem.discrete.sampling import FaceData, face_list, with_loads, with_velocities
from jaxvem.element.face import Face
from jaxvem.element.projections import Features, flux_features
from jaxvem.element.scheme import Scheme
from jaxvem.physics.fields import as_field
from jaxvem.physics.flows import Flow
from jaxvem.space.layout import BoundaryMap
from jaxvem.space.operator import Operator
from jaxvem.space.space import Space
from jaxvem.space.tables import Geometry

# A closed domain's net inflow is put down to interpolation below this share of the flow through.
EXCUSED_FLUX = 1e-3
FLOATS_PER_FACE = 2000  # a rough count of scratch space, which only sets the size of a tile


class Imbalance(NamedTuple):
    """Of the given velocities round each closed piece."""

    net_outflow: Float[Array, " pieces"]
    excused: Float[Array, " pieces"]
    inflow: Float[Array, " pieces"]  # of every piece, closed or not


class FaceCoefficients(NamedTuple):
    """The coefficients of the tractions that depend on the flow, on every boundary face."""

    friction: Float[AnyArray, " faces"]
    backflow: Float[AnyArray, " faces"]  # times the density


def sample_conditions(groups: list[NamedFaces], marks: BoundaryMarks, space: Space) -> FaceData:
    boundary, scheme, layout = space.geometry.boundary, space.scheme, space.layout
    n_faces, n_nodes, n_moments = boundary.projection.shape
    zeros = (np.zeros((n_faces, *shape)) for shape in ((n_nodes, 3), (n_moments,), ()))
    data = FaceData(*zeros)  # type: ignore[arg-type]
    for name, condition, own in groups:
        if (given := condition.given) is None:
            continue
        shape = () if given.kind in ("pressure", "rate") else (3,)
        field = as_field(given.field, f"The {given.kind} on {name!r}", shape)
        if given.kind == "rate":
            inlet = plan_inlet(own, np.asarray(marks.holds_tangential), layout)
            data = data._replace(
                values=data.values + given.field * unit_inflow(boundary, inlet, scheme)
            )
        else:
            sampler = with_velocities if given.kind == "velocity" else with_loads
            data = sampler(data, field, boundary, face_list(own, space), scheme)
    return data


def face_coefficients(groups: list[NamedFaces], flow: Flow, length: int) -> FaceCoefficients:
    def by_face(name: str, default: float) -> Float[AnyArray, " faces"]:
        values: AnyArray = np.zeros(length)
        for _, condition, faces in groups:
            value = getattr(condition, name)
            own = np.bincount(faces, minlength=length)
            values = values + (default if value is None else value) * own
        return values

    return FaceCoefficients(by_face("friction", 0), by_face("backflow", 1) * flow.density)


def sum_at_nodes(
    boundary: BoundaryMap, values: Float[Array, "faces nodes ..."]
) -> Float[Array, "boundary_nodes ..."]:
    total = jnp.zeros((len(boundary.node_ids), *values.shape[2:]))
    return scatter_add(total, boundary.nodes, values)


def balanced_velocities(
    values: Float[Array, "faces nodes 3"],
    faces: Face,
    boundary: BoundaryMap,
    marks: BoundaryMarks,
    scheme: Scheme,
) -> tuple[Float[Array, "boundary_nodes 3"], Imbalance]:
    """The given velocities, less a uniform outflow that leaves each closed piece no net flux."""
    values = jnp.where(marks.moving[:, None, None], values, 0)
    pieces, areas = take_or(marks.pieces, boundary.cells, NOWHERE), faces.area * marks.moving
    fluxes = areas * (values[:, scheme.face_mean_index] * faces.normal).sum(axis=1)
    # A lid has no flow through it, so a little of its speed is excused too.
    speeds = jnp.abs(values).max(axis=(1, 2))
    excused = lax.stop_gradient(EXCUSED_FLUX * (jnp.abs(fluxes) + EXCUSED_FLUX * areas * speeds))
    terms = jnp.stack([fluxes, areas, excused], axis=1)
    net, area, excused = sum_by_label(terms, pieces, len(marks.closed)).T
    inflow, net = -net, net * marks.closed
    excess = take_or(net / nonzero(area), pieces)[:, None] * faces.normal
    is_mean = np.arange(-values.shape[1], 0) == scheme.face_mean_index
    values -= is_mean[:, None] * excess[:, None]
    return sum_at_nodes(boundary, values * marks.shares[..., None]), Imbalance(net, excused, inflow)


def lifted_features(
    operator: Operator,
    remainder: Float[AnyArray, "faces n"],
    geometry: Geometry,
    boundary: BoundaryMap,
) -> Features | None:
    """What the cells would miss of the given flow through their faces, from its DoFs alone.

    On a flat cell, a small error in the flow through its broad face would have to leave through
    its narrow sides, as a large velocity.
    """
    if not operator.scheme.has_stretch_terms:
        return None
    dof_map = operator.dof_map
    places = jnp.full(len(geometry.size), NOWHERE, np.int32)
    places = places.at[dof_map.cells].set(
        jnp.arange(len(dof_map.cells), dtype=np.int32), mode="drop"
    )
    return over_tiles(
        jax.vmap(lambda own, cell: partial(flux_features, scheme=operator.scheme)(*own, *cell)),
        boundary.face_extent.tiles(FLOATS_PER_FACE),
        (remainder, geometry.boundary),
        At((geometry.basis, geometry.size), without_padding(boundary.cells)),
        into=Into(len(dof_map.cells), take_or(places, boundary.cells, NOWHERE)),
    )
