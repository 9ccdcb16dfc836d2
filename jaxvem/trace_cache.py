"""Traced programs, kept on disk so that another process need not trace them again.

JAX's compilation cache is keyed by the traced program, so it spares the compiler but not the
tracing, which is half of a small run. Here a program is keyed by what it was traced from: the
source, the libraries, JAX's options, and the arguments' shapes and static values. An argument that
cannot be written out in full, such as a user's function, leaves the call to ``jax.jit`` alone.
"""

import contextlib
import dataclasses
import hashlib
import inspect
import json
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
import scipy
from jax.tree_util import PyTreeDef

from jaxvem.files.atomic import atomic_write
from jaxvem.tracing import has_tracers

P = ParamSpec("P")
T = TypeVar("T")
Plain = Any  # what JSON can hold

_folder: Path | None = None
_loaded: dict[Path, Callable[..., Any] | None] = {}  # None for one that cannot be exported


class _Node(NamedTuple):
    """Of a pytree. JSON holds it as a list."""

    module: str  # of its class
    name: str
    static: Plain
    children: list[Plain]


class _NotPlainError(Exception):
    """Something has no description that would tell it from all others."""


@contextlib.contextmanager
def keeping_traces() -> Iterator[None]:
    """Beside JAX's compilation cache, if it has one. Not for code that is changed as it runs."""
    global _folder
    options, before = jax.config.values, _folder
    folder = options["jax_compilation_cache_dir"]
    _folder = Path(folder, "jaxvem-traces") if folder and "://" not in folder else None
    try:
        yield
    finally:
        _folder = before


def kept_jit(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """``jax.jit`` with these static arguments, whose trace is kept under ``keeping_traces``."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        jitted, signature = jax.jit(function, static_argnames=static), inspect.signature(function)

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            caching = _folder is not None and jax.config.values["jax_enable_compilation_cache"]
            if caching and not has_tracers((args, kwargs)):
                arrays = dict(signature.bind(*args, **kwargs).arguments)
                fixed = {name: arrays.pop(name) for name in static}
                if (program := _program(jitted, fixed, arrays)) is not None:
                    return program(*jax.tree.leaves(arrays))
            return jitted(*args, **kwargs)

        return call

    return decorate


def _program(
    jitted: Callable[..., Any], fixed: dict[str, object], arrays: dict[str, object]
) -> Callable[..., Any] | None:
    """As a function of the arrays' leaves."""
    assert _folder is not None
    leaves, structure = jax.tree.flatten(arrays)
    try:
        facts = [
            _installation(),
            sorted((name, str(value)) for name, value in jax.config.values.items()),
            _plain(tuple(fixed.items())),
            _plain_tree(structure),
            [repr(jax.typeof(leaf)) for leaf in leaves],
        ]
    except _NotPlainError:
        return None
    key = hashlib.sha256(json.dumps(facts).encode()).hexdigest()
    path = _folder / f"{jitted.__module__}.{jitted.__name__}-{key}"
    if path not in _loaded:
        _loaded[path] = _read(path) or _export(path, partial(jitted, **fixed), arrays)
    return _loaded[path]


@cache
def _installation() -> list[str]:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    versions = (library.__version__ for library in (jax, jax.lib, np, scipy))
    return [source.hexdigest(), jax.default_backend(), *versions]


def _export(
    path: Path, function: Callable[..., Any], arrays: dict[str, object]
) -> Callable[..., Any] | None:
    """The file holds a checksum, the tree of the results, and the program."""
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves: object) -> list[object]:
        return jax.tree.leaves(function(**jax.tree.unflatten(structure, leaves)))

    shapes = jax.eval_shape(function, **arrays)
    try:
        results = _plain_tree(jax.tree.structure(shapes))
        program = jax.export.export(jax.jit(flat))(*leaves).serialize()
    except (_NotPlainError, NotImplementedError, ValueError):  # such as for a call to the host
        return None
    content = json.dumps(results).encode() + b"\n" + program
    with contextlib.suppress(OSError):  # it only saves time
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(_checksum(content) + b"\n" + content)
    return _callable(content)  # as a later process will, so that it finds these kernels


def _read(path: Path) -> Callable[..., Any] | None:
    try:
        checksum, _, content = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    return _callable(content) if checksum == _checksum(content) else None


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _callable(content: bytes) -> Callable[..., Any]:
    tree, _, program = content.partition(b"\n")
    results = _tree_of(json.loads(tree))
    _load_lapack()
    flat = jax.jit(jax.export.deserialize(bytearray(program)).call)
    return lambda *leaves: jax.tree.unflatten(results, flat(*leaves))


@cache
def _load_lapack() -> None:
    """JAX does so when it lowers a factorisation, which for a kept program it need not."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _plain(value: object) -> Plain:
    """A static value, in full."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, type) and value.__module__ in ("builtins", "numpy"):
        return {"type": value.__name__}
    if isinstance(value, tuple | list):
        return [*map(_plain, value)]
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jaxvem."):
        return {type(value).__name__: _plain(tuple(vars(value).items()))}
    raise _NotPlainError


def _plain_tree(tree: PyTreeDef) -> _Node | None:
    """None stands for a leaf."""
    if (node := tree.node_data()) is None:
        return None
    kind, static = node
    return _Node(
        kind.__module__, kind.__name__, _plain(static), [*map(_plain_tree, tree.children())]
    )


def _tree_of(plain: Plain) -> PyTreeDef:
    """The inverse of ``_plain_tree``, for results. Their nodes have no static values."""
    if plain is None:
        return jax.tree.structure(0)
    node = _Node(*plain)
    kind = type(None) if node.name == "NoneType" else getattr(sys.modules[node.module], node.name)
    static = None if node.static is None else tuple(node.static)
    registry = jax.tree_util.default_registry
    return PyTreeDef.from_node_data_and_children(
        registry, (kind, static), [*map(_tree_of, node.children)]
    )
