"""The discrete velocity and pressure spaces on a mesh."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, Int

from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import resized
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Mesh, checks
from jaxvem.runtime.errors import MeshError
from jaxvem.space.cones import Cones
from jaxvem.space.layout import BoundaryMap, DofMap, Layout, Lengths, Links
from jaxvem.space.memory import RESTARTS, check_memory
from jaxvem.space.nodes import count_dofs
from jaxvem.space.parts import Device, Parts
from jaxvem.space.plan import SpacePlan, plan_for
from jaxvem.space.tables import Geometry, compute_tables
from jaxvem.space.tile import Tables
from jaxvem.tracing.checks import require_float64
from jaxvem.tracing.pytrees import register_fields, set_fields
from jaxvem.tracing.tracers import has_tracers, is_traced, stop_gradient

LOADS = "pressure-robust", "projected"


@register_fields(static=("scheme", "parts", "load", "lengths"))
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Space:
    """The degrees of freedom and projectors of a mesh. Build it once, solve on it many times.

    Args:
        mesh: Its points may be traced.
        degree: The polynomial degree k ≥ 2 of the velocity.
        reduced: False keeps the divergence moments and the degree k - 1 pressure as unknowns.
            The solution is the same.
        projection: "dof" for Πᴰ or "h1" for Π∇, on faces and cells.
        stabilisation: "smooth", or the paper's "d-recipe" or "dofi-dofi".
        devices: A number of JAX devices, or a list of them, to share the cells among.
        load: "pressure-robust", with which a gradient force drives no flow, or "projected" for
            the paper's (f, Π⁰ₖv).
    """

    mesh: Mesh
    tables: Tables
    dof_map: DofMap
    cones: Cones
    links: Links
    geometry: Geometry
    boundary_map: BoundaryMap
    defects: Int[AnyArray, "3"]
    scheme: Scheme
    parts: Parts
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
        scheme, parts = Scheme(degree, bool(reduced), projection, stabilisation), Parts.of(devices)
        traced = is_traced(mesh.checked().points, mesh.seeds)
        defects = _defects(stop_gradient(mesh)) if traced else np.full(3, -1, np.int32)
        check_memory(mesh.topology, scheme, parts, restart=RESTARTS[0])
        plan = plan_for(mesh, scheme, parts)
        tables, geometry = _tables_of(mesh, plan, scheme, parts)
        if not traced and not is_traced(geometry.unusable):
            unusable = checks.first(np.asarray(geometry.unusable) > 0)
            if message := mesh.describe_defects([-1, unusable, -1]):
                raise MeshError(message)
        set_fields(self, mesh=mesh, scheme=scheme, parts=parts, tables=tables, geometry=geometry)
        set_fields(
            self,
            dof_map=plan.dof_map,
            cones=plan.cones,
            links=plan.links,
            load=load,
            lengths=plan.layout.lengths,
            boundary_map=plan.boundary_map,
            defects=defects,
        )

    def without_mesh(self) -> "Space":
        """Return the arrays alone, whose shapes and static values are those of the size class."""
        set_fields(arrays := copy.copy(self), mesh=None)
        return arrays

    @property
    def plan(self) -> SpacePlan:
        return plan_for(self.mesh, self.scheme, self.parts)

    @property
    def layout(self) -> Layout:
        return self.plan.layout

    @property
    def degree(self) -> int:
        return self.scheme.degree

    @property
    def n_dofs(self) -> int:
        """Velocity and pressure unknowns, those on the boundary included."""
        return count_dofs(self.mesh.topology, self.scheme)

    def __repr__(self) -> str:
        devices = f", {self.parts.count} devices" if self.parts.devices else ""
        return (
            f"Space({self.mesh.n_cells} cells, degree {self.degree}, {self.n_dofs} DoFs{devices})"
        )


def _tables_of(
    mesh: Mesh, plan: SpacePlan, scheme: Scheme, parts: Parts
) -> tuple[Tables, Geometry]:
    lengths, diameters = plan.layout.lengths, None
    if scheme.stabilisation != "smooth":
        diameters = resized(mesh.cell_diameters, lengths.cells)
    points = resized(mesh.points, lengths.points)
    points = points if is_traced(points) else parts.put(points, split=False)
    return compute_tables(points, diameters, plan.dof_map, plan.setup, lengths, scheme, parts)


def _defects(mesh: Mesh) -> Int[AnyArray, "3"]:
    """Find a mesh's defects on the host if its points are known, as under ``grad`` alone."""
    return _traced_defects(mesh) if has_tracers(mesh) else np.asarray(mesh.defects(), np.int32)


@jax.jit
def _traced_defects(mesh: Mesh) -> Int[Array, "3"]:
    return jax.numpy.asarray(mesh.defects())
