"""The state that a run starts from, and the steps that start it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.indexing import padded, take_or
from jaxvem.arrays.types import AnyArray, Vector
from jaxvem.compilation.kept import kept_jit
from jaxvem.discrete.discretise import DiscreteProblem
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.hydrostatics import projected_load
from jaxvem.discrete.sampling import field_moments
from jaxvem.discrete.system import Formulation, System
from jaxvem.discrete.wedges import SWIRL_MESSAGE, azimuthal_directions, swirls
from jaxvem.drivers.state import FlowState, check_state, state_of, unknowns_of
from jaxvem.drivers.time_levels import Levels, Momentum, Store, history_of
from jaxvem.drivers.time_step import TimeStep
from jaxvem.physics.conditions import Windkessel
from jaxvem.physics.fields import Field, as_constant
from jaxvem.physics.flows import Flow
from jaxvem.results.run import History, Run
from jaxvem.results.solution import Solution
from jaxvem.runtime.errors import listing
from jaxvem.space.space import Space
from jaxvem.tracing.checks import raise_when
from jaxvem.tracing.tracers import has_tracers, namespace, stop_gradient

# The initial velocity is projected onto those that are divergence-free and meet the boundary's
# data, by a step of this share of the first, in which nothing else has time to act.
PROJECTION = 1e-10
# At the second order, a step of the first order over this share of the first gives a second state.
STARTER = 1 / 3
STARTING_STEPS = 2
SAME_TIME = 1e-9  # of a step


def checked_times(times: object, initial: object) -> Float[AnyArray, " steps+1"]:
    found = as_constant(times, "times")
    if found.ndim != 1 or len(found) < 2:
        raise ValueError(
            f"times must be the start and then the end of each step, not of shape {found.shape}."
        )
    if has_tracers(known := stop_gradient(found)):
        return found
    if len(bad := np.flatnonzero(~(np.diff(known) > 0))):
        raise ValueError(
            f"times must rise, but entry {bad[0] + 1} is {known[bad[0] + 1]} after {known[bad[0]]}."
        )
    end = stop_gradient(initial.report.time) if isinstance(initial, Run) else known[0]
    slack = SAME_TIME * (known[1] - known[0]) + 4 * np.spacing(abs(known[0]))
    if not has_tracers(end) and abs(known[0] - end) > slack:
        raise ValueError(
            f"The earlier run ended at t = {end}, but times starts at {known[0]}. Start there, "
            "or give initial=run.final to start afresh from its flow."
        )
    return found


def schedule(
    times: Float[AnyArray, " steps+1"], fresh: AnyArray | bool, order: int, length: int
) -> TimeStep:
    """The steps that start a ``fresh`` run, then those of ``times``, then padding."""
    xp, lengths = namespace(times, fresh), times[1:] - times[:-1]
    lengths = xp.where(
        lengths > 0, lengths, np.nan
    )  # traced times that do not rise fail their step
    starter = fresh * (order == 2) * STARTER * lengths[0]
    starting = xp.stack([fresh * PROJECTION * lengths[0], starter, lengths[0] - starter])
    ends = xp.concatenate([xp.stack([times[0], times[0] + starter]), times[1:]])
    observed = np.arange(len(ends)) >= STARTING_STEPS
    steps = (
        padded(ends, length),
        padded(xp.concatenate([starting, lengths[1:]]), length, 0),
        padded(observed, length, 0),
    )
    return TimeStep(*steps)  # type: ignore[arg-type]


def first_history(
    initial: Field | Solution | Run, flow: Flow, problem: DiscreteProblem, space: Space
) -> History:
    """``flow`` and ``problem`` are those at the start."""
    outlets = {n: c for n, c in flow.boundary.items() if isinstance(c, Windkessel)}
    if isinstance(initial, Run):
        check_state(initial.final, space)
        if set(outlets) != set(known := initial.history.capacitors):
            raise ValueError(
                f"The earlier run had Windkessels at {listing(known, 8) or 'no boundary'}, but "
                "this flow has others. Give initial=run.final to start afresh from its flow."
            )
        history = initial.history.resized(space.lengths.nodes, space.lengths.cells)
        return history if has_tracers(history) else space.parts.put(history, split=False)
    is_solution = isinstance(initial, Solution)
    field = None
    if initial is not None and not is_solution:
        field = field_moments(initial, "The initial velocity", (3,), space.degree, space)
        field = _without_swirl(field, problem, space)
    capacitors = {
        n: _first_pressure(c, n, initial if is_solution else None) for n, c in outlets.items()
    }
    state = state_of(initial, space) if is_solution else None
    return _history(
        problem.system, state, field, capacitors, space.without_mesh(), problem.boundary.n_pieces
    )


def _without_swirl(
    field: Float[Array, "cells 3 n"], problem: DiscreteProblem, space: Space
) -> Float[Array, "cells 3 n"]:
    """Return the initial velocity's moments, or raise an error if it swirls on a wedge."""
    if (directions := azimuthal_directions(problem.marks, space.mesh, space.layout)) is None:
        return field
    swirling = swirls(field[..., 0], take_or(directions, space.dof_map.cells)).any()
    error = ValueError(SWIRL_MESSAGE.format("the initial velocity"))
    return raise_when(swirling, lambda _: error, None, field)


def _first_pressure(outlet: Windkessel, name: str, steady: Solution | None) -> AnyArray:
    if outlet.initial is not None or steady is None:
        return outlet.pressure if outlet.initial is None else outlet.initial
    if name == "*":
        raise ValueError("To start from a solution, give the Windkessel a name or its initial=.")
    return outlet.pressure + outlet.distal * steady.flux(name)


@kept_jit("n_pieces")
def _history(
    system: System,
    state: FlowState | None,
    field: Float[Array, "cells 3 n"] | None,
    capacitors: dict[str, AnyArray],
    space: Space,
    n_pieces: int,
) -> History:
    def kernel(
        split: tuple[System, Array | None], state: FlowState | None
    ) -> tuple[tuple[Vector, Momentum], None]:
        system, field = split
        equations = Equations(system, Formulation(space.scheme, space.parts, False), n_pieces)
        if state is None:
            momentum = projected_load(equations.operator, field)
        else:
            momentum = equations.momentum(unknowns_of(state, equations))
        return (jnp.zeros(equations.operator.n_unknowns), Momentum(*momentum)), None

    (rest, momentum), _ = space.parts.run(kernel, (system, field), state)
    return history_of(Levels.first(rest, Store(momentum, capacitors)), space)
