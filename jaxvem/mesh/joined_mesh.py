"""This module joins named boundaries of a mesh periodically."""

import numpy as np
from jaxtyping import Float

from jaxvem.errors import MeshError, format_point
from jaxvem.mesh.names import index_of
from jaxvem.mesh.periodic.joining import Join, Joiner
from jaxvem.mesh.remeshing import Background, Remeshed, snap_to_axes, unpaired_faces


def join_boundaries(old: Background, pairs: list[tuple[str, str]]) -> Remeshed:
    """Join each pair of named boundaries periodically, and keep the joins that the mesh has.

    The faces of the two sides are subdivided until they match. If some face is left without a
    periodic image, MeshError is raised.
    """
    joins, tolerance = old.joins, old.tolerance
    for pair in pairs:
        labels = [index_of(name, old.boundary.names, "boundary", "boundaries") for name in pair]
        if labels[0] == labels[1] or set(labels) & {label for j in joins for label in j.labels}:
            raise MeshError(
                f"Cannot join {pair[0]!r} to {pair[1]!r}: give two different boundaries that are "
                "not joined yet."
            )
        joins.append(Join(labels[0], labels[1], _translation(old, labels, tolerance)))
    joiner = Joiner(np.asarray(old.mesh.points), old.faces, tolerance)
    for join in joins:
        joiner.copy_subdivision(join)
    face_pairs = joiner.pair_faces(joins)
    for first, second, shift in joins:
        unpaired = unpaired_faces(joiner.faces, face_pairs, [first, second])
        if len(unpaired):
            corners = joiner.points[joiner.faces.loops.take(unpaired[:1]).values]
            raise MeshError(
                f"The boundaries {old.boundary.names[first]!r} and {old.boundary.names[second]!r} "
                f"do not match by a translation: moved by {format_point(shift)}, the face at "
                f"{format_point(corners.mean(axis=0))} meets no other. Flat sides must have the "
                "same outline, and curved ones the same faces. Rotations are not supported."
            )
    return old.finish(joiner, face_pairs, old.boundary.names)


def _translation(old: Background, labels: list[int], tolerance: float) -> Float[np.ndarray, "3"]:
    """Return the vector between the centres of the bounding boxes of two boundaries."""
    loops = (old.faces.where(old.boundary.labels == label).loops for label in labels)
    first, second = (np.asarray(old.mesh.points)[side.values] for side in loops)
    shift = (second.min(axis=0) - first.min(axis=0) + second.max(axis=0) - first.max(axis=0)) / 2
    return snap_to_axes(shift, tolerance)
