"""This module manages jaxvem's disk cache: traced programs, beside JAX's compiled ones.

JAX writes an entry in place and never overwrites one. So an entry that a killed process or a full
disk has truncated is deleted here, or it would cost a warning and a compilation in every later run.
"""

import contextlib
import glob
import hashlib
import logging
import os
import re
import sys
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from jaxvem.files.atomic import atomic_write

MAX_BYTES = 2 * 2**30  # the size above which the least recently used files are deleted
TRACES = "jaxvem-traces"  # the folder of the traced programs, inside JAX's cache
PREFIX = "jaxvem_"  # the prefix of the names of jaxvem's own programs

_FAILURE = re.compile(
    r"Error (?P<action>reading|writing) persistent compilation cache entry for "
    r"'(?P<kernel>.*?)': (?P<cause>.*)"
)
_caches_traces = False


def setup() -> None:
    """Turn on double precision, and cache traced and compiled programs on disk.

    Call it once, at the start of a program. A later process then needs no compilation for the same
    equations on any mesh of the same size class.

    The folder is JAX's compilation cache if one is configured, and otherwise ``jaxvem`` in the
    user's cache folder. jaxvem's files there take at most 2 GiB, and beyond that the least recently
    used are deleted.

    This also wraps ``warnings.showwarning``, to delete the damaged entries that JAX warns about. In
    JAX 0.9 it turns off XLA's log, unless a level of logging has been set.

    Example:
        >>> import jaxvem as vem
        >>> vem.setup()
    """
    global _caches_traces
    jax.config.update("jax_enable_x64", True)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        default = _default_folder()
        if os.access(next(path for path in default.parents if os.path.exists(path)), os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(default))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # small kernels add up
    warnings.filterwarnings("always", _FAILURE.pattern)
    if not isinstance(warnings.showwarning, _WarningHandler):
        warnings.showwarning = _WarningHandler(warnings.showwarning)
    _caches_traces = True
    _silence_xla_log()
    _evict()


def _silence_xla_log() -> None:
    """Turn off XLA's log in JAX 0.9, where loading any kernel prints spurious errors.

    A user's own level of logging is kept. Errors that matter are raised as exceptions.
    """
    levels = os.environ.get("TF_CPP_MIN_LOG_LEVEL"), jax.config.values["jax_logging_level"]
    if jax.__version_info__ < (0, 10) and levels == ("1", "NOTSET"):  # JAX's defaults
        python_levels = {name: logging.getLogger(name).level for name in ("jax", "jaxlib")}
        jax.config.update("jax_logging_level", "CRITICAL")
        jax.config.update("jax_logging_level", "NOTSET")  # this does not reset XLA's level
        for name, level in python_levels.items():
            logging.getLogger(name).setLevel(level)


def _default_folder() -> Path:
    """Return the folder ``jaxvem`` in the user's cache folder."""
    cache = os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    return Path(cache, "jaxvem").absolute()


def folder() -> Path | None:
    """Return the cache's folder, or None if traced programs are not being cached."""
    options = jax.config.values
    path = options["jax_enable_compilation_cache"] and options["jax_compilation_cache_dir"]
    # JAX's cache may be a URL, but traced programs are stored only in a local folder.
    return Path(path) if _caches_traces and path and "://" not in path else None


def read(name: str) -> bytes | None:
    """Return what ``write`` stored under this name, or None if it is missing or damaged."""
    if (cache := folder()) is None:
        return None
    try:
        checksum, _, content = (cache / TRACES / name).read_bytes().partition(b"\n")
    except OSError:
        return None
    return content if checksum == _checksum(content) else None


def write(name: str, content: bytes) -> None:
    """Store a traced program. A failure is ignored, since the cache only saves time.

    It then deletes the least recently used files, if the cache has outgrown its size limit.
    """
    if (cache := folder()) is None:
        return
    with contextlib.suppress(OSError):
        (cache / TRACES).mkdir(parents=True, exist_ok=True)
        with atomic_write(cache / TRACES / name) as file:
            file.write(_checksum(content) + b"\n" + content)
    _evict()


def _checksum(content: bytes) -> bytes:
    """Return the SHA-256 digest that is the first line of a stored file."""
    return hashlib.sha256(content).hexdigest().encode()


def _evict() -> None:
    """Delete the least recently used files until the cache fits its size limit.

    In a folder that the user chose, only jaxvem's own files are counted and deleted.
    """
    if (cache := folder()) is None:
        return
    kernels = "*-cache" if cache == _default_folder() else f"jit_{PREFIX}*-cache"
    with contextlib.suppress(OSError):  # another process may be doing the same
        files = {path: path.stat() for path in (*cache.glob(kernels), *cache.glob(f"{TRACES}/*"))}
        excess = sum(status.st_size for status in files.values()) - MAX_BYTES
        for path in sorted(files, key=lambda path: files[path].st_atime):
            if excess <= 0:
                break
            path.unlink()
            excess -= files[path].st_size


@dataclass
class _WarningHandler:
    """This replaces ``warnings.showwarning``, to delete a cache entry that JAX warns about.

    JAX then stores the kernel afresh. A failure to write to the cache is reported only once.
    """

    show_others: Any
    has_reported: bool = False

    def __call__(self, message: Warning | str, *details: Any, **options: Any) -> None:
        """Handle a warning about the cache, and pass any other to the previous handler."""
        if (failure := _FAILURE.match(str(message))) is None:
            return self.show_others(message, *details, **options)
        cache = Path(jax.config.values["jax_compilation_cache_dir"])
        with contextlib.suppress(OSError):
            _delete_damaged(cache, failure["kernel"], failure["action"] == "reading")
        if failure["action"] == "writing" and not self.has_reported:
            self.has_reported = True
            print(
                f"Compiled kernels cannot be cached in {cache}, so the next run will compile them "
                f"again ({failure['cause']}).",
                file=sys.stderr,
            )


def _delete_damaged(cache: Path, kernel: str, is_unreadable: bool) -> None:
    """Delete a kernel's damaged entries. JAX's warning gives its name, but not the entry's key.

    If one is unreadable although all decompress, then all are deleted.
    """
    entries = list(cache.glob(f"{glob.escape(kernel)}-*-cache"))
    damaged = [entry for entry in entries if not _decompresses(entry)]
    for entry in damaged or (entries if is_unreadable else []):
        entry.unlink(missing_ok=True)


def _decompresses(entry: Path) -> bool:
    """Return whether zlib accepts an entry. Where JAX uses Zstandard instead, it accepts none."""
    try:
        zlib.decompress(entry.read_bytes())
    except (zlib.error, OSError):
        return False
    return True
