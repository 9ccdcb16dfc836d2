"""The shapes of a case file: formulas, primitives, files and their combinations."""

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
DEEPEST = 50  # shapes within shapes


def read_shape(parent: Table, key: str) -> Shape:
    if len(parent.keys) > DEEPEST:
        raise parent.error(key, f"The shape nests more than {DEEPEST} others. Group them.")
    if isinstance(parent.get(key, str | dict, "a formula in quotes, or a table"), str):
        return Implicit(parent.scalar(key))
    table = parent.table(key).only(*KINDS)
    if len(table.values) != 1:
        raise table.error(None, f"Give exactly one of {', '.join(KINDS)}.")
    (kind,) = table.values
    if kind == "outside":
        return ~read_shape(table, kind)
    if kind in COMBINATIONS:
        if not (members := table.get(kind, list, "a list of shapes")):
            raise table.error(kind, "Give at least one shape.")
        items = Table(
            {str(i): m for i, m in enumerate(members, 1)}, table.file, (*table.keys, kind)
        )
        return reduce(COMBINATIONS[kind], (read_shape(items, item) for item in items.values))
    if kind == "surface":
        return _surface(table)
    return _voxels(table.table(kind)) if kind == "voxels" else _primitive(table.table(kind), kind)


def _primitive(table: Table, kind: str) -> Shape:
    names = [field.name for field in fields(PRIMITIVES[kind])]
    table.only(*names)
    values = [table.number(name) if name in LENGTHS else table.point(name) for name in names]
    with table.blame():
        return PRIMITIVES[kind](*values)


def _surface(parent: Table) -> Shape:
    """A path, or a table with the file and a scale."""
    table, key, scale = parent, "surface", 1.0
    if isinstance(parent.values[key], dict):
        table, key = parent.table(key).only("file", "scale"), "file"
        table.get(key, str, "a path in quotes")
        scale = table.number("scale", 1.0)
    with table.blame(key):
        return Surface(table.path(key), scale)


def _voxels(table: Table) -> Shape:
    table.only("file", "box", "label").get("file", str, "the path of a .npy file, in quotes")
    box = table.get("box", list, "the lower and the upper corner")
    label = table.number("label", None)
    with table.blame("file"):
        record_source(path := table.path("file"))
        try:
            image = np.lib.format.open_memmap(path, "r")
        except ValueError as error:
            raise ValueError(
                f"{path} is no .npy array of numbers, or is damaged: {error}"
            ) from None
    with table.blame():
        return Voxels(np.array(image) if label is None else np.asarray(image == label), box)
