"""This module saves and restores a mesh's derivation: the steps of its cuts and periodic joins.

The shapes that made the cuts are not saved.
"""

from dataclasses import fields
from typing import Any

import numpy as np

from jaxvem.files.raw_mesh import checked_rows
from jaxvem.mesh.derivation import CutRecord, Derivation
from jaxvem.mesh.steps import (
    Bends,
    Crossings,
    DerivationStep,
    FanCentres,
    Intersections,
    PeriodicImages,
    PlaneCrossings,
    Selection,
    SideCheck,
)
from jaxvem.results.saved_checks import Arrays, check_array, check_indices

# The keys are stored in files, as are the names of these classes' fields.
_STEPS: dict[str, Any] = {
    "sides": SideCheck,
    "crossings": Crossings,
    "bends": Bends,
    "hubs": FanCentres,
    "planes": PlaneCrossings,
    "meetings": Intersections,
    "images": PeriodicImages,
    "kept": Selection,
}
# The fields of the steps that hold indices of points.
_POINT_INDICES = ("edges", "others", "rim_points", "sources", "points")


def version_of(derivation: Derivation | None) -> int:
    """Return the lowest version of the saved format that can hold a derivation."""
    if derivation is None:
        return 1
    return 4 if any(isinstance(step, Bends | PlaneCrossings) for step in derivation.steps) else 2


def derivation_to_arrays(derivation: Derivation) -> tuple[dict[str, Any], Arrays]:
    """Return a derivation's entry in the JSON header, and its arrays."""
    kinds = {kind: name for name, kind in _STEPS.items()}
    header = {
        "steps": [kinds[type(step)] for step in derivation.steps],
        "cuts": [[cut.name, cut.form, cut.periods.tolist()] for cut in derivation.cuts],
    }
    arrays = {
        f"step_{number}_{field.name}": np.asarray(getattr(step, field.name))
        for number, step in enumerate(derivation.steps)
        for field in fields(step)
    }
    return header, arrays | {"background": derivation.background}


def derivation_from_arrays(header: dict[str, Any], arrays: Arrays, n_points: int) -> Derivation:
    """Restore a derivation, and check that it produces ``n_points`` points."""
    cuts = [
        CutRecord(str(name), str(form), np.array(periods, dtype=float).reshape(-1, 3))
        for name, form, periods in header["cuts"]
    ]
    count, steps = len(arrays["background"]), []
    check_array(arrays, "background", "f", (count, 3))
    for number, kind in enumerate(header["steps"]):
        step, count = _read_step(_STEPS[kind], f"step_{number}_", arrays, count, cuts)
        steps.append(step)
    if count != n_points:
        raise ValueError(f"its steps give {count} points, not {n_points}")
    return Derivation(arrays["background"], tuple(steps), tuple(cuts))


def _read_step(
    kind: Any, prefix: str, arrays: Arrays, count: int, cuts: list[CutRecord]
) -> tuple[DerivationStep, int]:
    """Restore and validate one step of class ``kind``, from the arrays named with ``prefix``.

    ``count`` is the number of points before the step. The number after it is returned with the
    step.
    """
    values: dict[str, Any] = {field.name: arrays[prefix + field.name] for field in fields(kind)}
    # A step's arrays have a row for each of the n points that it creates, selects or classifies.
    n = count if kind is SideCheck else len(next(a for name, a in values.items() if name != "cut"))
    shapes = {"edges": (n, 2), "others": (n, 2), "shifts": (n, 3), "shift": (3,), "cut": ()}
    shapes |= {
        "normals": (n, 3),
        "rim_offsets": (n + 1,),
        "rim_points": np.shape(values.get("rim_points", ()))[:1],
    }
    # These are the exclusive upper bounds of the arrays of indices. The offsets have none here,
    # since ``checked_rows`` validates them below.
    stops = dict.fromkeys(_POINT_INDICES, count) | {"cut": len(cuts), "rim_offsets": 2**62}
    for name in values:
        shape = shapes.get(name, (n,))
        if name == "parts":
            # A cut's ``form`` has the word "plane" or "curved" once for each part of its shape.
            form = cuts[values["cut"]].form
            stops[name] = form.count("plane") + form.count("curved")
        if name in stops:
            check_indices(arrays, prefix + name, shape, 0, stops[name])
        else:
            check_array(arrays, prefix + name, "b" if name == "inside" else "f", shape)
    if kind is FanCentres:
        checked_rows(values["rim_offsets"], values["rim_points"], "rims")
    if "cut" in values:
        values["cut"] = int(values["cut"])
    return kind(**values), n if kind in (SideCheck, Selection) else count + n
