"""Bad input that only shows in values, and so may have to wait for them under ``jit``."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvem.errors import MeshError
from jaxvem.flow.problems import SIGN_RULES, breaks_sign_rule
from jaxvem.mesh import Mesh
from jaxvem.mesh.checks import describe, place
from jaxvem.space.plan import sketch


class Faults(NamedTuple):
    """The first place of each kind of fault, or -1."""

    mesh: Int[Array, "3"]
    cells: Int[Array, "5"]  # viscosity, resistance, force, a free rigid motion, a net flux
    face: Int[Array, ""]  # boundary data
    net_flux: Float[Array, ""]


@jax.jit
def any_fault(faults: Faults) -> Bool[Array, ""]:
    return (faults.mesh >= 0).any() | (faults.cells >= 0).any() | (faults.face >= 0)


def coefficient_fault(values: Float[Array, "cells ..."], name: str) -> Bool[Array, " cells"]:
    if values.ndim == 1:
        return ~jnp.isfinite(values) | breaks_sign_rule(values, name)
    # A function that changes sign inside a cell can still have a positive mean there.
    values = jax.lax.stop_gradient(values)
    means = values[:, 0, 0]
    margin = 0 if name == "viscosity" else 1e-6 * means + (means == 0)
    root = jnp.linalg.cholesky(values + jnp.multiply.outer(margin, jnp.eye(values.shape[1])))
    return ~jnp.isfinite(root).all(axis=(1, 2)) | breaks_sign_rule(means, name)


def fault_error(mesh: Mesh, faults: Faults) -> Exception | None:
    """The error for concrete faults. Only the static data of ``mesh`` are used."""
    if message := describe(np.asarray(faults.mesh), mesh.topology, None):
        return MeshError(message)
    shape = sketch(mesh)
    if faults.face >= 0:
        face = mesh.topology.boundary_faces[faults.face]
        return ValueError(
            f"The data on the boundary {mesh.boundary_names[mesh.face_labels[face]]!r} are NaN or "
            f"infinite on the face at {place(shape.face_centroids[face])}. Give finite values."
        )
    direction = "outflow from" if faults.net_flux > 0 else "inflow into"
    messages = [
        *(
            f"The {name} must be finite and {rule}, but is not in {{}}."
            for name, rule in SIGN_RULES.items()
        ),
        "The force is NaN or infinite in {}. Give finite values.",
        "The boundary conditions leave the fluid round {} free to move as a rigid body, so the "
        "flow is not unique. Give that piece a NoSlip or Velocity wall, or a resistance.",
        f"The given velocities have a net {direction} the closed domain round {{}}, of "
        f"{abs(faults.net_flux):.3g}. An incompressible fluid cannot do that: balance them, or "
        "make one boundary an Outflow or a Traction.",
    ]
    for cell, message in zip(faults.cells, messages, strict=True):
        if cell >= 0:
            return ValueError(message.format(f"cell {cell} at {place(shape.cell_centroids[cell])}"))
    return None
