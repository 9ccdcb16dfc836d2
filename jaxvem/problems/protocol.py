"""This module states all that ``solve`` and ``evolve`` know of the problem that they solve.

The drivers see a vector of unknowns and never look inside it. A ``Model`` is a user's problem on a
space. It gives a ``DiscreteProblem``, which is a pytree that compiled programs can take. On each
partition of the mesh, that gives ``Equations`` and a ``Preconditioner``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.types import AnyArray, Map, Scalar, Vector
from jaxvem.compilation.tiles import Tiles
from jaxvem.mesh.mesh import Mesh
from jaxvem.solvers.gmres import LinearResult
from jaxvem.solvers.jacobian import Jacobian, Stage
from jaxvem.solvers.report import Report
from jaxvem.space.partitions import Partitions
from jaxvem.space.space import Space

Rate = Float[AnyArray, ""] | float  # the inverse of the longest time step, or 0 if steady


class Equations(Protocol):
    """This protocol describes the discrete equations on one partition."""

    def residual(self, x: Vector, stage: Stage) -> Vector:
        """Return the residual. At the continuation parameter 0 it should be linear in ``x``."""

    def weights(self) -> Vector:
        """Return row weights under which the residual's Euclidean norm is an energy norm."""

    def rescale(self, weighted: Vector, weights: Vector, power: int) -> Vector:
        """Apply the part of that norm which is not diagonal, or with ``power`` -1 its inverse."""

    def mass(self, x: Vector) -> tuple[Any, Any]:
        """Return the sharded and the replicated quantities whose time derivatives appear."""

    def differential_part(self, x: Vector) -> Vector:
        """Set the unknowns that have no time derivative to zero."""

    def with_lift(self, x: Vector) -> Vector:
        """Return the state: the unknowns plus the boundary values that they leave out."""

    def without_lift(self, state: Vector) -> Vector:
        """Return the unknowns of a state."""

    def free_part(self, x: Vector) -> Vector:
        """Project a vector onto the subspace in which a Krylov method should work."""

    def solve_trivial(self, rhs: Vector) -> Vector:
        """Solve the diagonal equations of the components that ``free_part`` removes."""

    def packing_maps(self) -> tuple[Map, Map, Tiles | None]:
        """Return the maps to and from vectors whose padding is at their end, and their tiles."""


class Plan(Protocol):
    """A plan is a pytree of the choices for a preconditioner, which are made on the host."""

    sharded: Any
    replicated: Any
    has_factors: bool  # whether ``Preconditioner.factorise`` has any work to do
    is_direct: bool  # whether each linear solve factorises the Jacobian, less any global terms

    def with_arrays(self, sharded: Any, replicated: Any) -> Self:
        """Return the same plan with one partition's arrays."""


class Fallback(NamedTuple):
    """This is a costlier plan, for numbers that the host could not see when it made the first."""

    plan: Any  # a ``Plan``
    is_needed: Bool[Array, ""]  # whether those numbers rule out the first plan


class Preconditioner(Protocol):
    """A preconditioner is an approximate inverse of the Jacobian on one partition."""

    precision: Any  # the type in which its results may be stored
    lifetime: Int[AnyArray, ""]  # the number of iterations that cost as much as ``factorise``
    exact: bool  # whether fresh factors invert the Jacobian
    is_direct: bool  # whether ``solve_directly`` replaces the Krylov method

    def factorise(self, x: Vector, stage: Stage) -> Any:
        """Do the costly part of the set-up, which also serves at points near ``x``."""

    def at(self, jacobian: Jacobian, factors: Any) -> Map:
        """Return an approximate inverse of this Jacobian."""

    def solve_directly(self, jacobian: Jacobian, rhs: Vector) -> LinearResult:
        """Solve with the Jacobian by a factorisation."""

    def correct_constraints(self, x: Vector, residual: Vector, tolerance: Scalar) -> Vector:
        """Return a small step from ``x`` that meets the constraints (div u = 0) to round-off."""


class Faults(Protocol):
    """This is a pytree that records bad input which shows only in the values of arrays."""

    def any(self) -> Bool[AnyArray, ""]:
        """Return whether there is any fault."""

    def error(self, mesh: Mesh) -> Exception | None:
        """Return the error for the first fault, or None. The faults must not be tracers."""


class DiscreteProblem(Protocol):
    """This is a pytree of all the arrays of a steady problem, or of one time step."""

    faults: Faults
    partitions: Partitions
    is_linear: bool
    # Whether the solution at the continuation parameter 0 may be many times the true one.
    overshoots: bool

    def residual(self, x: Vector) -> Vector:
        """Return the whole mesh's residual at continuation parameter 1, for differentiation."""

    def on_partitions(self, kernel: Callable[..., Any], sharded: Any, replicated: Any) -> Any:
        """Run ``kernel(equations, sharded, replicated)`` on each partition of the mesh."""

    def preconditioner(self, equations: Any, plan: Any) -> Preconditioner:
        """Build the preconditioner for one partition, inside a kernel of ``on_partitions``."""

    def outputs(self, x: Vector, space: Space) -> Any:
        """Return the arrays that a solution is made of."""


class Levels(NamedTuple):
    """This class holds the last time levels of a run, the latest first."""

    states: tuple[Vector, ...]  # the results of ``Equations.with_lift``
    masses: tuple[tuple[Any, Any], ...]  # the results of ``Equations.mass``
    lengths: Float[Array, " states"]  # the length of the step that led to each state
    known: Int[Array, ""]  # the number of levels that the run has computed so far

    def with_latest(self, state: Vector, mass: tuple[Any, Any], length: Scalar) -> "Levels":
        """Add the level reached by a step of this length, and drop the oldest."""
        # Earlier states only tell Newton's method where to start, so they need no derivative.
        states = state, *lax.stop_gradient(self.states[:-1])
        lengths = jnp.append(length, self.lengths[:-1])
        return Levels(states, (mass, *self.masses[:-1]), lengths, self.known + 1)

    def without_latest(self) -> "Levels":
        """Return the levels as they were before the latest step, less the oldest one."""
        return Levels(self.states[1:], self.masses[1:], self.lengths[1:], self.known - 1)


class UnsteadyProblem(Protocol):
    """This is a pytree that gives the problem of each time step inside a compiled loop."""

    def step(
        self, space: Space, time: Scalar, rate: Scalar, history: Any, last: Vector
    ) -> DiscreteProblem:
        """Return the problem of the step that ends at ``time``.

        Its time derivative is the backward difference ``rate * mass - history``. So ``rate`` is the
        BDF coefficient of the new level, 1/Δt for backward Euler, and ``history`` is the weighted
        sum of the earlier levels' ``Equations.mass``. ``last`` is the state before the step.
        """

    def levels_of(self, history: Any, space: Space) -> Levels:
        """Place the history that a run stores on the partitions."""

    def history_of(self, levels: Levels, space: Space) -> Any:
        """Return the levels as a run stores them."""


class Model(Protocol):
    """A model is a user's problem on a space. Its methods run on the host."""

    problem: DiscreteProblem  # the steady problem, or a typical time step
    aim: Float[AnyArray, ""]  # the fraction of the tolerance at which the last linear solve aims

    def plan(self, strength: int, smoothing: int | None, direct: bool, rate: Rate) -> Plan:
        """Plan the preconditioner, or raise ``MemoryError`` if this strength does not fit."""

    def fallback(
        self, plan: Any, strength: int, smoothing: int | None, rate: Rate
    ) -> Fallback | None:
        """Return a second plan if traced numbers may defeat ``plan``, which has these arguments."""

    def unknowns(self, solution: Any) -> Vector:
        """Return the unknowns of an earlier solution, or for None those of the state of rest."""

    def solution(self, outputs: Any, report: Report) -> Any:
        """Return the object that the user receives."""

    def output_shapes(self) -> Any:
        """Return the shapes of ``DiscreteProblem.outputs``."""

    def unsteady(self, at_time: Callable[[Scalar], Any]) -> UnsteadyProblem:
        """Trace the user's problem as a function of time."""

    def first_history(self, initial: Any) -> Any:
        """Return the padded history from which a run starts, for the ``initial`` of ``evolve``."""

    def trim(self, history: Any) -> Any:
        """Return a concrete history without its padding."""
