"""This module refines a mesh until a cut keeps the shape's bodies, branches, walls and names."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxvem.arrays.ragged import Indices, sorted_unique
from jaxvem.errors import format_list
from jaxvem.mesh.cut_mesh import CutResult
from jaxvem.mesh.cutting import notices
from jaxvem.mesh.cutting.losses import NEW_CELLS, Loss
from jaxvem.mesh.cutting.resolution import (
    Survey,
    find_lost_names,
    find_missed,
    find_severed,
    survey_shape,
)
from jaxvem.mesh.locate import MeshLike
from jaxvem.mesh.scans.survey import ImageSurvey, resolve_images
from jaxvem.shapes.level_set import LevelSet

AnyMesh = TypeVar("AnyMesh", bound=MeshLike)

# The mesh may grow to this many times its cells, and by this many more, which cost little to solve.
MAX_GROWTH, ALLOWANCE = 4, 2000
MAX_ROUNDS = 12  # a feature that is still unresolved is thousands of times smaller than the cells
# A fragment that no cell can take in may be a speck at a crevice, which recurs on every mesh. So
# such fragments, whether dropped or only disconnected, cause no more than this many rounds.
MAX_FRAGMENT_ROUNDS = 3


def cut_with_refinement(
    mesh: AnyMesh,
    level_set: LevelSet,
    cut: Callable[[AnyMesh], tuple[AnyMesh, CutResult]],
    refine: Callable[[AnyMesh, Indices], AnyMesh],
) -> tuple[AnyMesh, AnyMesh, CutResult]:
    """Refine the mesh where it is too coarse for the level set, and then cut it.

    Returns:
        The mesh as it was refined, and the two results of its ``cut``.

    Raises:
        MeshError: If that would take more than a few times the cells.
    """
    limit = MAX_GROWTH * mesh.topology.n_cells + ALLOWANCE
    images = list(ImageSurvey.of_each(mesh, level_set))
    fragment_rounds = MAX_FRAGMENT_ROUNDS - 1 if images else 0  # a scan has specks everywhere
    for rounds in range(MAX_ROUNDS + 1):
        mesh, image_notices = resolve_images(mesh, images, refine, limit)
        survey = survey_shape(mesh, level_set)
        room = (limit - mesh.topology.n_cells) // NEW_CELLS if rounds < MAX_ROUNDS else 0
        # Distorted features are refined if there is room, and lost ones must be.
        cells, loss = sorted_unique(survey.cells[np.isfinite(survey.gaps)]), _find_thin(survey)
        if 0 < len(cells) <= room:
            mesh = refine(mesh, cells)
            continue
        if loss is None:
            new, result = cut(mesh)
            missed = find_missed(mesh, level_set, survey, result.cap_centres)
            loss = _find_losses(mesh, level_set, survey, missed, result)
        if loss is None:
            dropped = result.dropped.parents[result.dropped.is_body]
            cells = np.union1d(dropped, find_severed(mesh, level_set, new))
            if not 0 < len(cells) <= room or fragment_rounds == MAX_FRAGMENT_ROUNDS:
                break
            fragment_rounds += 1
        elif len(cells := sorted_unique(loss.cells)) > room:
            raise loss.error(limit)
        mesh = refine(mesh, cells)
    result.notices.extend(
        notices.report_distortion(survey.samples.points[np.isfinite(survey.gaps)])
    )
    result.notices.extend(notices.report_crevices(survey.samples.points[missed]) + image_notices)
    return mesh, new, result


def _find_thin(survey: Survey) -> Loss | None:
    """Return the bottlenecks that are narrower than their cells, if there are any."""
    if not len(rows := np.flatnonzero(np.isfinite(survey.gaps) & survey.is_lost)):
        return None
    rows = rows[np.argsort(survey.gaps[rows])]
    width = np.median(survey.gaps[rows])
    description = f"a body, a branch or a wall that is only {width:.2g} across"
    return Loss(description, survey.cells[rows], survey.samples.points[rows])


def _find_losses(
    mesh: MeshLike, level_set: LevelSet, survey: Survey, missed: Indices, result: CutResult
) -> Loss | None:
    """Return a piece of surface or a name that the cut has missed, if there is one."""
    if len(rows := missed[~survey.is_crevice[missed]]):
        description = "a feature that passes between the vertices"
        return Loss(description, survey.cells[rows], survey.samples.points[rows])
    names, cells, points = find_lost_names(mesh, level_set, result.names)
    return Loss(f"the small patch {format_list(names, 4)}", cells, points) if names else None
