"""Putting together a mesh that a file stores as several blocks, each with its own points."""

import numpy as np

from jaxvem.arrays.ragged import Ragged, distinct, joined
from jaxvem.files.raw_mesh import RawMesh, cell_facets
from jaxvem.files.units import unit_name
from jaxvem.runtime.errors import MeshError


def joined_blocks(blocks: dict[str, RawMesh]) -> RawMesh:
    """One mesh, in which each block is a region. Their common points are merged later."""
    if len(blocks) == 1:
        return next(iter(blocks.values()))
    # Blocks in other units must be converted to that of the first, or they would not meet.
    unit = next((block.unit for block in blocks.values() if block.unit), None)
    points = [b.points * (b.unit / unit if b.unit and unit else 1) for b in blocks.values()]
    whole = RawMesh(np.concatenate(points), in_blocks=True, unit=unit)
    if unit and len({block.unit for block in blocks.values()} - {None}) > 1:
        whole.notices.append(f"converted all blocks to {unit_name(unit)}, the unit of the first")
    first_point = first_rank = 0
    for name, block in blocks.items():
        _append(whole, block, first_point, first_rank)
        ranks = distinct((block.sides or block.polygons).joined()[1])
        whole.add_group(name, first_rank + ranks)
        every_rank = [*block.sides.rank_parts, *block.polygons.rank_parts, *block.lines.rank_parts]
        first_point += len(block.points)
        first_rank += int(joined(every_rank).max(initial=-1)) + 1
    return whole


def _append(whole: RawMesh, block: RawMesh, first_point: int, first_rank: int) -> None:
    def shifted(loops: Ragged) -> Ragged:
        if ((loops.values < 0) | (loops.values >= len(block.points))).any():
            raise MeshError(f"A block of {len(block.points)} points uses one that is out of range.")
        return Ragged(loops.offsets, loops.values + first_point)

    sides = cell_facets(block)[0]
    for name in "sides", "polygons", "lines":
        loops, ranks = getattr(block, name).joined()
        getattr(whole, name).add(shifted(loops), ranks + first_rank)
    for name, parts in block.groups.items():
        whole.add_group(name, joined(parts) + first_rank)
    for name, members in block.walls.items():
        whole.add_patch(name, shifted(sides.take(members)))
    for name, facets in block.patches.items():
        whole.add_patch(name, shifted(Ragged.join(facets)))
    for name, baffle in block.baffles.items():
        whole.add_baffle(name, shifted(baffle))
    for name, points in block.point_sets.items():
        whole.point_sets[name] = np.r_[whole.point_sets.get(name, points[:0]), points + first_point]
    whole.explicit_point_sets |= block.explicit_point_sets
    whole.types |= block.types
    whole.single_precision |= block.single_precision
    whole.warp_tolerance = max(whole.warp_tolerance, block.warp_tolerance)
    whole.notices += [notice for notice in block.notices if notice not in whole.notices]
