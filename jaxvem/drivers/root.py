"""Newton's method on the discrete equations, and the linear solves of their derivatives."""

import sys
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxvem.arrays import Scalar, Vector
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.system import Formulation, System
from jaxvem.drivers.linear import Jacobian, LinearSolver, SolverAids
from jaxvem.drivers.method import Method
from jaxvem.errors import ConvergenceError
from jaxvem.preconditioner.plan import SplitPlan
from jaxvem.solvers.implicit import implicit_root
from jaxvem.solvers.newton import Linearisation, Linearise, Problem, newton
from jaxvem.solvers.report import Report
from jaxvem.tracing import raise_when

# A derivative's solve aims at this share of the tolerance, since GMRES only estimates its residual.
DERIVATIVE_AIM = 0.4
# A smooth right-hand side is far smaller than the terms that cancel to give it, so a derivative's
# relative residual may never fall below this.
DERIVATIVE_ROUND_OFF = 1e-11


class RootData(NamedTuple):
    """All the arrays of a solve. Only the system has a say in the root."""

    system: System
    plan: SplitPlan
    initial: Vector
    aids: SolverAids


def find_root(data: RootData, method: Method) -> tuple[Vector, Report]:
    """Differentiable with respect to the system."""
    initial, aids = jax.lax.stop_gradient((data.initial, data.aids))
    n_pieces = aids.boundary.n_pieces
    return implicit_root(
        partial(_newton, method=method),
        lambda data, x: _residual(data.system, x, n_pieces, method.formulation),
        partial(_sensitivity, method=method),
        data._replace(initial=initial, aids=aids),
    )


@partial(jax.jit, static_argnames=("n_pieces", "formulation"))
def _residual(system: System, x: Vector, n_pieces: int, formulation: Formulation) -> Vector:
    def kernel(split: tuple[System, Vector], _: None) -> tuple[Vector, None]:
        system, x = split
        return Equations(system, formulation, n_pieces).residual(x, 1.0), None

    return formulation.parts.run(kernel, (system, x), None)[0]


def _newton_problem(linear: LinearSolver) -> Problem:
    preconditioner, convective = linear.preconditioner, linear.method.formulation.convective

    def prepare(point: Vector, share: Scalar) -> Linearise:
        factors = preconditioner.factorise(point, share)

        def linearise(x: Vector, reynolds_share: Scalar) -> Linearisation:
            residual, apply = jax.linearize(
                lambda y: linear.equations.residual(y, reynolds_share), x
            )
            return Linearisation(
                linear.norm(residual),
                partial(linear.solve, Jacobian(x, reynolds_share, apply), factors, -residual),
                lambda: preconditioner.polish(x, residual),
            )

        return linearise

    wears_out = convective and preconditioner.patches is not None
    return Problem(prepare, linear.aids.plan.lifetime if wears_out else None, not convective)


@partial(jax.jit, static_argnames="method")
def _newton(data: RootData, method: Method) -> tuple[Vector, Report]:
    parts = method.formulation.parts

    def observe(report: Report, share: Scalar, step_ended: Bool[Array, ""]) -> None:
        shown = step_ended & (parts.index() == 0)
        jax.debug.callback(
            partial(_print_step, method.formulation.convective), report, share, shown
        )

    def kernel(split: tuple[System, SplitPlan, Vector], aids: SolverAids) -> tuple[Vector, Report]:
        system, plan, initial = split
        problem = _newton_problem(LinearSolver(system, plan, aids, method))
        observer = observe if method.progress else None
        return newton(problem, initial, aids.controls.warm, aids.controls.limits, observer)

    return parts.run(kernel, (data.system, data.plan, data.initial), data.aids)


def _print_step(convective: bool, report: Report, share: Scalar, shown: Bool[Array, ""]) -> None:
    if shown:
        stage = f" at {float(share):.0%} of the convection" if convective and share < 1 else ""
        print(
            f"Newton step {int(report.newton_steps)}: residual {float(report.residual):.1e}"
            f"{stage}, {int(report.linear_iterations)} linear iterations so far",
            file=sys.stderr,
            flush=True,
        )


def _jacobian(equations: Equations, x: Vector, transposed: bool) -> Jacobian:
    residual = partial(equations.residual, reynolds_share=1.0)
    if not transposed:
        return Jacobian(x, 1.0, jax.linearize(residual, x)[1])
    pull_back = jax.vjp(residual, x)[1]
    return Jacobian(x, 1.0, lambda cotangent: pull_back(cotangent)[0], transposed=True)


@partial(jax.jit, static_argnames=("transposed", "method"))
def _sensitivity(
    data: RootData, x: Vector, report: Report, rhs: Vector, transposed: bool, method: Method
) -> Vector:
    """The solution for the Jacobian at the root ``x``, or its transpose; NaN if that fails."""

    def kernel(
        split: tuple[System, SplitPlan, Vector, Vector], aids: SolverAids
    ) -> tuple[Vector, tuple[Scalar, Int[Array, ""]]]:
        system, plan, x, rhs = split
        linear = LinearSolver(system, plan, aids, method)
        jacobian = _jacobian(linear.equations, x, transposed)
        # Unit size keeps a tiny or huge cotangent within single precision.
        size = linear.norm(rhs)
        rhs /= jnp.where(size > 0, size, 1)
        factors = linear.preconditioner.factorise(x, 1.0)
        result = linear.solve(
            jacobian, factors, rhs, DERIVATIVE_AIM * jnp.asarray(aids.controls.limits.tolerance)
        )
        residual = linear.norm(rhs - jacobian.apply(result.solution))
        return size * result.solution, (residual, result.iterations)

    split, tolerance = (data.system, data.plan, x, rhs), data.aids.controls.limits.tolerance
    change, (residual, iterations) = method.formulation.parts.run(kernel, split, data.aids)
    failed = ~(residual <= jnp.maximum(tolerance, DERIVATIVE_ROUND_OFF))
    # A derivative that is not known must not look like one that is.
    change = jnp.where(failed | ~report.converged, jnp.nan, change)
    if not method.throw:
        return change
    error = partial(_derivative_error, transposed)
    return raise_when(failed & report.converged, error, (residual, iterations, tolerance), change)


def _derivative_error(transposed: bool, facts: tuple[np.ndarray, ...]) -> ConvergenceError:
    residual, iterations, tolerance = facts
    return ConvergenceError(
        f"The {'adjoint' if transposed else 'tangent'} solve did not converge: its residual is "
        f"{residual:.1e} after {iterations} iterations, above the tolerance {tolerance:.1e}. Check "
        "the objective for NaN, try Iterative(strength=…, max_iterations=…) with larger values, "
        "or loosen the tolerance."
    )
