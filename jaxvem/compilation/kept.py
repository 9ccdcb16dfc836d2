"""The library's compiled functions, whose traces and derivatives are kept on disk."""

import contextlib
import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
from jax.tree_util import PyTreeDef

from jaxvem.compilation import disk
from jaxvem.compilation.descriptions import NotPlainError, plain, plain_tree, tree_of
from jaxvem.compilation.loop import Access, Mode, TileLoop
from jaxvem.compilation.primitive import call
from jaxvem.compilation.routine import Plain, Routine, shape_of
from jaxvem.tracing.tracers import is_staging

P = ParamSpec("P")
T = TypeVar("T")

# The share of the system's limit on memory mappings at which the kernels are dropped. It leaves
# room for a solve with its gradient, at the usual limit of 65,530.
SHARE_OF_MAPPINGS = 0.6

_routines: dict[object, tuple[Routine, PyTreeDef]] = {}
_jitted: list[Any] = []


class KeptKernel:
    """A module's function with some static keywords, which is traced once for each shape."""

    def __init__(self, function: Callable[..., Any], **static: object) -> None:
        self.function, self.static = function, tuple(static.items())

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments, **dict(self.static))

    def routine_for(self, arguments: Any) -> tuple[Routine, PyTreeDef]:
        """Return the routine for arguments like these, and the tree of its results."""
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(map(shape_of, leaves))

        def flat(*values: Any) -> tuple[list[Any], Plain]:
            results, tree = jax.tree.flatten(self(*jax.tree.unflatten(structure, values)))
            return results, plain_tree(tree)

        if (key := (self.function, self.static, structure, shapes)) not in _routines:
            name = self.function.__name__.strip("_")
            identity = [self.function.__module__, name, plain(self.static), plain_tree(structure)]
            routine = Routine(flat, shapes, name, identity)
            _routines[key] = routine, tree_of(routine.facts)
        return _routines[key]


def kept_jit(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return a ``jax.jit`` with these static arguments, whose traces are kept after ``setup``.

    An argument without a full description, such as a device, leaves the call to ``jax.jit`` alone.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)

        @wraps(function)
        def named(*args: P.args, **kwargs: P.kwargs) -> T:
            return function(*args, **kwargs)

        named.__name__ = disk.PREFIX + function.__name__.strip("_")
        _jitted.append(jitted := jax.jit(named, static_argnames=static))

        @wraps(function)
        def by_name(arrays: dict[str, Any], **fixed: Any) -> T:
            return jitted(**arrays, **fixed)

        @wraps(function)
        def kept(*args: P.args, **kwargs: P.kwargs) -> T:
            arrays = dict(signature.bind(*args, **kwargs).arguments)
            fixed = {name: arrays.pop(name) for name in static}
            if disk.folder() is None or is_staging():
                return by_name(arrays, **fixed)
            try:
                routine, results = KeptKernel(by_name, **fixed).routine_for((arrays,))
            except NotPlainError:
                return by_name(arrays, **fixed)
            whole = (Access(Mode.WHOLE),)
            loop = TileLoop(routine, whole * len(routine.shapes), whole * results.num_leaves)
            return jax.tree.unflatten(results, call(loop, None, [], jax.tree.leaves(arrays)))

        return kept

    return decorate


def is_short_of_mappings() -> bool:
    """Tell whether the process is near its limit of memory mappings, where XLA would abort it.

    XLA maps every kernel into memory. The limit takes dozens of equations, or of factorisations.
    """
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > SHARE_OF_MAPPINGS * limit
    return False


def make_room_for_kernels() -> None:
    """Drop the library's own kernels near that limit. Those still in use are compiled again."""
    if is_short_of_mappings():
        _routines.clear()
        for function in _jitted:
            function.clear_cache()
