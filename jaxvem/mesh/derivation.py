"""This module records how the points of a cut or joined mesh follow from its background mesh.

The *background* is the mesh as it was before its first cut or periodic join.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.types import AnyArray
from jaxvem.errors import MeshError
from jaxvem.mesh.checks import first_true
from jaxvem.mesh.geometry import HostPoints, Points, as_floats, dot
from jaxvem.mesh.names import index_of
from jaxvem.mesh.seeds import Seeds, VoronoiDiagram
from jaxvem.mesh.steps import DerivationStep, StepResult
from jaxvem.mesh.tiled_steps import replay_in_tiles
from jaxvem.mesh.topology import Static, Topology
from jaxvem.shapes.arrangement import Arrangement
from jaxvem.shapes.level_set import LevelSet
from jaxvem.shapes.shape import Periods, Shape
from jaxvem.tracing.tracers import is_staging, is_traced, namespace, stop_gradient

# One check that always passes, so that the list of checks is never empty.
_PASSED_CHECK = np.zeros((1, 3)), np.zeros(1, dtype=bool)


@dataclass(frozen=True, eq=False, repr=False)
class CutRecord(Static):
    """This class records the name, the shape and the mesh's periods at the time of one cut."""

    name: str
    form: str  # how the shape's parts are combined; see ``LevelSet.form``
    periods: Periods
    # The shape is None in a loaded mesh, and once it has been moved, since it may then be traced.
    shape: Shape | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Derivation(Static):
    """This class records the steps that lead from the background's points to those of a mesh.

    Replaying the steps with moved seeds or shapes gives new points for the same topology.
    """

    background: HostPoints  # the points before the first step; unused if seeds determine them
    steps: tuple[DerivationStep, ...] = ()
    cuts: tuple[CutRecord, ...] = ()

    def append(self, steps: list[DerivationStep], *cuts: CutRecord) -> "Derivation":
        """Return the derivation with further steps and cuts at its end."""
        return replace(self, steps=(*self.steps, *steps), cuts=(*self.cuts, *cuts))

    def without_shapes(self, names: Mapping[str, object]) -> "Derivation":
        """Return the derivation without the shapes of the cuts that have these names."""
        cuts = (replace(cut, shape=None) if cut.name in names else cut for cut in self.cuts)
        return replace(self, cuts=tuple(cuts))

    def level_sets(self, moved: Mapping[str, object]) -> list[LevelSet]:
        """Return each cut's level set, from its shape in ``moved`` or else its original shape."""
        names = [cut.name for cut in self.cuts]
        for name in moved:
            index_of(name, names, "cut", "cuts")
            if names.count(name) > 1:
                raise MeshError(
                    f"The mesh was cut {names.count(name)} times under the name {name!r}. To move "
                    "the shapes, give each cut its own name, or cut once by their intersection."
                )
        return [_checked_level_set(cut, moved.get(cut.name, cut.shape)) for cut in self.cuts]

    def compute_points(
        self,
        seeds: Seeds | None,
        diagram: VoronoiDiagram | None,
        level_sets: list[LevelSet],
        topology: Topology,
    ) -> tuple[Points, Int[AnyArray, ""]]:
        """Compute the mesh's points for these seeds and the level set of each cut.

        Also return a cell at which the move has gone too far for the topology, or -1 if there is
        none.
        """
        replay = partial(self._replay, diagram=diagram, topology=topology)
        if not is_traced(seeds) and not any(level_set.is_traced for level_set in level_sets):
            return replay(seeds, level_sets)
        fixed_seeds, fixed = (
            stop_gradient(seeds),
            [level_set.stop_gradient() for level_set in level_sets],
        )
        if is_staging() or is_traced(fixed_seeds) or any(one.is_traced for one in fixed):
            # One program compiles much faster than its hundreds of operations would separately.
            return jax.jit(lambda: replay(seeds, level_sets))()
        # Under an eager derivative, the tiles give the points and the concrete values are checked.
        start = self.background if seeds is None or diagram is None else diagram.vertices(seeds)
        return replay_in_tiles(start, self.steps, level_sets), replay(fixed_seeds, fixed)[1]

    def _replay(
        self,
        seeds: Seeds | None,
        level_sets: list[LevelSet],
        diagram: VoronoiDiagram | None,
        topology: Topology,
    ) -> tuple[Points, Int[AnyArray, ""]]:
        """Apply every step, and return the points and the cell at the first failed check, or -1."""
        results = [StepResult(self.background, *_PASSED_CHECK)]
        if seeds is not None and diagram is not None:
            vertices = diagram.vertices(seeds := as_floats(seeds))
            broken = diagram.broken_cells(*stop_gradient((seeds, vertices)))
            results.append(StepResult(vertices, seeds, broken))
        for step in self.steps:
            results.append(step.apply(results[-1].points, level_sets))
        checks = [stop_gradient((r.checked, r.too_far)) for r in results if r.too_far is not None]
        places, flags = zip(*checks, strict=True)
        xp, points = namespace(*places, *flags), results[-1].points
        index = first_true(xp.concatenate(flags))
        cell = _nearest_cell(stop_gradient(points), topology, xp.concatenate(places)[index])
        return points, namespace(index, cell).where(index < 0, -1, cell)


def _checked_level_set(cut: CutRecord, shape: object) -> LevelSet:
    """Return a shape's level set, or raise MeshError if it is missing or unlike the cut's form."""
    if shape is None:
        raise MeshError(
            f"This mesh does not hold the shape {cut.name!r}, since it was moved or loaded. Give "
            "it to with_shapes too, or move the mesh that cut returned."
        )
    level_set = LevelSet(shape, cut.periods)
    if level_set.form != cut.form and Arrangement.symbol not in cut.form:
        # In a mesh that release 0.2 saved, each surface is one smooth part.
        level_set = LevelSet(level_set.shape, cut.periods, keeps_edges=False)
    if level_set.form != cut.form:
        raise MeshError(
            f"The cut {cut.name!r} was made by a shape of the form {cut.form:.200}, but the moved "
            f"one is {level_set.form:.200}. Combine the same kinds of shapes, or cut afresh."
        )
    return level_set


def _nearest_cell(points: Points, topology: Topology, x: Float[AnyArray, "3"]) -> Int[AnyArray, ""]:
    """Return one of the cells at the mesh point that is nearest to x."""
    cells = np.zeros(topology.n_points, dtype=np.int32)
    cells[topology.face_vertices] = topology.face_cells[topology.corner_faces, 0]
    return namespace(points, x).asarray(cells)[dot(points - x, points - x).argmin()]
