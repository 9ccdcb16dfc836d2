"""Checks that raise clear errors, both eagerly and under JAX's transformations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from jaxvem.arrays.types import AnyArray
from jaxvem.tracing.tracers import has_tracers, stop_gradient

T = TypeVar("T")
Facts = TypeVar("Facts")


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError(
            "jaxvem needs float64, which is off. Call jaxvem.setup(), or "
            'jax.config.update("jax_enable_x64", True), at the start of the program.'
        )


def require_host(feature: str, remedy: str) -> None:
    """Check that JAX has the CPU device that a callback from a compiled program needs."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise RuntimeError(
            f"{feature} needs JAX's CPU device, which JAX_PLATFORMS leaves out. Set "
            f"JAX_PLATFORMS=cuda,cpu, or {remedy}."
        ) from error


@contextmanager
def traceable(name: str) -> Iterator[None]:
    """Round the tracing of a user's function, to say what is wrong with one that cannot be."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} cannot be traced. Write it with jax.numpy, not numpy or math, and with "
            "jnp.where in place of if."
        ) from error


def raise_when(
    failed: Bool[AnyArray, ""] | np.bool_,
    error: Callable[[Facts], Exception | None],
    facts: Facts,
    value: T,
) -> T:
    """``value``, unless ``failed``: then raise ``error(facts)``, now or when the values exist.

    Under ``jit`` the error comes from a callback, which is a side effect and so may raise. The
    value is also made NaN, so that nothing can pass for a result.
    """
    failed, facts = stop_gradient((failed, facts))

    def check(failed: Bool[AnyArray, ""] | np.bool_, facts: Facts) -> None:
        if failed and (exception := error(jax.tree.map(np.asarray, facts))) is not None:
            raise exception

    if not has_tracers((failed, facts)):
        check(failed, facts)
        return value
    require_host("An error under jit", "pass throw=False")
    lax.cond(failed, lambda: jax.debug.callback(check, failed, facts), lambda: None)
    poison = jnp.where(failed, jnp.nan, 1)
    return jax.tree.map(lambda x: x * poison if x.dtype == np.float64 else x, value)
