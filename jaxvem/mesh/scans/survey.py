"""This module refines a mesh until a cut keeps an image's bodies, connections, walls and volume."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, concat_indices, sorted_unique
from jaxvem.errors import format_point
from jaxvem.mesh.cutting.losses import NEW_CELLS, Loss
from jaxvem.mesh.locate import MeshLike, locate
from jaxvem.mesh.scans.leaks import find_leaks
from jaxvem.mesh.scans.overlay import ROUND_OFF, Points, Vertices, Window, cell_boxes
from jaxvem.mesh.scans.phases import Coverage, Phase
from jaxvem.shapes.level_set import LevelSet
from jaxvem.shapes.voxels import as_interpolant

AnyMesh = TypeVar("AnyMesh", bound=MeshLike)

# Cubes of this width, in voxels, have connected vertices along any channel of single voxels.
FINEST = 0.55
# In rocks, a cut loses about six times the volume that lies over a cell's width from the vertices.
# That part of a phase causes a warning above the first fraction, and refinement above the second.
NOTABLE_FRACTION, MAX_FRACTION = 0.003, 0.016


def resolve_images(
    mesh: AnyMesh,
    surveys: Iterable["ImageSurvey"],
    refine: Callable[[AnyMesh, Indices], AnyMesh],
    limit: int,
) -> tuple[AnyMesh, list[str]]:
    """Refine the mesh for each surveyed image, and return it with any warnings.

    Raises:
        MeshError: If the mesh would need more than ``limit`` cells.
    """
    places = []
    for survey in surveys:
        losses, missed = survey.find_losses(mesh)
        while losses:
            cells = sorted_unique(concat_indices([loss.cells for loss in losses]))
            if mesh.topology.n_cells + NEW_CELLS * len(cells) > limit:
                raise max(losses, key=lambda loss: len(loss.cells)).error(limit)
            losses, missed = survey.find_losses(mesh := refine(mesh, cells))
        places += missed
    return mesh, [
        "the image has crevices or minor throats that are thinner than the cells, as at "
        f"{format_point(x)}, and these are lost (more cells keep more of them)"
        for x in places[:1]
    ]


class ImageSurvey(NamedTuple):
    """A survey holds one image of a shape, analysed for a mesh and for its refinements."""

    window: Window
    typical: float  # the median width of the cells along the surface, before any refinement
    inside: Phase
    outside: Phase

    @classmethod
    def of_each(cls, mesh: MeshLike, level_set: LevelSet) -> Iterator["ImageSurvey"]:
        """Yield a survey for each image of the level set whose surface passes through the mesh."""
        for part in level_set.parts:
            if (image := as_interpolant(part)) is None:
                continue
            if (window := Window.of(mesh, level_set.shape, part, image)) is None:
                continue
            if not len(cells := _cells_at(mesh, image.surface_points(), 0)[0]):
                continue
            widths = np.cbrt(np.asarray(mesh.cell_volumes)[cells])
            typical = float(np.quantile(widths, 0.5, weights=widths**2, method="inverted_cdf"))
            coarsest = np.ptp(cell_boxes(mesh)[:, cells], axis=0).max(axis=0)
            scales = typical / window.spacing, coarsest / window.spacing
            phases = (Phase.of(mask, *scales) for mask in (window.inside, window.outside))
            yield cls(window, typical, *phases)

    def find_losses(self, mesh: MeshLike) -> tuple[list[Loss], list[Float[np.ndarray, "3"]]]:
        """Return what a cut of these cells would lose but must not, and places of lesser losses."""
        window, found, missed = self.window, [], []
        for phase, is_inside in (self.inside, True), (self.outside, False):
            vertices, x = Vertices.of(mesh, window, is_inside), window.centres(phase.graph.voxels)
            coverage = Coverage.of(phase, vertices, window.spacing)
            found += [
                ("a small body", x[coverage.lost_bodies()]),
                ("a thin branch or sheet", x[coverage.lost_branches()]),
                ("a thin connection", x[coverage.severed_paths(keeps_openings=is_inside)]),
            ]
            if is_inside:
                leaks = find_leaks(mesh, window, self.typical)
                found.append(("a thin wall", leaks))
            far, total = x[coverage.missed_nodes()], phase.body_counts[1:].sum()
            if len(far) > MAX_FRACTION * total:
                found.append(("much of its volume in thin features, as", far[: len(far) // 2 + 1]))
            if len(far) > NOTABLE_FRACTION * total:
                missed.append(far[0])
        losses = [self._blame(mesh, description, x) for description, x in found if len(x)]
        return [loss for loss in losses if len(loss.cells)], missed

    def _blame(self, mesh: MeshLike, description: str, x: Points) -> Loss:
        """Find the cells at the points x, except for those that are finer than the voxels need."""
        spacing = self.window.spacing
        is_coarse = (np.ptp(cell_boxes(mesh), axis=0) > FINEST * spacing).any(axis=1)
        cells, x = _cells_at(mesh, x, spacing.max() / 2)
        cells, x = cells[is_coarse[cells]], x[is_coarse[cells]]
        # The cells that hold the points go first, since their neighbours may then do as they are.
        holders = locate(mesh, x)
        holders = sorted_unique(holders[is_coarse[holders] & (holders >= 0)])
        return Loss(description, holders if len(holders) else cells, x)


def _cells_at(mesh: MeshLike, x: Points, min_reach: float) -> tuple[Indices, Points]:
    """Return the cells whose bounding cubes contain any of the points x, and one point in each.

    Every cube reaches at least ``min_reach`` from its centre.
    """
    boxes = cell_boxes(mesh)
    reaches = np.maximum(np.ptp(boxes, axis=0).max(axis=1) / 2, min_reach) * (1 + ROUND_OFF)
    tree = KDTree(x, balanced_tree=False)
    distances, nearest = tree.query(
        boxes.mean(axis=0), p=np.inf, distance_upper_bound=reaches.max()
    )
    cells = np.flatnonzero(distances < reaches)
    return cells, x[nearest[cells]]
