"""Descriptions of static values, pytrees and users' programs that mean the same in any process."""

import dataclasses
import hashlib
import sys
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax.extend.core import Literal
from jax.tree_util import PyTreeDef

from jaxvem.compilation.loop import TileLoop
from jaxvem.compilation.routine import Plain
from jaxvem.runtime.memo import memoised
from jaxvem.tracing.hoisting import PACKAGE_FILE, is_defined_in
from jaxvem.tracing.programs import Program

# The parameters of a custom derivative that are functions. The step's own program stands for them.
_RULES = "jvp_jaxpr_fun", "rule"

_programs: WeakValueDictionary[str, Program] = WeakValueDictionary()  # by their digests


class NotPlainError(Exception):
    """Something has no description that would tell it from all others."""


class _Node(NamedTuple):
    """A node of a pytree. JSON holds it as a list."""

    module: str  # of its class
    name: str
    static: Plain
    children: list[Plain]


def plain(value: object) -> Plain:
    """Describe a static value in full, or raise ``NotPlainError``."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, type) and value.__module__ in ("builtins", "numpy"):
        return {"type": value.__name__}
    if isinstance(value, tuple | list):
        return [*map(plain, value)]
    if isinstance(value, PyTreeDef):
        return plain_tree(value)
    if isinstance(value, Program) and (digest := description_of(value)):
        _programs[digest] = value
        return {"program": digest}
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jaxvem."):
        return {type(value).__name__: plain(tuple(vars(value).items()))}
    raise NotPlainError


def plain_tree(tree: PyTreeDef) -> _Node | None:
    """Describe a pytree's structure. None stands for a leaf."""
    if (node := tree.node_data()) is None:
        return None
    kind, static = node
    return _Node(kind.__module__, kind.__name__, plain(static), [*map(plain_tree, tree.children())])


def tree_of(description: Plain) -> PyTreeDef:
    """Invert ``plain_tree``, where the static values are numbers, strings or described programs."""
    if description is None:
        return jax.tree.structure(0)
    node = _Node(*description)
    kind = type(None) if node.name == "NoneType" else getattr(sys.modules[node.module], node.name)
    static = node.static if kind is dict else _static_of(node.static)
    registry = jax.tree_util.default_registry
    return PyTreeDef.from_node_data_and_children(
        registry, (kind, static), [*map(tree_of, node.children)]
    )


def _static_of(description: Plain) -> object:
    if not isinstance(description, dict):
        return tuple(map(_static_of, description)) if isinstance(description, list) else description
    if "program" not in description or description["program"] not in _programs:
        raise NotPlainError
    return _programs[description["program"]]


def description_of(program: Program) -> str | None:
    """Return a digest of a program, or None if it holds a user's callback or derivative rule."""

    def digest() -> str | None:
        try:
            return _digest(program.jaxpr, {})
        except NotPlainError:
            return None

    return memoised(program, "digest", digest)


def _digest(program: Any, known: dict[int, str]) -> str:
    """Digest an open or closed jaxpr. ``known`` spares repeating that for the nested ones."""
    if id(program) not in known:
        jaxpr = getattr(program, "jaxpr", program)
        names = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def name(atom: Any) -> tuple[object, str]:
            return _bytes(atom.val) if isinstance(atom, Literal) else names[atom], str(atom.aval)

        words: list[object] = [*map(_bytes, getattr(program, "consts", ())), *map(name, names)]
        for step in jaxpr.eqns:
            words.append((step.primitive.name, _parameters(step, known), [*map(name, step.invars)]))
            names.update({var: len(names) + i for i, var in enumerate(step.outvars)})
        words += map(name, jaxpr.outvars)
        known[id(program)] = hashlib.sha256(repr(words).encode()).hexdigest()
    return known[id(program)]


def _bytes(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):
        raise NotPlainError
    return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()


def _parameters(step: Any, known: dict[int, str]) -> object:
    def described(value: Any) -> object:
        if isinstance(value, TileLoop):
            return value.routine.key or described(value.routine.traced.jaxpr), repr(value[1:])
        if hasattr(value, "eqns"):
            return _digest(value, known)
        if isinstance(value, tuple | list):
            return [*map(described, value)]
        if " at 0x" in (text := repr(value)):  # such as a function
            raise NotPlainError
        return text

    parameters = dict(step.params)
    if (inner := parameters.get("call_jaxpr", parameters.get("call"))) is not None and any(
        is_defined_in(inner, package) for package in (jax.__file__, PACKAGE_FILE)
    ):
        parameters = {name: value for name, value in parameters.items() if name not in _RULES}
    return [(name, described(value)) for name, value in sorted(parameters.items())]
