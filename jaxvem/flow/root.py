"""Newton's method on the discrete equations, and the linear solves of their derivatives."""

import sys
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxvem.errors import ConvergenceError
from jaxvem.flow.coarse import Network, Shape
from jaxvem.flow.discretise import Surface
from jaxvem.flow.equations import Equations, Form, System
from jaxvem.flow.matrix import direct_solve
from jaxvem.flow.preconditioner import Preconditioner
from jaxvem.flow.smoother import SINGLE
from jaxvem.solvers.chebyshev import Steps
from jaxvem.solvers.implicit import implicit_root
from jaxvem.solvers.krylov import LinearResult, Map, Scalar, Vector, fgmres
from jaxvem.solvers.newton import Linearisation, Report, newton
from jaxvem.tracing import raise_when


class Method(NamedTuple):
    """What is fixed when a solve is compiled."""

    form: Form
    direct_rows: int | None  # for a direct solve, the most rows that a cell has
    restart: int
    progress: bool
    throw: bool


class Limits(NamedTuple):
    tolerance: Scalar
    newton_steps: Int[Array, ""]
    iterations: Int[Array, ""]
    aim: Scalar
    smoothing: Steps


class Guide(NamedTuple):
    """Whole arrays that help to find the root, which does not depend on them."""

    surface: Surface
    network: Network
    shape: Shape
    limits: Limits
    warm: Bool[Array, ""]


class _Linear:
    """Solves with the Jacobian, on one part."""

    def __init__(self, system: System, guide: Guide, method: Method) -> None:
        self.equations = Equations(system, method.form, len(guide.surface.walls.closed))
        self.method, self.limits, self.weights = method, guide.limits, self.equations.weights()
        self.preconditioner = Preconditioner(
            self.equations, guide.surface, guide.network, guide.shape, guide.limits.smoothing
        )

    def norm(self, residual: Vector) -> Scalar:
        return jnp.sqrt(self.method.form.parts.sum(((self.weights * residual) ** 2).sum()))

    def solve(
        self, x: Vector, inertia: Any, jacobian: Map, rhs: Vector, target: Scalar, transposed: bool
    ) -> LinearResult:
        if self.method.direct_rows is not None:
            return direct_solve(
                self.equations, x, inertia, rhs, transposed, self.method.direct_rows
            )
        inverse = self.preconditioner.at(x, inertia, jacobian, transposed)
        # On a slanted symmetry wall, rounding leaves a direction a normal part: keep that out.
        free = self.equations.along_mirrors
        result = fgmres(
            lambda direction: self.weights * jacobian(free(direction)),
            lambda residual: inverse(residual / self.weights),
            self.weights * free(rhs),
            target,
            self.method.restart,
            self.limits.iterations,
            self.method.form.parts.sum,
            SINGLE,
        )
        held = (rhs - free(rhs)) / self.equations.typical_scale
        return result._replace(solution=free(result.solution) + held)


def find_root(
    system: System, initial: Vector, guide: Guide, method: Method
) -> tuple[Vector, Report]:
    """Differentiable with respect to ``system``."""
    return implicit_root(
        lambda data: _newton(*data, method),
        lambda data, x: _residual(data[0], x, len(data[2].surface.walls.closed), method.form),
        lambda data, x, report, rhs, transposed: _sensitivity(
            data[0], data[2], x, report, rhs, transposed, method
        ),
        (system, *jax.lax.stop_gradient((initial, guide))),
    )


@partial(jax.jit, static_argnames=("n_pieces", "form"))
def _residual(system: System, x: Vector, n_pieces: int, form: Form) -> Vector:
    def kernel(split: Any, _: None) -> tuple[Vector, None]:
        return Equations(split[0], form, n_pieces).residual(split[1], 1.0), None

    return form.parts.run(kernel, (system, x), None)[0]


@partial(jax.jit, static_argnames="method")
def _newton(system: System, initial: Vector, guide: Guide, method: Method) -> tuple[Vector, Report]:
    parts = method.form.parts

    def observe(report: Report, share: Scalar) -> None:
        share = jnp.where(parts.index() == 0, share, -1)
        jax.debug.callback(partial(_print_step, method.form.convective), report, share)

    def kernel(split: tuple[System, Vector], guide: Guide) -> tuple[Vector, Report]:
        linear, limits = _Linear(split[0], guide, method), guide.limits

        def linearise(x: Vector, inertia: Scalar) -> Linearisation:
            residual, jacobian = jax.linearize(lambda y: linear.equations.residual(y, inertia), x)
            return Linearisation(
                linear.norm(residual),
                lambda target: linear.solve(x, inertia, jacobian, -residual, target, False),
                lambda: linear.preconditioner.polish(x, residual),
            )

        return newton(
            linearise,
            split[1],
            guide.warm,
            not method.form.convective,
            limits.tolerance,
            limits.newton_steps,
            limits.aim,
            observe if method.progress else None,
        )

    return parts.run(kernel, (system, initial), guide)


def _print_step(convective: bool, report: Report, share: Scalar) -> None:
    if share >= 0:
        stage = f" at {float(share):.0%} of the convection" if convective and share < 1 else ""
        print(
            f"Newton step {int(report.newton_steps)}: residual {float(report.residual):.1e}"
            f"{stage}, {int(report.linear_iterations)} linear iterations so far",
            file=sys.stderr,
            flush=True,
        )


@partial(jax.jit, static_argnames=("transposed", "method"))
def _sensitivity(
    system: System,
    guide: Guide,
    x: Vector,
    report: Report,
    rhs: Vector,
    transposed: bool,
    method: Method,
) -> Vector:
    def kernel(split: tuple[System, Vector, Vector], guide: Guide) -> Any:
        system, x, rhs = split
        linear = _Linear(system, guide, method)
        if transposed:
            pull_back = jax.vjp(lambda y: linear.equations.residual(y, 1.0), x)[1]
            jacobian = lambda v: pull_back(v)[0]  # noqa: E731
        else:
            jacobian = jax.linearize(lambda y: linear.equations.residual(y, 1.0), x)[1]
        # Unit size keeps a tiny or huge cotangent within single precision.
        size = linear.norm(rhs)
        rhs /= jnp.where(size > 0, size, 1)
        result = linear.solve(x, 1.0, jacobian, rhs, 0.4 * guide.limits.tolerance, transposed)
        residual = linear.norm(rhs - jacobian(result.solution))
        return size * result.solution, (residual, result.iterations)

    change, (residual, iterations) = method.form.parts.run(kernel, (system, x, rhs), guide)
    failed = ~(residual <= jnp.maximum(guide.limits.tolerance, _ROUND_OFF))
    # A derivative that is not known must not look like one that is.
    change = jnp.where(failed | ~report.converged, jnp.nan, change)
    if not method.throw:
        return change
    facts = residual, iterations, guide.limits.tolerance
    return raise_when(
        failed & report.converged, partial(_derivative_error, transposed), facts, change
    )


_ROUND_OFF = 1e-11  # a smooth right-hand side is far smaller than the terms that cancel to give it


def _derivative_error(transposed: bool, facts: tuple[np.ndarray, ...]) -> ConvergenceError:
    residual, iterations, tolerance = facts
    return ConvergenceError(
        f"The {'adjoint' if transposed else 'tangent'} solve did not converge: its residual is "
        f"{residual:.1e} after {iterations} iterations, above the tolerance {tolerance:.1e}. Check "
        "the objective for NaN, allow more with Iterative(max_iterations=…), or loosen tolerance."
    )
