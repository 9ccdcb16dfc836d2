"""The root of the discrete equations, and the linear solves of its derivatives."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxvem.arrays.types import Scalar, Vector
from jaxvem.compilation.kept import kept_jit
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.system import Formulation, System
from jaxvem.drivers.derivative_checks import Facts, checked
from jaxvem.drivers.linear import Jacobian, LinearSolver, SolverAids
from jaxvem.drivers.method import Method
from jaxvem.drivers.stages import RootData, run_newton
from jaxvem.element.forms import FULL_CONVECTION
from jaxvem.preconditioner.plan import ShardedPlan
from jaxvem.solvers.implicit import implicit_root
from jaxvem.solvers.report import Report
from jaxvem.tracing.tracers import sequential_vmap, stop_gradient

# A derivative's solve aims at this share of the tolerance, since GMRES only estimates its residual.
DERIVATIVE_AIM = 0.4
# A smooth right-hand side is far smaller than the terms that cancel to give it, so a derivative's
# relative residual may never fall below this.
DERIVATIVE_ROUND_OFF = 1e-11


def find_root(data: RootData, method: Method, progress: bool, throw: bool) -> tuple[Vector, Report]:
    """Differentiable with respect to the system."""
    initial, aids, kept = stop_gradient((data.initial, data.aids, data.kept))
    n_pieces = aids.boundary.n_pieces
    find: Callable[[RootData], tuple[Vector, Report]]
    find = partial(run_newton, method=method, progress=progress)
    if not _batches_well(data, method):
        find = sequential_vmap(find)
    return implicit_root(
        find,
        lambda data, x: _residual(data.system, x, n_pieces, method.formulation),
        partial(_checked_change if throw else _change, method=method),
        data._replace(initial=initial, aids=aids, kept=kept),
    )


def _batches_well(data: RootData, method: Method) -> bool:
    """Whether ``vmap`` should solve its flows together, and not one after another.

    Together they go at the pace of the slowest, and all factorise whenever one must. Only an
    accelerator that one solve leaves idle can gain from that. A CPU takes twice as long.
    """
    factorises = data.plan.patches is not None or method.direct_rows is not None
    return method.formulation.parts.tuned_for_gpu and not factorises


@kept_jit("n_pieces", "formulation")
def _residual(system: System, x: Vector, n_pieces: int, formulation: Formulation) -> Vector:
    def kernel(split: tuple[System, Vector], _: None) -> tuple[Vector, None]:
        system, x = split
        return Equations(system, formulation, n_pieces).residual(x, FULL_CONVECTION), None

    return formulation.parts.run(kernel, (system, x), None)[0]


def _jacobian(equations: Equations, x: Vector, transposed: bool) -> Jacobian:
    residual = partial(equations.residual, convection=FULL_CONVECTION)
    if not transposed:
        return Jacobian(x, FULL_CONVECTION, jax.linearize(residual, x)[1])
    pull_back = jax.vjp(residual, x)[1]
    return Jacobian(x, FULL_CONVECTION, lambda cotangent: pull_back(cotangent)[0], transposed=True)


@kept_jit("method")
def _change(data: RootData, x: Vector, report: Report, rhs: Vector, method: Method) -> Vector:
    """Solve with the Jacobian at the root ``x``. The result is differentiable to any order."""
    fixed, n_pieces = lax.stop_gradient((data, x, report)), data.aids.boundary.n_pieces
    residual = partial(_residual, data.system, n_pieces=n_pieces, formulation=method.formulation)
    return lax.custom_linear_solve(
        lambda direction: jax.jvp(residual, (x,), (direction,))[1],
        rhs,
        lambda _, b: _sensitivity(*fixed, b, False, method),
        lambda _, b: _sensitivity(*fixed, b, True, method),
    )


def _checked_change(
    data: RootData, x: Vector, report: Report, rhs: Vector, method: Method
) -> Vector:
    """Apply ``_change``, and raise an error if that fails in either direction."""
    facts = Facts.of(report.converged, data.aids.controls)
    change = _change(data, x, report, checked(rhs, facts, "adjoint"), method)
    return checked(change, facts, "tangent")


@kept_jit("transposed", "method")
def _sensitivity(
    data: RootData, x: Vector, report: Report, rhs: Vector, transposed: bool, method: Method
) -> Vector:
    """The solution for the Jacobian at the root ``x``, or its transpose; NaN if that fails."""

    def kernel(
        split: tuple[System, ShardedPlan, Vector, Vector], aids: SolverAids
    ) -> tuple[Vector, Scalar]:
        system, plan, x, rhs = split
        linear = LinearSolver(system, plan, aids, method)
        jacobian = _jacobian(linear.equations, x, transposed)
        # Unit size keeps a tiny or huge cotangent within single precision.
        size = linear.norm(rhs)
        rhs /= jnp.where(size > 0, size, 1)
        factors = linear.preconditioner.factorise(x, FULL_CONVECTION)
        target = DERIVATIVE_AIM * jnp.asarray(aids.controls.limits.tolerance)
        result = linear.solve(jacobian, factors, rhs, target, patient=True)
        residual = linear.norm(rhs - jacobian.apply(result.solution))
        return size * result.solution, residual

    split, tolerance = (data.system, data.plan, x, rhs), data.aids.controls.limits.tolerance
    change, residual = method.formulation.parts.run(kernel, split, data.aids)
    failed = ~(residual <= jnp.maximum(tolerance, DERIVATIVE_ROUND_OFF))
    # A derivative that is not known must not look like one that is.
    # But zero leads to zero: a failed attempt that the safety net replaced is transposed too.
    return jnp.where((failed | ~report.converged) & (rhs != 0).any(), jnp.nan, change)
