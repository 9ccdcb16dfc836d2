"""This module defines routines: functions of flat lists of arrays, traced and compiled lazily.

JAX's compilation cache is keyed by the traced program, so it saves the compilation but not the
tracing. A routine is keyed by what it was traced from, and so are the routines that JAX's
transformations derive from it. Another process can then call it without tracing anything.
"""

import hashlib
import json
import re
from collections.abc import Callable, Sequence
from functools import cache, cached_property, wraps
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxvem.compilation import disk

Json = Any  # a value that JSON can hold
Shape = jax.ShapeDtypeStruct
# A flat function maps arrays to a list of arrays, and to metadata that is cached with its trace.
FlatFunction = Callable[..., tuple[list[Any], Json]]

# JAX's options with these words in their names do not change a traced program.
_IRRELEVANT_OPTIONS = re.compile("cache|traceback|log_|dump")


class _Traced(NamedTuple):
    """This is a routine's jaxpr, with the metadata that its function returned in tracing."""

    jaxpr: ClosedJaxpr
    metadata: Json


class _Summary(NamedTuple):
    """This holds what a caller needs to know of a routine before running it."""

    metadata: Json
    results: list[Shape]
    effects: Any = frozenset()


def shape_of(value: Any) -> Shape:
    """Return the shape and dtype of an array or scalar, without JAX's weak typing."""
    kind = value if hasattr(value, "shape") and hasattr(value, "dtype") else jax.typeof(value)
    return Shape(kind.shape, kind.dtype)


def named_jit(function: Callable[..., Any], name: str, static: Sequence[str] = ()) -> Any:
    """Apply ``jax.jit`` under a name whose prefix marks the cached kernel as jaxvem's own."""
    named = wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
    named.__name__ = disk.PREFIX + name
    return jax.jit(named, static_argnames=static)


class Routine:
    """A routine is a flat function for fixed shapes. Given a ``key``, it is cached on disk."""

    def __init__(
        self, function: FlatFunction, shapes: Sequence[Shape], name: str, key: Json = None
    ) -> None:
        self.function, self.shapes, self.name = function, tuple(shapes), name
        self.key = key and _digest([key, _describe_shapes(self.shapes)])
        self._derived: dict[str, Routine] = {}

    def derived(
        self, kind: str, details: Json, function: FlatFunction, shapes: Sequence[Shape]
    ) -> "Routine":
        """Return the routine for a transformation of this one, such as its JVP.

        ``function`` implements the transformation. ``kind`` and ``details`` must identify it, since
        they are its cache key.
        """
        if (label := json.dumps([kind, details])) not in self._derived:
            key = self.key and [self.key, label]
            self._derived[label] = Routine(function, shapes, f"{self.name}_{kind}", key)
        return self._derived[label]

    @cached_property
    def traced(self) -> _Traced:
        """Return the routine's jaxpr and metadata, by tracing its function."""
        metadata = []

        def arrays(*arguments: Any) -> list[Any]:
            """Return the function's arrays, and set aside its metadata, which JAX cannot trace."""
            results, extra = self.function(*arguments)
            metadata.append(extra)
            return results

        return _Traced(jax.make_jaxpr(arrays)(*self.shapes), metadata[0])

    def __call__(self, *arguments: Any) -> list[Any]:
        """Evaluate the routine's jaxpr under the current trace."""
        return jaxpr_as_fun(self.traced.jaxpr)(*arguments)

    @property
    def effects(self) -> Any:
        """Return the routine's side effects in JAX's sense, such as callbacks."""
        return self.summary.effects

    @cached_property
    def _file(self) -> str | None:
        """Return the name of the routine's file in the cache, or None if it is not cached."""
        if self.key is None or disk.folder() is None:
            return None
        return f"{self.name}-{_digest([self.key, _installation(), _options()])}"

    @cached_property
    def summary(self) -> _Summary:
        """Return the routine's summary, from the cache if possible and otherwise by tracing."""
        if self._file and (content := disk.read(f"{self._file}.json")):
            metadata, results = json.loads(content)
            return _Summary(metadata, [Shape(shape, np.dtype(dtype)) for shape, dtype in results])
        jaxpr, metadata = self.traced
        results = [*map(shape_of, jaxpr.out_avals)]
        if self._file and not jaxpr.effects:
            content = json.dumps([metadata, _describe_shapes(results)]).encode()
            disk.write(f"{self._file}.json", content)
        return _Summary(metadata, results, jaxpr.effects)

    @cached_property
    def jitted(self) -> Callable[..., list[Any]]:
        """Return the routine as a compiled function.

        A cached routine is always compiled from its serialised form, so that every process gives
        JAX's compilation cache the same program.
        """
        content = self._file and not self.effects and (disk.read(self._file) or self._export())
        if not content:
            return named_jit(jaxpr_as_fun(self.traced.jaxpr), self.name)
        _load_lapack()
        return named_jit(jax.export.deserialize(bytearray(content)).call, self.name)

    def _export(self) -> bytes | None:
        """Serialise the routine and write it to the cache. Return None if JAX cannot export it."""
        assert self._file is not None
        try:
            function = named_jit(jaxpr_as_fun(self.traced.jaxpr), self.name)
            content = bytes(jax.export.export(function)(*self.shapes).serialize())
        except (NotImplementedError, ValueError):  # for example, it has a host callback
            return None
        disk.write(self._file, content)
        return content

    def __repr__(self) -> str:
        return self.name


def _describe_shapes(shapes: Sequence[Shape]) -> Json:
    """Return the shapes and dtypes in a form that JSON can hold."""
    return [(array.shape, str(array.dtype)) for array in shapes]


def _digest(value: Json) -> str:
    """Return the SHA-256 digest of a value's JSON text."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _options() -> list[tuple[str, str]]:
    """Return those of JAX's options that may affect a traced program."""
    options = jax.config.values.items()
    return sorted((name, str(v)) for name, v in options if not _IRRELEVANT_OPTIONS.search(name))


@cache
def _installation() -> list[str]:
    """Return a digest of jaxvem's source, the backend and the libraries' versions."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = (library.__version__ for library in (jax, jax.lib, np, scipy))
    return [source.hexdigest(), jax.default_backend(), *versions]


@cache
def _load_lapack() -> None:
    """Load LAPACK. JAX does so on lowering a factorisation, which a cached routine skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
