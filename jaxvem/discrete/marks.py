"""This module marks which condition applies on each boundary face and node, in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.indexing import NOWHERE, pad_rows
from jaxvem.arrays.ragged import Indices, take_flags
from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.face_terms import FaceIndices
from jaxvem.discrete.openings import duct_ends, perpendicular_openings
from jaxvem.discrete.patch_types import default_condition, named_boundaries, warn_if_curved
from jaxvem.discrete.resistances import ResistiveMarks
from jaxvem.mesh.mesh import Mesh
from jaxvem.physics.conditions import Condition, Symmetry
from jaxvem.physics.flows import Flow
from jaxvem.space.batching import stack_partitions
from jaxvem.space.layout import BoundaryMap, Layout
from jaxvem.tracing.tracers import is_traced


class NamedFaces(NamedTuple):
    """This class pairs one boundary condition with its name and its faces."""

    name: str
    condition: Condition
    faces: Indices  # indices among the boundary faces


class BoundaryMarks(NamedTuple):
    """This class classifies the boundary faces, their nodes and the mesh's connected components.

    The arrays are replicated. An opening is a connected set of open faces.
    """

    constrains_tangential: Bool[AnyArray, " faces"]
    constrains_normal: Bool[AnyArray, " faces"]
    has_velocity: Bool[AnyArray, " faces"]  # the condition prescribes a velocity or a flow rate
    periodic: Bool[AnyArray, " faces"]  # the face is in a periodic pair, and so has no condition
    open: Bool[AnyArray, " faces"]  # the face has a traction, which may be zero
    do_nothing: Bool[AnyArray, " faces"]  # that traction is ν ∂u/∂n - p n
    smooth_wall: Bool[AnyArray, " faces"]  # the face is a facet of a ``Slip`` wall, which may curve
    perpendicular: Bool[AnyArray, " faces"]  # its opening meets a ``Slip`` wall at 90°
    has_friction: Bool[AnyArray, " faces"]
    backflow_stabilised: Bool[AnyArray, " faces"]
    upwind: Bool[AnyArray, " faces"]  # that stabilisation is the default upwind flux
    duct_end: Bool[AnyArray, " faces"]  # its opening touches a wall and no prescribed velocity
    node_weights: Float[AnyArray, "faces nodes"]  # the weight of the face's velocity at each node
    fixed: Bool[AnyArray, " boundary_nodes"]  # all of the node's velocity is constrained
    closed: Bool[AnyArray, " components"]  # the connected component has no open face
    components: Int[AnyArray, " cells"]  # the connected component of each cell
    resistive: ResistiveMarks | None  # None if no outlet has a resistance

    @property
    def slipping(self) -> Bool[AnyArray, " faces"]:
        """Flag the faces on which only the normal velocity is constrained."""
        return self.constrains_normal & ~self.constrains_tangential


def faces_by_condition(flow: Flow, mesh: Mesh) -> list[NamedFaces]:
    """Assign every boundary face to a condition, except for the faces of periodic pairs.

    The named conditions come first and are sorted, since JAX does not keep the order of a
    dictionary. The condition for "*" covers the remaining boundaries, unless their patch type
    overrides it.
    """
    boundary_faces = mesh.topology.boundary_faces
    conditions = {name: flow.boundary[name] for name in named_boundaries(flow.boundary, mesh)}
    faces = {name: np.searchsorted(boundary_faces, mesh.faces_named(name)) for name in conditions}
    paired = [name for pair in mesh.periodic_pairs for name in pair]
    if named := [name for name in paired if name in conditions]:
        raise ValueError(
            f"The boundary {named[0]!r} is joined to another, so it takes no condition. Leave it "
            "out, and drive a periodic flow by a force."
        )
    others = [name for name in mesh.boundary_names if name not in (*faces, *paired)]
    if others and "*" not in flow.boundary:
        raise ValueError(
            f"No condition covers the boundary {', '.join(map(repr, others))}. Give one for each "
            f"of {', '.join(repr(n) for n in mesh.boundary_names if n not in paired)}, or for '*'."
        )
    for name in others:
        condition = default_condition(name, flow.boundary["*"], mesh)
        key = "*" if condition is flow.boundary["*"] else name
        indices = np.searchsorted(boundary_faces, mesh.faces_named(name))
        conditions[key], faces[key] = condition, np.union1d(faces.get(key, indices), indices)
    for name, condition in conditions.items():
        _check_supported(condition)
        if isinstance(condition, Symmetry):
            warn_if_curved(name, boundary_faces[faces[name]], mesh)
    return [NamedFaces(name, condition, faces[name]) for name, condition in conditions.items()]


def _check_supported(condition: Condition) -> None:
    """Raise an error if a subclass of ``Condition`` asks for what cannot be discretised."""
    has_load = condition.prescribed is not None and not _has_velocity(condition)
    if condition.constrains_tangential and not condition.constrains_normal:
        problem = "constrains the tangential velocity without the normal one"
    elif condition.constrains_normal and has_load:
        problem = "prescribes a load where it constrains the normal velocity"
    elif _has_velocity(condition) and not condition.constrains_tangential:
        problem = "prescribes a velocity without constraining all of it"
    else:
        return
    raise NotImplementedError(f"{type(condition).__name__} {problem}, which is not supported.")


def _count_at_nodes(boundary: BoundaryMap, faces: np.ndarray) -> Int[np.ndarray, " nodes"]:
    """Return how many of these faces each boundary node belongs to."""
    nodes = np.asarray(boundary.nodes[faces]).ravel()
    return np.bincount(nodes[nodes != NOWHERE], minlength=len(boundary.node_ids))


def _has_velocity(condition: Condition) -> bool:
    """Return whether a condition prescribes the velocity, directly or by a flow rate."""
    return condition.prescribed is not None and condition.prescribed.kind in ("velocity", "rate")


def mark_boundary(
    groups: list[NamedFaces], mesh: Mesh, boundary: BoundaryMap, convective: bool
) -> BoundaryMarks:
    """Classify the boundary from its conditions. Only a ``convective`` flow has backflow terms."""

    def faces_where(test: Callable[[Condition], bool]) -> Bool[np.ndarray, " faces"]:
        """Flag the boundary faces whose condition passes the test."""
        flags = np.zeros(len(boundary.faces), dtype=bool)
        for _, condition, faces in groups:
            flags[faces] = test(condition)
        return flags

    tangential = faces_where(lambda condition: condition.constrains_tangential)
    normal = faces_where(lambda condition: condition.constrains_normal)
    has_velocity = faces_where(_has_velocity)
    labels = mesh.topology.cell_components.astype(np.int32)
    periodic = np.isin(boundary.faces, mesh.topology.periodic_faces)
    is_open = ~normal & ~periodic
    smooth_wall = faces_where(lambda condition: condition.curved)
    perpendicular = np.zeros_like(smooth_wall)
    if smooth_wall.any() and not is_traced(normals := mesh.concrete.face_normals):
        nodes, normals = np.asarray(boundary.nodes), np.asarray(normals)[boundary.faces]
        perpendicular = perpendicular_openings(nodes, normals, is_open, smooth_wall)
    upwind = faces_where(lambda c: convective and c.do_nothing and c.backflow is None)
    duct_end = np.zeros_like(upwind)
    if upwind.any():
        duct_end = duct_ends(np.asarray(boundary.nodes), is_open, normal, has_velocity)
    return BoundaryMarks(
        constrains_tangential=tangential,
        constrains_normal=normal,
        has_velocity=has_velocity,
        periodic=periodic,
        open=is_open,
        do_nothing=faces_where(lambda condition: condition.do_nothing),
        smooth_wall=smooth_wall,
        perpendicular=perpendicular,
        has_friction=faces_where(lambda condition: condition.friction is not None),
        backflow_stabilised=upwind | faces_where(lambda c: convective and c.backflow is not None),
        upwind=upwind,
        duct_end=duct_end,
        node_weights=_node_weights(groups, boundary, at_rest=tangential & ~has_velocity),
        fixed=_count_at_nodes(boundary, tangential) > 0,
        closed=np.bincount(labels[boundary.cells], is_open, labels.max() + 1) == 0,
        components=labels,
        resistive=_mark_resistive(groups, labels[boundary.cells], is_open, int(labels.max()) + 1),
    )


def resistive_outlets(groups: list[NamedFaces]) -> list[NamedFaces]:
    """Return the outlets that have a resistance. Their order here gives them their numbers."""
    return [group for group in groups if group.condition.resistance is not None]


def _mark_resistive(
    groups: list[NamedFaces], labels: Indices, is_open: Bool[np.ndarray, " faces"], count: int
) -> ResistiveMarks | None:
    """Number the outlets with a resistance, and find the component that they enclose, if any.

    ``labels`` gives the connected component of each boundary face, and ``count`` is their number.

    The outlets enclose a component if they are all its openings, and none lies in another.
    """
    outlets, enclosed = np.full(len(labels), NOWHERE, np.int32), np.zeros(count, dtype=bool)
    for number, group in enumerate(resistive_outlets(groups)):
        outlets[group.faces] = number
    if not (is_resistive := outlets != NOWHERE).any():
        return None
    label = labels[is_resistive][0]
    enclosed[label] = (is_resistive == (is_open & (labels == label))).all()
    return ResistiveMarks(outlets, enclosed)


def _node_weights(
    groups: list[NamedFaces], boundary: BoundaryMap, at_rest: Bool[np.ndarray, " faces"]
) -> Float[np.ndarray, "faces nodes"]:
    """Return the weights that average the faces' prescribed velocities at their common nodes.

    Each condition at a node counts equally, and so does each face of one condition. A node on a
    wall that is ``at_rest`` has the weight zero.
    """

    def at_faces(by_node: np.ndarray) -> Float[np.ndarray, "faces nodes"]:
        """Gather values by boundary node at each face's nodes, with zero for padding."""
        return np.append(by_node, 0).take(boundary.nodes, mode="clip")

    weights, n_conditions = np.zeros(boundary.nodes.shape), np.zeros(len(boundary.node_ids))
    for _, condition, faces in groups:
        if _has_velocity(condition):
            counts = _count_at_nodes(boundary, faces)
            weights[faces] = at_faces(1 / np.maximum(counts, 1))[faces]
            n_conditions += counts > 0
    off_walls = _count_at_nodes(boundary, at_rest) == 0
    return weights * at_faces(off_walls / np.maximum(n_conditions, 1))


def pad_marks(marks: BoundaryMarks, layout: Layout) -> BoundaryMarks:
    """Pad the marks to the lengths of the size class. Every flag is false for padding."""
    lengths, resistive = layout.lengths, marks.resistive
    n_components = layout.size_class.component_length(len(marks.closed))
    if resistive is not None:
        outlets = pad_rows(resistive.outlets, lengths.boundary_faces, NOWHERE)
        resistive = ResistiveMarks(outlets, pad_rows(resistive.enclosed, n_components, 0))
    by_face = set(marks._fields) - {"fixed", "closed", "components", "resistive"}
    return marks._replace(
        **{name: pad_rows(getattr(marks, name), lengths.boundary_faces, 0) for name in by_face},
        fixed=pad_rows(marks.fixed, lengths.boundary_nodes, 0),
        closed=pad_rows(marks.closed, n_components, 0),
        components=pad_rows(marks.components, lengths.cells, NOWHERE),
        resistive=resistive,
    )


def sliver_faces(marks: BoundaryMarks, boundary: BoundaryMap) -> Bool[np.ndarray, " faces"]:
    """Flag the faces that touch a ``Slip`` wall, except for periodic ones and walls at rest."""
    on_wall = _count_at_nodes(boundary, np.asarray(marks.smooth_wall)) > 0
    touching = take_flags(on_wall, np.asarray(boundary.nodes)).any(axis=1)
    return touching & np.asarray(marks.slipping | marks.open | marks.has_velocity)


def locate_faces(flags: Bool[np.ndarray, " faces"], layout: Layout) -> FaceIndices:
    """Return the indices of the flagged boundary faces on each partition.

    They tell a face term, such as wall friction, which faces, cells, slots and nodes it acts on.
    """
    owners = layout.boundary_partitions
    lists = [np.flatnonzero(flags & (owners == number)) for number in range(len(layout.cell_ids))]
    faces, extent = layout.size_class.stack_lists("openings", lists)
    cells, slots, nodes = (
        stack_partitions([by_face[index] for index in lists], NOWHERE, extent.length)
        for by_face in layout.boundary_indices
    )
    return FaceIndices(faces, cells, slots, nodes, extent)


def resistive_nodes(marks: BoundaryMarks, layout: Layout) -> Indices | None:
    """List each partition's nodes whose DoF is the mean velocity of a resistive outlet's face.

    An outlet's flux depends only on these nodes, so ``Resistances`` reads and loads no others. The
    result is None if no outlet has a resistance.
    """
    if marks.resistive is None:
        return None
    size, is_mean = layout.size_class, np.zeros(len(marks.fixed), dtype=bool)
    resistive = marks.resistive.outlets != NOWHERE
    is_mean[layout.boundary_map.nodes[resistive, size.scheme.face_mean_index]] = True
    lists = [np.flatnonzero(take_flags(is_mean, nodes)) for nodes in layout.node_boundary]
    return size.stack_lists("openings", lists)[0]
