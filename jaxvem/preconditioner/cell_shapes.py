"""This module classifies the cells by their shapes, on the host, for the preconditioner's plan.

New patches have new array sizes, and so cost a compilation. A moved mesh therefore keeps the plans
of the mesh that it was moved from, until some cell has really changed its shape.

A *patch* is a group of cells whose unknowns are solved for together, by a sparse factorisation.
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

CellFlags = Bool[np.ndarray, " cells"]

# Normals whose dot product is below this are opposite to within 25°, which allows for a wedge.
OPPOSITE = -0.9
# A mesh counts as one cell thick if this fraction of its cells touch two opposite boundaries.
MIN_SPANNING = 0.75
# These numbers of smoothing steps give the fastest solve on cubes.
STEPS_AT_DEGREE_2, STEPS_PER_DEGREE = 6, 4
# A tetrahedron needs the first number times a cube's smoothing. Any cell needs at least its aspect
# ratio over the second.
TETRAHEDRON_FACTOR, ROUND_ASPECT = 1.5, 2.5
# A cell is an outer layer of a stack of stretched cells if its aspect ratio exceeds both a multiple
# of the mean ratio and a minimum. Each pair gives those two. Among irregular cells the first test
# can select a web through the whole mesh, so the second is stricter. A connected group counts as a
# stack only if it has the given fraction of stretched cells.
LAYER_TESTS, MIN_STRETCHED_FRACTION = ((0.9, 3), (1.2, 4)), 0.1
# Isolated slivers join the patches if they add no more than this fraction to their cells.
MAX_SLIVER_FRACTION = 0.1
# So many interior cells beyond this aspect ratio usually include one that limits the convergence,
# and the smoothing then grows by this factor. That is so from about 3,000 random seeds.
MANY_SLIVERS, SLIVER_ASPECT, SLIVER_FACTOR = 10, 4, 1.5


@dataclass(frozen=True, eq=False)
class CellShapes:
    """This class holds the aspect ratios of a concrete mesh. Its plans are cached on it."""

    mesh: Mesh
    aspects: Float[np.ndarray, " cells"]

    @cached_property
    def is_one_cell_thick(self) -> bool:
        """Whether most cells reach from one boundary to an opposite one, as in a 2D mesh.

        The plan then puts every cell into the patches, since their factorisation costs little.
        """
        faces = self.mesh.topology.boundary_faces
        cells, normals = self.mesh.topology.face_cells[faces, 0], self.mesh.face_normals[faces]
        incidence = csr_array((np.ones(len(faces)), (np.arange(len(faces)), cells)))
        first, second = (incidence @ incidence.T).nonzero()  # the pairs of faces of one cell
        opposite = dot(normals[first], normals[second]) < OPPOSITE
        return len(np.unique(cells[first[opposite]])) >= MIN_SPANNING * self.mesh.n_cells

    def smoothing_factor(self, cells: CellFlags) -> float:
        """Return the smoothing that these cells need on average, relative to a cube's."""
        # A cell with four faces is a tetrahedron.
        by_kind = np.where(np.diff(self.mesh.topology.cell_offsets) == 4, TETRAHEDRON_FACTOR, 1)
        return np.maximum(by_kind, self.aspects / ROUND_ASPECT)[cells].mean() if cells.any() else 1

    def with_outer_layers(self, stretched: CellFlags, smoothed: CellFlags) -> CellFlags:
        """Return the stretched cells, together with the outer layers of their stacks.

        Those are the cells that adjoin them and need at least about as much smoothing as the
        ``smoothed`` cells get. Left out of the patches, they would limit the convergence.
        """
        if not (stretched.any() and smoothed.any()):
            return stretched
        mean_aspect, chosen = ROUND_ASPECT * self.smoothing_factor(smoothed), stretched
        pairs = self.mesh.topology.link_cells
        for multiple, min_aspect in LAYER_TESTS:
            slender = stretched | (self.aspects > max(min_aspect, multiple * mean_aspect))
            groups = label_components(len(slender), *pairs[slender[pairs].all(axis=1)].T)
            fractions = np.bincount(groups, stretched) / np.bincount(groups)
            chosen = chosen | (fractions[groups] >= MIN_STRETCHED_FRACTION)
        # Slivers elsewhere would limit the convergence next, and a few add little to the patches.
        slivers = slender & ~chosen
        return chosen | slivers if slivers.sum() <= MAX_SLIVER_FRACTION * chosen.sum() else chosen

    def smoothing_steps(self, degree: int, cells: CellFlags, in_patches: CellFlags) -> int:
        """Return the smoother's steps for these cells. A few bad ones cost the others nothing."""
        on_cubes = STEPS_AT_DEGREE_2 if degree == 2 else STEPS_PER_DEGREE * degree
        topology, slivers = self.mesh.topology, (self.aspects > SLIVER_ASPECT) & ~in_patches
        slivers[topology.face_cells[topology.boundary_faces, 0]] = False  # a wall constrains them
        min_factor = SLIVER_FACTOR if slivers.sum() >= MANY_SLIVERS else 1
        return round(on_cubes * max(min_factor, self.smoothing_factor(cells)))


def cell_shapes(mesh: Mesh) -> CellShapes:
    """Return the shapes of a mesh's cells, or of those of the mesh that it was moved from."""
    planned = stop_gradient(mesh).reference
    return memoise(planned, "shapes", lambda: CellShapes(planned, planned.aspect_ratios))
