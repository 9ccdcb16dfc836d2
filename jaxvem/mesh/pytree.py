"""This module registers a mesh as a pytree, whose leaves are its points and its seeds."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import jax

from jaxvem.tracing.tracers import is_traced

_LEAVES = "points", "seeds", "broken_cell"


@dataclass(frozen=True, eq=False)
class _Origin:
    """This class carries the concrete mesh behind a pytree's leaves, as static data.

    That mesh only guides decisions on the host. All instances therefore compare equal, so that
    another origin never causes a new compilation.
    """

    mesh: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Origin)

    def __hash__(self) -> int:
        return 0


def original_mesh(mesh: Any) -> Any:
    """Return the mesh of the same topology that a concrete mesh was moved from, or else itself.

    ``Mesh.reference`` uses it, so that a moved mesh can reuse the solver's plans for the original.
    """
    is_moved = mesh.origin is not None and mesh.origin.topology == mesh.topology
    return mesh.origin if is_moved else mesh


def register_mesh(cls: type) -> None:
    """Register the class ``Mesh`` as a pytree.

    A mesh that is rebuilt from traced leaves gets the concrete mesh that was flattened as its
    ``origin``. One that is rebuilt from concrete leaves gets that mesh's ``original_mesh``. Both
    get its history, which is used only if the points are still the same.
    """
    static = [f.name for f in fields(cls) if f.name not in (*_LEAVES, "origin", "history")]

    def flatten(mesh: Any) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
        """Return the keyed leaves, and the static data, of which the first is the ``_Origin``."""
        is_concrete = hasattr(mesh.points, "__array__") and not is_traced(mesh.points)
        # JAX may put placeholders or a batch in the leaves. Such a mesh cannot be an origin.
        origin = _Origin(mesh if is_concrete and mesh.points.ndim == 2 else mesh.origin)
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(mesh, name)) for name in _LEAVES]
        return leaves, (origin, *(getattr(mesh, name) for name in static))

    def unflatten(constants: tuple[Any, ...], leaves: Iterable[object]) -> Any:
        """Rebuild a mesh from the static data and the leaves that ``flatten`` gave."""
        values = dict(zip([*static, *_LEAVES], (*constants[1:], *leaves), strict=True))
        origin, traced = constants[0].mesh, is_traced(values["points"])
        values["history"] = None if origin is None else origin.history
        return cls(**values, origin=origin if traced or origin is None else original_mesh(origin))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
