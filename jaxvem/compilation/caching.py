"""This module compiles the library's functions, and caches their traces and derivatives on disk.

A *routine* is a function of a flat list of arrays of fixed shapes, which is traced and compiled
lazily.
"""

import contextlib
import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
from jax.tree_util import PyTreeDef

from jaxvem.compilation import disk
from jaxvem.compilation.descriptions import DescriptionError, describe, describe_tree, rebuild_tree
from jaxvem.compilation.loop import Access, Mode, TileLoop
from jaxvem.compilation.primitive import run_loop
from jaxvem.compilation.routine import Json, Routine, named_jit, shape_of
from jaxvem.tracing.tracers import is_staging

P = ParamSpec("P")
T = TypeVar("T")

# Kernels are evicted at this fraction of the system's limit on memory mappings. It leaves room for
# a solve with its gradient, at the usual limit of 65,530.
MAX_MAPPING_FRACTION = 0.6

_routines: dict[object, tuple[Routine, PyTreeDef]] = {}
_jitted: list[Any] = []


class CachedKernel:
    """This binds static keywords to a module-level function, to trace it once for each shape.

    The trace is cached under the function's name, so the function must not be a closure over data.
    """

    def __init__(self, function: Callable[..., Any], **static: object) -> None:
        self.function, self.static = function, tuple(static.items())

    def __call__(self, *arguments: Any) -> Any:
        """Call the function directly, without the cache."""
        return self.function(*arguments, **dict(self.static))

    def routine_for(self, arguments: Any) -> tuple[Routine, PyTreeDef]:
        """Return the routine for arguments of these shapes, and its results' tree structure."""
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(map(shape_of, leaves))

        def flat(*values: Any) -> tuple[list[Any], Json]:
            """Call the function on flat arrays. The metadata describes its results' structure."""
            results, tree = jax.tree.flatten(self(*jax.tree.unflatten(structure, values)))
            return results, describe_tree(tree)

        if (key := (self.function, self.static, structure, shapes)) not in _routines:
            name = self.function.__name__.strip("_")
            identity = describe([self.function.__module__, name, self.static, structure])
            routine = Routine(flat, shapes, name, identity)
            _routines[key] = routine, rebuild_tree(routine.summary.metadata)
        return _routines[key]


def cached_jit(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return a decorator like ``jax.jit``, whose traces are also cached on disk after ``setup``.

    ``static`` names the static arguments. If one of them cannot be described in a cache key, such
    as a device, the call falls back to ``jax.jit``.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        """Compile the function, and register it for ``evict_kernels_if_needed``."""
        signature = inspect.signature(function)

        _jitted.append(jitted := named_jit(function, function.__name__.strip("_"), static))

        @wraps(function)
        def call_jitted(arrays: dict[str, Any], **constants: Any) -> T:
            """Call the compiled function, with its traced arguments in one dictionary."""
            return jitted(**arrays, **constants)

        @wraps(function)
        def cached(*args: P.args, **kwargs: P.kwargs) -> T:
            """Run the function as a cached routine, or by ``jit`` if tracing or without a cache."""
            arrays = dict(signature.bind(*args, **kwargs).arguments)
            constants = {name: arrays.pop(name) for name in static}
            if disk.folder() is None or is_staging():
                return call_jitted(arrays, **constants)
            try:
                routine, results = CachedKernel(call_jitted, **constants).routine_for((arrays,))
            except DescriptionError:
                return call_jitted(arrays, **constants)
            # A loop without tiles calls its routine once. As a loop, the call has derivative rules
            # whose traces are cached too.
            full = (Access(Mode.FULL),)
            loop = TileLoop(routine, full * len(routine.shapes), full * results.num_leaves)
            return jax.tree.unflatten(results, run_loop(loop, None, [], jax.tree.leaves(arrays)))

        return cached

    return decorate


def is_near_mapping_limit() -> bool:
    """Tell whether the process is near its limit of memory mappings, where XLA would abort it.

    XLA maps every kernel into memory. Reaching the limit takes dozens of different equations or
    factorisations.
    """
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > MAX_MAPPING_FRACTION * limit
    return False


def evict_kernels_if_needed() -> None:
    """Evict jaxvem's kernels if memory mappings run short. They are recompiled on demand."""
    if is_near_mapping_limit():
        _routines.clear()
        for function in _jitted:
            function.clear_cache()
