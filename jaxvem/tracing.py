"""Living with JAX's transformations: precision, pytrees, and errors that wait for values."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

T = TypeVar("T")


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError(
            "jaxvem needs float64, which is off. Call "
            'jax.config.update("jax_enable_x64", True) at the start of the program.'
        )


def register_fields(static: tuple[str, ...] = ()) -> Callable[[type[T]], type[T]]:
    """Make a dataclass a pytree that JAX rebuilds without running its constructor."""

    def register(cls: Any) -> Any:
        data = [field.name for field in dataclasses.fields(cls) if field.name not in static]

        def flatten(item: Any) -> tuple[Any, Any]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(item, name)) for name in data]
            return children, tuple(getattr(item, name) for name in static)

        def unflatten(constants: Any, children: Any) -> Any:
            item = object.__new__(cls)
            vars(item).update(zip((*static, *data), (*constants, *children), strict=True))
            return item

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register


def has_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def frozen(tree: T) -> T:
    """Without derivatives. Under ``grad`` alone, that makes the values concrete."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if has_tracers(x) else x, tree)


def raise_when(
    failed: Bool[Array, ""], error: Callable[[Any], Exception | None], facts: Any, value: T
) -> T:
    """``value``, unless ``failed``: then raise ``error(facts)``, now or when the values exist.

    The result must be used, since a check that nothing depends on is compiled away.
    """
    facts = frozen(facts)

    def check(failed: Any, facts: Any) -> np.ndarray:
        if failed and (exception := error(jax.tree.map(np.asarray, facts))) is not None:
            raise exception
        return np.zeros((), dtype=bool)

    if not has_tracers((failed, facts)):
        check(failed, facts)
        return value
    flag = jax.ShapeDtypeStruct((), bool)
    raised = lax.cond(
        failed,
        lambda: jax.pure_callback(check, flag, failed, facts, vmap_method="sequential"),
        lambda: jnp.array(False),
    )
    return jax.tree.map(lambda x: jnp.where(raised, jnp.zeros_like(x), x), value)


def jvp_of_moving(function: Callable[[Any], Any], primal: Any, tangent: Any) -> tuple[Any, Any]:
    """``jax.jvp`` for a rule with symbolic zeros, which it never turns into arrays."""
    leaves, structure = jax.tree.flatten(primal)
    moving = {
        i: change
        for i, change in enumerate(jax.tree.leaves(tangent))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }

    def of_moving(moved: dict[int, Any]) -> Any:
        return function(
            jax.tree.unflatten(structure, [moved.get(i, a) for i, a in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
