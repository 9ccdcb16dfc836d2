"""This module applies the coarse correction, the node smoother and the patches in turn.

A *patch* is a group of cells whose unknowns are solved for together, by a sparse factorisation. A
connected component of the mesh is *closed* if it has no open boundary, such as an outlet.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.indexing import take_or
from jaxvem.arrays.linalg import safe_divisor
from jaxvem.arrays.types import Map, Scalar, Vector
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.matrix import direct_solve
from jaxvem.preconditioner.patches import PatchSolver
from jaxvem.preconditioner.plan import PreconditionerPlan
from jaxvem.preconditioner.two_level import TwoLevel
from jaxvem.solvers.gmres import LinearResult
from jaxvem.solvers.jacobian import Jacobian, Stage
from jaxvem.solvers.multifrontal import Factors
from jaxvem.space.operator import Nodes


class Preconditioner:
    """This is the flow's preconditioner. It implements ``problems.protocol.Preconditioner``.

    The constructor does the set-up that is valid for a whole Newton solve, and ``at`` adds what
    depends on the current flow. All three stages work on the unknowns of the reduced scheme, which
    has one pressure in each cell and no divergence moments.
    """

    def __init__(self, equations: Equations, plan: PreconditionerPlan) -> None:
        """Set up the two-level cycle and any patch solver, for the reduced scheme."""
        self.equations, self.plan, structure = equations, plan, plan.structure
        self.exact, self.lifetime = structure.exact, plan.replicated.lifetime
        global_terms = equations.system.global_terms
        # The sparse LU leaves out the global terms, so with any of those it preconditions GMRES.
        self.is_direct = plan.is_direct and not global_terms
        needs_double = any(term.needs_double for term in global_terms)
        self.precision = np.float64 if needs_double else structure.precision
        formulation = equations.formulation._replace(scheme=replace(equations.scheme, reduced=True))
        self.reduced = replace(equations.without_global_terms(), formulation=formulation)
        self.two_level, self.patches = TwoLevel(self.reduced, plan), None
        if plan.sharded.patches is not None:
            self.patches = PatchSolver(self.reduced, plan.sharded.patches, structure.precision)

    def factorise(self, x: Vector, stage: Stage) -> tuple[Factors, ...] | None:
        """Factorise the patches of the Jacobian at ``x``, or return None if there are none."""
        x = self._reduce(self.equations.constrain(x))
        return None if self.patches is None else self.patches.factorise(x, stage)

    def solve_directly(self, jacobian: Jacobian, rhs: Vector) -> LinearResult:
        """Assemble the Jacobian without its global terms, and solve with it by sparse LU."""
        rows, cells = self.plan.structure.direct_rows, self.plan.sharded.assembled
        assert rows is not None and cells is not None
        local, x = self.equations.without_global_terms(), self.equations.constrain(jacobian.x)
        return direct_solve(local, x, jacobian.stage, rhs, jacobian.transposed, cells, rows)

    def at(self, jacobian: Jacobian, factors: tuple[Factors, ...] | None) -> Map:
        """Return an approximate inverse of the Jacobian, given the result of ``factorise``."""
        inverse = self._local_inverse(jacobian, factors)
        for term in self.equations.system.global_terms:
            inverse = term.correct(inverse, self.equations.operator)
        return inverse

    def _local_inverse(self, jacobian: Jacobian, factors: tuple[Factors, ...] | None) -> Map:
        """Return an approximate inverse of the Jacobian without its global terms."""
        if self.plan.is_direct:
            return lambda residual: self.solve_directly(jacobian, residual).solution
        x = self._reduce(self.equations.constrain(jacobian.x))
        cycle = self._cycle(x, jacobian.stage, jacobian.transposed, factors)

        def reduced_inverse(residual: Vector) -> Vector:
            """Apply the cycle without any closed component's net source.

            That source determines the component's mean pressure, which is set afterwards.
            """
            residual, set_mean_pressure = self.reduced.remove_net_source(residual, n_pressure=1)
            return set_mean_pressure(cycle(residual))

        if self.equations.scheme.reduced:
            return reduced_inverse
        return self._full_inverse(reduced_inverse, jacobian.apply)

    def _cycle(
        self, x: Vector, stage: Stage, transposed: bool, factors: tuple[Factors, ...] | None
    ) -> Map:
        """Return the two-level cycle followed by a sweep over the patches, on reduced unknowns."""
        patches, two_level = self.patches, self.two_level
        if patches is not None and factors is not None and self.exact:
            return lambda residual: patches.solve_single_patch(factors, residual, transposed)
        coefficients = self.reduced.linearise(x, stage)
        if self.reduced.coefficients_vary:
            two_level = TwoLevel(self.reduced.with_system(coefficients=coefficients), self.plan)
        cycle = two_level.build_cycle(coefficients.mass_flux, transposed)
        if patches is None or factors is None:
            return cycle
        sweep = patches.build_sweep(factors, x, stage, transposed)
        return lambda residual: sweep(cycle(residual), residual)

    def _reduce(self, full: Vector) -> Vector:
        """Select the reduced scheme's unknowns, by dropping those that only the full one has."""
        operator = self.equations.operator
        nodes, interior, pressure = operator.split(full)
        return operator.join(nodes, interior[:, : operator.scheme.n_cross_moments], pressure[:, 0])

    def _extend(self, reduced: Vector) -> Vector:
        """Pad the reduced scheme's unknowns with zeros. This is the transpose of ``_reduce``."""
        full = jax.ShapeDtypeStruct((self.equations.operator.n_unknowns,), reduced.dtype)
        return jax.linear_transpose(self._reduce, full)(reduced)[0]

    def _full_inverse(self, reduced_inverse: Map, jacobian: Map) -> Map:
        """Extend an approximate inverse for the reduced scheme to the full scheme.

        Each divergence moment is coupled to just one non-constant pressure coefficient, by -h². So
        the continuity equations of those coefficients give the moments, the reduced scheme gives
        the rest of the velocity, and the momentum residual at the moments gives the coefficients.
        """
        operator, n_cross = self.equations.operator, self.equations.scheme.n_cross_moments
        coupling = -(safe_divisor(operator.tables.size)[:, None] ** 2)
        inverse_coupling = self.equations.cell_mask / coupling

        def apply(residual: Vector) -> Vector:
            """Solve for the divergence moments, the reduced unknowns, then the other pressures."""
            nodes, _, sources = operator.split(residual)
            moments = jnp.pad(inverse_coupling * sources[:, 1:], ((0, 0), (n_cross, 0)))
            x = operator.join(0 * nodes, moments, 0 * sources)
            x += self._extend(reduced_inverse(self._reduce(residual - jacobian(x))))
            _, unbalanced, _ = operator.split(residual - jacobian(x))
            pressure = jnp.pad(inverse_coupling * unbalanced[:, n_cross:], ((0, 0), (1, 0)))
            return x + operator.join(0 * nodes, 0 * moments, pressure)

        return apply

    @jax.named_scope("[divergence correction]")
    def correct_constraints(self, x: Vector, residual: Vector, tolerance: Scalar) -> Vector:
        """Return the step that removes the divergence left by a solve to this tolerance.

        It corrects each face's mean normal velocity, sets the divergence moments to zero, and
        changes each cell's mean pressure to match.
        """
        equations, operator = self.equations, self.equations.operator
        _, interior, pressure = operator.split(x)
        sources = operator.split(residual)[2][:, 0]
        # No flux can remove the net source of a closed component, so subtract it. The second pass
        # removes the round-off of the first.
        for _ in range(2):
            sources -= equations.component_means(sources) * equations.volumes
        global_terms = equations.system.global_terms
        correction = self.two_level.coarse.flux_correction(sources, global_terms, tolerance)
        nodes = take_or(correction.velocities, operator.dof_map.node_faces)
        divergence_moments = np.arange(interior.shape[1]) >= equations.scheme.n_cross_moments
        means = self._pressure_change(nodes, correction.potential)
        pressure = jnp.zeros_like(pressure).at[:, 0].set(means)
        return operator.join(nodes, -interior * divergence_moments, pressure)

    def _pressure_change(
        self, nodes: Nodes, potential: Float[Array, " cells"]
    ) -> Float[Array, " local"]:
        """Return the change of each cell's pressure that accompanies a correction of the fluxes.

        Where inertia dominates, it is the correction's potential, as in Chorin's projection.
        Without it, the correction would often undo a time step's convergence. Where viscosity
        dominates, a smooth correction needs far less pressure, and only the uniform rise that the
        global terms cause is added. The two are blended by the fraction β h² / (β h² + 2ν), where β
        is the coefficient of inertia.

        ``nodes`` is the correction's velocity. Its flux through each face is in proportion to the
        drop in ``potential`` there, which has a value for each cell of the mesh.
        """
        equations, system = self.equations, self.equations.system
        levels = (term.pressure_level(nodes, equations.operator) for term in system.global_terms)
        level = jnp.zeros_like(equations.volumes) + sum(levels)
        if system.coefficients.inertia is None:
            return level
        potential = take_or(potential, system.dof_map.cells)
        potential -= equations.component_means(potential * equations.volumes)
        inertia = system.coefficients.inertia * system.geometry.size**2
        fractions = inertia / (inertia + 2 * system.coefficients.viscosity)
        # All cells use the mean fraction, since one that varied would add a false gradient.
        sums = jnp.stack([fractions @ equations.cell_mask, equations.cell_mask.sum(axis=0)])
        total, count = equations.partitions.sum(sums)
        return level + total / count * (potential - level)
