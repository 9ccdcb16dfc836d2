"""Exodus II, with standard and polyhedral (NFACED) blocks and side sets."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from jaxvem.errors import MeshError
from jaxvem.files import standard_cells
from jaxvem.files.raw_mesh import RawMesh, checked_rows, checked_take
from jaxvem.files.source import check_count, decode_name, load
from jaxvem.ragged import Indices, Ragged, offsets_of

# Exodus numbers the side walls of a cell first, and then its base and top.
_SOLIDS = {
    name: shape[ends:] + shape[:ends]
    for name, shape, ends in (
        ("TET", standard_cells.TETRAHEDRON, 1),
        ("PYR", standard_cells.PYRAMID, 1),
        ("WED", standard_cells.WEDGE, 2),
        ("HEX", standard_cells.HEXAHEDRON, 2),
    )
}
_LOWER_DIMENSIONAL = ("TRI", "QUA", "SHE", "BAR", "BEA", "TRU", "EDG", "SPH", "CIR", "NSI")


def read(path: Path) -> RawMesh:
    data = load(path)
    if data[:4] in (b"CDF\x01", b"CDF\x02"):
        try:
            file = netcdf_file(io.BytesIO(data), mmap=False)
        except (ValueError, IndexError, KeyError, TypeError, OverflowError) as error:
            raise MeshError(f"The netCDF data are truncated or damaged ({error}).") from None
        with file:
            return _read(file.variables)
    if data[:4] not in (b"\x89HDF", b"CDF\x05"):
        raise MeshError("This is not an Exodus file: it does not begin as netCDF does.")
    try:
        import netCDF4
    except ImportError:
        raise MeshError(
            "This Exodus file is in the netCDF-4 format. To read it: pip install netCDF4"
        ) from None
    with netCDF4.Dataset("mesh", memory=data) as dataset:
        dataset.set_auto_mask(False)
        dataset.set_auto_chartostring(False)
        return _read(dataset.variables)


def _read(variables: Mapping[str, Any]) -> RawMesh:
    def get(name: str) -> np.ndarray:
        if name not in variables:
            raise MeshError(f"The Exodus variable {name!r} is missing.")
        check_count(int(np.prod(variables[name].shape, dtype=object)), f"values in {name}")
        return np.asarray(variables[name][:])

    def indices(name: str) -> Indices:
        return get(name).astype(np.int64) - 1

    def numbered(kind: str) -> list[int]:
        return get(f"{kind}_prop1").tolist() if f"{kind}_prop1" in variables else []

    axes = [get(f"coord{axis}") for axis in "xyz" if f"coord{axis}" in variables]
    points = np.stack(axes or list(get("coord")), axis=1)
    if points.shape[1] != 3:
        raise MeshError(f"The mesh is {points.shape[1]}D. jaxvem needs a 3D volume mesh.")
    raw = RawMesh(points.astype(np.float64))

    face_blocks = []
    for block in range(1, len(numbered("fa")) + 1):
        if f"fbepecnt{block}" in variables:
            offsets = offsets_of(get(f"fbepecnt{block}"))
            face_blocks.append(checked_rows(offsets, indices(f"fbconn{block}"), "faces"))
        elif f"fbconn{block}" in variables:
            face_blocks.append(Ragged.from_table(indices(f"fbconn{block}")))
    faces, total = Ragged.join(face_blocks), 0
    for block in range(1, len(numbered("eb")) + 1):
        if f"connect{block}" in variables:
            kind = getattr(variables[f"connect{block}"], "elem_type", "")
            kind = (kind.decode("ascii", "replace") if isinstance(kind, bytes) else kind).upper()
            table = indices(f"connect{block}")
            count = len(get(f"ebepecnt{block}") if kind.startswith("NSI") else table)
            if kind[:3] in _SOLIDS:
                raw.add_cells(_SOLIDS[kind[:3]], table, total + np.arange(count))
            elif kind[:3] not in _LOWER_DIMENSIONAL:
                raise MeshError(f"Block {block} has the unsupported element type {kind!r}.")
            total += count
        elif f"facconn{block}" in variables:
            counts = get(f"ebepecnt{block}").astype(np.int64)
            members = checked_rows(offsets_of(counts), indices(f"facconn{block}"), "cells").values
            ranks = total + np.arange(len(counts))
            raw.add_polyhedra(checked_take(faces, members, "face"), counts, ranks)
            total += len(counts)

    def name(kind: str, i: int) -> str:
        text = get(f"{kind}_names")[i].tobytes() if f"{kind}_names" in variables else b""
        return decode_name(text.split(b"\0")[0].strip()) or f"#{numbered(kind)[i]}"

    sides = Ragged.join(raw.sides)
    counts = np.bincount(np.concatenate([np.zeros(0, dtype=int), *raw.ranks]), minlength=total)
    first = offsets_of(counts)
    for i in range(len(numbered("ss"))):
        if f"elem_ss{i + 1}" in variables:
            cells, local = indices(f"elem_ss{i + 1}"), indices(f"side_ss{i + 1}")
            if ((cells < 0) | (cells >= total)).any():
                raise MeshError(f"Side set {name('ss', i)!r} has an element out of range.")
            cells, local = cells[counts[cells] > 0], local[counts[cells] > 0]  # not the shells
            if ((local < 0) | (local >= counts[cells])).any():
                # Some writers misnumber polyhedra in side sets. The sets that happen to stay in
                # range are then wrong too, while the cells are sound.
                raw.patches.clear()
                raw.notices.append(
                    f"ignored all side sets, since {name('ss', i)!r} names a side that its "
                    "element does not have"
                )
                break
            raw.add_patch(name("ss", i), sides.take(first[cells] + local))
    if not numbered("ss"):
        for i in range(len(numbered("ns"))):
            if f"node_ns{i + 1}" in variables:
                raw.point_sets[name("ns", i)] = indices(f"node_ns{i + 1}")
    return raw
