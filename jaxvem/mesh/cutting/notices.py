"""This module words the warnings about what a cut has lost or disconnected.

Each public function returns a list with one phrase for the warning, or an empty list.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices
from jaxvem.errors import format_point
from jaxvem.mesh.cutting.cut import cell_radii, cell_widths
from jaxvem.mesh.geometry import dot
from jaxvem.mesh.locate import MeshLike, locate
from jaxvem.shapes.level_set import LevelSet
from jaxvem.shapes.shape import Shape

Points = Float[np.ndarray, "n 3"]

# Thickness is probed at these signed distances along the surface's normal, in cell widths.
PROBE_DISTANCES = (0.25, 0.5, 0.75, -0.25, -0.5, -0.75)
# Newton's projection onto a surface has converged once its step is this fraction of a cell radius.
NEWTON_TOLERANCE, MAX_NEWTON_STEPS = 1e-3, 20
# The step of finite differences, as a fraction of a cell's size.
DIFFERENCE_STEP = 0.01
ROUND_OFF = 1e-9  # the error of a distance, as a fraction of a cell's width
# Point location is slow, so no more points than this are checked for lying inside the mesh.
MAX_LOCATED_POINTS = 2000


def report_thin_features(
    background: MeshLike, level_set: LevelSet, cap_centres: Points, cap_parts: Indices
) -> list[str]:
    """Warn if the shape has curved features that are too thin for the background mesh to resolve.

    Only curved parts are checked, each by itself, since a cut loses neither a plane nor the gap
    between two parts. The warning gives one unresolved point, and the bounding box of them all.

    Args:
        background: The mesh before the cut.
        level_set: The shape that it was cut by.
        cap_centres: The centroid of each boundary face that the cut has made.
        cap_parts: The part of the shape that each of those faces lies on.
    """
    curved = ~level_set.flat
    curved[[first + len(one.members) - 1 for first, one in level_set.arrangements]] = False
    if not curved.any():
        return []
    x = _find_unresolved_points(
        background, level_set, np.flatnonzero(curved), cap_centres, cap_parts
    )
    x = x[:: len(x) // MAX_LOCATED_POINTS + 1]
    x = x[locate(background, x) >= 0] if len(x) else x
    if not len(x):
        return []
    box = f"between {format_point(x.min(axis=0))} and {format_point(x.max(axis=0))}"
    return [
        "the shape has features that are thinner than the cells, as at "
        f"{format_point(x[len(x) // 2])}, and these may be lost or leak (refine the mesh "
        f"{box if len(x) > 1 else 'there'})"
    ]


def _find_unresolved_points(
    background: MeshLike,
    level_set: LevelSet,
    parts: Indices,
    cap_centres: Points,
    cap_parts: Indices,
) -> Points:
    """Sample each curved part's surface, and return the samples that the mesh does not resolve.

    A sample is unresolved if the cut made no cap within two cell radii of it, or if the same part
    has another sheet of surface within a cell's width. Samples that another part hides are ignored.
    """
    centroids, widths = np.asarray(background.cell_centroids), cell_widths(background)
    radii, cell_tree, unresolved = cell_radii(background), KDTree(centroids), []
    for index in parts:
        part = level_set.parts[index]
        if (samples := part.surface_points()) is None:
            samples = _project_onto_surface(part, centroids, radii)
        else:
            samples = _subsample(samples, np.median(widths))
        distances, cells = cell_tree.query(samples, distance_upper_bound=radii.max())
        samples, cells = samples[np.isfinite(distances)], cells[np.isfinite(distances)]
        has_no_cap = KDTree(cap_centres[cap_parts == index]).query(samples)[0] > 2 * radii[cells]
        samples = samples[has_no_cap | _is_thin(part, samples, widths[cells])]
        gaps = abs(abs(level_set.shape.on_host(samples)) - abs(part.on_host(samples)))
        unresolved.append(samples[gaps <= ROUND_OFF * widths.min()])
    return np.concatenate(unresolved)


def _subsample(points: Points, spacing: float) -> Points:
    """Keep one point in each cube of a grid with this spacing."""
    cubes = ((points - points.min(axis=0, initial=np.inf)) // spacing).astype(np.int64)
    # Pack each cube's three indices into one integer, with 20 bits for each.
    return points[np.unique(cubes @ [2**40, 2**20, 1], return_index=True)[1]]


def _gradients(part: Shape, x: Points, values: np.ndarray, steps: np.ndarray) -> Points:
    """Return the level set's gradient at x by forward differences, given its ``values`` there."""
    ahead = [part.on_host(x + steps[:, None] * axis) for axis in np.eye(3)]
    return (np.column_stack(ahead) - values[:, None]) / steps[:, None]


def _project_onto_surface(part: Shape, centres: Points, radii: Float[np.ndarray, " n"]) -> Points:
    """Project the centres onto the surface φ = 0 by Newton's iteration x ← x − φ ∇φ / |∇φ|².

    Return only the iterates that converge without moving further than their radius.
    """
    x, projections = centres, []
    for _ in range(MAX_NEWTON_STEPS):
        values = part.on_host(x)
        gradients = _gradients(part, x, values, DIFFERENCE_STEP * radii)
        with np.errstate(all="ignore"):
            steps = (values / dot(gradients, gradients))[:, None] * gradients
        x = x - steps
        near = dot(x - centres, x - centres) < radii**2
        converged = dot(steps, steps) < (NEWTON_TOLERANCE * radii) ** 2
        projections.append(x[near & converged])
        x, centres, radii = (array[near & ~converged] for array in (x, centres, radii))
        if not len(x):
            break
    return np.concatenate(projections)


def _is_thin(part: Shape, x: Points, widths: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Return whether the normal line at each surface point meets the surface again within a width.

    Where it does not, the level set is positive along the gradient and negative against it.
    """
    gradients = _gradients(part, x, part.on_host(x), DIFFERENCE_STEP * widths)
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    steps = widths[:, None] * gradients / np.where(lengths > 0, lengths, 1)
    return np.any([t * part.on_host(x + t * steps) < 0 for t in PROBE_DISTANCES], axis=0)


def report_disconnected_components(
    mesh: MeshLike, n_before: int, new_walls: Bool[np.ndarray, " faces"]
) -> list[str]:
    """Warn if the cut mesh has more connected components than the ``n_before`` of its background.

    A component is a sealed pocket if its boundary has only ``new_walls`` and periodic faces.
    """
    topology, component = mesh.topology, mesh.topology.cell_components
    volumes = np.bincount(component, np.asarray(mesh.cell_volumes))
    if len(volumes) <= n_before:
        return []
    closed = np.r_[np.flatnonzero(new_walls), *topology.periodic_faces.T]
    openings = np.setdiff1d(topology.boundary_faces, closed)
    minor = np.argsort(-volumes)[1:]  # all but the largest component, by decreasing volume
    sealed = np.setdiff1d(minor, component[topology.face_cells[openings, 0]])
    centroid = mesh.cell_centroids[np.flatnonzero(component == minor[0])[0]]
    return [
        f"it disconnects {len(minor)} component{'s' * (len(minor) > 1)} from the largest, with "
        f"{100 * volumes[minor].sum() / volumes.sum():.2g} % of the volume, of which "
        f"{len(sealed)} are sealed pockets that touch no other boundary (the largest of those "
        f"disconnected is at {format_point(centroid)}; all are kept)"
    ]


def report_dropped_fragments(locations: Points) -> list[str]:
    """Warn if the cut has dropped any fragments, given a point of each."""
    if not len(locations):
        return []
    return [
        f"it drops {len(locations)} cell fragment{'s' * (len(locations) > 1)} too small or too "
        f"distorted to form a cell, as near {format_point(locations[0])}"
    ]
