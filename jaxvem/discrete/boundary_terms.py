"""The tables of the conditions that are terms of the equations. A run in time makes them once."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvem.arrays.indexing import take, take_or, without_padding
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.kept import kept_jit
from jaxvem.compilation.tiles import At
from jaxvem.discrete.backflow import OpenFace
from jaxvem.discrete.face_terms import FaceTerm
from jaxvem.discrete.friction import Friction
from jaxvem.discrete.given import FaceCoefficients
from jaxvem.discrete.marks import BoundaryMarks, SplitMarks
from jaxvem.discrete.outlets import Outlet
from jaxvem.discrete.symmetry import held_directions
from jaxvem.element.scheme import Scheme
from jaxvem.space.layout import BoundaryMap, DofMap
from jaxvem.space.parts import Parts
from jaxvem.space.tables import Geometry
from jaxvem.space.tile import Tables


class BoundaryTerms(NamedTuple):
    """Split arrays. A term that no face has is None."""

    symmetry: Float[Array, "nodes 3 3"] | None = None  # the projector onto what such walls hold
    outlets: FaceTerm | None = None
    friction: FaceTerm | None = None
    backflow: FaceTerm | None = None

    @property
    def on_faces(self) -> dict[str, FaceTerm]:
        return {name: term for name, term in self._asdict().items() if isinstance(term, FaceTerm)}


class TermData(NamedTuple):
    """The whole arrays that the terms are made from."""

    geometry: Geometry
    boundary_map: BoundaryMap
    marks: BoundaryMarks
    coefficients: FaceCoefficients
    # The viscosity in each cell, or else ``Outlet.tests`` on each boundary face. Without either,
    # it depends on the flow.
    viscosity: Float[AnyArray, " cells"] | Float[Array, "faces nodes lower"] | None


@kept_jit("slips", "scheme", "parts")
def boundary_terms(
    split: tuple[Tables, DofMap, SplitMarks],
    data: TermData,
    slips: bool,
    scheme: Scheme,
    parts: Parts,
) -> BoundaryTerms:
    """``slips`` tells whether any face holds only its normal velocity."""

    def kernel(
        split: tuple[Tables, DofMap, SplitMarks], data: TermData
    ) -> tuple[BoundaryTerms, None]:
        (tables, dof_map, places), (geometry, boundary, marks, coefficients, viscosity) = (
            split,
            data,
        )
        faces, terms = geometry.boundary, dict[str, Any]()
        if slips:
            held = held_directions(faces, boundary, marks)
            terms["symmetry"] = take_or(held, dof_map.node_boundary)
        if (own := places.outlets) is not None:
            if viscosity is None or viscosity.ndim == 1:
                viscosity = (
                    jnp.ones_like(faces.area)
                    if viscosity is None
                    else take(viscosity, boundary.cells)
                )
            by_slot = tables.low.reshape(tables.weights.size, -1), tables.weights.ravel()
            terms["outlets"] = own.tabulated(
                partial(Outlet.of, scheme=scheme),
                (faces, take(geometry.basis.centre, boundary.cells), viscosity, marks.square),
                At(by_slot, own.slots),
            )
        if (own := places.rubbing) is not None:
            terms["friction"] = own.tabulated(Friction.of, (faces, coefficients.friction))
        if (own := places.backflowing) is not None:
            terms["backflow"] = own.tabulated(
                partial(OpenFace.of, degree=scheme.degree),
                (faces, coefficients.backflow, marks.upwind, marks.duct_end),
                At(geometry.basis, take(boundary.cells, without_padding(own.faces))),
            )
        return BoundaryTerms(**terms), None

    return parts.run(kernel, split, data)[0]
