"""The true voxels of a 3D image."""

import copy
from dataclasses import dataclass
from itertools import product
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray
from jaxvem.shapes.primitives import Box
from jaxvem.shapes.shape import Periods, Shape
from jaxvem.tracing.pytrees import register_fields, set_fields
from jaxvem.tracing.tracers import has_tracers, is_traced, namespace

# A period this close to the image's length, relative to it, is that length.
SAME_LENGTH = 1e-6


@register_fields()
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Voxels(Shape):
    """The true voxels of ``array[x, y, z]``, which fills ``box=(lower, upper)``.

    The surface is where the trilinear interpolant between the voxels' centres is one half, so it
    has no steps. Fractions from 0 to 1 may stand for false and true, and can be differentiated.
    """

    array: Shaped[AnyArray, "x y z"]
    bounds: Box

    def __init__(self, array: ArrayLike, box: ArrayLike = ((0, 0, 0), (1, 1, 1))) -> None:
        try:
            lower, upper = cast(tuple[AnyArray, AnyArray], box)
        except (TypeError, ValueError):
            raise ValueError(f"box must be (lower, upper), not {box!r:.80}.") from None
        set_fields(self, array=_checked_image(array), bounds=Box(lower, upper))

    @property
    def box(self) -> Float[AnyArray, "2 3"]:
        corners = self.bounds.lower, self.bounds.upper
        return namespace(*corners).stack(corners)

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return (_Interpolant(self, (False,) * 3) & self.bounds).values(points)

    def in_parts(self, periods: Periods) -> Shape:
        """Between joined sides that it just reaches, the image runs on from its other end."""
        along_axes = periods[np.count_nonzero(periods, axis=1) == 1]
        box = self.box
        lengths = abs(along_axes).sum(axis=0) if is_traced(box) else box[1] - box[0]
        wraps = np.isclose(abs(along_axes), lengths, SAME_LENGTH, 0) & (along_axes != 0)
        return _Interpolant(self, tuple(wraps.any(axis=0).tolist())) & self.bounds.in_parts(periods)

    def __repr__(self) -> str:
        return f"Voxels({' x '.join(map(str, self.array.shape))})"


def _checked_image(array: ArrayLike) -> Shaped[AnyArray, "x y z"]:
    image = jnp.asarray(array) if has_tracers(array) else copy.copy(np.asarray(array))
    if image.ndim != 3 or not image.size or image.dtype.kind not in "biuf":
        raise ValueError(f"Voxels needs a 3D array of booleans, not {image.dtype}{image.shape}.")
    if is_traced(image) or image.dtype == bool or (image.min() >= 0 and image.max() <= 1):
        return image
    if image.dtype.kind != "f" and ((image == 0) | (image == image.max())).all():
        return image != 0  # as a segmented image is saved, with 0 and 255
    raise ValueError(
        f"Voxels needs booleans, or fractions from 0 to 1, but the array runs from {image.min()} "
        f"to {image.max()}. Choose the voxels, as in array > threshold or array == label."
    )


@register_fields(static=("wraps",))
@dataclass(frozen=True, eq=False)
class _Interpolant(Shape):
    """Beyond the outer voxels' centres it is constant, or periodic along an axis that wraps."""

    image: Voxels
    wraps: tuple[bool, ...]

    def _spacing(self) -> Float[AnyArray, "3"]:
        return (self.image.bounds.upper - self.image.bounds.lower) / np.array(
            self.image.array.shape
        )

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        position = (points - self.image.bounds.lower) / self._spacing() - 0.5
        xp = namespace(position, self.image.array)
        array, counts = xp.asarray(self.image.array), np.array(self.image.array.shape)
        below = xp.floor(position)
        weights = 1 - (position - below), position - below
        indices = [
            xp.where(np.array(self.wraps), index % counts, xp.clip(index, 0, counts - 1)).astype(
                int
            )
            for index in (below, below + 1)
        ]
        share = 0
        for i, j, k in product((0, 1), repeat=3):
            weight = weights[i][:, 0] * weights[j][:, 1] * weights[k][:, 2]
            share += weight * array[indices[i][:, 0], indices[j][:, 1], indices[k][:, 2]]
        return (0.5 - share) * self._spacing().min()

    def surface_points(self) -> Float[np.ndarray, "n 3"]:
        """The middles of the faces between true and false voxels."""
        inside = np.asarray(self.image.array) > 0.5
        faces = [np.argwhere(np.diff(inside, axis=axis)) + np.eye(3)[axis] / 2 for axis in range(3)]
        return np.asarray(self.image.bounds.lower + (np.concatenate(faces) + 0.5) * self._spacing())
