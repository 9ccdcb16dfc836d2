"""Solves with the Jacobian, on one part of the mesh."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxvem.flow.discretise import Surface
from jaxvem.flow.equations import Equations, Form, System
from jaxvem.flow.matrix import direct_solve
from jaxvem.flow.options import Iterative
from jaxvem.preconditioner.coarse import Shape
from jaxvem.preconditioner.cycle import Preconditioner
from jaxvem.preconditioner.plan import SplitPlan, Structure, WholePlan
from jaxvem.solvers.krylov import LinearResult, Map, Pace, Scalar, Vector, fgmres
from jaxvem.solvers.multifrontal import Factors
from jaxvem.solvers.newton import Limits

# A solve has stalled if it is not on course to gain this many digits in the iterations that it is
# allowed. It is judged after a grace, since GMRES often starts slowly.
DIGITS, GRACE = 10, 50
# With patches from an earlier Newton step, a solve is judged sooner. It may take as long as two
# factorisations, and the iterations that it would typically need after one.
STALE_GRACE, USUAL_ITERATIONS = 8, 60


class Method(NamedTuple):
    """What is fixed when a solve is compiled."""

    form: Form
    structure: Structure
    direct_rows: int | None  # for a direct solve, the most rows that a cell has
    restart: int
    progress: bool
    throw: bool


class Guide(NamedTuple):
    """Whole arrays that help to find the root, which does not depend on them."""

    surface: Surface
    plan: WholePlan
    shape: Shape
    limits: Limits
    max_iterations: Int[Array, ""]
    warm: Bool[Array, ""]


class Jacobian(NamedTuple):
    """The Jacobian at ``x``, with this share of the convective term, or its transpose."""

    x: Vector
    inertia: Scalar | float
    apply: Map
    transposed: bool = False


class LinearSolver:
    def __init__(self, system: System, plan: SplitPlan, guide: Guide, method: Method) -> None:
        self.equations = Equations(system, method.form, len(guide.surface.walls.closed))
        self.method, self.guide, self.weights = method, guide, self.equations.weights()
        self.preconditioner = Preconditioner(
            self.equations, guide.surface, guide.shape, (plan, guide.plan), method.structure
        )

    def norm(self, residual: Vector) -> Scalar:
        return jnp.sqrt(self.method.form.parts.sum(((self.weights * residual) ** 2).sum()))

    def _pace(self, reduction: Scalar, stale: Bool[Array, ""] | bool) -> Pace:
        # A user who allows few iterations wants inexact steps, and no stricter pace.
        allowed = jnp.maximum(self.guide.max_iterations, Iterative.max_iterations)
        rate = DIGITS * np.log(10) / allowed
        usual = 0 if self.method.structure.exact else USUAL_ITERATIONS
        stale_rate = jnp.maximum(rate, jnp.log(reduction) / (2 * self.guide.plan.lifetime + usual))
        return Pace(jnp.where(stale, STALE_GRACE, GRACE), jnp.where(stale, stale_rate, rate))

    def solve(
        self,
        jacobian: Jacobian,
        factors: tuple[Factors, ...] | None,
        rhs: Vector,
        target: Scalar,
        stale: Bool[Array, ""] | bool = False,
    ) -> LinearResult:
        """To a residual of norm ``target``. ``stale`` factors are of another Jacobian."""
        x, inertia, apply, transposed = jacobian
        if (rows := self.method.direct_rows) is not None:
            return direct_solve(self.equations, x, inertia, rhs, transposed, rows)
        inverse = self.preconditioner.at(x, inertia, apply, transposed, factors)
        # On a slanted symmetry wall, rounding leaves a direction a normal part: keep that out.
        free = self.equations.along_mirrors
        result = fgmres(
            lambda direction: self.weights * apply(free(direction)),
            lambda residual: inverse(residual / self.weights),
            self.weights * free(rhs),
            target,
            self.method.restart,
            self.guide.max_iterations,
            self.method.form.parts.sum,
            # Cells that need their factors in double precision need the directions so too.
            self.method.structure.precision,
            self._pace(self.norm(rhs) / target, stale),
        )
        held = (rhs - free(rhs)) / self.equations.typical_scale
        return result._replace(solution=free(result.solution) + held)
