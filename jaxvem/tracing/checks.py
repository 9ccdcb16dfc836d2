"""This module raises clear errors, both eagerly and under JAX's transformations."""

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
Details = TypeVar("Details")


def require_float64() -> None:
    """Raise an error unless JAX's double precision is on."""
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
def explain_tracing_errors(name: str) -> Iterator[None]:
    """Turn JAX's errors from tracing a user's function, called ``name``, into advice."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} cannot be traced. Write it with jax.numpy, not numpy or math, and with "
            "jnp.where in place of if."
        ) from error


def raise_when(
    failed: Bool[AnyArray, ""] | np.bool_,
    error: Callable[[Details], Exception | None],
    details: Details,
    value: T,
) -> T:
    """Return ``value``, or raise ``error(details)`` if ``failed`` is true.

    ``error`` receives the details as NumPy arrays, and may return None to raise nothing. Under
    ``jit`` the error is raised at run time, from a callback. The double-precision arrays of the
    value then also become NaN, so that they cannot be mistaken for a result.
    """
    failed, details = stop_gradient((failed, details))

    def check(failed: Bool[AnyArray, ""] | np.bool_, details: Details) -> None:
        """Raise the error if the check failed. This runs on the host, with concrete values."""
        if failed and (exception := error(jax.tree.map(np.asarray, details))) is not None:
            raise exception

    if not has_tracers((failed, details)):
        check(failed, details)
        return value
    require_host("An error under jit", "pass throw=False")
    lax.cond(failed, lambda: jax.debug.callback(check, failed, details), lambda: None)
    nan_if_failed = jnp.where(failed, jnp.nan, 1)
    return jax.tree.map(lambda x: x * nan_if_failed if x.dtype == np.float64 else x, value)
