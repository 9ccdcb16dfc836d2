"""A mesh with more of its boundaries joined, by their names."""

import numpy as np
from jaxtyping import Float

from jaxvem.mesh.names import index_of
from jaxvem.mesh.periodic.joining import Join, Joiner
from jaxvem.mesh.remeshing import Background, Remeshed, tidied, without_twin
from jaxvem.runtime.errors import MeshError, format_point


def with_joins(old: Background, pairs: list[tuple[str, str]]) -> Remeshed:
    joins, tolerance = old.joins, old.tolerance
    for pair in pairs:
        labels = [index_of(name, old.boundary.names, "boundary", "boundaries") for name in pair]
        if labels[0] == labels[1] or set(labels) & {label for j in joins for label in j.labels}:
            raise MeshError(
                f"Cannot join {pair[0]!r} to {pair[1]!r}: give two different boundaries that are "
                "not joined yet."
            )
        joins.append(Join(labels[0], labels[1], _shift(old, labels, tolerance)))
    joiner = Joiner(np.asarray(old.cells.points), old.faces, tolerance)
    for join in joins:
        joiner.copy_subdivision(join)
    twins = joiner.twins(joins)
    for first, second, shift in joins:
        single = without_twin(joiner.faces, twins, [first, second])
        if len(single):
            corners = joiner.points[joiner.faces.loops.take(single[:1]).values]
            raise MeshError(
                f"The boundaries {old.boundary.names[first]!r} and {old.boundary.names[second]!r} "
                f"do not match by a translation: moved by {format_point(shift)}, the face at "
                f"{format_point(corners.mean(axis=0))} meets no other. Flat sides must have the same "
                "outline, and curved ones the same faces. Rotations are not supported."
            )
    return old.finished(joiner, twins, old.boundary.names)


def _shift(old: Background, labels: list[int], tolerance: float) -> Float[np.ndarray, "3"]:
    """Between the middles of the two sides' bounding boxes."""
    loops = (old.faces.where(old.boundary.labels == label).loops for label in labels)
    first, second = (np.asarray(old.cells.points)[side.values] for side in loops)
    shift = (second.min(axis=0) - first.min(axis=0) + second.max(axis=0) - first.max(axis=0)) / 2
    return tidied(shift, tolerance)
