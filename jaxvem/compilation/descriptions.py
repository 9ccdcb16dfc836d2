"""This module describes static values, pytree structures and programs as JSON, for cache keys.

Unlike a Python hash, a description is the same in every process.
"""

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
from jaxvem.compilation.routine import Json
from jaxvem.runtime.memo import memoise
from jaxvem.tracing.hoisting import PACKAGE_FILE, is_defined_in
from jaxvem.tracing.programs import Program

# These parameters of a custom derivative are Python functions. In JAX and jaxvem they are
# determined by the primal program, so a digest can leave them out.
_RULES = "jvp_jaxpr_fun", "rule"

_programs: WeakValueDictionary[str, Program] = WeakValueDictionary()  # keyed by digest


class DescriptionError(Exception):
    """This is raised for a value that has no description that identifies it uniquely."""


class _Node(NamedTuple):
    """This describes one node of a pytree. JSON stores it as a list."""

    module: str  # the module that defines the node's class
    name: str
    static: Json
    children: list[Json]


def describe(value: object) -> Json:
    """Return a complete JSON description of a static value, or raise ``DescriptionError``."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, type) and value.__module__ in ("builtins", "numpy"):
        return {"type": value.__name__}
    if isinstance(value, tuple | list):
        return [*map(describe, value)]
    if isinstance(value, PyTreeDef):
        return describe_tree(value)
    if isinstance(value, Program) and (digest := program_digest(value)):
        _programs[digest] = value
        return {"program": digest}
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jaxvem."):
        return {type(value).__name__: describe(tuple(vars(value).items()))}
    raise DescriptionError


def describe_tree(tree: PyTreeDef) -> _Node | None:
    """Describe a pytree's structure. None stands for a leaf."""
    if (node := tree.node_data()) is None:
        return None
    kind, static = node
    # The key covers the code of jaxvem and of JAX, but not that of a class which a user may edit.
    is_container = issubclass(kind, tuple | list | dict | type(None))
    if not is_container and kind.__module__.partition(".")[0] not in ("jax", "jaxvem"):
        raise DescriptionError
    children = [*map(describe_tree, tree.children())]
    return _Node(kind.__module__, kind.__name__, describe(static), children)


def rebuild_tree(description: Json) -> PyTreeDef:
    """Rebuild a pytree's structure from the description that ``describe_tree`` gave.

    Its static values must be numbers, strings, tuples, or programs that this process has described.
    """
    if description is None:
        return jax.tree.structure(0)
    node = _Node(*description)
    kind = type(None) if node.name == "NoneType" else getattr(sys.modules[node.module], node.name)
    static = node.static if kind is dict else _rebuild_static(node.static)
    registry = jax.tree_util.default_registry
    children = [*map(rebuild_tree, node.children)]
    return PyTreeDef.from_node_data_and_children(registry, (kind, static), children)


def _rebuild_static(description: Json) -> object:
    """Rebuild a static value from its description. Lists become tuples."""
    if isinstance(description, list):
        return tuple(map(_rebuild_static, description))
    if not isinstance(description, dict):
        return description
    if (program := _programs.get(description.get("program", ""))) is None:
        raise DescriptionError
    return program


def program_digest(program: Program) -> str | None:
    """Return a digest of a program, or None if it holds a user's callback or derivative rule."""

    def digest() -> str | None:
        """Compute the digest, which is then memoised on the program."""
        try:
            return _jaxpr_digest(program.jaxpr, {})
        except DescriptionError:
            return None

    return memoise(program, "digest", digest)


def _jaxpr_digest(program: Any, known: dict[int, str]) -> str:
    """Return the SHA-256 digest of an open or closed jaxpr.

    ``known`` caches the digests by ``id``, so that each nested program is digested once.
    """
    if id(program) not in known:
        jaxpr = getattr(program, "jaxpr", program)
        names = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def name(atom: Any) -> tuple[object, str]:
            """Identify a variable by its number, or a literal by its hash, and give its type."""
            return _hash(atom.val) if isinstance(atom, Literal) else names[atom], str(atom.aval)

        items: list[object] = [*map(_hash, getattr(program, "consts", ())), *map(name, names)]
        for eqn in jaxpr.eqns:
            items.append((eqn.primitive.name, _parameters(eqn, known), [*map(name, eqn.invars)]))
            names.update({var: len(names) + i for i, var in enumerate(eqn.outvars)})
        items += map(name, jaxpr.outvars)
        known[id(program)] = hashlib.sha256(repr(items).encode()).hexdigest()
    return known[id(program)]


def _hash(value: Any) -> str:
    """Return the SHA-256 digest of a concrete array's bytes."""
    if isinstance(value, jax.core.Tracer):
        raise DescriptionError
    return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()


def _parameters(eqn: Any, known: dict[int, str]) -> object:
    """Describe an equation's parameters, with nested programs replaced by their digests."""

    def encode(value: Any) -> object:
        """Return a form of one parameter that is the same in every process, or raise an error."""
        if isinstance(value, TileLoop):
            return value.routine.key or encode(value.routine.traced.jaxpr), repr(value[1:])
        if hasattr(value, "eqns"):
            return _jaxpr_digest(value, known)
        if isinstance(value, tuple | list):
            return [*map(encode, value)]
        # An object known only by its address, such as a function.
        if " at 0x" in (text := repr(value)):
            raise DescriptionError
        return text

    parameters = dict(eqn.params)
    inner = parameters.get("call_jaxpr", parameters.get("call"))
    if inner is not None and any(is_defined_in(inner, f) for f in (jax.__file__, PACKAGE_FILE)):
        parameters = {name: value for name, value in parameters.items() if name not in _RULES}
    return [(name, encode(value)) for name, value in sorted(parameters.items())]
