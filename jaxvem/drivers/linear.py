"""Solves with the Jacobian, on one part of the mesh."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxvem.arrays.types import Map, Scalar, Vector
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.matrix import direct_solve
from jaxvem.discrete.system import BoundaryData, System
from jaxvem.drivers.method import Controls, Method
from jaxvem.drivers.options import Iterative
from jaxvem.element.forms import Convection
from jaxvem.preconditioner.coarse import CellMeasures
from jaxvem.preconditioner.cycle import Preconditioner
from jaxvem.preconditioner.plan import ReplicatedPlan, ShardedPlan
from jaxvem.solvers.gmres import LinearResult, Pace, fgmres
from jaxvem.solvers.multifrontal import Factors

# A solve has stalled if it is not on course to gain this many digits in the iterations that it is
# allowed. It is judged after a grace, since GMRES often starts slowly.
DIGITS, GRACE = 10, 50
# With patches from an earlier Newton step, a solve is judged sooner. It may take as long as two
# factorisations, and the iterations that it would typically need after one.
STALE_GRACE, USUAL_ITERATIONS = 8, 60


class SolverAids(NamedTuple):
    """Whole arrays that help to find the root, which does not depend on them."""

    boundary: BoundaryData
    plan: ReplicatedPlan
    measures: CellMeasures
    controls: Controls


class Jacobian(NamedTuple):
    """The Jacobian at ``x``, with this share of the convective term, or its transpose."""

    x: Vector
    convection: Convection
    apply: Map
    transposed: bool = False


class LinearSolver:
    def __init__(self, system: System, plan: ShardedPlan, aids: SolverAids, method: Method) -> None:
        self.equations = Equations(system, method.formulation, aids.boundary.n_pieces)
        self.method, self.aids, self.weights = method, aids, self.equations.weights()
        self.assembled = plan.assembled
        self.preconditioner = Preconditioner(
            self.equations, aids.boundary, aids.measures, (plan, aids.plan), method.structure
        )

    def norm(self, residual: Vector) -> Scalar:
        """The energy norm in which every tolerance is measured."""
        return jnp.sqrt(self.method.formulation.parts.sum((self._weighed(residual) ** 2).sum()))

    def _weighed(self, residual: Vector) -> Vector:
        return self._softened(self.weights * residual, 1)

    def _softened(self, weighted: Vector, power: int) -> Vector:
        if (outlets := self.equations.system.resistances) is None:
            return weighted
        return outlets.softened(weighted, self.weights, self.equations.operator, power)

    def _directly(self, jacobian: Jacobian, rhs: Vector) -> LinearResult:
        assert self.method.direct_rows is not None and self.assembled is not None
        local, x = self.equations.local(), self.equations.without_drift(jacobian.x)
        return direct_solve(
            local,
            x,
            jacobian.convection,
            rhs,
            jacobian.transposed,
            self.assembled,
            self.method.direct_rows,
        )

    def _inverse(self, jacobian: Jacobian, factors: tuple[Factors, ...] | None) -> Map:
        """An approximate one."""

        def directly(residual: Vector) -> Vector:
            return self._directly(jacobian, residual).solution

        x, convection, apply, transposed = jacobian
        inverse: Map = directly
        if self.method.direct_rows is None:
            inverse = self.preconditioner.at(x, convection, apply, transposed, factors)
        outlets = self.equations.system.resistances
        return inverse if outlets is None else outlets.corrected(inverse, self.equations.operator)

    def _pace(self, reduction: Scalar, stale: Bool[Array, ""] | bool) -> Pace:
        """For a solve that must lower its residual by the factor ``reduction``."""
        # A user who allows few iterations wants inexact steps, and no stricter pace.
        allowed = jnp.maximum(self.aids.controls.max_iterations, Iterative.max_iterations)
        rate = DIGITS * np.log(10) / allowed
        usual = 0 if self.method.structure.exact else USUAL_ITERATIONS
        stale_rate = jnp.maximum(rate, jnp.log(reduction) / (2 * self.aids.plan.lifetime + usual))
        return Pace(jnp.where(stale, STALE_GRACE, GRACE), jnp.where(stale, stale_rate, rate))

    def solve(
        self,
        jacobian: Jacobian,
        factors: tuple[Factors, ...] | None,
        rhs: Vector,
        target: Scalar,
        stale: Bool[Array, ""] | bool = False,
        patient: bool = False,
    ) -> LinearResult:
        """To a residual of norm ``target``. ``stale`` factors are of another Jacobian.

        A ``patient`` solve stands outside Newton's loop. It has nothing to fall back on, and is not
        given up for being slow.
        """
        apply = jacobian.apply
        if self.method.direct_rows is not None and self.equations.is_local:
            return self._directly(jacobian, rhs)
        inverse, outlets = self._inverse(jacobian, factors), self.equations.system.resistances
        # On a slanted symmetry wall, rounding leaves a direction a normal part: keep that out.
        free = self.equations.along_symmetry_walls
        pack, unpack, tiles = self.equations.operator.packing()
        result = fgmres(
            lambda direction: pack(self._weighed(apply(free(unpack(direction))))),
            lambda residual: pack(inverse(self._softened(unpack(residual), -1) / self.weights)),
            pack(self._weighed(free(rhs))),
            target,
            self.method.restart,
            self.aids.controls.max_iterations,
            self.method.formulation.parts.sum,
            # Factors in double precision need the directions so too, and so do resistances.
            self.method.structure.precision if outlets is None else np.float64,
            None if patient else self._pace(self.norm(rhs) / target, stale),
            repeated=not patient,
            in_blocks=self.method.formulation.parts.tuned_for_gpu,
            tiles=tiles,
        )
        # The normal part at a symmetry wall has a trivial equation of its own.
        held = (rhs - free(rhs)) / self.equations.typical_scale
        return result._replace(solution=free(unpack(result.solution)) + held)
