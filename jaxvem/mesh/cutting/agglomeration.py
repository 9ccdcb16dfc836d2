"""This module agglomerates the fragments that a cut leaves into cells of a usable size.

Two fragments that share a cap come from the same cell, and are always candidates for merging. A
small fragment joins the neighbour with which it shares the most area. Every agglomerate must be a
topological ball. It is identified by one of its fragments, its *representative*.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, row_indices, sorted_unique
from jaxvem.mesh.geometry import dot, face_geometry
from jaxvem.mesh.loops import Faces


def agglomerate(
    faces: Faces,
    areas: Float[np.ndarray, " faces"],
    volumes: Float[np.ndarray, " fragments"],
    min_volumes: Float[np.ndarray, " fragments"],
    regions: Indices,
    representatives: Indices,
) -> Indices:
    """Merge agglomerates in pairs until none can be merged, and return the new representatives.

    Args:
        faces: At least all the faces of the cut fragments and of their neighbours.
        areas: The area of each of those faces.
        volumes: The volume of each fragment.
        min_volumes: An agglomerate is small if its volume is below its representative's entry.
        regions: A label for each fragment. Fragments with different labels never merge.
        representatives: The representative of the agglomerate that each fragment is in so far.
    """
    count = len(representatives)
    totals = np.bincount(representatives, volumes, count)
    face_regions = np.append(regions, -1)[faces.cells]
    interior = np.flatnonzero(face_regions[:, 0] == face_regions[:, 1])
    rejected = np.zeros((0, 2), dtype=np.int64)
    while True:
        is_small = totals < min_volumes
        neighbours, is_cap = representatives[faces.cells[interior]], faces.origins[interior] < 0
        wanted = np.not_equal(*neighbours.T) & (is_cap | is_small[neighbours].any(axis=1))
        wanted &= ~np.isin(np.sort(neighbours) @ [count, 1], rejected @ [count, 1])
        if not wanted.any():
            return representatives
        pairs = _choose_pairs(neighbours[wanted], areas[interior[wanted]], is_cap[wanted], totals)
        is_ball = _unions_are_balls(faces, representatives, pairs)
        smaller, larger = pairs[is_ball].T
        totals[larger] += totals[smaller]
        merged_into = np.arange(count)
        merged_into[smaller] = larger
        representatives = merged_into[representatives]
        # A rejected pair may form a ball once either member has grown, so it is tried again.
        has_grown = np.isin(rejected, pairs[is_ball]).any(axis=1)
        rejected = np.r_[rejected[~has_grown], np.sort(pairs[~is_ball])]


def _choose_pairs(
    neighbours: Int[np.ndarray, "faces 2"],
    areas: Float[np.ndarray, " faces"],
    is_cap: Bool[np.ndarray, " faces"],
    volumes: Float[np.ndarray, " fragments"],
) -> Int[np.ndarray, "pairs 2"]:
    """Return disjoint pairs (smaller, larger) of agglomerates to merge in one pass.

    ``neighbours`` holds the two agglomerates at each candidate face. Pairs that share a cap rank
    first, and then those that share more area. A pair is chosen if it ranks best for both members.
    """
    by_volume = volumes[neighbours].argsort(axis=1, kind="stable")
    keys = np.take_along_axis(neighbours, by_volume, axis=1) @ [len(volumes), 1]
    keys, face_pair = np.unique(keys, return_inverse=True)
    order = np.lexsort((-np.bincount(face_pair, areas), np.bincount(face_pair, is_cap) == 0))
    pairs = np.column_stack(np.divmod(keys[order], len(volumes)))
    ranks, best_ranks = np.arange(len(pairs))[:, None], np.full(len(volumes), len(pairs))
    np.minimum.at(best_ranks, pairs, ranks)
    return pairs[(best_ranks[pairs] == ranks).all(axis=1)]


def _unions_are_balls(
    faces: Faces, representatives: Indices, pairs: Int[np.ndarray, "pairs 2"]
) -> Bool[np.ndarray, " pairs"]:
    """Return whether the union of each pair of agglomerates is a topological ball.

    Its boundary must have two faces at every edge, and the Euler characteristic V − E + F = 2.
    """
    pair_of = np.full(len(representatives), -1)
    pair_of[pairs] = np.arange(len(pairs))[:, None]
    unions = np.append(pair_of[representatives], -1)[faces.cells]
    # A face bounds a union if the union lies on just one side of it.
    rows, columns = np.nonzero((unions >= 0) & (unions != unions[:, ::-1]))
    loops, face_union = faces.loops.take(rows), unions[rows, columns]
    corner_union, base = face_union[row_indices(loops.offsets)], faces.loops.values.max() + 1
    _, edges = np.unique(np.sort(loops.edges()) @ [base, 1], return_inverse=True)

    def count(item_union: Indices) -> Indices:
        """Return the number of items in each union, given the union of each item."""
        return np.bincount(item_union, minlength=len(pairs))

    n_vertices = count(sorted_unique(corner_union * base + loops.values) // base)
    n_edges = count(sorted_unique(corner_union * len(edges) + edges) // len(edges))
    return (count(corner_union) == 2 * n_edges) & (n_vertices - n_edges + count(face_union) == 2)


def measure_fragments(
    points: Float[np.ndarray, "points 3"], faces: Faces, apexes: Float[np.ndarray, "fragments 3"]
) -> tuple[Float[np.ndarray, " faces"], Float[np.ndarray, " fragments"]]:
    """Return the area of each face and the volume of each fragment.

    A volume is the sum of the signed cones from the fragment's apex to its faces, so it is right
    only if ``faces`` includes all of them.
    """
    geometry, (rows, columns) = face_geometry(points, faces.loops), np.nonzero(faces.cells >= 0)
    cells = faces.cells[rows, columns]
    heights = dot(geometry.origins[rows] - apexes[cells], geometry.normals[rows])
    # A face's normal points out of its first cell and into its second.
    cones = (1 - 2 * columns) * geometry.areas[rows] * heights / 3
    return np.asarray(geometry.areas), np.bincount(cells, cones, len(apexes))
