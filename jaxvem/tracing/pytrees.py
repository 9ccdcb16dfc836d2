"""This module registers frozen dataclasses as pytrees."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax

T = TypeVar("T")


def set_fields(item: object, **values: object) -> None:
    """Set fields of a frozen dataclass. Use this only while constructing it."""
    vars(item).update(values)


def register_fields(static: tuple[str, ...] = ()) -> Callable[[type[T]], type[T]]:
    """Return a decorator that makes a dataclass a pytree, with these fields static.

    JAX rebuilds an instance without running its constructor, so the constructor may validate.
    """

    def register(cls: type[T]) -> type[T]:
        """Register the class with JAX, and return it."""
        data = [field.name for field in dataclasses.fields(cls) if field.name not in static]  # type: ignore[arg-type]

        def flatten(item: T) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            """Return the data fields with their names, and the values of the static fields."""
            children = [(jax.tree_util.GetAttrKey(name), getattr(item, name)) for name in data]
            return children, tuple(getattr(item, name) for name in static)

        def unflatten(constants: tuple[object, ...], children: Iterable[object]) -> T:
            """Rebuild an instance from those two, without running its constructor."""
            item = object.__new__(cls)
            vars(item).update(zip((*static, *data), (*constants, *children), strict=True))
            return item

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register
