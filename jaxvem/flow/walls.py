"""Which condition holds on each boundary face and node. Host work, on the topology alone."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.flow.problems import Condition, Flow, NoSlip, Outflow, Symmetry, Velocity
from jaxvem.mesh import Mesh
from jaxvem.mesh.ragged import Indices
from jaxvem.space.batching import stack_parts
from jaxvem.space.layout import NOWHERE, Layout
from jaxvem.space.plan import sketch


class Patch(NamedTuple):
    name: str
    condition: Condition
    faces: Indices  # among the boundary faces


class Walls(NamedTuple):
    """Whole arrays over the boundary faces and nodes."""

    holds: Bool[Any, "faces 2"]  # the tangential, and the normal, velocity is given
    moving: Bool[Any, " faces"]  # by a Velocity condition
    shares: Float[Any, "faces nodes"]  # of the face's value in each of its nodes
    fixed: Bool[Any, " boundary_nodes"]
    closed: Bool[Any, " pieces"]
    pieces: Int[Any, " cells"]
    outlets: Int[Any, " outlets"] | None


class SplitWalls(NamedTuple):
    mirror_nodes: Int[Any, " nodes"] | None
    outlets: Int[Any, " faces"] | None  # into ``Walls.outlets``
    outlet_slots: Int[Any, "faces nodes"] | None


def patches_of(flow: Flow, mesh: Mesh) -> list[Patch]:
    """The faces of each condition, in order of name."""
    boundary_faces = mesh.topology.boundary_faces
    names = sorted(set(flow.boundary) - {"*"})
    faces = {name: np.searchsorted(boundary_faces, mesh.faces_named(name)) for name in names}
    rest = [name for name in mesh.boundary_names if name not in faces]
    if rest and "*" not in flow.boundary:
        raise ValueError(
            f"No condition covers the boundary {', '.join(map(repr, rest))}. Give one for each of "
            f"{', '.join(map(repr, mesh.boundary_names))}, or for '*'."
        )
    if rest:
        uncovered = np.isin(mesh.boundary_names, rest)
        faces["*"] = np.flatnonzero(uncovered[mesh.face_labels[boundary_faces]])
    return [Patch(name, flow.boundary[name], index) for name, index in faces.items()]


def faces_with(
    kind: type[Condition], patches: list[Patch], count: int
) -> Bool[np.ndarray, " faces"]:
    mask = np.zeros(count, dtype=bool)
    for patch in patches:
        mask[patch.faces] = isinstance(patch.condition, kind)
    return mask


def mark_walls(patches: list[Patch], mesh: Mesh, layout: Layout) -> tuple[Walls, SplitWalls]:
    skin = layout.skin
    n_faces, n_nodes = len(skin.faces), len(skin.node_ids)
    nodes = np.minimum(skin.nodes, n_nodes)

    def count_at_nodes(faces: np.ndarray) -> Indices:
        return np.bincount(nodes[faces].ravel(), minlength=n_nodes + 1)

    holds, shares = np.zeros((n_faces, 2), dtype=bool), np.zeros(nodes.shape)
    conditions = np.zeros(n_nodes + 1)
    for _, condition, faces in patches:
        holds[faces] = condition.holds
        if isinstance(condition, Velocity):
            counts = count_at_nodes(faces)
            shares[faces] = 1 / counts[nodes[faces]]
            conditions += counts > 0
    at_rest = count_at_nodes(faces_with(NoSlip, patches, n_faces)) > 0
    shares *= (~at_rest / np.maximum(conditions, 1))[nodes]
    fixed = (at_rest | (conditions > 0))[:-1]

    pieces = mesh.topology.cell_components.astype(np.int32)
    closed = np.bincount(pieces[skin.cells], ~holds[:, 1], pieces.max() + 1) == 0

    mirrored = (count_at_nodes(faces_with(Symmetry, patches, n_faces))[:-1] > 0) & ~fixed
    outlets = np.flatnonzero(faces_with(Outflow, patches, n_faces)).astype(np.int32)
    split = SplitWalls(None, None, None)
    n_parts = len(layout.node_boundary)
    if mirrored.any():
        local = np.append(mirrored, False)[np.minimum(layout.node_boundary, n_nodes)]
        split = split._replace(mirror_nodes=stack_parts(list(map(np.flatnonzero, local)), NOWHERE))
    if len(outlets):
        lists = [np.flatnonzero(layout.skin_parts[outlets] == part) for part in range(n_parts)]
        slots = stack_parts([layout.skin_slots[outlets[index]] for index in lists], NOWHERE)
        split = split._replace(outlets=stack_parts(lists, 0), outlet_slots=slots)
    moving = faces_with(Velocity, patches, n_faces)
    walls = Walls(holds, moving, shares, fixed, closed, pieces, outlets if len(outlets) else None)
    return walls, split


def unanchored_pieces(walls: Walls, mesh: Mesh, layout: Layout) -> Bool[np.ndarray, " pieces"]:
    """The pieces whose boundary conditions allow a translation or a rotation."""
    skin, shape = layout.skin, sketch(mesh)
    pieces = walls.pieces[skin.cells]
    loose = np.bincount(pieces, walls.holds[:, 0], len(walls.closed)) == 0
    for piece in np.flatnonzero(loose):
        mirrors = np.flatnonzero((pieces == piece) & walls.holds[:, 1])
        if len(mirrors):
            points = shape.points[skin.vertices[mirrors]]
            points = (points - points[0, 0]) / np.ptp(points, axis=(0, 1)).max()
            normals = np.broadcast_to(shape.face_normals[skin.faces[mirrors], None], points.shape)
            leaks = np.concatenate([normals, np.cross(points, normals)], axis=2).reshape(-1, 6)
            loose[piece] = np.linalg.matrix_rank(leaks, rtol=1e-5) < 6
    return loose
