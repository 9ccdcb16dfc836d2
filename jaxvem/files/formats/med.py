"""Salome's ``.med``, through h5py. meshio does not read its polyhedra."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxvem.errors import MeshError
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
from jaxvem.ragged import Indices, joined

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
_NAME_LENGTH = 80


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
        raw = _read_step(step, int(mesh.attrs.get("ESP", mesh.attrs["DIM"])))
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})
        _name_families(raw, step, families)
    raw.ignore(f"all meshes but {name!r}", (other for other in names if other != name))
    return raw


def _indices(group: Node, name: str) -> Indices:
    return integers(dataset_values(group[name]), name) - 1


def _read_step(step: Node, dimension: int) -> RawMesh:
    """Arrays are stored column by column."""
    raw, count = RawMesh(dataset_values(step["NOE/COO"]).reshape(dimension, -1).T), 0
    for code, block in step["MAI"].items():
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
    return raw


def _families(folder: Node) -> Iterator[tuple[int, list[str]]]:
    """The number of each family, and the names of the groups that its members are in."""
    for family in folder.values():
        text = dataset_values(family["GRO/NOM"]).tobytes() if "GRO/NOM" in family else b""
        words = (text[i : i + _NAME_LENGTH] for i in range(0, len(text), _NAME_LENGTH))
        yield int(family.attrs["NUM"]), [decode_name(w.split(b"\0")[0].strip()) for w in words]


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
