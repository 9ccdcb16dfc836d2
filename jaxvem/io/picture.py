"""A picture of a plane slice through a solution. It needs no display."""

import os
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxvem.flow.evaluation import values_at
from jaxvem.flow.solution import Solution
from jaxvem.io.atomic import atomic_write
from jaxvem.mesh import Mesh
from jaxvem.mesh.locate import locate

AXES = ("x", "y", "z")
FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_SAMPLES = 40_000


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


def _plane(solution: Solution, normal: str | None, position: float | None) -> tuple[int, float]:
    """By default, the plane through the middle that the least flow crosses."""
    mesh = solution.mesh
    check_slice(mesh, normal, position)
    volumes, centroids = np.asarray(mesh.cell_volumes), np.asarray(mesh.cell_centroids)
    energy = volumes @ np.asarray(solution.outputs.polynomials.velocity)[..., 0] ** 2
    # Among directions with next to no flow, the thinnest shows most of the mesh.
    still = energy <= energy.min() + 1e-4 * energy.max()
    axis = int(np.where(still, np.ptp(mesh.points, axis=0), np.inf).argmin())
    axis = axis if normal is None else AXES.index(normal)
    if position is None:
        position = volumes @ centroids[:, axis] / volumes.sum()
        if not len(outlines(mesh, axis, position)[0]):
            position = centroids[volumes.argmax(), axis]
    return axis, float(position)


def plot_solution(
    path: str | os.PathLike[str], solution: Solution, normal: str | None, position: float | None
) -> None:
    # Matplotlib takes longer to import than the rest of the package.
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise ValueError(f"Cannot draw {path}: use one of the extensions {', '.join(FORMATS)}.")
    mesh, (axis, position) = solution.mesh, _plane(solution, normal, position)
    segments, faces = outlines(mesh, axis, position)
    lower, upper = segments.min(axis=(0, 1)), segments.max(axis=(0, 1))
    aspect = float(np.clip((upper - lower)[1] / (upper - lower)[0], 1 / 8, 8))
    counts = np.sqrt(_SAMPLES * np.array([1 / aspect, aspect])).astype(int)
    a, b = (np.linspace(*span) for span in zip(lower, upper, counts, strict=True))
    points = np.insert(np.stack(np.meshgrid(a, b), axis=2).reshape(-1, 2), axis, position, axis=1)
    cells = locate(mesh, points)
    velocity = values_at(solution.outputs.polynomials, cells, points, solution.degree).velocity
    velocity = np.where(cells[:, None] < 0, np.nan, velocity).reshape(len(b), len(a), 3)

    width = min(8, 5 / aspect)
    figure = Figure(figsize=(max(width, 2) + 1.6, width * aspect + 1), layout="compressed")
    axes = figure.subplots()
    image = axes.pcolormesh(a, b, np.linalg.norm(velocity, axis=2), vmin=0, rasterized=True)
    axes.add_collection(LineCollection(list(segments), colors="k", linewidths=0.3, alpha=0.5))
    walls = segments[mesh.topology.face_cells[faces, 1] < 0]
    axes.add_collection(LineCollection(list(walls), colors="k", linewidths=1))
    u, v = np.moveaxis(np.delete(velocity, axis, axis=2), 2, 0)
    density = tuple(np.clip(counts / 200, 0.5, 2))
    axes.streamplot(a, b, u, v, density, color="w", linewidth=0.7, arrowsize=0.7)
    names = np.delete(AXES, axis)
    axes.set(xlim=(a[0], a[-1]), ylim=(b[0], b[-1]), xlabel=names[0], ylabel=names[1])
    axes.set_box_aspect(aspect)
    axes.set_title(f"{AXES[axis]} = {position:.4g}")
    figure.colorbar(image, label="Speed")
    with atomic_write(path) as file:
        figure.savefig(file, format=suffix[1:], dpi=130)
