"""This module tabulates the boundary conditions that are terms of the equations.

The tables do not depend on the flow, so an unsteady run computes them once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import replace_padding, take, take_or
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.caching import cached_jit
from jaxvem.compilation.tiles import Gather
from jaxvem.discrete.backflow import Backflow
from jaxvem.discrete.face_terms import FaceIndices, FaceTerm
from jaxvem.discrete.friction import Friction
from jaxvem.discrete.marks import BoundaryMarks, locate_faces, sliver_faces
from jaxvem.discrete.outlets import Outlet
from jaxvem.discrete.prescribed import FaceCoefficients
from jaxvem.discrete.slivers import Slivers, resolved_surfaces, true_walls
from jaxvem.discrete.symmetry import constraint_projectors
from jaxvem.element.scheme import Scheme
from jaxvem.element.surface import Surface
from jaxvem.space.layout import BoundaryMap, DofMap
from jaxvem.space.operator import Operator
from jaxvem.space.partitions import Partitions
from jaxvem.space.space import Space
from jaxvem.space.tables import Geometry
from jaxvem.space.tile import Tables


class BoundaryTerms(NamedTuple):
    """This class holds the fields of ``System`` that have these names."""

    face_terms: tuple[FaceTerm, ...] = ()
    symmetry: Float[Array, "nodes 3 3"] | None = None
    slivers: Slivers | None = None


class FaceTermData(NamedTuple):
    """This class holds the replicated arrays from which the face terms are tabulated."""

    geometry: Geometry
    surfaces: Surface
    boundary_map: BoundaryMap
    marks: BoundaryMarks
    coefficients: FaceCoefficients
    # If the viscosity is a function of the point, ``Outlet.weighted_tests`` on each boundary face.
    viscosity: Float[Array, "faces nodes lower"] | None


def _outlet(indices: FaceIndices, data: FaceTermData, tables: Tables, scheme: Scheme) -> FaceTerm:
    """Tabulate the do-nothing term on these faces."""
    centres = take(data.geometry.basis.centre, data.boundary_map.cells)
    by_face = data.geometry.boundary, centres, data.viscosity, data.marks.perpendicular
    by_slot = tables.low.reshape(tables.weights.size, -1), tables.weights.ravel()
    kernel = partial(Outlet.of, scheme=scheme)
    return indices.tabulate(kernel, by_face, Gather(by_slot, indices.slots))


def _friction(indices: FaceIndices, data: FaceTermData, *_: object) -> FaceTerm:
    """Tabulate the friction of a slip wall on these faces."""
    return indices.tabulate(
        Friction.of, (data.geometry.boundary, data.surfaces, data.coefficients.friction)
    )


def _backflow(indices: FaceIndices, data: FaceTermData, _: Tables, scheme: Scheme) -> FaceTerm:
    """Tabulate the backflow stabilisation on these faces."""
    geometry, marks = data.geometry, data.marks
    by_face = geometry.boundary, data.coefficients.backflow, marks.upwind, marks.duct_end
    bases = Gather(geometry.basis, take(data.boundary_map.cells, replace_padding(indices.faces)))
    return indices.tabulate(partial(Backflow.of, degree=scheme.degree), by_face, bases)


# The function that tabulates each term, by the field of ``BoundaryMarks`` that flags its faces.
FACE_TERMS: dict[str, Callable[[FaceIndices, FaceTermData, Tables, Scheme], FaceTerm]] = {
    "do_nothing": _outlet,
    "has_friction": _friction,
    "backflow_stabilised": _backflow,
}


def boundary_terms(marks: BoundaryMarks, data: FaceTermData, space: Space) -> BoundaryTerms:
    """Return the face terms that the flow has, and the constraints of its slip walls.

    ``marks`` are the NumPy arrays without padding, so that they can decide what is compiled.
    """
    masks = {name: getattr(marks, name) for name in FACE_TERMS}
    masks["slivers"] = sliver_faces(marks, space.layout.boundary_map)
    indices = {name: locate_faces(mask, space.layout) for name, mask in masks.items() if mask.any()}
    has_slip = bool(marks.slipping.any())
    if not has_slip and not indices:
        return BoundaryTerms()
    sharded = space.tables, space.dof_map, space.partitions.put(indices, sharded=True)
    return _tabulate(sharded, data, has_slip, space.scheme, space.partitions)


_Sharded = tuple[Tables, DofMap, dict[str, FaceIndices]]


@cached_jit("has_slip", "scheme", "partitions")
def _tabulate(
    sharded: _Sharded, data: FaceTermData, has_slip: bool, scheme: Scheme, partitions: Partitions
) -> BoundaryTerms:
    """Compute the result of ``boundary_terms`` on each partition."""

    def kernel(sharded: _Sharded, data: FaceTermData) -> tuple[BoundaryTerms, None]:
        """Tabulate this partition's face terms, and the constraints of its slip walls."""
        (tables, dof_map, indices), faces, marks = sharded, data.geometry.boundary, data.marks
        if "slivers" in indices:
            surfaces = resolved_surfaces(
                faces, data.surfaces, data.geometry.basis, data.boundary_map
            )
            data = data._replace(surfaces=surfaces)
        terms = (
            FACE_TERMS[n](indices[n], data, tables, scheme) for n in indices if n in FACE_TERMS
        )
        result, boundary = BoundaryTerms(tuple(terms)), data.boundary_map
        normals = jnp.broadcast_to(faces.normal[:, None], (*boundary.nodes.shape, 3))
        if place := indices.get("slivers"):
            normals, offsets = true_walls(faces, data.surfaces, boundary, marks, scheme)
            at_nodes = Gather(offsets, take(boundary.nodes, replace_padding(place.faces)))
            by_face = faces, data.surfaces, (marks.slipping, marks.smooth_wall)
            operator = Operator(tables, dof_map, scheme, partitions)
            result = result._replace(slivers=Slivers.of(place, by_face, at_nodes, operator))
        if has_slip:
            projectors = constraint_projectors(normals, faces.area, boundary, marks)
            result = result._replace(symmetry=take_or(projectors, dof_map.node_boundary))
        return result, None

    return partitions.run(kernel, sharded, data)[0]


@cached_jit("scheme", "partitions")
def complete_lift(
    sharded: tuple[Tables, DofMap, Slivers, Array],
    chosen: Bool[AnyArray, " faces"],
    scheme: Scheme,
    partitions: Partitions,
) -> Array:
    """Return the lift, the last of ``sharded``, after ``Slivers.complete`` on the chosen faces."""

    def kernel(
        sharded: tuple[Tables, DofMap, Slivers, Array], chosen: AnyArray
    ) -> tuple[Array, None]:
        """Complete this partition's lift."""
        tables, dof_map, slivers, lift = sharded
        return slivers.complete(lift, chosen, Operator(tables, dof_map, scheme, partitions)), None

    return partitions.run(kernel, sharded, chosen)[0]
