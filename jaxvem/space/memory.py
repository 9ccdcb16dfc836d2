"""This module estimates the memory of a solve from the topology, before any work is done."""

import jax
import numpy as np

from jaxvem.element.projections import n_low_columns
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Topology
from jaxvem.polynomials.monomials import dimension
from jaxvem.runtime.host_memory import host_memory
from jaxvem.space.nodes import count_dofs
from jaxvem.space.partitions import Partitions

# The fraction of a device's memory that the Krylov vectors may take.
KRYLOV_FRACTION = 0.06
RESTARTS = 10, 60  # the minimum and the maximum number of Krylov vectors, by default
# The fraction of the memory that the smoother's single-precision copy of its table may take.
COPY_FRACTION = 0.04
# The bytes of a number. Each Krylov step stores one vector in each precision.
SINGLE, DOUBLE, BOTH_PRECISIONS = 4, 8, 12
PADDING = 0.13  # the usual padding of slots, cells and nodes, as a fraction of those in use
FACE_VERTICES = 10  # the number to which a boundary face's vertices are usually padded
# The bytes of the other arrays: indices, the linearisation, the multigrid and further vectors.
BYTES_PER_SLOT, BYTES_PER_CELL, BYTES_PER_DOF = 110, 4000, 170


def default_restart(n_unknowns: int, partitions: Partitions) -> int:
    """Return the GMRES restart length that fits in memory, with ``n_unknowns`` on each device."""
    memory = KRYLOV_FRACTION * available_memory(partitions) / partitions.count
    return int(np.clip(memory / (BOTH_PRECISIONS * n_unknowns), *RESTARTS))


def copy_fits(n_entries: float, partitions: Partitions) -> bool:
    """Tell whether the smoother may copy a table with this many entries over all the devices."""
    return SINGLE * n_entries <= COPY_FRACTION * available_memory(partitions)


def _count_slots(topology: Topology, scheme: Scheme) -> float:
    """Return the sum over the cells of their numbers of nodes."""
    faces = len(topology.cell_faces)
    edges = int(np.diff(topology.face_offsets)[topology.cell_faces].sum()) // 2
    vertices = 2 * topology.n_cells + edges - faces  # by Euler's formula for each cell
    return vertices + (scheme.degree - 1) * edges + scheme.n_face_moments * faces


def estimate_memory(
    topology: Topology,
    scheme: Scheme,
    restart: int | None = None,
    partitions: Partitions | None = None,
) -> int:
    """Return the bytes that a space and a Navier-Stokes solve take together, over all devices.

    The patches on stretched cells are left out, since they use only the memory that remains.
    """
    k, n, lower = scheme.degree, scheme.n_basis(), scheme.n_basis(-1)
    interior, n_dofs = 3 * scheme.n_basis(-2), count_dofs(topology, scheme)
    partitions = partitions or Partitions()
    n_slots, columns = _count_slots(topology, scheme), n_low_columns(scheme)
    copy = SINGLE * columns * copy_fits((1 + PADDING) * n_slots * columns, partitions)
    per_slot = DOUBLE * (columns + 3 * scheme.n_high) + copy + BYTES_PER_SLOT
    # These estimate the entries of one cell's tables, ``Cell`` and ``Enhancement``.
    viscous = n * n + interior * (3 * n + 2 * interior + lower)
    convective = n * (3 * n + dimension(2 * k - 1))
    per_cell = DOUBLE * (viscous + convective) + BYTES_PER_CELL
    restart = restart or default_restart(-(-n_dofs // partitions.count), partitions)
    vectors = n_dofs * (BOTH_PRECISIONS * restart + BYTES_PER_DOF)
    # A boundary face keeps its tables, which matters where a cut has made many.
    on_face, face_nodes = (k + 1) * (k + 2) // 2, FACE_VERTICES * k + scheme.n_face_moments
    walls = len(topology.boundary_faces) * DOUBLE * on_face * (3 * face_nodes + 2 * on_face)
    tables = n_slots * per_slot + topology.n_cells * per_cell + walls
    return int((1 + PADDING) * (tables + vectors))


def available_memory(partitions: Partitions) -> float:
    """Return the bytes of memory of all the devices together, or infinity if that is unknown."""
    local = [device for device in partitions.devices if device.process_index == jax.process_index()]
    device = (local or jax.local_devices())[0]
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit * partitions.count
    return host_memory() * max(1, len({device.process_index for device in partitions.devices}))


def check_memory(topology: Topology, scheme: Scheme, partitions: Partitions, restart: int) -> None:
    """Raise ``MemoryError``, with a remedy, if a solve would not fit in memory."""
    needed = estimate_memory(topology, scheme, restart, partitions)
    available = available_memory(partitions)
    if needed > available:
        remedy = "Use fewer cells, a lower degree, or more devices."
        if estimate_memory(topology, scheme, RESTARTS[0], partitions) <= available:
            remedy = f"Keep fewer Krylov vectors than {restart}, with Iterative(restart=…)."
        raise MemoryError(
            f"A solve on {topology.n_cells:,} cells at degree {scheme.degree} has "
            f"{count_dofs(topology, scheme):,} unknowns and needs about {needed / 1e9:.1f} GB, but "
            f"there are {available / 1e9:.1f} GB. {remedy}"
        )
