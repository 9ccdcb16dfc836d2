"""This module converts what a run holds, besides its final solution, to and from plain arrays."""

from typing import Any, NamedTuple

import numpy as np

from jaxvem.results.saved_checks import Arrays, check_array
from jaxvem.solvers.report import Report

# The time levels in a history. Newton's initial guess is extrapolated from those of the flow. The
# next backward difference needs two levels of the momentum, and the final forces need a third.
FLOW_LEVELS, MOMENTUM_LEVELS = 10, 3
_TREES = "times", "observed", "report", "history"  # the keys of a run's header


class RunArrays(NamedTuple):
    """These are a run's arrays by name, and a JSON description of how they are nested."""

    header: dict[str, Any]
    arrays: Arrays


def run_to_arrays(times: object, observed: object, report: dict, history: dict) -> RunArrays:
    """Flatten the nested containers of a run into named arrays and a JSON header."""
    arrays: Arrays = {}

    def flatten(tree: object) -> object:
        """Store a tree's arrays and describe its nesting. Named tuples and reports become dicts."""
        if tree is None:
            return None
        tree = tree.as_dict() if isinstance(tree, Report) else tree
        tree = tree._asdict() if hasattr(tree, "_asdict") else tree
        if isinstance(tree, dict) and all(isinstance(key, str | int) for key in tree):
            return {"dict": [[key, flatten(value)] for key, value in tree.items()]}
        if isinstance(tree, list | tuple):
            return {"list" if isinstance(tree, list) else "tuple": [flatten(item) for item in tree]}
        if (array := np.asarray(tree)).dtype.kind not in "biuf":
            raise TypeError(
                f"A run can be saved only if it observes real arrays, in any tuples, lists and "
                f"dictionaries, and not {type(tree).__name__}. Save it without: "
                "dataclasses.replace(run, observed=None)."
            )
        arrays[name := f"run_{len(arrays)}"] = array
        return name

    nestings = map(flatten, (times, observed, report, history))
    return RunArrays(dict(zip(_TREES, nestings, strict=True)), arrays)


def run_from_arrays(saved: RunArrays, nodes: tuple, interior: tuple, pressure: tuple) -> dict:
    """Restore and validate the four arguments of ``run_to_arrays``, by name.

    ``nodes``, ``interior`` and ``pressure`` are the shapes of those arrays in the final solution.
    """

    def unflatten(nesting: Any) -> Any:
        """Rebuild a tree from its description in the header, where a string names an array."""
        if nesting is None or isinstance(nesting, str):
            return nesting and saved.arrays[nesting]
        ((kind, items),) = nesting.items()
        if kind == "dict":
            return {key: unflatten(value) for key, value in items}
        return {"list": list, "tuple": tuple}[kind](map(unflatten, items))

    run = {name: unflatten(saved.header[name]) for name in _TREES}
    check_array(run, "times", "f", (max(1, len(run["times"])),))
    check_array(history := run["history"], "known", "i", ())
    shapes = {"nodes": nodes, "interior": interior, "pressure": pressure, "lengths": ()}
    for name, shape in shapes.items():
        check_array(history, name, "f", (FLOW_LEVELS, *shape))
    for name, shape in {"node_momentum": nodes, "interior_momentum": interior}.items():
        check_array(history, name, "f", (MOMENTUM_LEVELS, *shape))
    for name in history["capacitors"]:
        check_array(history["capacitors"], name, "f", (MOMENTUM_LEVELS,))
    for name, value in run["report"].items():
        check_array(run["report"], name, value.dtype.kind, (), finite=name == "time")
    return run
