"""This module meshes those pores of a sample through which fluid can cross it."""

import os
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray
from jaxvem.errors import MeshError
from jaxvem.mesh.cut_mesh import report_cut
from jaxvem.mesh.cutting.notices import DISCONNECTS
from jaxvem.mesh.generators.shape_mesh import DEFAULT_CELLS, fit_mesh, own_box
from jaxvem.mesh.generators.structured import as_box
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.seeds import Box
from jaxvem.porous.percolation import percolating_cells, percolating_voxels
from jaxvem.shapes.level_set import LevelSet
from jaxvem.shapes.shape import Complement, Shape, as_shape
from jaxvem.shapes.voxels import Interpolant, Voxels
from jaxvem.tracing.pytrees import set_fields
from jaxvem.tracing.tracers import has_tracers, stop_gradient, to_host_if_concrete

WALL = "wall"
# By default, cubes of one width would be this many times the ratio of the pores' volume to their
# walls' area in voxel faces. A round bore is then 2.5 cubes across, before any grading.
WIDTH_IN_RATIOS, MIN_IMAGE_CELLS = 2, 10_000


class PoreSpace(NamedTuple):
    """This tuple holds the mesh of the percolating pores, or None, and the sample's porosities."""

    mesh: Mesh | None
    box: Box
    porosity: Float[AnyArray, ""] | float
    connected_porosity: Float[AnyArray, ""] | float

    @classmethod
    def of(
        cls, sample: object, box: ArrayLike | None, axis: int, periodic: str, cells: int | None
    ) -> "PoreSpace":
        """Mesh a sample that is given as for ``permeability``. A traced one moves the mesh."""
        shape = _as_sample(sample, box)
        image = shape.shape if isinstance(shape, Complement) else shape
        if isinstance(image, Voxels) and has_tracers(image.bounds):
            raise MeshError("The box of an image cannot be traced. Scale the permeability instead.")
        if LevelSet(shape, np.zeros((0, 3))).stop_gradient().is_traced:
            raise MeshError(
                "permeability meshes its sample on the host, so it cannot be traced by jit or "
                "vmap. Call it once, and trace solve on result.solution.mesh.with_shapes."
            )
        if isinstance(image, Voxels) and (box is None or np.array_equal(image.box, as_box(box))):
            pores = image if image is shape else _with_array(image, 1.0 - image.array)
            return _mesh_image(pores, axis, periodic, cells)
        bounds = own_box(stop_gradient(shape)) if box is None else as_box(box)
        return _mesh_shape(shape, bounds, axis, periodic, DEFAULT_CELLS if cells is None else cells)


def _as_sample(sample: object, box: ArrayLike | None) -> Shape:
    """Return a shape as it is, and an array or a file as an image, by default of unit voxels."""
    if callable(sample):
        return as_shape(sample)
    if isinstance(sample, str | os.PathLike):
        return Voxels(sample, box)
    array = Voxels(sample).array  # type: ignore[arg-type]
    return Voxels(array, ((0, 0, 0), array.shape) if box is None else box)


def _with_array(image: Voxels, array: object) -> Voxels:
    """Return an image with other voxels in the same box."""
    set_fields(other := copy(image), array=array)
    return other


def _mesh_image(image: Voxels, axis: int, periodic: str, cells: int | None) -> PoreSpace:
    """Mesh the percolating voxels of an image. The voxels give the porosities."""
    inside, box = np.asarray(stop_gradient(image.array)) > 0.5, np.asarray(image.box)
    flowing = percolating_voxels(inside, axis, tuple(map("xyz".index, periodic)))
    porosity, is_joined = image.array.mean(), tuple(name in periodic for name in "xyz")
    # The cut's other warnings concern pores that carry next to no flow.
    report_cut(WALL, Interpolant(_with_array(image, inside), is_joined).seam_notices())
    if not flowing.any():
        return PoreSpace(None, box, porosity, 0.0)
    pores = _with_array(image, image.array * (flowing | ~inside))
    if cells is None:
        area = sum(np.diff(flowing, axis=i).sum() for i in range(3))
        width = WIDTH_IN_RATIOS * flowing.sum() / max(area, 1)
        cells = max(int(flowing.sum() / width**3), MIN_IMAGE_CELLS)
    fixed = to_host_if_concrete(stop_gradient(pores))
    mesh = _percolating(fit_mesh(fixed, cells, WALL, box, periodic, axis=axis)[0], axis)
    if mesh is None:
        raise MeshError(
            f"The image percolates along {'xyz'[axis]}, but only through openings in its sides "
            f"that a mesh of {cells:,} cells closes. Ask for more cells."
        )
    mesh = mesh.with_shapes({WALL: pores}) if has_tracers(pores) else mesh
    return PoreSpace(mesh, box, porosity, porosity * flowing.sum() / inside.sum())


def _mesh_shape(shape: Shape, box: Box, axis: int, periodic: str, cells: int) -> PoreSpace:
    """Mesh any shape, and keep the percolating cells. The cells give the porosities."""
    extent = box[1] - box[0]
    level_set = LevelSet(shape, np.diag(extent)[[name in periodic for name in "xyz"]])
    fixed = level_set.stop_gradient().shape if level_set.is_traced else shape
    whole, warnings = fit_mesh(fixed, cells, WALL, box, periodic, axis=axis)
    report_cut(WALL, [warning for warning in warnings if not warning.startswith(DISCONNECTS)])
    if (mesh := _percolating(whole, axis)) is None:
        return PoreSpace(None, box, whole.volume / extent.prod(), 0.0)
    if level_set.is_traced:
        whole, mesh = (one.with_shapes({WALL: shape}) for one in (whole, mesh))
    return PoreSpace(mesh, box, whole.volume / extent.prod(), mesh.volume / extent.prod())


def _percolating(mesh: Mesh, axis: int) -> Mesh | None:
    """Return the part of the mesh that is connected to a path along the axis, if there is one."""
    if not percolating_cells(mesh, axis).any():
        return None
    return mesh._select_cells(partial(percolating_cells, axis=axis))
