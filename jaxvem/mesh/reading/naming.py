"""This module names a mesh's boundary faces after the groups in its file."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, match_polygons, sorted_unique
from jaxvem.errors import MAX_LISTED, MeshError, format_list
from jaxvem.files.raw_mesh import LabelIndex, RawMesh
from jaxvem.mesh.draft import renumber_loops
from jaxvem.mesh.geometry import row_maxima


def match_face_groups(
    raw: RawMesh, loops: Ragged, alias: Indices
) -> tuple[dict[str, Indices], dict[str, int]]:
    """Match the file's named groups of polygons, and its patches, to the faces with these loops.

    ``alias`` maps each point to the one that it is merged with.

    Returns:
        The faces in each group, including interior ones; and the number of each group's polygons
        that are not a face of any cell.
    """
    polygons, polygon_ids = raw.polygons.concatenate()
    index, named = LabelIndex(polygon_ids, "element"), {}
    for name, parts in raw.groups.items():
        if len(members := (members := concat_indices(parts))[index.contains(members)]):
            named[name] = [polygons.take(index(members))]
    for name, facets in raw.patches.items():
        named[name] = named.get(name, []) + facets
    patches = []
    for name, facets in named.items():
        patch = Ragged.join(facets)
        _check_points(patch.values, alias, name)
        patches.append(renumber_loops(patch, alias)[0])
    # Only faces with all their points in some group can match, which spares sorting the rest.
    in_group = np.bincount(Ragged.join(patches).values, minlength=len(alias)) > 0
    faces = np.flatnonzero(~row_maxima(~in_group[loops.values], loops.offsets))
    equal = match_polygons(Ragged.join([loops.take(faces), *patches]))
    # One polygon may match two faces, since both sides of a baffle are the same polygon.
    equal_faces = Ragged.from_pairs(equal[: len(faces)], faces, len(faces))
    groups, unmatched = {}, {}
    ends = np.cumsum([len(faces), *(patch.n_rows for patch in patches)])
    for name, start, end in zip(named, ends[:-1], ends[1:], strict=True):
        matches = sorted_unique(equal[start:end])
        groups[name] = equal_faces.take(matches[matches < len(faces)]).values
        unmatched[name] = int((matches >= len(faces)).sum())
    return groups, unmatched


def _check_points(points: Indices, alias: Indices, name: str) -> None:
    """Raise MeshError unless the group's points are among those that ``alias`` maps."""
    if ((points < 0) | (points >= len(alias))).any():
        raise MeshError(f"The group {name!r} uses a point that is out of range.")


def faces_of_point_sets(
    point_sets: Mapping[str, Indices], loops: Ragged, faces: Indices, alias: Indices
) -> dict[str, Indices]:
    """Return, for each point set, those of the ``faces`` whose vertices all belong to it.

    This names the boundary of a file that marks it by sets of nodes, and not by faces.
    """
    boundary, groups = loops.take(faces), {}
    for name, members in point_sets.items():
        _check_points(members, alias, name)
        outside = ~np.isin(boundary.values, alias[members])
        groups[name] = faces[~row_maxima(outside, boundary.offsets)]
    return groups


def label_faces(
    groups: Mapping[str, Indices], nameable: Bool[np.ndarray, " faces"], notices: list[str]
) -> Int[np.ndarray, " faces"]:
    """Return the index of each ``nameable`` face's group, and -1 for every other face.

    A face that is in several groups goes to the smallest, and this is reported in ``notices``.
    """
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
            f"{format_list(losses, MAX_LISTED)}; with_boundary can name them otherwise"
        )
    return labels


def unused_group_notices(
    groups: Mapping[str, Indices],
    unmatched: Mapping[str, int],
    n_cells: Int[np.ndarray, " faces"],
    nameable: Bool[np.ndarray, " faces"],
    without_faces: list[str],
) -> list[str]:
    """Describe the groups, and the portions of groups, that name no boundary face.

    Args:
        groups: The faces in each group.
        unmatched: The number of each group's polygons that are not a face of any cell.
        n_cells: The number of cells that each face has in the regions that are read.
        nameable: Whether each face is on the boundary and free to take a name.
        without_faces: The names of the groups that hold neither faces nor cells.
    """
    ignored, interior = [], []
    for name, faces in groups.items():
        # A group that lies wholly in the regions that were not read needs no notice.
        if not nameable[faces].any() and (n_cells[faces].any() or not len(faces)):
            ignored.append(name)
        elif count := (n_cells[faces] == 2).sum():
            interior.append(f"{count} of the {len(faces)} of {name!r}")
    stray = [f"{n} of {name!r}" for name, n in unmatched.items() if n and name not in ignored]
    findings = {
        "ignored groups without a boundary face": [repr(name) for name in ignored + without_faces],
        "dropped faces that lie inside the mesh, where no condition can hold": interior,
        "dropped polygons that are no face of a cell": stray,
    }
    return [
        f"{what} ({format_list(items, MAX_LISTED)})" for what, items in findings.items() if items
    ]
