"""The shapes of the cells, as the host knows them, and the plans that were made for them.

A new plan has new array sizes and so costs a compilation. Moved or traced points therefore keep the
plans of an earlier mesh on the same topology, until some cell has really changed its shape.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array

from jaxvem.mesh import Mesh
from jaxvem.mesh.geometry import cell_aspect_ratios, dot, is_traced
from jaxvem.space.plan import sketch
from jaxvem.tracing import frozen

T = TypeVar("T")

# Plans are made afresh when a cell's aspect ratio has changed by this factor.
RESHAPED = 3
# Normals whose product is below this are opposite: within 25°, which allows for a wedge.
OPPOSITE = -0.9
# What a cell needs of the node smoother, over what a cube needs: this much if it is a tetrahedron,
# and its aspect ratio over that of a roundish cell.
TETRAHEDRON_EFFORT, ROUND_ASPECT = 1.5, 2.5
# Above degree 2, this much more for each degree if it is irregular. That is judged by the mean jump
# in the logarithm of the volume across its faces: 0.1 in a CVT mesh, and 0.44 from random seeds.
IRREGULAR_EFFORT, REGULAR_JUMP, IRREGULAR_JUMP = 0.65, 0.15, 0.3


@dataclass
class CellShapes:
    mesh: Mesh  # that the plans are made for
    aspects: Float[np.ndarray, " cells"]
    latest: Mesh  # the last concrete mesh that they served
    plans: dict[Hashable, Any] = field(default_factory=dict)

    def remembered(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self.plans:
            self.plans[key] = build()
        return self.plans[key]

    @cached_property
    def spanning(self) -> Bool[np.ndarray, " cells"]:
        """Whether a cell reaches from one boundary to an opposite one, as in a 2D mesh."""
        faces = self.mesh.topology.boundary_faces
        cells, normals = self.mesh.topology.face_cells[faces, 0], self.mesh.face_normals[faces]
        incidence = csr_array((np.ones(len(faces)), (np.arange(len(faces)), cells)))
        first, second = (incidence @ incidence.T).nonzero()
        opposite = dot(normals[first], normals[second]) < OPPOSITE
        return np.bincount(cells[first[opposite]], minlength=self.mesh.n_cells) > 0

    def efforts(self, degree: int) -> Float[np.ndarray, " cells"]:
        """The smoothing that each cell needs, over that of a cube."""
        topology = self.mesh.topology
        needs = np.where(np.diff(topology.cell_offsets) == 4, TETRAHEDRON_EFFORT, 1)
        if degree > 2:
            irregularity = self.remembered("irregularity", lambda: _irregularity(self.mesh))
            needs = np.maximum(needs, 1 + IRREGULAR_EFFORT * (degree - 2) * irregularity)
        return np.maximum(needs, self.aspects / ROUND_ASPECT)

    def smoothing_steps(self, degree: int, cells: Bool[np.ndarray, " cells"]) -> int:
        """What these cells need on average, so that a few bad ones cost the others nothing."""
        on_cubes = 6 if degree == 2 else 4 * degree  # the fastest, as measured
        return round(on_cubes * (self.efforts(degree)[cells].mean() if cells.any() else 1))


def _irregularity(mesh: Mesh) -> Float[np.ndarray, " cells"]:
    pairs = mesh.topology.face_cells[mesh.topology.face_cells[:, 1] >= 0]
    jumps = abs(np.diff(np.log(mesh.cell_volumes[pairs]))).repeat(2)
    counts = np.bincount(pairs.ravel(), minlength=mesh.n_cells)
    means = np.bincount(pairs.ravel(), jumps, mesh.n_cells) / np.maximum(counts, 1)
    return np.clip((means - REGULAR_JUMP) / (IRREGULAR_JUMP - REGULAR_JUMP), 0, 1)


def cell_shapes(mesh: Mesh) -> CellShapes:
    mesh, memo = frozen(mesh), mesh.topology.memo
    shapes: CellShapes | None = memo.get("shapes")
    if is_traced(mesh.points):
        mesh = sketch(mesh) if shapes is None else shapes.latest
    if shapes is not None and mesh.points is shapes.latest.points:
        return shapes
    aspects = cell_aspect_ratios(np.asarray(mesh.points), mesh.topology)
    if shapes is None or abs(np.log(aspects / shapes.aspects)).max() > np.log(RESHAPED):
        shapes = memo["shapes"] = CellShapes(mesh, aspects, latest=mesh)
    shapes.latest = mesh
    return shapes
