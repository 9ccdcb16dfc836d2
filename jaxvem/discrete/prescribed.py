"""This module turns the data that the boundary conditions prescribe into values at the nodes.

A connected component of the mesh is *closed* if it has no open boundary, such as an outlet, so its
prescribed fluxes must sum to zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvem.arrays.indexing import NOWHERE, replace_padding, scatter_sum, sum_by_label, take_or
from jaxvem.arrays.linalg import safe_divisor
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import Gather, Scatter, over_tiles
from jaxvem.discrete.inflow import plan_inlet, unit_inflow
from jaxvem.discrete.marks import BoundaryMarks, NamedFaces
from jaxvem.discrete.sampling import AtFaceNodes, FaceData, add_loads, add_velocities, face_list
from jaxvem.element.face import Face
from jaxvem.element.projections import Features, flux_features
from jaxvem.element.scheme import Scheme
from jaxvem.physics.fields import as_field
from jaxvem.physics.flows import Flow
from jaxvem.space.layout import BoundaryMap
from jaxvem.space.operator import Operator
from jaxvem.space.space import Space
from jaxvem.space.tables import Geometry

# A closed domain's net flux counts as interpolation error, and is removed, if it is below this
# fraction of the total flux through the boundary.
FLUX_RTOL = 1e-3
FLOATS_PER_FACE = 2000  # a rough count of scratch space, which only sets the size of a tile


class Imbalance(NamedTuple):
    """This class holds the net flux of the prescribed velocities in each connected component."""

    net_outflow: Float[Array, " components"]  # zero unless the component is closed
    tolerance: Float[Array, " components"]  # the largest net flux that is not an error
    inflow: Float[Array, " components"]  # the net inflow, whether or not the component is closed


class FaceCoefficients(NamedTuple):
    """This class holds the coefficients of the flow-dependent tractions on every boundary face."""

    friction: Float[AnyArray, " faces"]
    backflow: Float[AnyArray, " faces"]  # the backflow coefficient β, times the density


def sample_conditions(groups: list[NamedFaces], marks: BoundaryMarks, space: Space) -> FaceData:
    """Sample each condition's velocity, flow rate, traction or pressure on its faces."""
    boundary, scheme, layout = space.geometry.boundary, space.scheme, space.layout
    n_faces, n_nodes, n_moments = boundary.projection.shape
    zeros = (np.zeros((n_faces, *shape)) for shape in ((n_nodes, 3), (n_moments,), ()))
    data = FaceData(*zeros)  # type: ignore[arg-type]
    for name, condition, faces in groups:
        if (source := condition.prescribed) is None:
            continue
        shape = () if source.kind in ("pressure", "rate") else (3,)
        field = as_field(source.field, f"The {source.kind} on {name!r}", shape)
        if source.kind == "rate":
            inlet = plan_inlet(faces, np.asarray(marks.constrains_tangential), layout)
            velocities = source.field * unit_inflow(boundary, inlet, scheme)
            data = data._replace(values=data.values + velocities)
        else:
            sampler = add_velocities if source.kind == "velocity" else add_loads
            data = sampler(data, field, boundary, face_list(faces, space), scheme)
    return data


def face_coefficients(groups: list[NamedFaces], flow: Flow, length: int) -> FaceCoefficients:
    """Spread each condition's friction and backflow coefficients over its faces."""

    def by_face(name: str, default: float) -> Float[AnyArray, " faces"]:
        """Return the conditions' attribute ``name`` on each face, with ``default`` for None."""
        values: AnyArray = np.zeros(length)
        for _, condition, faces in groups:
            value = getattr(condition, name)
            indicator = np.bincount(faces, minlength=length)
            values = values + (default if value is None else value) * indicator
        return values

    # A backflow coefficient of None selects the upwind flux, whose factor is 1.
    return FaceCoefficients(by_face("friction", 0), by_face("backflow", 1) * flow.density)


def balance_velocities(
    values: AtFaceNodes, faces: Face, boundary: BoundaryMap, marks: BoundaryMarks, scheme: Scheme
) -> tuple[Float[Array, "boundary_nodes 3"], Imbalance]:
    """Return the prescribed velocity at each boundary node, and its net flux before correction.

    In each closed component, a uniform normal velocity is subtracted on the faces with a prescribed
    velocity, so that no net flux remains.

    ``values`` holds each face's own DoFs of the prescribed velocity. Where faces share a node,
    their DoFs are averaged with ``marks.node_weights``.
    """
    values = jnp.where(marks.has_velocity[:, None, None], values, 0)
    labels = take_or(marks.components, boundary.cells, NOWHERE)
    areas = faces.area * marks.has_velocity
    fluxes = areas * (values[:, scheme.face_mean_index] * faces.normal).sum(axis=1)
    # A sliding lid has no flux through it, so the tolerance also has a small part in its speed.
    speeds = jnp.abs(values).max(axis=(1, 2))
    tolerance = lax.stop_gradient(FLUX_RTOL * (jnp.abs(fluxes) + FLUX_RTOL * areas * speeds))
    terms = jnp.stack([fluxes, areas, tolerance], axis=1)
    net, area, tolerance = sum_by_label(terms, labels, len(marks.closed)).T
    inflow, net = -net, net * marks.closed
    excess = take_or(net / safe_divisor(area), labels)[:, None] * faces.normal
    # ``face_mean_index`` is negative: it counts from the end of a face's nodes.
    is_mean = np.arange(-values.shape[1], 0) == scheme.face_mean_index
    values -= is_mean[:, None] * excess[:, None]
    values *= marks.node_weights[..., None]
    at_nodes = scatter_sum(values, boundary.nodes, len(boundary.node_ids))
    return at_nodes, Imbalance(net, tolerance, inflow)


def lifted_features(
    operator: Operator,
    remainder: Float[AnyArray, "faces n"],
    geometry: Geometry,
    boundary: BoundaryMap,
) -> Features | None:
    """Return the cell features of the part of the prescribed normal velocity that its DoFs miss.

    ``remainder`` holds the moments of that part. On a flat cell, a small error in the flux through
    its broad face would have to leave through its narrow sides, as a large velocity. The result is
    None for the schemes without terms for stretched cells.
    """
    if not operator.scheme.has_stretch_terms:
        return None
    cells = operator.dof_map.cells
    # This inverts ``cells``: it gives each mesh cell's index in this partition, or NOWHERE.
    local = jnp.full(len(geometry.size), NOWHERE, np.int32)
    local = local.at[cells].set(jnp.arange(len(cells), dtype=np.int32), mode="drop")
    return over_tiles(
        jax.vmap(lambda face, cell: partial(flux_features, scheme=operator.scheme)(*face, *cell)),
        boundary.face_extent.tiles(FLOATS_PER_FACE),
        (remainder, geometry.boundary),
        Gather((geometry.basis, geometry.size), replace_padding(boundary.cells)),
        into=Scatter(len(cells), take_or(local, boundary.cells, NOWHERE)),
    )
