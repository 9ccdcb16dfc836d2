"""This module makes a shape from a segmented 3D image."""

import logging
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike, DTypeLike

from jaxvem.arrays.types import AnyArray
from jaxvem.files.images import read_image
from jaxvem.shapes.primitives import Box
from jaxvem.shapes.shape import Complement, Periods, Shape
from jaxvem.tracing.pytrees import register_fields, set_fields
from jaxvem.tracing.tracers import has_tracers, is_traced, namespace

# The image is periodic along an axis if its length equals a period to this relative tolerance.
PERIOD_TOLERANCE = 1e-6
MAX_LISTED = 10  # the number of an image's values that an error lists
# Opposite sides do not match if they differ by this many times as much as adjacent slices do, and
# in over this fraction of their pore voxels.
MISMATCH_FACTOR, MIN_MISMATCH = 1.5, 0.01
# The difference between adjacent slices is taken at this quantile, which ignores a few flat walls.
SLICE_QUANTILE = 0.9


@register_fields()
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Voxels(Shape):
    """This shape is the region that the true voxels of a 3D image occupy.

    Its surface is where the trilinear interpolant between the voxels' centres equals one half, so
    it has no staircase. Everything beyond the image's box is outside.

    Args:
        array: The image, indexed as ``array[x, y, z]``. It holds booleans, or 0 and one positive
            integer, or volume fractions from 0 to 1, which can be differentiated. It may also be
            the path of a ``.npy``, ``.npz``, TIFF, MetaImage, NIfTI, NRRD or raw file, or of a
            folder of TIFF slices.
        box: The corners ``(lower, upper)`` of the box that the image fills. For an array, the
            default is the unit cube. For a file, it follows from the file's spacing, origin and
            directions; if the file has none, a voxel is a unit cube.
        label: The value of the voxels that are inside, in an image that has several.
        scale: A positive factor that multiplies the box's coordinates.
        key: The name of the array in a ``.npz`` file that holds several 3D arrays.
        shape: The numbers of voxels along x, y and z in a raw file, in which x varies fastest.
        dtype: The type of a raw file's values, such as ``"uint8"``, or ``">u2"`` if big-endian.

    Raises:
        MeshError: If the file cannot be read, or if the library for its format is not installed.

    Example:
        >>> pores = Voxels(np.ones((8, 8, 16), bool), box=((0, 0, 0), (1, 1, 2)))
    """

    array: Shaped[AnyArray, "x y z"]
    bounds: Box

    def __init__(
        self,
        array: ArrayLike | str | os.PathLike[str],
        box: ArrayLike | None = None,
        label: float | None = None,
        *,
        scale: float = 1.0,
        key: str | None = None,
        shape: Sequence[int] | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        if not (isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf):
            raise ValueError(f"The scale of Voxels must be a positive number, not {scale!r}.")
        if isinstance(path := array, str | os.PathLike):
            array, own_box, notices = read_image(Path(path), key, shape, dtype)
            box = own_box if box is None else box
            if notices:
                logging.getLogger("jaxvem").warning("%s: %s.", path, "; ".join(notices))
        elif not (key is None and shape is None and dtype is None):
            raise ValueError("key, shape and dtype describe a file, but Voxels was given an array.")
        try:
            lower, upper = cast(
                tuple[AnyArray, AnyArray], ((0,) * 3, (1,) * 3) if box is None else box
            )
        except (TypeError, ValueError):
            raise ValueError(f"box must be (lower, upper), not {box!r:.80}.") from None
        bounds = Box(lower, upper)
        bounds = bounds if scale == 1 else Box(scale * bounds.lower, scale * bounds.upper)
        set_fields(self, array=_check_image(cast(ArrayLike, array), label), bounds=bounds)

    @property
    def box(self) -> Float[AnyArray, "2 3"]:
        """Return the box that the image fills.

        Returns:
            Its lower and upper corners, in an array of shape (2, 3).
        """
        corners = self.bounds.lower, self.bounds.upper
        return namespace(*corners).stack(corners)

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """Return the interpolated image's level set, intersected with the image's bounds."""
        return (Interpolant(self, (False,) * 3) & self.bounds).values(points)

    def decompose(self, periods: Periods) -> Shape:
        """Rewrite the shape as the intersection of its interpolant with the six planes of its box.

        Args:
            periods: The translations between the mesh's periodic sides, of shape (n, 3). The image
                is interpolated periodically along any axis on which a period equals its length.

        Returns:
            The intersection.
        """
        along_axes = periods[np.count_nonzero(periods, axis=1) == 1]
        box = self.box
        # A traced box cannot be compared with the periods, so it is taken to match them.
        lengths = abs(along_axes).sum(axis=0) if is_traced(box) else box[1] - box[0]
        matches = np.isclose(abs(along_axes), lengths, PERIOD_TOLERANCE, 0) & (along_axes != 0)
        periodic = tuple(matches.any(axis=0).tolist())
        return Interpolant(self, periodic) & self.bounds.decompose(periods)

    def __repr__(self) -> str:
        return f"Voxels({' x '.join(map(str, self.array.shape))})"


def _check_image(array: ArrayLike, label: float | None) -> Shaped[AnyArray, "x y z"]:
    """Validate an image, and return a copy that holds booleans or fractions from 0 to 1."""
    image = jnp.asarray(array) if has_tracers(array) else np.array(array)
    if image.ndim != 3 or not image.size or image.dtype.kind not in "biuf":
        raise ValueError(f"Voxels needs a 3D array of booleans, not {image.dtype}{image.shape}.")
    if label is not None:
        return _select(image, label)
    if is_traced(image) or image.dtype == bool:
        return image
    if image.min() >= 0 and image.max() <= 1:
        return image.astype(image.dtype.newbyteorder("="), copy=False)  # JAX needs native order
    if image.dtype.kind != "f" and ((image == 0) | (image == image.max())).all():
        return image != 0  # a segmented image is often saved with the values 0 and 255
    raise ValueError(
        f"Voxels needs booleans, or fractions from 0 to 1, but the array runs from {image.min()} "
        f"to {image.max()}. Choose the voxels by a label, or as in array > threshold."
    )


def _select(image: Shaped[AnyArray, "x y z"], label: float) -> Shaped[AnyArray, "x y z"]:
    """Return whether each voxel has the label, after checking that some voxel does."""
    if not isinstance(label, numbers.Real | np.bool_):
        raise ValueError(f"The label must be a number, not {label!r:.80}.")
    if is_traced(selected := image == label) or selected.any():
        return selected
    values = np.unique(image).tolist()
    listed = ", ".join(f"{v:g}" for v in values[:MAX_LISTED]) + ", …" * (len(values) > MAX_LISTED)
    raise ValueError(f"No voxel has the label {label:g}. The image's values are {listed}.")


def as_interpolant(part: Shape) -> "Interpolant | None":
    """Return the image behind one part of a level set, or None if the part is of another kind."""
    inner = part.shape if isinstance(part, Complement) else part
    return inner if isinstance(inner, Interpolant) else None


def seam_notices(part: Shape) -> list[str]:
    """Warn if one part of a level set is an image, however mapped, whose joined sides differ."""
    while not isinstance(part, Interpolant) and hasattr(part, "shape"):
        part = part.shape
    return part.seam_notices() if isinstance(part, Interpolant) else []


@register_fields(static=("periodic",))
@dataclass(frozen=True, eq=False)
class Interpolant(Shape):
    """This level set is h (1/2 − f), for the image's trilinear interpolant f and finest spacing h.

    Beyond the outermost voxel centres, f continues periodically or as a constant.
    """

    image: Voxels
    periodic: tuple[bool, ...]  # one flag for each axis

    @property
    def spacing(self) -> Float[AnyArray, "3"]:
        """Return the width of a voxel along each axis."""
        bounds = self.image.bounds
        return (bounds.upper - bounds.lower) / np.array(self.image.array.shape)

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """Return one half less the trilinear interpolant, times the least voxel spacing.

        The image wraps around along a periodic axis, and is extended by its edge values otherwise.
        """
        # In these coordinates, the centre of voxel (i, j, k) is at (i, j, k).
        position = (points - self.image.bounds.lower) / self.spacing - 0.5
        xp = namespace(position, self.image.array)
        array, counts = xp.asarray(self.image.array), np.array(self.image.array.shape)
        below, periodic = xp.floor(position), np.array(self.periodic)
        weights = 1 - (position - below), position - below
        indices = [
            xp.where(periodic, index % counts, xp.clip(index, 0, counts - 1)).astype(int)
            for index in (below, below + 1)
        ]
        fraction = 0
        for i, j, k in product((0, 1), repeat=3):
            weight = weights[i][:, 0] * weights[j][:, 1] * weights[k][:, 2]
            fraction += weight * array[indices[i][:, 0], indices[j][:, 1], indices[k][:, 2]]
        return (0.5 - fraction) * self.spacing.min()

    def seam_notices(self) -> list[str]:
        """Return a warning for each periodic axis along which the image's two sides do not match.

        The first and last slices of a periodic image differ as any adjacent slices do.
        """
        notices = []
        for axis in np.flatnonzero(self.periodic):
            slices = np.moveaxis(np.asarray(self.image.array) > 0.5, axis, 0)
            *steps, seam = (slices != np.roll(slices, -1, axis=0)).sum(axis=(1, 2))
            usual = max(np.quantile(steps, SLICE_QUANTILE), steps[0], steps[-1]) if steps else 0
            first, last = slices[0].sum(), slices[-1].sum()
            # A body that ends flush with a side changes the slices one way, as its other end does.
            is_flush = seam == abs(first - last) and seam in steps
            if seam > max(MISMATCH_FACTOR * usual, MIN_MISMATCH * (first + last)) and not is_flush:
                name = "xyz"[axis]
                notices.append(
                    f"the image is not periodic along {name}: {100 * seam / (first + last):.0f} % "
                    f"of its true voxels on the joined sides '{name}min' and '{name}max' face "
                    "false ones, which obstructs the flow (leave those sides unjoined, or mirror "
                    "the image with numpy.pad and mode='symmetric')"
                )
        return notices

    def surface_points(self) -> Float[np.ndarray, "n 3"]:
        """Return the centres of the faces between true and false voxels."""
        inside = np.asarray(self.image.array) > 0.5
        faces = [np.argwhere(np.diff(inside, axis=axis)) + np.eye(3)[axis] / 2 for axis in range(3)]
        return np.asarray(self.image.bounds.lower + (np.concatenate(faces) + 0.5) * self.spacing)
