"""The shapes of the cells, as the host knows them, and the plans that were made for them.

New patches have new array sizes and so cost a compilation. A moved mesh therefore keeps the plans
of the mesh that it was moved from, until some cell has really changed its shape.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array

from jaxvem.arrays.ragged import label_components
from jaxvem.mesh import Mesh
from jaxvem.mesh.geometry import dot
from jaxvem.runtime.memo import memoise
from jaxvem.tracing.tracers import stop_gradient

# Normals whose product is below this are opposite: within 25°, which allows for a wedge.
OPPOSITE = -0.9
# Spanning cells count if they are the first share of all cells and this many, or the second share.
SOME_SPANNING, MANY_SPANNING, MOST_SPANNING = 0.1, 100, 0.75
# Steps of the node smoother that give the fastest solve on cubes, as measured.
STEPS_AT_DEGREE_2, STEPS_PER_DEGREE = 6, 4
# What a cell needs of the node smoother, over what a cube needs: this much if it is a tetrahedron,
# and its aspect ratio over that of a roundish cell.
TETRAHEDRON_EFFORT, ROUND_ASPECT = 1.5, 2.5
# An outer layer needs this many times the smoothing that it gets, and has at least this ratio.
# Among irregular cells the first test can pass for a web through the whole mesh, so the second is
# stricter. A true stack has at least this share of stretched cells.
LAYER_TESTS, STRETCHED_SHARE = ((0.9, 3), (1.2, 4)), 0.1
MOST_SLIVERS = 0.1  # as a share of the cells that are in patches already
# This many cells beyond this aspect ratio, away from the boundary, usually include one that sets
# the pace. That is so from about 3,000 random seeds.
MANY_SLIVERS, SLIVER_ASPECT = 10, 4
# Above degree 2, this much more for each degree if it is irregular. That is judged by the mean jump
# in the logarithm of the volume across its faces: 0.1 in a CVT mesh, and 0.44 from random seeds.
IRREGULAR_EFFORT, REGULAR_JUMP, IRREGULAR_JUMP = 0.65, 0.15, 0.3


@dataclass(frozen=True, eq=False)
class CellShapes:
    """The cells of a concrete mesh. The plans for it are remembered here."""

    mesh: Mesh  # that the plans are made for
    aspects: Float[np.ndarray, " cells"]

    @cached_property
    def spanning(self) -> Bool[np.ndarray, " cells"]:
        """Whether a cell reaches from one boundary to an opposite one, as in a 2D mesh.

        A few such cells, as in the corners that a cut leaves, do not count.
        """
        faces = self.mesh.topology.boundary_faces
        cells, normals = self.mesh.topology.face_cells[faces, 0], self.mesh.face_normals[faces]
        incidence = csr_array((np.ones(len(faces)), (np.arange(len(faces)), cells)))
        first, second = (incidence @ incidence.T).nonzero()
        opposite = dot(normals[first], normals[second]) < OPPOSITE
        spanning = np.bincount(cells[first[opposite]], minlength=self.mesh.n_cells) > 0
        share, are_many = spanning.mean(), spanning.sum() >= MANY_SPANNING
        return spanning & (share >= (SOME_SPANNING if are_many else MOST_SPANNING))

    def efforts(self, degree: int) -> Float[np.ndarray, " cells"]:
        """The smoothing that each cell needs, over that of a cube."""
        topology = self.mesh.topology
        needs = np.where(np.diff(topology.cell_offsets) == 4, TETRAHEDRON_EFFORT, 1)
        if degree > 2:
            irregularity = memoise(self, "irregularity", lambda: _irregularity(self.mesh))
            needs = np.maximum(needs, 1 + IRREGULAR_EFFORT * (degree - 2) * irregularity)
        return np.maximum(needs, self.aspects / ROUND_ASPECT)

    def layers(
        self, stretched: Bool[np.ndarray, " cells"], smoothed: Bool[np.ndarray, " cells"]
    ) -> Bool[np.ndarray, " cells"]:
        """The stretched cells, with the outer layers of their stacks.

        Those are the cells that adjoin them and need about as much smoothing as the ``smoothed``
        cells get, or more. Left out of the patch, they would set the pace of the whole solve.
        """
        if not (stretched.any() and smoothed.any()):
            return stretched
        served, chosen = ROUND_ASPECT * self.efforts(2)[smoothed].mean(), stretched
        pairs = self.mesh.topology.link_cells
        for need, least_aspect in LAYER_TESTS:
            needy = stretched | (self.aspects > max(least_aspect, need * served))
            stacks = label_components(len(needy), *pairs[needy[pairs].all(axis=1)].T)
            shares = np.bincount(stacks, stretched) / np.bincount(stacks)
            chosen = chosen | (shares[stacks] >= STRETCHED_SHARE)
        # Slivers elsewhere would set the pace next, and a few add little to the patches.
        slivers = needy & ~chosen
        return chosen | slivers if slivers.sum() <= MOST_SLIVERS * chosen.sum() else chosen

    def smoothing_steps(
        self, degree: int, cells: Bool[np.ndarray, " cells"], in_patches: Bool[np.ndarray, " cells"]
    ) -> int:
        """What these cells need on average, so that a few bad ones cost the others nothing.

        With many slivers outside the patches, it is at least what tetrahedra need.
        """
        on_cubes = STEPS_AT_DEGREE_2 if degree == 2 else STEPS_PER_DEGREE * degree
        effort = self.efforts(degree)[cells].mean() if cells.any() else 1
        topology, slivers = self.mesh.topology, (self.aspects > SLIVER_ASPECT) & ~in_patches
        slivers[topology.face_cells[topology.boundary_faces, 0]] = False  # a wall holds them
        if slivers.sum() >= MANY_SLIVERS:
            effort = max(effort, TETRAHEDRON_EFFORT)
        return round(on_cubes * effort)


def _irregularity(mesh: Mesh) -> Float[np.ndarray, " cells"]:
    """From 0 for a cell like its neighbours in size, to 1 for one like those of random seeds."""
    pairs = mesh.topology.link_cells
    jumps = abs(np.diff(np.log(mesh.cell_volumes[pairs]))).repeat(2)
    counts = np.bincount(pairs.ravel(), minlength=mesh.n_cells)
    means = np.bincount(pairs.ravel(), jumps, mesh.n_cells) / np.maximum(counts, 1)
    return np.clip((means - REGULAR_JUMP) / (IRREGULAR_JUMP - REGULAR_JUMP), 0, 1)


def cell_shapes(mesh: Mesh) -> CellShapes:
    planned = stop_gradient(mesh).reference
    return memoise(planned, "shapes", lambda: CellShapes(planned, planned.aspect_ratios))
