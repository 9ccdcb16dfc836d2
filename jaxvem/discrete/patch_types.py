"""This module reconciles the boundary conditions with the mesh's patch types and geometry."""

import logging
from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np

from jaxvem.arrays.ragged import Indices, Ragged, label_components, row_indices
from jaxvem.errors import MAX_LISTED, format_list
from jaxvem.files.raw_mesh import AXIS
from jaxvem.mesh.geometry import dot
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import JOINED_TYPES, SLIPPING_TYPES
from jaxvem.mesh.reading.interfaces import is_coupled
from jaxvem.physics.conditions import Condition, Symmetry
from jaxvem.runtime.memo import memoise

# Faces of a symmetry wall that meet at less than SMOOTH_ANGLE belong to one smooth surface, since
# planes of symmetry meet at 60° or more. That surface is curved if a face's normal is more than
# CURVED_ANGLE from its mean normal.
SMOOTH_ANGLE, CURVED_ANGLE = np.radians(55), np.radians(2)


def default_condition(name: str, default: Condition, mesh: Mesh) -> Condition:
    """Return what the condition for "*" means on this boundary, which the user did not name.

    The type of patch that the mesh's file gave overrides it. The exception is a velocity or a
    traction that is a function of position, since it can state the true flow on any surface.

    A warning is logged if a slip type conflicts with the condition, and a coupled patch that has
    not been joined is an error.
    """
    patch_type, data = mesh.boundary_types.get(name, ""), default.prescribed
    is_field = data is not None and data.kind in ("velocity", "traction") and callable(data.field)
    if patch_type.startswith(JOINED_TYPES) and not is_field and is_coupled(name, mesh):
        raise ValueError(_coupled_patch_message(name, mesh))
    if patch_type not in SLIPPING_TYPES or isinstance(default, Symmetry):
        return default
    kind = type(default).__name__
    outcome = f"so it gets Symmetry and not the {kind} of '*'"
    if is_field:
        outcome = f"but it gets the {kind} of '*', which is a function, and not Symmetry"
    warn_once(
        mesh,
        f"The boundary {name!r} is of the type {patch_type!r} in the mesh, {outcome}. Give it a "
        "condition by name to choose for yourself.",
    )
    return default if is_field else Symmetry()


def _coupled_patch_message(name: str, mesh: Mesh) -> str:
    """Return the error message for a coupled patch that has only the condition for "*"."""
    patch_type = mesh.boundary_types[name]
    names = [repr(n) for n, kind in mesh.boundary_types.items() if kind == patch_type]
    if patch_type.startswith(("processor", "nonConformalProcessor")):
        remedy = "This is one part of a decomposed mesh. Read the whole, after reconstructParMesh"
    elif patch_type == "overset":
        remedy = "Overlapping meshes are not supported. Mesh the fluid in one piece"
    else:
        remedy = (
            "Join two that match by a translation with mesh.with_periodic, join two that touch "
            "with mesh.merged()"
        )
    return (
        f"The boundary {name!r} is {patch_type} in the mesh file, so fluid passes through it to "
        f"other cells, and '*' does not cover it. {remedy}, or give "
        f"{format_list(names, MAX_LISTED)} conditions by name."
    )


def named_boundaries(boundary: Mapping[str, Condition], mesh: Mesh) -> list[str]:
    """Return the sorted names of the boundaries that have their own condition, except for axes.

    The axis of a wedge has no area, and the symmetry of the wedge's two sides already holds there.
    """
    types = mesh.boundary_types
    axes = [
        name for name in boundary if types.get(name) == AXIS and name not in mesh.boundary_names
    ]
    for name in axes:
        if (condition := boundary[name]).constrains_tangential or not condition.constrains_normal:
            raise ValueError(
                f"The boundary {name!r} is the axis of an axisymmetric mesh. It has no area, so it "
                f"cannot have the condition {type(condition).__name__}. Leave it out."
            )
    return sorted(set(boundary) - {"*", *axes})


def warn_if_curved(name: str, faces: Indices, mesh: Mesh) -> None:
    """Warn if the faces of a ``Symmetry`` condition lie on a curved surface."""
    mesh = mesh.concrete
    if memoise(mesh, ("curved", faces.tobytes()), lambda: _max_tilt(faces, mesh)) > CURVED_ANGLE:
        warn_once(
            mesh,
            f"The boundary {name!r} is curved, but Symmetry is for planes. The fluid may be held "
            "back where its faces meet at a sharp angle. Use Slip for a curved wall.",
        )


def _max_tilt(faces: Indices, mesh: Mesh) -> float:
    """Return the largest angle between a face's normal and the mean normal of its smooth surface.

    The smooth surfaces are the connected components of faces that share an edge at a small angle.
    """
    topology, normals = mesh.topology, np.asarray(mesh.face_normals)[faces]
    edges = Ragged(topology.face_offsets, topology.face_edges).take(faces)
    # After sorting by edge, two faces that share an edge are next to each other.
    order = np.argsort(edges.values, kind="stable")
    by_edge, shared = row_indices(edges.offsets)[order], np.diff(edges.values[order]) == 0
    first, second = by_edge[:-1][shared], by_edge[1:][shared]
    smooth = dot(normals[first], normals[second]) > np.cos(SMOOTH_ANGLE)
    surfaces = label_components(len(faces), first[smooth], second[smooth])
    means = np.zeros_like(normals)
    np.add.at(means, surfaces, mesh.face_areas[faces, None] * normals)
    crossed = np.linalg.norm(np.cross(normals, means[surfaces]), axis=1)
    return float(np.arctan2(crossed, dot(normals, means[surfaces])).max())


def wetted_perimeter(faces: Indices, mesh: Mesh) -> float:
    """Return the length of an opening's rim, except where it borders a patch of a slip type.

    It is the P in an inlet's hydraulic diameter 4 A / P, on which the command bases the Reynolds
    number that it reports.
    """
    topology, types = mesh.topology, mesh.boundary_types
    slipping = [i for i, n in enumerate(mesh.boundary_names) if types.get(n) in SLIPPING_TYPES]
    by_face = Ragged(topology.face_offsets, topology.face_edges)
    edges, counts = np.unique(by_face.take(faces).values, return_counts=True)
    slip_faces = np.setdiff1d(np.flatnonzero(np.isin(mesh.face_labels, slipping)), faces)
    wetted = np.setdiff1d(edges[counts == 1], by_face.take(slip_faces).values)
    ends = np.asarray(mesh.points)[topology.edges[wetted]]
    return float(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum())


def warn_once(mesh: Mesh, message: str, key: Hashable = None) -> None:
    """Log a message once for a topology, on which an optimisation may solve hundreds of times.

    Messages with the same ``key`` count as one.
    """
    warn = partial(logging.getLogger("jaxvem").warning, "%s", message)
    memoise(mesh.topology, key or message, warn)
