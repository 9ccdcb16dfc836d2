"""Keeping the walls that have fluid on both sides, where cells would otherwise be joined."""

import numpy as np

from jaxvem.arrays.ragged import Indices, Ragged, first_equal, joined, leaders
from jaxvem.files.raw_mesh import RawMesh
from jaxvem.mesh.connect import connect
from jaxvem.mesh.draft import Finished, without_repeats
from jaxvem.mesh.geometry import row_maxima


def walls_and_baffles(raw: RawMesh, sides: Ragged, alias: Indices) -> dict[str, Indices]:
    """Return ``raw.walls``, with the cells' sides that lie on a baffle and against another cell.

    ``alias`` merges the coincident points of blocks. Until then, the points of a facet tell which
    block it is in, so the two sides of a wall between blocks keep their own names.
    """
    if not raw.baffles:
        return raw.walls
    listed = np.isin(alias, alias[Ragged.join([*raw.baffles.values()]).values])
    near = np.flatnonzero(~row_maxima(~listed[sides.values], sides.offsets))
    merged, kept = without_repeats(sides.take(near), alias)
    equal = first_equal(merged)
    inner = near[kept[np.bincount(equal)[equal] > 1]]
    if not len(inner):
        return raw.walls
    # A side that is on several baffles goes to the smallest, which comes last.
    names = sorted(raw.baffles, key=lambda name: -raw.baffles[name].n_rows)
    every = [sides.take(inner), *(raw.baffles[name] for name in names)]
    every = [without_repeats(facets, np.arange(len(alias)))[0] for facets in every]
    ends = np.cumsum([facets.n_rows for facets in every])
    of_inner, *of_baffles = np.split(first_equal(Ragged.join(every)), ends[:-1])
    walls = dict(raw.walls)
    for name, facets in zip(names, of_baffles, strict=True):
        if len(members := inner[np.isin(of_inner, facets)]):
            walls[name] = np.r_[walls.get(name, joined([])), members]
    return walls


def with_sides_apart(mesh: Finished) -> Finished:
    """Give each side of a baffle its own points, except along the baffle's free edges.

    A shared point has one velocity, which would couple the fluid across a slipping or moving wall.
    """
    topology, count = mesh.topology, len(mesh.points)
    outer = topology.loops.take(topology.boundary_faces)
    equal = first_equal(outer)
    shared = outer.take(np.flatnonzero(np.bincount(equal)[equal] > 1)).values
    if not len(shared):
        return mesh
    # Each cell has its own copy of a shared point. Inner faces then join the copies again.
    corners = np.flatnonzero(np.isin(topology.face_vertices, shared))
    cells = topology.face_cells[topology.corner_faces[corners]]
    cells = np.where(cells < 0, cells[:, :1], cells)
    keys = topology.face_vertices[corners, None] * topology.n_cells + cells
    keys, copies = np.unique(keys, return_inverse=True)
    copies = copies.reshape(-1, 2)
    leading, originals = leaders(len(keys), *copies.T), keys // topology.n_cells
    is_first = np.r_[True, np.diff(originals) != 0]
    numbers = np.where(is_first, originals, count + np.arange(len(keys)))
    vertices = topology.face_vertices.copy()
    vertices[corners] = numbers[leading[copies[:, 0]]]
    points, topology = connect(
        np.r_[mesh.points, mesh.points[originals]],
        Ragged(topology.face_offsets, vertices),
        topology.face_cells,
        topology.n_cells,
    )
    return mesh._replace(points=points, topology=topology)
