"""This module gives the discrete problem of an incompressible flow, steady or in one time step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from jaxvem.arrays.types import Scalar, Vector
from jaxvem.compilation.caching import cached_jit
from jaxvem.discrete.discretise import Discretisation, StepInputs
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.faults import Faults
from jaxvem.discrete.system import BoundaryData, Formulation, System
from jaxvem.preconditioner.cycle import Preconditioner
from jaxvem.problems.flow_history import history_of, levels_of
from jaxvem.results.outputs import Outputs, compute_outputs
from jaxvem.space.partitions import Partitions
from jaxvem.space.space import Space
from jaxvem.tracing.programs import StagedFunction
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import stop_gradient


@register_fields(static=("formulation",))
@dataclass(frozen=True, eq=False)
class FlowProblem:
    """This class holds the arrays of a flow. It implements ``protocol.DiscreteProblem``."""

    system: System
    boundary: BoundaryData
    faults: Faults
    formulation: Formulation

    preconditioner = Preconditioner

    @classmethod
    def of(cls, discretisation: Discretisation) -> "FlowProblem":
        """Keep the system, boundary data, faults and formulation of a discretisation."""
        return cls(*discretisation[:4])

    @property
    def partitions(self) -> Partitions:
        return self.formulation.partitions

    @property
    def is_linear(self) -> bool:
        """Return whether every cell term is linear in the velocity."""
        return Equations(self.system, self.formulation).is_linear

    @property
    def overshoots(self) -> bool:
        """Return whether there is a nonlinear drag, without which the flow may be far faster."""
        return any(term.anchors and not term.is_linear for term in self.system.cell_terms.shared)

    def residual(self, x: Vector) -> Vector:
        """Return the residual of the whole mesh at the unknowns ``x``, for differentiation."""
        return _residual(self.system, x, self.formulation)

    def on_partitions(self, kernel: Callable[..., Any], sharded: Any, replicated: Any) -> Any:
        """Run ``kernel(equations, sharded, replicated)`` on each partition of the mesh."""

        def local(sharded: tuple[System, Any], replicated: tuple[BoundaryData, Any]) -> Any:
            """Build this partition's equations, and call the kernel with them."""
            equations = Equations(sharded[0], self.formulation, replicated[0])
            return kernel(equations, sharded[1], replicated[1])

        return self.partitions.run(local, (self.system, sharded), (self.boundary, replicated))

    def outputs(self, x: Vector, space: Space) -> Outputs:
        """Compute the arrays of a ``Solution`` from the unknowns ``x``."""
        return compute_outputs(self.system, x, self.boundary, space, self.formulation)

    def with_system(self, **changes: Any) -> "FlowProblem":
        """Return a copy in which these fields of the ``System`` are replaced."""
        return replace(self, system=self.system._replace(**changes))


@cached_jit("formulation")
def _residual(system: System, x: Vector, formulation: Formulation) -> Vector:
    """Evaluate the residual on every partition, in one compiled program."""

    def kernel(sharded: tuple[System, Vector], _: None) -> tuple[Vector, None]:
        """Return one partition's residual, and no replicated result."""
        return Equations(sharded[0], formulation).residual(sharded[1]), None

    return formulation.partitions.run(kernel, (system, x), None)[0]


@register_fields()
@dataclass(frozen=True, eq=False)
class UnsteadyFlow:
    """This is a flow as a function of time. It implements ``protocol.UnsteadyProblem``."""

    # The map from the time and the ``StepInputs`` to the density and a ``FlowProblem``, which lacks
    # the space's arrays and the history's load.
    sample: StagedFunction

    levels_of, history_of = staticmethod(levels_of), staticmethod(history_of)

    def step(
        self, space: Space, time: Scalar, rate: Scalar, history: Any, last: Vector
    ) -> FlowProblem:
        """Sample the flow at ``time``, and add the earlier levels' momentum to its load.

        ``UnsteadyProblem.step`` defines the arguments. The largest velocity DoF of ``last`` serves
        as the speed from which a typical shear rate is estimated.
        """
        (at_nodes, inside), capacitors = history
        n_pressures = space.lengths.cells // space.partitions.count * space.scheme.n_pressure
        # Each partition's vector ends with its pressures, which are left out here.
        speed = abs(stop_gradient(last).reshape(space.partitions.count, -1)[:, :-n_pressures]).max()
        density, problem = self.sample(time, StepInputs(rate, speed, capacitors))
        return problem.with_system(
            tables=space.tables,
            dof_map=space.dof_map,
            load=problem.system.load + density * at_nodes,
            interior_load=problem.system.interior_load + density * inside,
        )
