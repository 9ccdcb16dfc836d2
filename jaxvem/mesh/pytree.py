"""A mesh as a pytree, whose leaves are its points and its seeds."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import jax

from jaxvem.tracing.tracers import is_traced

_LEAVES = "points", "seeds", "strayed"


@dataclass(frozen=True, eq=False)
class _Origin:
    """The concrete mesh behind some leaves. It only guides the host, so all compare equal."""

    mesh: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Origin)

    def __hash__(self) -> int:
        return 0


def root_of(mesh: Any) -> Any:
    """Return the mesh that a concrete one was moved from, or else itself."""
    is_moved = mesh.origin is not None and mesh.origin.topology == mesh.topology
    return mesh.origin if is_moved else mesh


def register_mesh(cls: type) -> None:
    """Register the class ``Mesh``. One that is rebuilt from other leaves has its origin in this."""
    static = [one.name for one in fields(cls) if one.name not in (*_LEAVES, "origin")]

    def flatten(mesh: Any) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
        is_concrete = hasattr(mesh.points, "__array__") and not is_traced(mesh.points)
        origin = _Origin(mesh if is_concrete and mesh.points.ndim == 2 else mesh.origin)
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(mesh, name)) for name in _LEAVES]
        return leaves, (origin, *(getattr(mesh, name) for name in static))

    def unflatten(constants: tuple[Any, ...], leaves: Iterable[object]) -> Any:
        values = dict(zip([*static, *_LEAVES], (*constants[1:], *leaves), strict=True))
        origin, is_moving = constants[0].mesh, is_traced(values["points"])
        return cls(**values, origin=origin if is_moving or origin is None else root_of(origin))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
