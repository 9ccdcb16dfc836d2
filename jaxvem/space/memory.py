"""How much memory a solve takes, known from the topology before any work is done."""

import contextlib
import os
from pathlib import Path

import jax
import numpy as np

from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Topology
from jaxvem.polynomials.monomials import dimension
from jaxvem.space.nodes import count_dofs
from jaxvem.space.parts import Parts

_KRYLOV_BYTES = 1.4e9
_PADDING = 1.15


def default_restart(n_dofs: int) -> int:
    """Each step keeps a vector in double precision and one in single."""
    return int(np.clip(_KRYLOV_BYTES / (12 * n_dofs), 15, 60))


def estimate_memory(topology: Topology, scheme: Scheme) -> int:
    """The bytes that the space and a Navier-Stokes solve take together, over all devices."""
    k, n, lower = scheme.degree, scheme.n_basis(), scheme.n_basis(-1)
    sides = len(topology.cell_faces)
    edges = int(np.diff(topology.face_offsets)[topology.cell_faces].sum()) // 2
    vertices = 2 * topology.n_cells + edges - sides  # Euler's formula
    slots = _PADDING * (vertices + (k - 1) * edges + scheme.n_face_moments * sides)
    columns, high, interior = 2 * n + 3 * lower, scheme.n_basis(1) - lower, 3 * scheme.n_basis(-2)
    per_slot = 12 * columns + 24 * high + 330
    viscous = n * n + interior * (3 * n + 2 * interior + lower)
    per_cell = 12 * viscous + 8 * n * (3 * n + dimension(2 * k - 1)) + 120 * columns + 3000
    n_dofs = count_dofs(topology, scheme)
    vectors = n_dofs * (12 * default_restart(n_dofs) + 160)
    return int(slots * per_slot + topology.n_cells * per_cell + vectors)


def available_memory(parts: Parts) -> float:
    """Of all the devices together; infinite where it is not known."""
    device = jax.local_devices()[0]
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit * parts.count
    limits = [np.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits) * max(1, len({device.process_index for device in parts.devices}))


def check_memory(topology: Topology, scheme: Scheme, parts: Parts) -> None:
    needed, available = estimate_memory(topology, scheme), available_memory(parts)
    if needed > available:
        raise MemoryError(
            f"A solve on {topology.n_cells:,} cells at degree {scheme.degree} has "
            f"{count_dofs(topology, scheme):,} unknowns and needs about {needed / 1e9:.1f} GB, but "
            f"there are {available / 1e9:.1f} GB. Use fewer cells, a lower degree, or more devices."
        )
