"""This module prepares a flow's plans, starting state and results, on the host."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import take_or
from jaxvem.arrays.types import AnyArray, Scalar, Vector
from jaxvem.compilation.caching import cached_jit
from jaxvem.discrete.discretise import StepInputs, discretise
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.hydrostatics import projected_load
from jaxvem.discrete.sampling import field_moments
from jaxvem.discrete.wedges import SWIRL_MESSAGE, azimuthal_directions, has_swirl
from jaxvem.errors import format_list
from jaxvem.physics.conditions import Windkessel
from jaxvem.physics.fields import Field
from jaxvem.physics.flows import Flow
from jaxvem.physics.terms import TermContext
from jaxvem.preconditioner.plan import (
    PreconditionerPlan,
    plan_direct,
    plan_preconditioner,
    plan_with_patches,
)
from jaxvem.preconditioner.rotation import rotating_cells
from jaxvem.problems.flow import FlowProblem, UnsteadyFlow
from jaxvem.problems.flow_history import history_of
from jaxvem.problems.flow_state import FlowState, check_state, state_to_unknowns, to_state
from jaxvem.problems.protocol import Fallback, Levels, Rate
from jaxvem.results.outputs import Outputs, output_shapes
from jaxvem.results.run import History, Run
from jaxvem.results.saved_run import FLOW_LEVELS, MOMENTUM_LEVELS
from jaxvem.results.solution import Solution
from jaxvem.solvers.report import Report
from jaxvem.space.size_classes import HEXAHEDRA
from jaxvem.space.space import Space
from jaxvem.tracing.checks import explain_tracing_errors, raise_when
from jaxvem.tracing.programs import stage_function
from jaxvem.tracing.tracers import has_tracers, stop_gradient

# The last linear solve aims at this fraction of the tolerance, or at high degrees at the second.
AIM, CAUTIOUS_AIM = 0.25, 0.02


class FlowModel:
    """This is a Stokes or Navier-Stokes flow on a space. It implements ``protocol.Model``."""

    def __init__(self, flow: Flow, space: Space, unsteady: bool) -> None:
        """Discretise the flow: if ``unsteady``, as a time step whose inputs are all 1."""
        self.flow, self.space, one = flow, space, np.ones(())
        self._step = StepInputs(one, one, dict.fromkeys(flow.windkessels, one))
        discretisation = discretise(flow, space, self._step if unsteady else None)
        self.problem, self.marks = FlowProblem.of(discretisation), discretisation.marks
        self._damping_rates = stop_gradient(discretisation.damping_rates)

    @property
    def aim(self) -> Float[np.ndarray, ""]:
        """Return the fraction of the tolerance at which the last linear solve aims.

        It is lower above degree 3, where a residual hides a larger error, except on hexahedra.
        """
        is_cautious = self.space.degree > 3 and self.space.layout.size_class.family != HEXAHEDRA
        return np.array(CAUTIOUS_AIM if is_cautious else AIM)

    def plan(
        self, strength: int, smoothing: int | None, direct: bool, rate: Rate
    ) -> PreconditionerPlan:
        """Plan a direct solve, or a preconditioner with patches where rotation is known to rule."""
        if direct:
            return plan_direct(self.space)
        known = self._damping_rates is not None and not has_tracers((self._damping_rates, rate))
        stiff = known and np.asarray(self._rotating_cells(rate))
        return plan_preconditioner(self.space, self.marks, strength, smoothing, stiff)

    def fallback(
        self, plan: PreconditionerPlan, strength: int, smoothing: int | None, rate: Rate
    ) -> Fallback | None:
        """Plan patches wherever a term of traced strength may need them, if they fit in memory."""
        if self._damping_rates is None or not has_tracers((self._damping_rates, rate)):
            return None
        if plan.is_direct or plan.structure.exact:
            return None
        context = TermContext(self.space.mesh, self.flow.density, self.flow.convective)
        cells = np.any([term.ill_conditioned_cells(context) for term in self.flow.terms], axis=0)
        if not cells.any():
            return None
        try:
            patches = plan_with_patches(self.space, self.marks, strength, smoothing, cells)
        except MemoryError:
            return None
        return Fallback(patches, jnp.any(self._rotating_cells(rate)))

    def _rotating_cells(self, rate: Rate) -> Bool[AnyArray, " cells"]:
        """Flag the cells where rotation is so strong that they need the patches."""
        assert self._damping_rates is not None
        return rotating_cells(self._damping_rates, rate, self.space.mesh.n_cells)

    def unknowns(self, solution: Solution | None) -> Vector:
        """Return Newton's starting vector: an earlier solution's unknowns, or rest for None."""
        return _unknowns(stop_gradient(self.problem), to_state(stop_gradient(solution), self.space))

    def solution(self, outputs: Outputs, report: Report) -> Solution:
        """Return the ``Solution`` that the user receives."""
        return Solution(self.space.mesh, outputs, report, self.space.scheme)

    def output_shapes(self) -> Outputs:
        """Return the shapes of a solution's arrays, with which an observer is traced."""
        return output_shapes(self.space, self.problem.formulation.n_components)

    def unsteady(self, at_time: Callable[[Scalar], Flow]) -> UnsteadyFlow:
        """Trace the discretisation of the flow ``at_time(t)`` once, for use in every step."""

        def sample(time: Scalar, step: StepInputs) -> tuple[Scalar, FlowProblem]:
            """Return the density and the step's problem, without the arrays of the space."""
            problem = FlowProblem.of(discretise(flow := at_time(time), self.space, step))
            return flow.density, problem.with_system(tables=None, dof_map=None)

        with explain_tracing_errors("The flow's dependence on time"):
            return UnsteadyFlow(stage_function(sample, np.ones(()), self._step))

    def first_history(self, initial: Field | Solution | Run) -> History:
        """Return the padded history of an earlier run, or one built from a solution or field."""
        space, outlets = self.space, self.flow.windkessels
        if isinstance(initial, Run):
            check_state(initial.final, space)
            if set(outlets) != set(known := initial.history.capacitors):
                raise ValueError(
                    f"The earlier run had Windkessels at {format_list(known, 8) or 'no boundary'}, "
                    "but this flow has others. Give initial=run.final to start afresh from its "
                    "flow."
                )
            history = initial.history.pad_or_trim(space.lengths.nodes, space.lengths.cells)
            return history if has_tracers(history) else space.partitions.put(history, sharded=False)
        steady = initial if isinstance(initial, Solution) else None
        # ``initial`` is a velocity field unless it is a solution, or None for rest.
        field = None if initial is steady else self._sample_velocity(initial)
        capacitors = {name: _first_pressure(one, name, steady) for name, one in outlets.items()}
        state = None if steady is None else to_state(steady, space)
        return _first_history(self.problem, state, field, capacitors, space.without_mesh())

    def _sample_velocity(self, velocity: Field) -> Float[Array, "cells 3 n"]:
        """Return the initial velocity's moments, or raise an error if it swirls on a wedge."""
        space = self.space
        moments = field_moments(velocity, "The initial velocity", (3,), space.degree, space)
        if (directions := azimuthal_directions(self.marks, space.mesh, space.layout)) is None:
            return moments
        swirling = has_swirl(moments[..., 0], take_or(directions, space.dof_map.cells)).any()
        error = ValueError(SWIRL_MESSAGE.format("the initial velocity"))
        return raise_when(swirling, lambda _: error, None, moments)

    def trim(self, history: History) -> History:
        """Return a history without its padding, as a ``Run`` stores it."""
        return history.pad_or_trim(self.space.layout.counts.nodes, self.space.layout.counts.cells)


def _first_pressure(outlet: Windkessel, name: str, steady: Solution | None) -> AnyArray:
    """Return a capacitor's initial pressure, which by default suits the steady solution's flux."""
    if outlet.initial is not None or steady is None:
        return outlet.pressure if outlet.initial is None else outlet.initial
    if name == "*":
        raise ValueError("To start from a solution, give the Windkessel a name or its initial=.")
    return outlet.pressure + outlet.distal * steady.flux(name)


@cached_jit()
def _unknowns(problem: FlowProblem, state: FlowState) -> Vector:
    """Convert a state in the mesh's order to the sharded vector of unknowns."""

    def kernel(equations: Equations, _: None, state: FlowState) -> tuple[Vector, None]:
        """Convert one partition's state to its unknowns."""
        return state_to_unknowns(state, equations), None

    return problem.on_partitions(kernel, None, lax.optimization_barrier(state))[0]


@cached_jit()
def _first_history(
    problem: FlowProblem,
    state: FlowState | None,
    field: Float[Array, "cells 3 n"] | None,
    capacitors: dict[str, AnyArray],
    space: Space,
) -> History:
    """Return a history that holds only the momentum of a state, or of a velocity's moments."""

    def kernel(equations: Equations, field: Array | None, state: FlowState | None) -> tuple:
        """Return a zero state, and the initial velocity times the mass matrix."""
        if state is None:
            momentum = projected_load(equations.operator, field)
        else:
            momentum = equations.mass(state_to_unknowns(state, equations))[0]
        return (jnp.zeros(equations.operator.n_unknowns), momentum), None

    (rest, momentum), _ = problem.on_partitions(kernel, field, state)
    masses = ((momentum, capacitors),) * MOMENTUM_LEVELS
    levels = Levels((rest,) * FLOW_LEVELS, masses, jnp.ones(FLOW_LEVELS), jnp.int32(0))
    return history_of(levels, space)
