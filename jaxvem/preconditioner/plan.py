"""What the preconditioner does in each cell, decided on the host from the cells' shapes."""

import logging
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.flow.walls import Walls
from jaxvem.mesh import Mesh
from jaxvem.mesh.ragged import flags_at
from jaxvem.preconditioner.cell_shapes import CellShapes, cell_shapes
from jaxvem.preconditioner.coarse import Network, plan_network
from jaxvem.preconditioner.patch_plan import Budget, PatchIndices, PatchPlan, plan_patches
from jaxvem.preconditioner.patch_unknowns import Constraints
from jaxvem.space.layout import NOWHERE
from jaxvem.space.memory import available_memory, estimate_memory
from jaxvem.space.nodes import count_nodes
from jaxvem.space.space import Space

# Aspect ratios, of length over thickness. Beyond the first, the node smoother alone converges too
# slowly, and a cell goes into a patch. Beyond the second, the smoother does more harm than good.
# Beyond the third, a factorisation in single precision loses the softest modes.
STRETCHED, UNSMOOTHED, NEEDS_DOUBLE = 8, 40, 100
# Operations to factorise a patch, for each of its unknowns. Cutting a patch adds overlap and
# iterations, so it pays only beyond this.
PATCH_FLOPS = 8e6
MOST_STEPS = 128  # of the node smoother
# The coarse problem's multigrid fails on cells beyond this ratio, so it leaves them unmerged.
UNMERGED = 20
# Every device factorises the coarsest level, which takes gigabytes with this many stretched cells.
MOST_UNMERGED = 25_000
# The share of the spare memory that the patches may take.
PATCH_MEMORY = 0.6
# Times, in operations of a factorisation: an iteration's for each unknown and for each entry of the
# factors, and that to find one entry of an element matrix.
UNKNOWN_TIME, FACTOR_ENTRY_TIME, MATRIX_ENTRY_TIME = 5e4, 20, 5e3


class Strength(NamedTuple):
    """One rung of the safety net."""

    sweeps: int  # times the usual smoothing
    aspect: float  # cells more stretched than this go into patches
    flops: float  # as PATCH_FLOPS
    description: str


STRENGTHS = (
    Strength(1, STRETCHED, PATCH_FLOPS, "the usual preconditioner"),
    Strength(3, STRETCHED / 2, 3 * PATCH_FLOPS, "more sweeps and larger patches"),
    Strength(3, 0, np.inf, "a factorisation, as far as memory allows"),
)


class Structure(NamedTuple):
    """What is fixed when the preconditioner is compiled."""

    smoothing: int  # steps of the node smoother
    precision: type = np.float32  # of the factors
    exact: bool = False  # one patch holds every cell, so that nothing else is needed


class SplitPlan(NamedTuple):
    unsmoothed: Bool[Any, " cells"]
    patches: PatchIndices | None = None


class WholePlan(NamedTuple):
    network: Network
    lifetime: Int[Any, ""]  # iterations that take as long as factorising the patches


class Plan(NamedTuple):
    structure: Structure
    split: SplitPlan
    whole: WholePlan


def _plan(space: Space, steps: int, unsmoothed: Bool[np.ndarray, " cells"]) -> Plan:
    shapes = cell_shapes(space.mesh)
    flags = flags_at(unsmoothed, space.layout.cell_ids.ravel())
    network = shapes.remembered(
        space.parts, lambda: plan_network(shapes.mesh, _unmerged(shapes), space.parts)
    )
    return Plan(
        Structure(smoothing=0 if unsmoothed.all() else min(steps, MOST_STEPS)),
        SplitPlan(space.parts.put(flags, split=True)),
        WholePlan(network, lifetime=np.int32(0)),
    )


def _unmerged(shapes: CellShapes) -> Bool[np.ndarray, " cells"]:
    """The cells that the coarse problem keeps down to its coarsest level."""
    least = (
        np.sort(shapes.aspects)[-MOST_UNMERGED:][0] if len(shapes.aspects) > MOST_UNMERGED else 0
    )
    return shapes.aspects > max(UNMERGED, least)


def plan_without_patches(space: Space, steps: int = 0) -> Plan:
    return _plan(space, steps, np.zeros(space.mesh.n_cells, dtype=bool))


def plan_preconditioner(space: Space, walls: Walls, strength: int, smoothing: int | None) -> Plan:
    """``walls`` are the host's arrays, and ``smoothing`` is the user's number of steps.

    Raises ``MemoryError`` if the patches of a strength above 0 do not fit.
    """
    shapes, rung = cell_shapes(space.mesh), STRENGTHS[strength]
    usual_steps = shapes.smoothing_steps(space.degree, shapes.aspects <= STRETCHED)
    steps = rung.sweeps * (smoothing or usual_steps)
    # Where the mesh is one cell thick, a factorisation costs little and never stalls.
    chosen = (shapes.aspects > rung.aspect) | shapes.spanning
    if not chosen.any():
        return plan_without_patches(space, steps)
    single = strength == 0 and shapes.aspects.max() < NEEDS_DOUBLE
    precision = np.float32 if single else np.float64
    try:
        patches = _patches(space, shapes, walls, chosen, rung.flops, precision)
    except MemoryError as error:
        if strength > 0:
            raise
        logging.getLogger("jaxvem").warning("%s Going on without them, more slowly.", error)
        return plan_without_patches(space, smoothing or MOST_STEPS // 2)
    plan = _plan(space, steps, shapes.aspects > UNSMOOTHED)
    return Plan(
        plan.structure._replace(precision=precision, exact=patches.exact),
        plan.split._replace(patches=patches.indices),
        plan.whole._replace(lifetime=_lifetime(patches, space)),
    )


def _patches(
    space: Space,
    shapes: CellShapes,
    walls: Walls,
    chosen: Bool[np.ndarray, " cells"],
    flops: float,
    precision: type,
) -> PatchPlan:
    spare = available_memory(space.parts) - estimate_memory(space.mesh.topology, space.scheme)
    budget = Budget(flops, PATCH_MEMORY * spare / space.parts.count, precision)
    constraints = Constraints(_given_components(space, shapes.latest, walls), walls.closed)
    flags = (np.packbits(array).tobytes() for array in (chosen, *constraints))
    key = space.degree, space.parts, space.padding, budget, *flags
    # The element matrices alone may rule the patches out, before the host has ordered them.
    node_counts = (space.layout.slot_node_ids != NOWHERE).sum(axis=1)
    rows = flags_at(chosen, space.layout.row_cell_ids.ravel())
    needed = 2 * np.dtype(precision).itemsize * ((3.0 * node_counts[rows]) ** 2).sum()
    if needed <= spare:
        patches = shapes.remembered(
            key, lambda: plan_patches(space, shapes.mesh, chosen, constraints, budget)
        )
        if (needed := patches.bytes * space.parts.count) <= spare:
            return patches
    raise MemoryError(
        f"The patches on {chosen.sum():,} cells of {space!r} need at least {needed / 1e9:.2g} GB, "
        f"but {spare / 1e9:.2g} GB are left. Fewer stretched cells, a lower degree or more devices "
        "would make room."
    )


def _given_components(space: Space, mesh: Mesh, walls: Walls) -> Bool[np.ndarray, "nodes 3"]:
    """All three on a wall, and the normal one on a symmetry plane that is normal to an axis.

    The latter are a quarter of the unknowns of a mesh that is one cell thick.
    """
    skin = space.layout.skin
    given = np.zeros((count_nodes(mesh.topology, space.scheme), 3), dtype=bool)
    given[skin.node_ids] = walls.fixed[:, None]
    along_axes = np.isclose(abs(mesh.face_normals[skin.faces]), 1, rtol=0, atol=1e-14)
    for axis, aligned in enumerate(along_axes.T):
        nodes = skin.nodes[aligned & walls.holds[:, 1]]
        given[skin.node_ids[nodes[nodes < len(skin.node_ids)]], axis] = True
    return given


def _lifetime(patches: PatchPlan, space: Space) -> np.int32:
    # Without the coarse problem and the smoother, a third of an iteration is left.
    unknowns = space.n_dofs / space.parts.count / (3 if patches.exact else 1)
    iteration = UNKNOWN_TIME * unknowns + FACTOR_ENTRY_TIME * patches.cost.entries
    set_up = patches.cost.flops + MATRIX_ENTRY_TIME * patches.matrix_entries
    return np.int32(np.ceil(set_up / iteration))
