"""This module reads SU2's ``.su2`` through meshio, and restores the marker names that it drops."""

import re
from pathlib import Path

from jaxvem.arrays.ragged import concat_indices
from jaxvem.errors import MeshError
from jaxvem.files.raw_mesh import RawMesh
from jaxvem.files.source import check_count, decode_name, load, to_lf
from jaxvem.files.through_meshio import read_with_meshio

_KEYWORD = re.compile(rb"(?m)^[ \t]*([A-Za-z_]+)[ \t]*=([^\n]*)\n?")
_COUNTED = (b"NELEM", b"NPOIN", b"MARKER_ELEMS")  # each is followed by that many lines


def read(path: Path) -> RawMesh:
    """Read an SU2 file. Each marker becomes a boundary with the marker's name."""
    text, names = _normalise(load(path))
    raw = read_with_meshio(text, "su2", ".su2", "su2:tag")
    groups, raw.groups = raw.groups, {}
    for number, name in enumerate(names, 1):
        raw.add_group(name, concat_indices(groups.get(f"#{number}", [])))
    return raw


def _normalise(data: bytes) -> tuple[bytes, list[str]]:
    """Rewrite a file as meshio needs it, and return the new text and the names of the markers.

    The new text holds only the mesh, with its counts checked and its markers numbered from 1.
    """
    _, *parts = _KEYWORD.split(re.sub(rb"%[^\n]*", b"", to_lf(data)))
    keywords = [keyword.upper() for keyword in parts[::3]]
    if [keywords.count(key) for key in (b"NDIME", b"NELEM", b"NPOIN")] != [1, 1, 1]:
        raise MeshError(
            "An SU2 mesh needs NDIME, NELEM and NPOIN, once each. The file is truncated, or has "
            "several zones: save one to a file."
        )
    lines, names, declared = [], [], 0
    for keyword, value, body in zip(keywords, parts[1::3], parts[2::3], strict=True):
        rows = [row for row in body.splitlines() if row.strip()]
        if keyword == b"MARKER_TAG":
            names.append(decode_name(value.strip().strip(b'"')))
        elif keyword == b"NMARK":
            declared = int(value)
        elif keyword == b"NDIME":
            lines.append(b"NDIME=" + value)
        elif keyword in _COUNTED:
            what = keyword.decode()
            if (count := check_count(int(value.split()[0]), what)) != len(rows):
                raise MeshError(f"{what} declares {count} lines, but {len(rows)} follow.")
            tag = [b"MARKER_TAG=%d" % len(names)] if keyword == b"MARKER_ELEMS" else []
            lines += [*tag, b"%s=%d" % (keyword, count), *rows] if count else []
    if not declared == len(names) == keywords.count(b"MARKER_ELEMS"):
        raise MeshError(
            f"NMARK declares {declared} markers, but the file is truncated or has more."
        )
    n_tags = sum(line.startswith(b"MARKER_TAG") for line in lines)
    return b"\n".join([*lines, b"NMARK=%d\n" % n_tags]), names
