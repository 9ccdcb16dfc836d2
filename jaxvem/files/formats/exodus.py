"""Exodus II, with standard and polyhedral (NFACED) blocks, side sets and node sets."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.io import netcdf_file

from jaxvem.arrays.ragged import Indices, Ragged, joined, offsets_of
from jaxvem.files.hdf5 import MOST_COMPRESSION, SIGNATURE, optional_library
from jaxvem.files.raw_mesh import RawMesh, cell_facets, checked_rows, checked_take
from jaxvem.files.source import check_count, decode_name, load
from jaxvem.files.standard_cells import (
    HEXAHEDRON,
    POINT,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
    Kind,
)
from jaxvem.runtime.errors import MeshError


def _walls_first(kind: Kind, n_ends: int) -> Kind:
    """Exodus numbers the side walls of a cell first, and then its base and top."""
    return Kind(3, kind.faces[n_ends:] + kind.faces[:n_ends])


_KINDS = {  # by the start of the type's name
    "TET": _walls_first(TETRAHEDRON, 1),
    "PYR": _walls_first(PYRAMID, 1),
    "WED": _walls_first(WEDGE, 2),
    "HEX": _walls_first(HEXAHEDRON, 2),
    "TRI": TRIANGLE,
    "QUA": QUADRILATERAL,
    "SHE": QUADRILATERAL,
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "SPH", "CIR"), POINT),
}
Variable = Any  # of SciPy's netCDF or of netCDF4, which have no types


def read(path: Path) -> RawMesh:
    data = load(path, text=False)
    if data[:4] in (b"CDF\x01", b"CDF\x02"):
        try:
            file = netcdf_file(io.BytesIO(data), mmap=False)
        except (ValueError, IndexError, KeyError, TypeError, OverflowError) as error:
            raise MeshError(f"The netCDF data are truncated or damaged ({error}).") from None
        with file:
            return _File(file.variables, len(data)).mesh()
    if data[:4] not in (SIGNATURE, b"CDF\x05"):
        raise MeshError("This is not an Exodus file: it does not begin as netCDF does.")
    with optional_library("netCDF4", "Exodus in netCDF-4").Dataset("mesh", memory=data) as dataset:
        dataset.set_auto_mask(False)
        dataset.set_auto_chartostring(False)
        return _File(dataset.variables, len(data)).mesh()


class _File(NamedTuple):
    variables: Mapping[str, Variable]
    size: int

    def get(self, name: str) -> np.ndarray:
        if name not in self.variables:
            raise MeshError(f"The Exodus variable {name!r} is missing.")
        count = check_count(math.prod(self.variables[name].shape), f"values in {name}")
        if count > MOST_COMPRESSION * self.size:
            raise MeshError(f"{name} declares {count:,} values, more than the file can hold.")
        return np.asarray(self.variables[name][:])

    def indices(self, name: str) -> Indices:
        return self.get(name).astype(np.int64) - 1

    def names(self, kind: str) -> dict[int, str]:
        """Of the blocks or sets of a kind, by the number in their variables' names."""
        numbers = self.get(f"{kind}_prop1").tolist() if f"{kind}_prop1" in self.variables else []
        texts = self.get(f"{kind}_names") if f"{kind}_names" in self.variables else None
        given = [b"" if texts is None else texts[i].tobytes() for i in range(len(numbers))]
        names = [decode_name(text.split(b"\0")[0].strip()) for text in given]
        return {i + 1: name or f"#{numbers[i]}" for i, name in enumerate(names)}

    def mesh(self) -> RawMesh:
        axes = [self.get(f"coord{axis}") for axis in "xyz" if f"coord{axis}" in self.variables]
        raw = RawMesh(np.stack(axes or list(self.get("coord")), axis=1).astype(np.float64))
        faces, blocks, count = self._faces(), {}, 0
        for block, name in self.names("eb").items():
            blocks[block, name] = ranks = self._add_block(raw, block, faces, count)
            count += len(ranks)
        is_cell = np.zeros(count, dtype=bool)
        is_cell[(raw.sides or raw.polygons).joined()[1]] = True
        for (_, name), ranks in blocks.items():
            raw.add_group(name, ranks[is_cell[ranks]])
        self._add_side_sets(raw, is_cell)
        for i, name in self.names("ns").items():
            if f"node_ns{i}" in self.variables:
                raw.point_sets[name] = self.indices(f"node_ns{i}")
        if self.names("ss") and not raw.patches:
            raw.ignore("node sets, since there are side sets", raw.point_sets)
            raw.point_sets.clear()
        raw.ignore("element sets", self.names("els").values())
        return raw

    def _faces(self) -> Ragged:
        """Those that the polyhedra refer to."""
        blocks = []
        for block in self.names("fa"):
            if f"fbepecnt{block}" in self.variables:
                offsets = offsets_of(self.get(f"fbepecnt{block}"))
                blocks.append(checked_rows(offsets, self.indices(f"fbconn{block}"), "faces"))
            elif f"fbconn{block}" in self.variables:
                blocks.append(Ragged.from_table(self.indices(f"fbconn{block}")))
        return Ragged.join(blocks)

    def _add_block(self, raw: RawMesh, block: int, faces: Ragged, first: int) -> Indices:
        """Gives the ranks of its elements."""
        name = next(
            (n for n in (f"connect{block}", f"facconn{block}") if n in self.variables), None
        )
        if name is None:
            return joined([])
        kind = getattr(self.variables[name], "elem_type", "")
        kind = (kind.decode("ascii", "replace") if isinstance(kind, bytes) else kind).upper()
        table = self.indices(name)
        if name.startswith("facconn") or kind.startswith("NSI"):
            rows = checked_rows(offsets_of(self.get(f"ebepecnt{block}")), table, "cells")
            ranks = first + np.arange(rows.n_rows)
            if name.startswith("facconn"):
                raw.add_polyhedra(checked_take(faces, rows.values, "face"), rows.counts, ranks)
            else:
                raw.polygons.add(rows, ranks)
            return ranks
        if kind[:3] not in _KINDS:
            raise MeshError(f"Block {block} has the unsupported element type {kind!r}.")
        element = TRIANGLE if kind[:3] == "SHE" and table.shape[1] in (3, 6) else _KINDS[kind[:3]]
        element = POINT if kind[:3] == "SHE" and table.shape[1] == 2 else element
        raw.add_elements(element, table, ranks := first + np.arange(len(table)))
        return ranks

    def _add_side_sets(self, raw: RawMesh, is_cell: Bool[np.ndarray, " elements"]) -> None:
        facets, cells = cell_facets(raw)
        counts = np.bincount(cells, minlength=len(is_cell))
        first = offsets_of(counts)
        for i, name in self.names("ss").items():
            if f"elem_ss{i}" not in self.variables:
                continue
            cells, local = self.indices(f"elem_ss{i}"), self.indices(f"side_ss{i}")
            if ((cells < 0) | (cells >= len(is_cell))).any():
                raise MeshError(f"Side set {name!r} has an element out of range.")
            cells, local = cells[is_cell[cells]], local[is_cell[cells]]  # not the shells
            if ((local < 0) | (local >= counts[cells])).any():
                # Some writers misnumber polyhedra in side sets. The sets that happen to stay in
                # range are then wrong too, while the cells are sound.
                raw.patches.clear()
                reason = f"{name!r} names a side that its element does not have"
                raw.ignore(f"all side sets, since {reason}", self.names("ss").values())
                return
            raw.add_patch(name, facets.take(first[cells] + local))
