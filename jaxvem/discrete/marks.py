"""Which condition holds on each boundary face and node. Host work."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.indexing import NOWHERE, padded
from jaxvem.arrays.ragged import Indices, flags_at
from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.face_terms import FacePlaces
from jaxvem.discrete.patch_types import conditions_with_faces, default_condition, warn_if_curved
from jaxvem.discrete.resistances import ResistiveMarks
from jaxvem.discrete.rims import duct_ends, square_to_facets
from jaxvem.mesh.mesh import Mesh
from jaxvem.physics.conditions import Condition, Symmetry
from jaxvem.physics.flows import Flow
from jaxvem.space.batching import stack_partitions
from jaxvem.space.layout import BoundaryMap, Layout
from jaxvem.tracing.tracers import is_traced


class NamedFaces(NamedTuple):
    name: str
    condition: Condition
    faces: Indices  # among the boundary faces


class BoundaryMarks(NamedTuple):
    """Whole arrays over the boundary faces and nodes, and the connected pieces of the mesh."""

    holds_tangential: Bool[AnyArray, " faces"]
    holds_normal: Bool[AnyArray, " faces"]
    moving: Bool[AnyArray, " faces"]  # with a given velocity
    joined: Bool[AnyArray, " faces"]  # to a twin, and so without a condition
    open: Bool[AnyArray, " faces"]  # with a traction, which may be zero
    do_nothing: Bool[AnyArray, " faces"]
    curved: Bool[AnyArray, " faces"]
    square: Bool[AnyArray, " faces"]  # in an opening that is square to a curved slip wall
    rubbing: Bool[AnyArray, " faces"]  # with friction
    backflowing: Bool[AnyArray, " faces"]  # with a stabilisation of the fluid that enters
    upwind: Bool[AnyArray, " faces"]  # where that is the default one
    duct_end: Bool[AnyArray, " faces"]  # in an opening that walls surround
    shares: Float[AnyArray, "faces nodes"]  # the weight of the face's velocity in each of its nodes
    fixed: Bool[AnyArray, " boundary_nodes"]  # all three components are given
    closed: Bool[AnyArray, " pieces"]  # the normal velocity is given all round
    pieces: Int[AnyArray, " cells"]
    resistive: ResistiveMarks | None

    @property
    def slipping(self) -> Bool[AnyArray, " faces"]:
        return self.holds_normal & ~self.holds_tangential


def faces_by_condition(flow: Flow, mesh: Mesh) -> list[NamedFaces]:
    """In order of name, since JAX does not keep the order of a dictionary."""
    boundary_faces = mesh.topology.boundary_faces
    conditions = {name: flow.boundary[name] for name in conditions_with_faces(flow.boundary, mesh)}
    faces = {name: np.searchsorted(boundary_faces, mesh.faces_named(name)) for name in conditions}
    joined = [name for pair in mesh.periodic_pairs for name in pair]
    if named := [name for name in joined if name in conditions]:
        raise ValueError(
            f"The boundary {named[0]!r} is joined to another, so it takes no condition. Leave it "
            "out, and drive a periodic flow by a force."
        )
    rest = [name for name in mesh.boundary_names if name not in (*faces, *joined)]
    if rest and "*" not in flow.boundary:
        raise ValueError(
            f"No condition covers the boundary {', '.join(map(repr, rest))}. Give one for each of "
            f"{', '.join(repr(n) for n in mesh.boundary_names if n not in joined)}, or for '*'."
        )
    for name in rest:
        condition = default_condition(name, flow.boundary["*"], mesh)
        key = "*" if condition is flow.boundary["*"] else name
        own = np.searchsorted(boundary_faces, mesh.faces_named(name))
        conditions[key], faces[key] = condition, np.union1d(faces.get(key, own), own)
    for name, condition in conditions.items():
        _check_supported(condition)
        if isinstance(condition, Symmetry):
            warn_if_curved(name, boundary_faces[faces[name]], mesh)
    return [NamedFaces(name, condition, faces[name]) for name, condition in conditions.items()]


def _check_supported(condition: Condition) -> None:
    """A new kind of condition must not ask, in silence, for what is not discretised."""
    gives_load = condition.given is not None and not _gives_velocity(condition)
    if condition.holds_tangential and not condition.holds_normal:
        problem = "holds the tangential velocity without the normal one"
    elif condition.holds_normal and gives_load:
        problem = "gives a load where it holds the normal velocity"
    elif _gives_velocity(condition) and not condition.holds_tangential:
        problem = "gives a velocity without holding all of it"
    else:
        return
    raise NotImplementedError(f"{type(condition).__name__} {problem}, which is not supported.")


def _count_at_nodes(boundary: BoundaryMap, faces: np.ndarray) -> Int[np.ndarray, " nodes"]:
    """How many of these faces each boundary node belongs to."""
    nodes = np.asarray(boundary.nodes[faces]).ravel()
    return np.bincount(nodes[nodes != NOWHERE], minlength=len(boundary.node_ids))


def _gives_velocity(condition: Condition) -> bool:
    return condition.given is not None and condition.given.kind in ("velocity", "rate")


def mark_boundary(
    groups: list[NamedFaces], mesh: Mesh, boundary: BoundaryMap, convective: bool
) -> BoundaryMarks:
    def faces_where(test: Callable[[Condition], bool]) -> Bool[np.ndarray, " faces"]:
        flags = np.zeros(len(boundary.faces), dtype=bool)
        for _, condition, faces in groups:
            flags[faces] = test(condition)
        return flags

    tangential = faces_where(lambda condition: condition.holds_tangential)
    normal = faces_where(lambda condition: condition.holds_normal)
    moving = faces_where(_gives_velocity)
    pieces = mesh.topology.cell_components.astype(np.int32)
    joined = np.isin(boundary.faces, mesh.topology.periodic_faces)
    curved = faces_where(lambda condition: condition.curved)
    square = np.zeros_like(curved)
    if curved.any() and not is_traced(normals := mesh.concrete.face_normals):
        nodes, normals = np.asarray(boundary.nodes), np.asarray(normals)[boundary.faces]
        square = square_to_facets(nodes, normals, ~normal & ~joined, curved)
    upwind = faces_where(lambda one: convective and one.do_nothing and one.backflow is None)
    duct_end = np.zeros_like(upwind)
    if upwind.any():
        duct_end = duct_ends(np.asarray(boundary.nodes), ~normal & ~joined, normal, moving)
    return BoundaryMarks(
        holds_tangential=tangential,
        holds_normal=normal,
        moving=moving,
        joined=joined,
        open=~normal & ~joined,
        do_nothing=faces_where(lambda condition: condition.do_nothing),
        curved=curved,
        square=square,
        rubbing=faces_where(lambda condition: condition.friction is not None),
        backflowing=upwind | faces_where(lambda one: convective and one.backflow is not None),
        upwind=upwind,
        duct_end=duct_end,
        shares=_shares(groups, boundary, at_rest=tangential & ~moving),
        fixed=_count_at_nodes(boundary, tangential) > 0,
        closed=np.bincount(pieces[boundary.cells], ~normal & ~joined, pieces.max() + 1) == 0,
        pieces=pieces,
        resistive=_resistive(
            groups, pieces[boundary.cells], ~normal & ~joined, int(pieces.max()) + 1
        ),
    )


def with_resistance(groups: list[NamedFaces]) -> list[NamedFaces]:
    return [group for group in groups if group.condition.resistance is not None]


def _resistive(
    groups: list[NamedFaces], pieces: Indices, openings: Bool[np.ndarray, " faces"], n_pieces: int
) -> ResistiveMarks | None:
    """``pieces`` are those of the boundary faces."""
    outlets, enclosed = np.full(len(pieces), NOWHERE, np.int32), np.zeros(n_pieces, dtype=bool)
    for number, group in enumerate(with_resistance(groups)):
        outlets[group.faces] = number
    if not (resisting := outlets != NOWHERE).any():
        return None
    piece = pieces[resisting][0]
    enclosed[piece] = (resisting == (openings & (pieces == piece))).all()
    return ResistiveMarks(outlets, enclosed)


def _shares(
    groups: list[NamedFaces], boundary: BoundaryMap, at_rest: Bool[np.ndarray, " faces"]
) -> Float[np.ndarray, "faces nodes"]:
    """A node takes the mean of its conditions' velocities, or zero if it is on a wall at rest."""

    def at_faces(by_node: np.ndarray) -> Float[np.ndarray, "faces nodes"]:
        return np.append(by_node, 0).take(boundary.nodes, mode="clip")

    shares, n_conditions = np.zeros(boundary.nodes.shape), np.zeros(len(boundary.node_ids))
    for _, condition, faces in groups:
        if _gives_velocity(condition):
            counts = _count_at_nodes(boundary, faces)
            shares[faces] = at_faces(1 / np.maximum(counts, 1))[faces]
            n_conditions += counts > 0
    moves = _count_at_nodes(boundary, at_rest) == 0
    return shares * at_faces(moves / np.maximum(n_conditions, 1))


def padded_marks(marks: BoundaryMarks, layout: Layout) -> BoundaryMarks:
    """For the devices. A face of padding holds nothing."""
    lengths, resistive = layout.lengths, marks.resistive
    n_pieces = layout.size_class.component_length(len(marks.closed))
    if resistive is not None:
        outlets = padded(resistive.outlets, lengths.boundary_faces, NOWHERE)
        resistive = ResistiveMarks(outlets, padded(resistive.enclosed, n_pieces, 0))
    by_face = set(marks._fields) - {"fixed", "closed", "pieces", "resistive"}
    return marks._replace(
        **{name: padded(getattr(marks, name), lengths.boundary_faces, 0) for name in by_face},
        fixed=padded(marks.fixed, lengths.boundary_nodes, 0),
        closed=padded(marks.closed, n_pieces, 0),
        pieces=padded(marks.pieces, lengths.cells, NOWHERE),
        resistive=resistive,
    )


def face_places(flags: Bool[np.ndarray, " faces"], layout: Layout) -> FacePlaces:
    """Return the indices of the flagged boundary faces on each partition."""
    partitions = range(len(layout.cell_ids))
    own = [
        np.flatnonzero(flags & (layout.boundary_partitions == partition))
        for partition in partitions
    ]
    faces, extent = layout.size_class.stack_lists("openings", own)
    cells, slots, nodes = (
        stack_partitions([of_faces[index] for index in own], NOWHERE, extent.length)
        for of_faces in layout.boundary_indices
    )
    return FacePlaces(faces, cells, slots, nodes, extent)


def resistive_nodes(marks: BoundaryMarks, layout: Layout) -> Indices | None:
    """Return the split list of the nodes that are the means of faces with a resistance."""
    if marks.resistive is None:
        return None
    size, means = layout.size_class, np.zeros(len(marks.fixed), dtype=bool)
    means[
        layout.boundary_map.nodes[marks.resistive.outlets != NOWHERE, size.scheme.face_mean_index]
    ] = True
    lists = [np.flatnonzero(flags_at(means, places)) for places in layout.node_boundary]
    return size.stack_lists("openings", lists)[0]
