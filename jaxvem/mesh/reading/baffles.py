"""This module preserves baffles: walls with fluid on both sides, where cells must not be joined.

A *half-face* is a face as one cell lists it, so each side of a baffle has its own.
"""

import numpy as np

from jaxvem.arrays.ragged import Indices, Ragged, component_roots, concat_indices, match_polygons
from jaxvem.files.raw_mesh import RawMesh
from jaxvem.mesh.connect import build_topology
from jaxvem.mesh.draft import MeshFields, renumber_loops
from jaxvem.mesh.geometry import row_maxima


def find_wall_half_faces(raw: RawMesh, half_faces: Ragged, alias: Indices) -> dict[str, Indices]:
    """Return the half-faces of each wall, by name: those of ``raw.walls``, and those on baffles.

    A half-face on a baffle is added only if it lies against another cell. ``alias`` maps each point
    to the one that it is merged with. Baffles are matched before that merging, while a facet's
    points still tell which block it is in, so both sides of a wall between blocks keep their names.
    """
    if not raw.baffles:
        return raw.walls
    on_baffle = np.isin(alias, alias[Ragged.join([*raw.baffles.values()]).values])
    near = np.flatnonzero(~row_maxima(~on_baffle[half_faces.values], half_faces.offsets))
    merged, rows = renumber_loops(half_faces.take(near), alias)
    equal = match_polygons(merged)
    inner = near[rows[np.bincount(equal)[equal] > 1]]
    if not len(inner):
        return raw.walls
    # A half-face that is on several baffles goes to the smallest, which comes last.
    names = sorted(raw.baffles, key=lambda name: -raw.baffles[name].n_rows)
    # Equal polygons get equal keys, which shows the baffle that each inner half-face lies on.
    groups = [half_faces.take(inner), *(raw.baffles[name] for name in names)]
    groups = [renumber_loops(facets, np.arange(len(alias)))[0] for facets in groups]
    ends = np.cumsum([facets.n_rows for facets in groups])
    inner_keys, *baffle_keys = np.split(match_polygons(Ragged.join(groups)), ends[:-1])
    walls = dict(raw.walls)
    for name, keys in zip(names, baffle_keys, strict=True):
        if len(members := inner[np.isin(inner_keys, keys)]):
            walls[name] = np.r_[walls.get(name, concat_indices([])), members]
    return walls


def duplicate_baffle_points(mesh: MeshFields) -> MeshFields:
    """Give each side of a baffle its own points, except along the baffle's free edges.

    A shared point has one velocity, which would couple the fluid across a slipping or moving wall.
    """
    topology, count = mesh.topology, len(mesh.points)
    boundary = topology.loops.take(topology.boundary_faces)
    equal = match_polygons(boundary)
    shared = boundary.select(np.bincount(equal)[equal] > 1).values
    if not len(shared):
        return mesh
    # Give each cell its own copy of a shared point, and join the copies across interior faces.
    corners = np.flatnonzero(np.isin(topology.face_vertices, shared))
    cells = topology.face_cells[topology.corner_faces[corners]]
    cells = np.where(cells < 0, cells[:, :1], cells)
    keys = topology.face_vertices[corners, None] * topology.n_cells + cells
    keys, copies = np.unique(keys, return_inverse=True)
    copies = copies.reshape(-1, 2)
    representatives, originals = component_roots(len(keys), *copies.T), keys // topology.n_cells
    # The first copy of each point keeps its number, and the others are appended to the points.
    is_first = np.r_[True, np.diff(originals) != 0]
    numbers = np.where(is_first, originals, count + np.arange(len(keys)))
    offsets, vertices = topology.face_offsets, topology.face_vertices.copy()
    vertices[corners] = numbers[representatives[copies[:, 0]]]
    points, loops = np.r_[mesh.points, mesh.points[originals]], Ragged(offsets, vertices)
    points, topology = build_topology(points, loops, topology.face_cells, topology.n_cells)
    return mesh._replace(points=points, topology=topology)
