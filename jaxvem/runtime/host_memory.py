"""This module finds the memory limits that the machine, cgroups, Slurm and ``ulimit`` impose."""

import contextlib
import math
import mmap
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

MEBIBYTE = 2**20  # Slurm's unit


def host_memory(root: Path = Path("/")) -> float:
    """Return the bytes that this process may use in all, or infinity if no limit is known.

    ``root`` is the folder that holds ``proc`` and ``sys``.
    """
    return min(_resident_limit(root), *_virtual_limits())


def free_host_memory(root: Path = Path("/")) -> float:
    """Return the bytes that this process may use beyond those that it holds already."""
    mapped = resident = data = 0
    with contextlib.suppress(OSError):  # only Linux has this file
        pages = (root / "proc/self/statm").read_text().split()
        mapped, resident, data = (mmap.PAGESIZE * int(pages[i]) for i in (0, 1, 5))
    max_mapped, max_data = _virtual_limits()
    return max(0, min(_resident_limit(root) - resident, max_mapped - mapped, max_data - data))


def _resident_limit(root: Path) -> float:
    """Return the least of the machine's memory and the limits of the cgroups and of Slurm."""
    limits: list[float] = [math.inf, *_cgroup_limits(root), *_slurm_limits()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limit for limit in limits if limit > 0)  # Slurm uses 0 for no limit


def _virtual_limits() -> list[float]:
    """Return the limits on the address space and the data segment: ``ulimit -v`` and ``-d``."""
    try:
        import resource
    except ImportError:  # Windows has no such limits
        return [math.inf, math.inf]
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return [math.inf if limit == resource.RLIM_INFINITY else limit for limit in limits]


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the limits of the process's group and those above it, in both versions of cgroups."""
    # The process's group for each controller. A container sees its own as the root.
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        path = PurePosixPath(groups[controller].lstrip("/"))
        for folder in path, *path.parents:
            with contextlib.suppress(OSError, ValueError):  # no file, or "max"
                yield int((root / "sys/fs/cgroup" / controller / folder / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """Yield the limits in bytes that a Slurm job sets for the node and through its CPUs."""
    with contextlib.suppress(KeyError, ValueError):
        yield MEBIBYTE * int(os.environ["SLURM_MEM_PER_NODE"])
    with contextlib.suppress(KeyError, ValueError):
        cpus = os.environ.get("SLURM_CPUS_ON_NODE") or os.environ["SLURM_CPUS_PER_TASK"]
        yield MEBIBYTE * int(os.environ["SLURM_MEM_PER_CPU"]) * int(cpus)
