"""A picture of a plane slice through a solution. It needs no display."""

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
SAMPLES = 40_000  # of the velocity, over the whole slice
MOST_ASPECT = 8  # a more slender slice is drawn stretched
STILL = 1e-4  # a direction with this share of the greatest kinetic energy has next to no flow
SOLID = "0.72"  # a grey
SAMPLES_PER_DENSITY = 200  # along a side, for Matplotlib's usual density of streamlines


class Slice(NamedTuple):
    """A plane through the flow, in its own two coordinates."""

    axis: int
    position: float
    abscissae: Float[np.ndarray, " columns"]
    ordinates: Float[np.ndarray, " rows"]
    velocity: Float[np.ndarray, "rows columns 3"]  # NaN outside the mesh
    outlines: Float[np.ndarray, "segments 2 2"]
    on_boundary: Bool[np.ndarray, " segments"]
    aspect: float


def outlines(
    mesh: Mesh, axis: int, position: float
) -> tuple[Float[np.ndarray, "segments 2 2"], Int[np.ndarray, " segments"]]:
    """Where the faces cut the plane, in its two coordinates, and the face of each segment."""
    topology, points = mesh.topology, np.asarray(mesh.points)
    heights = points[:, axis] - position
    above = heights > 0 if (heights > 0).any() else heights >= 0
    start, end = topology.face_vertices, topology.face_vertices[topology.next_corners]
    cut = np.flatnonzero(above[start] != above[end])
    start, end, faces = start[cut], end[cut], topology.corner_faces[cut]
    share = heights[start] / (heights[start] - heights[end])
    crossings = points[start] + share[:, None] * (points[end] - points[start])
    # In order along its line, a non-convex face's crossings alternately enter and leave it.
    along = (crossings * np.cross(mesh.face_normals[faces], np.eye(3)[axis])).sum(axis=1)
    order = np.lexsort((along, faces))
    return np.delete(crossings[order], axis, axis=1).reshape(-1, 2, 2), faces[order][::2]


def check_slice(mesh: Mesh, normal: str | None, position: float | None) -> None:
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


def _plane(
    mesh: Mesh, outputs: Outputs, normal: str | None, position: float | None
) -> tuple[int, float]:
    """By default, the plane through the middle that the least flow crosses."""
    check_slice(mesh, normal, position)
    volumes, centroids = np.asarray(mesh.cell_volumes), np.asarray(mesh.cell_centroids)
    energy = volumes @ np.asarray(outputs.polynomials.velocity)[..., 0] ** 2
    # Among directions with next to no flow, the thinnest shows most of the mesh.
    still = energy <= energy.min() + STILL * energy.max()
    axis = int(np.where(still, np.ptp(mesh.points, axis=0), np.inf).argmin())
    axis = axis if normal is None else AXES.index(normal)
    if position is None:
        position = volumes @ centroids[:, axis] / volumes.sum()
        if not len(outlines(mesh, axis, position)[0]):
            position = centroids[volumes.argmax(), axis]
    return axis, float(position)


def _slice(
    mesh: Mesh, outputs: Outputs, degree: int, axis: int, position: float, window: ArrayLike | None
) -> Slice:
    segments, faces = outlines(mesh, axis, position)
    lower, upper = segments.min(axis=(0, 1)), segments.max(axis=(0, 1))
    if window is not None:
        corners = np.asarray(window, dtype=float)
        if corners.shape != (2, 2) or not (corners[0] < corners[1]).all():
            raise ValueError(f"window must be a lower and an upper corner in the plane: {window}.")
        lower, upper = corners
    width, height = upper - lower
    aspect = float(np.clip(height / width, 1 / MOST_ASPECT, MOST_ASPECT))
    counts = np.sqrt(SAMPLES * np.array([1 / aspect, aspect])).astype(int)
    a, b = (np.linspace(*span) for span in zip(lower, upper, counts, strict=True))
    points = np.insert(np.stack(np.meshgrid(a, b), axis=2).reshape(-1, 2), axis, position, axis=1)
    cells = locate(mesh, points)
    values = values_at(outputs.polynomials, cells, points, degree)
    velocity = np.where(cells[:, None] < 0, np.nan, values.velocity).reshape(len(b), len(a), 3)
    on_boundary = mesh.topology.face_cells[faces, 1] < 0
    on_boundary &= ~np.isin(faces, mesh.topology.twins)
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
    # Matplotlib takes longer to import than the rest of the package.
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    picture_format(path)
    cut = _slice(mesh, outputs, degree, *_plane(mesh, outputs, normal, position), window)
    a, b, names = cut.abscissae, cut.ordinates, np.delete(AXES, cut.axis)
    width = min(8, 5 / cut.aspect)  # inches
    figure = Figure(figsize=(max(width, 2) + 1.6, width * cut.aspect + 1), layout="compressed")
    axes = figure.subplots()
    axes.set_facecolor(SOLID)  # it shows wherever there is no fluid
    image = axes.pcolormesh(a, b, np.linalg.norm(cut.velocity, axis=2), vmin=0, rasterized=True)
    axes.add_collection(LineCollection(list(cut.outlines), colors="k", linewidths=0.3, alpha=0.5))
    walls = list(cut.outlines[cut.on_boundary])
    axes.add_collection(LineCollection(walls, colors="k", linewidths=1))
    u, v = np.moveaxis(np.delete(cut.velocity, cut.axis, axis=2), 2, 0)
    density = tuple(np.clip(np.array([len(a), len(b)]) / SAMPLES_PER_DENSITY, 0.5, 2))
    if np.nanmax(u**2 + v**2) > STILL * np.nanmax(cut.velocity**2):  # or they would show only error
        axes.streamplot(a, b, u, v, density, color="w", linewidth=0.7, arrowsize=0.7)
    axes.set(xlim=(a[0], a[-1]), ylim=(b[0], b[-1]), xlabel=names[0], ylabel=names[1])
    axes.set_box_aspect(cut.aspect)
    axes.set_title(f"{AXES[cut.axis]} = {cut.position:.4g}")
    figure.colorbar(image, label="Speed")
    save_picture(figure, path)


def picture_format(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in FORMATS:
        raise ValueError(f"Cannot draw {path}: use one of the extensions {', '.join(FORMATS)}.")
    return suffix[1:]


def save_picture(figure: "Figure", path: str | os.PathLike[str]) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=picture_format(path), dpi=130)
