"""This module draws boundary faces in 3D, coloured by a value on each. It needs no display."""

import os
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvem.arrays.ragged import Indices
from jaxvem.mesh import Mesh
from jaxvem.mesh.loops import GENERIC_DIRECTION
from jaxvem.results.picture import AXES, picture_format, save_picture
from jaxvem.space.nodes import padded_loops

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

# The colour scale ignores this fraction of the area at each end, so that no sliver sets its range.
OUTLIERS = 0.005
UNIFORM = 1e-9  # values that differ by less than this fraction are drawn in one colour
ARROW = 0.05  # the length of an arrow, as a fraction of the colour bar
EXTREME_OFFSET = 14  # from an arrow to its extreme value, in points, past any factor of the ticks
# The view is along the faces' shortest principal axis, tilted by this much towards the other two.
OBLIQUE = (0.3, 0.2)
AMBIENT = 0.55  # the brightness of a face that is seen edge on


def plot_faces(
    path: str | os.PathLike[str],
    mesh: Mesh,
    faces: Indices,
    values: Float[np.ndarray, "faces ..."],
    label: str,
    limits: ArrayLike | None = None,
) -> None:
    """Draw the ``faces``, coloured by a number or by the length of a vector on each.

    ``label`` is the title of the colour bar, and ``limits`` are its two ends.
    """
    # Matplotlib takes longer to import than the rest of the package.
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

    picture_format(path)
    if values.shape not in ((len(faces),), (len(faces), 3)) or not np.isfinite(values).all():
        raise ValueError(f"Give a finite number or vector for each of the {len(faces)} faces.")
    values = np.linalg.norm(values, axis=1) if values.ndim == 2 else values
    vertices, _ = padded_loops(mesh.topology, faces)
    centres, areas = np.asarray(mesh.face_centroids)[faces], np.asarray(mesh.face_areas)[faces]
    view = _choose_view(centres)
    figure = Figure(figsize=(8, 5), layout="compressed")
    axes = figure.subplots()
    scale = _draw_colour_bar(axes, values, _colour_limits(values, areas, limits), label)
    colours = scale.to_rgba(values)
    cosines = np.asarray(mesh.face_normals)[faces] @ view[2:].T
    colours[:, :3] *= AMBIENT + (1 - AMBIENT) * abs(cosines)
    order = np.argsort(centres @ view[2])  # the furthest are painted first
    polygons = np.asarray(mesh.points)[vertices[order]] @ view[:2].T
    axes.add_collection(PolyCollection(list(polygons), color=colours[order], linewidths=0.2))
    _draw_axes(axes, polygons, view)
    axes.autoscale_view()
    axes.set(aspect="equal")
    axes.set_axis_off()
    save_picture(figure, path)


def _colour_limits(
    values: Float[np.ndarray, " faces"],
    areas: Float[np.ndarray, " faces"],
    limits: ArrayLike | None,
) -> Float[np.ndarray, "2"]:
    """Check the given ends of the colour scale, or choose ends that leave out the outliers.

    If the values without the outliers are uniform, the scale spans all the values. If those are
    uniform too, it spans 10 % on either side of them.
    """
    if limits is not None:
        ends = np.asarray(limits, dtype=float)
        if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise ValueError(f"limits must be a lower and a higher number, not {limits!r}.")
        return ends
    ends = np.quantile(values, [OUTLIERS, 1 - OUTLIERS], weights=areas, method="inverted_cdf")
    for lower, upper in ends, (values.min(), values.max()):
        if upper - lower > UNIFORM * max(abs(lower), abs(upper)):
            return np.array([lower, upper])
    return values.mean() + np.array([-0.1, 0.1]) * (abs(values.mean()) or 1)


def _draw_colour_bar(
    axes: "Axes", values: Float[np.ndarray, " faces"], limits: Float[np.ndarray, "2"], label: str
) -> "ScalarMappable":
    """Draw the colour bar, and return its scale.

    An end that clips the values gets an arrow, and the extreme value is written beside it.
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    scale = ScalarMappable(Normalize(*limits), "viridis")
    shade = (limits[1] - limits[0]) / scale.cmap.N  # clipping by less than this changes no colour
    below, above = bool(values.min() < limits[0] - shade), bool(values.max() > limits[1] + shade)
    extend = (("neither", "max"), ("min", "both"))[below][above]
    bar = axes.figure.colorbar(
        scale, ax=axes, label=label, shrink=0.8, extend=extend, extendfrac=ARROW
    )
    style: dict = dict(
        xycoords="axes fraction",
        textcoords="offset points",
        ha="center",
        va="center",
        fontsize="small",
    )
    if below:
        bar.ax.annotate(f"min {values.min():.4g}", (0.5, -ARROW), (0, -EXTREME_OFFSET), **style)
    if above:
        bar.ax.annotate(f"max {values.max():.4g}", (0.5, 1 + ARROW), (0, EXTREME_OFFSET), **style)
    return scale


def _draw_axes(
    axes: "Axes", polygons: Float[np.ndarray, "faces corners 2"], view: Float[np.ndarray, "3 3"]
) -> None:
    """Draw the directions of the x, y and z axes, beside the lower left corner."""
    # This is the length of an axis's line, as a small fraction of the picture's extent.
    size = np.ptp(polygons, axis=(0, 1)).max() / 14
    origin = polygons.min(axis=(0, 1)) - size
    for name, arrow in zip(AXES, size * view[:2].T, strict=True):
        axes.plot(*np.column_stack([origin, origin + arrow]), "k", linewidth=0.8)
        tip = tuple(origin + 1.3 * arrow)
        axes.annotate(name, tip, annotation_clip=False, ha="center", va="center")


def _choose_view(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "3 3"]:
    """Choose a view of the points. Its rows point to the right, upwards and towards the viewer."""
    axes = np.linalg.eigh((points - points.mean(axis=0)).T @ (points - points.mean(axis=0)))[1].T
    # An eigenvector's sign is arbitrary, so each is turned towards one fixed direction.
    thin, middle, long = axes * np.where(axes @ GENERIC_DIRECTION < 0, -1, 1)[:, None]
    eye = thin + OBLIQUE[0] * middle - OBLIQUE[1] * long
    up = np.cross(eye, long)
    view = np.stack([np.cross(up, eye), up, eye])
    return view / np.linalg.norm(view, axis=1, keepdims=True)
