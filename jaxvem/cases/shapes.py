"""This module reads the shapes of a case file: formulas, primitives, files and combinations."""

import operator
from collections.abc import Callable
from dataclasses import fields
from functools import reduce

import numpy as np

from jaxvem.cases.table import Table
from jaxvem.files.source import record_source
from jaxvem.shapes import Box, Cylinder, HalfSpace, Implicit, Shape, Sphere, Surface, Voxels
from jaxvem.shapes.primitives import LENGTHS

PRIMITIVES = {"sphere": Sphere, "cylinder": Cylinder, "box": Box, "half_space": HalfSpace}
COMBINATIONS: dict[str, Callable[[Shape, Shape], Shape]] = {
    "union": operator.or_,
    "intersection": operator.and_,
}
KINDS = (*PRIMITIVES, "surface", "voxels", "outside", *COMBINATIONS)
MAX_DEPTH = 50  # levels of nested shapes


def read_shape(parent: Table, key: str) -> Shape:
    """Read the shape under ``key``: a level-set formula, or a table with exactly one of KINDS."""
    if len(parent.keys) > MAX_DEPTH:
        raise parent.error(key, f"The shape nests more than {MAX_DEPTH} others. Group them.")
    if isinstance(parent.get(key, str | dict, "a formula in quotes, or a table"), str):
        return Implicit(parent.scalar(key))
    table = parent.table(key).check_keys(*KINDS)
    if len(table.values) != 1:
        raise table.error(None, f"Give exactly one of {', '.join(KINDS)}.")
    (kind,) = table.values
    if kind == "outside":
        return ~read_shape(table, kind)
    if kind in COMBINATIONS:
        if not (members := table.get(kind, list, "a list of shapes")):
            raise table.error(kind, "Give at least one shape.")
        numbered = {str(i): member for i, member in enumerate(members, 1)}
        items = Table(numbered, table.file, (*table.keys, kind))
        return reduce(COMBINATIONS[kind], (read_shape(items, item) for item in items.values))
    if kind == "surface":
        return _read_surface(table)
    arguments = table.table(kind)
    return _read_voxels(arguments) if kind == "voxels" else _read_primitive(arguments, kind)


def _read_primitive(table: Table, kind: str) -> Shape:
    """Read a sphere, cylinder, box or half-space, whose arguments are lengths and 3-vectors."""
    names = [field.name for field in fields(PRIMITIVES[kind])]
    table.check_keys(*names)
    values = [table.number(name) if name in LENGTHS else table.point(name) for name in names]
    with table.error_context():
        return PRIMITIVES[kind](*values)


def _read_surface(parent: Table) -> Shape:
    """Read a triangulated surface, given as a path or as a table with ``file`` and ``scale``."""
    table, key, scale = parent, "surface", 1.0
    if isinstance(parent.values[key], dict):
        table, key = parent.table(key).check_keys("file", "scale"), "file"
        table.get(key, str, "a path in quotes")
        scale = table.number("scale", 1.0)
    with table.error_context(key):
        return Surface(table.path(key), scale)


def _read_voxels(table: Table) -> Shape:
    """Read a voxel image from a ``.npy`` file. A ``label`` selects the voxels that are inside."""
    table.check_keys("file", "box", "label").get("file", str, "the path of a .npy file, in quotes")
    box = table.get("box", list, "the lower and the upper corner")
    label = table.number("label", None)
    with table.error_context("file"):
        record_source(path := table.path("file"))
        try:
            image = np.lib.format.open_memmap(path, "r")
        except ValueError as error:
            message = f"{path} is no .npy array of numbers, or is damaged: {error}"
            raise ValueError(message) from None
    with table.error_context():
        return Voxels(np.array(image) if label is None else np.asarray(image == label), box)
