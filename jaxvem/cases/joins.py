"""The periodic sides of a case file."""

from collections.abc import Collection

import numpy as np

from jaxvem.cases.table import Table
from jaxvem.mesh import Mesh
from jaxvem.mesh.generators.structured import periodic_sides
from jaxvem.runtime.errors import MOST_LISTED, listing

Pairs = list[tuple[str, str]]

CYCLIC_TYPES = ("cyclic", "cyclicAMI", "cyclicSlip")
# Two patches are alike if their areas, and their area vectors, agree to this share.
ALIKE = 1e-4


def read_pairs(table: Table) -> Pairs:
    wanted = 'axes, as in "xz", or pairs of boundaries, as in [["left", "right"]]'
    given = table.get("periodic", str | list, wanted, "")
    if isinstance(given, str):
        with table.blame("periodic"):
            return periodic_sides(given)
    if not all(isinstance(p, list) and [type(name) for name in p] == [str, str] for p in given):
        raise table.error("periodic", f"This must be {wanted}, not {given!r:.80}.")
    return [(first, second) for first, second in given]


def cyclic_pairs(mesh: Mesh, taken: Collection[str]) -> Pairs:
    """Of the patches that the mesh file calls cyclic, but for those ``taken`` for something else.

    The partner of each is the one of the same size that faces the other way.
    """
    joined = [name for pair in mesh.periodic_pairs for name in pair]
    names = [n for n, kind in mesh.boundary_types.items() if kind in CYCLIC_TYPES]
    names = [name for name in names if name not in (*taken, *joined)]
    faces = [mesh.faces_named(name) for name in names]
    areas = np.array([mesh.face_areas[own].sum() for own in faces])
    vectors = np.array([mesh.face_areas[own] @ mesh.face_normals[own] for own in faces])
    vectors = vectors.reshape(-1, 3)
    gaps = abs(areas[:, None] - areas) + np.linalg.norm(vectors[:, None] + vectors, axis=2)
    alike = (gaps < ALIKE * areas) & ~np.eye(len(names), dtype=bool)
    if unclear := [repr(n) for n, row in zip(names, alike, strict=True) if row.sum() != 1]:
        raise ValueError(
            f"The cyclic patches {listing(unclear, MOST_LISTED)} have no one partner that matches "
            'by a translation. Name the pairs, as in periodic = [["left", "right"]], or give them '
            "conditions by name. Rotations are not supported."
        )
    return [(names[first], names[second]) for first, second in np.argwhere(np.triu(alike))]
