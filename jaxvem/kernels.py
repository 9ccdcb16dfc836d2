"""Keeping the compiled kernels of a long-running process within the system's limits.

XLA maps every kernel into memory on its own, and a solve on a new mesh compiles about a thousand.
Linux allows a process only so many mappings, and XLA aborts the process at the limit.
"""

import contextlib
import gc
from pathlib import Path

import jax

# Leaves room for a solve with its gradient, at the usual limit of 65,530.
SHARE_OF_MAPPINGS = 0.6
# New objects between two of Python's collections, where the default is 700 or 2,000.
OBJECTS_PER_COLLECTION = 200_000


def collect_garbage_seldom() -> None:
    """For a program that owns its process. Tracing makes many objects and little garbage."""
    gc.set_threshold(OBJECTS_PER_COLLECTION)


def make_room_for_kernels() -> None:
    """Drop JAX's cached kernels if they are near the limit. Those in use are compiled again."""
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > SHARE_OF_MAPPINGS * limit:
            jax.clear_caches()
