"""From a file's groups to the names of a mesh's boundary faces."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.ragged import Indices, Ragged, distinct, first_equal, joined
from jaxvem.files.raw_mesh import Numbering, RawMesh
from jaxvem.mesh.draft import without_repeats
from jaxvem.mesh.geometry import row_maxima
from jaxvem.runtime.errors import MOST_LISTED, MeshError, listing


class FaceGroups(NamedTuple):
    faces: dict[str, Indices]  # inner ones too
    unmatched: dict[str, int]  # the count of a group's polygons that are no face of any cell


def face_groups(raw: RawMesh, loops: Ragged, alias: Indices) -> FaceGroups:
    """The faces that the file's groups of polygons and its patches coincide with."""
    polygons, polygon_ranks = raw.polygons.joined()
    index, named = Numbering(polygon_ranks, "element"), {}
    for name, parts in raw.groups.items():
        if len(members := (members := joined(parts))[index.knows(members)]):
            named[name] = [polygons.take(index(members))]
    for name, facets in raw.patches.items():
        named[name] = named.get(name, []) + facets
    patches = []
    for name, facets in named.items():
        patch = Ragged.join(facets)
        _check_points(patch.values, alias, name)
        patches.append(without_repeats(patch, alias)[0])
    # Only faces with all their points in some group can match, which spares sorting the rest.
    listed = np.bincount(joined([patch.values for patch in patches]), minlength=len(alias)) > 0
    faces = np.flatnonzero(~row_maxima(~listed[loops.values], loops.offsets))
    equal = first_equal(Ragged.join([loops.take(faces), *patches]))
    # Both sides of a baffle are the same polygon.
    twins = Ragged.from_pairs(equal[: len(faces)], faces, len(faces))
    groups, ends = FaceGroups({}, {}), np.cumsum([len(faces), *(patch.n_rows for patch in patches)])
    for name, start, end in zip(named, ends[:-1], ends[1:], strict=True):
        matches = distinct(equal[start:end])
        groups.faces[name] = twins.take(matches[matches < len(faces)]).values
        groups.unmatched[name] = int((matches >= len(faces)).sum())
    return groups


def _check_points(points: Indices, alias: Indices, name: str) -> None:
    if ((points < 0) | (points >= len(alias))).any():
        raise MeshError(f"The group {name!r} uses a point that is out of range.")


def faces_of_point_sets(
    point_sets: Mapping[str, Indices], loops: Ragged, faces: Indices, alias: Indices
) -> dict[str, Indices]:
    """For each set, those of these faces that have all their points in it."""
    boundary, groups = loops.take(faces), {}
    for name, members in point_sets.items():
        _check_points(members, alias, name)
        outside = ~np.isin(boundary.values, alias[members])
        groups[name] = faces[~row_maxima(outside, boundary.offsets)]
    return groups


def label_faces(
    groups: Mapping[str, Indices], nameable: Bool[np.ndarray, " faces"], notices: list[str]
) -> Int[np.ndarray, " faces"]:
    """The place of each face's group, or -1. A face that is in several goes to the smallest."""
    members = [faces[nameable[faces]] for faces in groups.values()]
    labels = np.full(len(nameable), -1)
    for label in sorted(range(len(members)), key=lambda label: -len(members[label])):
        labels[members[label]] = label
    counts = np.bincount(labels[labels >= 0], minlength=len(members))
    losses = [
        f"{name!r} lost {len(faces) - count} of its {len(faces)}"
        for name, faces, count in zip(groups, members, counts, strict=True)
        if count < len(faces)
    ]
    if losses:
        notices.append(
            "gave faces that are in several groups the name of the smallest, so "
            f"{listing(losses, MOST_LISTED)}; with_boundary can name them otherwise"
        )
    return labels


def unused_group_notices(
    groups: Mapping[str, Indices],
    unmatched: Mapping[str, int],
    n_cells: Int[np.ndarray, " faces"],
    nameable: Bool[np.ndarray, " faces"],
    without_faces: list[str],
) -> list[str]:
    """``n_cells`` counts each face's cells, in the regions that are kept."""
    idle = [
        name
        for name, faces in groups.items()
        if not nameable[faces].any() and (n_cells[faces].any() or not len(faces))
    ]
    inner = {
        name: (n_cells[faces] == 2).sum() for name, faces in groups.items() if name not in idle
    }
    findings = {
        "ignored groups without a boundary face": [repr(name) for name in idle + without_faces],
        "dropped faces that lie inside the mesh, where no condition can hold": [
            f"{count} of the {len(groups[name])} of {name!r}"
            for name, count in inner.items()
            if count
        ],
        "dropped polygons that are no face of a cell": [
            f"{count} of {name!r}"
            for name, count in unmatched.items()
            if count and name not in idle
        ],
    }
    return [f"{what} ({listing(items, MOST_LISTED)})" for what, items in findings.items() if items]
