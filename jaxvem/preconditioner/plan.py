"""This module decides on the host, from the cells' shapes, what the preconditioner does in each.

A *patch* is a group of cells whose unknowns are solved for together, by a sparse factorisation.
"""

import logging
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import take_flags
from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.discrete.matrix import cells_to_assemble
from jaxvem.mesh import Mesh
from jaxvem.preconditioner.cell_shapes import CellFlags, CellShapes, cell_shapes
from jaxvem.preconditioner.coarse import CoarseGeometry
from jaxvem.preconditioner.coarse_plan import CoarsePlan, plan_coarse_problem
from jaxvem.preconditioner.patch_plan import Budget, PatchIndices, PatchPlan, plan_patches
from jaxvem.preconditioner.patch_unknowns import Constraints
from jaxvem.runtime.memo import memoise
from jaxvem.space.memory import available_memory, copy_fits, estimate_memory
from jaxvem.space.nodes import count_nodes
from jaxvem.space.space import Space
from jaxvem.space.subset import Subset
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import stop_gradient

# These are aspect ratios. Beyond the first, the node smoother alone converges too slowly, and a
# cell goes into a patch. Beyond the second, the smoother does more harm than good. Beyond the
# third, a factorisation in single precision loses the softest modes.
STRETCHED, UNSMOOTHED, NEEDS_DOUBLE = 8, 40, 100
# A patch is divided if its factorisation takes more flops than this for each unknown at degree 2.
# Dividing adds overlap and iterations, so it pays only then. The limit grows as degree³.
PATCH_FLOPS = 8e6
MAX_STEPS = 128  # the most steps of the node smoother
STEPS_FOR_PATCHES = 64  # the smoother's steps if no patches fit
ALONG_AXIS = 1e-14  # a unit normal lies along an axis if that component is this close to ±1
# The coarse problem's multigrid fails on cells beyond this ratio, so it leaves them unmerged.
UNMERGED = 20
# Every device factorises the coarsest level, which takes gigabytes with this many stretched cells.
MAX_UNMERGED = 25_000
# The patches aim at the first fraction of the free memory, and may take the second. The rest is for
# the compiler, the mesh and the user's other arrays.
PATCH_MEMORY, MAX_PATCH_MEMORY = 0.6, 0.8
# These times are in flops of a factorisation. An iteration takes the first for each unknown, and
# the second for each entry of the factors. Each entry of an element matrix takes the third.
UNKNOWN_TIME, FACTOR_ENTRY_TIME, MATRIX_ENTRY_TIME = 5e4, 20, 5e3


class Strength(NamedTuple):
    """This is one strength of the preconditioner. A stalled solve is repeated at the next."""

    sweeps: int  # the factor on the usual number of smoothing steps
    aspect: float  # cells more stretched than this go into patches
    flops: float  # the limit that replaces PATCH_FLOPS
    description: str


STRENGTHS = (
    Strength(1, STRETCHED, PATCH_FLOPS, "the usual preconditioner"),
    Strength(3, STRETCHED / 2, 3 * PATCH_FLOPS, "more sweeps and larger patches"),
    Strength(3, 0, np.inf, "a factorisation, as far as memory allows"),
)


class Structure(NamedTuple):
    """This class holds the decisions that are static when the preconditioner is compiled."""

    smoothing: int | None  # the smoother's steps, or None to read their number at run time
    copies_table: bool  # whether the smoother keeps a copy of its table in single precision
    precision: type = np.float32  # the type of the patches' factors
    exact: bool = False  # one patch holds every cell, so that nothing else is needed
    direct_rows: int | None = None  # for a direct solve, the most rows of slots that a cell has


class ShardedPlan(NamedTuple):
    """This class holds the plan's arrays over each partition's own cells."""

    unsmoothed: Bool[AnyArray, " cells"] | None  # the cells that only the patches act on
    patches: PatchIndices | None = None
    assembled: Subset | None = None  # the cells, for a direct solve


class ReplicatedPlan(NamedTuple):
    """This class holds the plan's arrays that every device needs."""

    coarse: CoarsePlan
    geometry: CoarseGeometry
    lifetime: Int[AnyArray, ""]  # the iterations that cost as much as factorising the patches
    smoothing: Int[AnyArray, ""]


@register_fields(static=("structure",))
@dataclass(frozen=True, eq=False)
class PreconditionerPlan:
    """This class holds all the host's decisions. It implements ``problems.protocol.Plan``."""

    structure: Structure
    sharded: ShardedPlan
    replicated: ReplicatedPlan

    @property
    def has_factors(self) -> bool:
        """Return whether there are patches to factorise."""
        return self.sharded.patches is not None

    @property
    def is_direct(self) -> bool:
        """Return whether the Jacobian, without its global terms, is factorised by sparse LU.

        With global terms GMRES still runs, preconditioned by that LU. ``Preconditioner.is_direct``
        is then false, although this is true.
        """
        return self.structure.direct_rows is not None

    def with_arrays(self, sharded: ShardedPlan, replicated: ReplicatedPlan) -> "PreconditionerPlan":
        """Return the same plan with one partition's arrays."""
        return PreconditionerPlan(self.structure, sharded, replicated)


def _plan(space: Space, steps: int, unsmoothed: CellFlags) -> PreconditionerPlan:
    """Plan the coarse problem and the smoother, which leaves the ``unsmoothed`` cells alone."""
    shapes = cell_shapes(space.mesh)
    flags = take_flags(unsmoothed, space.layout.cell_ids.ravel())
    coarse = memoise(
        shapes,
        (space.degree, space.partitions),
        lambda: plan_coarse_problem(
            shapes.mesh, _unmerged(shapes), space.plan.links, space.layout.size_class
        ),
    )
    steps = 0 if unsmoothed.all() else min(steps, MAX_STEPS)
    return PreconditionerPlan(
        Structure(
            # On a GPU the count is static, since a loop of run-time length would wait for the host.
            # A count of zero is static too, so that the smoother is left out.
            smoothing=steps if space.partitions.tuned_for_gpu or not steps else None,
            copies_table=copy_fits(space.tables.low.size, space.partitions),
        ),
        ShardedPlan(space.partitions.put(flags, sharded=True) if unsmoothed.any() else None),
        ReplicatedPlan(
            coarse,
            CoarseGeometry.of(stop_gradient(space.geometry)),
            lifetime=np.array(0, np.int32),
            smoothing=np.array(steps, np.int32),
        ),
    )


def _unmerged(shapes: CellShapes) -> CellFlags:
    """Flag the cells that the coarse problem keeps down to its coarsest level.

    They are those whose aspect ratio exceeds ``UNMERGED``, or if there are too many, the
    ``MAX_UNMERGED`` most stretched.
    """
    beyond_limit = np.sort(shapes.aspects)[:-MAX_UNMERGED]
    return shapes.aspects > beyond_limit.max(initial=UNMERGED)


def plan_without_patches(space: Space, steps: int = 0) -> PreconditionerPlan:
    """Plan only the coarse problem and the smoother, which takes ``steps`` steps in every cell."""
    return _plan(space, steps, np.zeros(space.mesh.n_cells, dtype=bool))


def plan_direct(space: Space) -> PreconditionerPlan:
    """Plan a sparse LU solve. The coarse problem then serves only to remove the divergence."""
    plan, (cells, rows) = plan_without_patches(space), cells_to_assemble(space)
    structure, sharded = plan.structure._replace(direct_rows=rows), ShardedPlan(None, None, cells)
    return PreconditionerPlan(structure, sharded, plan.replicated)


def plan_preconditioner(
    space: Space,
    marks: BoundaryMarks,
    strength: int,
    smoothing: int | None,
    stiff: CellFlags | bool = False,
) -> PreconditionerPlan:
    """Plan the iterative solver's preconditioner, at an index ``strength`` into ``STRENGTHS``.

    ``marks`` are the host's arrays, and ``smoothing`` is the user's number of steps, if any. The
    ``stiff`` cells go into patches whatever their shape. If the patches do not fit, they are left
    out at strength 0, and raise ``MemoryError`` above it.
    """
    try:
        return plan_with_patches(space, marks, strength, smoothing, stiff)
    except MemoryError as error:
        if strength > 0:
            raise
        logging.getLogger("jaxvem").warning("%s Going on without them, more slowly.", error)
        return plan_without_patches(space, smoothing or STEPS_FOR_PATCHES)


def plan_with_patches(
    space: Space,
    marks: BoundaryMarks,
    strength: int,
    smoothing: int | None,
    stiff: CellFlags | bool,
) -> PreconditionerPlan:
    """Plan as ``plan_preconditioner`` does, but raise ``MemoryError`` if the patches do not fit."""
    shapes, level = cell_shapes(space.mesh), STRENGTHS[strength]
    smoothed, stretched = shapes.aspects <= STRETCHED, shapes.aspects > level.aspect
    # Where the mesh is one cell thick, a factorisation costs little and never stalls.
    needed = stretched | stiff | shapes.is_one_cell_thick
    chosen = needed | shapes.with_outer_layers(stretched, smoothed)
    steps = level.sweeps * (smoothing or shapes.smoothing_steps(space.degree, smoothed, chosen))
    if not chosen.any():
        return plan_without_patches(space, steps)
    single = strength == 0 and shapes.aspects.max() < NEEDS_DOUBLE
    precision = np.float32 if single else np.float64
    # The soft modes of stiff cells run through the whole mesh, so only memory divides their patch.
    flops = np.inf if np.any(stiff) else level.flops * (space.degree / 2) ** 3
    patches_on = partial(_patches, space, shapes, marks, flops, precision)
    try:
        patches = patches_on(chosen)
    except MemoryError:  # the outer layers only save iterations, so they can be left out
        patches = patches_on(needed)
    plan = _plan(space, steps, shapes.aspects > UNSMOOTHED)
    return PreconditionerPlan(
        plan.structure._replace(precision=precision, exact=patches.exact),
        plan.sharded._replace(patches=patches.indices),
        plan.replicated._replace(lifetime=_lifetime(patches, space)),
    )


def _patches(
    space: Space,
    shapes: CellShapes,
    marks: BoundaryMarks,
    flops: float,
    precision: type,
    chosen: CellFlags,
) -> PatchPlan:
    """Plan the patches on the chosen cells, or raise ``MemoryError`` if they do not fit."""
    free = available_memory(space.partitions) - estimate_memory(space.mesh.topology, space.scheme)
    budget = Budget(flops, PATCH_MEMORY * free / space.partitions.count, precision)
    free *= MAX_PATCH_MEMORY
    constraints = Constraints(
        _prescribed_components(space, stop_gradient(space.mesh).concrete, marks),
        np.asarray(marks.closed),
    )
    flags = (np.packbits(array).tobytes() for array in (chosen, *constraints))
    key = space.degree, space.partitions, budget, *flags
    # The element matrices alone may rule the patches out, before the host has ordered them.
    node_counts = (space.layout.slot_node_ids != NOWHERE).sum(axis=1)
    rows = take_flags(chosen, space.layout.row_cell_ids.ravel())
    # This lower bound counts two copies of each row of slots' own block, at three unknowns a node.
    needed = 2 * np.dtype(precision).itemsize * ((3.0 * node_counts[rows]) ** 2).sum()
    if needed <= free:
        patches = memoise(
            shapes, key, lambda: plan_patches(space, shapes.mesh, chosen, constraints, budget)
        )
        if (needed := patches.bytes * space.partitions.count) <= free:
            return patches
    raise MemoryError(
        f"The patches on {chosen.sum():,} cells of {space!r} need at least {needed / 1e9:.2g} GB, "
        f"but {free / 1e9:.2g} GB are left. Fewer stretched cells, a lower degree or more devices "
        "would make room."
    )


def _prescribed_components(
    space: Space, mesh: Mesh, marks: BoundaryMarks
) -> Bool[np.ndarray, "nodes 3"]:
    """Flag the components of the velocity that the patches need not solve for.

    Those are all three on a wall, and the normal one on a symmetry plane that is normal to an axis.
    The latter are a quarter of the unknowns of a mesh that is one cell thick.
    """
    boundary_map = space.layout.boundary_map
    prescribed = np.zeros((count_nodes(mesh.topology, space.scheme), 3), dtype=bool)
    prescribed[boundary_map.node_ids] = marks.fixed[:, None]
    along_axes = np.abs(np.abs(mesh.face_normals[boundary_map.faces]) - 1) <= ALONG_AXIS
    for axis, aligned in enumerate(along_axes.T):
        nodes = boundary_map.nodes[aligned & marks.slipping]
        prescribed[boundary_map.node_ids[nodes[nodes < len(boundary_map.node_ids)]], axis] = True
    return prescribed


def _lifetime(patches: PatchPlan, space: Space) -> Int[np.ndarray, ""]:
    """Return the number of iterations that take as long as factorising the patches."""
    # Without the coarse problem and the smoother, a third of an iteration is left.
    unknowns = space.n_dofs / space.partitions.count / (3 if patches.exact else 1)
    iteration = UNKNOWN_TIME * unknowns + FACTOR_ENTRY_TIME * patches.cost.entries
    set_up = patches.cost.flops + MATRIX_ENTRY_TIME * patches.matrix_entries
    return np.array(np.ceil(set_up / iteration), np.int32)
