"""The arrays of a discrete problem. ``Parts`` explains "split" and "whole"."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.boundary_terms import BoundaryTerms
from jaxvem.discrete.drift import Drift
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.discrete.resistances import Resistances
from jaxvem.discrete.scales import Scales
from jaxvem.element.forms import Material
from jaxvem.element.projections import Features
from jaxvem.element.rheology import Rheology
from jaxvem.element.scheme import Scheme
from jaxvem.space.layout import BoundaryMap, DofMap
from jaxvem.space.operator import Nodes
from jaxvem.space.parts import Parts
from jaxvem.space.tile import Tables


class Formulation(NamedTuple):
    """What is fixed when the equations are compiled."""

    scheme: Scheme
    parts: Parts
    convective: bool


class System(NamedTuple):
    """The split arrays: all that the residual needs."""

    tables: Tables
    dof_map: DofMap
    material: Material
    lift: Nodes  # the given velocities and the resistances' baseline, and zero elsewhere
    lifted_features: Features | None  # of the part of the given velocities that their DoFs miss
    load: Nodes  # of the force and the tractions, less what the hydrostatic pressure balances
    interior_load: Float[Array, "cells moments"]
    hydrostatic: Float[Array, "cells lower"]  # the pressure that the unknowns leave out
    free: Bool[Array, " nodes"]  # false for padding, and where the whole velocity is given
    terms: BoundaryTerms
    pieces: Int[Array, " cells"]  # the closed piece that a cell lies in, or NOWHERE
    scales: Scales
    drift: Drift | None
    resistances: Resistances | None
    rheology: Rheology | None  # its arrays have a first axis of length 1 on each part


class BoundaryData(NamedTuple):
    """The whole arrays, which the coarse problem and the forces need."""

    marks: BoundaryMarks
    map: BoundaryMap
    loads: Float[Array, "faces nodes 3"]  # of the openings' tractions, less that of ``heads``
    heads: Float[Array, "faces n"]  # the hydrostatic pressure, in each face's basis
    friction: Float[AnyArray, " faces"]

    @property
    def n_pieces(self) -> int:
        return len(self.marks.closed)
