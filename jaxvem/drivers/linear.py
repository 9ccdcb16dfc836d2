"""This module solves linear systems with the Jacobian of any discrete problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxvem.arrays.types import Scalar, Vector
from jaxvem.drivers.options import Iterative
from jaxvem.drivers.settings import Controls
from jaxvem.problems.protocol import DiscreteProblem, Equations, Plan, Preconditioner
from jaxvem.solvers.gmres import LinearResult, StallCriterion, fgmres
from jaxvem.solvers.jacobian import Jacobian
from jaxvem.space.partitions import Partitions
from jaxvem.tracing.tracers import namespace, stop_gradient

# A solve has stalled if it is not on course to gain this many digits in the iterations that it is
# allowed. It is judged only after a grace period, since GMRES often starts slowly.
DIGITS, GRACE = 10, 50
# With factors from an earlier Newton step, a solve is judged sooner. It may take as long as two
# factorisations, and the iterations that it would typically need after one.
STALE_GRACE, USUAL_ITERATIONS = 8, 60


class RootData(NamedTuple):
    """This class holds all the arrays of one solve.

    The root depends on ``problem`` and ``offset`` alone. The rest only affect how it is found.
    """

    problem: DiscreteProblem
    plan: Plan
    controls: Controls
    initial: Vector
    factors: Any = None  # from an earlier time step, to be used until they become stale
    offset: Scalar | np.ndarray | None = None  # the zero of ``adjoint_sentinel``, for the residual

    def skip_if_faulty(self) -> "RootData":
        """Return the same data, but with no Newton step allowed if the input has a fault."""
        limits, faulty = self.controls.limits, stop_gradient(self.problem.faults).any()
        steps = namespace(faulty, limits.steps).where(faulty, 0, limits.steps)
        return self._replace(controls=replace(self.controls, limits=limits._replace(steps=steps)))

    def on_partitions(self, kernel: Callable[..., Any], sharded: Any, replicated: Any) -> Any:
        """Run ``kernel(linear_solver, sharded, replicated)`` on each partition."""

        def local(equations: Equations, sharded: tuple, replicated: tuple) -> Any:
            """Build this partition's linear solver, and call the kernel with it."""
            plan = self.plan.with_arrays(sharded[0], replicated[0])
            preconditioner = self.problem.preconditioner(equations, plan)
            norm = EnergyNorm(equations, self.problem.partitions)
            linear = LinearSolver(equations, preconditioner, replicated[1], norm)
            return kernel(linear, sharded[1], replicated[2])

        replicated = self.plan.replicated, self.controls, replicated
        return self.problem.on_partitions(local, (self.plan.sharded, sharded), replicated)


class EnergyNorm:
    """This is the norm of residuals in which every tolerance is measured, on one partition."""

    def __init__(self, equations: Equations, partitions: Partitions) -> None:
        self.equations, self.partitions, self.weights = equations, partitions, equations.weights()

    def __call__(self, residual: Vector) -> Scalar:
        return jnp.sqrt(self.partitions.sum((self.weigh(residual) ** 2).sum()))

    def weigh(self, residual: Vector) -> Vector:
        """Map a residual to the vector whose Euclidean norm is its energy norm."""
        return self.equations.rescale(self.weights * residual, self.weights, 1)

    def unweigh(self, weighted: Vector) -> Vector:
        """Map a weighted vector back to a residual. This is the inverse of ``weigh``."""
        return self.equations.rescale(weighted, self.weights, -1) / self.weights


class LinearSolver(NamedTuple):
    """This class runs preconditioned flexible GMRES for the equations on one partition."""

    equations: Equations
    preconditioner: Preconditioner
    controls: Controls
    norm: EnergyNorm

    def _stall_criterion(self, reduction: Scalar, stale: Bool[Array, ""] | bool) -> StallCriterion:
        """Return the slowest convergence to accept, if the residual must fall by ``reduction``.

        A rate is the fall in the residual's natural logarithm per iteration. With ``stale`` factors
        the solve must also be on course to finish sooner than it would with new ones.
        """
        # A user who allows few iterations wants inexact steps, and no stricter criterion.
        allowed = jnp.maximum(self.controls.max_iterations, Iterative.max_iterations)
        rate = DIGITS * np.log(10) / allowed
        usual = 0 if self.preconditioner.exact else USUAL_ITERATIONS
        budget = 2 * self.preconditioner.lifetime + usual
        stale_rate = jnp.maximum(rate, jnp.log(reduction) / budget)
        grace = jnp.where(stale, STALE_GRACE, GRACE)
        return StallCriterion(grace, jnp.where(stale, stale_rate, rate))

    def solve(
        self,
        jacobian: Jacobian,
        factors: Any,
        rhs: Vector,
        target: Scalar,
        stale: Bool[Array, ""] | bool = False,
        standalone: bool = False,
    ) -> LinearResult:
        """Solve with the Jacobian until the residual's norm is ``target``.

        ``stale`` says that the factors are those of another Jacobian. A ``standalone`` solve is one
        outside Newton's loop. It has nothing to fall back on, so it is not abandoned for being
        slow.
        """
        if self.preconditioner.is_direct:
            return self.preconditioner.solve_directly(jacobian, rhs)
        inverse, free = self.preconditioner.at(jacobian, factors), self.equations.free_part
        pack, unpack, tiles = self.equations.packing_maps()
        result = fgmres(
            lambda direction: pack(self.norm.weigh(jacobian.apply(free(unpack(direction))))),
            lambda residual: pack(inverse(self.norm.unweigh(unpack(residual)))),
            pack(self.norm.weigh(free(rhs))),
            target,
            self.controls.restart,
            self.controls.max_iterations,
            self.norm.partitions.sum,
            self.preconditioner.precision,
            None if standalone else self._stall_criterion(self.norm(rhs) / target, stale),
            repeated=not standalone,
            in_blocks=self.norm.partitions.tuned_for_gpu,
            tiles=tiles,
        )
        solution = free(unpack(result.solution)) + self.equations.solve_trivial(rhs)
        return result._replace(solution=solution)
