"""The steps of a mesh's cuts and joins in a saved solution. The shapes themselves are not kept."""

from dataclasses import fields
from typing import Any

import numpy as np

from jaxvem.files.raw_mesh import checked_rows
from jaxvem.mesh.derivation import Cut, Derivation
from jaxvem.mesh.steps import Crossings, DerivationStep, Hubs, Images, Kept, Meetings, Sides
from jaxvem.results.saved_checks import check_array, check_indices

Arrays = dict[str, np.ndarray]

_STEPS: dict[str, Any] = {
    "sides": Sides,
    "crossings": Crossings,
    "hubs": Hubs,
    "meetings": Meetings,
    "images": Images,
    "kept": Kept,
}
_OF_POINTS = ("edges", "others", "rim_points", "sources", "points")  # the arrays that index them


def derivation_to_arrays(derivation: Derivation) -> tuple[dict[str, Any], Arrays]:
    """Its entry in the header, and its arrays."""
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
    cuts = [
        Cut(str(name), str(form), np.array(periods, dtype=float).reshape(-1, 3))
        for name, form, periods in header["cuts"]
    ]
    count, steps = len(arrays["background"]), []
    check_array(arrays, "background", "f", (count, 3))
    for number, kind in enumerate(header["steps"]):
        step, count = _step(_STEPS[kind], f"step_{number}_", arrays, count, cuts)
        steps.append(step)
    if count != n_points:
        raise ValueError(f"its steps give {count} points, not {n_points}")
    return Derivation(arrays["background"], tuple(steps), tuple(cuts))


def _step(
    kind: Any, prefix: str, arrays: Arrays, count: int, cuts: list[Cut]
) -> tuple[DerivationStep, int]:
    """The step, checked against the ``count`` of points before it, and the count after it."""
    values: dict[str, Any] = {field.name: arrays[prefix + field.name] for field in fields(kind)}
    n = count if kind is Sides else len(next(a for name, a in values.items() if name != "cut"))
    shapes = {"edges": (n, 2), "others": (n, 2), "shifts": (n, 3), "shift": (3,), "cut": ()}
    shapes |= {"rim_offsets": (n + 1,), "rim_points": np.shape(values.get("rim_points", ()))[:1]}
    beyond = dict.fromkeys(_OF_POINTS, count) | {"cut": len(cuts), "rim_offsets": 2**62}
    for name in values:
        shape = shapes.get(name, (n,))
        if name == "parts":
            form = cuts[values["cut"]].form
            beyond[name] = form.count("plane") + form.count("curved")
        if name in beyond:
            check_indices(arrays, prefix + name, shape, 0, beyond[name])
        else:
            check_array(arrays, prefix + name, "b" if name == "inside" else "f", shape)
    if kind is Hubs:
        checked_rows(values["rim_offsets"], values["rim_points"], "rims")
    if "cut" in values:
        values["cut"] = int(values["cut"])
    return kind(**values), n if kind in (Sides, Kept) else count + n
