"""The whole preconditioner: a coarse correction, node smoothing, then the patches."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.indexing import take_or
from jaxvem.arrays.linalg import nonzero
from jaxvem.arrays.types import Map, Scalar, Vector
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.system import BoundaryData
from jaxvem.element.forms import Convection, inertial_share
from jaxvem.preconditioner.coarse import CellMeasures, CoarseProblem
from jaxvem.preconditioner.patches import PatchSolver
from jaxvem.preconditioner.plan import ReplicatedPlan, ShardedPlan, Structure
from jaxvem.preconditioner.two_level import TwoLevel
from jaxvem.solvers.multifrontal import Factors
from jaxvem.space.operator import Nodes


class Preconditioner:
    """Holds what serves for a whole Newton solve; ``at`` adds what depends on the flow.

    Its parts work on the unknowns of the reduced scheme, which has one pressure in each cell.
    """

    def __init__(
        self,
        equations: Equations,
        boundary: BoundaryData,
        measures: CellMeasures,
        plans: tuple[ShardedPlan, ReplicatedPlan],
        structure: Structure,
    ) -> None:
        (split, whole), scheme = plans, replace(equations.scheme, reduced=True)
        self.equations, self.exact = equations, structure.exact
        formulation = equations.formulation._replace(scheme=scheme)
        self.reduced = replace(equations.local(), formulation=formulation)

        def two_level_of(equations: Equations) -> TwoLevel:
            coarse = CoarseProblem(equations, boundary, whole.coarse, measures)
            return TwoLevel(equations, coarse, split.unsmoothed, structure, whole.smoothing)

        self._two_level_of, self.two_level = two_level_of, two_level_of(self.reduced)
        self.patches = None
        if split.patches is not None:
            self.patches = PatchSolver(self.reduced, split.patches, structure.precision)

    def factorise(self, x: Vector, convection: Convection) -> tuple[Factors, ...] | None:
        """The costly part of the set-up. It also serves at points near ``x``."""
        x = self._reduce(self.equations.without_drift(x))
        return None if self.patches is None else self.patches.factorise(x, convection)

    def at(
        self,
        x: Vector,
        convection: Convection,
        jacobian: Map,
        transposed: bool,
        factors: tuple[Factors, ...] | None,
    ) -> Map:
        """An approximate inverse of ``jacobian``, the Jacobian at ``x`` or its transpose."""
        x = self._reduce(self.equations.without_drift(x))
        cycle = self._cycle(x, convection, transposed, factors)

        def reduced(residual: Vector) -> Vector:
            residual, restore_mean = self.reduced.without_mean(residual, 1)
            return restore_mean(cycle(residual))

        return reduced if self.equations.scheme.reduced else self._completed(reduced, jacobian)

    def _cycle(
        self,
        x: Vector,
        convection: Convection,
        transposed: bool,
        factors: tuple[Factors, ...] | None,
    ) -> Map:
        patches, cycle = self.patches, self.two_level
        if self.reduced.rheology is not None:
            cycle = self._two_level_of(self.reduced.newtonian_at(x, convection))
        if patches is None or factors is None:
            return cycle.at(x, convection, transposed)
        if self.exact:
            return lambda residual: patches.solve_whole(factors, residual, transposed)
        two_level = cycle.at(x, convection, transposed)
        sweep = patches.sweep(factors, x, convection, transposed)
        return lambda residual: sweep(two_level(residual), residual)

    def _reduce(self, full: Vector) -> Vector:
        """The unknowns that the reduced scheme has."""
        operator = self.equations.operator
        nodes, interior, pressure = operator.split(full)
        return operator.join(nodes, interior[:, : operator.scheme.n_cross_moments], pressure[:, 0])

    def _extend(self, reduced: Vector) -> Vector:
        full = jax.ShapeDtypeStruct((self.equations.operator.n_unknowns,), reduced.dtype)
        return jax.linear_transpose(self._reduce, full)(reduced)[0]

    def _completed(self, reduced: Map, jacobian: Map) -> Map:
        """For the full scheme, where each divergence moment is paired with one pressure."""
        operator, n_cross = self.equations.operator, self.equations.scheme.n_cross_moments
        inverse_coupling = self.equations.real / -(nonzero(operator.tables.size)[:, None] ** 2)

        def apply(residual: Vector) -> Vector:
            # Each higher continuity equation gives its divergence moment. The reduced scheme solves
            # for the rest, and what is left unbalanced at those moments gives the higher pressures.
            nodes, _, sources = operator.split(residual)
            moments = jnp.pad(inverse_coupling * sources[:, 1:], ((0, 0), (n_cross, 0)))
            x = operator.join(0 * nodes, moments, 0 * sources)
            x += self._extend(reduced(self._reduce(residual - jacobian(x))))
            _, unbalanced, _ = operator.split(residual - jacobian(x))
            pressure = jnp.pad(inverse_coupling * unbalanced[:, n_cross:], ((0, 0), (1, 0)))
            return x + operator.join(0 * nodes, 0 * moments, pressure)

        return apply

    @jax.named_scope("[polishing]")
    def polish(self, x: Vector, residual: Vector, tolerance: Scalar) -> Vector:
        """The step that removes the divergence that a Krylov solve to this tolerance leaves."""
        equations, operator = self.equations, self.equations.operator
        _, interior, pressure = operator.split(x)
        sources = operator.split(residual)[2][:, 0]
        for _ in range(2):  # the second pass removes the round-off of the first
            sources -= equations.piece_means(sources) * equations.volumes
        outlets = equations.system.resistances
        correction = self.two_level.coarse.flux_correction(sources, outlets, tolerance)
        nodes = take_or(correction.velocities, operator.dof_map.node_faces)
        divergence_moments = np.arange(interior.shape[1]) >= equations.scheme.n_cross_moments
        means = self._pressure_change(nodes, correction.potential)
        pressure = jnp.zeros_like(pressure).at[:, 0].set(means)
        return operator.join(nodes, -interior * divergence_moments, pressure)

    def _pressure_change(
        self, nodes: Nodes, potential: Float[Array, " cells"]
    ) -> Float[Array, " local"]:
        """The change of each cell's pressure that goes with a correction of the fluxes.

        Against inertia it is their potential, as in Chorin's projection. Without it, the
        correction would often undo a time step's convergence. Against viscosity, a smooth flow
        needs far less pressure than that, and gets none.
        """
        equations, level = self.equations, jnp.zeros_like(self.equations.volumes)
        material, outlets = equations.system.material, equations.system.resistances
        if outlets is not None:  # the level rises with the flux
            rises = outlets.values[0] * outlets.fluxes(nodes, equations.parts)
            level = outlets.enclosed * rises.sum() / outlets.present(equations.parts).sum()
        if material.inertia is None:
            return level
        potential = take_or(potential, equations.system.dof_map.cells)
        potential -= equations.piece_means(potential * equations.volumes)
        # One share for all cells, since one that varied would give the potential a false gradient.
        shares = jax.vmap(inertial_share)(material)
        total, count = equations.parts.sum(
            jnp.stack([shares @ equations.real, equations.real.sum(axis=0)])
        )
        share = total / count
        return level + share * (potential - level)
