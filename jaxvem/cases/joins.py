"""This module finds the periodic pairs of boundaries of a case."""

from collections.abc import Collection

import numpy as np

from jaxvem.cases.table import Table
from jaxvem.errors import MAX_LISTED, format_list
from jaxvem.mesh import Mesh
from jaxvem.mesh.generators.structured import periodic_sides

Pairs = list[tuple[str, str]]

CYCLIC_TYPES = ("cyclic", "cyclicAMI", "cyclicSlip")
# Two patches match if their areas agree, and their area vectors cancel, to this relative tolerance.
AREA_TOLERANCE = 1e-4


def read_pairs(table: Table) -> Pairs:
    """Return the pairs of boundaries that ``mesh.periodic`` gives, by axis or by name."""
    expected = 'axes, as in "xz", or pairs of boundaries, as in [["left", "right"]]'
    value = table.get("periodic", str | list, expected, "")
    if isinstance(value, str):
        with table.error_context("periodic"):
            return periodic_sides(value)
    if not all(isinstance(p, list) and [type(name) for name in p] == [str, str] for p in value):
        raise table.error("periodic", f"This must be {expected}, not {value!r:.80}.")
    return [(first, second) for first, second in value]


def cyclic_pairs(mesh: Mesh, excluded: Collection[str]) -> Pairs:
    """Pair the patches that the mesh file marks as cyclic, except those joined or ``excluded``.

    Patch i is paired with the one patch j for which |Aᵢ − Aⱼ| + ‖Sᵢ + Sⱼ‖ < AREA_TOLERANCE · Aᵢ,
    where A is the area and S the area vector. Such a patch has the same size and faces the other
    way.
    """
    joined = [name for pair in mesh.periodic_pairs for name in pair]
    names = [n for n, kind in mesh.boundary_types.items() if kind in CYCLIC_TYPES]
    names = [name for name in names if name not in (*excluded, *joined)]
    faces = [mesh.faces_named(name) for name in names]
    areas = np.array([mesh.face_areas[ids].sum() for ids in faces])
    vectors = np.array([mesh.face_areas[ids] @ mesh.face_normals[ids] for ids in faces])
    vectors = vectors.reshape(-1, 3)
    gaps = abs(areas[:, None] - areas) + np.linalg.norm(vectors[:, None] + vectors, axis=2)
    matches = (gaps < AREA_TOLERANCE * areas) & ~np.eye(len(names), dtype=bool)
    if unpaired := [repr(n) for n, row in zip(names, matches, strict=True) if row.sum() != 1]:
        raise ValueError(
            f"The cyclic patches {format_list(unpaired, MAX_LISTED)} have no unique partner that "
            'matches by a translation. Name the pairs, as in periodic = [["left", "right"]], or '
            "give them conditions by name. Rotations are not supported."
        )
    return [(names[first], names[second]) for first, second in np.argwhere(np.triu(matches))]
