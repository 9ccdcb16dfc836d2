"""This module reads Exodus II: standard and polyhedral (NFACED) blocks, side sets and node sets."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.io import netcdf_file

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, offsets_of
from jaxvem.errors import MeshError
from jaxvem.files import standard_cells as standard
from jaxvem.files.hdf5 import MAX_COMPRESSION, SIGNATURE, import_optional
from jaxvem.files.raw_mesh import RawMesh, cell_facets, checked_rows, checked_take
from jaxvem.files.source import check_count, decode_padded, load
from jaxvem.files.standard_cells import ElementType


def _lateral_first(kind: ElementType, n_ends: int) -> ElementType:
    """Reorder a type's faces as Exodus does: the lateral ones, then the ``n_ends`` end faces."""
    return ElementType(3, kind.faces[n_ends:] + kind.faces[:n_ends])


_TYPES = {  # keyed by the first three letters of the type's name
    "TET": _lateral_first(standard.TETRAHEDRON, 1),
    "PYR": _lateral_first(standard.PYRAMID, 1),
    "WED": _lateral_first(standard.WEDGE, 2),
    "HEX": _lateral_first(standard.HEXAHEDRON, 2),
    "TRI": standard.TRIANGLE,
    "QUA": standard.QUADRILATERAL,
    "SHE": standard.QUADRILATERAL,
    # Bars, beams and particles count as points, which ``RawMesh`` ignores.
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "SPH", "CIR"), standard.POINT),
}
# These are the shells that are not quadrilaterals, by their number of nodes.
_SHELLS = {2: standard.POINT, 3: standard.TRIANGLE, 6: standard.TRIANGLE}
Variable = Any  # a variable of SciPy's netCDF or of netCDF4, neither of which is annotated


def read(path: Path) -> RawMesh:
    """Read an Exodus file, through SciPy if it is classic netCDF and otherwise through netCDF4."""
    data = load(path, text=False)
    if data[:4] in (b"CDF\x01", b"CDF\x02"):
        try:
            file = netcdf_file(io.BytesIO(data), mmap=False)
        except (ValueError, IndexError, KeyError, TypeError, OverflowError) as error:
            raise MeshError(f"The netCDF data are truncated or damaged ({error}).") from None
        with file:
            return _Reader(file.variables, len(data)).read_mesh()
    if data[:4] not in (SIGNATURE, b"CDF\x05"):
        raise MeshError("This is not an Exodus file: it has no netCDF signature.")
    with import_optional("netCDF4", "Exodus in netCDF-4").Dataset("mesh", memory=data) as dataset:
        dataset.set_auto_mask(False)
        dataset.set_auto_chartostring(False)
        return _Reader(dataset.variables, len(data)).read_mesh()


class _Reader(NamedTuple):
    """This class builds a mesh from the netCDF variables of an Exodus file."""

    variables: Mapping[str, Variable]
    size: int  # the length of the file in bytes

    def get(self, name: str) -> np.ndarray:
        """Read a variable, after checking that the file is large enough to hold it."""
        if name not in self.variables:
            raise MeshError(f"The Exodus variable {name!r} is missing.")
        count = check_count(math.prod(self.variables[name].shape), f"values in {name}")
        if count > MAX_COMPRESSION * self.size:
            raise MeshError(f"{name} declares {count:,} values, more than the file can hold.")
        return np.asarray(self.variables[name][:])

    def indices(self, name: str) -> Indices:
        """Read a variable of one-based indices, and return them zero-based."""
        return self.get(name).astype(np.int64) - 1

    def names(self, prefix: str) -> dict[int, str]:
        """Return the name of each block or set, keyed by the number that ends its variables' names.

        ``prefix`` is "eb" for element blocks, "fa" for face blocks, and "ss", "ns" or "els" for
        side, node or element sets. A block or set without a name is called "#n", after its Exodus
        ID.
        """
        if f"{prefix}_prop1" not in self.variables:
            return {}
        numbers = self.get(f"{prefix}_prop1").tolist()
        texts = self.get(f"{prefix}_names") if f"{prefix}_names" in self.variables else None
        padded = [b"" if texts is None else texts[i].tobytes() for i in range(len(numbers))]
        return {i + 1: decode_padded(text) or f"#{numbers[i]}" for i, text in enumerate(padded)}

    def read_mesh(self) -> RawMesh:
        """Build the mesh, with element blocks as regions, and side and node sets as boundaries."""
        axes = [self.get(f"coord{axis}") for axis in "xyz" if f"coord{axis}" in self.variables]
        raw = RawMesh(np.stack(axes or list(self.get("coord")), axis=1).astype(np.float64))
        faces, blocks, count = self._read_faces(), {}, 0
        for block, name in self.names("eb").items():
            blocks[block, name] = ids = self._add_block(raw, block, faces, count)
            count += len(ids)
        is_cell = np.zeros(count, dtype=bool)
        is_cell[raw.cells.concatenate()[1]] = True
        for (_, name), ids in blocks.items():
            raw.add_group(name, ids[is_cell[ids]])
        self._add_side_sets(raw, is_cell)
        for i, name in self.names("ns").items():
            if f"node_ns{i}" in self.variables:
                raw.point_sets[name] = self.indices(f"node_ns{i}")
        # Node sets must not name the boundary in place of side sets that could not be used.
        if self.names("ss") and not raw.patches:
            raw.ignore("node sets, since there are side sets", raw.point_sets)
            raw.point_sets.clear()
        raw.ignore("element sets", self.names("els").values())
        return raw

    def _read_faces(self) -> Ragged:
        """Read the faces of all face blocks, to which polyhedra refer by index."""
        blocks = []
        for block in self.names("fa"):
            if f"fbepecnt{block}" in self.variables:
                offsets = offsets_of(self.get(f"fbepecnt{block}"))
                blocks.append(checked_rows(offsets, self.indices(f"fbconn{block}"), "faces"))
            elif f"fbconn{block}" in self.variables:
                blocks.append(Ragged.from_table(self.indices(f"fbconn{block}")))
        return Ragged.join(blocks)

    def _add_block(self, raw: RawMesh, block: int, faces: Ragged, first_id: int) -> Indices:
        """Add the elements of a block with IDs from ``first_id`` on, and return those IDs.

        ``block`` is the number that ends its variables' names, and ``faces`` holds the faces that
        polyhedra refer to. A block of polyhedra has the variable "facconn", and one of polygons the
        type NSIDED.
        """
        name = f"connect{block}" if f"connect{block}" in self.variables else f"facconn{block}"
        if name not in self.variables:
            return concat_indices([])
        kind = getattr(self.variables[name], "elem_type", "")
        kind = (kind.decode("ascii", "replace") if isinstance(kind, bytes) else kind).upper()
        table = self.indices(name)
        if name.startswith("facconn") or kind.startswith("NSI"):
            rows = checked_rows(offsets_of(self.get(f"ebepecnt{block}")), table, "cells")
            ids = first_id + np.arange(rows.n_rows)
            if name.startswith("facconn"):
                raw.add_polyhedra(checked_take(faces, rows.values, "face"), rows.counts, ids)
            else:
                raw.polygons.add(rows, ids)
            return ids
        if kind[:3] not in _TYPES:
            raise MeshError(f"Block {block} has the unsupported element type {kind!r}.")
        element = _TYPES[kind[:3]]
        if kind[:3] == "SHE":  # the number of nodes tells the shape of a shell
            element = _SHELLS.get(table.shape[1], element)
        raw.add_elements(element, table, ids := first_id + np.arange(len(table)))
        return ids

    def _add_side_sets(self, raw: RawMesh, is_cell: Bool[np.ndarray, " elements"]) -> None:
        """Add each side set, a list of elements with a local face number for each, as a patch.

        If one names a side that its element does not have, all of ``raw.patches`` are removed, and
        the side sets are reported as ignored.
        """
        facets, cells = cell_facets(raw)
        counts = np.bincount(cells, minlength=len(is_cell))
        first = offsets_of(counts)
        for i, name in self.names("ss").items():
            if f"elem_ss{i}" not in self.variables:
                continue
            cells, local = self.indices(f"elem_ss{i}"), self.indices(f"side_ss{i}")
            if ((cells < 0) | (cells >= len(is_cell))).any():
                raise MeshError(f"Side set {name!r} has an element out of range.")
            cells, local = cells[is_cell[cells]], local[is_cell[cells]]  # skip shells
            if ((local < 0) | (local >= counts[cells])).any():
                # Some writers misnumber polyhedra in side sets. Even the sets that happen to be in
                # range are then wrong, although the cells are valid.
                raw.patches.clear()
                reason = f"{name!r} names a side that its element does not have"
                raw.ignore(f"all side sets, since {reason}", self.names("ss").values())
                return
            raw.add_patch(name, facets.take(first[cells] + local))
