"""This module finds the root of a discrete problem, and solves for the root's derivatives."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxvem.arrays.types import Scalar, Vector
from jaxvem.compilation.caching import cached_jit
from jaxvem.drivers.derivative_checks import SolveStatus, check_derivative
from jaxvem.drivers.linear import LinearSolver, RootData
from jaxvem.drivers.stages import run_newton
from jaxvem.problems.protocol import Equations
from jaxvem.solvers.implicit import implicit_root
from jaxvem.solvers.jacobian import TRUE_PROBLEM, Jacobian
from jaxvem.solvers.report import Report
from jaxvem.tracing.tracers import sequential_in_first, sequential_vmap, stop_gradient

# A derivative's solve aims at this fraction of the tolerance, as GMRES only estimates its residual.
DERIVATIVE_AIM = 0.4
# A smooth right-hand side is far smaller than the terms that cancel to give it, so a derivative's
# relative residual may never fall below this.
DERIVATIVE_ROUND_OFF = 1e-11


def find_root(data: RootData, progress: bool, throw: bool) -> tuple[Vector, Report]:
    """Return the root and the report. The root is differentiable with respect to the problem.

    With ``throw``, a derivative whose linear solve fails raises an error. Otherwise it is NaN.
    """
    find: Callable[[RootData], tuple[Vector, Report]] = partial(run_newton, progress=progress)
    if not _batches_well(data):
        find = sequential_vmap(find)

    def residual(data: RootData, x: Vector) -> Vector:
        """Return the residual that implicit differentiation uses, with any offset added."""
        values = data.problem.residual(x)
        return values if data.offset is None else values + data.offset

    data = stop_gradient(data)._replace(problem=data.problem, offset=data.offset)
    return implicit_root(find, residual, _checked_solve if throw else _solve_at_root, data)


def _batches_well(data: RootData) -> bool:
    """Return whether ``vmap`` should solve its problems together, and not one after another.

    Together they go at the pace of the slowest, and all factorise whenever one must. Only an
    accelerator that one solve leaves idle can gain from that. A CPU takes twice as long.
    """
    factorises = data.plan.has_factors or data.plan.is_direct
    return data.problem.partitions.tuned_for_gpu and not factorises


def _jacobian(equations: Equations, x: Vector, transposed: bool) -> Jacobian:
    """Linearise the equations at ``x`` and continuation parameter 1, transposed if asked."""
    residual = partial(equations.residual, stage=TRUE_PROBLEM)
    if not transposed:
        return Jacobian(x, TRUE_PROBLEM, jax.linearize(residual, x)[1])
    pull_back = jax.vjp(residual, x)[1]
    return Jacobian(x, TRUE_PROBLEM, lambda cotangent: pull_back(cotangent)[0], transposed=True)


@cached_jit()
def _solve_at_root(data: RootData, x: Vector, report: Report, rhs: Vector) -> Vector:
    """Solve with the Jacobian at the root ``x``. The result is differentiable to any order."""
    fixed = lax.stop_gradient((data, x, report))

    def solve(transposed: bool, rhs: Vector) -> Vector:
        """Solve with the Jacobian or its transpose. A batch holds one set of factors at a time."""

        def at_root(root: tuple[RootData, Vector, Report], rhs: Vector) -> Vector:
            """Solve for one member of a batch."""
            return _sensitivity(*root, rhs, transposed=transposed)

        return (sequential_in_first(at_root) if data.plan.has_factors else at_root)(fixed, rhs)

    return lax.custom_linear_solve(
        lambda direction: jax.jvp(data.problem.residual, (x,), (direction,))[1],
        rhs,
        lambda _, b: solve(False, b),
        lambda _, b: solve(True, b),
    )


def _checked_solve(data: RootData, x: Vector, report: Report, rhs: Vector) -> Vector:
    """Call ``_solve_at_root``, and raise an error if the tangent or the adjoint solve fails."""
    status = SolveStatus.of(report.converged, data.controls)
    change = _solve_at_root(data, x, report, check_derivative(rhs, status, "adjoint"))
    return check_derivative(change, status, "tangent")


@cached_jit("transposed")
def _sensitivity(
    data: RootData, x: Vector, report: Report, rhs: Vector, transposed: bool
) -> Vector:
    """Solve with the Jacobian at the root ``x``, or with its transpose. A failure gives NaN."""

    def kernel(linear: LinearSolver, sharded: tuple, _: None) -> tuple[Vector, Scalar]:
        """Solve on one partition, and return the solution and its relative residual."""
        x, rhs = sharded
        jacobian = _jacobian(linear.equations, x, transposed)
        # Unit size keeps a tiny or huge cotangent within single precision.
        size = linear.norm(rhs)
        rhs /= jnp.where(size > 0, size, 1)
        factors = linear.preconditioner.factorise(x, TRUE_PROBLEM)
        target = DERIVATIVE_AIM * jnp.asarray(linear.controls.limits.tolerance)
        result = linear.solve(jacobian, factors, rhs, target, standalone=True)
        return size * result.solution, linear.norm(rhs - jacobian.apply(result.solution))

    change, residual = data.on_partitions(kernel, (x, rhs), None)
    failed = ~(residual <= jnp.maximum(data.controls.limits.tolerance, DERIVATIVE_ROUND_OFF))
    # A derivative that is not known must not look like one that is. But a zero right-hand side
    # gives zero, since a failed attempt that a retry replaced is transposed too.
    return jnp.where((failed | ~report.converged) & (rhs != 0).any(), jnp.nan, change)
