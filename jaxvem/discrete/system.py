"""This module holds the arrays of a discrete flow problem."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.face_terms import FaceTerm
from jaxvem.discrete.global_terms import GlobalTerm
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.discrete.scales import Scales
from jaxvem.discrete.slivers import Slivers
from jaxvem.element.projections import Features
from jaxvem.element.scheme import Scheme
from jaxvem.element.terms import CellGeometry, CellTerms, Coefficients
from jaxvem.space.layout import BoundaryMap, DofMap
from jaxvem.space.operator import Nodes
from jaxvem.space.partitions import Partitions
from jaxvem.space.surfaces import SmoothWalls
from jaxvem.space.tile import Tables


class Formulation(NamedTuple):
    """A formulation holds the static arguments for which the equations are compiled."""

    scheme: Scheme
    partitions: Partitions
    n_components: int  # the padded number of the mesh's connected components


class System(NamedTuple):
    """A system holds all the arrays that the residual needs. They are sharded."""

    tables: Tables
    dof_map: DofMap
    geometry: CellGeometry
    cell_terms: CellTerms
    face_terms: tuple[FaceTerm, ...]
    global_terms: tuple[GlobalTerm, ...]
    coefficients: Coefficients  # the sum over the cell terms, for the fluid at rest
    lift: Nodes  # the prescribed velocities and the resistances' base flow, and zero elsewhere
    lifted_features: Features | None  # the part of the prescribed velocities that their DoFs miss
    load: Nodes  # from the force and the tractions, less what the hydrostatic pressure balances
    interior_load: Float[Array, "cells moments"]
    hydrostatic: Float[Array, "cells lower"]  # the pressure that the unknowns leave out
    free: Bool[Array, " nodes"]  # false for padding, and where the whole velocity is prescribed
    symmetry: Float[Array, "nodes 3 3"] | None  # the projector onto the normals of slip walls
    slivers: Slivers | None  # None without a ``Slip`` wall
    components: Int[Array, " cells"]  # each cell's connected component if it is closed, or NOWHERE
    scales: Scales


class BoundaryData(NamedTuple):
    """This class holds the replicated arrays for the coarse problem and the boundary forces."""

    marks: BoundaryMarks
    map: BoundaryMap
    loads: Float[Array, "faces nodes 3"]  # the openings' tractions, less the hydrostatic one
    hydrostatic: Float[Array, "faces n"]  # the hydrostatic pressure, in each face's basis
    friction: Float[AnyArray, " faces"]
    walls: SmoothWalls
