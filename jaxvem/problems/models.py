"""This module chooses the model for each kind of problem that a user can state."""

from typing import Any, cast

from jaxvem.physics.flows import Flow
from jaxvem.problems.flow_model import FlowModel
from jaxvem.problems.protocol import Model
from jaxvem.space.space import Space
from jaxvem.tracing.tracers import has_tracers, stop_gradient

MODELS: dict[type, Any] = {Flow: FlowModel}


def model_of(problem: object, space: Space, unsteady: bool = False) -> Model:
    """Discretise a user's problem, and raise an error at once if its concrete data are bad."""
    kinds = [kind for stated, kind in MODELS.items() if isinstance(problem, stated)]
    if not kinds or not isinstance(space, Space):
        raise TypeError(
            "Give a Stokes or NavierStokes problem and then a Space, not "
            f"{type(problem).__name__} and {type(space).__name__}."
        )
    model = cast(Model, kinds[0](problem, space, unsteady))
    faults = stop_gradient(model.problem.faults)
    if not has_tracers(faults) and (error := faults.error(space.mesh)):
        raise error
    return model
