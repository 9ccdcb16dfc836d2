"""This module draws a plane slice through a solution into an image file. It needs no display."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxvem.files.atomic import atomic_write
from jaxvem.mesh import Mesh
from jaxvem.mesh.locate import locate
from jaxvem.results.evaluation import values_at
from jaxvem.results.outputs import Outputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AXES = ("x", "y", "z")
FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
SAMPLES = 40_000  # the number of points at which the velocity is sampled, over the whole slice
MAX_ASPECT = 8  # a slice with a larger aspect ratio is drawn stretched
# A velocity component is negligible if it has this fraction of the largest one's energy.
NEGLIGIBLE = 1e-4
SOLID_COLOUR = "0.72"  # the shade of grey that shows where there is no fluid
SAMPLES_PER_DENSITY = 200  # the samples along an axis for a streamline density of 1 in Matplotlib


class Slice(NamedTuple):
    """A slice holds the velocity on a grid in a coordinate plane, and the cells' outlines there."""

    axis: int  # the plane's normal: 0, 1 or 2
    position: float
    abscissae: Float[np.ndarray, " columns"]
    ordinates: Float[np.ndarray, " rows"]
    velocity: Float[np.ndarray, "rows columns 3"]  # NaN outside the mesh
    outlines: Float[np.ndarray, "segments 2 2"]
    # Whether each outline segment lies on the domain's boundary.
    on_boundary: Bool[np.ndarray, " segments"]
    aspect: float  # the picture's height over its width


def outlines(
    mesh: Mesh, axis: int, position: float
) -> tuple[Float[np.ndarray, "segments 2 2"], Int[np.ndarray, " segments"]]:
    """Intersect the mesh's faces with the plane x[axis] = position.

    Returns:
        The end points of the segments, in the plane's two coordinates, and the face of each.
    """
    topology, points = mesh.topology, np.asarray(mesh.points)
    heights = points[:, axis] - position
    above = heights > 0 if (heights > 0).any() else heights >= 0
    start, end = topology.face_vertices, topology.face_vertices[topology.next_corners]
    cut = np.flatnonzero(above[start] != above[end])
    start, end, faces = start[cut], end[cut], topology.corner_faces[cut]
    fraction = heights[start] / (heights[start] - heights[end])
    crossings = points[start] + fraction[:, None] * (points[end] - points[start])
    # Sorted along the line of intersection, the crossings alternately enter and leave a face, so
    # consecutive pairs are its segments even if it is not convex.
    along = (crossings * np.cross(mesh.face_normals[faces], np.eye(3)[axis])).sum(axis=1)
    order = np.lexsort((along, faces))
    return np.delete(crossings[order], axis, axis=1).reshape(-1, 2, 2), faces[order][::2]


def check_slice(mesh: Mesh, normal: str | None, position: float | None) -> None:
    """Raise ``ValueError`` unless the arguments are None or describe a plane that cuts the mesh."""
    if normal not in (*AXES, None):
        raise ValueError(f"The normal must be 'x', 'y' or 'z', not {normal!r}.")
    if position is None:
        return
    if normal is None:
        raise ValueError("A position needs a normal: 'x', 'y' or 'z'.")
    if not len(outlines(mesh, AXES.index(normal), position)[0]):
        span = mesh.points[:, AXES.index(normal)]
        raise ValueError(
            f"The plane {normal} = {position:g} misses the mesh, which spans {span.min():g} to "
            f"{span.max():g}. Choose a position that cuts it."
        )


def _choose_plane(
    mesh: Mesh, outputs: Outputs, normal: str | None, position: float | None
) -> tuple[int, float]:
    """Return the axis and the position of the slice, choosing any that is None.

    The default is the plane through the mesh's centroid that the least flow crosses. If that misses
    the mesh, it moves to the centroid of the largest cell.
    """
    check_slice(mesh, normal, position)
    volumes, centroids = np.asarray(mesh.cell_volumes), np.asarray(mesh.cell_centroids)
    energy = volumes @ np.asarray(outputs.polynomials.velocity)[..., 0] ** 2
    # Of the axes with negligible flow, the one along which the mesh is thinnest shows most of it.
    negligible = energy <= energy.min() + NEGLIGIBLE * energy.max()
    axis = int(np.where(negligible, np.ptp(mesh.points, axis=0), np.inf).argmin())
    axis = axis if normal is None else AXES.index(normal)
    if position is None:
        position = volumes @ centroids[:, axis] / volumes.sum()
        if not len(outlines(mesh, axis, position)[0]):
            position = centroids[volumes.argmax(), axis]
    return axis, float(position)


def _sample_slice(
    mesh: Mesh, outputs: Outputs, degree: int, axis: int, position: float, window: ArrayLike | None
) -> Slice:
    """Sample the velocity on a grid over the plane, or over a ``window`` in it."""
    segments, faces = outlines(mesh, axis, position)
    lower, upper = segments.min(axis=(0, 1)), segments.max(axis=(0, 1))
    if window is not None:
        corners = np.asarray(window, dtype=float)
        if corners.shape != (2, 2) or not (corners[0] < corners[1]).all():
            raise ValueError(f"window must be a lower and an upper corner in the plane: {window}.")
        lower, upper = corners
    width, height = upper - lower
    aspect = float(np.clip(height / width, 1 / MAX_ASPECT, MAX_ASPECT))
    counts = np.sqrt(SAMPLES * np.array([1 / aspect, aspect])).astype(int)
    a, b = (np.linspace(*span) for span in zip(lower, upper, counts, strict=True))
    points = np.insert(np.stack(np.meshgrid(a, b), axis=2).reshape(-1, 2), axis, position, axis=1)
    cells = locate(mesh, points)
    values = values_at(outputs.polynomials, cells, points, degree)
    velocity = np.where(cells[:, None] < 0, np.nan, values.velocity).reshape(len(b), len(a), 3)
    on_boundary = mesh.topology.face_cells[faces, 1] < 0
    on_boundary &= ~np.isin(faces, mesh.topology.periodic_faces)
    return Slice(axis, position, a, b, velocity, segments, on_boundary, aspect)


def plot_slice(
    path: str | os.PathLike[str],
    mesh: Mesh,
    outputs: Outputs,
    degree: int,
    normal: str | None,
    position: float | None,
    window: ArrayLike | None,
) -> None:
    """Draw the speed, the streamlines and the cells' outlines on a plane. See ``Solution.plot``."""
    # Matplotlib takes longer to import than the rest of the package.
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    picture_format(path)
    axis, position = _choose_plane(mesh, outputs, normal, position)
    cut = _sample_slice(mesh, outputs, degree, axis, position, window)
    a, b, names = cut.abscissae, cut.ordinates, np.delete(AXES, cut.axis)
    width = min(8, 5 / cut.aspect)  # inches
    figure = Figure(figsize=(max(width, 2) + 1.6, width * cut.aspect + 1), layout="compressed")
    axes = figure.subplots()
    axes.set_facecolor(SOLID_COLOUR)
    image = axes.pcolormesh(a, b, np.linalg.norm(cut.velocity, axis=2), vmin=0, rasterized=True)
    axes.add_collection(LineCollection(list(cut.outlines), colors="k", linewidths=0.3, alpha=0.5))
    walls = list(cut.outlines[cut.on_boundary])
    axes.add_collection(LineCollection(walls, colors="k", linewidths=1))
    u, v = np.moveaxis(np.delete(cut.velocity, cut.axis, axis=2), 2, 0)
    density = tuple(np.clip(np.array([len(a), len(b)]) / SAMPLES_PER_DENSITY, 0.5, 2))
    # If the flow in the plane is negligible, streamlines would show only numerical error.
    if np.nanmax(u**2 + v**2) > NEGLIGIBLE * np.nanmax(cut.velocity**2):
        axes.streamplot(a, b, u, v, density, color="w", linewidth=0.7, arrowsize=0.7)
    axes.set(xlim=(a[0], a[-1]), ylim=(b[0], b[-1]), xlabel=names[0], ylabel=names[1])
    axes.set_box_aspect(cut.aspect)
    axes.set_title(f"{AXES[cut.axis]} = {cut.position:.4g}")
    figure.colorbar(image, label="Speed")
    save_picture(figure, path)


def picture_format(path: str | os.PathLike[str]) -> str:
    """Return the image format that the path's extension names, or raise ``ValueError``."""
    if (suffix := Path(path).suffix.lower()) not in FORMATS:
        raise ValueError(f"Cannot draw {path}: use one of the extensions {', '.join(FORMATS)}.")
    return suffix[1:]


def save_picture(figure: "Figure", path: str | os.PathLike[str]) -> None:
    """Write a figure atomically, in the format that the path's extension names."""
    with atomic_write(path) as file:
        figure.savefig(file, format=picture_format(path), dpi=130)
