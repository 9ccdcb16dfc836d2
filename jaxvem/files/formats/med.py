"""Salome's ``.med``, through h5py. meshio does not read its polyhedra."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxvem.arrays.ragged import Indices, joined
from jaxvem.files.hdf5 import Node, dataset_values, open_hdf5
from jaxvem.files.raw_mesh import RawMesh, checked_rows, checked_table
from jaxvem.files.source import decode_name, integers
from jaxvem.files.standard_cells import (
    HEXAHEDRON,
    LINE,
    POINT,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
    prism,
)
from jaxvem.files.units import metres_in
from jaxvem.runtime.errors import MeshError

_KINDS = {  # by the first two letters of the type, whose corners come first
    "PO": POINT,
    "SE": LINE,
    "TR": TRIANGLE,
    "QU": QUADRILATERAL,
    "TE": TETRAHEDRON,
    "T1": TETRAHEDRON,
    "PY": PYRAMID,
    "PE": WEDGE,
    "HE": HEXAHEDRON,
    "H2": HEXAHEDRON,
}
_IRREGULAR = {"P13": PYRAMID, "P15": WEDGE, "P18": WEDGE, "O12": prism(6)}
_NAME_LENGTH, _UNIT_LENGTH = 80, 16
_CYLINDRICAL, _SPHERICAL = 1, 2  # systems of coordinates


def read(path: Path) -> RawMesh:
    with open_hdf5(path, "Reading MED") as file:
        names = list(file["ENS_MAA"])
        if not names:
            raise MeshError("The file holds no mesh.")
        # A file often has a mesh of the boundary beside that of the volume.
        name = max(names, key=lambda name: file["ENS_MAA"][name].attrs["DIM"])
        mesh = file["ENS_MAA"][name]
        if mesh.attrs.get("TYP", 0):
            raise MeshError(f"The mesh {name!r} is a structured grid. Save it as unstructured.")
        step = mesh if "NOE" in mesh else mesh[min(mesh)]  # MED 2 has no time steps
        if len(mesh.get("JNT", file.get(f"JNT/{name}", ()))):
            raise MeshError(
                f"The mesh {name!r} is one part of a partitioned mesh. Give the whole mesh's file."
            )
        raw = _points(mesh, step)
        _add_elements(raw, step)
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})
        _name_families(raw, step, families)
        pairs = mesh.get("EQS", file.get(f"EQS/{name}", ()))
        raw.ignore("equivalences, so periodic sides must be joined by name", pairs)
    raw.ignore(f"all meshes but {name!r}", (other for other in names if other != name))
    return raw


def _indices(group: Node, name: str) -> Indices:
    return integers(dataset_values(group[name]), name) - 1


def _points(mesh: Node, step: Node) -> RawMesh:
    """Read the points, which like all arrays are stored column by column, and their unit."""
    dimension, coordinates = int(mesh.attrs.get("ESP", mesh.attrs["DIM"])), step["NOE/COO"]
    holder = coordinates if "UNI" in coordinates.attrs else mesh  # as in MED 2, or since
    text = holder.attrs.get("UNI", b"")
    text = text.encode(errors="replace") if isinstance(text, str) else bytes(text)
    words = _words(text.ljust(dimension * _UNIT_LENGTH), _UNIT_LENGTH)
    units = [word.decode(errors="replace") for word in words[:dimension]]
    columns = list(dataset_values(coordinates).reshape(dimension, -1))
    for i, unit in enumerate(units):
        if (own := metres_in(unit)) and (first := metres_in(units[0])):
            columns[i] = columns[i] * (own / first)
        elif unit.casefold().startswith(("deg", "°")):
            columns[i] = np.radians(columns[i])
    system = holder.attrs.get("REP", 0)
    if system == _SPHERICAL and dimension == 3:  # r, the angle from z, and the angle about z
        columns = [columns[0] * np.sin(columns[1]), columns[2], columns[0] * np.cos(columns[1])]
    if system in (_CYLINDRICAL, _SPHERICAL):  # r, the angle about z, and z
        columns[:2] = columns[0] * np.cos(columns[1]), columns[0] * np.sin(columns[1])
    # Points that differ in their angles coincide on the axis, and where the circle closes.
    raw = RawMesh(np.stack(columns, axis=1), in_blocks=system in (_CYLINDRICAL, _SPHERICAL))
    raw.declare_unit(units[0])
    return raw


def _words(text: bytes, length: int) -> list[bytes]:
    """Split a text into names that are each padded to this length."""
    return [text[i : i + length].split(b"\0")[0].strip() for i in range(0, len(text), length)]


def _add_elements(raw: RawMesh, step: Node) -> None:
    """Add the cells, and the faces and edges that some writers keep in folders of their own."""
    lower = (item for folder in ("FAC", "ARE") for item in step.get(folder, {}).items())
    count = 0
    for code, block in (*step["MAI"].items(), *(item for item in lower if "NOD" in item[1])):
        if "NOD" not in block:
            raise MeshError(f"The {code} cells are given by their faces. Save them by their nodes.")
        nodes = _indices(block, "NOD")
        if code == "POE":
            faces = checked_rows(_indices(block, "INN"), nodes, "faces")
            counts = checked_rows(_indices(block, "IFN"), faces.counts, "polyhedra").counts
            raw.add_polyhedra(faces, counts, ranks := count + np.arange(len(counts)))
        elif code == "POG":
            polygons = checked_rows(_indices(block, "INN"), nodes, "polygons")
            raw.polygons.add(polygons, ranks := count + np.arange(polygons.n_rows))
        elif code != "PO2" and (kind := _IRREGULAR.get(code) or _KINDS.get(code[:2])):
            n_nodes = int(code.lstrip("ABCDEFGHIJKLMNOPQRSTUVWXYZ"))
            table = checked_table(nodes, n_nodes, int(block["NOD"].attrs["NBR"]), f"{code} nodes").T
            raw.add_elements(kind, table, ranks := count + np.arange(len(table)))
        else:
            raise MeshError(f"The cell type {code} is not supported. Save the mesh at first order.")
        if "FAM" in block:
            markers = checked_table(_indices(block, "FAM") + 1, len(ranks), 1, f"{code} families")
            raw.add_markers(ranks, markers.ravel())
        count += len(ranks)


def _families(folder: Node) -> Iterator[tuple[int, list[str]]]:
    """The number of each family, and the names of the groups that its members are in."""
    for family in folder.values():
        text = dataset_values(family["GRO/NOM"]).tobytes() if "GRO/NOM" in family else b""
        yield int(family.attrs["NUM"]), [decode_name(word) for word in _words(text, _NAME_LENGTH)]


def _name_families(raw: RawMesh, step: Node, families: Node) -> None:
    """Replace the groups of each family's number by the groups that the user made."""
    by_number, raw.groups = raw.groups, {}
    named = dict(_families(families.get("ELEME", {})))
    for number, names in named.items():
        for name in names:
            raw.add_group(name, joined(by_number.get(f"#{number}", [])))
    if not any(named.values()):
        raw.groups = by_number
    markers = _indices(step["NOE"], "FAM") + 1 if "FAM" in step["NOE"] else np.zeros(0)
    for number, names in _families(families.get("NOEUD", {})):
        for name in set(names) - set(raw.groups):
            points = np.flatnonzero(markers == number)
            raw.point_sets[name] = np.r_[raw.point_sets.get(name, points[:0]), points]
