"""How the points of a cut or joined mesh follow from those of its background, and its shapes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.types import AnyArray
from jaxvem.mesh.checks import first
from jaxvem.mesh.geometry import Points, as_floats, dot
from jaxvem.mesh.names import index_of
from jaxvem.mesh.seeds import Diagram, Seeds
from jaxvem.mesh.steps import DerivationStep, Made
from jaxvem.mesh.tiled_steps import replayed
from jaxvem.mesh.topology import Static, Topology
from jaxvem.runtime.errors import MeshError
from jaxvem.shapes.level_set import LevelSet
from jaxvem.shapes.shape import Periods, Shape
from jaxvem.tracing.tracers import is_staging, is_traced, namespace, stop_gradient

_NOTHING_STRAYED = np.zeros((1, 3)), np.zeros(1, dtype=bool)


@dataclass(frozen=True, eq=False, repr=False)
class Cut(Static):
    name: str
    form: str  # see ``LevelSet.form``
    periods: Periods
    # None once it has been moved, since it may then be traced, and in a mesh that was loaded.
    shape: Shape | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Derivation(Static):
    background: Float[np.ndarray, "points 3"]  # unless the mesh has seeds, which give them
    steps: tuple[DerivationStep, ...] = ()
    cuts: tuple[Cut, ...] = ()

    def then(self, steps: list[DerivationStep], *cuts: Cut) -> "Derivation":
        return replace(self, steps=(*self.steps, *steps), cuts=(*self.cuts, *cuts))

    def without_shapes(self, names: Mapping[str, object]) -> "Derivation":
        cuts = (replace(cut, shape=None) if cut.name in names else cut for cut in self.cuts)
        return replace(self, cuts=tuple(cuts))

    def level_sets(self, moved: Mapping[str, object]) -> list[LevelSet]:
        """For each cut, that of its moved shape or else of the one that it was made with."""
        names = [cut.name for cut in self.cuts]
        for name in moved:
            index_of(name, names, "cut", "cuts")
            if names.count(name) > 1:
                raise MeshError(
                    f"The mesh was cut {names.count(name)} times under the name {name!r}. To move "
                    "the shapes, give each cut its own name, or cut once by their intersection."
                )
        return [_level_set(cut, moved.get(cut.name, cut.shape)) for cut in self.cuts]

    def points(
        self,
        seeds: Seeds | None,
        diagram: Diagram | None,
        moved: Mapping[str, object],
        topology: Topology,
    ) -> tuple[Points, Int[AnyArray, ""]]:
        """The points, and a cell where the move has gone too far for the topology, or -1."""
        level_sets = self.level_sets(moved)
        replay = partial(self._replay, diagram=diagram, topology=topology)
        if not is_traced(seeds) and not any(level_set.is_traced for level_set in level_sets):
            return replay(seeds, level_sets)
        fixed_seeds, fixed = stop_gradient(seeds), [level_set.frozen() for level_set in level_sets]
        if is_staging() or is_traced(fixed_seeds) or any(one.is_traced for one in fixed):
            # One program compiles far sooner than its hundreds of steps.
            return jax.jit(lambda: replay(seeds, level_sets))()
        start = self.background if seeds is None or diagram is None else diagram.vertices(seeds)
        return replayed(start, self.steps, level_sets), replay(fixed_seeds, fixed)[1]

    def _replay(
        self,
        seeds: Seeds | None,
        level_sets: list[LevelSet],
        diagram: Diagram | None,
        topology: Topology,
    ) -> tuple[Points, Int[AnyArray, ""]]:
        made = [Made(self.background, *_NOTHING_STRAYED)]
        if seeds is not None and diagram is not None:
            vertices = diagram.vertices(seeds := as_floats(seeds))
            made.append(
                Made(vertices, seeds, diagram.broken_cells(*stop_gradient((seeds, vertices))))
            )
        for step in self.steps:
            made.append(step.take(made[-1].points, level_sets))
        checked = [stop_gradient((m.places, m.strayed)) for m in made if m.strayed is not None]
        places, flags = zip(*checked, strict=True)
        xp, points = namespace(*places, *flags), made[-1].points
        index = first(xp.concatenate(flags))
        cell = nearest_cell(stop_gradient(points), topology, xp.concatenate(places)[index])
        return points, namespace(index, cell).where(index < 0, -1, cell)


def _level_set(cut: Cut, shape: object) -> LevelSet:
    if shape is None:
        raise MeshError(
            f"This mesh does not hold the shape {cut.name!r}, since it was moved or loaded. Give "
            "it to with_shapes too, or move the mesh that cut returned."
        )
    level_set = LevelSet(shape, cut.periods)
    if level_set.form != cut.form:
        raise MeshError(
            f"The cut {cut.name!r} was made by a shape of the form {cut.form:.200}, but the moved "
            f"one is {level_set.form:.200}. Combine the same kinds of shapes, or cut afresh."
        )
    return level_set


def nearest_cell(points: Points, topology: Topology, x: Float[AnyArray, "3"]) -> Int[AnyArray, ""]:
    """A cell of the point that is nearest to x."""
    cells = np.zeros(topology.n_points, dtype=np.int32)
    cells[topology.face_vertices] = topology.face_cells[topology.corner_faces, 0]
    return namespace(points, x).asarray(cells)[dot(points - x, points - x).argmin()]
