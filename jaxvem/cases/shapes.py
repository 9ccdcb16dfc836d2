"""This module reads the shapes of a case file: formulas, primitives, files and combinations."""

import operator
from collections.abc import Callable
from dataclasses import fields
from functools import reduce

from jaxvem.cases.table import Table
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
    return _read_voxels(table) if kind == "voxels" else _read_primitive(table.table(kind), kind)


def _read_primitive(table: Table, kind: str) -> Shape:
    """Read a sphere, cylinder, box or half-space, whose arguments are lengths and 3-vectors."""
    names = [field.name for field in fields(PRIMITIVES[kind])]
    table.check_keys(*names)
    values = [table.number(name) if name in LENGTHS else table.point(name) for name in names]
    with table.error_context():
        return PRIMITIVES[kind](*values)


def _read_surface(parent: Table) -> Shape:
    """Read a surface, given as a path, a list of paths, or a table with ``file`` and ``scale``."""
    table, key, scale = parent, "surface", 1.0
    if isinstance(parent.values[key], dict):
        table, key = parent.table(key).check_keys("file", "scale"), "file"
        scale = table.number("scale", 1.0)
    if isinstance(files := table.get(key, str | list, "a path in quotes, or a list of them"), list):
        paths = [Table({key: file}, table.file, table.keys).path(key) for file in files]
    else:
        paths = table.path(key)
    with table.error_context(key):
        return Surface(paths, scale)


def _read_voxels(parent: Table) -> Shape:
    """Read a voxel image, given as a path or as a table with ``file`` and other arguments."""
    if isinstance(parent.get("voxels", str | dict, "a path in quotes, or a table"), str):
        with parent.error_context("voxels"):
            return Voxels(parent.path("voxels"))
    table = parent.table("voxels")
    table.check_keys("file", "box", "label", "scale", "key", "shape", "dtype")
    table.get("file", str, "the path of an image, in quotes")
    with table.error_context():
        return Voxels(
            table.path("file"),
            table.get("box", list, "the lower and the upper corner", None),
            table.number("label", None),
            scale=table.number("scale", 1.0),
            key=table.get("key", str, "the name of an array, in quotes", None),
            shape=table.get("shape", list, "the numbers of voxels along x, y and z", None),
            dtype=table.get("dtype", str, 'a type in quotes, such as "uint8"', None),
        )
