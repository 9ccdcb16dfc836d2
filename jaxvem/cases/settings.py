"""This module reduces a case to the settings that affect its time steps, for later comparison.

The result is independent of comments, the order of keys and the spelling of numbers and formulas.
It is also independent of the names of input files, and of the format of a table of rates.
"""

import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxvem.cases.case import Case
from jaxvem.cases.formula import canonical_formula
from jaxvem.cases.meshing import match_name
from jaxvem.cases.rates import rate_tables, read_rates
from jaxvem.cases.table import Table, dotted_key
from jaxvem.drivers.options import Iterative
from jaxvem.physics.fluids import Fluid
from jaxvem.results.solution import Solution
from jaxvem.terms.rotation import Rotation

Keys = tuple[str, ...]

# These keys affect no step by more than the solver's tolerance. All others are compared.
_IGNORED: set[Keys] = {("version",), ("probes",), ("output",)}
_IGNORED |= {("time", key) for key in ("end", "every", "average_from")}
_IGNORED |= {("solver", key) for key in ("method", *(field.name for field in fields(Iterative)))}
# The values of these keys are literal text, not formulas.
_LITERAL_KEYS = ("type", "equations", "generator", "region", "periodic", "column", "decimal")
_FILE_KEYS = ("file", "surface", "voxels")


class CaseSettings(NamedTuple):
    """This class maps each dotted key of a case to its value, as canonical text or as a hash."""

    explicit: dict[str, str]
    defaults: dict[str, str]  # the values of the keys that the case omits

    def changed_keys(self, other: "CaseSettings") -> list[str]:
        """Return the keys whose values differ.

        A default that only one side has is ignored, since it belongs to a key that a later release
        added.
        """
        ours, theirs = self.defaults | self.explicit, other.defaults | other.explicit
        keys = {*self.explicit, *other.explicit} | (self.defaults.keys() & other.defaults.keys())
        return sorted(key for key in keys if ours.get(key) != theirs.get(key))


def case_settings(case: Case) -> CaseSettings:
    """Return the settings of an unsteady case."""
    leaves = _flatten(case.source, (), case.source.values)
    explicit = {dotted_key(keys): text for keys, text in leaves}
    for table in rate_tables(case.source):
        explicit[dotted_key((*table.keys, "file"))] = _digest(*read_rates(table.at(0.0)))
    for name, term in _named_terms(case):
        if term.region is not None:  # the same mesh may have other cells under this name
            cells = case.mesh.cells_named(term.region)
            explicit[dotted_key(("terms", name, "region"))] += _digest(cells)
    if case.initial is not None:
        explicit["solver.initial"] = state_digest(case.initial)
    defaults = {
        dotted_key(keys): _canonical(np.asarray(value, float).tolist())
        for keys, value in _defaults(case)
    }
    return CaseSettings(explicit, {k: text for k, text in defaults.items() if k not in explicit})


def state_digest(solution: Solution) -> str:
    """Return a digest of a solution's degrees of freedom.

    ``--resume`` compares it, to tell whether ``solver.initial`` still holds the same solution.
    """
    outputs = solution.outputs
    return _digest(outputs.nodes, outputs.interior, outputs.polynomials.pressure)


def file_digest(path: Path) -> str:
    """Return a digest of a file's bytes.

    ``--resume`` compares it, to tell whether an input file or a file of the series has changed.
    """
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _flatten(case: Table, keys: Keys, value: Any) -> Iterator[tuple[Keys, str]]:
    """Yield the key path and canonical text of each value under ``keys``, except ignored ones.

    A file is represented by the hash of its content. Shapes in a list are numbered from 1, as in
    errors.
    """
    if keys in _IGNORED:
        return
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = {str(number): item for number, item in enumerate(value, 1)}
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(case, (*keys, key), item)
    elif keys[-1] in _FILE_KEYS and isinstance(value, str):
        path = case.file.parent / value
        yield keys, file_digest(path) if os.path.isfile(path) else value
    else:
        yield keys, json.dumps(value) if keys[-1] in _LITERAL_KEYS else _canonical(value)


def _canonical(value: Any) -> str:
    """Return the canonical text of a number, a formula, or a list of them."""
    if isinstance(value, list):
        return f"[{', '.join(map(_canonical, value))}]"
    return canonical_formula(str(value))


def _defaults(case: Case) -> Iterator[tuple[Keys, Any]]:
    """Yield the numeric values in effect, so that writing out a default is not seen as a change."""
    assert case.timing is not None
    yield ("degree",), case.degree
    yield ("solver", "tolerance"), case.tolerance
    yield ("time", "start"), case.timing.times[0]
    yield ("time", "order"), case.timing.order
    for table in rate_tables(case.source):
        yield (*table.keys, "scale"), 1
    for name, term in _named_terms(case):
        if isinstance(term, Rotation):
            yield ("terms", name, "centre"), term.centre
    flow, names = case.flow, case.source.values["boundary"]
    objects: dict[Keys, object] = {("physics",): flow}
    objects |= {("boundary", name): flow.boundary[match_name(name, case.mesh)] for name in names}
    if isinstance(flow.viscosity, Fluid):
        objects["physics", "viscosity"] = flow.viscosity
    for keys, item in objects.items():
        for name, value in vars(item).items():
            # An inflow's rate has no default, and one from a table is compared by its digest.
            if name != "rate" and isinstance(value, np.ndarray | jax.Array) and not value.ndim:
                yield (*keys, name), value


def _named_terms(case: Case) -> Iterator[tuple[str, Any]]:
    """Return each of the case's terms with its name in ``[terms]``."""
    return zip(case.source.table("terms").values, case.flow.terms, strict=True)


def _digest(*arrays: ArrayLike) -> str:
    """Return the SHA-256 hash of the arrays' values, as little-endian doubles."""
    state = hashlib.sha256()
    for array in arrays:
        state.update((np.asarray(array, "<f8") + 0.0).tobytes())  # the sum turns -0 into 0
    return state.hexdigest()
