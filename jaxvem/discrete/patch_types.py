"""Conditions that contradict what the mesh says of its boundary. Host work."""

import logging

import numpy as np

from jaxvem.errors import MOST_LISTED, listing
from jaxvem.memo import remembered
from jaxvem.mesh.geometry import dot
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import JOINED_TYPES, SLIPPING_TYPES
from jaxvem.physics.conditions import Condition, NoSlip, Symmetry
from jaxvem.ragged import Indices, Ragged, components, owners

# Faces of a symmetry wall that meet at less than this angle belong to one smooth surface, since
# planes of symmetry meet at 60° or more. It is curved if a face is this far from its mean normal.
SMOOTH_ANGLE, CURVED_ANGLE = np.radians(55), np.radians(2)


def default_condition(name: str, default: Condition, mesh: Mesh) -> Condition:
    """What the condition for "*" means on this boundary, which the user did not name."""
    patch_type = mesh.boundary_types.get(name, "")
    if not isinstance(default, NoSlip):
        return default
    if patch_type.startswith(JOINED_TYPES):
        joins = [repr(n) for n, kind in mesh.boundary_types.items() if kind == patch_type]
        raise ValueError(
            f"The boundary {name!r} is {patch_type} in the mesh file, so fluid passes through it, "
            f"but '*' would make it a wall. Join two that match by a translation with "
            f"mesh.with_periodic, or give {listing(joins, MOST_LISTED)} conditions by name."
        )
    if patch_type in SLIPPING_TYPES:
        _warn_once(
            mesh,
            f"The boundary {name!r} is of the type {patch_type!r} in the mesh, so it gets Symmetry "
            "and not the NoSlip of '*'. Give it a condition by name to choose for yourself.",
        )
        return Symmetry()
    return default


def warn_if_curved(name: str, faces: Indices, mesh: Mesh) -> None:
    """For the faces of a ``Symmetry`` condition."""
    mesh = mesh.concrete
    if remembered(mesh, ("curved", faces.tobytes()), lambda: _bend(faces, mesh)) > CURVED_ANGLE:
        _warn_once(
            mesh,
            f"The boundary {name!r} is curved, but Symmetry is for planes. The fluid may be held "
            "back where its faces meet at a sharp angle. Use Slip for a curved wall.",
        )


def _bend(faces: Indices, mesh: Mesh) -> float:
    """The largest angle between a face and the mean of its smooth surface."""
    topology, normals = mesh.topology, np.asarray(mesh.face_normals)[faces]
    edges = Ragged(topology.face_offsets, topology.face_edges).take(faces)
    order = np.argsort(edges.values, kind="stable")
    by_edge, shared = owners(edges.offsets)[order], np.diff(edges.values[order]) == 0
    first, second = by_edge[:-1][shared], by_edge[1:][shared]
    smooth = dot(normals[first], normals[second]) > np.cos(SMOOTH_ANGLE)
    surfaces = components(len(faces), first[smooth], second[smooth])
    means = np.zeros_like(normals)
    np.add.at(means, surfaces, mesh.face_areas[faces, None] * normals)
    crossed = np.linalg.norm(np.cross(normals, means[surfaces]), axis=1)
    return float(np.arctan2(crossed, dot(normals, means[surfaces])).max())


def _warn_once(mesh: Mesh, message: str) -> None:
    """An optimisation solves on one topology hundreds of times."""
    remembered(mesh.topology, message, lambda: logging.getLogger("jaxvem").warning("%s", message))
