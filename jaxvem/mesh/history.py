"""This module remembers how a cut mesh was made, so that it can be made again from finer cells.

To refine a cut mesh, its background is refined and then cut afresh. The new boundary then lies on
the shape, and its cells are as well shaped as those of any cut. A history is never saved, and it is
no part of a mesh's identity under ``jit``.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from jaxvem.arrays.ragged import Indices, sorted_unique
from jaxvem.mesh.geometry import HostPoints, Points
from jaxvem.shapes.shape import Shape
from jaxvem.tracing.tracers import is_traced


class Edit(NamedTuple):
    """An edit is one call of a method of ``Mesh``, such as a cut or the naming of a boundary."""

    method: Callable[..., Any]
    arguments: dict[str, Any]  # by keyword; those of a cut include its "shape" and its "name"


@dataclass(frozen=True, eq=False)
class History:
    """A history holds a mesh as it was before its first cut, and every edit since."""

    background: Any  # a ``Mesh``
    edits: tuple[Edit, ...]
    sources: csr_array  # whether each cell overlaps each cell of the background
    points: HostPoints  # those of the mesh that the edits gave

    @classmethod
    def starting_from(cls, mesh: Any) -> "History":
        """Return an empty history, on a copy of the mesh that has none of its cached tables."""
        bare = replace(mesh, topology=replace(mesh.topology), origin=None, history=None)
        return cls(bare, (), eye_array(mesh.n_cells, dtype=bool, format="csr"), mesh.points)

    def describes(self, points: Points) -> bool:
        """Return whether a mesh with these points is still the one that the edits gave."""
        return not is_traced(points) and np.array_equal(points, self.points)

    def extended(
        self, edit: Edit, points: HostPoints, sources: csr_array | None = None
    ) -> "History":
        """Append an edit that gave these points, and whose cells overlap the old ``sources``."""
        combined = self.sources if sources is None else sources @ self.sources
        return History(self.background, (*self.edits, edit), combined, points)

    def moved(self, shapes: Mapping[str, Shape], points: HostPoints) -> "History":
        """Return the history of the mesh whose named cuts have moved to these shapes and points."""
        edits = (
            Edit(method, arguments | {"shape": shapes[arguments["name"]]})
            if "shape" in arguments and arguments["name"] in shapes
            else Edit(method, arguments)
            for method, arguments in self.edits
        )
        return replace(self, edits=tuple(edits), points=points)

    def replay(self, cells: Indices, seeds: Points | None) -> Any:
        """Refine the background under these cells, at the current seeds, and repeat the edits."""
        mesh = self.background
        if seeds is not None and not np.array_equal(seeds, mesh.seeds):
            mesh = mesh.with_seeds(seeds)
        mesh = mesh.refined(sorted_unique(self.sources[cells].indices))
        for method, arguments in self.edits:
            mesh = method(mesh, **arguments)
        return mesh
