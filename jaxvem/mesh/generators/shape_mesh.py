"""This module meshes the inside of a shape, by cutting an octree that is graded to suit it."""

import logging
import operator
from collections.abc import Sequence
from functools import reduce

import jax
import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxvem.errors import MeshError, format_point
from jaxvem.mesh.cut_mesh import report_cut
from jaxvem.mesh.generators.grading import Size, vectorise_size
from jaxvem.mesh.generators.image_mesh import Scan, mesh_scan
from jaxvem.mesh.generators.memory import check_memory, lattice_bytes
from jaxvem.mesh.generators.octree import OCTANTS, Level, grow_octree, octree_mesh
from jaxvem.mesh.generators.sizing import SizeField
from jaxvem.mesh.generators.structured import as_box, periodic_sides
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import check_name
from jaxvem.mesh.seeds import Box
from jaxvem.shapes.bounds import enclosing_box
from jaxvem.shapes.functions import PointFunction
from jaxvem.shapes.level_set import LevelSet
from jaxvem.shapes.probing import Lengths, Points
from jaxvem.shapes.shape import Shape, as_shape

DEFAULT_CELLS = 5000
# The cells' width goes as this power of the feature size. At 1, every branch would have as many
# cells across, and the long thin ones would take nearly all of them.
SIZE_POWER = 0.75
# The estimated count is brought within the first fraction of the target, and the true count within
# the second, in at most this many octrees and cuts.
ESTIMATE_TOLERANCE, COUNT_TOLERANCE, MAX_OCTREES, MAX_CUTS = 0.04, 0.2, 12, 3
MAX_ROOTS = 2  # the most boxes in the octree's first level, for each cell that is asked for
MAX_BOXES = 30  # the most boxes in any level, likewise
# A cut keeps a cell that is a quarter inside, and so about those with one of these points inside.
_PROBES = (OCTANTS[OCTANTS.sum(axis=1) % 2 == 0] - 0.5) / 2.5


def mesh_shape(
    shape: PointFunction,
    cells: int = DEFAULT_CELLS,
    name: str = "wall",
    box: ArrayLike | None = None,
    periodic: str = "",
    size: PointFunction | float | None = None,
) -> Mesh:
    """Mesh the inside of a shape with about this many cells, finer where it is thin or curved.

    Args:
        shape: A shape from ``jaxvem.shapes``, or a level-set function of one point that is negative
            inside. ``with_shapes`` moves it later, by ``name``.
        cells: The number of cells inside the shape. The mesh has more if the shape's branches and
            walls need them.
        name: The boundary name of the shape's surface, unless that has names of its own.
        box: The corners ``(lower, upper)`` of the box to which the mesh is confined. The default is
            the shape's own. Where the shape reaches its sides, they are named as in ``cube_mesh``.
        periodic: The axes along which opposite sides of the box are joined, such as "xz".
        size: A positive function of one point, written with ``jax.numpy``, to which the cells'
            width is made proportional instead. A constant gives cells of one width.

    Returns:
        A mesh of boxes with hanging nodes, cut by the shape.

    Raises:
        MeshError: If the shape has no box of its own and none is given, if nothing is inside it, or
            if resolving it would take more than a few times the cells.

    Example:
        >>> mesh_shape(shapes.Sphere((0, 0, 0), 1), cells=200).boundary_names
        ('wall',)
    """
    mesh, warnings = fit_mesh(as_shape(shape), cells, name, box, periodic, size)
    report_cut(name, warnings)
    return mesh


def fit_mesh(
    shape: Shape,
    cells: int,
    name: str,
    box: ArrayLike | None,
    periodic: str,
    size: PointFunction | float | None = None,
    axis: int | None = None,
    later: Sequence[Shape] = (),
) -> tuple[Mesh, list[str]]:
    """Mesh a shape as ``mesh_shape`` does, and return the cut's warnings instead of logging them.

    If an ``axis`` is given, the mesh of an image serves only the flow along that. The cells are
    counted and graded for what the ``later`` cuts will leave, though those are not made here.
    """
    if isinstance(cells, bool) or not isinstance(cells, int | np.integer) or cells < 1:
        raise MeshError(f"cells must be a positive integer, not {cells!r:.80}.")
    check_name(name, ())
    check_memory(cells, lattice_bytes([int(np.cbrt(3 * cells)) + 1] * 3, False))
    pairs, whole = periodic_sides(periodic), reduce(operator.and_, later, shape)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        if LevelSet(shape, np.zeros((0, 3))).is_traced:
            raise MeshError("mesh_shape needs a concrete shape. Mesh once, then trace with_shapes.")
        bounds = own_box(whole) if box is None else as_box(box)
        level_set = LevelSet(whole, np.diag(bounds[1] - bounds[0])[[a in periodic for a in "xyz"]])
        if size is None and not later and (scan := Scan.of(shape, level_set, bounds)):
            mesh, warnings = mesh_scan(scan, cells, name, bounds, periodic, axis)
        else:
            sizes = None if size is None else vectorise_size(size) or (lambda x: np.ones(len(x)))
            octrees = _Octrees(level_set, bounds, cells, sizes)
            mesh, warnings = _cut_octrees(octrees, shape, name, pairs, later)
    if not later and mesh.n_cells > (1 + COUNT_TOLERANCE) * cells + len(OCTANTS):
        logging.getLogger("jaxvem").warning(
            "The shape's thin features need %d cells, more than the %d asked for.",
            mesh.n_cells,
            cells,
        )
    return mesh, warnings


def _cut_octrees(
    octrees: "_Octrees",
    shape: Shape,
    name: str,
    pairs: list[tuple[str, str]],
    later: Sequence[Shape],
) -> tuple[Mesh, list[str]]:
    """Cut octrees until one keeps about the right count, and return the best with its warnings."""
    cells = octrees.cells
    target, attempts = float(cells), []
    for _ in range(MAX_CUTS):
        leaves, estimate = octrees.with_count(target)
        mesh, warnings = octree_mesh(leaves).with_joins(pairs)._cut(shape, name, False)
        count = estimate if later else mesh.n_cells
        attempts.append((abs(np.log(count / cells)), mesh, warnings))
        if abs(count / cells - 1) <= COUNT_TOLERANCE:
            break
        target = estimate * cells / count
    return min(attempts, key=lambda attempt: attempt[0])[1:]


def own_box(shape: Shape) -> Box:
    """Return the box around the shape, or raise MeshError if it has none."""
    box = enclosing_box(shape)
    if unbounded := [axis for axis, side in zip("xyz", box.T, strict=True) if np.isinf(side).any()]:
        raise MeshError(
            f"The extent of {shape!r:.80} along {' and '.join(unbounded)} is not known. Give "
            "box=(lower, upper)."
        )
    if (box[0] >= box[1]).any():
        raise MeshError(f"Nothing is inside {shape!r:.80}: its members do not overlap.")
    return box


class _Octrees:
    """This class grows octrees for one shape, in which the cells' widths differ by one factor."""

    def __init__(self, level_set: LevelSet, box: Box, cells: int, size: Size | None) -> None:
        self.shape, self.box, self.cells, self.size = level_set.shape, box, cells, size
        self.field = SizeField(level_set, box, max(4 * cells, 10_000))
        self.volume = float(np.prod(box[1] - box[0]))
        lattice = Level.covering(box, np.cbrt(self.volume / 1000)).centres
        inside = lattice[self.shape.signs(lattice) < 0]
        if not len(inside) and not len(self.field.samples.points):
            raise MeshError(
                f"Nothing between {format_point(box[0])} and {format_point(box[1])} is inside the "
                "shape. Check its units and its sign: a shape is negative inside."
            )
        sizes = self._sizes(np.r_[self.field.samples.points, inside])[0]
        # The octree's widths are powers of two times the one that the typical size asks for.
        self.typical, self.largest = float(np.median(sizes)), float(sizes.max())
        self.width = np.cbrt(self.volume * max(len(inside), 1) / len(lattice) / cells)

    def _sizes(self, x: Points) -> tuple[Lengths, Lengths]:
        """Return the relative width of cells at each point, and its clearance from the surface."""
        sizes, clearances = self.field(x)
        return sizes**SIZE_POWER if self.size is None else self.size(x), clearances

    def with_count(self, target: float) -> tuple[list[Level], int]:
        """Return the leaves of the octree that keeps nearest to ``target`` cells, and that count.

        The count goes as the width to the power -3, but in steps, so the search keeps a bracket.
        """
        bracket, attempts = [0.0, np.inf], []
        for _ in range(MAX_OCTREES):
            leaves, count = self._grow()
            attempts.append((abs(np.log(count / target)), leaves, count))
            if (
                attempts[-1][0] < ESTIMATE_TOLERANCE
                or bracket[0] > (1 - ESTIMATE_TOLERANCE / 3) * bracket[1]
            ):
                break
            bracket[int(count < target)] = self.width
            self.width *= np.cbrt(count / target).clip(1 / 2, 4)
            if not bracket[0] < self.width < bracket[1]:
                self.width = np.sqrt(bracket[0] * bracket[1])
        return min(attempts, key=lambda attempt: attempt[0])[1:]

    def _grow(self) -> tuple[list[Level], int]:
        """Return the leaves for the current width, and estimate how many of them a cut keeps."""
        scale, count = self.width / self.typical, 0
        least = max(np.cbrt(self.volume / (MAX_ROOTS * self.cells)), scale * self.largest / 2**0.5)
        doublings = max(np.ceil(np.log2(least / self.width)), 0)

        def divides(level: Level) -> Bool[np.ndarray, " n"]:
            """Flag the boxes that are too wide and may hold fluid, and count the other ones."""
            nonlocal count
            sizes, clearances = self._sizes(centres := level.centres)
            is_near, is_inside = clearances < level.radius, np.zeros(len(sizes), dtype=bool)
            is_inside[~is_near] = self.shape.signs(centres[~is_near]) < 0
            flags = (is_near | is_inside) & (level.spacing.max() > 2**0.5 * scale * sizes)
            if len(OCTANTS) * flags.sum() > MAX_BOXES * self.cells:
                count, flags = count + len(OCTANTS) * flags.sum(), flags & False
            probes = centres[is_near & ~flags, None] + _PROBES * level.spacing
            is_kept = (self.shape.signs(probes.reshape(-1, 3)) < 0).reshape(-1, 4).any(axis=1)
            count += is_kept.sum() + (is_inside & ~flags).sum()
            return flags

        leaves = grow_octree(Level.covering(self.box, self.width * 2**doublings), divides)
        return leaves, max(int(count), 1)
