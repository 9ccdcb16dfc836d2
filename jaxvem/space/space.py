"""This module defines ``Space``, the discrete velocity and pressure spaces on a mesh."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Int

from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import resize_rows
from jaxvem.element.scheme import Scheme
from jaxvem.errors import MeshError
from jaxvem.mesh import Mesh, checks
from jaxvem.space.cones import Cones
from jaxvem.space.layout import BoundaryMap, DofMap, Layout, Lengths, Links
from jaxvem.space.memory import RESTARTS, check_memory
from jaxvem.space.nodes import count_dofs
from jaxvem.space.operator import Operator
from jaxvem.space.partitions import Device, Partitions
from jaxvem.space.plan import SpacePlan, cached_plan
from jaxvem.space.surfaces import SmoothWalls, reconstruct_walls
from jaxvem.space.tables import Geometry, compute_tables
from jaxvem.space.tile import Tables
from jaxvem.tracing.checks import require_float64
from jaxvem.tracing.pytrees import register_fields, set_fields
from jaxvem.tracing.tracers import has_tracers, is_traced, stop_gradient

LOADS = "pressure-robust", "projected"


@register_fields(static=("scheme", "partitions", "load", "lengths"))
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Space:
    """A space holds the DoFs and projectors of a mesh. Build it once, and solve on it many times.

    Args:
        mesh: The mesh. Its points may be traced, for shape derivatives.
        degree: The polynomial degree k ≥ 2 of the velocity.
        reduced: Whether to eliminate the divergence moments and all but each cell's mean pressure
            from the unknowns. The solution is the same either way.
        projection: The projection that the stabilisation uses on faces and cells: "dof" for the
            least-squares fit Πᴰ to the DoFs, or "h1" for the H1 projection Π∇.
        stabilisation: The weights of the stabilisation: "smooth", or the paper's "d-recipe" or
            "dofi-dofi". docs/method.md has the formulas.
        devices: A number of JAX devices, or a list of them, to partition the cells among. The
            default is one device.
        load: How a force is discretised: "pressure-robust", with which a gradient force drives no
            flow, or "projected" for the paper's ∫ f·Π⁰ₖv.

    Raises:
        MemoryError: If a solve on this space would not fit in memory.
        MeshError: If the mesh has an invalid cell.

    Example:
        >>> space = Space(cube_mesh(4), degree=3)
        >>> solution = solve(flow, space)
    """

    mesh: Mesh
    tables: Tables
    dof_map: DofMap
    cones: Cones
    links: Links
    geometry: Geometry
    walls: SmoothWalls
    boundary_map: BoundaryMap
    defects: Int[AnyArray, "3"]  # ``mesh.defects()`` of a traced mesh, and otherwise all -1
    scheme: Scheme
    partitions: Partitions
    load: str
    lengths: Lengths

    def __init__(
        self,
        mesh: Mesh,
        degree: int = 2,
        *,
        reduced: bool = True,
        projection: str = "dof",
        stabilisation: str = "smooth",
        devices: int | Sequence[Device] | None = None,
        load: str = "pressure-robust",
    ) -> None:
        require_float64()
        if not isinstance(mesh, Mesh):
            raise TypeError(f"Space needs a Mesh, not {type(mesh).__name__}; see read_mesh.")
        if load not in LOADS:
            raise ValueError(f"Unknown load {load!r}. Use {' or '.join(map(repr, LOADS))}.")
        scheme = Scheme(degree, bool(reduced), projection, stabilisation)
        partitions = Partitions.for_devices(devices)
        traced = is_traced(mesh.checked().points, mesh.seeds)
        defects = _find_defects(stop_gradient(mesh)) if traced else np.full(3, -1, np.int32)
        check_memory(mesh.topology, scheme, partitions, restart=RESTARTS[0])
        plan = cached_plan(mesh, scheme, partitions)
        tables, geometry = _tabulate(mesh, plan, scheme, partitions)
        if not traced and not is_traced(geometry.unusable):
            unusable = checks.first_true(np.asarray(geometry.unusable) > 0)
            if message := mesh.describe_defects([-1, unusable, -1]):
                raise MeshError(message)
        set_fields(self, mesh=mesh, scheme=scheme, partitions=partitions, load=load)
        walls = reconstruct_walls(mesh, geometry.boundary, plan.boundary_map.face_extent)
        walls = walls if has_tracers(walls) else partitions.put(walls, sharded=False)
        set_fields(self, tables=tables, geometry=geometry, walls=walls, defects=defects)
        set_fields(self, dof_map=plan.dof_map, cones=plan.cones, boundary_map=plan.boundary_map)
        set_fields(self, links=plan.links, lengths=plan.layout.lengths)

    def without_mesh(self) -> "Space":
        """Return a copy whose ``mesh`` is None, to pass to a compiled function.

        Its shapes and static values depend only on the size class, so other meshes reuse the
        program.
        """
        set_fields(arrays := copy.copy(self), mesh=None)
        return arrays

    @property
    def plan(self) -> SpacePlan:
        """Return the indices that follow from the mesh's topology."""
        return cached_plan(self.mesh, self.scheme, self.partitions)

    @property
    def layout(self) -> Layout:
        """Return the indices that stay on the host."""
        return self.plan.layout

    @property
    def operator(self) -> Operator:
        """Return the matrix-free operator on these tables."""
        return Operator(self.tables, self.dof_map, self.scheme, self.partitions)

    @property
    def degree(self) -> int:
        """Return the polynomial degree k of the velocity."""
        return self.scheme.degree

    @property
    def n_dofs(self) -> int:
        """Return the number of velocity and pressure unknowns, including those on the boundary."""
        return count_dofs(self.mesh.topology, self.scheme)

    def __repr__(self) -> str:
        devices = f", {self.partitions.count} devices" if self.partitions.devices else ""
        sizes = f"{self.mesh.n_cells} cells, degree {self.degree}, {self.n_dofs} DoFs"
        return f"Space({sizes}{devices})"


def _tabulate(
    mesh: Mesh, plan: SpacePlan, scheme: Scheme, partitions: Partitions
) -> tuple[Tables, Geometry]:
    """Pad the mesh's coordinates to the size class, and compute the tables from them."""
    lengths, diameters = plan.layout.lengths, None
    if scheme.stabilisation != "smooth":
        diameters = resize_rows(mesh.cell_diameters, lengths.cells)
    points = resize_rows(mesh.points, lengths.points)
    points = points if is_traced(points) else partitions.put(points, sharded=False)
    return compute_tables(plan, (points, diameters), scheme, partitions)


def _find_defects(mesh: Mesh) -> Int[AnyArray, "3"]:
    """Return ``mesh.defects()``, on the host if the points are known, as under ``grad`` alone."""
    return _traced_defects(mesh) if has_tracers(mesh) else np.asarray(mesh.defects(), np.int32)


_traced_defects = jax.jit(Mesh.defects)
