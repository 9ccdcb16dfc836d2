"""This module merges the blocks of a multi-block mesh, each of which has its own points."""

import numpy as np

from jaxvem.arrays.ragged import Ragged, concat_indices, sorted_unique
from jaxvem.errors import MeshError
from jaxvem.files.raw_mesh import Loops, RawMesh, cell_facets
from jaxvem.files.units import unit_name


def merge_blocks(blocks: dict[str, RawMesh]) -> RawMesh:
    """Merge named blocks into one mesh, in which each block is a region.

    Points that blocks have in common stay duplicated until the mesh is built.
    """
    if len(blocks) == 1:
        return next(iter(blocks.values()))
    # Blocks in different units would not meet, so all are converted to the first declared unit.
    unit = next((block.unit for block in blocks.values() if block.unit), None)
    points = [b.points * (b.unit / unit if b.unit and unit else 1) for b in blocks.values()]
    merged = RawMesh(np.concatenate(points), merge_points=True, unit=unit)
    if unit and len({block.unit for block in blocks.values()} - {None}) > 1:
        merged.notices.append(f"converted all blocks to {unit_name(unit)}, the unit of the first")
    first_point = first_id = 0
    for name, block in blocks.items():
        _append_block(merged, block, first_point, first_id)
        merged.add_group(name, first_id + sorted_unique(block.cells.concatenate()[1]))
        all_ids = [ids for loops in _elements(block) for ids in loops.id_parts]
        first_point += len(block.points)
        first_id += int(concat_indices(all_ids).max(initial=-1)) + 1
    return merged


def _elements(raw: RawMesh) -> tuple[Loops, Loops, Loops]:
    """Return the elements of three, two and one dimensions."""
    return raw.half_faces, raw.polygons, raw.lines


def _append_block(merged: RawMesh, block: RawMesh, first_point: int, first_id: int) -> None:
    """Add a block to ``merged``, offsetting its point indices and its element IDs."""

    def shift(loops: Ragged) -> Ragged:
        """Check the block's point indices, and convert them to those of the merged mesh."""
        if ((loops.values < 0) | (loops.values >= len(block.points))).any():
            raise MeshError(f"A block of {len(block.points)} points uses one that is out of range.")
        return Ragged(loops.offsets, loops.values + first_point)

    half_faces = cell_facets(block)[0]
    for source, target in zip(_elements(block), _elements(merged), strict=True):
        loops, ids = source.concatenate()
        target.add(shift(loops), ids + first_id)
    for name, parts in block.groups.items():
        merged.add_group(name, concat_indices(parts) + first_id)
    for name, members in block.walls.items():
        merged.add_patch(name, shift(half_faces.take(members)))
    for name, facets in block.patches.items():
        merged.add_patch(name, shift(Ragged.join(facets)))
    for name, baffle in block.baffles.items():
        merged.add_baffle(name, shift(baffle))
    for name, points in block.point_sets.items():
        merged.add_point_set(name, points + first_point)
    merged.explicit_point_sets |= block.explicit_point_sets
    merged.types |= block.types
    merged.single_precision |= block.single_precision
    merged.warp_tolerance = max(merged.warp_tolerance, block.warp_tolerance)
    merged.notices += [notice for notice in block.notices if notice not in merged.notices]
