"""Bad input that only shows in values, and so may have to wait for them under ``jit``."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.indexing import sum_by_label, take_or
from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.discrete.given import Imbalance
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.discrete.wedges import SWIRL_MESSAGE
from jaxvem.element.forms import Material, mean_of
from jaxvem.mesh import checks
from jaxvem.mesh.mesh import Mesh
from jaxvem.physics.flows import SIGN_RULES, breaks_sign_rule
from jaxvem.runtime.errors import MeshError, format_point
from jaxvem.space.operator import Operator, to_mesh_order
from jaxvem.tracing.tracers import namespace, to_host_if_concrete

# A resistance that just reaches zero may fall below it, in its samples, by this share of its mean.
RESISTANCE_MARGIN = 1e-6

Place = Int[Array, ""]  # the first cell or face with some fault, or -1


class Faults(NamedTuple):
    mesh: Int[Array, "3"]  # as from ``Mesh.defects``
    viscosity: Place
    resistance: Place
    force: Place
    density: Place
    rigid_motion: Place
    net_flux: Place
    boundary_data: Place
    swirl: Place
    net_outflow: Scalar  # of the piece that ``net_flux`` names


def any_fault(faults: Faults) -> Bool[AnyArray, ""]:
    places = jax.tree.leaves(faults._replace(net_outflow=None))  # type: ignore[arg-type]
    return (namespace(*places).hstack(to_host_if_concrete(places)) >= 0).any()


def with_unusable_cell(defects: Int[AnyArray, "3"], flags: Int[Array, " cells"]) -> Int[Array, "3"]:
    (warped_face, invalid_cell, moved_seed), unusable = defects, checks.first(flags > 0)
    return jnp.stack([warped_face, jnp.where(invalid_cell < 0, unusable, invalid_cell), moved_seed])


def _bad_coefficient(values: Float[Array, "cells ..."], name: str) -> Bool[Array, " cells"]:
    if values.ndim == 1:
        return ~jnp.isfinite(values) | breaks_sign_rule(values, name)
    # A function that changes sign inside a cell can still have a positive mean there, but then
    # its matrix against pairs of basis functions is seldom positive definite.
    values = lax.stop_gradient(values)
    means = jax.vmap(mean_of)(values)
    # A cell without resistance has a matrix of zeros, which must pass.
    margin = 0 if name == "viscosity" else RESISTANCE_MARGIN * means + (means == 0)
    root = jnp.linalg.cholesky(values + jnp.multiply.outer(margin, jnp.eye(values.shape[1])))
    return ~jnp.isfinite(root).all(axis=(1, 2)) | breaks_sign_rule(means, name)


def cell_faults(
    operator: Operator,
    material: Material,
    finite_force: Bool[Array, " cells"] | None,
    marks: BoundaryMarks,
    unanchored: Bool[AnyArray, " pieces"],
) -> dict[str, Place]:
    def whole(flags: Bool[Array, " local"]) -> Int[Array, " cells"]:
        cells = operator.dof_map.cells
        return to_mesh_order(operator.parts, flags.astype(jnp.int32), cells, len(marks.pieces))

    def first(flags: Bool[Array, " local"]) -> Place:
        return checks.first(whole(flags) > 0)

    bad_resistance = bad_force = jnp.int32(-1)
    if material.resistance is not None:
        bad_resistance = first(_bad_coefficient(material.resistance, "resistance"))
        resists = whole(jax.vmap(mean_of)(material.resistance) > 0)  # which anchors its piece
        unanchored &= sum_by_label(resists, marks.pieces, len(unanchored)) == 0
    if finite_force is not None:
        bad_force = first(~finite_force)
    if material.inertia is not None:  # which anchors every piece
        unanchored &= False
    return {
        "viscosity": first(_bad_coefficient(material.viscosity, "viscosity")),
        "resistance": bad_resistance,
        "force": bad_force,
        "density": first(~(material.density > 0)),
        "rigid_motion": checks.first(take_or(unanchored, marks.pieces, False)),
    }


def boundary_faults(
    values: Float[Array, "faces nodes 3"],
    coefficients: Float[AnyArray, " faces"],
    imbalance: Imbalance,
    marks: BoundaryMarks,
) -> dict[str, Array]:
    unbalanced = jnp.abs(imbalance.net_outflow) > imbalance.excused
    return {
        "boundary_data": checks.first(~jnp.isfinite(values.sum(axis=(1, 2)) + coefficients)),
        "net_flux": checks.first(take_or(unbalanced, marks.pieces, False)),
        "net_outflow": lax.stop_gradient(imbalance.net_outflow[unbalanced.argmax()]),
    }


def fault_error(mesh: Mesh, faults: Faults) -> Exception | None:
    """The error for concrete faults. The points of ``mesh`` may be traced."""
    if message := checks.describe(np.asarray(faults.mesh), mesh.topology, None, mesh.is_derived):
        return MeshError(message)
    if faults.boundary_data >= 0:
        face = mesh.topology.boundary_faces[faults.boundary_data]
        return ValueError(
            f"The data on the boundary {mesh.boundary_names[mesh.face_labels[face]]!r} are NaN or "
            f"infinite on the face at {format_point(mesh.concrete.face_centroids[face])}. Give finite "
            "values, and no negative resistance, friction or backflow."
        )
    direction = "outflow from" if faults.net_outflow > 0 else "inflow into"
    messages = {
        **{
            name: f"The {name} must be finite and {rule}, but is not in {{}}."
            for name, rule in SIGN_RULES.items()
        },
        "density": "The density must be finite and positive, but is not in {}.",
        "force": "The force is NaN or infinite in {}. Give finite values.",
        "swirl": SWIRL_MESSAGE,
        "rigid_motion": "The boundary conditions leave the fluid round {} free to move as a rigid "
        "body, so the flow is not unique. Give that piece a NoSlip or Velocity wall, or a "
        "resistance.",
        "net_flux": f"The given velocities have a net {direction} the closed domain round {{}}, of "
        f"{abs(faults.net_outflow):.3g}. An incompressible fluid cannot do that: balance them, or "
        "make one boundary an Outflow or a Traction.",
    }
    for name, message in messages.items():
        if (cell := getattr(faults, name)) >= 0:
            centre = format_point(mesh.concrete.cell_centroids[cell])
            return ValueError(message.format(f"cell {cell} at {centre}"))
    return None


def raise_faults(mesh: Mesh, faults: Faults) -> None:
    if error := fault_error(mesh, jax.tree.map(np.asarray, faults)):
        raise error
