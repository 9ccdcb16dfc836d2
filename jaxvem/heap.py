"""Keeping the C heap of a long computation from growing.

XLA's products on the CPU ask for aligned scratch space at every call. The GNU C library leaves
holes behind that it cannot use again (its bug 14581), and a run in time would lose megabytes at
every step. Their pages can be given back, but not from inside a compiled loop: a callback would
keep that loop out of the compilation cache. So a thread does it.
"""

import contextlib
import ctypes
import mmap
import platform
import threading
import time
from functools import cache
from pathlib import Path

SECONDS_BETWEEN_LOOKS = 0.5
# Pages that are given back cost time if they are needed again, so wait for this much growth.
LEAST_BYTES, LEAST_SHARE = 1e8, 0.05


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE


@cache
def keep_heap_trimmed() -> None:
    """From now on. Other C libraries need nothing."""
    if platform.libc_ver()[0] == "glibc":
        threading.Thread(target=_trim_as_it_grows, name="jaxvem heap", daemon=True).start()


def _trim_as_it_grows() -> None:
    with contextlib.suppress(OSError, AttributeError):  # as in a sandbox without /proc
        trim, least = ctypes.CDLL(None).malloc_trim, resident_bytes()
        while True:
            time.sleep(SECONDS_BETWEEN_LOOKS)
            least = min(least, now := resident_bytes())
            if now > least + max(LEAST_BYTES, LEAST_SHARE * least):
                trim(ctypes.c_size_t(0))
                least = resident_bytes()
