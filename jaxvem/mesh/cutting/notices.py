"""What a cut has lost, or left apart, that its user should know of."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, owners
from jaxvem.mesh.cutting.cut import cell_widths
from jaxvem.mesh.geometry import dot, row_maxima
from jaxvem.mesh.locate import Cells, locate
from jaxvem.runtime.errors import format_point
from jaxvem.shapes.level_set import LevelSet
from jaxvem.shapes.shape import Shape

Points = Float[np.ndarray, "n 3"]

# A part is thin if it ends again at one of these shares of the cells' width behind its surface.
DEPTHS = (0.25, 0.5, 0.75)
# Newton's steps towards a surface, the share of a cell's radius at which they have arrived, and
# that over which slopes are measured.
MOST_STEPS, ARRIVED, SLOPE_STEP = 20, 1e-3, 0.01
# The most places that are located in the mesh, to see that they are not outside it.
MOST_SUSPECTS = 2000


def thin_features(
    background: Cells, level_set: LevelSet, wall_centres: Points, wall_parts: Indices
) -> list[str]:
    """Places on a curved part's surface that have no wall near, or another surface close behind.

    Planes lose nothing, and neither does a gap between two parts.
    """
    if level_set.flat.all():
        return []
    centres, widths = np.asarray(background.cell_centroids), cell_widths(background)
    radii, tree, suspects = _radii(background), KDTree(centres), []
    for number in np.flatnonzero(~level_set.flat):
        part = level_set.parts[number]
        samples = part.surface_points()
        x = _feet(part, centres, radii) if samples is None else _thinned(samples, np.median(widths))
        distances, cells = tree.query(x, distance_upper_bound=radii.max())
        x, cells = x[np.isfinite(distances)], cells[np.isfinite(distances)]
        gaps = KDTree(wall_centres[wall_parts == number]).query(x)[0]
        x = x[(gaps > 2 * radii[cells]) | _is_thin(part, x, widths[cells])]
        suspects.append(x[level_set.shape.on_host(x) == part.on_host(x)])  # no other part hides it
    x = np.concatenate(suspects)
    x = x[:: len(x) // MOST_SUSPECTS + 1]
    x = x[locate(background, x) >= 0] if len(x) else x
    if not len(x):
        return []
    span = (
        f"between {format_point(x.min(axis=0))} and {format_point(x.max(axis=0))}"
        if len(x) > 1
        else "there"
    )
    return [
        f"the shape has features that are thinner than the cells, as at {format_point(x[len(x) // 2])}, "
        f"and these may be lost or leak (refine the mesh {span})"
    ]


def _radii(mesh: Cells) -> Float[np.ndarray, " cells"]:
    offsets, vertices = mesh.topology.cell_vertices
    spokes = np.asarray(mesh.points)[vertices] - np.asarray(mesh.cell_centroids)[owners(offsets)]
    return np.sqrt(row_maxima(dot(spokes, spokes), offsets))


def _thinned(points: Points, spacing: float) -> Points:
    """One in each cube of this side."""
    cubes = ((points - points.min(axis=0, initial=np.inf)) // spacing).astype(np.int64)
    return points[np.unique(cubes @ [2**40, 2**20, 1], return_index=True)[1]]


def _gradients(part: Shape, x: Points, values: np.ndarray, steps: np.ndarray) -> Points:
    ahead = [part.on_host(x + steps[:, None] * axis) for axis in np.eye(3)]
    return (np.column_stack(ahead) - values[:, None]) / steps[:, None]


def _feet(part: Shape, centres: Points, radii: Float[np.ndarray, " cells"]) -> Points:
    """The points of the surface that Newton's method finds within each cell's radius."""
    x, feet = centres, []
    for _ in range(MOST_STEPS):
        values = part.on_host(x)
        gradients = _gradients(part, x, values, SLOPE_STEP * radii)
        with np.errstate(all="ignore"):
            steps = (values / dot(gradients, gradients))[:, None] * gradients
        x = x - steps
        near = dot(x - centres, x - centres) < radii**2
        arrived = dot(steps, steps) < (ARRIVED * radii) ** 2
        feet.append(x[near & arrived])
        x, centres, radii = (array[near & ~arrived] for array in (x, centres, radii))
        if not len(x):
            break
    return np.concatenate(feet)


def _is_thin(part: Shape, x: Points, widths: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    gradients = _gradients(part, x, part.on_host(x), SLOPE_STEP * widths)
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    steps = widths[:, None] * gradients / np.where(lengths > 0, lengths, 1)
    depths = np.r_[DEPTHS, np.negative(DEPTHS)]
    return np.any([depth * part.on_host(x + depth * steps) < 0 for depth in depths], axis=0)


def pockets(mesh: Cells, n_before: int, new_walls: Bool[np.ndarray, " faces"]) -> list[str]:
    """The connected pieces that the cut has set apart. ``n_before`` counts the background's."""
    topology, pieces = mesh.topology, mesh.topology.cell_components
    volumes = np.bincount(pieces, np.asarray(mesh.cell_volumes))
    if len(volumes) <= n_before:
        return []
    openings = np.setdiff1d(
        topology.boundary_faces, np.r_[np.flatnonzero(new_walls), *topology.twins.T]
    )
    sealed = np.bincount(pieces[topology.face_cells[openings, 0]], minlength=len(volumes)) == 0
    order = np.argsort(-volumes)[1:]
    cell = np.flatnonzero(pieces == order[0])[0]
    return [
        f"it leaves {len(order)} piece{'s' * (len(order) > 1)} apart from the largest, with "
        f"{100 * volumes[order].sum() / volumes.sum():.2g} % of the volume, of which "
        f"{sealed[order].sum()} are sealed pockets that touch no other boundary (the largest is at "
        f"{format_point(mesh.cell_centroids[cell])}; all are kept)"
    ]


def crumbs(places: Points) -> list[str]:
    if not len(places):
        return []
    return [
        f"it leaves out {len(places)} piece{'s' * (len(places) > 1)} that are too small or too "
        f"twisted for a cell, as near {format_point(places[0])}"
    ]
