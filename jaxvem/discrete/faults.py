"""This module finds bad input that shows only in the values of arrays.

Under ``jit`` those values are unknown until run time. So the faults are recorded as arrays, and are
turned into an exception once they are concrete.

A connected component of the mesh is *closed* if it has no open boundary, such as an outlet.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.indexing import sum_by_label, take_or
from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.discrete.cell_terms import TermsAtRest
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.discrete.prescribed import Imbalance
from jaxvem.discrete.wedges import SWIRL_MESSAGE
from jaxvem.errors import MeshError, format_point
from jaxvem.mesh import checks
from jaxvem.mesh.mesh import Mesh
from jaxvem.space.operator import Operator, to_mesh_order
from jaxvem.tracing.tracers import namespace, to_host_if_concrete

FaultIndex = Int[Array, ""]  # the index of the first cell or face with some fault, or -1


class Faults(NamedTuple):
    """This class records, for each kind of bad input, the first cell or face that has it."""

    mesh: Int[Array, "3"]  # the first warped face, invalid cell and moved seed, or -1
    terms: dict[str, FaultIndex]  # the cell terms' faults, keyed by their error messages
    force: FaultIndex
    density: FaultIndex
    rigid_motion: FaultIndex
    net_flux: FaultIndex
    boundary_data: FaultIndex
    swirl: FaultIndex
    net_outflow: Scalar  # the flux out of the component that contains the cell ``net_flux``

    def any(self) -> Bool[AnyArray, ""]:
        """Return whether there is any fault."""
        indices = jax.tree.leaves(self._replace(net_outflow=None))  # type: ignore[arg-type]
        return (namespace(*indices).hstack(to_host_if_concrete(indices)) >= 0).any()

    def error(self, mesh: Mesh) -> Exception | None:
        """Return the error for the first fault, or None.

        The faults must not be tracers. The mesh only serves to locate the fault, and may be traced.
        """
        return _fault_error(mesh, jax.tree.map(np.asarray, self))


def add_unusable_cell(defects: Int[AnyArray, "3"], flags: Int[Array, " cells"]) -> Int[Array, "3"]:
    """Add the first flagged cell to the mesh's defects, unless they already name an invalid one."""
    (warped_face, invalid_cell, moved_seed), unusable = defects, checks.first_true(flags > 0)
    return jnp.stack([warped_face, jnp.where(invalid_cell < 0, unusable, invalid_cell), moved_seed])


def cell_faults(
    operator: Operator,
    at_rest: TermsAtRest,
    finite_force: Bool[Array, " cells"] | None,
    marks: BoundaryMarks,
    unanchored: Bool[AnyArray, " components"],
) -> dict[str, Any]:
    """Return the fields of ``Faults`` that are found by checking each cell.

    ``unanchored`` flags the components whose boundary conditions allow a rigid motion. That is a
    fault unless a term resists the motion in one of the component's cells.
    """

    def in_mesh_order(flags: Bool[Array, " local"]) -> Int[Array, " cells"]:
        """Gather the flags of all partitions' cells into the mesh's order, as 0 or 1."""
        cells, count = operator.dof_map.cells, len(marks.components)
        return to_mesh_order(operator.partitions, flags.astype(jnp.int32), cells, count)

    def first_cell(flags: Bool[Array, " local"]) -> FaultIndex:
        """Return the mesh's index of the first flagged cell on any partition, or -1."""
        return checks.first_true(in_mesh_order(flags) > 0)

    anchors = sum_by_label(in_mesh_order(at_rest.anchored), marks.components, len(unanchored))
    unanchored &= anchors == 0
    return {
        "terms": jax.tree.map(first_cell, at_rest.invalid),
        "force": jnp.int32(-1) if finite_force is None else first_cell(~finite_force),
        "rigid_motion": checks.first_true(take_or(unanchored, marks.components, False)),
    }


def boundary_faults(
    values: Float[Array, "faces nodes 3"],
    coefficients: Float[AnyArray, " faces"],
    imbalance: Imbalance,
    marks: BoundaryMarks,
) -> dict[str, Any]:
    """Return the fields of ``Faults`` that are found by checking the boundary data.

    ``values`` holds the prescribed velocities or loads at each face's nodes, and ``coefficients``
    is the sum of each face's other data, such as its pressure and friction. Both must be finite,
    and each closed component's net flux must be within its tolerance.
    """
    unbalanced = jnp.abs(imbalance.net_outflow) > imbalance.tolerance
    return {
        "boundary_data": checks.first_true(~jnp.isfinite(values.sum(axis=(1, 2)) + coefficients)),
        "net_flux": checks.first_true(take_or(unbalanced, marks.components, False)),
        "net_outflow": lax.stop_gradient(imbalance.net_outflow[unbalanced.argmax()]),
    }


def _fault_error(mesh: Mesh, faults: Faults) -> Exception | None:
    """Return the exception that describes the first of these concrete faults, or None."""
    defects = np.asarray(faults.mesh)
    if message := checks.describe_defects(defects, mesh.topology, None, mesh.is_derived):
        return MeshError(message)
    if faults.boundary_data >= 0:
        face = mesh.topology.boundary_faces[faults.boundary_data]
        return ValueError(
            f"The data on the boundary {mesh.boundary_names[mesh.face_labels[face]]!r} are NaN or "
            f"infinite on the face at {format_point(mesh.concrete.face_centroids[face])}. Give "
            "finite values, and no negative resistance, friction or backflow."
        )
    direction = "outflow from" if faults.net_outflow > 0 else "inflow into"
    messages = {
        "density": "The density must be finite and positive, but is not in {}.",
        "force": "The force is NaN or infinite in {}. Give finite values.",
        "swirl": SWIRL_MESSAGE,
        "rigid_motion": "The boundary conditions leave the fluid around {} free to move as a rigid "
        "body, so the flow is not unique. Give that part of the mesh a NoSlip or Velocity wall, or "
        "a resistance.",
        "net_flux": f"The prescribed velocities have a net {direction} the closed domain around "
        f"{{}}, of {abs(faults.net_outflow):.3g}. An incompressible fluid cannot do that: balance "
        "them, or make one boundary an Outflow or a Traction.",
    }
    indices = {message: getattr(faults, name) for name, message in messages.items()}
    for message, cell in (faults.terms | indices).items():
        if cell >= 0:
            centre = format_point(mesh.concrete.cell_centroids[cell])
            return ValueError(message.format(f"cell {cell} at {centre}"))
    return None
