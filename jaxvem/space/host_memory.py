"""The memory that this process may use: the least of the machine's, its cgroup's and Slurm's."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

MEBIBYTE = 2**20  # Slurm's unit


def host_memory(root: Path = Path("/")) -> float:
    """In bytes; infinite where it is not known."""
    limits: list[float] = [math.inf, *_cgroup_limits(root), *_slurm_limits()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limit for limit in limits if limit > 0)  # to Slurm, 0 means all there is


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Of the process's own group and those above it, in both versions of cgroups."""
    groups = {"": "/", "memory": "/"}  # by controller. A container sees its group as the root.
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        own = PurePosixPath(groups[controller].lstrip("/"))
        for folder in own, *own.parents:
            with contextlib.suppress(OSError, ValueError):  # no file, or "max"
                yield int((root / "sys/fs/cgroup" / controller / folder / name).read_text())


def _slurm_limits() -> Iterator[int]:
    with contextlib.suppress(KeyError, ValueError):
        yield MEBIBYTE * int(os.environ["SLURM_MEM_PER_NODE"])
    with contextlib.suppress(KeyError, ValueError):
        cpus = os.environ.get("SLURM_CPUS_ON_NODE") or os.environ["SLURM_CPUS_PER_TASK"]
        yield MEBIBYTE * int(os.environ["SLURM_MEM_PER_CPU"]) * int(cpus)
