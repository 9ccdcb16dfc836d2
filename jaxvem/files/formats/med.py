"""This module reads Salome's ``.med`` through h5py, because meshio does not read its polyhedra."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxvem.arrays.ragged import Indices, concat_indices
from jaxvem.errors import MeshError
from jaxvem.files import standard_cells as standard
from jaxvem.files.hdf5 import Hdf5Node, open_hdf5, read_dataset
from jaxvem.files.raw_mesh import RawMesh, checked_rows, checked_table
from jaxvem.files.source import decode_name, integers
from jaxvem.files.units import unit_length

_TYPES = {  # keyed by the type's code, or by its first two characters. Corner nodes come first.
    "PO": standard.POINT,
    "SE": standard.LINE,
    "TR": standard.TRIANGLE,
    "QU": standard.QUADRILATERAL,
    "TE": standard.TETRAHEDRON,
    "T1": standard.TETRAHEDRON,
    "PY": standard.PYRAMID,
    "PE": standard.WEDGE,
    "HE": standard.HEXAHEDRON,
    "H2": standard.HEXAHEDRON,
    "P13": standard.PYRAMID,
    "P15": standard.WEDGE,
    "P18": standard.WEDGE,
    "O12": standard.prism(6),
}
_NAME_LENGTH, _UNIT_LENGTH = 80, 16
_CYLINDRICAL, _SPHERICAL = 1, 2  # MED's codes for coordinate systems


def read(path: Path) -> RawMesh:
    """Read the mesh of the highest dimension in a MED file, at its first time step."""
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
        raw = _read_points(mesh, step)
        _add_elements(raw, step)
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})
        _name_families(raw, step, families)
        pairs = mesh.get("EQS", file.get(f"EQS/{name}", ()))
        raw.ignore("equivalences, so periodic sides must be joined by name", pairs)
    raw.ignore(f"all meshes but {name!r}", (other for other in names if other != name))
    return raw


def _indices(group: Hdf5Node, name: str) -> Indices:
    """Read a dataset of one-based indices, and return them zero-based."""
    return integers(read_dataset(group[name]), name) - 1


def _read_points(mesh: Hdf5Node, step: Hdf5Node) -> RawMesh:
    """Return a mesh with the points in Cartesian coordinates, in the unit of the first coordinate.

    Like all MED arrays, the coordinates are stored column by column.
    """
    dimension, coordinates = int(mesh.attrs.get("ESP", mesh.attrs["DIM"])), step["NOE/COO"]
    holder = coordinates if "UNI" in coordinates.attrs else mesh  # MED 2, or later versions
    text = holder.attrs.get("UNI", b"")
    text = text.encode(errors="replace") if isinstance(text, str) else bytes(text)
    words = _split_names(text.ljust(dimension * _UNIT_LENGTH), _UNIT_LENGTH)
    units = [word.decode(errors="replace") for word in words[:dimension]]
    columns = list(read_dataset(coordinates).reshape(dimension, -1))
    for i, unit in enumerate(units):
        if (size := unit_length(unit)) and (first_size := unit_length(units[0])):
            columns[i] = columns[i] * (size / first_size)
        elif unit.casefold().startswith(("deg", "°")):
            columns[i] = np.radians(columns[i])
    system = holder.attrs.get("REP", 0)
    if system == _SPHERICAL and dimension == 3:  # r, the angle from z, and the angle about z
        columns = [columns[0] * np.sin(columns[1]), columns[2], columns[0] * np.cos(columns[1])]
    if system in (_CYLINDRICAL, _SPHERICAL):  # r, the angle about z, and z
        columns[:2] = columns[0] * np.cos(columns[1]), columns[0] * np.sin(columns[1])
    # Points with different angles coincide on the axis and at a full turn, so they need merging.
    raw = RawMesh(np.stack(columns, axis=1), merge_points=system in (_CYLINDRICAL, _SPHERICAL))
    raw.declare_unit(units[0])
    return raw


def _split_names(text: bytes, length: int) -> list[bytes]:
    """Split a text into names that are each padded to ``length`` bytes."""
    return [text[i : i + length].split(b"\0")[0].strip() for i in range(0, len(text), length)]


def _add_elements(raw: RawMesh, step: Hdf5Node) -> None:
    """Add all elements, grouped by family number.

    They are in the HDF5 group MAI, although some writers put the faces in FAC and the edges in ARE.
    """
    lower = (item for folder in ("FAC", "ARE") for item in step.get(folder, {}).items())
    count = 0
    for code, block in (*step["MAI"].items(), *(item for item in lower if "NOD" in item[1])):
        if "NOD" not in block:
            raise MeshError(f"The {code} cells are given by their faces. Save them by their nodes.")
        nodes = _indices(block, "NOD")
        # POE is a polyhedron and POG a polygon. PO2, a quadratic polygon, must not pass as a point.
        if code == "POE":
            faces = checked_rows(_indices(block, "INN"), nodes, "faces")
            counts = checked_rows(_indices(block, "IFN"), faces.counts, "polyhedra").counts
            raw.add_polyhedra(faces, counts, ids := count + np.arange(len(counts)))
        elif code == "POG":
            polygons = checked_rows(_indices(block, "INN"), nodes, "polygons")
            raw.polygons.add(polygons, ids := count + np.arange(polygons.n_rows))
        elif code != "PO2" and (kind := _TYPES.get(code) or _TYPES.get(code[:2])):
            n_nodes = int(code.lstrip("ABCDEFGHIJKLMNOPQRSTUVWXYZ"))
            table = checked_table(nodes, n_nodes, int(block["NOD"].attrs["NBR"]), f"{code} nodes").T
            raw.add_elements(kind, table, ids := count + np.arange(len(table)))
        else:
            raise MeshError(f"The cell type {code} is not supported. Save the mesh at first order.")
        if "FAM" in block:
            markers = checked_table(_indices(block, "FAM") + 1, len(ids), 1, f"{code} families")
            raw.add_markers(ids, markers.ravel())
        count += len(ids)


def _families(parent: Hdf5Node) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each family, and the names of the groups that its members belong to."""
    for family in parent.values():
        text = read_dataset(family["GRO/NOM"]).tobytes() if "GRO/NOM" in family else b""
        names = [decode_name(word) for word in _split_names(text, _NAME_LENGTH)]
        yield int(family.attrs["NUM"]), names


def _name_families(raw: RawMesh, step: Hdf5Node, families: Hdf5Node) -> None:
    """Replace the numbered families by the user's named groups of elements and of nodes.

    In MED, each element or node is in one family, and each family is in any number of groups.
    """
    by_number, raw.groups = raw.groups, {}
    named = dict(_families(families.get("ELEME", {})))
    for number, names in named.items():
        for name in names:
            raw.add_group(name, concat_indices(by_number.get(f"#{number}", [])))
    if not any(named.values()):
        raw.groups = by_number
    markers = _indices(step["NOE"], "FAM") + 1 if "FAM" in step["NOE"] else np.zeros(0)
    for number, names in _families(families.get("NOEUD", {})):
        for name in set(names) - set(raw.groups):
            raw.add_point_set(name, np.flatnonzero(markers == number))
