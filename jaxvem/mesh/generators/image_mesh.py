"""This module meshes the inside of a voxel image with a given number of cells."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxvem.errors import MeshError
from jaxvem.mesh.generators.structured import cube_mesh
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.scans.budget import Demand, spend_cells
from jaxvem.mesh.scans.graph import Mask
from jaxvem.mesh.scans.overlay import Window
from jaxvem.mesh.scans.survey import ImageSurvey, resolve_images
from jaxvem.mesh.seeds import Box
from jaxvem.shapes.level_set import LevelSet
from jaxvem.shapes.shape import Complement, Shape
from jaxvem.shapes.voxels import Voxels, as_interpolant

# The image's connections are secured after each of these fractions of the cells has been spent, so
# that the cells which they take come out of the count.
STAGES = (0.5, 0.8)
# Until then the mesh may grow by this many boxes for each cell asked for, and this many more. Half
# of them or more lie outside the shape.
MAX_BOXES, ALLOWANCE = 10, 4000
# Cubes of one width would have this fraction of the cells, which leaves the rest for grading.
UNIFORM_SHARE = 2 / 3
# The weight of thin pores against that of the flow. It equals that of each of the three axes,
# unless only the flow along one is wanted.
THINNESS, THINNESS_WITH_AXIS = 1 / 3, 0.1
# The loss of the first fraction of the volume gives a warning, and that of the second an error.
NOTABLE_LOSS, MAX_LOSS = 0.02, 0.1
VOLUME_SAMPLES = 200_000  # these measure the volume to about 0.2 %


class Scan(NamedTuple):
    """A scan is a shape that has an image throughout the box that is meshed."""

    shape: Shape
    level_set: LevelSet
    window: Window
    pores: Mask  # the window's voxels whose centres are inside the whole shape

    @classmethod
    def of(cls, shape: Shape, level_set: LevelSet, box: Box) -> "Scan | None":
        """Return the scan, or None if no image fills the box or no voxel is inside the shape."""
        for part in level_set.parts:
            if (image := as_interpolant(part)) is None:
                continue
            window = Window.of(cube_mesh(1, box), level_set.shape, part, image)
            if window is None or (abs(window.box - box) > window.spacing).any():
                continue
            pores = window.inside
            if not isinstance(shape.shape if isinstance(shape, Complement) else shape, Voxels):
                one_slice = np.argwhere(np.ones_like(pores[:1]))
                slices = (
                    window.centres(one_slice + np.array([i, 0, 0])) for i in range(len(pores))
                )
                pores = np.reshape([level_set.shape.on_host(x) < 0 for x in slices], pores.shape)
            return cls(shape, level_set, window, pores) if pores.any() else None
        return None

    def volume(self, box: Box) -> float:
        """Estimate the shape's volume within the box, from random points around the pores."""
        voxels = np.flatnonzero(ndimage.maximum_filter(self.pores, 3))
        # Every voxel gets an equal share of the points.
        picks = voxels[np.arange(VOLUME_SAMPLES) * len(voxels) // VOLUME_SAMPLES]
        offsets = np.random.default_rng(0).random((VOLUME_SAMPLES, 3)) - 0.5
        x = self.window.centres(
            np.column_stack(np.unravel_index(picks, self.pores.shape)) + offsets
        )
        is_inside = (self.level_set.shape.on_host(x) < 0) & (x == x.clip(*box)).all(axis=1)
        return float(is_inside.mean() * len(voxels) * self.window.spacing.prod())


def mesh_scan(
    scan: Scan, cells: int, name: str, box: Box, periodic: str, axis: int | None
) -> tuple[Mesh, list[str]]:
    """Mesh the scan with about this many cells, and return the mesh with the cut's warnings.

    If an ``axis`` is given, the mesh serves only the flow along it, and may lose pores that carry
    none. Otherwise it serves the flows along all three, and keeps the volume.
    """
    axes, thinness = (range(3), THINNESS) if axis is None else ([axis], THINNESS_WITH_AXIS)
    demand = Demand.of(scan.window, scan.pores, axes, thinness)
    mesh = cube_mesh(_root_counts(box, scan.pores.mean(), cells), box, periodic)
    limit = mesh.n_cells + MAX_BOXES * cells + ALLOWANCE
    for stage in STAGES:
        mesh = spend_cells(mesh, demand, stage * cells, Mesh.refined)
        surveys = ImageSurvey.of_each(mesh, scan.level_set)
        mesh = resolve_images(mesh, surveys, Mesh.refined, limit)[0]
    mesh, warnings = spend_cells(mesh, demand, cells, Mesh.refined)._cut(scan.shape, name, False)
    lost = 1 - mesh.volume / scan.volume(box) if axis is None else 0
    if lost > MAX_LOSS:
        raise MeshError(
            f"A mesh of {mesh.n_cells:,} cells loses {100 * lost:.0f} % of the image's volume, in "
            f"features that are thinner than the cells. Ask for {2 * mesh.n_cells:,} cells or "
            "more, or crop the image."
        )
    notice = f"the mesh has {100 * lost:.0f} % less volume than the image"
    return mesh, [notice, *warnings] if lost > NOTABLE_LOSS else warnings


def _root_counts(box: Box, porosity: float, cells: int) -> tuple[int, int, int]:
    """Return the numbers of the coarsest boxes, which divide into cubes of the mean width."""
    extent = box[1] - box[0]
    width = np.cbrt(porosity * extent.prod() / (UNIFORM_SHARE * cells))
    while (extent / width).prod() > cells / 2 and width < extent.min():
        width *= 2
    return tuple(np.maximum(np.round(extent / width), 1).astype(int).tolist())
